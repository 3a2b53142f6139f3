"""NumPy: LAPACK for single matrices, and a stack-innermost layout for many tiny ones."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from .portable import FLOOR, TINY, Backend, batch_shape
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
    across = within = math.inf
    for axis, (size, stride) in enumerate(zip(x.shape, x.strides, strict=True), 2 - x.ndim):
        if size > 1 and stride:
            if axis < 0:
                across = min(across, abs(stride))
            else:
                within = min(within, abs(stride))
    return across < within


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


def _reflect_in_place(lower: Array, work: Array) -> None:
    """Run `Backend.reflect` for each row, on arrays whose matrices are in the first two axes.

    Column 0 of `work` is scratch. Both are float64, whose range makes scaling the rows needless:
    a floor, taken off again, keeps the squares of a vanishing row from underflowing.
    """
    scratch = np.empty_like(work[1:, 1:])
    for i in range(lower.shape[1]):
        rows, moved = work[i:], lower[i:, i]
        rows[:, 0] = moved
        rows[0, 0] += FLOOR
        np.einsum("ij...,j...->i...", rows, rows[0], out=moved)
        moved /= np.sqrt(moved[0])
        weights = rows[:, :1]
        weights += moved[:, None]
        weights[1:] /= weights[0]
        rows[1:, 1:] -= np.multiply(weights[1:], rows[0, 1:], out=scratch[i:])
        moved[0] -= FLOOR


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

    def packed(self, x: Array) -> Array:
        return _innermost(x) if self.across_stack(x.shape[:-2], max(x.shape[-2:])) else x

    def matmul(self, a: Array, b: Array) -> Array:
        if a.size * b.size <= 4096:  # no choice of kernel could repay the time to make it
            return a @ b
        if a.ndim == 2 == b.ndim:
            return _gemm(a, b)
        rows, (inner, columns) = a.shape[-2], b.shape[-2:]
        if b.size == inner * columns:
            shape = (*(1,) * (b.ndim - a.ndim), *a.shape[:-2])
            b = b.reshape(inner, columns)
            if a.size == rows * inner:
                return _gemm(a.reshape(rows, inner), b).reshape(*shape, rows, columns)
            if not a.flags.c_contiguous and _is_innermost(a):
                product = b.T @ _to_front(a).reshape(rows, inner, -1)
                return _to_back(product.reshape(rows, columns, *shape))
            return _gemm(a.reshape(-1, inner), b).reshape(*shape, rows, columns)
        count = max(a.size // (rows * inner), b.size // (inner * columns))
        if rows * inner * columns <= 256 and count >= self.many:
            if a.size == rows * inner:
                return self.matmul(b.mT, a.mT).mT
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
        batch, (rows, p) = batch_shape(triangle, x), triangle.shape[-2:]
        lower = np.empty((rows, p, *batch))
        work = np.empty((rows, 1 + x.shape[-1], *batch))
        _to_back(lower)[...], _to_back(work)[..., 1:] = triangle, x
        _reflect_in_place(lower, work)
        lower, rest = (_to_back(a).astype(x.dtype, copy=False) for a in (lower, work[p:, 1:]))
        return lower, rest

    def scale_rows(self, column: Array, x: Array) -> Array:
        across = self.across_stack(column.shape[:-2], max(x.shape[-2:]))
        return np.multiply(column, x, order="F" if across and column.ndim == 3 else "K")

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
        count = math.prod(batch_shape(lower, x))
        if count == 1 or (size > TINY and (count < size or size * x.shape[-1] > 256)):
            return _each(_trsm, lower, x)
        return super().solve_lower(_innermost(lower), _innermost(x))

    def steps(self, x: Array | None) -> Iterable[Array | None]:
        if x is None or x.shape[-3] == 1:
            return super().steps(None if x is None else self.packed(x))
        batch = range(x.ndim - 3)
        if self.across_stack(x.shape[:-3], max(x.shape[-2:])) and _is_innermost(x):
            return map(_to_back, np.ascontiguousarray(x.transpose(-3, -2, -1, *batch)))
        return iter(x.transpose(-3, *batch, -2, -1))

    def stack(self, matrices: Sequence[Array]) -> Array:
        if matrices[0].ndim > 2 and _is_innermost(matrices[0]):
            stacked = np.array([_to_front(x) for x in matrices])
            return stacked.transpose(*range(3, stacked.ndim), 0, 1, 2)
        stacked = np.array(matrices)
        return stacked.transpose(*range(1, stacked.ndim - 2), 0, -2, -1)
