"""NumPy: the kernel for small matrices, and LAPACK and BLAS without their wrappers."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from . import kernel
from .portable import TINY, Backend
from .records import Array, batch_shape

_LARGE = 64**3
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
    if not (batch := batch_shape(*arrays)):
        return function(*arrays)
    full = [np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in arrays]
    results = np.stack([function(*(x[i] for x in full)) for i in np.ndindex(batch)])
    return results.reshape(*batch, *results.shape[1:])


def _one_by_one(triangle: Array, x: Array) -> bool:
    """Tell whether a call of LAPACK for each triangle beats arithmetic across their stack."""
    few_or_large = triangle.shape[-1] > TINY or math.prod(batch_shape(triangle, x)) < 4
    return bool(few_or_large and triangle.size and x.size)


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


_SHORT_ROW = 8
"""On rows up to this long, NumPy spends more on starting a reduction than on doing it."""

_MANY_ENTRIES = 1024
"""From this size on, reordering an array repays the extra calls."""


def _sum(x: Array, axis: Any = None, keepdims: Any = False) -> Array:
    """NumPy's own reduction starts anew for each row, which is slow where rows are short."""
    if axis != -1 or x.size < 256 or not 0 < x.shape[-1] <= _SHORT_ROW or x.dtype.kind != "f":
        return np.add.reduce(x, axis, keepdims=keepdims)
    result = x[..., :1] * 1 if x.shape[-1] == 1 else x[..., :1] + x[..., 1:2]
    for i in range(2, x.shape[-1]):
        result += x[..., i : i + 1]
    return result if keepdims else result[..., 0]


def _extreme(ufunc: np.ufunc, x: Array, axis: Any = None, keepdims: bool = False) -> Array:
    """The same holds for a reduction over time. So each entry's steps are put side by side."""
    if axis != -3 or x.size < _MANY_ENTRIES or x.shape[-2] * x.shape[-1] > _SHORT_ROW:
        return ufunc.reduce(x, axis, keepdims=keepdims)
    result = ufunc.reduce(np.moveaxis(x, -3, -1).copy(), -1)
    return result[..., None, :, :] if keepdims else result


def _lean_namespace() -> Any:
    """Return NumPy without the Python wrappers that cost more than the work on a small array."""
    lean: dict[str, Any] = {
        "any": functools.partial(np.logical_or.reduce, axis=None),
        "all": functools.partial(np.logical_and.reduce, axis=None),
        "max": functools.partial(_extreme, np.maximum),
        "min": functools.partial(_extreme, np.minimum),
        "sum": _sum,
        "reshape": lambda x, shape: x.reshape(shape),
        "astype": lambda x, dtype: x.astype(dtype),
    }
    linalg = vars(np.linalg) | {"diagonal": lambda x: x.diagonal(0, -2, -1)}
    return types.SimpleNamespace(**vars(np) | lean | {"linalg": types.SimpleNamespace(**linalg)})


_lender: contextvars.ContextVar[Backend | None] = contextvars.ContextVar("lender", default=None)
"""The framework whose arrays NumPy has been lent for the present call."""


@contextlib.contextmanager
def acting_for(lender: Backend) -> Iterator[None]:
    """Have NumPy take another framework's name, widest float and random numbers."""
    token = _lender.set(lender)
    try:
        yield
    finally:
        _lender.reset(token)


class NumPyBackend(Backend):
    def __init__(self) -> None:
        super().__init__(_lean_namespace(), "NumPy")

    @property
    def name(self) -> str:
        lender = _lender.get()
        return self._name if lender is None else lender.name

    def default_float(self, x: Array) -> Any:
        return self.narrowed(np.dtype(np.float64))

    def narrowed(self, dtype: Any) -> Any:
        lender = _lender.get()
        return dtype if lender is None else lender.narrowed(dtype)

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        if (lender := _lender.get()) is None:
            return super().normal(rng, shape, like)
        key = lender.xp.asarray(rng) if isinstance(rng, np.ndarray) else rng  # it was viewed
        return np.asarray(lender.normal(key, shape, like))

    def own_copy(self, x: Array) -> Array:
        x = np.array(x)
        x.flags.writeable = False
        return x

    def copy(self, x: Array) -> Array:
        return x.copy()

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def device(self, x: Array) -> Any:
        return "cpu"

    def all_true(self, condition: Array) -> bool:
        size = condition.size
        return bool(condition if size == 1 else np.count_nonzero(condition) == size)

    def pad(self, x: Array, left: int, right: int, top: int, bottom: int) -> Array:
        *batch, rows, columns = x.shape
        padded = np.zeros((*batch, top + rows + bottom, left + columns + right), x.dtype)
        padded[..., top : top + rows, left : left + columns] = x
        return padded

    def unstack(self, x: Array) -> Sequence[Array]:
        return list(x) if x.ndim == 3 else super().unstack(x)

    def stack(self, steps: Sequence[Array]) -> Array:
        return np.array(steps) if steps[0].ndim == 2 else super().stack(steps)

    def join(self, blocks: Sequence[Array], axis: int) -> Array:
        if len(blocks) == 2 and axis > -3 and blocks[0].shape[:-2] == blocks[1].shape[:-2]:
            return np.concatenate(blocks, axis)  # the usual case, in half the time
        return super().join(blocks, axis)

    def where_applied(
        self, chosen: Array, function: Callable[..., tuple[Array, ...]], *stacks: Array
    ) -> tuple[Array, ...]:
        results, places = tuple(x.copy() for x in stacks), np.flatnonzero(chosen)
        for result, new in zip(results, function(*(x[places] for x in stacks)), strict=True):
            result[places] = new
        return results

    def host_view(self, x: Array) -> np.ndarray:
        return x

    def uses_kernel(self, x: Array) -> bool:
        return kernel.is_loaded()

    def empty(self, shape: tuple[int, ...], like: Array) -> Array:
        return np.empty(shape, like.dtype)

    def matmul(self, a: Array, b: Array) -> Array:
        if a.size * b.size <= 4096:  # no choice of routine could repay the time to make it
            return a.dot(b) if a.ndim == 2 == b.ndim else a @ b  # half the fixed cost
        rows, (inner, columns) = a.shape[-2], b.shape[-2:]
        if inner == 1:
            return a * b
        if b.size == inner * columns:  # one large product, not a stack of tiny ones
            product = _gemm(a.reshape(-1, inner), b.reshape(inner, columns))
            return product.reshape(*(1,) * (b.ndim - a.ndim), *a.shape[:-1], columns)
        if rows == 1 and max(inner, columns) <= TINY and kernel.is_loaded():
            return kernel.apply(b.mT, a)
        if a.ndim > 2 < b.ndim and b.shape[-3] == 1 < a.shape[-3]:  # one product for each series
            product = self.matmul(a.reshape(*a.shape[:-3], 1, -1, inner), b)
            return product.reshape(*product.shape[:-3], a.shape[-3], rows, columns)
        if a.ndim > 2 < b.ndim and a.shape[-3] == 1 == columns and b.shape[-3] > 1:
            return self.matmul(b.reshape(*b.shape[:-3], 1, -1, inner), a.mT)[..., 0, :, :, None]
        return _each(_gemm, a, b) if rows * inner * columns >= _LARGE else a @ b

    def gram(self, x: Array) -> Array:
        # NumPy calls BLAS's symmetric product for each matrix, which is slow to start.
        is_tiny = all(1 < size <= kernel.LARGEST_PRODUCT_IN_LANES for size in x.shape[-2:])
        if is_tiny and x.size >= 4096 and kernel.is_loaded():
            return kernel.apply(x, x)
        return self.matmul(x, x.mT)

    def lq(self, x: Array) -> Array:
        return kernel.lq(x) if kernel.is_small(x) else super().lq(x)

    def compress(self, x: Array) -> Array:
        return kernel.lq(x) if kernel.is_small(x) else super().compress(x)

    def triangularise(self, x: Array) -> Array:
        return self.positive_diagonal(self.lq_update(self.zeros((x.shape[-2],) * 2, x), x)[0])

    def qr_triangle(self, x: Array) -> Array:
        return _each(_geqrf, x) if x.size and x.shape[-1] > 32 else np.linalg.qr(x, mode="r")

    def lq_update(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        p = triangle.shape[-1]
        if not _one_by_one(triangle, x):
            return super().lq_update(triangle, x)
        lower = _each(_tpqrt, triangle, x)
        return lower[..., :p], lower[..., p:, p:]

    def sum_of_squares(self, x: Array) -> Array:
        if x.size < 1024 or x.dtype != np.float64:  # float32 needs pairwise summation
            return super().sum_of_squares(x)
        return np.einsum("...ijk,...ijk->...", x, x)[..., None, None, None]

    def solve_lower(self, lower: Array, x: Array) -> Array:
        if kernel.is_small(x):
            return kernel.solve_lower(lower, x)
        return _each(_trsm, lower, x) if _one_by_one(lower, x) else super().solve_lower(lower, x)
