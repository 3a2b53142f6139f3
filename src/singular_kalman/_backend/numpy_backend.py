"""NumPy's backend: the C kernel for small matrices, and LAPACK and BLAS for large ones.

NumPy also does JAX's work on a CPU, on views of JAX's arrays. JAX is then the *lender*.

Most methods here only choose the fastest routine for a size. The borders are empirical.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import kernel
from .numpy_lapack import LARGE_PRODUCT, for_each_matrix, gemm, geqrf, tpqrt, trsm
from .numpy_namespace import lean_namespace
from .portable import TINY, Backend
from .portable.arrays import Variate
from .records import Array, batch_shape

_SMALL_PRODUCT = 4096
"""Up to this product of the operands' sizes, no routine could repay the time to choose it."""

_FEWEST_FOR_GRAM_IN_KERNEL = 4096
"""From so many entries on, the kernel forms x xᵀ of tiny matrices."""

_FEWEST_FOR_EINSUM = 1024
"""From so many entries on, squares are summed without first being stored."""

_FEWEST_ACROSS_STACK = 4
"""Fewer tiny triangles than these go to LAPACK one by one."""

_WIDEST_FOR_NUMPY_QR = 32
"""A matrix with more columns is decomposed by SciPy's LAPACK, and not by NumPy's."""

_LARGEST_KEPT_EYE = 1024
"""An identity of up to so many entries is kept, since a copy takes a quarter of the time."""

_small_eye = functools.lru_cache(maxsize=256)(np.eye)


@functools.cache
def _epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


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


def _key_of(lender: Backend, rng: Any) -> Any:
    """Give the lender back its key, which has been viewed like any other array."""
    return lender.xp.asarray(rng) if isinstance(rng, np.ndarray) else rng


def _one_by_one(triangle: Array, x: Array) -> bool:
    """Tell whether a call of LAPACK for each triangle beats arithmetic across their stack."""
    if triangle.size == 0 or x.size == 0:
        return False
    if triangle.shape[-1] > TINY:
        return True
    return math.prod(batch_shape(triangle, x)) < _FEWEST_ACROSS_STACK


class NumPyBackend(Backend):
    """The backend of NumPy's arrays. `Backend` says what each method does."""

    def __init__(self) -> None:
        super().__init__(lean_namespace(), "NumPy")

    # What follows the lender

    @property
    def name(self) -> str:
        lender = _lender.get()
        if lender is None:
            return self._name
        return lender.name

    def default_float(self, x: Array) -> Any:
        return self.narrowed(np.dtype(np.float64))

    def narrowed(self, dtype: Any) -> Any:
        lender = _lender.get()
        if lender is None:
            return dtype
        return lender.narrowed(dtype)

    def generators(self, rng: Any, count: int, like: Array) -> list[Any]:
        lender = _lender.get()
        if lender is None:
            return super().generators(rng, count, like)
        return lender.generators(_key_of(lender, rng), count, like)

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        lender = _lender.get()
        if lender is None:
            return super().normal(rng, shape, like)
        return np.asarray(lender.normal(_key_of(lender, rng), shape, like))

    def draw(self, rng: Any, name: Variate, *parameters: Array) -> Array:
        lender = _lender.get()
        if lender is None:
            return super().draw(rng, name, *parameters)
        return np.asarray(lender.draw(rng, name, *map(lender.xp.asarray, parameters)))

    # Arrays

    def device(self, x: Array) -> Any:
        return "cpu"

    def own_copy(self, x: Array) -> Array:
        """Return a read-only copy, since a model's properties hand its own arrays to users."""
        copy = np.array(x)
        copy.flags.writeable = False
        return copy

    def copy(self, x: Array) -> Array:
        return x.copy()

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def all_true(self, condition: Array) -> bool:
        size = condition.size
        if size == 1:
            return bool(condition)
        return bool(np.count_nonzero(condition) == size)

    def empty(self, shape: tuple[int, ...], like: Array) -> Array:
        return np.empty(shape, like.dtype)

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return np.zeros(shape, like.dtype)

    def constant(self, values: object, like: Array) -> Array:
        return np.asarray(values, like.dtype)

    def eye(self, rows: int, columns: int, shift: int, like: Array) -> Array:
        if rows * columns > _LARGEST_KEPT_EYE:
            return np.eye(rows, columns, shift, like.dtype)
        return _small_eye(rows, columns, shift, like.dtype).copy()

    def epsilon(self, like: Array) -> float:
        return _epsilon(like.dtype)

    def join(self, blocks: Sequence[Array], axis: int) -> Array:
        try:
            return np.concatenate(blocks, axis) if len(blocks) > 1 else blocks[0]
        except ValueError:  # The leading axes differ. Assigning to a new array broadcasts them.
            pass
        core = max(2, -axis)
        shape = [*batch_shape(*blocks, core=core), *blocks[0].shape[-core:]]
        if any(x.shape[i] != shape[i] for x in blocks for i in range(-core, 0) if i != axis):
            raise ValueError(f"Blocks of the shapes {[x.shape for x in blocks]} cannot be joined.")
        shape[axis] = sum(x.shape[axis] for x in blocks)
        joined = np.empty(shape, np.result_type(*blocks))
        later_axes = (slice(None),) * (-axis - 1)
        start = 0
        for x in blocks:
            stop = start + x.shape[axis]
            index: Any = (..., slice(start, stop), *later_axes)
            joined[index] = x
            start = stop
        return joined

    def interleave(self, blocks: Sequence[Array], places: Sequence[np.ndarray], axis: int) -> Array:
        """Copy each entry only once."""
        shape = list(blocks[0].shape)
        shape[axis] = sum(map(len, places))
        joined = np.empty(shape, blocks[0].dtype)
        for block, own_places in zip(blocks, places, strict=True):
            np.moveaxis(joined, axis, 0)[own_places] = np.moveaxis(block, axis, 0)
        return joined

    def pad(self, x: Array, left: int, right: int, top: int, bottom: int) -> Array:
        *batch, rows, columns = x.shape
        padded = np.zeros((*batch, top + rows + bottom, left + columns + right), x.dtype)
        padded[..., top : top + rows, left : left + columns] = x
        return padded

    def unstack(self, x: Array) -> Sequence[Array]:
        if x.ndim == 3:
            return list(x)
        return super().unstack(x)

    def stack(self, steps: Sequence[Array]) -> Array:
        if steps[0].ndim == 2:
            return np.array(steps)
        return super().stack(steps)

    def where_applied(
        self, chosen: Array, function: Callable[..., tuple[Array, ...]], *stacks: Array
    ) -> tuple[Array, ...]:
        """Spend no work on the matrices that are not chosen."""
        results = tuple(x.copy() for x in stacks)
        places = np.flatnonzero(chosen)
        selections = [x[places] for x in stacks]
        for result, new in zip(results, function(*selections), strict=True):
            result[places] = new
        return results

    # The C kernel

    def uses_kernel(self, x: Array) -> bool:
        return kernel.is_loaded()

    def host_view(self, x: Array) -> np.ndarray:
        return x

    # Products

    def matmul(self, a: Array, b: Array) -> Array:
        """Return a b. A stack of tiny products is turned into a few large ones where it can be."""
        if a.size * b.size <= _SMALL_PRODUCT:
            if a.ndim == 2 and b.ndim == 2:
                return a.dot(b)  # which has half the fixed cost of `@`
            return a @ b
        rows = a.shape[-2]
        inner, columns = b.shape[-2:]
        if inner == 1:
            return a * b

        if b.size == inner * columns:
            # There is only one b, so the rows of every a form one tall matrix.
            product = gemm(a.reshape(-1, inner), b.reshape(inner, columns))
            axes_of_b_alone = (1,) * (b.ndim - a.ndim)
            return product.reshape(*axes_of_b_alone, *a.shape[:-1], columns)
        if rows == 1 and max(inner, columns) <= TINY and kernel.is_loaded():
            return kernel.apply(b.mT, a)

        if a.ndim > 2 and b.ndim > 2:
            steps_of_a = a.shape[-3]
            steps_of_b = b.shape[-3]
            if steps_of_a > 1 and steps_of_b == 1:
                # b is constant in time, so each series needs one product, of all its steps' rows.
                product = self.matmul(a.reshape(*a.shape[:-3], 1, -1, inner), b)
                return product.reshape(*product.shape[:-3], steps_of_a, rows, columns)
            if steps_of_a == 1 and steps_of_b > 1 and columns == 1:
                # a is constant, and b is a vector. The steps' vectors become the rows of bᵀ aᵀ.
                transposed = self.matmul(b.reshape(*b.shape[:-3], 1, -1, inner), a.mT)
                return transposed[..., 0, :, :, None]

        if rows * inner * columns >= LARGE_PRODUCT:
            return for_each_matrix(gemm, a, b)
        return a @ b

    def gram(self, x: Array) -> Array:
        # NumPy calls BLAS's symmetric product for each matrix, which is slow to start.
        is_tiny = all(1 < size <= kernel.LARGEST_PRODUCT_IN_LANES for size in x.shape[-2:])
        if is_tiny and x.size >= _FEWEST_FOR_GRAM_IN_KERNEL and kernel.is_loaded():
            return kernel.apply(x, x)
        return self.matmul(x, x.mT)

    def sum_of_squares(self, x: Array) -> Array:
        # float32 needs the pairwise summation of `np.sum`, which `einsum` lacks.
        if x.size < _FEWEST_FOR_EINSUM or x.dtype != np.float64:
            return super().sum_of_squares(x)
        return np.einsum("...ijk,...ijk->...", x, x)[..., None, None, None]

    # Decompositions and solves

    def qr_triangle(self, x: Array) -> Array:
        if x.size > 0 and x.shape[-1] > _WIDEST_FOR_NUMPY_QR:
            return for_each_matrix(geqrf, x)
        return np.linalg.qr(x, mode="r")

    def lq(self, x: Array) -> Array:
        if kernel.is_small(x):
            return kernel.lq(x)
        return super().lq(x)

    def compress(self, x: Array) -> Array:
        if kernel.is_small(x):
            return kernel.lq(x)
        return super().compress(x)

    def triangularise(self, x: Array) -> Array:
        """Fold x into a triangle of zeros."""
        rows = x.shape[-2]
        lower, _ = self.lq_update(self.zeros((rows, rows), x), x)
        return self.positive_diagonal(lower)

    def lq_update(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        if not _one_by_one(triangle, x):
            return super().lq_update(triangle, x)
        p = triangle.shape[-1]
        lower = for_each_matrix(tpqrt, triangle, x)
        return lower[..., :p], lower[..., p:, p:]

    def solve_lower(self, lower: Array, x: Array) -> Array:
        if kernel.is_small(x):
            return kernel.solve_lower(lower, x)
        if _one_by_one(lower, x):
            return for_each_matrix(trsm, lower, x)
        return super().solve_lower(lower, x)
