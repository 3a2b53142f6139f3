"""A stand-in for CuPy on two devices, which keeps its numbers in NumPy and enforces CuPy's rules.

- Nothing converts to or from NumPy implicitly.
- An operation runs on the current device, and its operands must be there.
- The triangular solve does not broadcast, and takes the triangle's dtype.
- A decomposition that fails is silent, unless `cupyx.errstate` says otherwise.

NVRTC and CUDA's driver have stand-ins too, so that the CUDA kernel's own source runs on the CPU.

It also counts what would be launched on a device, and what would be read from it. It says nothing
of CuPy's own rounding, speed or memory.
"""

import atexit
import os
import shutil
import sys
import tempfile
import types

import numpy as np

from singular_kalman._backend.cuda import compiler

from . import arrays, driver, nvrtc, routines
from .arrays import Device, counts, ndarray

__all__ = ["Device", "counts", "driver", "install", "install_cuda", "ndarray", "nvrtc"]

_TYPES = """dtype finfo iinfo issubdtype isdtype result_type integer floating bool_ intp int8 int16
int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128 inf nan"""
_VIEWS = "broadcast_to diagonal expand_dims flip moveaxis squeeze swapaxes transpose"
_KERNELS = """abs all any arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh argmax ceil
concatenate copysign cos count_nonzero cumsum exp expm1 eye full full_like invert isfinite isinf
isnan left_shift log log1p log2 max maximum min minimum ones ones_like power right_shift round sin
sqrt sort stack sum take tanh tril where zeros zeros_like broadcast_arrays cosh floor logaddexp
sinh hypot"""


def _module(name, real, members):
    """Offer only the functions that the real module has, and check calls by its signatures."""
    module = types.ModuleType(name)
    for key, value in members.items():
        if real is None or not isinstance(value, types.FunctionType):
            setattr(module, key, value)
        elif hasattr(real, key):
            setattr(module, key, arrays.with_signature_of(getattr(real, key), value))
    module.__path__, sys.modules[name] = [], module
    return module


def install_cuda():
    """Take the place of cuda-bindings, for this library alone, and keep out of the user's cache."""
    if __name__ == compiler._BINDINGS:
        return
    compiler._BINDINGS = __name__
    os.environ["SINGULAR_KALMAN_CACHE"] = cache = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, cache, ignore_errors=True)


def install(real=None):
    """Take CuPy's place in `sys.modules`. `real` is CuPy itself, if it is installed."""
    if getattr(sys.modules.get("cupy"), "ndarray", None) is ndarray:
        return sys.modules["cupy"]
    for name in [name for name in sys.modules if name.split(".")[0] in ("cupy", "cupyx")]:
        del sys.modules[name]
    install_cuda()
    members = {name: getattr(np, name) for name in _TYPES.split()}
    members |= {name: arrays.view(getattr(np, name)) for name in _VIEWS.split()}
    members |= {name: arrays.kernel(getattr(np, name)) for name in _KERNELS.split()}
    members |= {"ndarray": ndarray, "asnumpy": arrays.asnumpy, "nonzero": arrays.nonzero}
    members |= {"array": arrays.array, "asarray": arrays.asarray, "reshape": arrays.reshape}
    members |= {"empty": arrays.empty}
    cupy = _module("cupy", real, members)
    for name, members in routines.CUPY.items():
        setattr(cupy, name, _module(f"cupy.{name}", real and getattr(real, name), members))
    cupy.cuda.device = _module("cupy.cuda.device", None, {"Device": Device})
    for name, members in routines.CUPYX.items():  # importing the real ones needs CUDA's libraries
        _module(name, None, members)
    return cupy
