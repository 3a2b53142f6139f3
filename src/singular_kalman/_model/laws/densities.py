"""Log-densities of counts that keep their digits, however large the counts are.

The textbook's y log μ − μ − log y! is a difference of terms near y log y. Stirling's formula takes
those out before they are rounded, as in Loader, "Fast and accurate computation of binomial
probabilities" (2000):

    log p(y) = −y (eᵗ − 1 − t) − ½ log 2πy − S(y),        t = log(μ / y).

S is the error of Stirling's formula. Counts need not be whole numbers here.
"""

from __future__ import annotations

from ..._backend import Array, backend, namespace
from ..._linalg.matrices import LOG_2PI, constant, or_one

_SERIES_FROM = 15.0
"""From here on, the five terms of the series below give S to the rounding of float64."""

_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def stirling_error(x: Array) -> Array:
    """Return S(x) = log Γ(x) − (x − ½) log x + x − ½ log 2π, for x > 0."""
    xp = namespace(x)
    border = constant(_SERIES_FROM, x)
    is_large = x > border

    small = xp.where(is_large, border, x)
    direct = backend(x).log_gamma(small) - (small - 1 / 2) * xp.log(small) + small - LOG_2PI / 2

    inverse = 1 / xp.where(is_large, x, border)
    series: Array = 0.0
    for coefficient in reversed(_SERIES):
        series = coefficient + series * inverse * inverse
    return xp.where(is_large, series * inverse, direct)


def half_deviance(y: Array, log_mean: Array) -> Array:
    """Return by how much a Poisson log-probability lies below that for the mean y."""
    xp = namespace(y)
    t = log_mean - xp.log(or_one(y))
    excess = xp.expm1(t)
    return xp.where(y > 0, y * (excess - t), xp.exp(t))


def log_peak(y: Array) -> Array:
    """Return the Poisson log-probability of y for the mean y."""
    xp = namespace(y)
    positive = or_one(y)
    value = -(LOG_2PI + xp.log(positive)) / 2 - stirling_error(positive)
    return xp.where(y > 0, value, constant(0.0, y))


def log_sigmoid(x: Array) -> Array:
    """Return log p for the log-odds x."""
    xp = namespace(x)
    return -xp.logaddexp(xp.zeros_like(x), -x)


def sigmoid(x: Array) -> Array:
    """Return the probability for the log-odds x, with all its digits even where it is tiny."""
    return namespace(x).exp(log_sigmoid(x))
