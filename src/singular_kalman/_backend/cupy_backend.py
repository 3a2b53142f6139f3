"""CuPy: native triangular QR and solves, and the device's own random numbers."""

from __future__ import annotations

import numbers
from typing import Any

import cupy
import numpy as np

from .portable import TINY, Backend
from .records import Array, batch_shape


class CuPyBackend(Backend):
    # CuPy's QR of a stack is one cuSOLVER call per matrix.
    many = 16

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(cupy.asnumpy(x))

    def on_host(self, x: Array) -> bool:
        return False

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        if not isinstance(rng, numbers.Integral | cupy.random.Generator):
            raise self.bad_rng(rng, "a cupy.random.Generator")
        with like.device:
            source = cupy.random.default_rng(int(rng)) if isinstance(rng, numbers.Integral) else rng
            return source.standard_normal(size=shape, dtype=like.dtype)

    def call(self, function: Any, args: tuple[Any, ...], static: Any, like: Array) -> Any:
        with like.device:
            return function(*args, **static)

    def qr_triangle(self, x: Array) -> Array:
        return cupy.linalg.qr(x, mode="r")

    def solve_lower(self, lower: Array, x: Array) -> Array:
        if lower.shape[-1] <= TINY or 0 in x.shape:
            return super().solve_lower(lower, x)
        # Importing this needs cuBLAS, and its solve does not broadcast.
        from cupyx.scipy.linalg import solve_triangular

        batch = batch_shape(lower, x)
        lower, x = (self.xp.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (lower, x))
        return solve_triangular(lower, x, lower=True)
