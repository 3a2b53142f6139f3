"""Handing one linearised step to the linear filter, and reading the state for the next rule."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, all_true_if_cheap, namespace
from ..._kalman.diffuse import moving_anchor
from ..._kalman.diffuse.coefficients import flat_directions, resolve, solve_coefficients
from ..._kalman.diffuse.unknowns import Unknowns
from ..._kalman.passes.forward import State, Stretch, opening_state, take_steps
from ..._kalman.reduction.plans import Repeats, Steps, is_regular, make_plan, make_steps
from ..._kalman.reduction.scales import find_scales
from ..._kalman.schedule.strategy import Strategy
from ..._linalg.matrices import broadcast, hstack
from ..._model.series import Gaps
from ..._model.terms import Terms
from .point import Around, across


class Belief(NamedTuple):
    """The filter's state after a step, as the linear code holds it and as a rule sees it."""

    state: State
    unknowns: Unknowns | None
    scale: Array | None
    around: Around


class MayRepeat(Exception):
    """An entry may repeat earlier steps, whose rounding has not been carried along."""


def believed(state: State, unknowns: Unknowns | None, scale: Array | None, guess: Around) -> Belief:
    """Read a state. Along flat directions, where its mean says nothing, keep the guess."""
    mean, root, flat = state.mean, state.L, None
    if unknowns is not None:
        found = solve_coefficients(unknowns)
        flat, (mean, extra) = flat_directions(mean, found, unknowns), resolve(mean, found)
        root = hstack([root, extra])
    mean, root = mean[..., 0, :, :], root[..., 0, :, :]
    if flat is not None:
        flat = broadcast(flat[..., 0, :, :], mean.shape[:-2])
        moved = guess.mean + across(mean - guess.mean, flat, guess.usual)
        mean = namespace(mean).where(
            Around(mean=mean, root=root, flat=flat, usual=None).reached(), moved, mean
        )
    return Belief(
        state=state,
        unknowns=unknowns,
        scale=scale,
        around=Around(mean=mean, root=root, flat=flat, usual=guess.usual),
    )


def _suited(how: Strategy, steps: Steps, may_check: bool) -> Strategy:
    """Take the plain step while that is seen to do. UNKNOWN repeats ask for this."""
    if how.repeats is not Repeats.UNKNOWN:
        return how
    if all_true_if_cheap(is_regular(steps)):
        return how._replace(repeats=Repeats.NONE)
    if not may_check:
        raise MayRepeat
    return how._replace(repeats=Repeats.ANY)


def first_step(t: Terms, y: Array, guess: Around, how: Strategy) -> tuple[Belief, Stretch]:
    """Observe the start."""
    plan = make_plan(t)
    state, how = opening_state(plan, y, Gaps.OWN), _suited(how, plan.first, True)
    if plan.scales is None:
        stretch = take_steps(state, plan.first, y, how)
        return believed(stretch.end, None, None, guess), stretch
    typical = find_scales(t, rounded=False).state[..., 0, :, :].mT
    guess = guess._replace(usual=namespace(y).where(guess.reached(), typical, guess.usual))
    stretch = moving_anchor.first_step(t, plan, state, y, how)
    return believed(stretch.end, stretch.unknowns, plan.scales.state, guess), stretch


def later_step(
    before: Belief, t: Terms, y: Array, guess: Around, how: Strategy, may_check: bool
) -> tuple[Belief, Stretch]:
    """Predict and observe."""
    steps, (state, unknowns, scale, _) = make_steps(t), before
    how = _suited(how, steps, may_check)
    if unknowns is None:
        stretch = take_steps(state, steps, y, how)
    else:
        (stretch,) = moving_anchor.later_steps(t, scale, state, unknowns, steps, y, how)
    return believed(stretch.end, stretch.unknowns, scale, guess), stretch
