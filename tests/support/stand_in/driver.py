"""A stand-in for `cuda.bindings.driver`, on two devices, which runs what `nvrtc.py` has built.

It refuses what a real driver would: a launch without a context, with a function or a stream of
another device, or beyond a GPU's limits.
"""

import collections
import ctypes
import enum
import tempfile
import threading
from typing import NamedTuple

from .arrays import Stream, counts


class CUresult(enum.IntEnum):
    CUDA_SUCCESS = 0
    CUDA_ERROR_INVALID_VALUE = 1
    CUDA_ERROR_INVALID_DEVICE = 101
    CUDA_ERROR_INVALID_CONTEXT = 201
    CUDA_ERROR_INVALID_HANDLE = 400
    CUDA_ERROR_LAUNCH_FAILED = 719


class CUdevice_attribute(enum.IntEnum):
    CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR = 75
    CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR = 76


class Order(enum.IntEnum):
    """How a block's threads take turns; see `launch.h`."""

    ALONE = 0
    FORWARDS = 1
    BACKWARDS = 2


class Launch(NamedTuple):
    device: int
    stream: int
    blocks: int
    threads: int
    shared_bytes: int


class _Contexts(threading.local):
    def __init__(self):
        self.devices = []


SUCCESS = CUresult.CUDA_SUCCESS
CAPABILITIES = [(7, 5), (9, 0)]
CUstream = int

order = Order.ALONE
launches = collections.deque(maxlen=10_000)
contexts = _Contexts()
_one_at_a_time = threading.Lock()  # `launch.h` keeps its state in globals
_libraries = {}


def cuInit(flags):
    return (SUCCESS,)


def cuDeviceGet(ordinal):
    return SUCCESS if ordinal in (0, 1) else CUresult.CUDA_ERROR_INVALID_DEVICE, ordinal


def cuDeviceGetAttribute(attribute, device):
    return SUCCESS, dict(zip(CUdevice_attribute, CAPABILITIES[device], strict=True))[attribute]


def cuDevicePrimaryCtxRetain(device):
    return SUCCESS, device


def cuCtxPushCurrent(context):
    contexts.devices.append(context)
    return (SUCCESS,)


def cuCtxPopCurrent():
    return SUCCESS, contexts.devices.pop()


def cuModuleLoadData(image):
    if not contexts.devices:
        return CUresult.CUDA_ERROR_INVALID_CONTEXT, None
    if image not in _libraries:
        with tempfile.NamedTemporaryFile(suffix=".so") as file:
            file.write(image)
            file.flush()
            _libraries[image] = ctypes.CDLL(file.name)
    return SUCCESS, (contexts.devices[-1], _libraries[image])


def cuModuleGetFunction(module, name):
    device, library = module
    assert hasattr(library, name.decode())
    library.launch.argtypes = [*[ctypes.c_uint] * 3, ctypes.c_void_p, ctypes.c_int]
    library.launch.restype = ctypes.c_bool
    return SUCCESS, (device, library.launch)


def cuLaunchKernel(function, blocks, y, z, threads, ty, tz, shared_bytes, stream, arguments, extra):
    device, launch = function
    if contexts.devices[-1:] != [device]:
        return (CUresult.CUDA_ERROR_INVALID_CONTEXT,)
    if stream and Stream.devices[stream] != device:
        return (CUresult.CUDA_ERROR_INVALID_HANDLE,)
    within_limits = 0 < blocks < 2**31 and 0 < threads <= 128 and shared_bytes <= 48 * 1024
    if not within_limits or (y, z, ty, tz, extra) != (1, 1, 1, 1, 0):
        return (CUresult.CUDA_ERROR_INVALID_VALUE,)
    counts["calls"] += 1
    launches.append(Launch(device, stream, blocks, threads, shared_bytes))
    with _one_at_a_time:
        barriers_agree = launch(blocks, threads, shared_bytes, arguments, order)
    return (SUCCESS if barriers_agree else CUresult.CUDA_ERROR_LAUNCH_FAILED,)
