"""Handing one linearised step to the linear filter, and reading the state for the next rule.

An exact entry of y *repeats* earlier ones if they determine it. A *plain* step assumes that no
entry does. A *checked* step finds such entries, by carrying the rounding error along as well.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, all_true_if_cheap, namespace
from ..._kalman.diffuse import moving_anchor
from ..._kalman.diffuse.coefficients import flat_directions, resolve, solve_coefficients
from ..._kalman.diffuse.unknowns import Unknowns
from ..._kalman.passes.forward import State, Stretch, opening_state, take_steps
from ..._kalman.reduction.gaps import without_unused_rows
from ..._kalman.reduction.plans import Repeats, Steps, is_regular, make_plan, make_steps
from ..._kalman.reduction.scales import find_scales
from ..._kalman.schedule.strategy import Strategy
from ..._linalg.matrices import broadcast, hstack
from ..._model.series import Gaps
from ..._model.terms import Terms
from .point import LinearisationPoint, flat_states, without_flat_part


class FilterState(NamedTuple):
    """The filter's state after a step, both as the linear code holds it and as a rule sees it."""

    state: State
    """The linear filter's mean and factor."""
    unknowns: Unknowns | None
    """The evidence about a diffuse start's coefficients, or None where there are none."""
    scale: Array | None
    """The states' typical spreads, which a diffuse start's anchors need."""
    point: LinearisationPoint
    """The filtered Gaussian, at which the next transition is linearised."""


class MayRepeat(Exception):
    """An entry may repeat earlier steps, whose rounding has not been carried along."""


def read_filter_state(
    state: State, unknowns: Unknowns | None, scale: Array | None, guess: LinearisationPoint
) -> FilterState:
    """Add to the linear filter's state the point that it stands for.

    The filter's mean says nothing along flat directions. So flat states take the mean of `guess`,
    moved as little as the data require, in units of the usual spreads. `guess` also supplies those
    spreads, and its other fields are not read.
    """
    mean = state.mean
    root = state.L
    flat = None
    if unknowns is not None:
        coefficients = solve_coefficients(unknowns)
        flat = flat_directions(state.mean, coefficients, unknowns)
        mean, coefficient_root = resolve(state.mean, coefficients)
        root = hstack([root, coefficient_root])

    # The linear filter's arrays have a time axis, and a point's have none.
    mean = mean[..., 0, :, :]
    root = root[..., 0, :, :]
    if flat is not None:
        flat = broadcast(flat[..., 0, :, :], mean.shape[:-2])
        near_guess = guess.mean + without_flat_part(mean - guess.mean, flat, guess.usual)
        mean = namespace(mean).where(flat_states(flat), near_guess, mean)
    point = LinearisationPoint(mean=mean, root=root, flat=flat, usual=guess.usual)
    return FilterState(state=state, unknowns=unknowns, scale=scale, point=point)


def _decide_repeats(strategy: Strategy, steps: Steps, may_check: bool) -> Strategy:
    """Where the strategy leaves it open, choose a plain step if each entry has fresh noise.

    Otherwise the step must be checked. If it is too late for that, `MayRepeat` is raised, and the
    caller begins again.
    """
    if strategy.repeats is not Repeats.UNKNOWN:
        return strategy
    if all_true_if_cheap(is_regular(steps)):
        return strategy._replace(repeats=Repeats.NONE)
    if not may_check:
        raise MayRepeat
    return strategy._replace(repeats=Repeats.ANY)


def first_step(
    terms: Terms, y: Array, start: LinearisationPoint, all_noises: Array, strategy: Strategy
) -> tuple[FilterState, Stretch]:
    """Condition the start on y, (*batch, 1, 1, m). Also return the linear filter's own output.

    `all_noises` is the sensors' noise at all steps. Where that varies, it gives a diffuse start its
    scales, since the first step's may be worthless or belong to a gap.
    """
    plan = make_plan(terms)
    state = opening_state(plan, y, Gaps.OWN)
    strategy = _decide_repeats(strategy, plan.first, may_check=True)
    if plan.scales is None:  # Only a diffuse start's plan has scales here.
        stretch = take_steps(state, plan.first, y, strategy)
        return read_filter_state(stretch.end, None, None, start), stretch

    # A flat state has no spread of its own, so it takes a typical one from the linearised model.
    for_scales = terms
    if all_noises.shape[-3] > 1:
        for_scales = terms._replace(sensor=all_noises)
        plan = plan._replace(scales=plan.scales._replace(state=find_scales(for_scales).state))
    typical = find_scales(for_scales, rounded=False).state[..., 0, :, :].mT
    usual = namespace(y).where(flat_states(start.flat), typical, start.usual)
    guess = start._replace(usual=usual)
    stretch = moving_anchor.first_step(terms, plan, state, y, strategy)
    assert plan.scales is not None
    return read_filter_state(stretch.end, stretch.unknowns, plan.scales.state, guess), stretch


def later_step(
    before: FilterState,
    terms: Terms,
    y: Array,
    predicted: LinearisationPoint,
    strategy: Strategy,
    may_check: bool,
) -> tuple[FilterState, Stretch]:
    """Predict, and condition on y, (*batch, 1, 1, m). Also return the linear filter's own output.

    `predicted` is the guess along flat directions. `may_check` says that this is the first step of
    a run, and so can still be a checked one.
    """
    if before.unknowns is not None or strategy.repeats is not Repeats.NONE:
        # A plain step from a proper state is safe from fill values by itself.
        terms = without_unused_rows(terms, y, strategy.gaps)
    steps = make_steps(terms)
    strategy = _decide_repeats(strategy, steps, may_check)
    if before.unknowns is None:
        stretch = take_steps(before.state, steps, y, strategy)
    else:
        (stretch,) = moving_anchor.later_steps(
            terms, before.scale, before.state, before.unknowns, steps, y, strategy
        )
    return read_filter_state(stretch.end, stretch.unknowns, before.scale, predicted), stretch
