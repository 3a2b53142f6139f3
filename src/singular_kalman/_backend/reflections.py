"""Decomposing a whole stack of small matrices, by elementwise Householder reflections."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .records import Array, batch_shape

if TYPE_CHECKING:
    from .portable import Backend


def reflect_rows(ops: Backend, triangle: Array, x: Array) -> tuple[Array, Array]:
    """Compute `Backend.lq_update`, with nine array calls for each column of the triangle."""
    xp, batch, (rows, p) = ops.xp, batch_shape(triangle, x), triangle.shape[-2:]
    # A floor makes the reflection of a zero row the identity. Its square does not underflow.
    size, floor = None, 2.0**-480
    if xp.finfo(x.dtype).bits < 64:  # the squares of the rows themselves might
        size = xp.max(xp.abs(ops.join([triangle, x], -1)), axis=-1, keepdims=True)
        size, floor = size + xp.finfo(x.dtype).smallest_normal, 2.0**-60
        triangle, x = triangle / size, x / size
    floors = floor * ops.eye(rows, p, 0, x)
    triangle = triangle + floors
    weighted = triangle * xp.linalg.diagonal(triangle)[..., None, :]

    def stack_last(a: Array) -> Array:  # so that the innermost loop is the long one
        return xp.moveaxis(ops.broadcast(a, (*batch, *a.shape[-2:])), (-2, -1), (0, 1))

    triangle, weighted = stack_last(triangle.mT), stack_last(weighted.mT)

    def reflect(x: Array, i: Any) -> tuple[Array, Array]:
        row = x[i, ...]
        overlap = weighted[i, ...] + xp.sum(x * row, axis=1)
        column = overlap / xp.sqrt(overlap[i, ...])
        mirror = triangle[i, ...] + column
        return x - (mirror / mirror[i, ...])[:, None, ...] * row, column

    x, columns = ops.each_index(reflect, stack_last(x), p)
    lower = xp.tril(xp.moveaxis(columns, (0, 1), (-1, -2))) - floors
    rest = xp.moveaxis(x[p:, ...], (0, 1), (-2, -1))
    return (lower, rest) if size is None else (lower * size, rest * size[..., p:, :])


def reflect_columns(ops: Backend, x: Array, count: int) -> Array:
    """Return the first `count` columns of L in x = L Q, with some twenty array calls for each."""
    columns = []
    for i in range(count):
        column, x = reflect_rows(ops, ops.positive_diagonal(x[..., :1]), x[..., 1:])
        columns.append(ops.pad(column, 0, 0, i, 0))
    return ops.join(columns, -1)


def qr_by_reflections(ops: Backend, x: Array, complete: bool) -> tuple[Array, Array]:
    """Return Q and R, with some twenty array calls for each column of a whole stack.

    Column j is reflected onto the first j + 1 rows by I − 2 v vᵀ, where v has length 1.
    """
    xp = ops.xp
    rows, columns = x.shape[-2:]
    count = min(rows, columns)
    units = ops.eye(rows, count, 0, x)
    from_the_diagonal = xp.tril(xp.ones_like(units))

    def length(v: Array) -> Array:
        return xp.sqrt(xp.sum(v * v, axis=-2, keepdims=True))

    def divided(v: Array, size: Array) -> Array:  # a column of zeros gives the identity
        return v / xp.where(size == 0, xp.ones_like(size), size)

    def reflected(a: Array, v: Array) -> Array:
        return a - 2 * v * xp.sum(v * a, axis=-2, keepdims=True)

    mirrors = []
    for j in range(count):
        v = x[..., j : j + 1] * from_the_diagonal[:, j : j + 1]
        v = divided(v, xp.max(xp.abs(v), axis=-2, keepdims=True))  # so that no square underflows
        v = v + units[:, j : j + 1] * xp.copysign(length(v), v[..., j : j + 1, :])
        v = divided(v, length(v))
        x = reflected(x, v)
        mirrors.append(v)
    width = rows if complete else count
    Q = ops.eye(rows, width, 0, x)
    for v in reversed(mirrors):
        Q = reflected(Q, v)
    return Q, xp.tril(x[..., :width, :].mT).mT
