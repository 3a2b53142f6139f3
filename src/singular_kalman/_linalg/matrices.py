"""Products, blocks and norms of stacks of matrices, for arrays of any framework.

A *stack* has its matrices in the last two axes, and its leading axes broadcast. Sums and norms
keep the axes that they reduce, so that their results broadcast against the stack. An argument
called `like` only gives the framework, dtype and device of the result.

A *factor* of a covariance is any matrix L with L Lᵀ = cov, and ε is the dtype's machine epsilon.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from .._backend import Array, backend, namespace, tree_map
from . import tolerances

Tree = TypeVar("Tree")

LOG_2PI = math.log(2 * math.pi)

_NEGLIGIBLE_ERRORS = 32
"""A sum within so many times the error of its terms is negligible. The value is empirical."""

_LONG_ROW = 32
"""From this length on, a row's squares are summed by a product, which stores none of them."""

_NEAR_UNDERFLOW = 0.47
"""The square of a number below smallest_normal**0.47 is near to underflow, which begins at 0.5."""


# Products and decompositions


def mm(a: Array, *others: Array) -> Array:
    """Multiply matrices, from left to right."""
    ops = backend(a)
    for b in others:
        a = ops.matmul(a, b)
    return a


def gram(x: Array) -> Array:
    """Return x xᵀ, which for a factor is the covariance."""
    return backend(x).gram(x)


def symmetric(x: Array) -> Array:
    """Return (x + xᵀ) / 2. Halving first keeps the sum from overflowing."""
    return x / 2 + x.mT / 2


def decompose(name: str, x: Array, **options: Any) -> Any:
    """Apply "qr", "svd", "svdvals" or "eigh", as the array API defines them."""
    return backend(x).decompose(name, x, **options)


def lq(x: Array) -> Array:
    """Return the square lower triangle L with L Lᵀ = x xᵀ whose diagonal is not negative.

    Small columns of x stay accurate beside large ones that come before them.
    """
    return backend(x).lq(x)


def compress(*factors: Array) -> Array:
    """Return a square lower triangular factor of the sum of the factors' covariances.

    This is `lq` of the factors side by side, by the fastest routine for their size, and without
    the promise about small columns.
    """
    ops = backend(factors[0])
    return ops.compress(ops.join(factors, -1))


def solve_lower(lower: Array, x: Array) -> Array:
    """Return lower⁻¹ x for a lower triangle. A zero pivot gives inf or NaN, and does not raise."""
    return backend(x).solve_lower(lower, x)


def invert_lower(lower: Array) -> Array:
    """Return the inverse of a lower triangle."""
    return solve_lower(lower, eye(lower.shape[-1], lower))


def log_determinant(triangle: Array) -> Array:
    """Return log |det| of a triangle, (..., 1, 1)."""
    xp = namespace(triangle)
    log_pivots = xp.log(xp.abs(xp.linalg.diagonal(triangle)))
    return xp.sum(log_pivots, axis=-1, keepdims=True)[..., None]


# New arrays


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return backend(like).zeros(shape, like)


def eye(size: int, like: Array, columns: int | None = None, shift: int = 0) -> Array:
    """Return a matrix of `size` rows with ones on the diagonal that begins in column `shift`."""
    if columns is None:
        columns = size
    return backend(like).eye(size, columns, shift, like)


def constant(values: object, like: Array) -> Array:
    """Turn Python numbers, or nested lists of them, into an array."""
    return backend(like).constant(values, like)


def indicator(condition: Array, like: Array) -> Array:
    """Return 1 where `condition` holds and 0 elsewhere.

    Multiplying by such a mask takes the place of a branch, which traced values do not allow.
    """
    return namespace(like).astype(condition, like.dtype)


def signs(x: Array) -> Array:
    """Return −1 for negative entries and 1 for the others, also for zero."""
    return 1 - 2 * indicator(x < 0, x)


def clipped(x: Array, low: Array, high: Array) -> Array:
    """Bring each entry within its bounds. NaN stays."""
    xp = namespace(x)
    return xp.minimum(xp.maximum(x, low), high)


def to_host(x: Array) -> np.ndarray:
    """Copy to NumPy in float64, for an optimiser."""
    return backend(x).to_numpy(x).astype(float)


# Rounding


def epsilon(like: Array) -> float:
    """Return ε, the distance from 1 to the next larger number of the dtype."""
    return backend(like).epsilon(like)


def least_safe_size(like: Array) -> float:
    """Return the size below which squares come near to underflow: 1e-145, or 1e-18 in float32.

    Above its reciprocal, they come near to overflow.
    """
    return float(namespace(like).finfo(like.dtype).smallest_normal ** _NEAR_UNDERFLOW)


def negligible(like: Array, error_in_eps: float = 1.0) -> float:
    """Return the share of its terms below which a sum over many steps may be only rounding.

    `error_in_eps` is the relative error of the terms themselves, in units of ε.
    """
    eps = epsilon(like)
    return max(eps**tolerances.NEGLIGIBLE_SHARE, _NEGLIGIBLE_ERRORS * error_in_eps * eps)


def matrix_error_in_eps(like: Array, approximate: bool) -> float:
    """Return the relative error of a model's matrix, in units of ε.

    A matrix is `approximate` if it comes from differences or sigma points of a nonlinear function.
    Any other is taken to be right to one rounding.
    """
    if approximate:
        return epsilon(like) ** tolerances.APPROXIMATE_MATRIX_ERROR
    return 1.0


# Batch axes


def broadcast(x: Array, batch: tuple[int, ...], core: int = 2) -> Array:
    """Broadcast the axes that lead the last `core` axes to the shape `batch`."""
    return backend(x).broadcast(x, (*batch, *x.shape[x.ndim - core :]))


def shared(x: Array, like: Array) -> Array:
    """Reduce the batch axes of `x` to those of `like`. Both are (*batch, time, rows, columns).

    `x` must be the same in all series that share one `like`, so that one copy is enough.
    """
    extra_axes = x.ndim - like.ndim
    batch_axes = x.ndim - 3
    padded_batch = (1,) * extra_axes + tuple(like.shape[:-3])
    wanted = padded_batch[-batch_axes:]
    repeated = tuple(i for i in range(batch_axes) if wanted[i] == 1 and x.shape[i] > 1)
    if repeated:
        x = namespace(x).max(x, axis=repeated, keepdims=True)
    if extra_axes > 0:
        first_copy = (0,) * extra_axes
        return x[(*first_copy, ...)]
    return x


def sum_to(x: Array, shape: tuple[int, ...]) -> Array:
    """Sum over the axes along which `shape` was broadcast to that of `x`, as a gradient needs."""
    xp = namespace(x)
    if 0 in shape:  # A series of a single step has an empty stack of transitions.
        return xp.broadcast_to(xp.sum(x), shape)
    padded_shape = (1,) * (x.ndim - len(shape)) + tuple(shape)
    broadcast_axes = tuple(i for i, size in enumerate(padded_shape) if size != x.shape[i])
    if broadcast_axes:
        x = xp.sum(x, axis=broadcast_axes)
    return xp.reshape(x, shape)


def move_axis(x: Array, source: int, destination: int) -> Array:
    """Move one axis to a new place. PyTorch's `vmap` has no rule for `moveaxis` itself."""
    axes = list(range(x.ndim))
    moved = axes.pop(source)
    axes.insert(destination % x.ndim, moved)
    return namespace(x).permute_dims(x, tuple(axes))


def taken(x: Array, places: Any, axis: int) -> Array:
    """Take entries along an axis, at `places`, which are integers on the host."""
    xp = namespace(x)
    places = np.asarray(places)
    axis = axis % x.ndim
    if np.array_equal(places, np.arange(len(places))):
        # A slice needs neither a copy of the entries nor a transfer of the places to the device.
        earlier_axes = (slice(None),) * axis
        return x[(*earlier_axes, slice(0, len(places)), ...)]
    return xp.take(x, xp.asarray(places, device=backend(x).device(x)), axis=axis)


# Blocks


def hstack(blocks: Sequence[Array]) -> Array:
    """Put matrices side by side, and broadcast their leading axes."""
    return backend(blocks[0]).join(blocks, -1)


def vstack(blocks: Sequence[Array]) -> Array:
    """Put matrices one above another, and broadcast their leading axes."""
    return backend(blocks[0]).join(blocks, -2)


def in_sequence(stretches: Sequence[Array]) -> Array:
    """Concatenate along the time axis, -3, and broadcast the batch axes."""
    return backend(stretches[0]).join(stretches, -3)


def pad(x: Array, left: int = 0, right: int = 0, top: int = 0, bottom: int = 0) -> Array:
    """Surround matrices with so many columns and rows of zeros."""
    if left or right or top or bottom:
        return backend(x).pad(x, left, right, top, bottom)
    return x


def of_one_width(factors: Sequence[Array]) -> list[Array]:
    """Add columns of zeros up to the widest, which leaves the covariance of a factor as it is."""
    width = max(x.shape[-1] for x in factors)
    return [pad(x, right=width - x.shape[-1]) for x in factors]


def block_diagonal(a: Array, b: Array) -> Array:
    """Return [[a, 0], [0, b]]. Neither block need be square."""
    a_rows, a_columns = a.shape[-2:]
    b_rows, b_columns = b.shape[-2:]
    return pad(a, right=b_columns, bottom=b_rows) + pad(b, left=a_columns, top=a_rows)


def block_diagonal_of(blocks: list[Array]) -> Array:
    """Return the same for any number of blocks. By halves it takes O(n²), and one by one O(n³)."""
    if len(blocks) == 1:
        return blocks[0]
    half = len(blocks) // 2
    return block_diagonal(block_diagonal_of(blocks[:half]), block_diagonal_of(blocks[half:]))


def diagonal(x: Array) -> Array:
    """Return the diagonal as a column."""
    return namespace(x).linalg.diagonal(x)[..., None]


def diagonal_matrix(column: Array) -> Array:
    """Return the square matrix that has this column as its diagonal."""
    return column * eye(column.shape[-2], column)


# Sums and norms


def row_sums(x: Array) -> Array:
    """Return each row's sum, as a column."""
    return namespace(x).sum(x, axis=-1, keepdims=True)


def row_squares(x: Array) -> Array:
    """Return each row's sum of squares, as a column. Of a factor, these are the variances."""
    xp = namespace(x)
    if x.shape[-1] < _LONG_ROW:
        return xp.sum(x * x, axis=-1, keepdims=True)
    return mm(x[..., None, :], x[..., None])[..., 0]


def row_norms(x: Array) -> Array:
    """Return each row's length, as a column. Of a factor, these are the standard deviations."""
    xp = namespace(x)
    if x.shape[-1] < _LONG_ROW:  # This saves a call in every step of a small model.
        return xp.sqrt(xp.sum(x * x, axis=-1, keepdims=True))
    return xp.sqrt(row_squares(x))


def safe_row_norms(x: Array) -> Array:
    """Return `row_norms`, even of rows whose squares would overflow or underflow."""
    if x.shape[-1] == 0:
        return row_norms(x)
    xp = namespace(x)
    peak = xp.max(xp.abs(x), axis=-1, keepdims=True)
    return peak * row_norms(x / or_one(peak))


def total(x: Array) -> Array:
    """Sum each matrix, into a 1 × 1 matrix."""
    return namespace(x).sum(x, axis=(-2, -1), keepdims=True)


def greatest(x: Array) -> Array:
    """Return the greatest entry of each matrix, as a 1 × 1 matrix."""
    return namespace(x).max(x, axis=(-2, -1), keepdims=True)


def summed(x: Array) -> Array:
    """Sum each series, over time, rows and columns."""
    return namespace(x).sum(x, axis=(-3, -2, -1), keepdims=True)


def largest(x: Array) -> Array:
    """Return the largest magnitude in each series, over time, rows and columns."""
    xp = namespace(x)
    return xp.max(xp.abs(x), axis=(-3, -2, -1), keepdims=True)


# Zeros, NaN and None


def or_one(scale: Array) -> Array:
    """Replace zeros by ones, so that 0 / `or_one(0)` is 0 and not NaN."""
    return scale + indicator(scale == 0, scale)


def zero_for_nan(x: Array) -> Array:
    """Replace NaN by zero. Infinities stay."""
    xp = namespace(x)
    return xp.where(xp.isnan(x), constant(0.0, x), x)


def finite_or_zero(x: Array) -> Array:
    """Replace NaN and infinities by zero."""
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, constant(0.0, x))


def nan_unless(valid: Array, x: Array) -> Array:
    """Make `x` and its derivatives NaN wherever `valid` is false.

    Selecting NaN with `where` would give a derivative of zero there, so `x` is multiplied by it.
    """
    return x * namespace(x).where(valid, constant(1.0, x), constant(math.nan, x))


def nan_where(undefined: Array, x: Array) -> Array:
    """Make entries of `x` NaN, but leave the derivatives of the other entries as they are."""
    return namespace(x).where(undefined, constant(math.nan, x), x)


def plus(x: Array, offset: Array | None) -> Array:
    """Add an offset, for which None means zero."""
    if offset is None:
        return x
    return x + offset


def tree_where(condition: Array, a: Tree, b: Tree) -> Tree:
    """Take each entry of a tree's arrays from a where the condition holds, and else from b."""
    xp = namespace(condition)
    chosen: Tree = tree_map(lambda x, y: xp.where(condition, x, y), a, b)
    return chosen
