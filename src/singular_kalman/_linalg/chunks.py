"""The adapter's two chains in parallel in time: all chunks of a series advance in lock step.

Each chunk needs the state at its start, which comes from products of many steps' matrices.
Those can overflow or cancel where single steps do not. So a result counts only if every chunk
ends, to rounding, where the next one began, and otherwise the steps are taken one at a time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

from .._backend import STEPWISE, Array, Chains, Triangles, backend, namespace
from .factors import align
from .matrices import broadcast, compress, epsilon, eye, in_sequence, mm, pad, vstack, zeros
from .timelines import backwards, last, merge, shifted, split, time_into_columns, window

lq_chain, solve_chain = STEPWISE


def _as_asked(start: Array, after: Array, states: str | None) -> Array | None:
    return shifted(start, after) if states == "before" else after if states else None


def _starts_by_summaries(start: Array, chunks: tuple[Any, ...], width: int, count: int) -> Array:
    """Run each chunk from an unknown vector s, and join the outcomes as steps of one chain.

    A chunk's leading rows amount to Hᵀ s with unit noise, and it ends at M s with the factor U.
    """
    (G, N, kept), k = chunks, start.shape[-1]
    m = N.shape[-2] - k
    f = lq_chain(zeros((1, k, k), N), G, N, kept, width)
    s, r, leading = (
        x[None, ...] for x in (eye(k, N, m + k, m), zeros((k, m), N), eye(m, N, m + k))
    )
    _, e, ends = solve_chain(s, pad(G, left=m), None, r, leading, f.S, pad(f.K, top=m), width)
    H = compress(time_into_columns(e if kept is None else e * kept))
    G = vstack([H.mT, ends[..., m:].mT])
    N = vstack([eye(k, N, 2 * k), pad(compress(f.final), left=k)])
    return lq_chain(start, G[..., 0, :, :], N[..., 0, :, :], None, count, "before").L


def lq_in_chunks(
    start: Array,
    G: Array,
    N: Array,
    kept: Array | None,
    length: int,
    states: str | None = None,
    rotations: bool = False,
    reverse: bool = False,
    *,
    least: int = 4,
) -> Triangles:
    """Return what the LQ chain does. Fewer than `least` steps are taken one at a time."""
    stepwise = functools.partial(lq_chain, start, G, N, kept, length, states, rotations, reverse)
    if length < least or start.shape[-1] == 0:
        return stepwise()
    root = 2 ** (length.bit_length() // 2)
    width = max(root // 4, min(64, root))  # wide enough to forget the start
    count, tolerance = -(-length // width), 256 * epsilon(N)
    in_order = backwards if reverse else lambda tree: tree
    chunks = split(in_order((G, N, kept)), width)

    def run(starts: Array) -> Triangles:
        return lq_chain(starts[..., None, :, :], *chunks, width, "after", rotations)

    def joined(f: Triangles) -> Triangles:
        f = merge(f._replace(final=None), length)
        result: Triangles = in_order(f._replace(L=_as_asked(start, f.L, states), final=last(f.L)))
        return result

    def attempt(starts: Array, otherwise: Callable[[], Triangles]) -> Triangles:
        f = run(starts)
        scale, ends = (x[..., : count - 1, 0, :, :] for x in (last(f).row_norms(), f.final))
        turn, distance = align(ends, starts[..., 1:, :, :], scale, tolerance)

        def mended() -> Triangles:
            turns = in_sequence([eye(turn.shape[-1], N)[None, ...], turn])[..., None, :, :]
            first, later = window(f, 0, 1).turned(turns), window(f, 1, width)
            blocks = {
                x: in_sequence([getattr(first, x), getattr(later, x)]) for x in "EJB" * rotations
            }
            return joined(f._replace(**blocks))

        result: Triangles = backend(N).shortcut(distance <= tolerance, mended, otherwise)
        return result

    summarised = functools.partial(_starts_by_summaries, start, chunks, width, count)
    if N.shape[-2] == start.shape[-1] and not rotations:  # a sum of squares, which cannot cancel
        return joined(run(summarised()))
    # Most chains soon forget their start, so the end of each chunk may be run from a guess.
    steps = min(width, max(40, width // 3))
    ends = lq_chain(start[..., None, :, :], *window(chunks, width - steps, width), steps).final
    guesses = shifted(start, broadcast(ends[..., 0, :, :], (*ends.shape[:-4], count)))
    return attempt(guesses, lambda: attempt(summarised(), stepwise))


def solve_in_chunks(
    start: Array,
    A: Array,
    b: Array | None,
    r: Array | None,
    C: Array | None,
    S: Array | None,
    K: Array | None,
    length: int,
    states: str | None = None,
    reverse: bool = False,
    lift: Array | None = None,
    *,
    least: int = 4,
) -> tuple[Array, Array, Array]:
    """Return what the solve chain does. Fewer than `least` steps are taken one at a time."""
    K = K if lift is None else mm(lift, K)
    stepwise = functools.partial(solve_chain, start, A, b, r, C, S, K, length, states, reverse)
    if length < least or 0 in start.shape:
        return stepwise()
    xp, n, width = namespace(A), start.shape[-1], math.isqrt(length)
    count = -(-length // width)
    in_order = backwards if reverse else lambda tree: tree
    chunks = split(in_order((A, b, r, C, S, K)), width)

    def effect_of_start(steps: int) -> Array:
        A, _, r, C, S, K = window(chunks, 0, steps)
        r = None if r is None else zeros((1, n, r.shape[-1]), A)
        return solve_chain(eye(n, A)[None, ...], A, None, r, C, S, K, steps)[2][..., 0, :, :]

    loads = solve_chain(zeros(start.shape[-3:], A), *chunks, width)[2][..., 0, :, :]
    starts = solve_chain(start, effect_of_start(width).mT, loads, *(None,) * 4, count, "before")[0]
    x, e, ends = solve_chain(starts[..., None, :, :], *chunks, width, "after")

    def joined() -> tuple[Array, Array, Array]:
        after, whole_e = merge((x, e), length)
        return *in_order((_as_asked(start, after, states), whole_e)), last(after)

    terms = mm(xp.abs(starts), xp.abs(effect_of_start(1))) + xp.abs(x[..., 0, :, :])
    ends = ends[..., : count - 1, 0, :, :]
    size = xp.max(terms, axis=-3, keepdims=True) + xp.abs(ends)
    meet = xp.abs(ends - starts[..., 1:, :, :]) / (256 * epsilon(A)) - size <= 0
    result: tuple[Array, Array, Array] = backend(A).shortcut(meet, joined, stepwise)
    return result


IN_CHUNKS = Chains(lq_in_chunks, solve_in_chunks)

LONG_IN_CHUNKS = Chains(
    functools.partial(lq_in_chunks, least=1024), functools.partial(solve_in_chunks, least=96)
)
"""Chunks only where they save more in calls from Python than they add in arithmetic."""
