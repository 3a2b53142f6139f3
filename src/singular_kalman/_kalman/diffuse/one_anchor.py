"""The schedule for a diffuse start that the first steps plainly pin down.

The flat directions ride through an opening, and then collapse into the plain filter. Whether that
was sound shows only afterwards. If it was not, the solver starts again with `careful.py`.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from ..._backend import Array, all_true, namespace
from ..._linalg.matrices import indicator, mm
from ..._linalg.timelines import window
from ..passes.forward import State, Stretch, take_steps
from ..passes.solution import Solution
from ..reduction.plans import Plan, Steps
from ..schedule import stretches as schedule
from ..schedule.strategy import Strategy
from .anchors import Link, is_ordinary, re_anchor
from .coefficients import directions
from .evidence import loss, tolerable_loss, with_evidence
from .unknowns import Unknowns, no_evidence


def step_from(link: Link, state: State, steps: Steps, y: Array, strategy: Strategy) -> Stretch:
    """Take the one step that follows a new anchor."""
    stretch = take_steps(state._replace(mean=link.mean, L=link.L, R=link.R), steps, y, strategy)
    if link.unknowns is not None:
        (stretch,) = with_evidence(link.mean, link.unknowns, [stretch], strategy)
    return stretch._replace(link=link)


def ride(
    state: State, unknowns: Unknowns | None, steps: Steps, y: Array, strategy: Strategy
) -> Iterator[Stretch]:
    """Filter y under one anchor."""
    stretches = schedule.stretches(state, steps, y, strategy)
    return (
        stretches if unknowns is None else with_evidence(state.mean, unknowns, stretches, strategy)
    )


def once_pinned(
    state: State, unknowns: Unknowns, steps: Steps, y: Array, strategy: Strategy, scale: Array
) -> Iterator[Stretch]:
    """Let the unknowns ride until they can collapse, which is tried at growing intervals."""
    T, t, unknowns = y.shape[-3], 0, unknowns._replace(watch=None)
    while t < T:
        found = directions(unknowns)
        if all_true(is_ordinary(mm(found.basis, state.mean[..., :-1, :]), scale)):
            link = re_anchor(state.mean, state.L, state.R, unknowns, found, scale)
            step = step_from(link, state, steps.during(t, t + 1), y[..., t : t + 1, :, :], strategy)
            yield step
            yield from ride(step.end, None, steps.during(t + 1, T), y[..., t + 1 :, :, :], strategy)
            return
        stop = 2 * t + strategy.head
        stop = stop if 4 * stop < T else T
        for stretch in ride(state, unknowns, steps.during(t, stop), window(y, t, stop), strategy):
            yield stretch
        assert stretch.unknowns is not None
        state, unknowns, t = stretch.end, stretch.unknowns, stop


def run(
    state: State, plan: Plan, y: Array, strategy: Strategy, collect: schedule.Collect
) -> Solution:
    """Do what `schedule.run` does. The solution counts only where it is marked as `sound`."""
    assert plan.scales is not None
    xp, T, scale = namespace(y), y.shape[-3], plan.scales.state.mT
    unknowns = no_evidence(plan.origin, plan.scales, strategy.needs.running)

    def from_opening(stretches: Iterable[Stretch]) -> Solution:
        opening, t = list(with_evidence(state.mean, unknowns, stretches, strategy)), strategy.head
        while True:
            end, now = opening[-1].end, opening[-1].unknowns
            assert now is not None
            sound = loss(plan.origin[..., :-1, :], opening, scale, None) <= tolerable_loss(y)
            sound = xp.all(sound) & (now.watch is None or xp.all(directions(now).pinned > 0))
            if all_true(sound) is not False:
                break
            if t >= min(T, 8 * strategy.head, max(strategy.head, strategy.slab)):
                return Solution(log_likelihood=now.data[..., :1], sound=indicator(sound, y))
            stop = min(T, 2 * t)
            opening += ride(
                end, now, plan.rest.during(t - 1, stop - 1), y[..., t:stop, :, :], strategy
            )
            t = stop
        rest = (end, now._replace(watch=None), plan.rest.during(t - 1, T - 1), y[..., t:, :, :])
        later = once_pinned(*rest, strategy, scale) if strategy.collapses else ride(*rest, strategy)
        return collect(itertools.chain(opening, later))._replace(sound=indicator(sound, y))

    head = strategy.head
    if head < T:
        plan_of_head = plan._replace(rest=plan.rest.during(0, head - 1))
        return schedule.run(state, plan_of_head, y[..., :head, :, :], strategy, from_opening)
    return schedule.run(state, plan, y, strategy, from_opening)
