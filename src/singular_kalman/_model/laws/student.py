"""Student's t noise: y = η + scale × t, with ν degrees of freedom.

With the residual r = y − η, and EM's weight w = (ν + 1) / (ν scale² + r²),

    log p(y | η) = constant − (ν + 1) / 2 × log(1 + r² / ν scale²),        and its slope is w r.

The curvature at the mode says little of this law. It is negative for an outlier, it misses the
tails, and it jumps where another mode takes over. So the weights and the likelihood come from
expectation propagation (Minka, 2001) instead. An entry's *cavity* is the estimate of its signal
without its own stand-in. The next stand-in gives the signal the mean and the variance of the cavity
times the law. A square-root smoother takes no negative weight, so such a one becomes a small one.

A second search then goes from the mean to the nearest mode, with EM's weights while it is far off.
"""

from __future__ import annotations

import math
import statistics
from typing import Any, NamedTuple

from ..._backend import Array, backend, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import LOG_2PI, clipped, constant, epsilon, indicator, or_one, zero_for_nan
from ..._linalg.quadrature import NORMAL_REACH, Range, integral, log_integral
from ..._linalg.timelines import ranked_over_time
from .densities import stirling_error
from .law import Law, Moments, StandIn, row

# A *width* is √(ν scale² + r²), over which an entry's weight changes much. Unless a reason is
# given, the values are empirical.

_LEAST_WEIGHT = 1 / 64
"""A weight is at least this share of EM's, so that slope² / weight stays small."""

_SHORT_STEP = 1 / 4
_LONG_STEP = 1.0
"""Between these lengths of the last step, in widths, that share grows to 1, which is safe."""

_LONGEST_EXTENSION = 1 / 8
_MOST_EXTENSION = 64
"""Newton's method may lengthen a step to so many widths, and by at most this factor."""

_TAIL = 30.0
"""An integrand is followed until its logarithm has fallen by so much."""

_BISECTIONS = 36
"""So many halvings give a quantile to about nine digits."""

_NEIGHBOURS = 2
_USUAL_SHARE = 3 / 4
_USUAL_DEVIATIONS = 4
"""For a fit's starts, an entry is drawn towards the median of itself and so many neighbours on each
side. It stays within so many times the distance that this share of the entries keeps."""


def _at_least(x: Array, floor: Array) -> Array:
    """Return the larger of the two, with the corner rounded off so that a fit sees no kink."""
    xp = namespace(x)
    corner = floor + clipped(x, xp.zeros_like(x), 2 * floor) ** 2 / (4 * floor)
    return xp.maximum(x, corner)


def _least_weight(step: Array) -> Array:
    """Return the least weight after a step of so many widths, as a share of EM's."""
    share = (abs(step) - _SHORT_STEP) / (_LONG_STEP - _SHORT_STEP)
    return clipped(share, constant(_LEAST_WEIGHT, share), constant(1.0, share))


class _Tilted(NamedTuple):
    """The cavity times the law. Its signal has the mean m + v `shift`, and the variance v `ratio`.

    m and v are the signal's moments with the stand-in. Nothing is divided by v, which may be 0.
    """

    log_mass: Array
    shift: Array
    ratio: Array
    sharpening: Array
    """(1 − ratio) / v."""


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
        return clipped(y, median - _USUAL_DEVIATIONS * usual, median + _USUAL_DEVIATIONS * usual)

    # The searches

    def first_stand_in(self, y: Array) -> StandIn:
        zero = namespace(y).zeros_like(y + row(self.scale))
        return StandIn(
            point=y + zero, slope=zero, weight=zero + row(self.scale) ** -2, last_step=zero
        )

    def next_stand_in(self, y: Array, before: StandIn, signal: Moments) -> StandIn:
        """Match the moments of the cavity times the law.

        If the signal has the mean m and the variance v, and that product has m̂ and v̂, then

            weight′ = weight + 1 / v̂ − 1 / v,
            slope′ at m̂ = slope at m̂ + (m̂ − m) / v.
        """
        xp = namespace(y)
        slope = before.slope_at(signal.mean)
        tilted = self._tilted(y, signal, slope, before.weight)
        point = signal.mean + signal.variance * tilted.shift
        slope = slope + (1 - before.weight * signal.variance) * tilted.shift
        weight = before.weight + tilted.sharpening / tilted.ratio

        step = point - before.point
        em_weight = self._em_weight(y - point)
        weight = _at_least(weight, _LEAST_WEIGHT * em_weight)
        spread = xp.sqrt(self._squared_width(y - point) + signal.variance)
        weight = xp.maximum(weight, _least_weight(step / spread) * em_weight)
        return StandIn(point=point, slope=slope, weight=weight, last_step=step)

    def _curvature(self, residual: Array) -> Array:
        """Return minus the curvature of log p."""
        return self._em_weight(residual) * (1 - 2 * residual**2 / self._squared_width(residual))

    def tangent_at(self, y: Array, point: Array, last_step: Array) -> StandIn:
        residual = y - point
        em_weight = self._em_weight(residual)
        least = _least_weight(last_step / self._squared_width(residual) ** 0.5) * em_weight
        weight = namespace(y).maximum(self._curvature(residual), least)
        return StandIn(point=point, slope=em_weight * residual, weight=weight, last_step=last_step)

    def towards_mode(self, y: Array, before: StandIn, signal: Moments) -> StandIn:
        """Lengthen a short step to that of Newton's method, which EM's weights would crawl along.

        With the true curvature c in the place of the weight, the step of an entry whose signal has
        the variance v would be 1 / (1 − (weight − c) v) times as long. Without a
        variance, the step stays as it is.
        """
        xp = namespace(y)
        residual = y - before.point
        plain = signal.mean - before.point
        if signal.variance is None:
            return self.tangent_at(y, signal.mean, plain)
        divisor = 1 - (before.weight - self._curvature(residual)) * signal.variance
        newton = xp.abs(plain) / xp.maximum(divisor, constant(1 / _MOST_EXTENSION, y))
        longest = _LONGEST_EXTENSION * xp.sqrt(self._squared_width(residual))
        step = xp.copysign(xp.maximum(xp.abs(plain), xp.minimum(newton, longest)), plain)
        return self.tangent_at(y, before.point + step, step)

    def unit(self, y: Array) -> Array:
        return row(self.scale) + namespace(y).zeros_like(y)

    # Densities

    def _deviance(self, residual: Array) -> Array:
        u = residual * residual / self._squared_width(0.0)
        return (row(self.degrees) + 1) * namespace(u).log1p(u)

    def deviance(self, y: Array, signal: Array) -> Array:
        return self._deviance(y - signal)

    def log_peak(self, y: Array) -> Array:
        """This is log Γ(h + ½) − log Γ(h) − ½ log(2π h scale²) for h = ν / 2, by Stirling."""
        xp = namespace(y)
        h = row(self.degrees) / 2
        of_gammas = (
            h * xp.log1p(1 / (2 * h)) - 1 / 2 + stirling_error(h + 1 / 2) - stirling_error(h)
        )
        return of_gammas - LOG_2PI / 2 - xp.log(row(self.scale)) + xp.zeros_like(y)

    def log_ratio(self, y: Array, stand_in: StandIn, signal: Moments) -> Array:
        """Average the ratio over the signal's estimate, which makes it exact for a single entry."""
        slope = stand_in.slope_at(signal.mean)
        mean_ratio = self._tilted(y, signal, slope, stand_in.weight).log_mass
        return mean_ratio + slope * slope / stand_in.weight / 2

    def log_marginal(self, y: Array, signal: Moments) -> Array:
        return self._tilted(y, signal, constant(0.0, y), constant(0.0, y)).log_mass

    def _tilted(self, y: Array, signal: Moments, slope: Array, weight: Array) -> _Tilted:
        """Take a stand-in out of the signal's estimate, and put the law in.

        With δ = η − m, that multiplies N(δ; 0, v) by p(y | η) exp(weight δ² / 2 − slope δ).

        The noise is Gaussian with the precision P = λ / scale², where λ is a gamma whose shape and
        rate are h = ν / 2. Let r = y − m, c = 1 − v weight, and k = c + v P. Given λ, the product
        is a Gaussian in δ, with the mean v (P r − slope) / k, the variance v / k, and the mass

            √(P / 2πk) exp((v slope² − P r (c r + 2 v slope)) / 2k).

        What is left is an integral over log λ.
        """
        xp = namespace(y)
        h = row(self.degrees) / 2
        v = signal.variance
        r = y - signal.mean
        c = 1 - v * weight
        is_proper = c > epsilon(y) ** tolerances.PROPER_CAVITY
        c = c * indicator(is_proper, y)
        slope = slope * indicator(is_proper, y)
        unit_precision = row(self.scale) ** -2
        at_no_precision = v * slope * slope
        for_each_precision = r * (c * r + 2 * v * slope)

        def given_factor(log_factor: Array) -> list[Array]:
            excess = xp.expm1(log_factor)
            P = xp.exp(log_factor) * unit_precision
            k = c + v * P
            exponent = (at_no_precision - P * for_each_precision) / k
            log_mass = h * (log_factor - excess) + (log_factor - xp.log(k) + exponent) / 2
            shift = (P * r - slope) / k
            return [log_mass, shift, shift * shift, 1 / k, (P - weight) / k]

        cavity_residual = r + v * slope / or_one(c)
        log_mass, (shift, square, ratio, sharpening) = log_integral(
            given_factor, *self._likely_factors(cavity_residual)
        )
        shift_variance = xp.abs(square - shift * shift)
        normaliser = xp.log(h * unit_precision) / 2 - stirling_error(h) - LOG_2PI
        return _Tilted(
            log_mass=normaliser + log_mass,
            shift=shift,
            ratio=ratio + v * shift_variance,
            sharpening=sharpening - shift_variance,
        )

    def _likely_factors(self, residual: Array) -> tuple[Range, Range]:
        """Return ranges around the two peaks in log λ: that of an outlier, and the usual one."""
        xp = namespace(residual)
        h = row(self.degrees) / 2
        width = (h + 1 / 2) ** -0.5
        reach = NORMAL_REACH * width + _TAIL / h
        as_outlier = -xp.log1p(residual * residual / self._squared_width(0.0))
        middle = as_outlier / 2
        return (
            Range(centre=as_outlier, width=2 * width, low=as_outlier - reach, high=middle),
            Range(centre=xp.zeros_like(middle), width=2 * width, low=middle, high=xp.log1p(reach)),
        )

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
        precision = ops.draw(for_size, "gamma", h) / h
        normal = ops.normal(for_normal, tuple(signal.shape), signal)
        return signal + row(self.scale) * normal / xp.sqrt(precision)
