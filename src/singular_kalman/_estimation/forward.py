"""The forward pass over one stretch of time: factors first, means second."""

from __future__ import annotations

import dataclasses
import math

from .._backend import TINY, Array, Record, backend, batch_shape, namespace
from .._linalg.matrices import (
    LOG_2PI,
    broadcast,
    constant,
    indicator,
    log_determinant,
    row_sums,
    total,
    zeros,
)
from .._linalg.timelines import last, shifted
from .._model.series import in_any_series
from .._reduction.plans import Plan, Steps
from .means import blocked_means, blocks_pay, find_conflicts, stepwise_means
from .parallel import advance_in_parallel
from .repeats import advance_checked
from .step import Factors, advance


@dataclasses.dataclass(frozen=True)
class Route:
    """How a pass is to be run."""

    method: str
    smoothing: bool = False
    masked: bool = False
    """Whether y may have gaps."""
    shared: bool = False
    """Whether all series have their gaps in the same places."""
    checked: bool = False
    """Whether entries may repeat each other."""
    states: bool = True
    """Whether each step's mean is wanted, or only the last."""
    increments: bool = True
    """Whether each step's log-density is wanted, or only their sum."""


class State(Record):
    """What one stretch hands to the next. Each array has a time axis of length 1."""

    mean: Array
    L: Array
    R: Array | None
    """A factor of the rounding error, where entries are checked for repeats."""
    surprise: Array | None
    """The largest whitened innovation so far, likewise."""


class Run(Record):
    """The outcome of a stretch of `length` steps."""

    steps: Steps
    factors: Factors
    start: Array
    mean: Array
    """The filtered mean after each step, or None if the route does without."""
    white: Array
    log_density: Array
    """Each step's log-density, −inf at a conflict. With flat directions it lacks `white`."""
    conflict: Array | None
    length: int
    _static = ("length",)

    @property
    def before(self) -> Array:
        """The filtered mean before each step."""
        return shifted(self.start, self.mean)


def opening_state(plan: Plan, y: Array, route: Route) -> State:
    """Return the state before the first step, with the batch shapes that it will keep."""
    arrays = (plan.first.N, plan.rest.G, plan.rest.N, plan.first.G)
    own_gaps = route.masked and not route.shared
    batch = (*batch_shape(*arrays, y if own_gaps else None, core=3), 1)
    offsets = (plan.origin, plan.first.d, plan.rest.b)
    every = (*batch_shape(*arrays, *offsets, y, core=3), 1)
    L = zeros((*batch, *(plan.first.G.shape[-1],) * 2), y)
    if not route.checked:
        return State(broadcast(plan.origin, every), L, None, None)
    return State(broadcast(plan.origin, every), L, L, zeros((*every, 1, 1), y) + 1)


def observe(y: Array, steps: Steps, route: Route) -> tuple[Array, Array | None]:
    """Subtract the offset, and put zeros in the gaps before any arithmetic can spread them."""
    xp, observed = namespace(y), None
    if route.masked:
        missing = xp.isnan(y)
        observed = indicator(~(in_any_series(missing, 3) if route.shared else missing), y)
        y = xp.where(missing, constant(0.0, y), y)
    return (y if steps.d is None else y - steps.d), observed


def lock_step_pays(state: State, steps: Steps) -> bool:
    """Tell whether a step costs more in calls from Python than in arithmetic."""
    ops = backend(state.L)
    small = steps.N.shape[-1] <= TINY or not ops.on_host(state.L)
    return small and not ops.compiles and math.prod(state.L.shape[:-3]) < 128


def factor_pass(
    state: State, steps: Steps, observed: Array | None, length: int, route: Route
) -> tuple[Factors, Array | None]:
    """Return the factors of `length` steps, and the last R."""
    if route.checked:
        return advance_checked(state.L, state.R, steps, observed, length, route.smoothing)
    long = route.method == "auto" and length >= 1024 and lock_step_pays(state, steps)
    go = advance_in_parallel if long or route.method == "parallel" else advance
    return go(state.L, steps.G, steps.N, observed, length, route.smoothing), None


def mean_pass(
    state: State, steps: Steps, f: Factors, y: Array, observed: Array | None, route: Route
) -> tuple[State, Run]:
    """Finish a stretch whose factors are known."""
    xp, length, x = namespace(y), y.shape[-3], state.mean
    pays = route.method == "auto" and not backend(y).compiles and blocks_pay(x, f, y, length)
    states, parallel = route.states or route.checked, route.method == "parallel"
    if pays or (parallel and length > 1):
        mean, final, white = blocked_means(x, steps, f, y, parallel, states)
    else:
        mean, final, white = stepwise_means(x, steps, f, y, length)
    used = y.shape[-1] if f.kept is None else total(f.kept)
    log_density = -log_determinant(f.S) - LOG_2PI / 2 * used
    if steps.frame is not None:
        log_density = log_density + steps.frame.log_jacobian
    if white.shape[-2] == 1 and route.increments:
        log_density = log_density - row_sums(white * white) / 2
    elif white.shape[-2] == 1:  # each step gets an equal share
        log_density = log_density - backend(y).sum_of_squares(white) / (2 * length)
    conflict, surprise = None, state.surprise
    if route.checked:
        surprise = xp.maximum(surprise, xp.max(xp.abs(white), axis=(-3, -2, -1), keepdims=True))
        conflict = find_conflicts(shifted(x, mean), steps, f, y, surprise)
        log_density = xp.where(row_sums(xp.abs(conflict)) > 0, constant(-math.inf, y), log_density)
    state = State(final, last(f.L), state.R, surprise)
    return state, Run(steps, f, x, mean, white, log_density, conflict, length)


def take_steps(state: State, steps: Steps, y: Array, route: Route) -> tuple[State, Run]:
    """Filter a stretch, computing the factors of every step."""
    y, observed = observe(y, steps, route)
    f, R = factor_pass(state, steps, observed, y.shape[-3], route)
    return mean_pass(state._replace(R=R), steps, f, y, observed, route)
