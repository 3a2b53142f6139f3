"""The log-likelihood of a forward pass, from the stretches that the pass yields.

Step t has the whitened innovations e_t, whose factor was S_t, and uses m_t entries of y. It adds

    log p(y_t | y_0 … y_{t-1}) = −(m_t / 2) log 2π − log |det S_t| − |e_t|² / 2.

The first two terms are the step's *normaliser*. For a reduced model this is Proposition 2 of the
paper, with the exact and the noisy entries of a step in one triangle S_t.

After a diffuse start, e_t depends on the unknown coefficients of the diffuse directions. The terms
|e_t|² then come from a least-squares problem over all steps, which `diffuse/` solves.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from .._backend import Array, backend, namespace
from .._linalg.matrices import (
    constant,
    diagonal,
    epsilon,
    in_sequence,
    indicator,
    row_norms,
    row_sums,
    zeros,
)
from .._linalg.ranks import margin
from .._linalg.timelines import expand, time_sum
from .diffuse.coefficients import Coefficients, flat_directions, solve_coefficients
from .digits import SensorRange, assess_digit_risk, graver_risk, risk_of_repairs, widen_range
from .passes.forward import Stretch, count_diffuse
from .passes.solution import Solution
from .reduction.plans import Plan
from .reduction.scales import log_jacobian


def _normaliser(stretch: Stretch) -> Array:
    """Return each step's log-density if its innovations were zero, or −inf at a conflict."""
    normaliser = stretch.factors.log_density
    if stretch.steps.frame is not None:  # A reduced model observes y in other coordinates.
        normaliser = normaliser + stretch.steps.frame.log_jacobian
    if stretch.reanchoring is not None:  # A new anchor takes over the old anchor's terms.
        normaliser = normaliser + stretch.reanchoring.log_density
    if stretch.conflict is None:
        return normaliser
    xp = namespace(normaliser)
    has_conflict = row_sums(xp.abs(stretch.conflict)) > 0
    return xp.where(has_conflict, constant(-math.inf, normaliser), normaliser)


def increments(stretch: Stretch) -> Array:
    """Return each step's log-density, (*batch, time, 1, 1).

    While the innovations have rows for diffuse directions, this is the normaliser alone.
    """
    white = stretch.white
    normaliser = _normaliser(stretch)
    if white.shape[-2] > 1:
        return normaliser
    return normaliser - row_sums(white * white) / 2


def log_density(stretch: Stretch) -> Array:
    """Return the sum of a stretch's `increments`, (*batch, 1, 1, 1), without forming each."""
    white = stretch.white
    normaliser = time_sum(_normaliser(stretch), stretch.length)
    if white.shape[-2] > 1:
        return normaliser
    return normaliser - backend(white).sum_of_squares(white) / 2


def misfit(stretch: Stretch) -> Array:
    """Return the squares that `log_density` has counted, as a sum (*batch, 1, 1, 1)."""
    white = stretch.white
    squares = zeros((1, 1, 1), white)
    if white.shape[-2] == 1:
        squares = backend(white).sum_of_squares(white)
    if stretch.reanchoring is None:
        return squares
    return squares + time_sum(stretch.reanchoring.misfit, stretch.length)


class _RunningScore:
    """What the log-likelihood and its checks keep of the stretches so far."""

    def __init__(self, with_entries: bool, sensor_noise_varies: bool) -> None:
        self.with_entries = with_entries
        self.sensor_noise_varies = sensor_noise_varies
        self.length = 0
        self.log_density: Array = None
        # These three ranges serve the digit risk.
        self.innovation_std: SensorRange | None = None
        self.repeat_error: SensorRange | None = None
        self.noise_of_repeats: SensorRange | None = None
        # These two lists get an array for each stretch, if the entries are wanted.
        self.conflicts: list[Array] = []
        self.dropped: list[Array] = []

    def add(self, stretch: Stretch) -> None:
        """Take in the next stretch."""
        self.length += stretch.length
        if self.log_density is None:
            self.log_density = log_density(stretch)
        else:
            self.log_density = self.log_density + log_density(stretch)

        factors = stretch.factors
        innovation_std = abs(diagonal(factors.S)).mT
        self.innovation_std = widen_range(self.innovation_std, innovation_std, factors.kept)
        if factors.error is not None and self.sensor_noise_varies:
            is_repeat = indicator(factors.error > 0, self.log_density)
            sensor_std = row_norms(stretch.steps.F).mT
            self.noise_of_repeats = widen_range(self.noise_of_repeats, sensor_std, is_repeat)
        if factors.repair is not None:
            has_error = indicator(factors.error > 0, self.log_density)
            self.repeat_error = widen_range(self.repeat_error, factors.error, has_error)

        if self.with_entries and stretch.conflict is not None:
            self.conflicts.append(stretch.conflict)
            dropped = indicator(factors.kept == 0, self.log_density)
            self.dropped.append(expand(dropped, stretch.length))

    def digit_risk(self, last_stretch: Stretch, mixing: Array, log_likelihood: Array) -> Array:
        """Return the digit risk of the whole pass; see `assess_digit_risk`."""
        assert self.innovation_std is not None
        risk = assess_digit_risk(
            self.innovation_std, last_stretch, mixing, log_likelihood, self.length
        )
        # Where repeats are static, only the first step has a repair, and no risk is noted.
        if self.repeat_error is not None and last_stretch.factors.repair is not None:
            risk = graver_risk(risk, risk_of_repairs(self.repeat_error))
        return risk

    def doubtful_repeats(self) -> Array | None:
        """Mark the sensors whose repeats may have been real entries, or None if none can have.

        A pivot within a `margin` of its noise's rounding counts as zero. That is doubtful if the
        same sensor has a real pivot of no greater size at another step.
        """
        if self.noise_of_repeats is None:
            return None
        assert self.innovation_std is not None
        noise = self.noise_of_repeats.high
        return indicator(margin(noise) * epsilon(noise) * noise > self.innovation_std.low, noise)


def score(
    plan: Plan, stretches: Iterable[Stretch], with_entries: bool
) -> tuple[Solution, Coefficients | None, Stretch]:
    """Add up the log-likelihood of a whole series, holding on to one stretch at a time.

    Returns
    -------
    solution : Solution
        The log-likelihood, its digit risk, and the directions that are left flat. If
        `with_entries`, it also lists the conflicts and the entries that were left out.
    coefficients : Coefficients or None
        What all data say about the diffuse directions, if the last stretch still carries any.
    last_stretch : Stretch
    """
    totals = _RunningScore(with_entries, sensor_noise_varies=plan.rest.F.shape[-3] > 1)
    for stretch in stretches:
        totals.add(stretch)
    last_stretch = stretch

    log_likelihood = totals.log_density
    scale = None
    if plan.scales is not None and count_diffuse(plan) > 0:
        scale = plan.scales.state
        # The passes have scaled the diffuse directions, and so their coefficients.
        log_likelihood = log_likelihood + log_jacobian(plan.scales)
    coefficients = None
    mixing = None
    if last_stretch.unknowns is not None:
        coefficients = solve_coefficients(last_stretch.unknowns)
        mixing = coefficients.mixing
        log_likelihood = log_likelihood + coefficients.log_density

    conflict = None
    dropped = None
    if totals.conflicts:
        conflict = in_sequence(totals.conflicts)
        dropped = in_sequence(totals.dropped)

    solution = Solution(
        log_likelihood=log_likelihood,
        conflict=conflict,
        dropped=dropped,
        digit_risk=totals.digit_risk(last_stretch, mixing, log_likelihood),
        scale=scale,
        doubtful_repeats=totals.doubtful_repeats(),
    )
    if coefficients is not None:
        solution = _mark_unpinned(solution, coefficients, last_stretch)
    return solution, coefficients, last_stretch


def _mark_unpinned(
    solution: Solution, coefficients: Coefficients, last_stretch: Stretch
) -> Solution:
    """Note the directions that are still flat. A series that has any has no log-likelihood."""
    assert last_stretch.unknowns is not None
    flat = flat_directions(last_stretch.end.mean, coefficients, last_stretch.unknowns)
    if flat is None:
        return solution
    xp = namespace(flat)
    nan = constant(math.nan, flat)
    # NaN in the log-likelihood now has two causes, so an overflow is passed on in `unpinned`.
    overflowed = xp.isnan(solution.log_likelihood)
    return solution._replace(
        log_likelihood=xp.where(coefficients.unpinned > 0, nan, solution.log_likelihood),
        unpinned=xp.where(overflowed, nan, coefficients.unpinned),
        unseen=indicator(xp.any(flat != 0, axis=-1, keepdims=True), flat),
    )
