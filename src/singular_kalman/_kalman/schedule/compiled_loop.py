"""The steady state in compiled code, which reads no values and whose size must not grow with T.

`stretches.py` decides in Python what the next stretch is. Here the series is one stretch, split
into chunks of equal length, and a compiled loop chooses between two branches for each chunk:

- If the factors are steady and the chunk has no gap, it reuses them and computes only its means.
- Otherwise it runs both passes, and then tests its own factors for the steady state.

Both branches must return the same shapes, so every step's factors are stored. The steady state
saves time here, but no memory.
"""

from __future__ import annotations

from typing import Any

from ..._backend import Array, Record, backend, namespace, tree_map
from ..._linalg.timelines import expand, last, merge, split, window
from ..._model.series import Gaps
from ..passes.factor_pass import Factors
from ..passes.forward import State, Stretch, take_steps
from ..reduction.plans import Steps
from .steady_state import find_steady_factors
from .strategy import Strategy

_SHORTEST_CHUNK = 32
_LONGEST_CHUNK = 512
"""The bounds on a chunk's length. They are empirical, and must be powers of two for the test."""

_PerStep = tuple[Factors, Array, Array]
"""The factors, the means and the whitened innovations of each step of a chunk."""


class _BetweenChunks(Record):
    """What the loop carries from one chunk to the next."""

    state: State
    candidate: Factors
    """The factors of the last step that computed any, in a form that can repeat."""
    is_steady: Array
    """A boolean scalar: whether the next chunk may reuse the candidate, if it has no gap."""


def take_in_loop(state: State, steps: Steps, y: Array, strategy: Strategy) -> Stretch:
    """Filter y, (*batch, T, 1, m), from a state. The model is constant, but for its offsets."""
    ops = backend(y)
    xp = namespace(y)
    T = y.shape[-3]
    strategy = strategy.trying
    chunk_length = _chunk_length(T)
    chunk_count = -(-T // chunk_length)

    def take_chunk(before: _BetweenChunks, *flat_inputs: Array) -> tuple[_BetweenChunks, _PerStep]:
        # y and the offsets are single rows, so one more axis undoes `_flatten_steps`.
        chunk_y, b, d = tree_map(lambda x: x[..., None, :], flat_inputs)
        chunk_steps = steps._replace(b=b, d=d)
        is_complete = xp.asarray(strategy.gaps is Gaps.NONE) | ~xp.any(xp.isnan(chunk_y))

        def reuse_factors() -> tuple[_BetweenChunks, _PerStep]:
            chunk = take_steps(before.state, chunk_steps, chunk_y, strategy, before.candidate)
            return before._replace(state=chunk.end), _per_step(chunk)

        def compute_factors() -> tuple[_BetweenChunks, _PerStep]:
            chunk = take_steps(before.state, chunk_steps, chunk_y, strategy)
            per_step = _per_step(chunk)
            factors, _, _ = per_step
            candidate, is_steady = find_steady_factors(steps, factors._replace(final=chunk.end.L))
            after = _BetweenChunks(
                state=chunk.end, candidate=candidate, is_steady=is_steady & is_complete
            )
            return after, per_step

        may_reuse = before.is_steady & is_complete
        after, per_step = ops.shortcut(may_reuse, reuse_factors, compute_factors)
        return after, _flatten_steps(per_step)

    # Only the shapes of this step are used, so the compiler drops its arithmetic.
    sample = take_steps(state, steps.during(0, 1), window(y, 0, 1), strategy)
    start = _BetweenChunks(
        state=state,
        candidate=tree_map(xp.zeros_like, sample.factors),
        is_steady=xp.asarray(False),
    )
    chunks = _flatten_steps(split((y, steps.b, steps.d), chunk_length))
    _, flat_outputs = ops.scan(take_chunk, start, chunks, chunk_count, False)
    outputs = _unflatten_steps(flat_outputs, like=(sample.factors, sample.mean, sample.white))
    factors, mean, white = merge(outputs, T)

    # The last chunk may run past step T, so the end is not the state that the loop has carried.
    final_L = last(factors.L)
    return Stretch(
        steps=steps,
        factors=factors._replace(final=final_L),
        mean=mean,
        white=white,
        conflict=None,
        end=State(mean=last(mean), L=final_L),
        length=T,
        horizon=T,
    )


def _chunk_length(T: int) -> int:
    """Return a power of two near √T, within the bounds."""
    near_root = int(2 ** (T.bit_length() // 2))
    return min(_LONGEST_CHUNK, max(_SHORTEST_CHUNK, near_root))


def _per_step(chunk: Stretch) -> _PerStep:
    """Return what a chunk has found for each step, with steady factors written out in full."""
    found = (chunk.factors._replace(final=None), chunk.mean, chunk.white)
    per_step: _PerStep = tree_map(lambda x: expand(x, chunk.length), found)
    return per_step


def _flatten_steps(tree: Any) -> Any:
    """Lay each step's matrix out as a row, so that the loop sees a whole chunk as one matrix."""

    def flatten(x: Array) -> Array:
        rows, columns = x.shape[-2:]
        return namespace(x).reshape(x, (*x.shape[:-2], rows * columns))

    return tree_map(flatten, tree)


def _unflatten_steps(tree: Any, like: Any) -> Any:
    """Undo `_flatten_steps`, taking the rows and columns of each matrix from `like`."""

    def unflatten(x: Array, example: Array) -> Array:
        return namespace(x).reshape(x, (*x.shape[:-1], *example.shape[-2:]))

    return tree_map(unflatten, tree, like)
