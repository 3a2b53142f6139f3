"""Decomposing a whole stack of small matrices at once, by elementwise Householder reflections.

The number of array calls grows with the size of a matrix, and not with the number of matrices.
"""

from __future__ import annotations

from typing import Any

from ..records import Array, batch_shape
from .control_flow import ControlFlowOps

_FLOOR_IN_FLOAT64 = 2.0**-480
_FLOOR_IN_FLOAT32 = 2.0**-60
"""These are added to each pivot, so that the reflection of a zero row is the identity and not 0/0.

Each is a power of two whose square is still a normal number of its dtype.
"""


def reflect_rows(ops: ControlFlowOps, triangle: Array, x: Array) -> tuple[Array, Array]:
    """Compute `lq_update(triangle, x)`, with nine array calls for each column of the triangle.

    Reflection i folds row i of x into the pivot tᵢ, where t is column i of the triangle. It changes
    only t and x. With v for row i of x, as a column vector:

        overlap = t tᵢ + x v                the products of all rows of [t | x] with row i
        t'      = overlap / √overlapᵢ       the new column, whose pivot is the length of row i
        x'      = x − (t + t') vᵀ / (t + t')ᵢ

    Both pivots are positive, so the last denominator suffers no cancellation.

    `triangle` is (*batch, rows, p), and x is (*batch, rows, columns). Returns the new triangle, and
    the last rows − p rows of what is left of x.
    """
    xp = ops.xp
    batch = batch_shape(triangle, x)
    rows, p = triangle.shape[-2:]

    row_scales = None
    floor = _FLOOR_IN_FLOAT64
    if xp.finfo(x.dtype).bits < 64:
        # The squares of the entries might leave the range of float32, so each row is scaled to 1.
        largest = xp.max(xp.abs(ops.join([triangle, x], -1)), axis=-1, keepdims=True)
        row_scales = largest + xp.finfo(x.dtype).smallest_normal
        floor = _FLOOR_IN_FLOAT32
        triangle = triangle / row_scales
        x = x / row_scales
    floors = floor * ops.eye(rows, p, 0, x)
    triangle = triangle + floors
    times_pivots = triangle * xp.linalg.diagonal(triangle)[..., None, :]

    def batch_last(a: Array) -> Array:
        """Put the batch axes last, so that the innermost loop of each call is the long one."""
        return xp.moveaxis(ops.broadcast(a, (*batch, *a.shape[-2:])), (-2, -1), (0, 1))

    old_columns = batch_last(triangle.mT)  # (p, rows, *batch)
    columns_times_pivots = batch_last(times_pivots.mT)

    def reflect(x: Array, i: Any) -> tuple[Array, Array]:
        row = x[i, ...]
        overlap = columns_times_pivots[i, ...] + xp.sum(x * row, axis=1)
        new_column = overlap / xp.sqrt(overlap[i, ...])
        both = old_columns[i, ...] + new_column
        return x - (both / both[i, ...])[:, None, ...] * row, new_column

    reflected, new_columns = ops.each_index(reflect, batch_last(x), p)
    lower = xp.tril(xp.moveaxis(new_columns, (0, 1), (-1, -2))) - floors
    rest = xp.moveaxis(reflected[p:, ...], (0, 1), (-2, -1))
    if row_scales is None:
        return lower, rest
    return lower * row_scales, rest * row_scales[..., p:, :]


def reflect_columns(ops: ControlFlowOps, x: Array, count: int) -> Array:
    """Return the first `count` columns of L in x = L Q, with some twenty array calls for each.

    The first column of what is left of x serves as a triangle, into which the others are folded.
    """
    columns = []
    rest = x
    for i in range(count):
        column, rest = reflect_rows(ops, ops.positive_diagonal(rest[..., :1]), rest[..., 1:])
        columns.append(ops.pad(column, left=0, right=0, top=i, bottom=0))
    return ops.join(columns, -1)


def qr_by_reflections(ops: ControlFlowOps, x: Array, complete: bool) -> tuple[Array, Array]:
    """Return Q and R of x = Q R, with some twenty array calls for each column of a whole stack.

    Let a be column j, with its entries above the diagonal set to zero. Reflection j is I − 2 v vᵀ,
    where v is a + sign(aⱼ) |a| eⱼ, scaled to length 1. It makes column j zero below the diagonal.
    With `complete` Q is square, and otherwise it has min(rows, columns) columns.
    """
    xp = ops.xp
    rows, columns = x.shape[-2:]
    count = min(rows, columns)
    units = ops.eye(rows, count, 0, x)
    from_the_diagonal = xp.tril(xp.ones_like(units))

    def length(v: Array) -> Array:
        return xp.sqrt(xp.sum(v * v, axis=-2, keepdims=True))

    def divided(v: Array, size: Array) -> Array:
        """Leave a column of zeros as it is, so that its reflection is the identity."""
        return v / xp.where(size == 0, xp.ones_like(size), size)

    def reflected(a: Array, v: Array) -> Array:
        return a - 2 * v * xp.sum(v * a, axis=-2, keepdims=True)

    normals = []
    for j in range(count):
        a = x[..., j : j + 1] * from_the_diagonal[:, j : j + 1]
        a = divided(a, xp.max(xp.abs(a), axis=-2, keepdims=True))  # so that no square underflows
        v = a + units[:, j : j + 1] * xp.copysign(length(a), a[..., j : j + 1, :])
        v = divided(v, length(v))
        x = reflected(x, v)
        normals.append(v)

    width = rows if complete else count
    Q = ops.eye(rows, width, 0, x)
    for v in reversed(normals):
        Q = reflected(Q, v)
    R = xp.tril(x[..., :width, :].mT).mT
    return Q, R
