"""Estimates of y for sensors that read counts, or whose noise has heavy tails.

Each entry's signal η is Gaussian, and y follows its law given η. So

    E y = E μ(η),        Var y = Var μ(η) + E Var(y | η),

where μ(η) is the *centre*, the mean of y for a given signal. The laws do the integrals.
"""

from __future__ import annotations

import math
import statistics
from typing import Any

import numpy as np

from ..._backend import (
    Array,
    Record,
    all_true,
    compiled,
    detach,
    memoised,
    namespace,
    public_members,
)
from ..._linalg.matrices import constant, indicator, nan_where, zero_for_nan
from ..._model.gaussians.checks import first_index, number_at
from ..._model.gaussians.covariance_form import nan_warning, without_derivative
from ..._model.gaussians.distributions import describe, require_level
from ..._model.laws.counts import Poisson
from ..._model.laws.law import Law, Moments
from ..._model.laws.laws import Laws
from ..._warn import warn

_VAGUE_LOG_RATE = 2.0
"""With this spread of its logarithm, a rate's mean is 7 times its median."""

_FAR_ABOVE = 10
"""A mean is wild if it is so many times the largest count. The value is empirical."""

_OF_A_QUANTILE = nan_warning("this interval or median", "Differentiate .mean or .std.")


@compiled
def _moments(signal: Moments, laws: Laws, *, is_centre: bool) -> Moments:
    def of_law(law: Law, signal: Moments) -> Moments:
        centre = law.moments_of_centre(signal)
        if is_centre:
            return centre
        return centre._replace(variance=centre.variance + law.scatter(centre))

    moments: Moments = laws.each(of_law, signal, gaussian=signal)
    return moments


@compiled
def _quantile(
    signal: Moments, is_flat: Array, laws: Laws, *, probability: float, is_centre: bool
) -> Array:
    xp = namespace(is_flat)
    z = statistics.NormalDist().inv_cdf(probability)
    of_signal = signal.mean + z * xp.sqrt(signal.variance)
    if z != 0:
        of_signal = xp.where(is_flat, constant(math.copysign(math.inf, z), of_signal), of_signal)

    def of_law(law: Law, signal: Moments, of_signal: Array) -> Array:
        of_centre = law.centre(of_signal)  # The centre rises with the signal.
        if is_centre:
            return of_centre
        return xp.where(xp.isinf(of_signal), of_centre, law.quantile(probability, signal))

    return laws.each(of_law, signal, of_signal, gaussian=of_signal)


@public_members
class Compound(Record):
    """The distribution of each entry of y, where some sensors read counts or have heavy tails.

    It stands in the place of a `Gaussian`, and has the units of y. It holds both the uncertainty of
    the signal and the scatter around that. For joint distributions, draw samples.

    Notes
    -----
    The ends of a count's interval are counts, so it holds at least the probability that was asked
    for. Student's noise has an infinite `std` with 2 degrees of freedom or fewer. With 1 or fewer
    it has no mean, and `mean` is its centre.
    """

    _signal_mean: Array
    """The mean of each entry's signal, (*batch, T, m)."""
    _signal_std: Array
    """Its standard deviation."""
    _laws: Laws
    _observed: Array | None = None
    """The entries that are known, with NaN for the others."""
    _is_centre: bool = False
    """Whether this is the distribution of the centre, without the scatter around it."""
    _static = ("_is_centre",)

    def _signal(self) -> Moments:
        """Return the signal's moments. Where those are not finite, they are harmless numbers."""
        xp = namespace(self._signal_mean)
        is_proper = xp.isfinite(self._signal_mean) & xp.isfinite(self._signal_std)
        if self._observed is not None:
            is_proper = is_proper & xp.isnan(self._observed)
        zero = constant(0.0, self._signal_mean)
        spread = xp.where(is_proper, self._signal_std, zero)
        return Moments(mean=xp.where(is_proper, self._signal_mean, zero), variance=spread * spread)

    def _finished(self, value: Array, if_observed: Array | None) -> Array:
        """Put in the entries that are known, and NaN where the signal or the exposure is."""
        xp = namespace(value)
        is_undefined = xp.isnan(self._signal_mean) | xp.isnan(self._signal_std)
        value = nan_where(is_undefined | self._laws.is_unknown(self._signal_mean), value)
        if self._observed is None:
            return value
        return xp.where(xp.isnan(self._observed), value, if_observed)

    @memoised
    def _moments(self) -> Moments:
        return _moments(self._signal(), self._laws.filled(), is_centre=self._is_centre)

    def _quantile(self, probability: float) -> Array:
        is_flat = namespace(self._signal_std).isinf(
            self._signal_std + 0 * detach(self._signal_mean)
        )
        signal, laws = detach((self._signal(), self._laws.filled()))
        value = _quantile(signal, is_flat, laws, probability=probability, is_centre=self._is_centre)
        value = without_derivative(value, (self._signal(), self._laws.filled()), _OF_A_QUANTILE)
        return self._finished(value, self._observed)

    @property
    def mean(self) -> Array:
        """The mean of each entry, (*batch, T, m). Where the signal is diffuse, it means nothing."""
        return self._finished(self._moments().mean, self._observed)

    @property
    def std(self) -> Array:
        """The standard deviation of each entry, (*batch, T, m)."""
        xp = namespace(self._signal_std)
        variance = self._moments().variance
        one = constant(1.0, variance)
        is_zero = variance <= 0  # The root has no derivative at 0.
        std = xp.sqrt(xp.where(is_zero, one, variance)) * indicator(~is_zero, one)
        std = xp.where(xp.isinf(self._signal_std), self._signal_std, std)
        return self._finished(std, 0 * one)

    @property
    def median(self) -> Array:
        """The median of each entry, (*batch, T, m). It has the least expected absolute error."""
        return self._quantile(1 / 2)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of each entry's interval, which has equal tails."""
        require_level(level)
        return self._quantile(float(1 - level) / 2), self._quantile(float(1 + level) / 2)

    def __repr__(self) -> str:
        return f"Compound(shape={tuple(self._signal_mean.shape)}, {describe(self._signal_mean)})"


@np.errstate(all="ignore")
def log_probability(estimate: Compound, y: Array, gaussian: Array) -> Array:
    """Return the log-density or log-probability of each entry of y.

    `gaussian` supplies those of the sensors without a law. At a gap the value means nothing.
    """
    xp = namespace(y)
    filled = xp.where(xp.isnan(y), xp.zeros_like(y), y)
    return estimate._laws.filled().each(
        lambda law, y, signal: law.log_marginal(y, signal),
        filled,
        estimate._signal(),
        gaussian=gaussian,
    )


def spread_if_known(estimate: Any) -> Array:
    """Return a spread of any estimate that is infinite only where the estimate is diffuse."""
    return estimate._signal_std if isinstance(estimate, Compound) else estimate.std


def pearson_residuals(predicted: Compound, y: Array) -> Array:
    """Return (y − mean) / std, and NaN where the prediction is diffuse or certain.

    Where Student's noise has no variance, the square of its scale takes that place.
    """
    xp = namespace(y)
    std = predicted.std
    scale = predicted._laws.each(lambda law, y: law.unit(y), y, gaussian=y)
    has_no_variance = xp.isinf(std) & xp.isfinite(predicted.mean)
    std = xp.where(has_no_variance, xp.hypot(predicted._signal_std, scale), std)
    is_defined = xp.isfinite(std) & (std > 0)
    residual = (y - predicted.mean) / xp.where(is_defined, std, xp.ones_like(std))
    return nan_where(~is_defined, residual)


@np.errstate(all="ignore")
def warn_of_wild_means(ahead: Compound, y: Array) -> None:
    """Warn if a count's forecast has a mean far above the data y, only for being so uncertain."""
    xp = namespace(y)
    if not any(isinstance(law, Poisson) for law in ahead._laws.groups):
        return
    spread = detach(ahead._signal_std)
    is_vague = xp.isfinite(spread) & (spread > _VAGUE_LOG_RATE)
    if all_true(~is_vague) is not False:
        return

    largest = xp.max(zero_for_nan(detach(y)), axis=-2, keepdims=True)
    is_high = detach(ahead.mean) > _FAR_ABOVE * (largest + 1)
    is_wild = ahead._laws.each(
        lambda law, marks: marks & isinstance(law, Poisson),
        is_vague & is_high,
        gaussian=xp.zeros_like(is_high),
    )
    if all_true(~is_wild) is False:
        where = first_index(is_wild)
        warn(
            f"The mean of a count's forecast is {number_at(ahead.mean, where):.2g} at step "
            f"{where[-2] + 1} ahead, far above all data. The log of its rate has a spread of "
            f"{number_at(spread, where):.2g}, so that rare huge values make the mean. Read .median "
            "and .interval(). For counts that come in bursts, use parts.negative_binomial."
        )
