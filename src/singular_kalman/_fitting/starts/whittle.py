"""Starts for a seasonal ARMA model: the maxima of Whittle's approximate likelihood.

That likelihood needs the periodogram I alone, so many searches cost less than one pass of the
filter. It often has several maxima, where an autoregressive root nearly cancels a root of the
moving average, and so the searches begin at many such places.

The model has four lag polynomials: ar, ma, seasonal_ar and seasonal_ma, whose `orders` come in that
sequence. Here each is written as an autoregression, 1 − Σⱼ xⱼ exp(−i ω lagⱼ), and all coefficients
x stand in one vector. Up to the variance of the noise, the spectrum is

    f(ω) = |ma|² |seasonal_ma|² / (|ar|² |seasonal_ar|²).

With that variance at its best value, the likelihood is highest where this *misfit* is least:

    log mean(I / f) + mean(log f),        with means over the frequencies ω.

The constants are empirical.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.polynomials import from_partials, within
from .statistics import prominence

# The places of the autoregressions in `orders`. The moving average of each comes next.
_AR = 0
_SEASONAL_AR = 2

_NUMBERS_IN_A_GROUP = 2**20
"""Series are taken in groups that hold about this many numbers, to bound the memory."""

_LARGEST_RANDOM_PARTIAL = 0.8
"""The partial autocorrelations of a random start lie within this of zero."""

_CANCELLING_MODULI = ((0.9, 0.8), (0.8, 0.95))
"""The moduli of an inverse autoregressive root and of the moving average's beside it. The first
pair makes a peak in the spectrum, and the second a trough."""

_COMPLEX_ANGLES = 8
"""Pairs of complex roots are tried at so many angles from 0 to π."""

_LINES = 3
_LINE_MODULI = (0.99, 0.9)
"""A narrow peak with these moduli is tried at so many of the periodogram's own peaks."""

_ITERATIONS = 16
"""The most steps of the searches. They only make starts, and so need not converge."""

_SETTLED_STEP = 1e-3
"""The searches end sooner once no coefficient would move by this much."""

_FIRST_DAMPING = 0.05
"""The damping of the first step, and the least after a step that has failed."""

_LEAST_DAMPING = 1e-6
"""It keeps the scoring matrix regular where roots cancel."""

_DAMPING_FALL = 5
_DAMPING_RISE = 8
"""The damping is divided by the first after a success, and multiplied by the second otherwise."""

_LARGEST_AR_MODULUS = 0.995
_LARGEST_MA_MODULUS = 0.98
"""The inverse roots of a result are kept to these, so that it lies well inside its region."""


class _Scoring(NamedTuple):
    """The state of many searches, one to a row."""

    x: np.ndarray
    """(rows, size). The coefficients."""
    misfit: np.ndarray
    """(rows,)."""
    score: np.ndarray
    """(rows, size, 1). Minus the gradient of the misfit, times the number of frequencies."""
    information: np.ndarray
    """(rows, size, size). Its expected Hessian, times the number of frequencies."""


def _by_polynomial(x: np.ndarray, orders: tuple[int, ...]) -> list[np.ndarray]:
    """Cut the last axis into the coefficients of the four polynomials."""
    return np.split(x, np.cumsum(orders)[:-1], axis=-1)


def _random_starts(orders: tuple[int, ...]) -> np.ndarray:
    """Return (count, size): white noise, and then a few random models if there is a moving average.

    The seed is fixed, so that a fit can be repeated.
    """
    p, q, _, seasonal_q = orders
    count = 1
    if q or seasonal_q:
        count += 2
    if p and q:
        count += 2
    rng = np.random.default_rng(0)
    partials = rng.uniform(-_LARGEST_RANDOM_PARTIAL, _LARGEST_RANDOM_PARTIAL, (count, sum(orders)))
    partials[0] *= 0
    return np.hstack([from_partials(block) for block in _by_polynomial(partials, orders)])


def _cancelling_starts(
    orders: tuple[int, ...], ar: int, angles: np.ndarray, moduli: tuple[float, float]
) -> np.ndarray:
    """Return (*angles.shape, size): models whose two sides have a root each at the same angle.

    `ar` is the place of the autoregression in `orders`. If both sides have an order of 2 or more,
    an inverse root of modulus r is a complex pair, 1 − 2 r cos(angle) B + r² B². Otherwise it is
    real, and the angle must be 0 or π.
    """
    x = np.zeros((*angles.shape, sum(orders)))
    is_complex = min(orders[ar], orders[ar + 1]) > 1
    for polynomial, modulus in zip((ar, ar + 1), moduli, strict=True):
        first = sum(orders[:polynomial])
        if is_complex:
            x[..., first] = 2 * modulus * np.cos(angles)
            x[..., first + 1] = -(modulus**2)
        else:
            x[..., first] = modulus * np.cos(angles)
    return x


def _starts(orders: tuple[int, ...], frequencies: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return the coefficients from which the searches begin, (series, options, size)."""
    starts = [_random_starts(orders)]
    for ar in (_AR, _SEASONAL_AR):
        common_order = min(orders[ar], orders[ar + 1])
        if common_order == 0:
            continue
        angles = np.linspace(0, math.pi, 2 if common_order == 1 else _COMPLEX_ANGLES)
        for moduli in _CANCELLING_MODULI:
            starts.append(_cancelling_starts(orders, ar, angles, moduli))

    if min(orders[_AR], orders[_AR + 1]) > 1:
        most_prominent = np.argsort(-prominence(power), axis=1, kind="stable")[:, :_LINES]
        starts.append(_cancelling_starts(orders, _AR, frequencies[most_prominent], _LINE_MODULI))

    for_each_series = [np.broadcast_to(x, (len(power), *x.shape[-2:])) for x in starts]
    return np.concatenate(for_each_series, axis=1)


def _minimise(
    starts: np.ndarray, power: np.ndarray, waves: np.ndarray, polynomial_of: np.ndarray
) -> _Scoring:
    """Minimise the misfit from each row of `starts`, by Fisher's scoring with a damping.

    Let g(ω) be the gradient of log f(ω) in x, less its mean over ω. A step solves

        (Σ g gᵀ + damping · frequencies · identity) step = Σ g (I / f) / mean(I / f).

    Parameters
    ----------
    starts : (rows, size)
        They are overwritten.
    power : (rows, frequencies)
        The periodogram of each row.
    waves : (size, frequencies)
        exp(−i ω lag), for each coefficient's lag.
    polynomial_of : (size,)
        The place in `orders` of each coefficient's polynomial.
    """
    size, frequencies = waves.shape
    # Only the polynomials that have coefficients are formed. `owner` numbers those from 0.
    present, owner = np.unique(polynomial_of, return_inverse=True)
    is_moving_average = present % 2 == 1
    signs = np.where(is_moving_average, 1.0, -1.0)
    belongs = owner[:, None] == np.arange(len(present))
    waves_by_polynomial = (belongs[..., None] * waves[:, None, :]).reshape(size, -1)
    average = np.full((frequencies, 1), 1 / frequencies)  # A product with it is a quick mean.

    def evaluate(x: np.ndarray) -> _Scoring:
        polynomials = 1 - (x @ waves_by_polynomial).reshape(len(x), -1, frequencies)
        log_spectrum = signs @ np.log(polynomials.real**2 + polynomials.imag**2)
        ratio = power * np.exp(-log_spectrum)
        variance = ratio @ average
        # The derivative of log |P|² in a coefficient of the polynomial P is −2 Re(wave / P).
        slopes = (waves * (-2 * signs[:, None] / polynomials)[:, owner]).real
        slopes = slopes - slopes @ average
        return _Scoring(
            x=x,
            misfit=(np.log(variance) + log_spectrum @ average)[:, 0],
            score=slopes @ (ratio / variance)[..., None],
            information=slopes @ slopes.mT,
        )

    best = evaluate(starts)
    damping = np.full(len(power), _FIRST_DAMPING)
    identity = np.eye(size)
    for _ in range(_ITERATIONS):
        ridge = (damping * frequencies)[:, None, None] * identity
        step = np.linalg.solve(best.information + ridge, best.score)[..., 0]
        if np.abs(step).max() < _SETTLED_STEP:
            break
        trial = evaluate(best.x + step)
        better = (trial.misfit < best.misfit) & np.isfinite(trial.information).all(axis=(1, 2))
        for kept, tried in zip(best, trial, strict=True):
            kept[better] = tried[better]
        lighter = np.maximum(damping / _DAMPING_FALL, _LEAST_DAMPING)
        heavier = np.maximum(_DAMPING_RISE * damping, _FIRST_DAMPING)
        damping = np.where(better, lighter, heavier)
    return best


def _as_arguments(x: np.ndarray, orders: tuple[int, ...]) -> list[np.ndarray]:
    """Cut coefficients into the four arguments of `arima`, made stationary and invertible.

    Mirroring a root in the unit circle leaves the shape of the spectrum as it is.
    """
    arguments = []
    for place, coefficients in enumerate(_by_polynomial(x, orders)):
        if orders[place] == 0:
            arguments.append(coefficients)
        elif place in (_AR, _SEASONAL_AR):
            arguments.append(within(coefficients, _LARGEST_AR_MODULUS))
        else:
            # A moving average is written 1 + θ B, and so has the other sign.
            arguments.append(-within(coefficients, _LARGEST_MA_MODULUS))
    return arguments


@np.errstate(all="ignore")
def whittle(
    frequencies: np.ndarray, power: np.ndarray, orders: tuple[int, ...], period: int
) -> list[np.ndarray]:
    """Return ar, ma, seasonal_ar and seasonal_ma, each (series, options, order), the best first.

    `power` holds each series' periodogram, (series, frequencies), at `frequencies` in radians a
    step. The lags of the seasonal polynomials are multiples of `period`.
    """
    if not any(orders):
        return [np.zeros((len(power), 1, 0))] * len(orders)
    starts = _starts(orders, frequencies, power)
    _, options, size = starts.shape
    polynomial_of = np.repeat(np.arange(len(orders)), orders)
    degrees = np.concatenate([np.arange(1, order + 1) for order in orders])
    lags = degrees * np.where(polynomial_of < _SEASONAL_AR, 1, period)
    waves = np.exp(-1j * lags[:, None] * frequencies)

    ranked = []
    series_in_a_group = max(1, _NUMBERS_IN_A_GROUP // (options * waves.size))
    for first in range(0, len(power), series_in_a_group):
        group = slice(first, first + series_in_a_group)
        power_of_rows = np.repeat(power[group], options, axis=0)
        minima = _minimise(starts[group].reshape(-1, size), power_of_rows, waves, polynomial_of)
        ranking = np.argsort(minima.misfit.reshape(-1, options), axis=1, kind="stable")
        x = minima.x.reshape(-1, options, size)
        ranked.append(np.take_along_axis(x, ranking[..., None], axis=1))
    return _as_arguments(np.concatenate(ranked), orders)
