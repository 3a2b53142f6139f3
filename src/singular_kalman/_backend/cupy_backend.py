"""CuPy: native triangular QR and solves, and the device's own random numbers."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import cupy
import cupyx
import numpy as np

from .cuda.launcher import CudaStream
from .gpu_backend import GpuBackend
from .portable.reflections import reflect_columns
from .records import Array, batch_shape
from .roles import Role


class CuPyBackend(GpuBackend):
    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(cupy.asnumpy(x))

    def on_host(self, x: Array) -> bool:
        return False

    def cuda_stream(self, x: Array) -> CudaStream | None:
        if cupy.cuda.runtime.is_hip:
            return None
        return CudaStream(device=x.device.id, handle=cupy.cuda.get_current_stream(x.device.id).ptr)

    def memory(self, x: Array) -> tuple[int, tuple[int, ...]]:
        return x.data.ptr, x.strides

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        if not isinstance(rng, numbers.Integral | cupy.random.Generator):
            raise self.bad_rng(rng, "a cupy.random.Generator")
        source = cupy.random.default_rng(int(rng)) if isinstance(rng, numbers.Integral) else rng
        return source.standard_normal(size=shape, dtype=like.dtype)

    def enter(self, call: Callable[[], Any], given: list[Any], like: Array, role: Role) -> Any:
        with like.device:  # CuPy works on the current device, wherever its operands are
            return call()

    def upper_gamma(self, a: float, x: Array) -> Array:
        from cupyx.scipy.special import gammaincc

        return gammaincc(self.xp.full_like(x, a), x)

    def cholesky(self, x: Array) -> Array:
        with cupyx.errstate(linalg="raise"):  # or else a failure leaves finite numbers
            return super().cholesky(x)

    def across_stack(self, size: int, *stacks: Array) -> bool:
        # CuPy's QR makes a call of cuSOLVER for each matrix, and a reflection makes nine calls.
        return math.prod(batch_shape(*stacks)) > 9 * size

    def qr_triangle(self, x: Array) -> Array:
        if (count := min(x.shape[-2:])) and self.across_stack(2 * count, x):
            return reflect_columns(self, x.mT, count).mT
        return cupy.linalg.qr(x, mode="r")

    def solve_natively(self, lower: Array, x: Array) -> Array:
        if lower.shape[-1] <= 1 or 0 in x.shape:
            return super().solve_natively(lower, x)
        # Importing this needs cuBLAS, and its solve does not broadcast.
        from cupyx.scipy.linalg import solve_triangular

        batch = batch_shape(lower, x)
        lower, x = (self.xp.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (lower, x))
        return solve_triangular(lower, x, lower=True)
