"""Poisson, binomial and negative binomial counts.

With the signal η, the exposure E, n trials and the dispersion r:

    law                 mean μ          variance        slope of log p      minus its curvature
    Poisson             E exp η         μ               y − μ               μ
    binomial            n p             n p q           y q − (n − y) p     n p q
    negative binomial   E exp η         μ + μ² / r      y q − r p           (y + r) p q

Here q = 1 − p. The log-odds of p are η for the binomial, and log(μ / r) for the negative binomial,
which as a function of η is thus a binomial with y successes and r failures.
"""

from __future__ import annotations

import math
import statistics
from typing import Any

from ..._backend import Array, all_true, backend, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    LOG_2PI,
    clipped,
    constant,
    epsilon,
    indicator,
    least_safe_size,
    nan_where,
    or_one,
)
from ..._linalg.quadrature import NORMAL_REACH, Range, integral, log_integral
from .densities import half_deviance, log_peak, log_sigmoid, sigmoid
from .law import Flaw, Law, Moments, StandIn, row

HALF_A_COUNT = 0.5
"""It is added to a count for a first guess of its signal, which is then finite even for 0."""

_LEAST_RADIUS = 1.0
"""No curvature changes by more than a factor of e over a step of this length, so it is safe."""

_STEP_BEFORE_THE_FIRST = -8.0
"""This lets the first step fall by 16, and rise by 4. Too high a rate is slow to come down from."""

_TAIL = 36.0
"""An integrand is followed until its logarithm has fallen by so much."""

_NEWTON_STEPS = 40
"""So many steps find the peak of one entry's integrand, from any likely distance."""

_BISECTIONS = 80
"""So many halvings, first of the logarithm, narrow any range of counts down to one."""

_LARGEST_DRAWN_RATE = 1e15
"""Above this rate a Poisson count is within 1e-7 of it, and near the end of 64-bit integers."""

_NOT_A_COUNT = (
    "y must hold counts, which are whole numbers from 0 up, but {entry} is {value}. Pass the "
    "counts themselves, not rates or averages, and mark a missing one with NaN."
)


def _lacks(name: str) -> str:
    return (
        f"{name} may be missing only where y is, but is missing at {{entry}}. Fill it in, or set "
        "y to NaN there."
    )


def _limited(step: Array, last_step: Array) -> Array:
    """Limit a Newton step to twice the last one, or to half of that if it turns back.

    Far from the mode a curvature may be almost 0, and a full step would overflow or cycle.
    """
    xp = namespace(step)
    radius = xp.where(step * last_step > 0, 2 * xp.abs(last_step), xp.abs(last_step) / 2)
    radius = xp.maximum(radius, constant(_LEAST_RADIUS, step))
    return clipped(step, -radius, radius)


def _draw_poisson(rate: Array, rng: Any) -> Array:
    xp = namespace(rate)
    is_huge = ~(rate <= _LARGEST_DRAWN_RATE)
    drawn = backend(rate).draw(rng, "poisson", xp.where(is_huge, constant(0.0, rate), rate))
    return xp.where(is_huge, rate, drawn)


class Counts(Law):
    """What the three laws of counts share."""

    is_count = True

    def derivatives(self, y: Array, signal: Array) -> tuple[Array, Array]:
        """Return the slope of log p(y | η), and minus its curvature."""
        raise NotImplementedError

    def guess(self, y: Array) -> Array:
        """Return about the signal that makes y likeliest."""
        raise NotImplementedError

    def threshold_shapes(self, y: Array) -> tuple[Array, Array]:
        """Return the two shapes (a, b) of the *threshold* G, the signal at which a count exceeds y.

        For Poisson's law, exposure × exp G is the waiting time to the count y + 1, a Gamma(y + 1).
        For the others, the log-odds at G are the logit of a Beta(a, b).

        The count is at most y just if η < G. The density of G is ∂P(count > y | η) / ∂η at η = G.
        It rises like exp(a G) and falls like exp(−b G), or faster if b is infinite.
        """
        raise NotImplementedError

    def log_threshold_density(self, y: Array, signal: Array) -> Array:
        """Return the logarithm of that density, less `log_peak`."""
        raise NotImplementedError

    def flaws(self, y: Array) -> list[Flaw]:
        assert self.known is not None
        xp = namespace(y)
        is_present = ~xp.isnan(y)
        known = row(getattr(self, self.known))
        return [
            Flaw(marks=is_present & ((y < 0) | (y != xp.round(y))), message=_NOT_A_COUNT),
            Flaw(marks=is_present & xp.isnan(known), message=_lacks(self.known)),
        ]

    def for_starts(self, y: Array) -> Array:
        return self.guess(self.informative(y))

    # The search for the mode

    def pull(self, y: Array) -> Array:
        return -indicator(y == 0, y)

    def first_stand_in(self, y: Array) -> StandIn:
        point = self.guess(y)
        return self.tangent_at(y, point, namespace(y).full_like(point, _STEP_BEFORE_THE_FIRST))

    def next_stand_in(self, y: Array, before: StandIn, signal: Moments) -> StandIn:
        """This is a step of Newton's method."""
        step = _limited(signal.mean - before.point, before.last_step)
        return self.tangent_at(y, before.point + step, step)

    def tangent_at(self, y: Array, point: Array, last_step: Array) -> StandIn:
        xp = namespace(y)
        slope, weight = self.derivatives(y, point)
        least = epsilon(y) ** tolerances.LEAST_WEIGHT_FOR_SLOPE * xp.abs(slope) + least_safe_size(y)
        weight = xp.where(weight < least, least, weight)
        return StandIn(point=point, slope=slope, weight=weight, last_step=last_step)

    def towards_mode(self, y: Array, before: StandIn, signal: Moments) -> StandIn:
        return self.next_stand_in(y, before, signal)

    def log_ratio(self, y: Array, stand_in: StandIn, signal: Moments) -> Array:
        """Laplace's approximation takes the ratio at the mode."""
        log_density = self.log_peak(y) - self.deviance(y, stand_in.point) / 2
        return log_density + stand_in.slope**2 / stand_in.weight / 2

    def unit(self, y: Array) -> Array:
        return namespace(y).ones_like(y)

    # The distribution of y, for a Gaussian signal

    def _greatest(self, like: Array) -> Array:
        """Return the greatest possible count."""
        return constant(math.inf, like)

    def cdf(self, y: Array, signal: Moments) -> Array:
        """Return P(count ≤ y) = P(η < G) = ∫ Φ((G − mean) / spread) p(G) dG, for its threshold G.

        Either factor may be much the sharper. So the range is cut where Φ leaves 0 and reaches 1.
        """
        xp = namespace(y)
        spread = xp.sqrt(signal.variance)
        a, b = self.threshold_shapes(y)
        width = xp.sqrt(1 / a + 1 / b)
        centre = self.guess(y)
        bulk = NORMAL_REACH * xp.minimum(width, constant(1.0, y))
        whole = Range(
            centre=centre,
            width=xp.minimum(width, constant(1.0, y)),
            low=centre - bulk - _TAIL / a,
            high=centre + bulk + _TAIL / b,
        )
        peak = self.log_peak(y)

        def density(G: Array) -> Array:
            return xp.exp(peak + self.log_threshold_density(y, G))

        def where_uncertain(G: Array) -> Array:
            return density(G) * backend(G).normal_cdf((G - signal.mean) / or_one(spread))

        low = signal.mean - NORMAL_REACH * spread
        high = signal.mean + NORMAL_REACH * spread
        uncertain = integral(where_uncertain, whole.between(low, high))
        return uncertain + integral(density, whole.between(high, whole.high))

    def _bracket(self, probability: float, signal: Moments) -> tuple[Array, Array]:
        """Return a count below the quantile, and one that is not.

        Half of each tail's probability goes to the signal. The other half goes to the count for
        that signal, which by Chebyshev lies 1 / √p deviations away with a probability below p.
        """
        xp = namespace(signal.mean)

        def bound(tail: float, side: int) -> Array:
            z = -statistics.NormalDist().inv_cdf(tail / 2)
            centre = self.centre(signal.mean + side * z * xp.sqrt(signal.variance))
            centre = xp.minimum(centre, constant(xp.finfo(centre.dtype).max ** 0.4, centre))
            scatter = self.scatter(Moments(mean=centre, variance=xp.zeros_like(centre)))
            return centre + side * xp.sqrt(scatter / (tail / 2))

        below = xp.maximum(xp.floor(bound(probability, -1)), constant(0.0, signal.mean)) - 1
        above = xp.minimum(xp.ceil(bound(1 - probability, 1)), self._greatest(below))
        return below, above

    def quantile(self, probability: float, signal: Moments) -> Array:
        xp = namespace(signal.mean)

        def is_narrow(below: Array, above: Array) -> Array:
            return ~(above - below > 1 + 2 * epsilon(above) * above)

        def halve(bracket: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            below, above = bracket
            geometric_mean = xp.sqrt(below + 2) * xp.sqrt(above + 2) - 2
            middle = clipped(xp.round(geometric_mean), below + 1, above - 1)
            is_open = ~is_narrow(below, above)
            trial = xp.where(is_open, middle, constant(0.0, middle))
            is_enough = self.cdf(trial, signal) >= probability
            below = xp.where(is_open & ~is_enough, middle, below)
            above = xp.where(is_open & is_enough, middle, above)
            return (below, above), is_narrow(below, above)

        bracket = tuple(xp.broadcast_arrays(*self._bracket(probability, signal)))
        _, above = backend(signal.mean).iterate(halve, bracket, _BISECTIONS)
        return above

    def log_marginal(self, y: Array, signal: Moments) -> Array:
        """Integrate over u = (η − mean) / spread, around the peak of the integrand."""
        xp = namespace(y)
        spread = xp.sqrt(signal.variance)

        shift = xp.zeros_like(y + signal.mean)
        step = shift
        for _ in range(_NEWTON_STEPS):
            slope, weight = self.derivatives(y, signal.mean + shift)
            sharpness = 1 + weight * signal.variance
            step = _limited((slope * signal.variance - shift) / sharpness, step)
            shift = shift + step

        peak = self.log_peak(y)

        def log_integrand(u: Array) -> list[Array]:
            return [peak - (self.deviance(y, signal.mean + spread * u) + u * u + LOG_2PI) / 2]

        u = shift / or_one(spread)
        over = Range(centre=u, width=sharpness**-0.5, low=u - NORMAL_REACH, high=u + NORMAL_REACH)
        value, _ = log_integral(log_integrand, over)
        return value


class Poisson(Counts):
    exposure: Array

    name = "poisson"
    known = "exposure"

    def _log_mean(self, signal: Array) -> Array:
        return signal + namespace(signal).log(row(self.exposure))

    def derivatives(self, y: Array, signal: Array) -> tuple[Array, Array]:
        mean = self.centre(signal)
        return y - mean, mean

    def guess(self, y: Array) -> Array:
        return namespace(y).log((y + HALF_A_COUNT) / row(self.exposure))

    def deviance(self, y: Array, signal: Array) -> Array:
        return 2 * half_deviance(y, self._log_mean(signal))

    def log_peak(self, y: Array) -> Array:
        return log_peak(y)

    def threshold_shapes(self, y: Array) -> tuple[Array, Array]:
        return y + 1, constant(math.inf, y)

    def log_threshold_density(self, y: Array, signal: Array) -> Array:
        """The density is μ p(y | η)."""
        log_mean = self._log_mean(signal)
        return log_mean - half_deviance(y, log_mean)

    def centre(self, signal: Array) -> Array:
        return row(self.exposure) * namespace(signal).exp(signal)

    def moments_of_centre(self, signal: Moments) -> Moments:
        """These are the moments of a log-normal distribution."""
        mean = self.centre(signal.mean + signal.variance / 2)
        return Moments(mean=mean, variance=mean * mean * namespace(mean).expm1(signal.variance))

    def scatter(self, centre: Moments) -> Array:
        return centre.mean

    def draw(self, signal: Array, rng: Any) -> Array:
        return _draw_poisson(self.centre(signal), rng)


# Successes and failures. A binomial is the law of two Poisson counts, given their sum.


def _binomial_derivatives(successes: Array, failures: Array, odds: Array) -> tuple[Array, Array]:
    """`odds` are the log-odds, here and below."""
    p = sigmoid(odds)
    q = sigmoid(-odds)
    return successes * q - failures * p, (successes + failures) * p * q


def _binomial_deviance(successes: Array, failures: Array, odds: Array) -> Array:
    log_trials = namespace(odds).log(or_one(successes + failures))
    of_successes = half_deviance(successes, log_trials + log_sigmoid(odds))
    of_failures = half_deviance(failures, log_trials + log_sigmoid(-odds))
    return 2 * (of_successes + of_failures) * indicator(successes + failures > 0, odds)


def _binomial_peak(successes: Array, failures: Array) -> Array:
    return log_peak(successes) + log_peak(failures) - log_peak(successes + failures)


class NegativeBinomial(Poisson):
    """A Poisson count whose rate has a further factor, a gamma with mean 1 and variance 1 / r."""

    dispersion: Array

    name = "negative_binomial"

    def _odds(self, signal: Array) -> Array:
        return self._log_mean(signal) - namespace(signal).log(row(self.dispersion))

    def derivatives(self, y: Array, signal: Array) -> tuple[Array, Array]:
        return _binomial_derivatives(y, row(self.dispersion), self._odds(signal))

    def deviance(self, y: Array, signal: Array) -> Array:
        return _binomial_deviance(y, row(self.dispersion), self._odds(signal))

    def log_peak(self, y: Array) -> Array:
        """The last of the y + r trials is a failure, which has the probability r / (y + r)."""
        r = row(self.dispersion)
        return _binomial_peak(y, r) - namespace(y).log1p(y / r)

    def threshold_shapes(self, y: Array) -> tuple[Array, Array]:
        return y + 1, row(self.dispersion)

    def log_threshold_density(self, y: Array, signal: Array) -> Array:
        """The density is (y + r) p × p(y | η)."""
        factor = namespace(y).log(y + row(self.dispersion)) + log_sigmoid(self._odds(signal))
        return factor - self.deviance(y, signal) / 2

    def scatter(self, centre: Moments) -> Array:
        return centre.mean + (centre.mean**2 + centre.variance) / row(self.dispersion)

    def draw(self, signal: Array, rng: Any) -> Array:
        ops = backend(signal)
        for_rate, for_count = ops.generators(rng, 2, signal)
        mean, r = namespace(signal).broadcast_arrays(self.centre(signal), row(self.dispersion))
        return _draw_poisson(mean * ops.draw(for_rate, "gamma", r) / r, for_count)


class Binomial(Counts):
    trials: Array

    name = "binomial"
    known = "trials"

    def _failures(self, y: Array) -> Array:
        return row(self.trials) - y

    def flaws(self, y: Array) -> list[Flaw]:
        message = (
            "y must not count more successes than there are trials, but {entry} is {value}, which "
            "is more. Check that trials counts the failures too, and has the rows of y."
        )
        return [*super().flaws(y), Flaw(marks=self._failures(y) < 0, message=message)]

    def informative(self, y: Array) -> Array:
        has_no_trial = row(self.trials) == 0
        if all_true(~has_no_trial):
            return y
        return nan_where(has_no_trial, y)

    def pull(self, y: Array) -> Array:
        return indicator(self._failures(y) == 0, y) + super().pull(y)

    def derivatives(self, y: Array, signal: Array) -> tuple[Array, Array]:
        return _binomial_derivatives(y, self._failures(y), signal)

    def guess(self, y: Array) -> Array:
        return namespace(y).log((y + HALF_A_COUNT) / (self._failures(y) + HALF_A_COUNT))

    def deviance(self, y: Array, signal: Array) -> Array:
        return _binomial_deviance(y, self._failures(y), signal)

    def log_peak(self, y: Array) -> Array:
        return _binomial_peak(y, self._failures(y))

    def threshold_shapes(self, y: Array) -> tuple[Array, Array]:
        return y + 1, or_one(self._failures(y))

    def log_threshold_density(self, y: Array, signal: Array) -> Array:
        """The density is (n − y) p × p(y | η)."""
        factor = namespace(y).log(self._failures(y)) + log_sigmoid(signal)
        return factor - self.deviance(y, signal) / 2

    def _greatest(self, like: Array) -> Array:
        return row(self.trials)

    def centre(self, signal: Array) -> Array:
        return row(self.trials) * sigmoid(signal)

    def moments_of_centre(self, signal: Moments) -> Moments:
        """Integrate over u = (η − mean) / spread, with most nodes where p turns from 0 to 1.

        The rarer of success and failure is taken, less its median, which keeps the digits.
        """
        xp = namespace(signal.mean)
        one = constant(1.0, signal.mean)
        is_spread = signal.variance > 0  # The root has no derivative at 0.
        spread = xp.sqrt(xp.where(is_spread, signal.variance, one)) * indicator(is_spread, one)
        is_likely = signal.mean > 0
        odds = xp.where(is_likely, -signal.mean, signal.mean)
        median = sigmoid(odds)

        # While p is small, p² times the density peaks at u = 2 spread.
        turn = xp.minimum(-odds / or_one(spread), 2 * spread)
        over = Range(
            centre=turn,
            width=1 / xp.maximum(spread, one),
            low=-NORMAL_REACH * one,
            high=turn + NORMAL_REACH,
        )

        def moment(order: int) -> Array:
            def integrand(u: Array) -> Array:
                deviation = sigmoid(odds + spread * u) - median
                return deviation**order * xp.exp(-(u * u + LOG_2PI) / 2)

            return integral(integrand, over)

        shift = moment(1)
        p = xp.where(is_likely, 1 - (median + shift), median + shift)
        n = row(self.trials)
        return Moments(mean=n * p, variance=n * n * (moment(2) - shift * shift))

    def scatter(self, centre: Moments) -> Array:
        n = row(self.trials)
        return namespace(n).abs((centre.mean * (n - centre.mean) - centre.variance) / or_one(n))

    def draw(self, signal: Array, rng: Any) -> Array:
        parameters = namespace(signal).broadcast_arrays(row(self.trials), sigmoid(signal))
        return backend(signal).draw(rng, "binomial", *parameters)
