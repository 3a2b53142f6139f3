"""From a model and data to a solution: choosing a route, running it, and checking the outcome."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from .._backend import (
    TINY,
    Array,
    backend,
    batch_shape,
    compiled,
    detach,
    known,
    namespace,
    tree_map,
)
from .._gaussians.inputs import entry, first_index
from .._gaussians.operations import CONFLICT_REMEDY
from .._linalg.matrices import in_sequence, nan_unless
from .._linalg.timelines import expand, time_sum, window
from .._model.model import Model
from .._model.series import Gaps, first_series
from .._model.terms import Terms, terms
from .._reduction.plans import Plan, make_plan
from .._reduction.pooling import Pool, find_pool, restore_entries, summarise
from .._reduction.reduced import Reduced, best_plan, full_plan
from . import adjoint, solution
from .forward import Route
from .schedule import runs
from .solution import Solution

METHODS = ("auto", "sequential", "parallel")
_TASKS = {
    "likelihood": solution.likelihood,
    "filter": solution.filtered,
    "smooth": solution.smoothed,
}


def model_of(source: Model | Reduced) -> Model:
    return source.model if isinstance(source, Reduced) else source


@compiled
def _run(
    t: Terms, plan: Plan, y: Array, *, task: str, method: str, gaps: Gaps, regular: bool | None
) -> Solution:
    """Take the cheapest route that is valid. What is not known yet is decided at run time."""
    xp, reduced = namespace(y), plan.first.frame is not None

    def follow(masked: bool, checked: bool) -> Solution:
        chosen = make_plan(t) if reduced and (masked or checked) else plan
        route = Route(method, task == "smooth", masked, gaps is Gaps.SHARED, checked)
        with backend(y).values_only():
            if task == "gradient":
                return adjoint.gradient(chosen, runs(chosen, y, route), method, t)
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


def _run_pooled(t: Terms, y: Array, pool: Pool, task: str, method: str, gaps: Gaps) -> Solution:
    """Summarise many sensors a slab at a time, and solve the smaller problem."""
    xp, T = namespace(y), y.shape[-3]
    size = math.prod(y.shape[:-3]) * t.C.shape[-2] * t.C.shape[-1]
    width = (
        T
        if backend(y).compiles
        else max(1, 2**21 // size * (t.C.shape[-1] if gaps is Gaps.NONE else 1))
    )
    parts = []
    for start in range(0, T, width):
        stop = min(T, start + width)
        data = y[..., start:stop, :, :]
        observed = None
        if gaps is not Gaps.NONE:
            observed = ~xp.isnan(first_series(data, 3) if gaps is Gaps.SHARED else data)
        seen = window((t.C, t.d, t.sensor), start, stop)
        parts.append(
            summarise(t._replace(C=seen[0], d=seen[1], sensor=seen[2]), data, observed, pool=pool)
        )
    small, z, left = parts[0][0], *(in_sequence([part[i] for part in parts]) for i in (1, 2))
    for name in ("C", "sensor"):
        if getattr(small, name).shape[-3] > 1 or width == 1:
            stretches = [expand(getattr(part[0], name), part[1].shape[-3]) for part in parts]
            small = small._replace(**{name: in_sequence(stretches)})
    plan = make_plan(small)
    gaps = gaps if pool.others else Gaps.NONE
    found = _run(
        small, plan, z, task=task, method=method, gaps=gaps, regular=known(plan.regular > 0)
    )
    conflict, dropped = tree_map(
        lambda x: restore_entries(x, pool), (found.conflict, found.dropped)
    )
    return found._replace(
        log_likelihood=found.log_likelihood + time_sum(left, T),
        increments=None if found.increments is None else found.increments + left,
        conflict=conflict,
        dropped=dropped,
    )


def solve(source: Model | Reduced, y: Array, task: str, method: str, gaps: Gaps) -> Solution:
    """Run "likelihood", "filter", "smooth" or "gradient" on y of shape (*batch, T, m)."""
    model, y = model_of(source), detach(y)[..., None, :]
    t, plan, regular = terms(model), None, None
    if isinstance(source, Reduced):
        plan, pool, regular = source._plan, source._pool, source._regular
    else:
        pool = find_pool(t)
    if pool is not None and task != "gradient" and method != "sequential":
        return check(_run_pooled(t, y, pool, task, method, gaps), task)
    if plan is None or gaps in (Gaps.SHARED, Gaps.OWN) or regular is False:
        complete = gaps is Gaps.NONE and regular is None and y.shape[-3] >= 16
        plan, regular = (best_plan if complete else full_plan)(model), None
    regular = known(plan.regular > 0) if regular is None else regular
    found = _run(t, plan, y, task=task, method=method, gaps=gaps, regular=regular)
    return check(found, task)


def require_no_conflict(conflict: Array | None, first_step: int = 0) -> None:
    if conflict is None or known(conflict == 0) is not False:
        return
    conflict = conflict[..., 0, :]
    if known(namespace(conflict).isfinite(conflict)):
        *_, step, sensor = where = first_index(conflict != 0)
        raise ValueError(
            f"The exact observations contradict each other at step {first_step + step}, entry "
            f"{sensor}: {entry('y', where)} is determined by the model and the entries before it, "
            f"but differs from that value by {float(conflict[where]):.3g}. {CONFLICT_REMEDY}"
        )


def require_no_overflow(value: Array) -> None:
    if known(~namespace(value).isnan(value)) is False:
        raise OverflowError(
            f"The estimates must stay finite, but overflow {value.dtype}. This happens when an "
            "unstable state goes unobserved for long, or in extreme units. Observe or drop that "
            "state, rescale the model, or use float64."
        )


def check(found: Solution, task: str) -> Solution:
    """Raise for what went wrong, where values can be read. Elsewhere it shows as NaN or −inf."""
    value, xp = found.log_likelihood, namespace(found.log_likelihood)
    if task in ("filter", "smooth"):
        require_no_conflict(found.conflict)
    if found.unpinned is not None and known(found.unpinned == 0) is False:
        where = first_index(found.unpinned != 0)
        raise ValueError(
            f"The data must pin down the diffuse start, but {entry('y', where[:-3])} leaves "
            f"{int(found.unpinned[where])} of its directions unobserved. Supply more data, or give "
            "those states a proper prior; added parts must not share a level."
        )
    require_no_overflow(value)
    if found.gradient is None:
        return found
    slopes = tree_map(
        lambda x: nan_unless(xp.isfinite(value), x), (found.gradient, found.y_gradient)
    )
    return found._replace(gradient=slopes[0], y_gradient=slopes[1])
