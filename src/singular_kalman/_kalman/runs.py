"""Running a task on a model's terms: pool, plan, and take the schedule that suits the start."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from .._backend import Array, all_true, backend, compiled
from .._linalg.matrices import zeros
from .._model.series import Gaps
from .._model.terms import Terms
from .diffuse import moving_anchor, one_anchor
from .digits import with_hard_case
from .passes.forward import opening_state
from .passes.solution import Solution, in_standard_shapes
from .reduction.plans import Plan, Repeats, make_plan, with_repeats
from .reduction.pooling import Pool
from .reduction.reduced import Reduction
from .schedule import strategy
from .schedule import stretches as schedule
from .schedule.pooled import restore, summarise_in_slabs
from .tasks import Task


def planned(
    t: Terms, reduction: Reduction | None, y: Array, task: Task, method: str, gaps: Gaps
) -> Solution:
    """Run a task on y, (*batch, T, 1, m), with the plans that `t` and a `reduction` have kept."""
    pool = strategy.choose_pool(t, reduction, task.may_pool, method)
    if pool is not None:
        return prepared(t, y, pool, method, gaps)(task)
    plan = strategy.choose_plan(t, reduction, y, method, gaps)
    return _solve(t, plan, y, task, method, gaps)


def prepared(
    t: Terms, y: Array, pool: Pool | None, method: str, gaps: Gaps
) -> Callable[[Task], Solution]:
    """Pool and plan anew, without what a model has kept, and return what runs tasks on y."""
    if pool is None:
        plan = with_repeats(t, make_plan(t))
        return lambda task: _solve(t, plan, y, task, method, gaps)
    small, z, left_over = summarise_in_slabs(t, y, pool, gaps, strategy.pooling_slab(t, y, gaps))
    run = prepared(small, z, None, method, gaps if pool.others else Gaps.NONE)
    return lambda task: restore(run(task), pool, left_over)


def _standard(found: Solution, y: Array, with_entries: bool, d: int = 0) -> Solution:
    if with_entries and found.conflict is None:
        found = found._replace(conflict=zeros(y.shape[-3:], y), dropped=zeros(y.shape[-3:], y))
    return in_standard_shapes(found, d)


def _solve(t: Terms, plan: Plan, y: Array, task: Task, method: str, gaps: Gaps) -> Solution:
    """Run the passes, and again with care if a diffuse start turns out to need it."""
    found = _run(t, plan, y, task=task, method=method, gaps=gaps)
    if t.diffuse is None:
        return found
    holds = (found.sound * plan.regular if plan.repeats is Repeats.UNKNOWN else found.sound) > 0
    if sound := all_true(holds):
        return found
    if sound is False:
        return _run_carefully(t, plan, y, task=task, method=method, gaps=gaps)
    return _unless_unsound(holds, found, t, plan, y, task=task, method=method, gaps=gaps)


@compiled
def _unless_unsound(
    holds: Array, found: Solution, t: Terms, plan: Plan, y: Array, *, task: Task, **how: Any
) -> Solution:
    """Make the same choice where values are traced."""
    entries = task.with_entries and plan.repeats is not Repeats.NONE
    d = plan.origin.shape[-2] - 1
    return backend(y).shortcut(
        holds,
        lambda: _standard(found, y, entries, d),
        lambda: _standard(_run_carefully(t, plan, y, task=task, **how), y, entries, d),
    )


@compiled
def _run_carefully(
    t: Terms, plan: Plan, y: Array, *, task: Task, method: str, gaps: Gaps
) -> Solution:
    repeats = Repeats.ANY if plan.repeats is Repeats.UNKNOWN else plan.repeats
    plan = make_plan(t) if plan.reduced else plan
    state = opening_state(plan, y, gaps)
    how = strategy.choose(plan.rest, state.mean, state.L, y, task.needs, method, gaps, repeats)
    found = task.collect(t, plan, how.chains, moving_anchor.stretches(t, plan, state, y, how))
    return found._replace(digit_risk=with_hard_case(found.digit_risk, zeros((1, 1, 1), y) + 1))


@compiled
def _run(t: Terms, plan: Plan, y: Array, *, task: Task, method: str, gaps: Gaps) -> Solution:
    """Run the passes. What traced values leave open is decided by branches at run time."""

    def run_case(gaps: Gaps, repeats: Repeats) -> Solution:
        fits = not plan.reduced or (gaps is Gaps.NONE and repeats is Repeats.NONE)
        chosen = plan if fits else make_plan(t)
        state = opening_state(chosen, y, gaps)
        how = strategy.choose(
            chosen.rest, state.mean, state.L, y, task.needs, method, gaps, repeats
        )
        collect = functools.partial(task.collect, t, chosen, how.chains)
        return (schedule if t.diffuse is None else one_anchor).run(state, chosen, y, how, collect)

    def branch(gaps: Gaps, repeats: Repeats) -> Solution:
        entries = task.with_entries and plan.repeats is not Repeats.NONE
        return _standard(run_case(gaps, repeats), y, entries)

    def first_that_holds(cases: list[tuple[Array, Gaps, Repeats]]) -> Solution:
        (holds, gaps, repeats), *others = cases
        this = functools.partial(branch, gaps, repeats)
        return (
            backend(y).shortcut(holds, this, lambda: first_that_holds(others)) if others else this()
        )

    cases = strategy.open_cases(plan, y, gaps)
    return first_that_holds(cases) if len(cases) > 1 else run_case(*cases[0][1:])
