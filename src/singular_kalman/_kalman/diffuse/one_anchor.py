"""The schedule for a diffuse start that the first steps plainly pin down.

This is the augmented filter in its usual form. The anchor stays at step 0 during an *opening* of a
few steps. After that, the unknowns collapse into the plain filter, where that pays.

Whether the opening was accurate shows only afterwards. If it was not, the solution is marked as not
sound, and `runs.py` starts again with `moving_anchor.py` for the series that need it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from ..._backend import Array, all_true, namespace
from ..._linalg.matrices import indicator, mm
from ..._linalg.timelines import window
from ..groups import find_groups
from ..passes.forward import State, Stretch, take_steps
from ..passes.solution import Solution
from ..reduction.plans import Plan, Steps
from ..schedule import stretches as schedule
from ..schedule.strategy import Strategy
from .anchors import Reanchoring, collapse, is_ordinary, re_anchor
from .directions import diagonalise
from .evidence import estimate_loss, tolerable_loss, with_evidence
from .unknowns import Unknowns, no_evidence

_LONGEST_OPENING = 8
"""An opening that is not sound is doubled, up to so many times its first length (empirical)."""

_LAST_TRY_TO_COLLAPSE = 4
"""A collapse is tried again only if the series is over so many times as long as the steps before
the try. A later one would leave too few steps to repay its cost. The value is empirical."""


def step_after_reanchoring(
    reanchoring: Reanchoring, state: State, steps: Steps, y: Array, strategy: Strategy
) -> Stretch:
    """Take the one step that follows a new anchor. `state` is that from before the reanchoring."""
    anchored = state._replace(mean=reanchoring.mean, L=reanchoring.L, R=reanchoring.R)
    stretch = take_steps(anchored, steps, y, strategy)
    if reanchoring.unknowns is not None:
        (stretch,) = with_evidence(reanchoring.mean, reanchoring.unknowns, [stretch], strategy)
    return stretch._replace(reanchoring=reanchoring)


def under_one_anchor(
    state: State, unknowns: Unknowns | None, steps: Steps, y: Array, strategy: Strategy
) -> Iterator[Stretch]:
    """Filter y without moving the anchor. Without unknowns, this is the plain filter."""
    stretches = schedule.stretches(state, steps, y, strategy)
    if unknowns is None:
        return stretches
    return with_evidence(state.mean, unknowns, stretches, strategy)


def once_pinned(
    state: State, unknowns: Unknowns, steps: Steps, y: Array, strategy: Strategy, scale: Array
) -> Iterator[Stretch]:
    """Filter y from a state whose unknowns are all pinned down, and collapse them when possible.

    They can collapse once the spread that they give the state is ordinary beside its `scale`.
    That is tried at once, and then at growing intervals. This reads values.
    """
    T = y.shape[-3]
    unknowns = unknowns._replace(rounding=None)
    start = 0
    while start < T:
        directions = diagonalise(unknowns)
        spread = mm(directions.basis, state.mean[..., :-1, :])
        if all_true(is_ordinary(spread, scale)):
            if strategy.needs.rotations or strategy.needs.backward or state.R is not None:
                reanchoring = re_anchor(state.mean, state.L, state.R, unknowns, directions, scale)
            else:
                reanchoring = collapse(state.mean, state.L, unknowns, directions)
            stop = start + 1
            stretch = step_after_reanchoring(
                reanchoring, state, steps.during(start, stop), y[..., start:stop, :, :], strategy
            )
            yield stretch
            yield from under_one_anchor(
                stretch.end, None, steps.during(stop, T), y[..., stop:, :, :], strategy
            )
            return

        stop = 2 * start + strategy.head
        if _LAST_TRY_TO_COLLAPSE * stop >= T:
            stop = T
        for stretch in under_one_anchor(
            state, unknowns, steps.during(start, stop), window(y, start, stop), strategy
        ):
            yield stretch
        assert stretch.unknowns is not None
        state = stretch.end
        unknowns = stretch.unknowns
        start = stop


def _is_sound(opening: list[Stretch], M_at_anchor: Array, scale: Array) -> Array:
    """Tell for each series whether an opening has pinned all directions down, at a small loss."""
    xp = namespace(scale)
    unknowns = opening[-1].unknowns
    assert unknowns is not None
    loss = estimate_loss(M_at_anchor, opening, scale, None)
    sound = loss <= tolerable_loss(unknowns.data)
    if unknowns.rounding is None:
        return sound
    return sound & xp.all(diagonalise(unknowns).pinned > 0, axis=-2, keepdims=True)


def run(
    state: State, plan: Plan, y: Array, strategy: Strategy, collect: schedule.Collect
) -> Solution:
    """Filter a whole series from a diffuse start, and `collect` its stretches into a solution.

    The solution counts only if it is marked as `sound`. Entry t of `plan.rest` belongs to step
    t + 1 of y, since the first step has a plan of its own.
    """
    assert plan.scales is not None
    T = y.shape[-3]
    head = strategy.head
    scale = plan.scales.state.mT
    longest_opening = min(T, _LONGEST_OPENING * head)
    if not strategy.needs.states:  # A task that keeps all states holds as much anyway.
        longest_opening = min(longest_opening, max(head, strategy.max_steps))
    # Estimates at every step include the first few, at which some directions are still flat.
    prior = no_evidence(plan.origin, plan.scales, estimates_rounding=strategy.needs.running)

    def finish(first_stretches: Iterable[Stretch]) -> Solution:
        """Lengthen the opening until it is sound, and then filter the rest of the series."""
        opening = list(with_evidence(state.mean, prior, first_stretches, strategy))
        done = head
        while True:
            end = opening[-1].end
            unknowns = opening[-1].unknowns
            assert unknowns is not None
            sound = _is_sound(opening, plan.origin[..., :-1, :], scale)
            # Traced values cannot be read here. The caller then branches on the solution's mark.
            if all_true(sound) is not False:
                break
            # Estimates within the opening cost an SVD at each step, which sound series are spared.
            is_better_apart = strategy.needs.running and find_groups(sound) is not None
            if done >= longest_opening or is_better_apart:
                placeholder = unknowns.data[..., :1]
                return Solution(log_likelihood=placeholder, sound=indicator(sound, y))
            stop = min(T, 2 * done)
            steps = plan.rest.during(done - 1, stop - 1)
            opening += under_one_anchor(end, unknowns, steps, y[..., done:stop, :, :], strategy)
            done = stop

        pinned = unknowns._replace(rounding=None)
        later_steps = plan.rest.during(done - 1, T - 1)
        later_y = y[..., done:, :, :]
        if strategy.collapses:
            later = once_pinned(end, pinned, later_steps, later_y, strategy, scale)
        else:
            later = under_one_anchor(end, pinned, later_steps, later_y, strategy)
        solution = collect(itertools.chain(opening, later))
        return solution._replace(sound=indicator(namespace(y).all(sound), y))

    if head < T:
        plan_of_head = plan._replace(rest=plan.rest.during(0, head - 1))
        return schedule.run(state, plan_of_head, y[..., :head, :, :], strategy, finish)
    return schedule.run(state, plan, y, strategy, finish)
