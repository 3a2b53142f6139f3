"""NumPy: LAPACK for single matrices, and a stack-innermost layout for many tiny ones."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from .portable import TINY, Backend, batch_shape
from .records import Array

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


def _is_innermost(x: Array) -> bool:
    """Tell whether neighbours in memory belong to different matrices."""
    strides = [abs(s) if n > 1 and s else math.inf for s, n in zip(x.strides, x.shape, strict=True)]
    return bool(min(strides[:-2], default=math.inf) < min(strides[-2:]))


def _to_front(x: Array) -> Array:
    return x.transpose(-2, -1, *range(x.ndim - 2))


def _to_back(x: Array) -> Array:
    return x.transpose(*range(2, x.ndim), 0, 1)


def _innermost(x: Array) -> Array:
    """Lay a stack out so that elementwise loops run along it, not along tiny rows."""
    return x if _is_innermost(x) else _to_back(np.ascontiguousarray(_to_front(x)))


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
    many = 48

    def snapshot(self, x: Array) -> Array:
        x = np.array(x)
        x.flags.writeable = False
        return x

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def device(self, x: Array) -> Any:
        return "cpu"

    def regroup(self, x: Array, batch: tuple[int, ...]) -> Array:
        if _is_innermost(x):
            return _to_back(_to_front(x).reshape(*x.shape[-2:], *batch))
        return x.reshape(*batch, *x.shape[-2:])

    def matmul(self, a: Array, b: Array) -> Array:
        if a.ndim == 2 == b.ndim:
            return _gemm(a, b)
        if not (a.size and b.size):
            return a @ b
        rows, (inner, columns) = a.shape[-2], b.shape[-2:]
        if b.size == inner * columns:
            shape = (*(1,) * (b.ndim - a.ndim), *a.shape[:-2])
            b = b.reshape(inner, columns)
            if a.ndim > 2 and _is_innermost(a):
                product = b.T @ _to_front(a).reshape(rows, inner, -1)
                return _to_back(product.reshape(rows, columns, *shape))
            return _gemm(a.reshape(-1, inner), b).reshape(*shape, rows, columns)
        count = max(a.size // (rows * inner), b.size // (inner * columns))
        if rows * inner * columns <= 256 and count >= self.many:
            return np.einsum("...ij,...jk->...ik", _innermost(a), _innermost(b))
        return _each(_gemm, a, b) if rows * inner * columns >= _LARGE else a @ b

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

    def reflect_rows(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        return super().reflect_rows(_innermost(triangle), _innermost(x))

    def solve_lower(self, lower: Array, x: Array) -> Array:
        size = lower.shape[-1]
        if not (lower.size and x.size):
            return np.zeros((*batch_shape(lower, x), *x.shape[-2:]), x.dtype)
        if x.ndim == 2 == lower.ndim:
            return _trsm(lower, x)
        count = math.prod(batch_shape(lower, x))
        if count == 1 or (size > TINY and (count < size or size * x.shape[-1] > 256)):
            return _each(_trsm, lower, x)
        return super().solve_lower(_innermost(lower), _innermost(x))

    def steps(self, x: Array | None) -> Iterable[Array | None]:
        if x is None or x.shape[-3] == 1:
            return super().steps(x)
        return iter(np.moveaxis(x, -3, 0))

    def stack(self, matrices: Sequence[Array]) -> Array:
        if matrices[0].ndim > 2 and _is_innermost(matrices[0]):
            stacked = np.array([_to_front(x) for x in matrices])
            return stacked.transpose(*range(3, stacked.ndim), 0, 1, 2)
        return np.moveaxis(np.array(matrices), 0, -3)
