"""The forward pass over one stretch of consecutive steps: the factors first, and then the means.

The schedules in `schedule/` and `diffuse/` cut a series into stretches, and call `take_steps` for
each. A mean has c rows: one for each diffuse direction that is still carried, and then the mean
itself; see `mean_pass.py`.
"""

from __future__ import annotations

from ..._backend import Array, Record, batch_shape, namespace
from ..._linalg.matrices import broadcast, constant, indicator, zeros
from ..._linalg.timelines import shifted
from ..._model.series import Gaps, missing_in
from ..diffuse.anchors import Reanchoring
from ..diffuse.unknowns import Unknowns
from ..reduction.plans import Plan, Repeats, Steps
from ..schedule.strategy import Strategy
from .factor_pass import Factors, plain_factors
from .mean_pass import find_conflicts, mean_pass
from .repeats import checked_factors, factors_with_static_repeats


class State(Record):
    """The filter between two steps, which is what one stretch hands to the next."""

    mean: Array
    """(*batch, 1, c, n): the filtered mean, in the user's coordinates."""
    L: Array
    """(*batch, 1, k, k): the filtered factor of the reduced state."""
    R: Array | None = None
    """(*batch, 1, n, n): a factor of the rounding error, if later entries may be repeats."""
    peaks: Array | None = None
    """What bounds the mean's rounding, if entries may conflict; see `find_conflicts`."""


class Stretch(Record):
    """What the filter has found in `length` consecutive steps.

    The last three fields are set by the schedules for a diffuse start, and are None otherwise.
    """

    steps: Steps
    """The model during these steps."""
    factors: Factors
    mean: Array
    """(*batch, length, c, n): the mean after each step, or None if nothing needs it."""
    white: Array
    """(*batch, length, c, m): the whitened innovations."""
    conflict: Array | None
    """(*batch, length, 1, m): by how much each repeat is off, or None if none was looked for."""
    end: State
    """The state after the last step."""
    length: int
    horizon: int
    """After so many steps from the end, a backward recursion of factors has stopped moving.

    This is less than `length` only for a stretch in the steady state.
    """
    reanchoring: Reanchoring | None = None
    """The change to a new anchor for the diffuse directions, made before each step."""
    unknowns: Unknowns | None = None
    """The evidence about the diffuse directions' coefficients after the last step."""
    running: Unknowns | None = None
    """That evidence after each step, if there are several steps and the task needs it."""
    _static = ("length", "horizon")


def count_diffuse(plan: Plan) -> int:
    """Return the number of diffuse directions in a plan's start."""
    return int(plan.origin.shape[-2]) - 1


def opening_state(plan: Plan, y: Array, gaps: Gaps) -> State:
    """Return the state before the first step, with the batch shapes that it will keep.

    Its factor is zero, because a plan treats the prior's spread as the noise of the first step.
    """
    matrices = (plan.first.N, plan.rest.G, plan.rest.N)
    if gaps in (Gaps.OWN, Gaps.UNKNOWN):  # Each series may then need factors of its own.
        batch_of_factors = batch_shape(*matrices, y, core=3)
    else:
        batch_of_factors = batch_shape(*matrices, core=3)
    batch_of_means = batch_shape(*matrices, plan.origin, plan.first.d, plan.rest.b, y, core=3)
    k = plan.first.G.shape[-1]
    return State(
        mean=broadcast(plan.origin, (*batch_of_means, 1)),
        L=zeros((*batch_of_factors, 1, k, k), y),
    )


def _prepare_data(y: Array, steps: Steps, gaps: Gaps) -> tuple[Array, Array | None]:
    """Return y − d without NaN, and a row with 1 for each observed entry, or None if all are."""
    centred = y if steps.d is None else y - steps.d
    if gaps is Gaps.NONE:
        return centred, None
    missing = missing_in(y, gaps)
    # A NaN would spread through any product, even one with zero.
    return namespace(y).where(missing, constant(0.0, y), centred), indicator(~missing, y)


def take_steps(
    state: State, steps: Steps, y: Array, strategy: Strategy, factors: Factors | None = None
) -> Stretch:
    """Filter y, (*batch, length, 1, m), from a state.

    The factor pass is skipped if the `factors` are known already, as they are in the steady state.
    """
    y, observed = _prepare_data(y, steps, strategy.gaps)
    length = y.shape[-3]

    R = state.R
    if factors is None:
        if strategy.repeats is Repeats.NONE:
            factors = plain_factors(state.L, steps, observed, length, strategy)
        elif strategy.repeats is Repeats.ANY:
            factors, R = checked_factors(state.L, R, steps, observed, length, strategy)
        else:
            factors = factors_with_static_repeats(state.L, steps, observed, length, strategy)

    may_conflict = factors.remainder is not None
    keep_means = strategy.needs.states or may_conflict
    mean, white, final_mean = mean_pass(state.mean, steps, factors, y, strategy.chains, keep_means)

    conflict = None
    peaks = state.peaks
    if may_conflict:
        mean_before = shifted(state.mean, mean)
        conflict, peaks = find_conflicts(mean_before, white, steps, factors, y, peaks)

    return Stretch(
        steps=steps,
        factors=factors,
        mean=mean,
        white=white,
        conflict=conflict,
        end=State(mean=final_mean, L=factors.final, R=R, peaks=peaks),
        length=length,
        horizon=length,
    )
