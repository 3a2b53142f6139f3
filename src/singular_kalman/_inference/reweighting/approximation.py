"""From a model of counts or with heavy tails to the Gaussian model that the estimators run on.

Once the stand-ins are at rest, the Gaussian model's likelihood is theirs. So each entry adds a
*correction* that puts its law back in their place:

    log p(y) ≈ log p(stand-ins) + Σ log (law / stand-in).

For counts that is Laplace's approximation, and the smoothed mean is the mode. Heavy tails come to
rest at about the posterior's mean, so for a smoother a second search takes them on to the mode.

Derivatives must include how the mode moves. Newton's step from the mode has the mode's first
derivative, and a second step has its second and third too. So for the smoother of counts, two more
passes are taken with derivatives. Student's law and the filter take no such steps, and give NaN.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._backend import Array, all_true, compiled, detach, namespace, tracked
from ..._kalman.derivatives import attach
from ..._linalg.matrices import broadcast, nan_where, row_sums, zero_for_nan
from ..._model.gaussians.checks import first_index, number_at
from ..._model.gaussians.covariance_form import nan_warning, without_derivative
from ..._model.laws.law import Law, Moments, StandIn
from ..._model.model import Model, batch_of, laws_of
from ..._model.series import Gaps, kind_of_gaps
from ..._model.usable import require_usable
from ..._tables.labels import Labels, entry
from ..._warn import warn
from ..results.original import Original
from .half_counts import with_half_counts
from .law_search import LawProblem, LawSearch, with_stand_ins
from .loop import Estimator, reweight
from .stand_ins import StandIns, has_independent_signals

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
    search: LawSearch


def _describe_no_mode(search: LawSearch, y: Array, labels: Labels | None) -> str:
    where = first_index(search.is_adrift)
    kind = "zero" if number_at(y, where) == 0 else "successes, with zero failures"
    return (
        f"The counts must have a mode, but {entry('y', where, labels)} has none: it and all other "
        f"counts that tell its rate are {kind}, so a diffuse start lets that rate go on without "
        "end. Give the start a proper prior, drop the season or input that singles them out, or "
        "mark them as missing with NaN."
    )


def _report(search: LawSearch, y: Array, labels: Labels | None, limit: int) -> None:
    """Raise or warn of counts without a mode, and of a search that has not converged."""
    xp = namespace(y)
    if all_true(~search.is_adrift) is False:
        message = _describe_no_mode(search, y, labels)
        if y.ndim == 2:
            raise ValueError(message)
        warn(f"{message} The results of such a series are NaN.")
    if all_true(search.has_ended) is False:
        moves = xp.where(search.has_ended | xp.isnan(y), 0 * y, xp.abs(search.entries.last_step))
        moves = zero_for_nan(moves)
        where = first_index(moves == xp.max(moves))
        warn(
            f"The approximation has not converged: after {limit} passes, the signal of "
            f"{entry('y', where, labels)} still moves by {number_at(moves, where):.2g}. The "
            "likeliest cause is a model that is far from the data there. Check its variances, or "
            "use float64."
        )


def _checked_search(
    problem: LawProblem, first: LawSearch, estimator: Estimator, limit: int, is_quiet: bool
) -> tuple[LawSearch, Array]:
    """Run a search. Also mark the series whose results must be NaN."""
    search = reweight(first, problem, estimator, limit)
    if not is_quiet:
        _report(search, problem.y, estimator.labels, limit)
    has_failed = namespace(problem.y).any(search.is_adrift, axis=(-2, -1), keepdims=True)
    if all_true(search.has_ended) is None:  # No warning can tell of it.
        has_failed = has_failed | ~search.has_ended
    return search, has_failed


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


@compiled
def _by_step(stand_ins: StandIns, signal: Moments) -> tuple[Array, Array]:
    """Return each step's correction of the log-likelihood, and that of its squared distance."""
    xp = namespace(stand_ins.y)
    y = zero_for_nan(stand_ins.y)
    zero = xp.zeros_like(y)

    def of_law(law: Law, y: Array, stand_in: StandIn, signal: Moments) -> tuple[Array, Array]:
        excess = law.deviance(y, stand_in.point) - stand_in.slope**2 / stand_in.weight
        return law.log_ratio(y, stand_in, signal), excess

    laws = stand_ins.laws.filled()
    log_ratio, excess = laws.each(of_law, y, stand_ins.entries, signal, gaussian=(zero, zero))
    correction = log_ratio + stand_ins.log_normaliser()
    is_replaced = stand_ins.is_replaced
    return row_sums(xp.where(is_replaced, correction, zero)), row_sums(
        xp.where(is_replaced, excess, zero)
    )


def _moved_to(mode: StandIn, stand_ins: StandIns) -> tuple[StandIn, Array]:
    """Give stand-ins the mode's points and slopes, with which the smoother finds that mode.

    Also return by how much each step's correction must grow, for the likelihood to stay. With the
    weights fixed, the Gaussian likelihood is quadratic in the peaks z, and its gradient is minus
    the slopes. So it falls by the change of z times the mean of the two slopes.
    """
    xp = namespace(stand_ins.y)
    before = stand_ins.entries
    change = mode.point - before.point + (mode.slope - before.slope) / before.weight
    fall = xp.where(
        stand_ins.is_replaced, change * (mode.slope + before.slope) / 2, xp.zeros_like(change)
    )
    return mode._replace(weight=before.weight), row_sums(fall)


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
    limit: int = _MOST_PASSES,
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
        The most passes of a search.
    """
    if not is_quiet:
        require_usable(model, y, estimator.labels)
    problem, is_outside = _problem_of(model, y, estimator.is_filter, batch)
    if estimator.gaps is not Gaps.OWN:
        estimator = estimator._replace(gaps=kind_of_gaps(problem.y))
    are_counts = problem.laws.are_counts
    has_derivatives = tracked(problem) and are_counts and not estimator.is_filter

    plain = detach(problem)
    if estimator.is_filter:
        plain = with_half_counts(plain, estimator)
        limit += y.shape[-2]  # News of an outlier may travel only one step in a pass.
    search, has_failed = _checked_search(plain, plain.first_search(), estimator, limit, is_quiet)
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
    correction, excess = _by_step(stand_ins, signal)

    if for_states and not are_counts and not estimator.is_filter:
        first = problem.first_search(problem.tangents_at(entries.point, problem.units()))
        first = first._replace(has_ended=has_failed, passes=search.passes)
        has_converged = search.has_ended
        search, has_no_mode = _checked_search(
            problem._replace(seeks_mode=True), first, estimator, limit, is_quiet
        )
        search = search._replace(has_ended=search.has_ended & has_converged)
        has_failed = has_failed | has_no_mode
        entries, growth = _moved_to(search.entries, stand_ins)
        correction = correction + growth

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
        search=search,
    )
