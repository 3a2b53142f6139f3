"""From a model and data to a solution: take a route to the passes, and check the outcome.

Where the adapter can lend a framework's arrays to NumPy, the passes run there. Arrays that have
values go as they are. Traced ones go through one call whose outputs are declared beforehand.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .._backend import Array, all_true, backend, compiled, detach, tracked
from .._model.gaussians.noise import root_or_nan
from .._model.model import Model
from .._model.series import Gaps, kind_of_gaps
from .._model.terms import Terms, as_given, terms
from .._tables.labels import Labels
from .._warn import warn
from . import outputs
from .digits import LONG_MEMORY, lost_digits
from .failures import require_success
from .passes.solution import Solution
from .reduction.reduced import Reduced, Reduction, model_of, reduction_of
from .runs import planned, prepared
from .schedule import strategy
from .tasks import Task

Solver = Callable[[Model | Reduced, Array, Task, str, Gaps, Labels | None], Solution]


def solve(
    source: Model | Reduced,
    y: Array,
    task: Task,
    method: str,
    gaps: Gaps,
    labels: Labels | None = None,
) -> Solution:
    """Run a task on y of shape (*batch, T, m). Its `labels` are for messages."""
    return _by_best_route(_solve_and_check_digits, source, y, task, method, gaps, labels)


def solve_quietly(
    source: Model | Reduced,
    y: Array,
    task: Task,
    method: str,
    gaps: Gaps,
    labels: Labels | None = None,
) -> Solution:
    """Do the same, but leave it to the caller to look at the solution's `digit_risk`."""
    return _by_best_route(_solve_here, source, y, task, method, gaps, labels)


def _solve_here(
    source: Model | Reduced, y: Array, task: Task, method: str, gaps: Gaps, labels: Labels | None
) -> Solution:
    t = terms(model_of(source))
    found = planned(t, reduction_of(source), detach(y)[..., None, :], task, method, gaps)
    return require_success(found, labels)


def _solve_and_check_digits(
    source: Model | Reduced, y: Array, task: Task, method: str, gaps: Gaps, labels: Labels | None
) -> Solution:
    found = _solve_here(source, y, task, method, gaps, labels)
    if found.digit_risk is None or all_true(found.digit_risk == 0) is not False:
        return found
    t = terms(model_of(source))
    pool = strategy.choose_pool(t, reduction_of(source), task.may_pool, method)
    check = task if found.mean is not None else Task()
    if not all_true(found.digit_risk != LONG_MEMORY):
        method = "auto" if method == "parallel" else "parallel"

    def again(t: Terms, y: Array) -> Solution:
        return prepared(t, y, pool, method, gaps)(check)

    if message := lost_digits(t, detach(y)[..., None, :], found, again):
        warn(message)
    return found


def _by_best_route(
    solver: Solver,
    source: Model | Reduced,
    y: Array,
    task: Task,
    method: str,
    gaps: Gaps,
    labels: Labels | None,
) -> Solution:
    if not strategy.prefers_numpy(y, method):
        return solver(source, y, task, method, gaps, labels)
    ops = backend(y)
    source, y = detach((source, y))

    def in_one_piece(source: Model | Reduced, y: Array) -> Solution:
        """The number of pieces depends on values, and each new number would be compiled for."""
        return solver(source, y, task, method, gaps, labels).in_one_piece()

    # The public call could not be lent as a whole, as under `grad`, but this much may be.
    found: Solution = ops.on_views(in_one_piece, (source, y), {})
    if found is not NotImplemented:
        return found
    rows = y[..., None, :]  # under `jit` this is traced, even if y has values
    if tracked((source, rows)) and ops.can_host():
        t, covariances = as_given(model_of(source))
        reduction = reduction_of(source)
        return _in_one_call(
            t,
            None if reduction is None else reduction.as_operand(),
            rows,
            covariances=covariances,
            task=task,
            gaps=Gaps.NONE if gaps is Gaps.NONE else Gaps.UNKNOWN,
        )
    return solver(source, y, task, method, gaps, labels)


@compiled
def _in_one_call(
    t: Terms,
    reduction: Reduction | None,
    y: Array,
    *,
    covariances: tuple[str, ...],
    task: Task,
    gaps: Gaps,
) -> Solution:
    shapes = outputs.declare(t, y, task, gaps)
    options = {"covariances": covariances, "task": task, "gaps": gaps}
    return outputs.assemble(backend(y).hosted(_hosted_solve, (t, reduction, y), shapes, options))


def _hosted_solve(
    t: Terms,
    reduction: Reduction | None,
    y: Array,
    *,
    names: Sequence[str],
    covariances: tuple[str, ...],
    task: Task,
    gaps: Gaps,
) -> dict[str, Array]:
    """Do all the work, from the noises as they were given. As under a trace, nothing raises."""
    t = t._replace(**{name: root_or_nan(getattr(t, name)) for name in covariances})
    if reduction is not None:
        reduction = reduction.completed(t)
    if gaps is Gaps.UNKNOWN:
        gaps = kind_of_gaps(y[..., 0, :])
    found = planned(t, reduction, y, task, "auto", gaps)
    sizes = task.outputs(t, y.shape[-3])
    return {name: outputs.read(found, name, columns=sizes[name][-1]) for name in names}
