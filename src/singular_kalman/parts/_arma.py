"""The stationary ARMA process, and its starts for a fit, which `arima` and `coloured_noise` share.

A *lag polynomial* is a polynomial in the lag operator B. It is held as the column of its
coefficients, from that of B⁰, which is 1, upwards.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import Array
from .._fitting.family import regions
from .._fitting.family.free import as_cells, holds_free
from .._fitting.family.slots import Kind, Slot
from .._fitting.starts.statistics import Summary
from .._fitting.starts.whittle import whittle
from .._linalg.matrices import eye, pad
from .._model.description import Arguments
from .._model.gaussians.reading import Priority, take
from .._model.gaussians.stationary import Unstable
from .._model.model import Model
from ._assembly import assemble, numbered, shocks
from ._checks import shown_unstable_values
from ._guesses import a_variance, for_all_series

_STATIONARY = regions.Stationary()
_INVERTIBLE = regions.Invertible()
_POLYNOMIALS = {
    "ar": _STATIONARY,
    "ma": _INVERTIBLE,
    "seasonal_ar": _STATIONARY,
    "seasonal_ma": _INVERTIBLE,
}
"""The arguments that give lag polynomials, in `whittle`'s order, with their regions."""

# The leading coefficients of the autoregressions that a fit tries whatever the data are. The values
# are empirical.
_WHITE_NOISE = ()
_LONG_MEMORY = (0.9,)
_NEAR_RANDOM_WALK = (0.995,)
_DAMPED_WAVE = (1.5, -0.6)
_ALTERNATION = (-0.7,)

_NEARLY_OVERDIFFERENCED = -0.9
"""The first coefficient of a seasonal moving average that is tried too. The exact likelihood may
have a maximum near −1 that Whittle's lacks."""


def multiplied(polynomial: Array, coefficients: Array, stride: int = 1) -> Array:
    """Multiply a lag polynomial by 1 + c₁ Bˢ + c₂ B²ˢ + …, with s = `stride` and a column c."""
    order = coefficients.shape[-2]
    if order == 0:
        return polynomial
    added_degree = order * stride
    product = pad(polynomial, bottom=added_degree)
    for j in range(order):
        lag = (j + 1) * stride
        lagged = pad(polynomial, top=lag, bottom=added_degree - lag)
        product = product + coefficients[..., j : j + 1, :] * lagged
    return product


def stationary_arma(
    ar_polynomial: Array, ma_polynomial: Array, variance: Array, name: str, priority: Priority
) -> Model:
    """Return the model of (1 − φ₁ B − … − φ_p Bᵖ) y = (1 + θ₁ B + … + θ_q B^q) ε.

    It has n = max(p, q + 1) states, which are named after `name`. The first is y. State j is what
    the past and the present add to the value of y that is j steps ahead. For n = 3,

            ⎡ φ₁  1  0 ⎤             ⎡ 1  ⎤
        A = ⎢ φ₂  0  1 ⎥,    noise = ⎢ θ₁ ⎥ ε,    C = [1 0 0].
            ⎣ φ₃  0  0 ⎦             ⎣ θ₂ ⎦

    Raises
    ------
    Unstable
        If the autoregression is not stable.
    """
    like = ar_polynomial
    phi = -ar_polynomial[..., 1:, :]
    p = phi.shape[-2]
    q = ma_polynomial.shape[-2] - 1
    n = max(p, q + 1)
    A = pad(phi, right=n - 1, bottom=n - p) + eye(n, like, shift=1)
    noise = shocks("variance", variance, loading=pad(ma_polynomial, bottom=n - (q + 1)))
    C = eye(1, like, columns=n)
    return assemble(A, noise, C, numbered(name, n), priority, starts_stationary=True)


def unstable_polynomial(
    name: str, coefficients: Array, error: Unstable, *remedies: str | None
) -> ValueError:
    """Return the error that blames the argument `name` for an unstable process."""
    return ValueError(
        f"{name} must be stable, but {shown_unstable_values(coefficients, error)} has a root on or "
        f"inside the unit circle, to within rounding. {' '.join(filter(None, remedies))}"
    )


# Starts for a fit


def _order(name: str, coefficients: Any) -> int:
    """Count the coefficients of an argument, which may be free, a batch or a single number."""
    if holds_free(coefficients):
        return int(as_cells(name, coefficients).size)
    array = take(name, coefficients).array
    if array.ndim == 0:
        return 1
    return int(array.shape[-1])


def _plain_autoregressions(order: int) -> np.ndarray:
    """Return the options for `ar` that do not depend on the data, (options, order)."""
    oscillation = _DAMPED_WAVE if order > 1 else _ALTERNATION
    candidates = (_WHITE_NOISE, _LONG_MEMORY, _NEAR_RANDOM_WALK, oscillation)
    options = np.zeros((len(candidates), order))
    for row, candidate in zip(options, candidates, strict=True):
        row[: len(candidate)] = candidate[:order]
    return options


def _polynomial_options(arguments: Arguments, sensor: int, data: Summary) -> dict[str, np.ndarray]:
    """Return the options of each polynomial, (series, options, order), which are tried together.

    First come the maxima of Whittle's likelihood. Then come plain autoregressions, beside which the
    other polynomials have coefficients of zero. Last comes the best maximum once more, with its
    seasonal moving average near the edge.
    """
    orders = {name: _order(name, arguments.get(name, ())) for name in _POLYNOMIALS}
    is_seasonal = orders["seasonal_ar"] or orders["seasonal_ma"]
    period = arguments["period"] if is_seasonal else 1
    frequencies, power = data.periodogram(sensor)
    maxima = whittle(frequencies, power, tuple(orders.values()), period)

    plain_ar = _plain_autoregressions(orders["ar"])
    options = {}
    for name, fitted in zip(_POLYNOMIALS, maxima, strict=True):
        plain = plain_ar
        if name != "ar":
            plain = np.zeros((len(plain_ar), orders[name]))
        kinds = [fitted, for_all_series(plain, data)]
        if orders["seasonal_ma"]:
            near_the_edge = fitted[:, :1].copy()
            if name == "seasonal_ma":
                near_the_edge[...] = 0
                near_the_edge[..., 0] = _NEARLY_OVERDIFFERENCED
            kinds.append(near_the_edge)
        options[name] = np.concatenate(kinds, axis=1)
    return options


def arma_kinds(sensor: int = 0) -> dict[str, Kind]:
    """Describe the polynomials and the variance of an ARMA process that this sensor reads."""

    def guess(slot: Slot, data: Summary) -> np.ndarray:
        call = id(slot.arguments)
        if call not in data.memo:  # one search serves all polynomials of a part
            data.memo[call] = _polynomial_options(slot.arguments, sensor, data)
        options: np.ndarray = data.memo[call][slot.name]
        return options

    kinds = {
        name: Kind(rank=1, region=region, guess=guess, group="arma")
        for name, region in _POLYNOMIALS.items()
    }
    return kinds | {"variance": a_variance(sensor=sensor)}
