"""From a model and data to a solution: choosing a plan, running it, and checking the outcome."""

from __future__ import annotations

from .._backend import (
    Array,
    detach,
    known,
    namespace,
    tree_map,
)
from .._gaussians.inputs import entry, first_index
from .._gaussians.operations import CONFLICT_REMEDY
from .._linalg.matrices import nan_unless
from .._model.model import Model
from .._model.series import Gaps
from .._model.terms import terms
from .._reduction.pooling import find_pool
from .._reduction.reduced import Reduced, best_plan, full_plan
from .pooled import run_pooled
from .routes import run_route
from .solution import Solution

METHODS = ("auto", "sequential", "parallel")


def model_of(source: Model | Reduced) -> Model:
    return source.model if isinstance(source, Reduced) else source


def solve(source: Model | Reduced, y: Array, task: str, method: str, gaps: Gaps) -> Solution:
    """Run "likelihood", "filter", "smooth" or "gradient" on y of shape (*batch, T, m)."""
    model, y = model_of(source), detach(y)[..., None, :]
    t, plan, regular = terms(model), None, None
    if isinstance(source, Reduced):
        plan, pool, regular = source._plan, source._pool, source._regular
    else:
        pool = find_pool(t)
    if pool is not None and task != "gradient" and method != "sequential":
        return check(run_pooled(t, y, pool, task, method, gaps), task)
    if plan is None or gaps in (Gaps.SHARED, Gaps.OWN) or regular is False:
        complete = gaps is Gaps.NONE and regular is None and y.shape[-3] >= 16
        plan, regular = (best_plan if complete else full_plan)(model), None
    regular = known(plan.regular > 0) if regular is None else regular
    found = run_route(t, plan, y, task=task, method=method, gaps=gaps, regular=regular)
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
