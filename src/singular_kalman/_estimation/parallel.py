"""The factor pass in parallel in time: all chunks of a series advance in lock step.

Each chunk needs the factor at its start. Two ways to find those are tried in turn, and the
result counts only if every chunk ends, to rounding, where the next one began.
"""

from __future__ import annotations

from collections.abc import Callable

from .._backend import Array, backend, batch_shape, scan
from .._linalg.factors import align
from .._linalg.matrices import (
    broadcast,
    compress,
    epsilon,
    eye,
    in_sequence,
    mm,
    pad,
    positive_diagonal,
    solve_lower,
    vstack,
    zeros,
)
from .._linalg.timelines import last, merge, shifted, split, window
from .step import Factors, advance, factorise

Chunks = tuple[Array, Array, Array | None]
"""G, N and the rows of `observed`, each (*batch, chunks, width, rows, columns)."""


def _starts_by_forgetting(L: Array, chunks: Chunks, width: int) -> Array:
    """Run the end of each chunk from a guess. Most filters soon forget where they began."""
    steps = min(width, max(40, width // 3))
    m = chunks[1].shape[-1] - L.shape[-1]

    def step(L: Array, G: Array, N: Array, seen: Array | None) -> tuple[Array, tuple[()]]:
        return factorise(L, G, N, None if seen is None else seen.mT, False)[0][..., m:, m:], ()

    return scan(step, L, window(chunks, width - steps, width), steps)[0]


def _starts_by_summaries(L: Array, chunks: Chunks, width: int, count: int) -> Array:
    """Filter each chunk given its unknown first state s, and join the summaries in order.

    A summary says that the chunk's data observe Hᵀ s with unit noise, and that its last
    state is M s plus noise of factor U. That is itself one step of a filter.
    """
    k = L.shape[-1]
    m = chunks[1].shape[-1] - k

    def summarise(
        state: tuple[Array, ...], G: Array, N: Array, seen: Array | None
    ) -> tuple[tuple[Array, ...], tuple[()]]:
        U, M, H = state
        lower, _ = factorise(U, G, N, None if seen is None else seen.mT, False)
        moved = mm(G, M)
        rows = moved[..., :m, :] if seen is None else moved[..., :m, :] * seen.mT
        white = solve_lower(lower[..., :m, :m], rows)
        M = moved[..., m:, :] - mm(lower[..., m:, :m], white)
        return (lower[..., m:, m:], M, compress(H, white.mT)), ()

    (U, M, H), _ = scan(summarise, (zeros((k, k), L), eye(k, L), zeros((k, k), L)), chunks, width)
    N = vstack([pad(eye(k, L), right=k), pad(positive_diagonal(U), left=k)])
    return advance(L, vstack([H.mT, M]), N, None, count, False).L


def advance_in_parallel(
    L: Array, G: Array, N: Array, observed: Array | None, length: int, smoothing: bool
) -> Factors:
    """Return what `advance` does, in a number of array calls that grows like √length."""
    root = 2 ** (length.bit_length() // 2)
    width = max(root // 4, min(64, root))  # wide enough to forget the start
    count, ops = -(-length // width), backend(L)
    if count < 2 or L.shape[-1] == 0:
        return advance(L, G, N, observed, length, smoothing)
    chunks: Chunks = split((G, N, observed), width)
    batch = batch_shape(L, G, N, observed, core=3)

    def attempt(ends: Array, otherwise: Callable[[], Factors]) -> Factors:
        starts = shifted(L, broadcast(ends, (*batch, count)))
        f = advance(starts[..., None, :, :], *chunks, width, smoothing)._replace(kept=None)
        reached = last(f)
        scale, reached = (
            x[..., : count - 1, 0, :, :] for x in (reached.predicted_std(), reached.L)
        )
        turn, distance = align(reached, starts[..., 1:, :, :], scale, 256 * epsilon(L))

        def joined() -> Factors:
            turns = in_sequence([eye(L.shape[-1], L)[None, ...], turn])[..., None, :, :]
            opening = window(f, 0, 1).rebased(turns)
            names = ("E", "J", "B") if smoothing else ()
            mended = {
                x: in_sequence([getattr(opening, x), getattr(window(f, 1, width), x)])
                for x in names
            }
            merged: Factors = merge(f._replace(**mended), length)
            return merged._replace(kept=observed)

        result: Factors = ops.shortcut(distance <= 256 * epsilon(L), joined, otherwise)
        return result

    def by_summaries() -> Factors:
        ends = _starts_by_summaries(L, chunks, width, count)
        return attempt(ends, lambda: advance(L, G, N, observed, length, smoothing))

    return attempt(_starts_by_forgetting(L, chunks, width), by_summaries)
