"""The forward pass over one stretch of time: factors first, means second."""

from __future__ import annotations

from ..._backend import Array, Record, batch_shape, namespace
from ..._linalg.matrices import broadcast, constant, indicator, zeros
from ..._linalg.timelines import shifted
from ..._model.series import Gaps, missing_in
from ..diffuse.anchors import Link
from ..diffuse.unknowns import Unknowns
from ..reduction.plans import Plan, Repeats, Steps
from ..schedule.strategy import Strategy
from .factor_pass import Factors, plain_factors
from .mean_pass import find_conflicts, mean_pass
from .repeats import checked_factors, factors_with_static_repeats


class State(Record):
    """What one stretch hands to the next. Each array has a time axis of length 1."""

    mean: Array
    L: Array
    R: Array | None = None
    """A factor of the rounding error, where later entries may have to be checked for repeats."""
    peaks: Array | None = None
    """What sets the mean's rounding, where entries may conflict; see `find_conflicts`."""


class Stretch(Record):
    """The outcome of `length` consecutive steps."""

    steps: Steps
    factors: Factors
    mean: Array
    """The filtered mean after each step, or None if the task does without."""
    white: Array
    conflict: Array | None
    end: State
    length: int
    horizon: int
    """After this many steps, a recursion of factors from the end has stopped moving."""
    link: Link | None = None
    """A new anchor for the flat directions, before each step."""
    unknowns: Unknowns | None = None
    """The evidence about their coefficients after the last step."""
    running: Unknowns | None = None
    """The same after each step, if there are several and the task needs it."""
    _static = ("length", "horizon")


def opening_state(plan: Plan, y: Array, gaps: Gaps) -> State:
    """Return the state before the first step, with the batch shapes that it will keep."""
    own_gaps = gaps in (Gaps.OWN, Gaps.UNKNOWN)
    arrays = (plan.first.N, plan.rest.G, plan.rest.N)
    batch = batch_shape(*arrays, y if own_gaps else None, core=3)
    every = batch_shape(*arrays, plan.origin, plan.first.d, plan.rest.b, y, core=3)
    k = plan.first.G.shape[-1]
    return State(mean=broadcast(plan.origin, (*every, 1)), L=zeros((*batch, 1, k, k), y))


def _observe(y: Array, steps: Steps, gaps: Gaps) -> tuple[Array, Array | None]:
    """Subtract the offset, and put zeros in the gaps before any arithmetic can spread them."""
    observed = None
    if gaps is not Gaps.NONE:
        missing = missing_in(y, gaps)
        observed = indicator(~missing, y)
        y = namespace(y).where(missing, constant(0.0, y), y)
    return (y if steps.d is None else y - steps.d), observed


def take_steps(
    state: State, steps: Steps, y: Array, strategy: Strategy, factors: Factors | None = None
) -> Stretch:
    """Filter y, of shape (*batch, length, 1, m). Its `factors` may be known already."""
    y, observed = _observe(y, steps, strategy.gaps)
    length, f, R = y.shape[-3], factors, state.R
    if f is None and strategy.repeats is Repeats.ANY:
        f, R = checked_factors(state.L, R, steps, observed, length, strategy)
    elif f is None:
        find = plain_factors if strategy.repeats is Repeats.NONE else factors_with_static_repeats
        f = find(state.L, steps, observed, length, strategy)
    conflict, peaks, may_conflict = None, state.peaks, f.remainder is not None
    states = strategy.needs.states or may_conflict
    mean, white, final = mean_pass(state.mean, steps, f, y, strategy.chains, states)
    if may_conflict:
        conflict, peaks = find_conflicts(shifted(state.mean, mean), white, steps, f, y, peaks)
    end = State(mean=final, L=f.final, R=R, peaks=peaks)
    return Stretch(
        steps=steps,
        factors=f,
        mean=mean,
        white=white,
        conflict=conflict,
        end=end,
        length=length,
        horizon=length,
    )
