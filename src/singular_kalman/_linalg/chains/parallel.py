"""The adapter's two chains in parallel in time: all chunks of a series advance in lock step.

Each chunk needs the state at its start, which comes from products of many steps' matrices.
Those can overflow or cancel where single steps do not. So a result counts only if every chunk
ends, to rounding, where the next one began, and otherwise the steps are taken one at a time.

Where arithmetic counts, chunks are about √T steps wide. On a GPU only calls do. There they are
*narrow*, and their starts are found in chunks again. The CUDA kernel, where it can, takes the steps
of all chunks in one launch.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from ..._backend import Array, backend, batch_shape, leaves, namespace
from ..matrices import broadcast, compress, epsilon, eye, in_sequence, mm, pad, vstack, zeros
from ..ranks import align, predicted_std
from ..timelines import backwards, last, merge, shifted, split, time_into_columns, window
from .definition import Chains, LqChain, SolveChain, Triangles
from .kernels import CUDA_OR_STEPWISE, cuda_takes

lq, solve = CUDA_OR_STEPWISE  # off a GPU, these are the definitions

_ENOUGH_LANES = 256
"""So many series keep the CUDA kernel busy without chunks. This is a guess, as the next is."""

_LONG_LAUNCH = 1024
"""A launch of so many steps takes as long as the further calls that chunks need."""


def _as_asked(c: LqChain | SolveChain, after: Array) -> Array | None:
    return shifted(c.start, after) if c.states == "before" else after if c.states else None


def _narrow_width(length: int) -> int:
    """Some checks take a call for each chunk, so there are no more than about 8 √length."""
    return max(4, math.isqrt(length) // 8)


def _starts_by_summaries(start: Array, chunks: LqChain, count: int, narrow: bool) -> Array:
    """Run each chunk from an unknown vector s, and join the outcomes as steps of one chain.

    A chunk's leading rows amount to Hᵀ s with unit noise, and it ends at M s with the factor U.
    """
    N, k = chunks.N, start.shape[-1]
    m = N.shape[-2] - k
    f = lq(chunks._replace(start=zeros((1, k, k), N), states=None, rotations=False))
    s, r, C = (x[None, ...] for x in (eye(k, N, m + k, m), zeros((k, m), N), eye(m, N, m + k)))
    A, K = pad(chunks.G, left=m), pad(f.K, top=m)
    _, e, ends = solve(SolveChain(start=s, A=A, length=chunks.length, r=r, C=C, S=f.S, K=K))
    H = compress(time_into_columns(e if chunks.kept is None else e * chunks.kept))
    G = vstack([H.mT, ends[..., m:].mT])
    N = vstack([eye(k, N, 2 * k), pad(compress(f.final), left=k)])
    joint = LqChain(
        start=start, G=G[..., 0, :, :], N=N[..., 0, :, :], length=count, states="before"
    )
    if not narrow or count < 16:
        return lq(joint).L
    width = _narrow_width(count)
    groups = split(joint, width)._replace(length=width)
    starts = _starts_by_summaries(start, groups, -(-count // width), narrow)
    return merge(lq(groups._replace(start=starts[..., None, :, :])).L, count)


def _row_scales(f: Triangles, G: Array) -> Array:
    """Return what sets the rounding of each row of the last L: its length before the step.

    A far shorter row than those that feed it, such as a lag of exact data, has their rounding.
    """
    xp, own = namespace(G), predicted_std(last(f))
    links = xp.abs(last(G)[..., f.S.shape[-1] :, :])

    def step(scale: Array) -> tuple[Array, Array]:
        inflow = xp.max(links * scale.mT, axis=-1, keepdims=True)
        fed = 16 * scale < inflow
        return xp.where(fed, inflow, scale), ~fed

    return backend(G).iterate(step, own, own.shape[-2])


def lq_in_chunks(c: LqChain, least: int = 4, narrow: bool = False) -> Triangles:
    """Return what the definition does. Fewer than `least` steps are taken one at a time."""
    if c.length < least or c.start.shape[-1] == 0:
        return lq(c)
    root = 2 ** (c.length.bit_length() // 2)
    width = max(root // 4, min(64, root))  # wide enough to forget the start
    width = _narrow_width(c.length) if narrow else width
    count, tolerance = -(-c.length // width), 256 * epsilon(c.N)
    in_order = backwards if c.reverse else lambda tree: tree
    chunks = split(in_order(c), width)._replace(length=width, states="after", reverse=False)

    def run(starts: Array) -> Triangles:
        return lq(chunks._replace(start=starts[..., None, :, :]))

    def joined(f: Triangles) -> Triangles:
        f = merge(f._replace(final=None), c.length)
        return in_order(f._replace(L=_as_asked(c, f.L), final=last(f.L)))

    def attempt(starts: Array, otherwise: Callable[[], Triangles]) -> Triangles:
        f = run(starts)
        scale, ends = (x[..., : count - 1, 0, :, :] for x in (_row_scales(f, chunks.G), f.final))
        turn, distance = align(ends, starts[..., 1:, :, :], scale, tolerance)

        def mended() -> Triangles:
            turns = in_sequence([eye(turn.shape[-1], turn)[None, ...], turn])[..., None, :, :]
            parts = window(f, 0, 1).turned(turns), window(f, 1, width)
            blocks = {x: in_sequence([getattr(p, x) for p in parts]) for x in "EJB" * c.rotations}
            return joined(f._replace(**blocks))

        return backend(turn).shortcut(distance <= tolerance, mended, otherwise)

    summarised = functools.partial(_starts_by_summaries, c.start, chunks, count, narrow)
    if c.N.shape[-2] == c.start.shape[-1] and not c.rotations:  # a sum of squares cannot cancel
        return joined(run(summarised()))
    if narrow:
        return attempt(summarised(), lambda: lq_in_chunks(c))
    # Most chains soon forget their start, so the end of each chunk may be run from a guess.
    steps = min(width, max(40, width // 3))
    tails = window(chunks, width - steps, width)
    ends = lq(tails._replace(length=steps, states=None, rotations=False)).final[..., 0, :, :]
    guesses = shifted(c.start, broadcast(ends, (*ends.shape[:-3], count)))
    return attempt(guesses, lambda: attempt(summarised(), lambda: lq(c)))


def solve_in_chunks(
    c: SolveChain, least: int = 4, narrow: bool = False
) -> tuple[Array, Array, Array]:
    """Return what the definition does. Fewer than `least` steps are taken one at a time."""
    if c.length < least or 0 in c.start.shape:
        return solve(c)
    xp, n, width = (
        namespace(c.A),
        c.start.shape[-1],
        (_narrow_width if narrow else math.isqrt)(c.length),
    )
    count, in_order = -(-c.length // width), backwards if c.reverse else lambda tree: tree
    chunks = split(in_order(c), width)._replace(length=width, states=None, reverse=False)

    def effect_of_start(steps: int) -> Array:
        r = None if c.r is None else zeros((1, n, c.r.shape[-1]), c.A)
        unloaded = window(chunks, 0, steps)._replace(b=None, r=r, length=steps)
        return solve(unloaded._replace(start=eye(n, c.A)[None, ...]))[2][..., 0, :, :]

    loads = solve(chunks._replace(start=zeros(c.start.shape[-3:], c.A)))[2][..., 0, :, :]
    joint = SolveChain(
        start=c.start, A=effect_of_start(width).mT, length=count, states="before", b=loads
    )
    starts = (solve_in_chunks(joint, 64, narrow) if narrow else solve(joint))[0]
    x, e, ends = solve(chunks._replace(start=starts[..., None, :, :], states="after"))

    def joined() -> tuple[Array, Array, Array]:
        after, whole_e = merge((x, e), c.length)
        return *in_order((_as_asked(c, after), whole_e)), last(after)

    terms = mm(xp.abs(starts), xp.abs(effect_of_start(1))) + xp.abs(x[..., 0, :, :])
    ends = ends[..., : count - 1, 0, :, :]
    size = xp.max(terms, axis=-3, keepdims=True) + xp.abs(ends)
    meet = xp.abs(ends - starts[..., 1:, :, :]) / (256 * epsilon(c.A)) - size <= 0
    return backend(c.A).shortcut(meet, joined, lambda: (solve_in_chunks if narrow else solve)(c))


IN_CHUNKS = Chains(lq_in_chunks, solve_in_chunks)

LONG_IN_CHUNKS = Chains(
    functools.partial(lq_in_chunks, least=1024), functools.partial(solve_in_chunks, least=96)
)
"""Chunks only where they save more in calls from Python than they add in arithmetic."""


IN_NARROW_CHUNKS = Chains(
    functools.partial(lq_in_chunks, narrow=True), functools.partial(solve_in_chunks, narrow=True)
)


def _least_for_cuda(c: LqChain | SolveChain, lanes_per_series: int) -> int:
    """Return from how many steps on chunks help the CUDA kernel."""
    lanes = lanes_per_series * math.prod(batch_shape(*leaves(c), core=3))
    never = c.length + 1
    return _LONG_LAUNCH if lanes < _ENOUGH_LANES else never


def _lq_on_a_gpu(c: LqChain) -> Triangles:
    # Decomposing a large matrix keeps a GPU busy, and chunks take three times the arithmetic.
    least = _least_for_cuda(c, 1) if cuda_takes(c) else max(32, 4 * c.N.shape[-2])
    return lq_in_chunks(c, least, narrow=True)


def _solve_on_a_gpu(c: SolveChain) -> tuple[Array, Array, Array]:
    least = _least_for_cuda(c, c.start.shape[-2]) if cuda_takes(c) else 16
    return solve_in_chunks(c, least, narrow=True)


ON_A_GPU = Chains(_lq_on_a_gpu, _solve_on_a_gpu)
"""Each chain whole, or in narrow chunks, whichever keeps the device busy with few launches."""
