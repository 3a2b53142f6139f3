"""What CuPy and PyTorch share on a GPU: the CUDA kernel, and keeping clear of cuSOLVER's limits.

A method here first offers its work to the CUDA kernel. The kernel declines arrays that are not on
an NVIDIA GPU, or that are too large for it. The framework's own *native* routine then stands in.
"""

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
"""The most matrices in one call of `eigh`. cuSOLVER is reported to fail at about twice as many."""


class GpuBackend(Backend):
    """A framework whose arrays may lie on an NVIDIA GPU, and whose calls run as they are made.

    A subclass must give `cuda_stream` and `memory`.
    """

    # What each framework provides

    def cuda_stream(self, x: Array) -> CudaStream | None:
        """Return the current stream of the device of `x`, or None if no kernel may have `x`."""
        raise NotImplementedError

    def solve_natively(self, lower: Array, x: Array) -> Array:
        """Return lower⁻¹ x, without the CUDA kernel."""
        return super().solve_lower(lower, x)

    def decompose_natively(self, name: str, x: Array, **options: Any) -> Any:
        """Apply the framework's own decomposition of this name, to the whole stack."""
        return super().decompose(name, x, **options)

    # The CUDA kernel

    def cuda_kernel(self, *arrays: Array) -> CudaKernel | None:
        """Return the kernel if all arrays are on one stream, and all are float32 or all float64.

        It has passed the trial of single decompositions and solves. Whoever runs a chain on it
        must first ask for the chains' own trial.
        """
        like = arrays[0]
        stream = self.cuda_stream(like)
        if stream is None or like.dtype not in (self.xp.float32, self.xp.float64):
            return None
        if any(x.dtype != like.dtype or self.cuda_stream(x) != stream for x in arrays[1:]):
            return None
        kernel = CudaKernel(ops=self, stream=stream, itemsize=like.itemsize)
        if not trial.passes(trial.try_single_steps, kernel, like):
            return None
        return kernel

    def uses_kernel(self, x: Array) -> bool:
        return self.cuda_kernel(self.float_sample(x)) is not None

    def _lq_by_kernel(self, x: Array) -> Array | None:
        kernel = self.cuda_kernel(x)
        if kernel is None:
            return None
        return kernel.lq(x)

    def lq(self, x: Array) -> Array:
        lower = self._lq_by_kernel(x)
        if lower is None:
            return super().lq(x)
        return lower

    def triangularise(self, x: Array) -> Array:
        lower = self._lq_by_kernel(x)
        if lower is None:
            return super().triangularise(x)
        return lower

    def lq_update(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        rows, p = triangle.shape[-2:]
        kernel = self.cuda_kernel(triangle, x)
        if kernel is None or not kernel.fits(single_lq(rows, p + x.shape[-1])):
            return super().lq_update(triangle, x)
        lower = self.lq(self.join([triangle, x], -1))
        return lower[..., :p], lower[..., p:, p:]

    def solve_lower(self, lower: Array, x: Array) -> Array:
        kernel = self.cuda_kernel(lower, x)
        if kernel is not None:
            solved = kernel.solve_lower(lower, x)
            if solved is not None:
                return solved
        return self.solve_natively(lower, x)

    # cuSOLVER

    def decompose(self, name: str, x: Array, **options: Any) -> Any:
        """Keep a large stack from cuSOLVER, whose QR is slow on it and whose `eigh` may fail."""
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
        """Return the eigenvalues and eigenvectors of a stack, from `_MOST_EIGH` at a time."""
        xp = self.xp
        matrices = math.prod(x.shape[:-2])
        stack = xp.reshape(x, (matrices, *x.shape[-2:]))
        values = []
        vectors = []
        for first in range(0, matrices, _MOST_EIGH):
            part = stack[first : first + _MOST_EIGH, ...]
            part_values, part_vectors = self.decompose_natively("eigh", part)
            values.append(part_values)
            vectors.append(part_vectors)
        return xp.reshape(xp.concat(values), x.shape[:-1]), xp.reshape(xp.concat(vectors), x.shape)
