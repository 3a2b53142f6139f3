"""Moving NumPy arrays to a backend and back."""

import dataclasses
import functools
import sys
from collections.abc import Callable

import numpy as np

import singular_kalman as sk

from . import stand_in

NAMES = ("numpy", "jax", "torch", "cupy", "strict")


class NoGpu(Exception):
    pass


def is_traced(arguments):
    jax = sys.modules["jax"]
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments))


@dataclasses.dataclass
class Backend:
    name: str
    put: Callable
    get: Callable
    synchronise: Callable = lambda result: None
    on_cpu: bool = True

    @property
    def traces(self):
        """Whether a call that names no method is compiled, and so cannot read values."""
        return self.name == "jax" and not (sk.uses_kernel() and self.on_cpu)

    def array(self, x, dtype=np.float64):
        return None if x is None else self.put(np.array(x, dtype=dtype))

    def numpy(self, x):
        return np.asarray(x) if isinstance(x, np.ndarray | np.generic | float) else self.get(x)

    def wait(self, result):
        """Return a result once the device has computed it."""
        self.synchronise(result)
        return result

    def noting(self, notes, note, function):
        """Wrap a function so that `notes` gains `note(*arguments)` where a call really runs."""

        def wrapped(*args, **kwargs):
            add = functools.partial(notes.append, note(*args))
            if self.name == "jax" and is_traced(args):  # as are branches that are not taken
                sys.modules["jax"].debug.callback(add)
            else:
                add()
            return function(*args, **kwargs)

        return wrapped

    def close(self, actual, expected, tolerance=1e-10, unit=1.0):
        """Assert equal shapes, and a distance of at most `tolerance` times `unit`."""
        actual, expected = self.numpy(actual), np.asarray(expected)
        assert actual.shape == expected.shape
        np.testing.assert_allclose(actual / unit, expected / unit, rtol=0, atol=tolerance)


def on_the_stand_in(real=None):
    """Return CuPy's backend, with its arrays on a device that is not the current one."""
    cupy = stand_in.install(real)

    def put(x):
        with cupy.cuda.Device(1):
            return cupy.asarray(x)

    return Backend("cupy", put, cupy.asnumpy, on_cpu=False)


def load(name, gpu=False):
    if name == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        if gpu and jax.default_backend() != "gpu":
            raise NoGpu("JAX finds no GPU")
        return Backend(name, jax.device_put, np.asarray, jax.block_until_ready, on_cpu=not gpu)
    if name == "torch":
        import torch

        if gpu and not torch.cuda.is_available():
            raise NoGpu("PyTorch finds no CUDA device")
        place = "cuda" if gpu else "cpu"
        return Backend(
            name,
            lambda x: torch.asarray(x, device=place),
            lambda x: x.numpy(force=True),
            lambda _: gpu and torch.cuda.synchronize(),
            on_cpu=not gpu,
        )
    if name == "cupy":
        import cupy

        if not gpu:
            return on_the_stand_in(cupy)
        try:
            cupy.zeros(1)
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise NoGpu(f"CuPy finds no GPU: {error}") from error
        return Backend(
            name,
            cupy.asarray,
            cupy.asnumpy,
            lambda _: cupy.cuda.Device().synchronize(),
            on_cpu=False,
        )
    if gpu:
        raise NoGpu(f"{name} does not run on a GPU")
    if name == "strict":
        import array_api_strict as xp

        away, home = xp.Device("device1"), xp.Device("CPU_DEVICE")
        return Backend(
            name, lambda x: xp.asarray(x, device=away), lambda x: np.asarray(x.to_device(home))
        )
    return Backend(name, np.asarray, np.asarray)
