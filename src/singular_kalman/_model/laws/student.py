"""Student's t noise: y = η + scale × t, with ν degrees of freedom.

With the residual r = y − η and u = r² / (ν scale²),

    log p(y | η) = constant − (ν + 1) / 2 × log(1 + u),
    its slope = w r,        minus its curvature = w (1 − u) / (1 + u),        w = (ν + 1) / (ν scale² + r²).

The curvature changes its sign at u = 1, and a square-root smoother takes no negative weight. So

- far from the mode an entry has EM's weight w, with which each pass raises the posterior;
- near the mode it has about w / (1 + u)², which is the curvature to first order in u, but smooth
  and positive. An outlier thus adds almost no certainty.

An entry's *cavity* is the distribution of its signal given all other entries. Its product with the
law may have two modes: one near the cavity's mean, where y is an outlier, and one near y.
"""

from __future__ import annotations

import math
import statistics
from typing import Any

from ..._backend import Array, all_true, backend, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import LOG_2PI, constant, epsilon, indicator, or_one, zero_for_nan
from ..._linalg.quadrature import NORMAL_REACH, Range, integral, log_integral
from ..._linalg.timelines import ranked_over_time
from .densities import stirling_error
from .law import Expansion, Iterate, Law, Moments, row

# A *width* is √(ν scale² + r²), over which an entry's weight changes much. Unless a reason is given,
# the values are empirical.

_LEAST_SHARE = 1 / 64
"""A weight is at least this share of EM's, so that slope² / weight stays small."""

_SHORT_STEP = 1 / 64
_LONG_STEP = 1 / 4
"""Between these lengths of the last step, in widths, a weight turns into EM's."""

_LONGEST_EXTENSION = 1 / 8
_MOST_EXTENSION = 64
"""Newton's method may lengthen a step to so many widths, and by at most this factor."""

_TWO_MODES = 8
"""There can be two modes only if (ν + 1) × the cavity's variance exceeds so many ν scale²."""

_STEPS_TO_A_MODE = 8
_LEAST_JUMP = 1 / 4
"""So many steps of EM lead near a mode. Two differ if they are this share of the way to y apart."""

_TAIL = 30.0
"""An integrand is followed until its logarithm has fallen by so much."""

_BISECTIONS = 36
"""So many halvings give a quantile to about nine digits."""

_NEIGHBOURS = 2
_USUAL_SHARE = 3 / 4
_USUAL_DEVIATIONS = 4
"""For a fit's starts, an entry is drawn towards the median of itself and so many neighbours on each
side. It stays within so many times the distance that this share of the entries keeps."""


def _clipped(x: Array, low: Array, high: Array) -> Array:
    xp = namespace(x)
    return xp.minimum(xp.maximum(x, low), high)


class Student(Law):
    degrees: Array
    scale: Array

    name = "student"

    def _squared_width(self, residual: Array | float) -> Array:
        return row(self.degrees) * row(self.scale) ** 2 + residual * residual

    def _em_weight(self, residual: Array) -> Array:
        return (row(self.degrees) + 1) / self._squared_width(residual)

    def for_starts(self, y: Array) -> Array:
        """Draw the outliers in, since a single one would otherwise set the scale of all starts."""
        xp = namespace(y)
        T = y.shape[-2]
        if T <= 2 * _NEIGHBOURS:
            return y
        # The series is mirrored at its ends, and an entry stands in for a missing neighbour.
        before = xp.flip(y[..., 1 : _NEIGHBOURS + 1, :], axis=-2)
        after = xp.flip(y[..., T - _NEIGHBOURS - 1 : T - 1, :], axis=-2)
        mirrored = xp.concat([before, y, after], axis=-2)
        around = xp.stack([mirrored[..., i : i + T, :] for i in range(2 * _NEIGHBOURS + 1)])
        median = xp.sort(xp.where(xp.isnan(around), y, around), axis=0)[_NEIGHBOURS, ...]

        distance = zero_for_nan(xp.abs(y - median))[..., None, :]
        count = xp.sum(indicator(distance > 0, y), axis=-3, keepdims=True)
        usual = ranked_over_time(distance, (1 - _USUAL_SHARE) * count)[..., 0, :]
        return _clipped(y, median - _USUAL_DEVIATIONS * usual, median + _USUAL_DEVIATIONS * usual)

    # The search for the mode

    def first_iterate(self, y: Array) -> Iterate:
        zero = namespace(y).zeros_like(y + row(self.scale))
        return Iterate(point=y + zero, last_step=zero, jumps=zero)

    def expansion(self, y: Array, iterate: Iterate) -> Expansion:
        xp = namespace(y)
        residual = y - iterate.point
        squared_width = self._squared_width(residual)
        near_mode = (self._squared_width(0.0) / squared_width) ** 2

        length = xp.abs(iterate.last_step) / xp.sqrt(squared_width)
        caution = (length - _SHORT_STEP) / (_LONG_STEP - _SHORT_STEP)
        caution = _clipped(caution, constant(_LEAST_SHARE, y), constant(1.0, y))
        weight = self._em_weight(residual)
        return Expansion(
            point=iterate.point,
            slope=weight * residual,
            weight=weight * (caution + (1 - caution) * near_mode),
        )

    def next_iterate(self, y: Array, iterate: Iterate, signal: Moments, most_jumps: int) -> Iterate:
        """Take Newton's step on the product of the cavity and the law, or go to a higher mode.

        With the true curvature c in the place of the weight, the step of an entry whose signal has
        the variance v would be 1 / (1 − (weight − c) v) times as long.
        """
        xp = namespace(y)
        stand_in = self.expansion(y, iterate)
        residual = y - iterate.point
        squared_width = self._squared_width(residual)
        curvature = self._em_weight(residual) * (1 - 2 * residual * residual / squared_width)

        plain = signal.mean - iterate.point
        divisor = 1 - (stand_in.weight - curvature) * signal.variance
        newton = xp.abs(plain) / xp.maximum(divisor, constant(1 / _MOST_EXTENSION, y))
        longest = _LONGEST_EXTENSION * xp.sqrt(squared_width)
        step = xp.sign(plain) * xp.maximum(xp.abs(plain), xp.minimum(newton, longest))

        jumps, other_mode = self._higher_mode(y, stand_in, signal)
        jumps = jumps & (iterate.jumps < most_jumps)
        step = xp.where(jumps, other_mode - iterate.point, step)
        return Iterate(
            point=iterate.point + step, last_step=step, jumps=iterate.jumps + indicator(jumps, y)
        )

    def _higher_mode(self, y: Array, stand_in: Expansion, signal: Moments) -> tuple[Array, Array]:
        """Mark the entries whose signal is at the lower of two modes, and return the higher."""
        xp = namespace(y)
        # The cavity has this share of the signal's precision. Without any, it is flat.
        share = 1 - stand_in.weight * signal.variance
        is_proper = share > epsilon(y) ** tolerances.PROPER_CAVITY
        variance = signal.variance / xp.where(is_proper, share, constant(1.0, y))
        spreads = (row(self.degrees) + 1) * variance
        may_have_two = is_proper & (spreads > _TWO_MODES * self._squared_width(0.0))
        if all_true(~may_have_two):
            return may_have_two, signal.mean

        pull = stand_in.slope - stand_in.weight * (signal.mean - stand_in.point)
        miss = y - (signal.mean - variance * pull)
        inner, outer, outer_is_higher = self._two_modes(miss, variance)
        residual = y - signal.mean
        is_at_outer = xp.abs(residual - outer) < xp.abs(residual - inner)
        differ = xp.abs(outer - inner) > _LEAST_JUMP * xp.abs(miss)
        jumps = may_have_two & differ & (is_at_outer != outer_is_higher)
        return jumps, y - xp.where(outer_is_higher, outer, inner)

    def _two_modes(self, miss: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Find the modes for a Gaussian signal whose mean lies `miss` below y.

        Returns the residual at the mode nearest to y, that at the mode nearest to the mean, and
        whether the latter is the higher.
        """
        xp = namespace(miss)

        def climb(residual: Array) -> tuple[Array, Array]:
            for _ in range(_STEPS_TO_A_MODE):
                residual = miss / (1 + variance * self._em_weight(residual))
            cost = (miss - residual) ** 2 / or_one(variance) + self._deviance(residual)
            return residual, cost

        inner, inner_cost = climb(xp.zeros_like(miss))
        outer, outer_cost = climb(miss)
        return inner, outer, outer_cost < inner_cost

    def unit(self, y: Array) -> Array:
        return row(self.scale) + namespace(y).zeros_like(y)

    # Densities

    def _deviance(self, residual: Array) -> Array:
        u = residual * residual / self._squared_width(0.0)
        return (row(self.degrees) + 1) * namespace(u).log1p(u)

    def deviance(self, y: Array, signal: Array) -> Array:
        return self._deviance(y - signal)

    def log_peak(self, y: Array) -> Array:
        """This is log Γ(h + ½) − log Γ(h) − ½ log(2π h scale²) for h = ν / 2, in Stirling's form."""
        xp = namespace(y)
        h = row(self.degrees) / 2
        of_gammas = (
            h * xp.log1p(1 / (2 * h)) - 1 / 2 + stirling_error(h + 1 / 2) - stirling_error(h)
        )
        return of_gammas - LOG_2PI / 2 - xp.log(row(self.scale)) + xp.zeros_like(y)

    def log_ratio(self, y: Array, stand_in: Expansion, signal: Moments) -> Array:
        """Average the ratio over the signal's estimate, which makes it exact for a single entry.

        The ratio at the mode alone would miss the law's tails, by up to 0.17 an entry for ν = 4.
        """
        slope = stand_in.slope - stand_in.weight * (signal.mean - stand_in.point)
        mean_ratio = self._log_average(y, signal, signal.mean, slope, stand_in.weight)
        return mean_ratio + slope * slope / stand_in.weight / 2

    def log_marginal(self, y: Array, signal: Moments) -> Array:
        xp = namespace(y)
        inner, outer, outer_is_higher = self._two_modes(y - signal.mean, signal.variance)
        mode = y - xp.where(outer_is_higher, outer, inner)
        return self._log_average(y, signal, mode, constant(0.0, y), constant(0.0, y))

    def _log_average(
        self, y: Array, signal: Moments, mode: Array, slope: Array, weight: Array
    ) -> Array:
        """Return log E[p(y | η) exp(weight δ² / 2 − slope δ)], for δ = η − mean with the variance v.

        The noise is Gaussian with a precision P = λ / scale², where λ is a gamma with the shape
        and the rate h = ν / 2. Given λ, with r = y − mean and k = 1 + v (P − weight), the mean is

            √(P / 2πk) exp(v (P r − slope)² / 2k − P r² / 2).

        That is integrated over log λ, around its likeliest value for the signal's `mode`.
        """
        xp = namespace(y)
        zero = constant(0.0, y)
        h = row(self.degrees) / 2
        v = signal.variance
        r = y - signal.mean
        share = xp.maximum(1 - v * weight, zero)
        normaliser = xp.log(h) / 2 - stirling_error(h) - LOG_2PI - xp.log(row(self.scale))

        def log_integrand(log_factor: Array) -> Array:
            P = xp.exp(log_factor) / row(self.scale) ** 2
            k = share + v * P
            exponent = (v * slope * slope - P * r * (share * r + 2 * v * slope)) / k
            of_gamma = h * (log_factor - xp.expm1(log_factor))
            return normaliser + of_gamma + (log_factor - xp.log(k) + exponent) / 2

        centre = xp.log(self._em_weight(y - mode) * row(self.scale) ** 2) + xp.zeros_like(v)
        width = (h + 1 / 2) ** -0.5
        bulk = NORMAL_REACH * width
        over = Range(
            centre=centre,
            width=2 * width,
            low=centre - bulk - _TAIL / h,
            high=xp.maximum(centre, zero) + xp.log1p(bulk + _TAIL / h),
        )
        return log_integral(log_integrand, over)

    # The distribution of y, for a Gaussian signal

    def centre(self, signal: Array) -> Array:
        return signal

    def moments_of_centre(self, signal: Moments) -> Moments:
        return signal

    def scatter(self, centre: Moments) -> Array:
        xp = namespace(centre.mean)
        excess = row(self.degrees) - 2
        variance = self._squared_width(0.0) / xp.where(excess > 0, excess, xp.ones_like(excess))
        return xp.where(excess > 0, variance, constant(math.inf, variance))

    def _reach(self, log_tail: float) -> Array:
        """Return a distance that the noise exceeds with a probability below exp(−log_tail)."""
        xp = namespace(self.scale)
        largest = 0.4 * math.log(xp.finfo(self.scale.dtype).max)
        exponent = xp.minimum(2 * log_tail / row(self.degrees), constant(largest, self.scale))
        return xp.sqrt(self._squared_width(0.0) * xp.expm1(exponent))

    def _tail(self, distance: Array, spread: Array) -> Array:
        """Return the probability that y exceeds the signal's mean by `distance`.

        That is ∫ Φ((noise − distance) / spread) p(noise) d noise, cut up as in `Counts.cdf`.
        """
        xp = namespace(spread)
        zero = xp.zeros_like(distance)
        reach = self._reach(_TAIL)
        whole = Range(centre=zero, width=row(self.scale), low=-reach, high=reach)
        peak = self.log_peak(zero)

        def density(noise: Array) -> Array:
            return xp.exp(peak - self._deviance(noise) / 2)

        def where_uncertain(noise: Array) -> Array:
            return density(noise) * backend(noise).normal_cdf((noise - distance) / or_one(spread))

        low = distance - NORMAL_REACH * spread
        high = distance + NORMAL_REACH * spread
        near_peak = integral(where_uncertain, whole.between(low, distance / 2))
        beyond = integral(where_uncertain, whole.between(xp.maximum(low, distance / 2), high))
        return near_peak + beyond + integral(density, whole.between(high, reach))

    def quantile(self, probability: float, signal: Moments) -> Array:
        """The distribution is symmetric, so its distance from the mean is sought, by bisection."""
        if probability == 1 / 2:
            return signal.mean
        xp = namespace(signal.mean)
        tail = min(probability, 1 - probability)
        spread = xp.sqrt(signal.variance)
        normal = statistics.NormalDist()
        below = -normal.inv_cdf(tail) * xp.sqrt(signal.variance + row(self.scale) ** 2)
        above = -normal.inv_cdf(tail / 2) * spread + self._reach(-math.log(tail / 2))

        def halve(bracket: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            below, above = bracket
            middle = xp.sqrt(below) * xp.sqrt(above)
            is_enough = self._tail(middle, spread) <= tail
            narrower = (xp.where(is_enough, below, middle), xp.where(is_enough, middle, above))
            return narrower, ~(above > below)

        # The noise has heavier tails than a Gaussian, but beside a spread its centre is sharper.
        bracket = tuple(xp.broadcast_arrays(below / 2, above))
        _, distance = backend(spread).iterate(halve, bracket, _BISECTIONS)
        return signal.mean + math.copysign(1, probability - 1 / 2) * distance

    def draw(self, signal: Array, rng: Any) -> Array:
        ops = backend(signal)
        xp = namespace(signal)
        for_size, for_normal = ops.generators(rng, 2, signal)
        signal, h = xp.broadcast_arrays(signal, row(self.degrees) / 2)
        precision = ops.draw(for_size, "standard_gamma", h) / h
        normal = ops.normal(for_normal, tuple(signal.shape), signal)
        return signal + row(self.scale) * normal / xp.sqrt(precision)
