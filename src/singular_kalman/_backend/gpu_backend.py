"""What CuPy and PyTorch share on a GPU: the CUDA kernel, and keeping clear of cuSOLVER's limits."""

from __future__ import annotations

import math
from typing import Any

from .cuda import trial
from .cuda.forms import single_lq
from .cuda.launcher import CudaKernel, CudaStream
from .portable import Backend
from .portable.reflections import qr_by_reflections
from .records import Array

_CALLS_PER_REFLECTION = 20
"""The array calls of `qr_by_reflections` for each column."""

_CALLS_PER_QR = 5
"""cuSOLVER forms Q for one matrix at a time, in a guessed time of so many array calls."""

_MOST_EIGH = 2**14
"""cuSOLVER's batched `eigh` is reported to fail from about twice as many matrices on."""


class GpuBackend(Backend):
    """A framework whose arrays may lie on an NVIDIA GPU, and whose calls run as they are made."""

    # What each framework tells

    def cuda_stream(self, x: Array) -> CudaStream | None:
        """Return the current stream of the device of `x`, or None if no kernel may have `x`."""
        raise NotImplementedError

    def solve_natively(self, lower: Array, x: Array) -> Array:
        return super().solve_lower(lower, x)

    def decompose_natively(self, name: str, x: Array, **options: Any) -> Any:
        return super().decompose(name, x, **options)

    # The CUDA kernel

    def cuda_kernel(self, *arrays: Array) -> CudaKernel | None:
        like = arrays[0]
        stream = self.cuda_stream(like)
        if stream is None or like.dtype not in (self.xp.float32, self.xp.float64):
            return None
        if any(x.dtype != like.dtype or self.cuda_stream(x) != stream for x in arrays[1:]):
            return None
        kernel = CudaKernel(ops=self, stream=stream, itemsize=like.itemsize)
        return kernel if trial.passes(trial.try_single_steps, kernel, like) else None

    def uses_kernel(self, x: Array) -> bool:
        return self.cuda_kernel(self.float_sample(x)) is not None

    def _lq_by_kernel(self, x: Array) -> Array | None:
        kernel = self.cuda_kernel(x)
        return None if kernel is None else kernel.lq(x)

    def lq(self, x: Array) -> Array:
        lower = self._lq_by_kernel(x)
        return super().lq(x) if lower is None else lower

    def triangularise(self, x: Array) -> Array:
        lower = self._lq_by_kernel(x)
        return super().triangularise(x) if lower is None else lower

    def lq_update(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        rows, p = triangle.shape[-2:]
        kernel = self.cuda_kernel(triangle, x)
        if kernel is None or not kernel.fits(single_lq(rows, p + x.shape[-1])):
            return super().lq_update(triangle, x)
        lower = self.lq(self.join([triangle, x], -1))
        return lower[..., :p], lower[..., p:, p:]

    def solve_lower(self, lower: Array, x: Array) -> Array:
        kernel = self.cuda_kernel(lower, x)
        solved = None if kernel is None else kernel.solve_lower(lower, x)
        return self.solve_natively(lower, x) if solved is None else solved

    # cuSOLVER

    def decompose(self, name: str, x: Array, **options: Any) -> Any:
        if self.on_host(x):
            return self.decompose_natively(name, x, **options)
        matrices = math.prod(x.shape[:-2])
        reflections = min(x.shape[-2:])
        if name == "qr" and 0 < _CALLS_PER_REFLECTION * reflections < _CALLS_PER_QR * matrices:
            return qr_by_reflections(self, x, complete=options.get("mode") == "complete")
        if name == "eigh" and matrices > _MOST_EIGH:
            return self._eigh_in_parts(x)
        return self.decompose_natively(name, x, **options)

    def _eigh_in_parts(self, x: Array) -> tuple[Array, Array]:
        xp = self.xp
        stack = xp.reshape(x, (math.prod(x.shape[:-2]), *x.shape[-2:]))
        starts = range(0, stack.shape[0], _MOST_EIGH)
        parts = [self.decompose_natively("eigh", stack[i : i + _MOST_EIGH, ...]) for i in starts]
        values, vectors = (xp.concat(arrays) for arrays in zip(*parts, strict=True))
        return xp.reshape(values, x.shape[:-1]), xp.reshape(vectors, x.shape)
