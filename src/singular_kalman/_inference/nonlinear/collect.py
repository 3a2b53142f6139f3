"""The pass that collects the linear model which the rules make along the filter's estimates.

It runs the `Stepper` along time. Under JAX the whole pass is one compiled loop.
"""

from __future__ import annotations

from ..._backend import Array, all_true, backend, compiled, memoised, namespace, tree_map
from ..._kalman.reduction.plans import Repeats
from ..._kalman.schedule.strategy import Strategy, choose_for_one_step
from ..._linalg.matrices import broadcast, in_sequence, or_one, safe_row_norms
from ..._linalg.ranks import independent_rows
from ..._linalg.timelines import window
from ..._model.gaussians.noise import Noise
from ..._model.series import Gaps
from ..._model.terms import timed
from .collected import Collected, CollectedTransitions, unflatten
from .equations import ModelEquation, at_first_step, with_time_axis
from .filter_state import FilterState, MayRepeat
from .point import LinearisationPoint
from .step import Stepper
from .user_errors import name_step


@compiled
def _dependent_rows(factor: Array) -> Array:
    """Return a column with 1 for the rows of a factor that those before them determine."""
    size = safe_row_norms(factor)  # A gap's fill value may be too large to be squared.
    independent, _ = independent_rows(factor / or_one(size), namespace(factor).ones_like(size))
    return 1 - independent


@memoised
def exact_rows(noise: Noise) -> Array:
    """Return a column, (..., time, m, 1), with 1 for the rows that have no noise of their own."""
    return _dependent_rows(timed(noise.root()))


def collect(
    y: Array,
    exact: Array,
    transition: ModelEquation,
    observation: ModelEquation,
    start: LinearisationPoint | FilterState,
    *,
    method: str,
    gaps: Gaps,
    slack: float,
    done: int,
) -> Collected:
    """Linearise a model along y, (*batch, T, 1, m).

    `start` is the point before any data, or a stream's state after `done` steps. `exact` comes from
    `exact_rows`, and `slack` is that of `Stepper`.

    Plain steps are taken for as long as no entry can repeat others. Once one can, the pass begins
    again with checked steps, which need the rounding of all that went before.
    """
    repeats = Repeats.NONE if all_true(exact == 0) else Repeats.UNKNOWN
    strategy = choose_for_one_step(y, method, gaps, repeats)
    # Compiled code is not told the count, or else a stream would compile each of its steps anew.
    known_done = done if strategy.reads_values else None
    operands = (y, exact, transition, observation, start)
    try:
        return _collect(*operands, strategy=strategy, slack=slack, done=known_done)
    except MayRepeat:
        # The second pass runs outside this handler, so that its errors are not chained to this one.
        pass
    checked = strategy._replace(repeats=Repeats.ANY)
    return _collect(*operands, strategy=checked, slack=slack, done=known_done)


@compiled
def _collect(
    y: Array,
    exact: Array,
    transition: ModelEquation,
    observation: ModelEquation,
    start: LinearisationPoint | FilterState,
    *,
    strategy: Strategy,
    slack: float,
    done: int | None,
) -> Collected:
    """Run the pass once, and name the step in any error from a user's function."""
    stepper = Stepper(transition.f, observation.f, strategy, slack, done)
    try:
        return _take_all_steps(stepper, y, exact, transition, observation, start)
    except Exception as error:
        name_step(error, stepper.current_step)
        raise


def _take_all_steps(
    stepper: Stepper,
    y: Array,
    exact: Array,
    transition: ModelEquation,
    observation: ModelEquation,
    start: LinearisationPoint | FilterState,
) -> Collected:
    """Observe the start, unless a stream has done so, and then loop over the later steps."""
    batch = y.shape[:-3]
    T = y.shape[-3]
    transitions = CollectedTransitions()
    stretches = []

    if isinstance(start, LinearisationPoint):
        first_y, first_exact = at_first_step((y, exact))
        state, A, first = stepper.first(
            start, first_y, first_exact, transition.first_arrays(), observation
        )
        stretches.append(with_time_axis(first))
        # If no transition follows, the linear model still needs A for a diffuse start's scales.
        transitions = CollectedTransitions(matrix=A[..., None, :, :])
        y, exact = window((y, exact), 1, T)
        observation = observation.during(1, T)
        later_steps = T - 1
    else:
        state = start
        later_steps = T

    if later_steps > 0:
        inputs = (y, exact, *transition.arrays, *observation.arrays)
        state, outputs = backend(y).scan(stepper.later, state, inputs, later_steps, False)
        transitions, later = unflatten(outputs)
        stretches.append(later)

    def joined(*arrays: Array) -> Array:
        return in_sequence([broadcast(x, batch, 3) for x in arrays])

    return Collected(
        transitions=transitions,
        observations=tree_map(joined, *stretches),
        last_mean=state.point.mean,
        last_usual=state.point.usual,
    )
