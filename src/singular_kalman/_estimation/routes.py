"""Choosing between the plain, the masked and the checked pass, at run time if need be."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

from .._backend import (
    TINY,
    Array,
    backend,
    batch_shape,
    compiled,
    namespace,
)
from .._model.series import Gaps
from .._model.terms import Terms
from .._reduction.plans import Plan, make_plan
from . import adjoint, solution
from .forward import Route
from .schedule import consume_runs, runs
from .solution import Solution

_TASKS = {
    "likelihood": solution.likelihood,
    "filter": solution.filtered,
    "smooth": solution.smoothed,
}


@compiled
def run_route(
    t: Terms, plan: Plan, y: Array, *, task: str, method: str, gaps: Gaps, regular: bool | None
) -> Solution:
    """Take the cheapest route that is valid. What is not known yet is decided at run time."""
    xp, reduced = namespace(y), plan.first.frame is not None

    def follow(masked: bool, checked: bool) -> Solution:
        chosen = make_plan(t) if reduced and (masked or checked) else plan
        route = Route(method, task == "smooth", masked, gaps is Gaps.SHARED, checked)
        if not backend(y).compiles:  # a compiler drops what is unused by itself
            route = dataclasses.replace(
                route, states=task != "likelihood", increments=task == "filter"
            )
        if task == "gradient":
            return consume_runs(chosen, y, route, lambda x: adjoint.gradient(chosen, x, method, t))
        return _TASKS[task](chosen, runs(chosen, y, route), method)

    masked = gaps is not Gaps.NONE
    options: list[tuple[Array, bool, bool]] = []
    if regular is not False:
        # A tiny constant model freezes its factors with or without masks, unless masks would
        # give each series factors of its own. A separate route would only cost compile time.
        alone = batch_shape(plan.rest.N, y, core=3) == plan.rest.N.shape[:-3]
        same_speed = alone and not reduced and plan.rest.constant and plan.rest.N.shape[-1] <= TINY
        if gaps is Gaps.UNKNOWN and not same_speed:
            options.append(((plan.regular > 0) & ~xp.any(xp.isnan(y)), False, False))
        options.append((plan.regular > 0, masked, False))
    if regular is not True:
        options.append((plan.regular <= 0, masked, True))
    if len(options) == 1:
        return follow(*options[0][1:])

    def branch(masked: bool, checked: bool) -> Solution:
        with_entries = regular is None and task != "likelihood"
        return solution.uniform(follow(masked, checked), y, t.A.shape[-1], with_entries)

    choice: Callable[[], Solution] = functools.partial(branch, *options[-1][1:])
    for allowed, *route in reversed(options[:-1]):
        choice = functools.partial(
            backend(y).shortcut, allowed, functools.partial(branch, *route), choice
        )
    return choice()
