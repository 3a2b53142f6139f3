"""From a model and data to a solution: take a route to the passes, and check the outcome.

A traced program must hold every rare case, and so is slow to compile. Where a backend can lend its
arrays to NumPy, as JAX can on a CPU, the passes therefore run there. That makes three routes:

direct
    The passes run on the arrays as they are. This is the only route for most backends.
on views
    The arrays have values, and the passes run on NumPy's views of them.
by a call to the host
    The arrays are traced. The program gets one call, whose outputs are declared beforehand; see
    `outputs.py`. When it runs on a CPU, NumPy makes that call. Elsewhere the call is traced.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._backend import Array, all_true, backend, compiled, detach, tracked
from .._model.gaussians.noise import root_or_nan
from .._model.model import Model
from .._model.series import Gaps, kind_of_gaps
from .._model.terms import Terms, as_given
from .._model.terms import terms as terms_of
from .._tables.labels import Labels
from .._warn import warn
from . import outputs
from .digits import has_long_memory, is_safe
from .failures import require_success, warn_if_out_of_range, warn_of_doubtful_repeats
from .groups import find_groups, part_of
from .lost_digits import lost_digits_warning
from .passes.solution import Solution
from .reduction.reduced import Reduced, Reduction, model_of, reduction_of
from .runs import prepared, run_task
from .schedule.planning import choose_pool
from .schedule.strategy import prefers_numpy
from .tasks import Task


class SolveRequest(NamedTuple):
    """What is to be solved, and how."""

    source: Model | Reduced
    y: Array
    """(*batch, T, m), already checked against the model."""
    task: Task
    method: str
    """One of `METHODS` in `schedule/strategy.py`."""
    gaps: Gaps
    labels: Labels | None
    """The index and the columns of y, by which messages name an entry."""


def solve(
    source: Model | Reduced,
    y: Array,
    task: Task,
    method: str,
    gaps: Gaps,
    labels: Labels | None = None,
) -> Solution:
    """Run a task on y, (*batch, T, m). The solution has no derivatives.

    Where values can be read, this raises for a conflict or an overflow, and warns of lost digits.
    """
    request = SolveRequest(source=source, y=y, task=task, method=method, gaps=gaps, labels=labels)
    return _by_best_route(_solve_and_check_digits, request)


def solve_quietly(
    source: Model | Reduced,
    y: Array,
    task: Task,
    method: str,
    gaps: Gaps,
    labels: Labels | None = None,
) -> Solution:
    """Run a task on y, (*batch, T, m), as `solve` does, but never warn of lost digits.

    That saves a second run. The caller may look at the solution's `digit_risk`.
    """
    request = SolveRequest(source=source, y=y, task=task, method=method, gaps=gaps, labels=labels)
    return _by_best_route(_solve_directly, request)


def _solve_directly(request: SolveRequest) -> Solution:
    """Run the passes on the request's own arrays, and raise if they have failed."""
    terms = terms_of(model_of(request.source))
    reduction = reduction_of(request.source)
    rows = detach(request.y)[..., None, :]
    solution = run_task(terms, reduction, rows, request.task, request.method, request.gaps)
    return require_success(solution, request.labels)


def _solve_and_check_digits(request: SolveRequest) -> Solution:
    """Solve directly, and measure the rounding error if any series is known to be at risk."""
    solution = _solve_directly(request)
    warn_if_out_of_range(solution.scale)
    warn_of_doubtful_repeats(solution)
    if solution.digit_risk is not None and all_true(is_safe(solution.digit_risk)) is False:
        _warn_of_lost_digits(request, solution)
    return solution


def _warn_of_lost_digits(request: SolveRequest, solution: Solution) -> None:
    """Solve the series at risk again with other roundings, and warn if the result differs much."""
    terms = terms_of(model_of(request.source))
    reduction = reduction_of(request.source)
    rows = detach(request.y)[..., None, :]
    groups = find_groups(is_safe(solution.digit_risk))
    if groups is not None:
        terms, rows, solution = part_of((terms, rows, solution), groups.axis, groups.hard)
        reduction = None  # It belongs to the whole batch.
    pool = choose_pool(terms, reduction, request.task.may_pool, request.method)

    task = request.task
    if solution.mean is None:  # Only the log-likelihood is compared, so no gradient is needed.
        task = Task()

    method = request.method
    if not all_true(~has_long_memory(solution.digit_risk)):
        # Small updates of a large state would round alike in other units. The parallel method
        # sums them in another order than the others do.
        method = "auto" if method == "parallel" else "parallel"

    def solve_again(terms: Terms, y: Array) -> Solution:
        return prepared(terms, y, pool, method, request.gaps)(task)

    message = lost_digits_warning(terms, rows, solution, solve_again)
    if message is not None:
        warn(message)


def _by_best_route(solver: Callable[[SolveRequest], Solution], request: SolveRequest) -> Solution:
    """Take the first of the module's routes that is open: on views, by the host, or direct."""
    if not prefers_numpy(request.y, request.method):
        return solver(request)
    ops = backend(request.y)
    source, y = detach((request.source, request.y))

    def solve_on_views(source: Model | Reduced, y: Array) -> Solution:
        solution = solver(request._replace(source=source, y=y))
        # The number of pieces depends on values, and each new number would be compiled for.
        return solution.in_one_piece()

    # The public call could not be lent as a whole, as under `grad`, but this part of it may be.
    solution: Solution = ops.on_views(solve_on_views, (source, y), {})
    if solution is not NotImplemented:
        return solution

    rows = y[..., None, :]  # Under `jit` this is traced, even if y has values.
    if not (tracked((source, rows)) and ops.can_host()):
        return solver(request._replace(source=source, y=y))

    terms, covariances = as_given(model_of(source))
    reduction = reduction_of(source)
    if reduction is not None:
        reduction = reduction.as_operand()
    # The host finds out for itself where the gaps lie.
    gaps = Gaps.NONE if request.gaps is Gaps.NONE else Gaps.UNKNOWN
    return _call_host(terms, reduction, rows, covariances=covariances, task=request.task, gaps=gaps)


@compiled
def _call_host(
    terms: Terms,
    reduction: Reduction | None,
    y: Array,
    *,
    covariances: tuple[str, ...],
    task: Task,
    gaps: Gaps,
) -> Solution:
    """Put the whole solve into a traced program as one call, for y of shape (*batch, T, 1, m).

    `covariances` names the noises of `terms` that are covariances, and not yet factors.
    """
    shapes = outputs.declare(terms, y, task, gaps)
    options = {"covariances": covariances, "task": task, "gaps": gaps}
    results = backend(y).hosted(_hosted_solve, (terms, reduction, y), shapes, options)
    return outputs.assemble(results)


def _hosted_solve(
    terms: Terms,
    reduction: Reduction | None,
    y: Array,
    *,
    names: Sequence[str],
    covariances: tuple[str, ...],
    task: Task,
    gaps: Gaps,
) -> dict[str, Array]:
    """Do the work of `_call_host`, and return the outputs that have these `names`.

    As under a trace, nothing raises: a failure shows as NaN or −inf.
    """
    factors = {name: root_or_nan(getattr(terms, name)) for name in covariances}
    terms = terms._replace(**factors)
    if reduction is not None:
        reduction = reduction.completed(terms)
    if gaps is Gaps.UNKNOWN:
        gaps = kind_of_gaps(y[..., 0, :])
    solution = run_task(terms, reduction, y, task, "auto", gaps)
    sizes = task.outputs(terms, y.shape[-3])
    return {name: outputs.read(solution, name, columns=sizes[name][-1]) for name in names}
