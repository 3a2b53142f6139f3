"""Estimates of y, for a model that holds for its Box–Cox transformation z.

Each entry of z is Gaussian, z = centre + spread u, with a standard normal u. The map from z to y
rises, so it carries over the median and the ends of intervals. The mean and the standard deviation
have a closed form for logs, and else are integrals over u.
"""

from __future__ import annotations

import math

import numpy as np

from ..._backend import (
    Array,
    Record,
    all_true,
    compiled,
    memoised,
    namespace,
    public_members,
    tracked,
)
from ..._linalg.matrices import constant, finite_or_zero, indicator, or_one
from ..._model.gaussians.box_cox import BoxCox
from ..._model.gaussians.distributions import central_interval, describe

_NODES = 64
"""Gauss–Legendre quadrature with so many nodes has an error near rounding, on the range below."""

_REACH = 8.5
"""u lies further from 0 with a probability that is below the rounding of float64."""

_LARGEST_SHIFT = 8.0
"""The upper end moves out with the peak of y² times the density, but no further than this."""

_NEAREST_POLE = 6.0
"""For λ < 0, y is infinite from some u on. If that u is less than this, the moments count as
infinite. Otherwise the integrals end 1 before it, and leave out a probability below 3e-7."""


def _lognormal_moments(centre: Array, spread: Array) -> tuple[Array, Array]:
    xp = namespace(centre)
    variance = spread * spread
    mean = xp.exp(centre + variance / 2)
    is_spread = spread > 0  # The root has no derivative at 0.
    excess = xp.where(is_spread, xp.expm1(variance), constant(1.0, spread))
    return mean, mean * xp.sqrt(excess) * indicator(is_spread, spread)


@compiled
def _integrated_moments(transform: BoxCox, centre: Array, spread: Array) -> tuple[Array, Array]:
    """Integrate y and y² over the u for which y is neither 0 nor infinite."""
    xp = namespace(centre)
    power = transform.row
    one = constant(1.0, centre)
    reach = _REACH * one

    # y^λ = base + rate u, which reaches 0 at u = edge.
    base = 1 + power * centre
    rate = power * spread
    edge = -base / or_one(rate)
    has_floor = (rate > 0) & (edge > -reach)
    has_pole = rate < 0

    # log y rises with u by spread / base. So y² times the density peaks near twice that.
    # The divisor is kept large enough for the limit of the shift, and above 0 if there is no
    # spread.
    shift = 2 * spread / xp.maximum(base, 2 * spread / _LARGEST_SHIFT + indicator(spread == 0, one))
    high = reach + shift
    high = xp.where(has_pole, xp.minimum(high, xp.maximum(edge, _NEAREST_POLE * one) - 1), high)
    low = xp.where(has_floor, xp.minimum(edge, high), -reach)
    is_infinite = (has_pole & (edge < _NEAREST_POLE)) | ((power < 0) & (base <= 0))

    # Sums of deviations from the median keep the digits of a small spread.
    median = transform.backward(centre)
    safe_centre = xp.where(is_infinite, 0 * one, centre)
    safe_spread = xp.where(is_infinite, 0 * one, spread)
    origin = transform.backward(safe_centre)
    width = high - low
    mass = xp.zeros_like(origin)
    first = xp.zeros_like(origin)
    second = xp.zeros_like(origin)
    for node, node_weight in np.transpose(np.polynomial.legendre.leggauss(_NODES)).tolist():
        # At the floor y may rise like a root. Squaring the nodes' positions makes that smooth.
        share = (1 + node) / 2
        u = low + width * xp.where(has_floor, share**2 * one, share * one)
        du = node_weight * width * xp.where(has_floor, share * one, one / 2)
        weight = du * xp.exp(-u * u / 2) / math.sqrt(2 * math.pi)
        deviation = transform.backward(safe_centre + safe_spread * u) - origin
        mass = mass + weight
        first = first + weight * deviation
        second = second + weight * deviation * deviation

    mass_at_zero = indicator(has_floor, one) * xp.maximum(1 - mass, 0 * one)
    first = first - mass_at_zero * origin
    second = second + mass_at_zero * origin * origin
    variance = second - first * first
    is_spread = variance > 0
    std = xp.sqrt(xp.where(is_spread, variance, one)) * indicator(is_spread, one)

    infinity = math.inf * one
    return xp.where(is_infinite, infinity, median + first), xp.where(is_infinite, infinity, std)


@public_members
class Transformed(Record):
    """The distribution of each entry of y, under a model from `parts.box_cox`.

    It stands in the place of a `Gaussian`, and has the units of y. It is skewed, so the `mean` of
    logs lies above their `median`. For joint distributions, draw samples.

    Notes
    -----
    With a power above 0, values beyond the transformation's range count as y = 0. With one below 0
    they are infinite. `mean` and `std` then leave out that tail if its probability is below about
    1e-9, and else are infinite too.
    """

    _centre: Array
    """The mean of the transformed entries, (*batch, T, m)."""
    _spread: Array
    """Their standard deviation."""
    _transform: BoxCox

    @memoised
    @np.errstate(over="ignore")  # A huge spread gives infinite moments.
    def _moments(self) -> tuple[Array, Array]:
        xp = namespace(self._centre)
        transform = self._transform

        # Nothing is known of a diffuse entry, whose mean is finite but meaningless.
        is_diffuse = xp.isinf(self._spread)
        zero = xp.zeros_like(self._spread)
        centre = transform.select(xp.where(is_diffuse, 0 * self._centre, self._centre), zero)
        spread = transform.select(finite_or_zero(self._spread), zero)

        if not tracked(transform) and all_true(transform.power == 0):
            mean, std = _lognormal_moments(centre, spread)
        else:
            mean, std = _integrated_moments(transform._replace(applies=None), centre, spread)

        std = xp.where(xp.isfinite(self._spread), std, self._spread)
        return transform.select(mean, self._centre), transform.select(std, self._spread)

    @property
    def mean(self) -> Array:
        """The mean of each entry, (*batch, T, m)."""
        mean, _ = self._moments()
        return mean

    @property
    def std(self) -> Array:
        """The standard deviation of each entry, (*batch, T, m)."""
        _, std = self._moments()
        return std

    @property
    @np.errstate(over="ignore")
    def median(self) -> Array:
        """The median of each entry, (*batch, T, m). It has the least expected absolute error."""
        return self._transform.backward(self._centre)

    @np.errstate(over="ignore")
    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of each entry's interval, which has equal tails."""
        lower, upper = central_interval(self._centre, self._spread, level)
        return self._transform.backward(lower), self._transform.backward(upper)

    def __repr__(self) -> str:
        return f"Transformed(shape={tuple(self._centre.shape)}, {describe(self._centre)})"
