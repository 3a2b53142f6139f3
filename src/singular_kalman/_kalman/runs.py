"""Running a task on a model's terms: pool the sensors, plan, and take the schedule for the start.

A proper start takes `schedule/stretches.py`. A diffuse start first takes the cheap schedule of
`diffuse/one_anchor.py`. Only afterwards does it show whether that was *sound*. If it was not, the
task runs again with `diffuse/moving_anchor.py`. Where values can be read, only the series that were
not sound take that; see `groups.py`. Likewise, only those series are checked for repeats that may
have any.

Throughout, y is (*batch, T, 1, m).
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .._backend import Array, all_true, backend, compiled
from .._linalg.matrices import zeros
from .._model.series import Gaps, kind_of_gaps
from .._model.terms import Terms
from .diffuse import moving_anchor, one_anchor
from .digits import HARD_CASE, graver_risk
from .groups import Groups, find_groups, join_solutions, part_of
from .passes.forward import count_diffuse, opening_state
from .passes.solution import Solution, in_standard_shapes
from .reduction.gaps import without_unused_rows
from .reduction.plans import Plan, Repeats, make_plan, regular_series
from .reduction.pooling import Pool
from .reduction.reduced import Reduction
from .schedule import stretches
from .schedule.planning import RunCase, choose_plan, choose_pool, open_cases, plan_for_gaps
from .schedule.pooled import restore_sensors, summarise_series
from .schedule.strategy import choose_strategy, pooling_slab
from .tasks import Task


def run_task(
    terms: Terms, reduction: Reduction | None, y: Array, task: Task, method: str, gaps: Gaps
) -> Solution:
    """Run one task on y, with the plans that `terms` or a `reduction` keep from call to call."""
    pool = choose_pool(terms, reduction, task.may_pool, method)
    if pool is not None:
        return prepared(terms, y, pool, method, gaps)(task)
    plan = choose_plan(terms, reduction, y, method, gaps)
    return _run_plan(terms, plan, y, task, method, gaps)


def prepared(
    t: Terms, y: Array, pool: Pool | None, method: str, gaps: Gaps
) -> Callable[[Task], Solution]:
    """Pool and plan the terms `t` afresh, and return a function that runs any task on y."""
    if pool is None:
        plan = plan_for_gaps(t, y, gaps)
        return lambda task: _run_plan(t, plan, y, task, method, gaps)

    max_steps = pooling_slab(t, y, gaps)
    pooled_terms, pooled_y, left_over = summarise_series(t, y, pool, gaps, max_steps)
    # A summary is never missing, so only the sensors outside the pool can have gaps.
    pooled_gaps = gaps if pool.others else Gaps.NONE
    run_pooled = prepared(pooled_terms, pooled_y, None, method, pooled_gaps)
    return lambda task: restore_sensors(run_pooled(task), pool, left_over)


@np.errstate(all="ignore")  # as in the passes: a pivot of zero is what the test looks for
def _groups_by_repeats(plan: Plan) -> Groups | None:
    """Set apart the models of a batch that need the slow check for repeats, if only some do."""
    if plan.repeats is not Repeats.ANY or plan.reduced:
        return None
    is_regular = regular_series(plan)
    if all_true(is_regular) is not False:
        return None
    return find_groups(is_regular)


def _run_plan(terms: Terms, plan: Plan, y: Array, task: Task, method: str, gaps: Gaps) -> Solution:
    """Run the passes, and run them again with a moving anchor if a diffuse start needs that."""
    groups = _groups_by_repeats(plan)
    if groups is not None:
        return _run_apart(groups, terms, y, task, method)

    solution = _run_usual_schedule(terms, plan, y, task=task, method=method, gaps=gaps)
    if terms.diffuse is None:
        return solution

    soundness = solution.sound
    if plan.repeats is Repeats.UNKNOWN:
        # The first run has assumed that there are no repeats; see `open_cases`.
        soundness = soundness * plan.regular
    is_sound = soundness > 0

    all_sound = all_true(is_sound)
    if all_sound is None:  # The values are traced.
        return _keep_if_sound(
            is_sound, solution, terms, plan, y, task=task, method=method, gaps=gaps
        )
    if all_sound:
        return solution
    groups = find_groups(is_sound)
    if groups is None:
        return _run_with_moving_anchor(terms, plan, y, task=task, method=method, gaps=gaps)
    return _run_apart(groups, terms, y, task, method)


def _run_apart(groups: Groups, terms: Terms, y: Array, task: Task, method: str) -> Solution:
    """Run the easy series without the hard ones, and then those.

    Being fewer, series that were not sound may have room for a longer opening, and so be sound.
    """

    def run_group(positions: np.ndarray) -> Solution:
        own_terms, own_y = part_of((terms, y), groups.axis, positions)
        gaps = kind_of_gaps(own_y[..., 0, :])
        plan = plan_for_gaps(own_terms, own_y, gaps)
        return _run_plan(own_terms, plan, own_y, task, method, gaps)

    return join_solutions(groups, run_group(groups.easy), run_group(groups.hard))


@compiled
def _run_usual_schedule(
    terms: Terms, plan: Plan, y: Array, *, task: Task, method: str, gaps: Gaps
) -> Solution:
    """Run the passes once. What traced values leave open is decided by branches at run time."""

    def run_branch(case: RunCase) -> Solution:
        return _for_a_branch(_run_case(terms, plan, y, task, method, case), plan, y, task)

    def run_first_that_holds(cases: list[RunCase]) -> Solution:
        if len(cases) == 1:
            return run_branch(cases[0])
        return backend(y).shortcut(
            cases[0].holds,
            lambda: run_branch(cases[0]),
            lambda: run_first_that_holds(cases[1:]),
        )

    cases = open_cases(plan, y, gaps)
    if len(cases) == 1:
        return _run_case(terms, plan, y, task, method, cases[0])
    return run_first_that_holds(cases)


def _unreduced(plan: Plan, terms: Terms, observed: Terms) -> Plan:
    """Return the full plan of `observed`, which may be the `plan` that was made for `terms`."""
    if observed is terms and not plan.reduced:
        return plan
    return make_plan(observed)


def _run_case(
    terms: Terms, plan: Plan, y: Array, task: Task, method: str, case: RunCase
) -> Solution:
    """Run the passes once, assuming that the gaps and the repeats are those of `case`."""
    uses_every_entry = case.gaps is Gaps.NONE and case.repeats is Repeats.NONE
    # A reduction relies on every exact entry at every step.
    cannot_stay_reduced = plan.reduced and not uses_every_entry
    # Gaps that are traced have had no say in the plan, which the case without gaps must share.
    if cannot_stay_reduced or case.gaps is Gaps.UNKNOWN:
        plan = _unreduced(plan, terms, without_unused_rows(terms, y, case.gaps))
    state = opening_state(plan, y, case.gaps)
    strategy = choose_strategy(
        plan.rest, state.mean, state.L, y, task.needs, method, case.gaps, case.repeats
    )
    collect = functools.partial(task.collect, terms, plan, strategy.chains)
    if terms.diffuse is None:
        return stretches.run(state, plan, y, strategy, collect)
    return one_anchor.run(state, plan, y, strategy, collect)


@compiled
def _run_with_moving_anchor(
    terms: Terms, plan: Plan, y: Array, *, task: Task, method: str, gaps: Gaps
) -> Solution:
    """Run the schedule that serves any diffuse start, and mark the result as a hard case."""
    repeats = plan.repeats
    if repeats is Repeats.UNKNOWN:
        repeats = Repeats.ANY
    observed = without_unused_rows(terms, y, gaps)
    if plan.reduced or gaps is Gaps.UNKNOWN:
        plan = _unreduced(plan, terms, observed)
    state = opening_state(plan, y, gaps)
    strategy = choose_strategy(plan.rest, state.mean, state.L, y, task.needs, method, gaps, repeats)
    forward_pass = moving_anchor.stretches(observed, plan, state, y, strategy)
    solution = task.collect(terms, plan, strategy.chains, forward_pass)
    hard_case = zeros((1, 1, 1), y) + HARD_CASE
    return solution._replace(digit_risk=graver_risk(solution.digit_risk, hard_case))


@compiled
def _keep_if_sound(
    is_sound: Array,
    solution: Solution,
    terms: Terms,
    plan: Plan,
    y: Array,
    *,
    task: Task,
    method: str,
    gaps: Gaps,
) -> Solution:
    """Choose at run time between `solution` and a new run with a moving anchor."""
    diffuse_count = count_diffuse(plan)

    def keep() -> Solution:
        return _for_a_branch(solution, plan, y, task, diffuse_count)

    def run_again() -> Solution:
        again = _run_with_moving_anchor(terms, plan, y, task=task, method=method, gaps=gaps)
        return _for_a_branch(again, plan, y, task, diffuse_count)

    return backend(y).shortcut(is_sound, keep, run_again)


def _for_a_branch(
    solution: Solution, plan: Plan, y: Array, task: Task, diffuse_count: int = 0
) -> Solution:
    """Give a solution the fields and shapes that all branches of a traced program must share.

    `diffuse_count` is as for `in_standard_shapes`.
    """
    some_branch_lists_entries = task.with_entries and plan.repeats is not Repeats.NONE
    if some_branch_lists_entries and solution.conflict is None:
        solution = solution._replace(
            conflict=zeros(y.shape[-3:], y), dropped=zeros(y.shape[-3:], y)
        )
    return in_standard_shapes(solution, diffuse_count)
