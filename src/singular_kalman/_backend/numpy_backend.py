"""NumPy: the kernel for small matrices, and LAPACK and BLAS without their wrappers."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy.linalg

from . import kernel
from .portable import TINY, Backend
from .records import Array, batch_shape

_LARGE = 48**3
"""Products from this many multiplications on go through SciPy's BLAS.

NumPy and SciPy each bring a thread pool, and alternating between the two stalls both.
"""


@functools.cache
def _routine(name: str, dtype: Any) -> Any:
    find = (
        scipy.linalg.get_blas_funcs if name in ("gemm", "trsm") else scipy.linalg.get_lapack_funcs
    )
    return find(name, dtype=dtype)


def _gemm(a: Array, b: Array) -> Array:
    if a.size * b.shape[1] < _LARGE:
        return a @ b
    # BLAS sees row-major arrays as their transposes, so compute (bᵀ aᵀ)ᵀ without copies.
    flip_a, flip_b = a.strides[0] < a.strides[1], b.strides[0] < b.strides[1]
    gemm = _routine("gemm", a.dtype)
    return gemm(1.0, b if flip_b else b.T, a if flip_a else a.T, trans_a=flip_b, trans_b=flip_a).T


def _each(function: Any, *arrays: Array) -> Array:
    """Apply a routine for single matrices to each matrix of a stack."""
    batch = batch_shape(*arrays)
    if math.prod(batch) == 1:
        result = function(*(x.reshape(x.shape[-2:]) for x in arrays))
        return result.reshape(*batch, *result.shape)
    full = [np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in arrays]
    results = [function(*(x[i] for x in full)) for i in np.ndindex(batch)]
    return np.stack(results).reshape(*batch, *results[0].shape)


def _geqrf(x: Array) -> Array:
    packed = _routine("geqrf", x.dtype)(x, lwork=64 * x.shape[1])[0]
    return np.triu(packed[: x.shape[1]])


def _tpqrt(triangle: Array, x: Array) -> Array:
    rows, p = triangle.shape
    square = np.zeros((rows, rows), x.dtype)
    square[:, :p] = triangle
    block = min(rows, 8 if rows < 128 else 32)
    return _routine("tpqrt", x.dtype)(0, block, square.T, x.T, overwrite_a=True)[0].T


def _trsm(lower: Array, x: Array) -> Array:
    return _routine("trsm", x.dtype)(1.0, lower.T, x.T, side=1).T


class NumPyBackend(Backend):
    def snapshot(self, x: Array) -> Array:
        x = np.array(x)
        x.flags.writeable = False
        return x

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def device(self, x: Array) -> Any:
        return "cpu"

    def known(self, condition: Array) -> bool:
        return int(np.count_nonzero(condition)) == condition.size

    def host_view(self, x: Array) -> np.ndarray:
        return x

    def matmul(self, a: Array, b: Array) -> Array:
        if a.size * b.size <= 4096:  # no choice of routine could repay the time to make it
            return a @ b
        rows, (inner, columns) = a.shape[-2], b.shape[-2:]
        if b.size == inner * columns:  # one large product, not a stack of tiny ones
            product = _gemm(a.reshape(-1, inner), b.reshape(inner, columns))
            return product.reshape(*(1,) * (b.ndim - a.ndim), *a.shape[:-1], columns)
        return _each(_gemm, a, b) if rows * inner * columns >= _LARGE else a @ b

    def lq(self, x: Array) -> Array:
        return kernel.lq(x) if kernel.is_small(x) else super().lq(x)

    def compress(self, x: Array) -> Array:
        return kernel.lq(x) if kernel.is_small(x) else super().compress(x)

    def qr_triangle(self, x: Array) -> Array:
        if math.prod(x.shape[:-2]) == 1 or x.shape[-1] > 32:
            return _each(_geqrf, x)
        return np.linalg.qr(x, mode="r")

    def lq_update(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        p = triangle.shape[-1]
        if x.size and x.ndim == 2 == triangle.ndim:
            lower = _tpqrt(triangle, x)
        elif x.size and triangle.size and (p > TINY or math.prod(batch_shape(triangle, x)) < 4):
            lower = _each(_tpqrt, triangle, x)
        else:
            return super().lq_update(triangle, x)
        return lower[..., :p], lower[..., p:, p:]

    def row_sums(self, x: Array) -> Array:
        if x.size > 1024 and x.flags.c_contiguous and x.shape[-1] <= 64:  # else a loop for each row
            return self.matmul(x, np.ones((x.shape[-1], 1), x.dtype))
        return np.add.reduce(x, axis=-1, keepdims=True)

    def sum_of_squares(self, x: Array) -> Array:
        if x.dtype != np.float64:  # only pairwise summation is accurate enough
            return super().sum_of_squares(x)
        return np.einsum("...ijk,...ijk->...", x, x)[..., None, None, None]

    def solve_lower(self, lower: Array, x: Array) -> Array:
        size = lower.shape[-1]
        if not (lower.size and x.size):
            return np.zeros((*batch_shape(lower, x), *x.shape[-2:]), x.dtype)
        if x.ndim == 2 == lower.ndim:
            return _trsm(lower, x)
        if kernel.is_small(x):
            return kernel.solve_lower(lower, x)
        count = math.prod(batch_shape(lower, x))
        if count == 1 or (size > TINY and (count < size or size * x.shape[-1] > 256)):
            return _each(_trsm, lower, x)
        return super().solve_lower(lower, x)
