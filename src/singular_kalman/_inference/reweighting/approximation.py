"""From a model of counts or with heavy tails to the Gaussian model that the estimators run on.

Counts take one search, which ends at the mode. Heavy tails take two. Expectation propagation gives
their weights and their likelihood, and ends at about the posterior's mean. For a smoother, a second
search then goes on to the mode, which gives their points and slopes.

Derivatives must include how the mode moves. Newton's step from the mode has the mode's first
derivative, and a second step has its second and third too. So for the smoother of counts, two more
passes are taken with derivatives. Student's law and the filter take no such steps, and give NaN.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._backend import Array, all_true, detach, namespace, tracked
from ..._kalman.derivatives import attach
from ..._linalg.matrices import broadcast, nan_where, tree_where
from ..._model.gaussians.covariance_form import nan_warning, without_derivative
from ..._model.laws.law import Moments, StandIn
from ..._model.model import Model, batch_of, laws_of
from ..._model.series import Gaps, kind_of_gaps
from ..._model.usable import require_usable
from ..results.original import Original
from .half_counts import with_half_counts
from .law_search import LawProblem, LawSearch, with_stand_ins
from .likelihood import corrections, moved_to
from .loop import Estimator, reweight
from .reports import report_no_mode, report_unconverged
from .stand_ins import has_independent_signals

_MOST_PASSES = 500
"""Counts take about 6 passes, and heavy tails 10 to 40, or more where two modes nearly merge."""

_STEPS_WITH_DERIVATIVES = 2

_NO_DERIVATIVES = nan_warning(
    "this approximation",
    "Only counts have them, in log_likelihood, smooth and forecast. Or use fit, which needs none.",
)


class Approximation(NamedTuple):
    """The Gaussian model that stands for another one, on one set of data."""

    model: Model
    y: Array
    gaps: Gaps
    original: Original
    excess_distance: Array
    """(*batch, T, 1). What each step's laws add to its stand-ins' squared distance."""
    problem: LawProblem
    search: LawSearch
    """Where the last search has ended."""


def _has_failed(search: LawSearch) -> Array:
    """Mark the series whose results must be NaN."""
    if all_true(search.has_ended) is None:  # No warning can tell of it.
        return search.has_no_mode | ~search.has_ended
    return search.has_no_mode


def _with_derivatives(problem: LawProblem, entries: StandIn, estimator: Estimator) -> StandIn:
    """Give the stand-ins at the mode their derivatives in the problem's model and data."""
    xp = namespace(problem.y)
    mode = entries.point
    entries = problem.tangents_at(mode, entries.last_step)
    for _ in range(_STEPS_WITH_DERIVATIVES):
        model, y = with_stand_ins(problem, entries)
        solution = estimator.solve(model, y)
        mean = attach.moment("mean", solution.mean, model, y, solution)
        stand_ins = problem.stand_ins(entries)
        signal = stand_ins.signals(mean, None).mean
        point = xp.where(stand_ins.is_replaced, mode + (signal - detach(signal)), mode)
        entries = problem.tangents_at(point, entries.last_step)
    return entries


def _on_to_the_mode(
    problem: LawProblem, search: LawSearch, estimator: Estimator, limit: int
) -> LawSearch:
    """Take heavy tails on from where expectation propagation has ended. Both must converge."""
    first = problem.search_for_mode(search)._replace(has_ended=search.has_no_mode)
    second = reweight(first, problem._replace(seeks_mode=True), estimator, limit)
    entries = second.entries
    last_step = tree_where(search.has_ended, entries.last_step, search.entries.last_step)
    return second._replace(
        has_ended=search.has_ended & second.has_ended,
        passes=namespace(last_step).maximum(search.passes, second.passes),
        entries=entries._replace(last_step=last_step),
        is_adrift=search.is_adrift | second.is_adrift,
    )


def _problem_of(
    model: Model, y: Array, is_filter: bool, batch: tuple[int, ...]
) -> tuple[LawProblem, Array]:
    """Make gaps of the entries that tell nothing or cannot be. Mark the series with the latter."""
    laws = laws_of(model)
    assert laws is not None
    y = broadcast(y, batch_of(model, y=y.shape[:-2], stream=batch))
    is_outside = laws.is_outside(y)
    informative = laws.each(lambda law, y: law.informative(y), y, gaussian=y)
    problem = LawProblem(
        model=model,
        y=nan_where(is_outside, informative),
        are_independent=has_independent_signals(model.observation),
        is_filter=is_filter,
    )
    return problem, namespace(y).any(is_outside, axis=(-2, -1), keepdims=True)


@np.errstate(all="ignore")  # The search checks what it finds.
def approximate(
    model: Model,
    y: Array,
    estimator: Estimator,
    *,
    for_states: bool = True,
    is_quiet: bool = False,
    batch: tuple[int, ...] = (),
    limit: int | None = None,
    first: LawSearch | None = None,
) -> Approximation:
    """Return the Gaussian model that stands for one with laws, on y of shape (*batch, T, m).

    Parameters
    ----------
    estimator
        That whose estimates are wanted.
    for_states
        False if only the likelihood is, which spares heavy tails their second search.
    is_quiet
        Whether neither to raise nor to warn of the laws. Then, and where values are traced, a
        series that fails gets a correction of NaN.
    batch
        That of a stream so far.
    limit
        The most passes of each search. A caller that sets it must itself tell of a search that has
        not converged.
    first
        Where to begin, if not from y alone.
    """
    if not is_quiet:
        require_usable(model, y, estimator.labels)
    problem, is_outside = _problem_of(model, y, estimator.is_filter, batch)
    if estimator.gaps is not Gaps.OWN:
        estimator = estimator._replace(gaps=kind_of_gaps(problem.y))
    are_counts = problem.laws.are_counts
    has_derivatives = tracked(problem) and are_counts and not estimator.is_filter

    plain = detach(problem)
    most = limit or _MOST_PASSES
    if estimator.is_filter:
        plain = with_half_counts(plain, estimator)
        most += y.shape[-2]  # News of an outlier may travel only one step in a pass.
    search = reweight(first or plain.first_search(), plain, estimator, most)
    has_failed = _has_failed(search)
    if not is_quiet:
        report_no_mode(search, plain.y, estimator.labels)
    entries = search.entries
    if has_derivatives:
        entries = _with_derivatives(problem, entries, estimator)
    else:
        problem = plain

    stand_ins = problem.stand_ins(entries)
    signal = Moments(mean=entries.point, variance=None)
    if not are_counts:
        solution = estimator.solve(*with_stand_ins(problem, entries))
        signal = stand_ins.signals(solution.mean, solution.root())
    correction, excess = corrections(stand_ins, signal)

    if for_states and not are_counts and not estimator.is_filter:
        search = _on_to_the_mode(problem, search, estimator, most)
        has_failed = has_failed | _has_failed(search)
        entries, growth = moved_to(search.entries, stand_ins)
        correction = correction + growth
    if not is_quiet and limit is None:
        report_unconverged(search, plain.y, estimator.labels, most)

    found = (*with_stand_ins(problem, entries), nan_where(has_failed | is_outside, correction))
    if not has_derivatives:
        found = without_derivative(found, (model, y), _NO_DERIVATIVES)
    gaussian, data, correction = found
    return Approximation(
        model=gaussian,
        y=data,
        gaps=estimator.gaps,
        original=Original(
            model=model, y=y, correction=correction, are_independent=problem.are_independent
        ),
        excess_distance=excess,
        problem=plain,
        search=search,
    )
