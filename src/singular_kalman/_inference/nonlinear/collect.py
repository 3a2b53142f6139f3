"""The pass that collects the linear model which the rules make along the filter's estimates."""

from __future__ import annotations

from ..._backend import Array, Record, all_true, backend, compiled, memoised, namespace, tree_map
from ..._kalman.reduction.plans import Repeats
from ..._kalman.schedule import strategy
from ..._linalg.matrices import broadcast, in_sequence, row_norms
from ..._linalg.ranks import independent_rows
from ..._linalg.timelines import window
from ..._model.gaussians.noise import Noise
from ..._model.series import Gaps
from ..._model.terms import timed
from .equations import Side
from .filter_state import Belief, MayRepeat
from .point import Around
from .step import Seen, Stepper
from .user_errors import name_step


class Collected(Record):
    """The steps' outputs along time, with the whole batch shape."""

    move: tuple[Array, ...]
    """The matrix, offset and noise of each transition, as far as a rule has made them."""
    left: Array
    """The mean that each transition leads from, or None if there is no transition."""
    seen: Seen
    end: tuple[Array, Array]
    """The last mean, and the usual spreads."""


@compiled
def _exact_rows(F: Array) -> Array:
    return 1 - independent_rows(F, namespace(F).ones_like(row_norms(F)))[0]


@memoised
def exact_rows(noise: Noise) -> Array:
    """Return a column with 1 for the rows that have no noise of their own."""
    return _exact_rows(timed(noise.root()))


@compiled
def _collect(
    y: Array,
    exact: Array,
    move: Side,
    see: Side,
    start: Around | Belief,
    *,
    how: strategy.Strategy,
    slack: float,
    done: int | None,
) -> Collected:
    stepper = Stepper(move.f, see.f, how, slack, done)
    try:
        return _run(stepper, y, exact, move, see, start)
    except Exception as error:
        name_step(error, stepper.step)
        raise


def _run(
    stepper: Stepper, y: Array, exact: Array, move: Side, see: Side, start: Around | Belief
) -> Collected:
    T, batch = y.shape[-3], y.shape[:-3]
    inputs, seen, moves = (y, exact, *see.arrays), [], (None, None, None, None)
    if isinstance(start, Around):
        now = tree_map(lambda x: x[..., 0, :, :], inputs)
        start, A, first = stepper.first(start, *now[:2], *move.first(), *now[2:])
        seen = [tree_map(lambda x: x[..., None, :, :], first)]
        inputs, T = window(inputs, 1, T), T - 1
        moves = (A[..., None, :, :], *moves[1:])  # for a diffuse start's scales, if none follows
    if T:
        both = (*inputs[:2], *move.arrays, *inputs[2:])
        start, outputs = backend(y).scan(stepper.later, start, both, T, False)
        moves, seen = outputs[:4], [*seen, outputs[4:]]
    joined = tree_map(
        lambda *stretches: in_sequence([broadcast(x, batch, 3) for x in stretches]), *seen
    )
    return Collected(
        move=moves[:3],
        left=moves[3],
        seen=Seen(*joined),
        end=(start.around.mean, start.around.usual),
    )


def collect(
    y: Array,
    exact: Array,
    move: Side,
    see: Side,
    start: Around | Belief,
    method: str,
    gaps: Gaps,
    slack: float,
    done: int,
) -> Collected:
    """Go through y, (*batch, T, 1, m), from the start or from the belief after `done` steps.

    Plain steps are taken for as long as no entry can repeat others. Once one can, the pass begins
    again with checked steps, which need the rounding of all that went before.
    """
    repeats = Repeats.NONE if all_true(exact == 0) else Repeats.UNKNOWN
    how = strategy.choose_for_one_step(y, method, gaps, repeats)
    given = (y, exact, move, see, start)
    counted = done if how.reads_values else None  # or a stream would compile each step anew
    try:
        return _collect(*given, how=how, slack=slack, done=counted)
    except MayRepeat:
        pass
    return _collect(*given, how=how._replace(repeats=Repeats.ANY), slack=slack, done=counted)
