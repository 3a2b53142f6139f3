"""From a model and data to a solution: pool, plan, run the passes, and check the outcome."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from .._backend import Array, backend, compiled, detach, known
from .._linalg.matrices import zeros
from .._model.model import Model
from .._model.series import Gaps
from .._model.terms import Terms, terms
from .._reduction.plans import Plan, Repeats, make_plan, with_repeats
from .._reduction.pooling import Pool
from .._reduction.reduced import Reduced, model_of
from .._tables.labels import Labels
from .._warn import warn
from . import careful, everyday, schedule, strategy
from .digits import LONG_MEMORY, lost_digits, with_hard_case
from .failures import require_success
from .forward import opening_state
from .pooled import restore, summarise_in_slabs
from .solution import Solution, in_standard_shapes
from .tasks import Task


def solve(
    source: Model | Reduced,
    y: Array,
    task: Task,
    method: str,
    gaps: Gaps,
    labels: Labels | None = None,
) -> Solution:
    """Run a task on y of shape (*batch, T, m). Its `labels` are for messages."""
    found = solve_quietly(source, y, task, method, gaps, labels)
    if found.strain is None or known(found.strain == 0) is not False:
        return found
    pool = strategy.choose_pool(source, method) if task.may_pool else None
    check = task if found.mean is not None else Task()
    if not known(found.strain != LONG_MEMORY):
        method = "auto" if method == "parallel" else "parallel"

    def again(t: Terms, y: Array) -> Solution:
        return prepared(t, y, pool, method, gaps)(check)

    if message := lost_digits(terms(model_of(source)), detach(y)[..., None, :], found, again):
        warn(message)
    return found


def solve_quietly(
    source: Model | Reduced,
    y: Array,
    task: Task,
    method: str,
    gaps: Gaps,
    labels: Labels | None = None,
) -> Solution:
    """Do the same, but leave it to the caller to look at the solution's `strain`."""
    t, y = terms(model_of(source)), detach(y)[..., None, :]
    pool = strategy.choose_pool(source, method) if task.may_pool else None
    if pool is not None:
        return require_success(prepared(t, y, pool, method, gaps)(task), labels)
    plan = strategy.choose_plan(source, y, method, gaps)
    return require_success(_solve(t, plan, y, task, method, gaps), labels)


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
    if sound := known(holds):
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
    found = task.collect(t, plan, how.chains, careful.stretches(t, plan, state, y, how))
    return found._replace(strain=with_hard_case(found.strain, zeros((1, 1, 1), y) + 1))


@compiled
def _run(t: Terms, plan: Plan, y: Array, *, task: Task, method: str, gaps: Gaps) -> Solution:
    """Run the passes. What traced values leave open is decided by branches at run time."""

    data = backend(y).for_branches(y)

    def run_case(gaps: Gaps, repeats: Repeats) -> Solution:
        y = data()
        fits = not plan.reduced or (gaps is Gaps.NONE and repeats is Repeats.NONE)
        chosen = plan if fits else make_plan(t)
        state = opening_state(chosen, y, gaps)
        how = strategy.choose(
            chosen.rest, state.mean, state.L, y, task.needs, method, gaps, repeats
        )
        collect = functools.partial(task.collect, t, chosen, how.chains)
        return (schedule if t.diffuse is None else everyday).run(state, chosen, y, how, collect)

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
