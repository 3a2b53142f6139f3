"""A basis in reduced echelon form, by Gauss–Jordan elimination that tracks its own rounding.

The diffuse start keeps its flat directions in this form. An orthogonal basis would mix them all,
whereas here directions that share no entry stay apart, and zeros stay exactly zero.

The *size* of an entry is the magnitude of the terms that were summed to form it. Its rounding
error is about ε times its size, however small the entry itself has become by cancellation.
"""

from __future__ import annotations

from typing import NamedTuple

from .._backend import Array, namespace, scan
from .matrices import epsilon, eye, hstack, indicator, mm, negligible, or_one, row_sums, total

_ROUNDINGS_TO_ZERO = 4
"""An entry within so many roundings of its size is set to zero. The value is empirical."""


class EchelonForm(NamedTuple):
    """What `echelon` makes of d rows with n columns."""

    rows: Array
    """(..., d, n), the new rows."""
    transform: Array
    """(..., d, d), the matrix T that makes the new rows from the old ones."""
    log_determinant: Array
    """(..., 1, 1), log |det T|."""
    coordinates: Array
    """(..., d, n). It reads a vector's coordinates along the new rows off the pivot columns."""


def _without_rounding(x: Array, size: Array) -> Array:
    """Set the entries to zero that are no more than the rounding of their terms."""
    return x * indicator(namespace(x).abs(x) > _ROUNDINGS_TO_ZERO * epsilon(x) * size, x)


def _pivot_column(row: Array) -> Array:
    """Mark the first of a row's largest entries with 1. In a row of zeros, nothing is marked."""
    xp = namespace(row)
    magnitude = xp.abs(row)
    is_largest = magnitude == xp.max(magnitude, axis=-1, keepdims=True)
    candidates = indicator(is_largest & (row != 0), row)
    return candidates * indicator(xp.cumulative_sum(candidates, axis=-1) == 1, row)


def _eliminate_column(
    state: tuple[Array, Array], selector: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Divide one row by its pivot, and clear the pivot's column in all other rows.

    The state is [rows T], (..., d, n + d), and the sizes of the rows' entries, (..., d, n).
    `selector` is the row of the identity that picks the pivot row. Masks take the place of
    indices, since each series of a batch has pivots of its own, and values may be traced.

    Returns the new state, a mask of the pivot's column, and the pivot's magnitude.
    """
    augmented, size = state
    xp = namespace(augmented)
    n = size.shape[-1]
    row = mm(selector, augmented)
    row_size = mm(selector, size)

    # A row of which only rounding is left depends on the earlier ones, and becomes zero.
    significant = xp.abs(row[..., :n]) > negligible(row) * row_size
    independent = xp.any(significant, axis=-1, keepdims=True)
    entries = _without_rounding(row[..., :n], row_size) * indicator(independent, row)

    column = _pivot_column(entries)
    pivot = or_one(row_sums(column * entries))
    pivot_row = hstack([entries, row[..., n:]]) / pivot
    pivot_row_size = row_size / xp.abs(pivot)

    others = 1 - selector.mT
    multipliers = others * row_sums(column * augmented[..., :n])
    multiplier_size = others * row_sums(column * size)
    cleared = others * augmented + (selector.mT - multipliers) * pivot_row

    # Each row inherits the rounding of the pivot row, and that of its own multiplier.
    from_pivot_row = (xp.abs(multipliers) + selector.mT) * pivot_row_size
    from_multiplier = multiplier_size * xp.abs(pivot_row[..., :n])
    new_size = xp.maximum(xp.maximum(others * size, from_pivot_row), from_multiplier)
    return (cleared, new_size), (column, xp.abs(pivot))


def echelon(rows: Array, size: Array, scale: Array) -> EchelonForm:
    """Combine rows until each has `scale` in a column of its own, in which the others have 0.

    An entry that is only rounding becomes zero, and so does a row that depends on earlier ones.

    Parameters
    ----------
    rows : (..., d, n)
    size : (..., d, n)
        The size of the terms that formed each entry.
    scale : (..., 1, n)
        The unit of each column. A row's pivot is its largest entry in these units.
    """
    xp = namespace(rows)
    d, n = rows.shape[-2:]
    identity = eye(d, rows)
    start = (hstack([rows / scale, identity]), size / scale)
    (augmented, final_size), (columns, pivots) = scan(
        _eliminate_column, start, (identity[:, None, :],), d
    )

    # In the pivot columns, exact ones and zeros replace what the arithmetic has left.
    pivot_mask = columns[..., 0, :]
    is_pivot_column = xp.sum(pivot_mask, axis=-2, keepdims=True)
    reduced = _without_rounding(augmented[..., :n], final_size) * (1 - is_pivot_column) + pivot_mask
    return EchelonForm(
        rows=reduced * scale,
        transform=augmented[..., n:],
        log_determinant=-total(xp.log(pivots[..., 0])),
        coordinates=pivot_mask / scale,
    )
