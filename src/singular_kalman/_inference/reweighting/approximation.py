"""From a model of counts or with heavy tails to the Gaussian model that the estimators run on.

At the mode, the Gaussian model's smoother gives the mode and Laplace's spreads. Its likelihood is
that of the stand-ins, so each entry adds a *correction* that puts its law back in their place:

    log p(y) ≈ log p(stand-ins) + Σ log (law / stand-in), at the mode.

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
from ..._model.laws.law import Expansion, Iterate, Law, Moments
from ..._model.model import Model, batch_of, laws_of
from ..._model.series import Gaps, kind_of_gaps
from ..._tables.labels import Labels, entry
from ..._warn import warn
from ..results.original import Original
from .half_counts import with_half_counts
from .laplace import LaplaceProblem, LaplaceSearch
from .loop import Estimator, reweight
from .stand_ins import StandIns, has_independent_signals

_MOST_PASSES = 500
"""Counts take about 6 passes, and heavy tails 10 to 30, or more where two modes nearly merge.

A filter may take one more for each step, as news of an outlier travels on.
"""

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
    search: LaplaceSearch


def _describe_no_mode(search: LaplaceSearch, y: Array, labels: Labels | None) -> str:
    where = first_index(search.is_adrift)
    kind = "zero" if number_at(y, where) == 0 else "successes, with zero failures"
    return (
        f"The counts must have a mode, but {entry('y', where, labels)} has none: it and all other "
        f"counts that tell its rate are {kind}, so a diffuse start lets that rate go on without "
        "end. Give the start a proper prior, drop the season or input that singles them out, or "
        "mark them as missing with NaN."
    )


def _report(search: LaplaceSearch, y: Array, labels: Labels | None, limit: int) -> None:
    """Raise or warn of counts without a mode, and of a search that has not converged."""
    xp = namespace(y)
    if all_true(~search.is_adrift) is False:
        message = _describe_no_mode(search, y, labels)
        if y.ndim == 2:
            raise ValueError(message)
        warn(f"{message} The results of such a series are NaN.")
    if all_true(search.has_ended) is False:
        moves = xp.where(search.has_ended | xp.isnan(y), 0 * y, xp.abs(search.iterate.last_step))
        moves = zero_for_nan(moves)
        where = first_index(moves == xp.max(moves))
        warn(
            f"The search for the mode has not converged: after {limit} passes, the signal of "
            f"{entry('y', where, labels)} still moves by {number_at(moves, where):.2g}. The "
            "likeliest cause is a model that is far from the data there. Check its variances, or "
            "use float64."
        )


def _with_derivatives(problem: LaplaceProblem, iterate: Iterate, estimator: Estimator) -> Iterate:
    """Give the mode its derivatives in the problem's model and data."""
    for _ in range(_STEPS_WITH_DERIVATIVES):
        stand_ins = problem.stand_ins(iterate)
        model, y = problem.with_stand_ins(stand_ins)
        solution = estimator.solve(model, y)
        mean = attach.moment("mean", solution.mean, model, y, solution)
        signal = stand_ins.signals(mean, None).mean
        point = detach(iterate.point) + (signal - detach(signal))
        iterate = iterate._replace(
            point=namespace(y).where(stand_ins.is_replaced, point, detach(point))
        )
    return iterate


@compiled
def _by_step(stand_ins: StandIns, signal: Moments) -> tuple[Array, Array]:
    """Return each step's correction of the log-likelihood, and that of its squared distance."""
    xp = namespace(stand_ins.y)
    y = zero_for_nan(stand_ins.y)
    zero = xp.zeros_like(y)

    def of_law(law: Law, y: Array, stand_in: Expansion, signal: Moments) -> tuple[Array, Array]:
        excess = law.deviance(y, stand_in.point) - stand_in.slope**2 / stand_in.weight
        return law.log_ratio(y, stand_in, signal), excess

    log_ratio, excess = stand_ins.laws.filled().each(
        of_law, y, stand_ins.expansion, signal, gaussian=(zero, zero)
    )
    correction = log_ratio + stand_ins.log_normaliser()
    is_replaced = stand_ins.is_replaced
    return row_sums(xp.where(is_replaced, correction, zero)), row_sums(
        xp.where(is_replaced, excess, zero)
    )


@np.errstate(all="ignore")  # The search checks what it finds.
def approximate(
    model: Model,
    y: Array,
    estimator: Estimator,
    *,
    is_quiet: bool = False,
    batch: tuple[int, ...] = (),
    limit: int = _MOST_PASSES,
) -> Approximation:
    """Find the mode for y, (*batch, T, m), and return the Gaussian model there.

    The `estimator` is that whose estimates are wanted. A quiet call neither raises nor warns of
    the laws. Then, and where values are traced, a series that fails gets a correction of NaN.
    `batch` is that of a stream so far, and `limit` is the most passes.
    """
    xp = namespace(y)
    laws = laws_of(model)
    assert laws is not None
    if not is_quiet:
        laws.require_inside(y, estimator.labels)
    whole = broadcast(y, batch_of(model, y=y.shape[:-2], stream=batch))
    is_outside = laws.is_outside(whole)
    seen = laws.each(lambda law, y: law.informative(y), whole, gaussian=whole)
    seen = nan_where(is_outside, seen)
    if estimator.gaps is not Gaps.OWN:
        estimator = estimator._replace(gaps=kind_of_gaps(seen))

    problem = LaplaceProblem(
        model=model,
        y=seen,
        are_independent=has_independent_signals(model.observation),
        is_filter=estimator.is_filter,
    )
    plain = detach(problem)
    if estimator.is_filter:
        plain = with_half_counts(plain, estimator)
        limit += y.shape[-2]
    search = reweight(plain.first_search(), plain, estimator, limit)
    if not is_quiet:
        _report(search, seen, estimator.labels, limit)

    has_failed = xp.any(is_outside | search.is_adrift, axis=(-2, -1), keepdims=True)
    if all_true(search.has_ended) is None:  # No warning can tell of it.
        has_failed = has_failed | ~search.has_ended

    # An entry at rest has no last step that could affect its weight.
    iterate = search.iterate._replace(last_step=xp.zeros_like(search.iterate.point))
    has_derivatives = tracked(problem) and laws.are_counts and not estimator.is_filter
    if has_derivatives:
        iterate = _with_derivatives(problem, iterate, estimator)
    else:
        problem = plain
    stand_ins = problem.stand_ins(iterate)
    gaussian, data = problem.with_stand_ins(stand_ins)

    signal = Moments(mean=iterate.point, variance=None)
    if not laws.are_counts:
        solution = estimator.solve(gaussian, data)
        signal = stand_ins.signals(solution.mean, solution.root())
    correction, excess = _by_step(stand_ins, signal)
    correction = nan_where(has_failed, correction)
    if not has_derivatives:
        gaussian, data, correction = without_derivative(
            (gaussian, data, correction), (model, y), _NO_DERIVATIVES
        )
    original = Original(
        model=model, y=y, correction=correction, are_independent=problem.are_independent
    )
    return Approximation(
        model=gaussian,
        y=data,
        gaps=estimator.gaps,
        original=original,
        excess_distance=excess,
        search=search,
    )
