"""Products, blocks and norms of stacks of matrices, whose leading axes broadcast."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, backend, namespace

LOG_2PI = math.log(2 * math.pi)


def mm(a: Array, *others: Array) -> Array:
    """Multiply from left to right."""
    ops = backend(a)
    for b in others:
        a = ops.matmul(a, b)
    return a


def gram(x: Array) -> Array:
    """Return x xᵀ."""
    return backend(x).gram(x)


def symmetric(x: Array) -> Array:
    return x / 2 + x.mT / 2


def decompose(name: str, x: Array, **options: Any) -> Any:
    """Apply "qr", "svd", "svdvals" or "eigh", as the array API defines them."""
    return backend(x).decompose(name, x, **options)


def lq(x: Array) -> Array:
    """Return the lower triangle L with L Lᵀ = x xᵀ whose diagonal is not negative."""
    return backend(x).lq(x)


def signs(x: Array) -> Array:
    """Return −1 for negative entries and 1 for the others."""
    return 1 - 2 * indicator(x < 0, x)


def compress(*factors: Array) -> Array:
    """Return such a triangle for Σ f fᵀ, in the fastest way for the size."""
    return backend(factors[0]).compress(hstack(factors))


def solve_lower(lower: Array, x: Array) -> Array:
    return backend(x).solve_lower(lower, x)


def invert_lower(lower: Array) -> Array:
    return solve_lower(lower, eye(lower.shape[-1], lower))


def zeros(shape: tuple[int, ...], like: Array) -> Array:
    return backend(like).zeros(shape, like)


def eye(size: int, like: Array, columns: int | None = None, shift: int = 0) -> Array:
    return backend(like).eye(size, size if columns is None else columns, shift, like)


def constant(values: object, like: Array) -> Array:
    """Turn Python numbers into an array beside `like`."""
    return backend(like).constant(values, like)


def indicator(condition: Array, like: Array) -> Array:
    """Return 1 where `condition` holds and 0 elsewhere."""
    return namespace(like).astype(condition, like.dtype)


def epsilon(like: Array) -> float:
    return float(namespace(like).finfo(like.dtype).eps)


def negligible(like: Array, blur: float = 1.0) -> float:
    """Return the share of its terms below which a sum over many steps may be rounding.

    The terms may themselves be off by `blur` roundings.
    """
    return max(epsilon(like) ** 0.8, 32 * blur * epsilon(like))


def blur_of(like: Array, approximate: bool) -> float:
    """Return how many roundings a matrix may be off by. Differences lose a third of its digits."""
    return epsilon(like) ** -0.42 if approximate else 1.0


def shared(x: Array, like: Array) -> Array:
    """Keep one copy of what is the same in all series that share `like`. Both have a time axis."""
    sizes = (*(1,) * (x.ndim - like.ndim), *like.shape[: like.ndim - 3])[-(x.ndim - 3) :]
    axes = tuple(i for i in range(x.ndim - 3) if sizes[i] == 1 < x.shape[i])
    x = namespace(x).max(x, axis=axes, keepdims=True) if axes else x
    return x[(0,) * (x.ndim - like.ndim) + (...,)] if x.ndim > like.ndim else x


def broadcast(x: Array, batch: tuple[int, ...], core: int = 2) -> Array:
    """Broadcast the axes that lead the last `core`."""
    return backend(x).broadcast(x, (*batch, *x.shape[x.ndim - core :]))


def move_axis(x: Array, source: int, destination: int) -> Array:
    """Do what `moveaxis` does, for which PyTorch's `vmap` has no rule."""
    axes = list(range(x.ndim))
    axes.insert(destination % x.ndim, axes.pop(source))
    return namespace(x).permute_dims(x, tuple(axes))


def taken(x: Array, places: Any, axis: int) -> Array:
    """Take entries along an axis, at places that are given on the host."""
    xp, places, axis = namespace(x), np.asarray(places), axis % x.ndim
    if np.array_equal(places, np.arange(len(places))):
        return x[(*(slice(None),) * axis, slice(0, len(places)), ...)]
    return xp.take(x, xp.asarray(places, device=backend(x).device(x)), axis=axis)


def sum_to(x: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting."""
    xp, padded = namespace(x), (*(1,) * (x.ndim - len(shape)), *shape)
    if 0 in shape:  # the transitions of a single step
        return xp.broadcast_to(xp.sum(x), shape)
    axes = tuple(i for i, size in enumerate(padded) if size != x.shape[i])
    return xp.reshape(xp.sum(x, axis=axes) if axes else x, shape)


def hstack(blocks: Sequence[Array]) -> Array:
    return backend(blocks[0]).join(blocks, -1)


def vstack(blocks: Sequence[Array]) -> Array:
    return backend(blocks[0]).join(blocks, -2)


def in_sequence(stretches: Sequence[Array]) -> Array:
    """Concatenate along the time axis, -3."""
    return backend(stretches[0]).join(stretches, -3)


def pad(x: Array, left: int = 0, right: int = 0, top: int = 0, bottom: int = 0) -> Array:
    """Surround matrices with zeros."""
    return backend(x).pad(x, left, right, top, bottom) if left or right or top or bottom else x


def block_diagonal(a: Array, b: Array) -> Array:
    (p, q), (r, s) = a.shape[-2:], b.shape[-2:]
    return pad(a, right=s, bottom=r) + pad(b, left=q, top=p)


def diagonal(x: Array) -> Array:
    """Return the diagonal as a column."""
    return namespace(x).linalg.diagonal(x)[..., None]


def diagonal_matrix(column: Array) -> Array:
    return column * eye(column.shape[-2], column)


def row_sums(x: Array) -> Array:
    return namespace(x).sum(x, axis=-1, keepdims=True)


def row_norms(x: Array) -> Array:
    """Return each row's length, as a column. Of a factor, these are standard deviations."""
    xp = namespace(x)
    return xp.sqrt(xp.sum(x * x, axis=-1, keepdims=True))


def total(x: Array) -> Array:
    """Sum each matrix, into a 1 × 1 matrix."""
    return namespace(x).sum(x, axis=(-2, -1), keepdims=True)


def largest(x: Array) -> Array:
    """Return the largest magnitude in each series, over time, rows and columns."""
    return namespace(x).max(namespace(x).abs(x), axis=(-3, -2, -1), keepdims=True)


def log_determinant(triangle: Array) -> Array:
    xp = namespace(triangle)
    return xp.sum(xp.log(xp.abs(xp.linalg.diagonal(triangle))), axis=-1, keepdims=True)[..., None]


def or_one(scale: Array) -> Array:
    """Replace zeros by ones, for dividing what is itself zero there."""
    return scale + indicator(scale == 0, scale)


def zero_for_nan(x: Array) -> Array:
    return namespace(x).where(namespace(x).isnan(x), constant(0.0, x), x)


def finite_or_zero(x: Array) -> Array:
    return namespace(x).where(namespace(x).isfinite(x), x, constant(0.0, x))


def plus(x: Array, offset: Array | None) -> Array:
    """Add an offset, for which None means zero."""
    return x if offset is None else x + offset


def nan_unless(valid: Array, x: Array) -> Array:
    """Make `x` and its derivatives NaN wherever it is not valid."""
    xp = namespace(x)
    return x * xp.where(valid, constant(1.0, x), constant(math.nan, x))


def summed(x: Array) -> Array:
    """Sum each series, over time, rows and columns."""
    return namespace(x).sum(x, axis=(-3, -2, -1), keepdims=True)


def to_host(x: Array) -> np.ndarray:
    """Copy to NumPy in float64, for an optimiser."""
    return backend(x).to_numpy(x).astype(float)
