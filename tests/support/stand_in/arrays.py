"""The stand-in's arrays and devices."""

import collections
import functools
import inspect
import operator
import threading
import types
from typing import ClassVar

import numpy as np

counts = collections.Counter()
"""The "calls" that would launch work on a device, and the "reads" that would wait for it. The calls
of cuSOLVER, and of cuBLAS's triangular solve, also count as "solver"."""

_PLAIN_KEYS = {int, slice, type(None), type(...)}


class _Current(threading.local):
    def __init__(self):
        self.ids = [0]
        self.streams = []


_current = _Current()


class Device:
    def __init__(self, device=None):
        self.id = _current.ids[-1] if device is None else getattr(device, "id", device)

    def __enter__(self):
        _current.ids.append(self.id)
        return self

    def __exit__(self, *_):
        _current.ids.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


class Stream:
    """A stream of the current device. Work is done at once, on whichever stream."""

    devices: ClassVar = {}

    def __init__(self, non_blocking=False):
        self.device_id = Device().id
        self.ptr = 0x1000 + len(Stream.devices)
        Stream.devices[self.ptr] = self.device_id

    def __enter__(self):
        _current.streams.append(self)
        return self

    def __exit__(self, *_):
        _current.streams.pop()


def get_current_stream(device_id=-1):
    device_id = Device().id if device_id == -1 else device_id
    own = [stream for stream in _current.streams if stream.device_id == device_id]
    return own[-1] if own else types.SimpleNamespace(ptr=0)


def _in_the_library():
    frame = inspect.currentframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("singular_kalman"):
        frame = frame.f_back
    return frame is not None


def _unwrapped(items, devices):
    """Return the items with their numbers in place of arrays, and note those arrays' devices."""
    found = []
    for x in items:
        kind = type(x)
        if kind is ndarray:
            devices[x.device.id] = x.device
            x = x._numbers
        elif kind is tuple or kind is list:
            x = kind(_unwrapped(x, devices))
        elif isinstance(x, np.ndarray):
            raise TypeError(f"Unsupported type {kind}")
        found.append(x)
    return found


def _wrapped(result, device):
    if isinstance(result, tuple):
        return tuple(_wrapped(x, device) for x in result)
    return ndarray(np.asarray(result), device)


def _run(function, args, kwargs, launches):
    """Much of the suite's time on the stand-in is spent here, so this makes few calls."""
    devices = {}
    args = _unwrapped(args, devices)
    if kwargs:
        kwargs = dict(zip(kwargs, _unwrapped(kwargs.values(), devices), strict=True))
    if len(devices) > 1:
        raise ValueError(f"The operands are on different devices, {sorted(devices)}")
    device = devices.popitem()[1] if devices else Device()
    if not launches:
        return _wrapped(function(*args, **kwargs), device)
    # A test's own arithmetic is spared the switch.
    if device.id != _current.ids[-1] and _in_the_library():
        raise ValueError(f"An array is on {device}, but the current device is {Device()}")
    counts["calls"] += launches
    return _wrapped(_quietly(function, args, kwargs), device)


@np.errstate(all="ignore")
def _quietly(function, args, kwargs):
    return function(*args, **kwargs)


def kernel(function):
    """Turn a function of NumPy arrays into one that would launch work on the current device."""
    return lambda *args, **kwargs: _run(function, args, kwargs, 1)


def view(function):
    return lambda *args, **kwargs: _run(function, args, kwargs, 0)


def with_signature_of(real, function):
    try:
        signature = inspect.signature(real)
    except ValueError:  # a ufunc has none
        return function

    @functools.cache
    def check(count, names):
        signature.bind(*range(count), **dict.fromkeys(names))

    def checked(*args, **kwargs):
        check(len(args), tuple(kwargs))
        return function(*args, **kwargs)

    return checked


def asnumpy(a):
    counts["reads"] += 1
    return np.array(a._numbers)


def nonzero(a):
    counts["reads"] += 1  # for the size of the result
    return kernel(np.nonzero)(a)


def array(obj, dtype=None, copy=True):
    counts["calls"] += 1
    return ndarray(np.array(obj._numbers if isinstance(obj, ndarray) else obj, dtype), Device())


def empty(shape, dtype=float, order="C"):
    """Allocating launches nothing. What the memory holds must not matter."""
    return ndarray(np.full(shape, np.nan).astype(dtype), Device())


def asarray(a, dtype=None):
    ready = isinstance(a, ndarray) and a.device == Device() and a.dtype == (dtype or a.dtype)
    return a if ready else array(a, dtype)


def reshape(a, shape):
    copies = a.size > 0 and not np.may_share_memory(a._numbers.reshape(shape), a._numbers)
    return _run(np.reshape, (a, shape), {}, int(copies))


def _read(convert):
    return lambda self: convert(asnumpy(self))


class ndarray:
    __array_ufunc__ = None  # so that NumPy leaves mixed operations to `kernel`, which refuses

    def __init__(self, numbers, device):
        self._numbers = numbers
        self.device = device
        self.shape = numbers.shape
        self.ndim = numbers.ndim
        self.size = numbers.size
        self.dtype = numbers.dtype

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self._numbers.ctypes.data if self.size else 0)

    @property
    def strides(self):
        return self._numbers.strides

    @property
    def itemsize(self):
        return self.dtype.itemsize

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __getitem__(self, key):
        keys = key if isinstance(key, tuple) else (key,)
        if _PLAIN_KEYS.issuperset(map(type, keys)):
            return ndarray(np.asarray(self._numbers[key]), self.device)
        gathers = any(isinstance(x, list | ndarray) for x in keys)
        return _run(operator.getitem, (self, key), {}, int(gathers))

    def __setitem__(self, key, value):
        kernel(lambda x, *args: x.__setitem__(*args) or x)(self, key, value)

    def __len__(self):
        return len(self._numbers)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __repr__(self):
        return f"stand-in {self._numbers!r}"

    mT, T = property(view(lambda x: x.mT)), property(view(np.transpose))
    __bool__, __float__, __int__ = _read(bool), _read(float), _read(int)
    astype, copy = kernel(np.ndarray.astype), kernel(np.ndarray.copy)
    get, reshape = asnumpy, reshape


_ARITHMETIC = [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "and",
    "or",
    "xor",
]
for _name in (
    *(side + name for name in _ARITHMETIC for side in ("", "r", "i")),
    *["lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"],
):
    setattr(ndarray, f"__{_name}__", kernel(getattr(np.ndarray, f"__{_name}__")))
