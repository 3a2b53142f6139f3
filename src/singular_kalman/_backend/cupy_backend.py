"""CuPy's backend: native triangular QR and solves, and the device's own random numbers."""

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
from .portable.arrays import Variate
from .portable.reflections import reflect_columns
from .records import Array, batch_shape
from .roles import Role

_CALLS_PER_PIVOT = 9
"""The array calls of `reflect_rows` for each pivot. `reflect_columns` makes about twice as many."""


class CuPyBackend(GpuBackend):
    """The backend of CuPy's arrays. `Backend` and `GpuBackend` say what each method does."""

    # Devices

    def on_host(self, x: Array) -> bool:
        return False

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(cupy.asnumpy(x))

    def enter(self, call: Callable[[], Any], given: list[Any], like: Array, role: Role) -> Any:
        """Switch to the arrays' device. CuPy works on the current one, wherever operands are."""
        with like.device:
            return call()

    def cuda_stream(self, x: Array) -> CudaStream | None:
        if cupy.cuda.runtime.is_hip:  # a build for AMD's GPUs
            return None
        device = x.device.id
        return CudaStream(device=device, handle=cupy.cuda.get_current_stream(device).ptr)

    def memory(self, x: Array) -> tuple[int, tuple[int, ...]]:
        return x.data.ptr, x.strides

    # Random numbers and special functions

    def generator(self, rng: Any, like: Array) -> Any:
        if isinstance(rng, numbers.Integral):
            return cupy.random.default_rng(int(rng))
        if not isinstance(rng, cupy.random.Generator):
            raise self.bad_rng(rng, "a cupy.random.Generator")
        return rng

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        return self.generator(rng, like).standard_normal(size=shape, dtype=like.dtype)

    def draw(self, rng: Any, name: Variate, *parameters: Array) -> Array:
        like = parameters[0]
        xp = self.xp
        generator = self.generator(rng, like)
        samplers: dict[str, Callable[..., Array]] = {
            "poisson": generator.poisson,
            "gamma": generator.standard_gamma,
            "binomial": lambda n, p, size: generator.binomial(xp.astype(n, xp.int64), p, size),
        }
        draws = samplers[name](*(xp.astype(x, xp.float64) for x in parameters), size=like.shape)
        return self.xp.astype(draws, like.dtype)

    def log_gamma(self, x: Array) -> Array:
        from cupyx.scipy.special import gammaln

        return gammaln(x)

    def normal_cdf(self, x: Array) -> Array:
        from cupyx.scipy.special import ndtr

        return ndtr(x)

    def upper_gamma(self, a: float, x: Array) -> Array:
        from cupyx.scipy.special import gammaincc

        return gammaincc(self.xp.full_like(x, a), x)

    # Linear algebra

    def across_stack(self, size: int, *stacks: Array) -> bool:
        """Choose the way with fewer calls. CuPy's QR calls cuSOLVER once for each matrix."""
        return math.prod(batch_shape(*stacks)) > _CALLS_PER_PIVOT * size

    def cholesky(self, x: Array) -> Array:
        with cupyx.errstate(linalg="raise"):  # by default a failure leaves finite numbers
            return super().cholesky(x)

    def qr_triangle(self, x: Array) -> Array:
        pivots = min(x.shape[-2:])
        if pivots > 0 and self.across_stack(2 * pivots, x):
            return reflect_columns(self, x.mT, pivots).mT
        return cupy.linalg.qr(x, mode="r")

    def solve_natively(self, lower: Array, x: Array) -> Array:
        if lower.shape[-1] <= 1 or 0 in x.shape:
            return super().solve_natively(lower, x)
        # The import waits until here, since it needs cuBLAS.
        from cupyx.scipy.linalg import solve_triangular

        batch = batch_shape(lower, x)  # that solve does not broadcast
        lower = self.xp.broadcast_to(lower, (*batch, *lower.shape[-2:]))
        x = self.xp.broadcast_to(x, (*batch, *x.shape[-2:]))
        return solve_triangular(lower, x, lower=True)
