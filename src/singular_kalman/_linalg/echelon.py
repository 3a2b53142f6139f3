"""A basis in reduced echelon form, in which directions that share no entry stay apart."""

from __future__ import annotations

from .._backend import Array, namespace, scan
from .matrices import epsilon, eye, hstack, indicator, mm, negligible, or_one, row_sums, total


def echelon(rows: Array, size: Array, scale: Array) -> tuple[Array, Array, Array, Array]:
    """Combine rows until each has `scale` in a column of its own, in which the others have 0.

    `size` is that of the terms which formed each entry. An entry that is their rounding becomes
    zero, and so does a row that depends on the others.

    Returns the new rows, the matrix T that makes them from the old ones, log |det T|, and the
    matrix whose rows read a vector's coordinates along the new rows off its pivot columns.
    """
    xp, (d, n) = namespace(rows), rows.shape[-2:]

    def cleaned(x: Array, size: Array) -> Array:
        return x * indicator(xp.abs(x) > 4 * epsilon(x) * size, x)

    def step(
        state: tuple[Array, Array], pick: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        work, size = state
        row, own = mm(pick, work), mm(pick, size)
        real = xp.any(xp.abs(row[..., :n]) > negligible(row) * own, axis=-1, keepdims=True)
        entries = cleaned(row[..., :n], own) * indicator(real, row)
        largest = xp.abs(entries) == xp.max(xp.abs(entries), axis=-1, keepdims=True)
        chosen = indicator(largest & (entries != 0), work)
        chosen = chosen * indicator(xp.cumulative_sum(chosen, axis=-1) == 1, work)
        pivot = or_one(row_sums(chosen * entries))
        row, own = hstack([entries, row[..., n:]]) / pivot, own / xp.abs(pivot)
        others = 1 - pick.mT
        share, blur = (others * row_sums(chosen * x) for x in (work[..., :n], size))
        size = xp.maximum(others * size, (xp.abs(share) + pick.mT) * own)
        size = xp.maximum(size, blur * xp.abs(row[..., :n]))
        return (others * work + (pick.mT - share) * row, size), (chosen, xp.abs(pivot))

    start = hstack([rows / scale, eye(d, rows)]), size / scale
    (work, size), (chosen, pivots) = scan(step, start, (eye(d, rows)[:, None, :],), d)
    chosen = chosen[..., 0, :]
    pivotal = xp.sum(chosen, axis=-2, keepdims=True)
    rows = cleaned(work[..., :n], size) * (1 - pivotal) + chosen
    return rows * scale, work[..., n:], -total(xp.log(pivots[..., 0])), chosen / scale
