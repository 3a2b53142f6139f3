"""The two chains in parallel in time.

Time is cut into *chunks* of `width` steps, which become a batch axis and so advance in lock step.
Each chunk needs the state at its start, which comes from products of many steps' matrices. Those
can overflow or cancel where single steps do not. So a result counts only if the chunks *meet*:
each must end, to within rounding, where the next one began. Otherwise the steps are taken one at
a time.

Where arithmetic sets the cost, a chain of T steps has chunks of about √T. On a GPU the number of
calls sets it. There the chunks are *narrow*, and the chain that gives their starts is itself run
in chunks. The CUDA kernel, where it can, takes the steps of all chunks in one launch.

The widths and lengths in this file affect the speed, and the results only by rounding. They are
empirical, unless they are called a guess.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

from ..._backend import Array, backend, batch_shape, leaves, namespace
from ..matrices import broadcast, compress, epsilon, eye, in_sequence, mm, pad, vstack, zeros
from ..ranks import align, predicted_std
from ..timelines import backwards, last, merge, shifted, split, time_into_columns, window
from .definition import Chains, LqChain, SolveChain, Triangles
from .kernels import CUDA_OR_STEPWISE, cuda_takes

# These run a chain without cutting it. Off a GPU, they are the step-by-step definitions.
lq = CUDA_OR_STEPWISE.lq
solve = CUDA_OR_STEPWISE.solve

_MEETING_ROUNDINGS = 256
"""Two chunks meet if they differ by no more than so many roundings. The value is empirical."""

_FAR_LONGER = 16
"""A row takes on the rounding of a row that feeds it, if that is so many times longer."""

_SHORTEST_CHAIN = 4
"""No chain of fewer steps is cut into chunks."""

_NARROWEST = 4
"""The least width of narrow chunks."""

_NARROWING = 8
"""Narrow chunks are so many times narrower than √T, since some checks take a call for each."""

_WIDTH_TO_FORGET = 64
"""The width that chunks of a long LQ chain have at least, so that they can forget their start."""

_STEPS_TO_FORGET = 40
"""The least number of steps that are run from a guess, in order to find a chunk's end."""

# The fewest steps for which chunks pay: in the chain that joins narrow chunks; on a CPU, where
# they trade calls from Python for arithmetic; and on a GPU, for a chain without the CUDA kernel.
_LEAST_JOINING_LQ = 16
_LEAST_JOINING_SOLVE = 64
_LEAST_CPU_LQ = 1024
_LEAST_CPU_SOLVE = 96
_LEAST_GPU_LQ = 32
_LEAST_GPU_LQ_PER_ROW = 4
_LEAST_GPU_SOLVE = 16

_ENOUGH_LANES = 256
"""So many series or right-hand sides keep the CUDA kernel busy without chunks. This is a guess."""

_LONG_LAUNCH = 1024
"""A launch of so many steps takes as long as the further calls for chunks. This is a guess."""


def _narrow_width(length: int) -> int:
    return max(_NARROWEST, math.isqrt(length) // _NARROWING)


def _chunk_count(length: int, width: int) -> int:
    return (length + width - 1) // width


def _flipped_if(reverse: bool, tree: Any) -> Any:
    """Turn the order of time into the order in which a chain's steps run, or back."""
    if reverse:
        return backwards(tree)
    return tree


def _requested_states(chain: LqChain | SolveChain, after: Array) -> Array | None:
    """Turn the states after each step into those that `chain.states` asks for."""
    if chain.states is None:
        return None
    if chain.states == "before":
        return shifted(chain.start, after)
    return after


# The LQ chain. In the words of a filter, its first m rows are observations and the rest the state.


def _lq_from(chunks: LqChain, starts: Array) -> Triangles:
    """Run each chunk from its own start. `starts` is (*batch, chunks, k, k)."""
    return lq(chunks._replace(start=starts[..., None, :, :]))


def _summarise_chunks(chunks: LqChain, k: int) -> tuple[Array, Array]:
    """Return G and N of single steps, each of which does to the state what a whole chunk does.

    Run a chunk from a state s that is given. Its observations then say as much about s as Hᵀ s
    does with unit noise, and it ends at M s with the factor U. So it amounts to the step with

        G = | Hᵀ |    N = | I  0 |
            | M  |        | 0  U |

    H Hᵀ and M come from a solve chain, whose right-hand sides are the k unit vectors for s. The
    results are (*batch, chunks, 2 k, k) and (*batch, chunks, 2 k, 2 k).
    """
    like = chunks.N
    m = chunks.N.shape[-2] - k
    from_known = lq(chunks._replace(start=zeros((1, k, k), like), states=None, rotations=False))

    # The state of this chain is the m predicted observations, followed by the k states.
    unit_responses = SolveChain(
        start=eye(k, like, columns=m + k, shift=m)[None, ...],
        A=pad(chunks.G, left=m),
        length=chunks.length,
        r=zeros((k, m), like)[None, ...],
        C=eye(m, like, columns=m + k)[None, ...],
        S=from_known.S,
        K=pad(from_known.K, top=m),
    )
    _, innovations, ends = solve(unit_responses)
    if chunks.kept is not None:
        innovations = innovations * chunks.kept

    H = compress(time_into_columns(innovations))
    M = ends[..., m:].mT
    U = compress(from_known.final)
    G = vstack([H.mT, M])
    N = vstack([eye(k, like, columns=2 * k), pad(U, left=k)])
    return G[..., 0, :, :], N[..., 0, :, :]


def _starts_by_summaries(start: Array, chunks: LqChain, count: int, narrow: bool) -> Array:
    """Return the factor at the start of each chunk, from a chain with one step for each chunk."""
    G, N = _summarise_chunks(chunks, start.shape[-1])
    joining = LqChain(start=start, G=G, N=N, length=count, states="before")
    if not narrow or count < _LEAST_JOINING_LQ:
        return lq(joining).L
    width = _narrow_width(count)
    groups = split(joining, width)._replace(length=width)
    group_starts = _starts_by_summaries(start, groups, _chunk_count(count, width), narrow)
    return merge(_lq_from(groups, group_starts).L, count)


def _starts_by_forgetting(start: Array, chunks: LqChain, count: int) -> Array:
    """Guess the factor at the start of each chunk, from the last steps of the chunk before it.

    Those steps are run from the start of the whole chain, which is wrong. But most chains soon
    forget where they began.
    """
    width = chunks.length
    steps = min(width, max(_STEPS_TO_FORGET, width // 3))
    tails = window(chunks, width - steps, width)
    ends = lq(tails._replace(length=steps, states=None, rotations=False)).final[..., 0, :, :]
    return shifted(start, broadcast(ends, (*ends.shape[:-3], count)))


def _rounding_scales(triangles: Triangles, G: Array) -> Array:
    """Return the size that sets the rounding of each row of the last L, as a column.

    That is the row's length before the last update. But a row that is far shorter than those which
    feed it, such as a lag of exact data, has their rounding.
    """
    xp = namespace(G)
    m = triangles.S.shape[-1]
    own_length = predicted_std(last(triangles))
    links = xp.abs(last(G)[..., m:, :])

    def pass_on(scale: Array) -> tuple[Array, Array]:
        inflow = xp.max(links * scale.mT, axis=-1, keepdims=True)
        dominated = _FAR_LONGER * scale < inflow
        return xp.where(dominated, inflow, scale), ~dominated

    return backend(G).iterate(pass_on, own_length, own_length.shape[-2])


def _turn_first_steps(triangles: Triangles, turns: Array, width: int) -> Triangles:
    """Make each chunk's first [E J B] refer to the very factor at which the chunk before it ends.

    That factor and the chunk's own start differ by the orthogonal `turns`, (*batch, chunks − 1,
    k, k). The first chunk has none before it, and stays as it is.
    """
    if triangles.J is None:
        return triangles
    no_turn = eye(turns.shape[-1], turns)[None, ...]
    all_turns = in_sequence([no_turn, turns])[..., None, :, :]
    first = window(triangles, 0, 1).turned(all_turns)
    later = window(triangles, 1, width)
    return triangles._replace(
        E=in_sequence([first.E, later.E]),
        J=in_sequence([first.J, later.J]),
        B=in_sequence([first.B, later.B]),
    )


def _join_triangles(chain: LqChain, triangles: Triangles) -> Triangles:
    """Turn the triangles of the chunks into those of the whole chain."""
    whole = merge(triangles._replace(final=None), chain.length)
    requested = whole._replace(L=_requested_states(chain, whole.L), final=last(whole.L))
    return _flipped_if(chain.reverse, requested)


def _lq_if_chunks_meet(
    chain: LqChain, chunks: LqChain, starts: Array, otherwise: Callable[[], Triangles]
) -> Triangles:
    """Run the chunks from `starts`, and join them if they meet. If not, return `otherwise()`."""
    count = _chunk_count(chain.length, chunks.length)
    tolerance = _MEETING_ROUNDINGS * epsilon(chain.N)
    triangles = _lq_from(chunks, starts)
    scale = _rounding_scales(triangles, chunks.G)[..., : count - 1, 0, :, :]
    ends = triangles.final[..., : count - 1, 0, :, :]
    turns, distance = align(ends, starts[..., 1:, :, :], scale, tolerance)

    def joined() -> Triangles:
        return _join_triangles(chain, _turn_first_steps(triangles, turns, chunks.length))

    return backend(turns).shortcut(distance <= tolerance, joined, otherwise)


def _lq_width(length: int, narrow: bool) -> int:
    """Choose the width of an LQ chain's chunks. Unless they are narrow, it is a power of two."""
    if narrow:
        return _narrow_width(length)
    root: int = 2 ** (length.bit_length() // 2)
    return max(root // 4, min(_WIDTH_TO_FORGET, root))


def lq_in_chunks(chain: LqChain, least: int = _SHORTEST_CHAIN, narrow: bool = False) -> Triangles:
    """Run an LQ chain in chunks, unless it has fewer than `least` steps.

    Each way is tried only if the chunks of the one before it do not meet: narrow chunks if they are
    asked for, wide chunks from guessed starts, wide chunks from summaries, and single steps.
    """
    k = chain.start.shape[-1]
    if chain.length < least or k == 0:
        return lq(chain)
    width = _lq_width(chain.length, narrow)
    count = _chunk_count(chain.length, width)
    chunks = split(_flipped_if(chain.reverse, chain), width)
    chunks = chunks._replace(length=width, states="after", reverse=False)

    if chain.N.shape[-2] == k and not chain.rotations:
        # Without observations the covariance is a sum of squares, which cannot cancel.
        starts = _starts_by_summaries(chain.start, chunks, count, narrow)
        return _join_triangles(chain, _lq_from(chunks, starts))

    def by_summaries(otherwise: Callable[[], Triangles]) -> Triangles:
        starts = _starts_by_summaries(chain.start, chunks, count, narrow)
        return _lq_if_chunks_meet(chain, chunks, starts, otherwise)

    if narrow:
        return by_summaries(otherwise=lambda: lq_in_chunks(chain))
    guesses = _starts_by_forgetting(chain.start, chunks, count)
    return _lq_if_chunks_meet(
        chain, chunks, guesses, otherwise=lambda: by_summaries(otherwise=lambda: lq(chain))
    )


# The solve chain. It is affine, so a chunk takes its start x to M x + c.


def _final_states(chunks: SolveChain) -> Array:
    """Run the chunks, and return where each ends, (*batch, chunks, vectors, n)."""
    _, _, final = solve(chunks)
    return final[..., 0, :, :]


def _effect_of_start(chunks: SolveChain, steps: int) -> Array:
    """Return Mᵀ for the first `steps` of each chunk, by running unit vectors without b and r."""
    n = chunks.start.shape[-1]
    no_data = None
    if chunks.r is not None:
        no_data = zeros((1, n, chunks.r.shape[-1]), chunks.A)
    homogeneous = window(chunks, 0, steps)._replace(
        start=eye(n, chunks.A)[None, ...], b=None, r=no_data, length=steps
    )
    return _final_states(homogeneous)


def _solve_starts(chain: SolveChain, chunks: SolveChain, count: int, narrow: bool) -> Array:
    """Return the state at the start of each chunk, from the chain x ← M x + c over the chunks."""
    c = _final_states(chunks._replace(start=zeros(chain.start.shape[-3:], chain.A)))
    M = _effect_of_start(chunks, chunks.length).mT
    joining = SolveChain(start=chain.start, A=M, length=count, states="before", b=c)
    if narrow:
        starts, _, _ = solve_in_chunks(joining, _LEAST_JOINING_SOLVE, narrow)
    else:
        starts, _, _ = solve(joining)
    return starts


def _states_meet(chunks: SolveChain, count: int, starts: Array, x: Array, final: Array) -> Array:
    """Tell, entry by entry, whether each chunk ends where the next one began.

    `x` and `final` are the states that the chunks reach from `starts`. An entry may be small by
    cancellation, so its rounding is judged also by the terms in the first step of any chunk.
    """
    xp = namespace(x)
    terms = mm(xp.abs(starts), xp.abs(_effect_of_start(chunks, 1))) + xp.abs(x[..., 0, :, :])
    ends = final[..., : count - 1, 0, :, :]
    size = xp.max(terms, axis=-3, keepdims=True) + xp.abs(ends)
    mismatch = xp.abs(ends - starts[..., 1:, :, :]) / (_MEETING_ROUNDINGS * epsilon(chunks.A))
    # After an overflow both are infinite. Their difference is then NaN, which fails the test.
    return mismatch - size <= 0


def solve_in_chunks(
    chain: SolveChain, least: int = _SHORTEST_CHAIN, narrow: bool = False
) -> tuple[Array, Array, Array]:
    """Run a solve chain in chunks, unless it has fewer than `least` steps.

    Narrow chunks that do not meet give way to wide ones, and those to single steps.
    """
    if chain.length < least or 0 in chain.start.shape:
        return solve(chain)
    width = _narrow_width(chain.length) if narrow else math.isqrt(chain.length)
    count = _chunk_count(chain.length, width)
    chunks = split(_flipped_if(chain.reverse, chain), width)
    chunks = chunks._replace(length=width, states=None, reverse=False)

    starts = _solve_starts(chain, chunks, count, narrow)
    x, e, final = solve(chunks._replace(start=starts[..., None, :, :], states="after"))

    def joined() -> tuple[Array, Array, Array]:
        after, whole_e = merge((x, e), chain.length)
        states = _flipped_if(chain.reverse, _requested_states(chain, after))
        return states, _flipped_if(chain.reverse, whole_e), last(after)

    def otherwise() -> tuple[Array, Array, Array]:
        if narrow:
            return solve_in_chunks(chain)
        return solve(chain)

    meet = _states_meet(chunks, count, starts, x, final)
    return backend(chain.A).shortcut(meet, joined, otherwise)


# The ways to run both chains


IN_CHUNKS = Chains(lq=lq_in_chunks, solve=solve_in_chunks)
"""Wide chunks, for all but the shortest chains."""

LONG_IN_CHUNKS = Chains(
    lq=functools.partial(lq_in_chunks, least=_LEAST_CPU_LQ),
    solve=functools.partial(solve_in_chunks, least=_LEAST_CPU_SOLVE),
)
"""Wide chunks, only where they save more in calls from Python than they add in arithmetic."""

IN_NARROW_CHUNKS = Chains(
    lq=functools.partial(lq_in_chunks, narrow=True),
    solve=functools.partial(solve_in_chunks, narrow=True),
)
"""Narrow chunks, for all but the shortest chains."""


def _least_for_cuda(chain: LqChain | SolveChain, lanes_per_series: int) -> int:
    """Return from how many steps on chunks help the CUDA kernel.

    A *lane* is a piece of work that the kernel runs beside the others: a series of an LQ chain, or
    a right-hand side of a solve chain. Chunks make more lanes, which helps only if there are few.
    """
    lanes = lanes_per_series * math.prod(batch_shape(*leaves(chain), core=3))
    if lanes < _ENOUGH_LANES:
        return _LONG_LAUNCH
    never = chain.length + 1
    return never


def _lq_on_a_gpu(chain: LqChain) -> Triangles:
    if cuda_takes(chain):
        least = _least_for_cuda(chain, lanes_per_series=1)
    else:
        # Decomposing a large matrix keeps a GPU busy, and chunks take three times the arithmetic.
        least = max(_LEAST_GPU_LQ, _LEAST_GPU_LQ_PER_ROW * chain.N.shape[-2])
    return lq_in_chunks(chain, least, narrow=True)


def _solve_on_a_gpu(chain: SolveChain) -> tuple[Array, Array, Array]:
    if cuda_takes(chain):
        least = _least_for_cuda(chain, lanes_per_series=chain.start.shape[-2])
    else:
        least = _LEAST_GPU_SOLVE
    return solve_in_chunks(chain, least, narrow=True)


ON_A_GPU = Chains(lq=_lq_on_a_gpu, solve=_solve_on_a_gpu)
"""Each chain whole, or in narrow chunks, whichever keeps the device busy with few launches."""
