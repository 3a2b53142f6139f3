"""Seasonal ARIMA."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import Array, snapshot
from .._fitting.family import regions
from .._fitting.family.free import as_cells, holds_free
from .._fitting.family.slots import Kind, Slot, Weighs
from .._fitting.starts.statistics import Summary
from .._fitting.starts.whittle import whittle
from .._linalg.matrices import constant, eye, hstack, pad, vstack
from .._model.description import Arguments, Facts
from .._model.gaussians.checks import count
from .._model.gaussians.distributions import exact_map, make_conditional
from .._model.gaussians.noise import mix
from .._model.gaussians.reading import gather, take
from .._model.gaussians.stationary import Unstable
from .._model.model import Model, make_model
from .._model.stacking import stack_gaussians
from ._arguments import SETTING
from ._guesses import MEANS, a_variance, for_all_series
from ._making import Fitting, part
from ._pieces import (
    NOT_STABLE,
    assemble,
    flat_start,
    number,
    numbered,
    require_states,
    shocks,
    shown_value,
    values_in,
    vector,
)


def _times(polynomial: Array, coefficients: Array, stride: int) -> Array:
    """Multiply a column of coefficients by 1 + Σ_j coefficients[j] B^((j + 1) stride)."""
    added = coefficients.shape[-2] * stride
    result = pad(polynomial, bottom=added)
    for j in range(coefficients.shape[-2]):
        shift = (j + 1) * stride
        result = result + coefficients[..., j : j + 1, :] * pad(
            polynomial, top=shift, bottom=added - shift
        )
    return result


_POLYNOMIALS = {
    "ar": regions.Stationary(),
    "ma": regions.Invertible(),
}
_POLYNOMIALS |= {"seasonal_ar": _POLYNOMIALS["ar"], "seasonal_ma": _POLYNOMIALS["ma"]}
"""The arguments that are lag polynomials, each with its valid region."""


def _order(name: str, coefficients: Any) -> int:
    if holds_free(coefficients):
        return int(as_cells(name, coefficients).size)
    array = take(name, coefficients).array
    return int(array.shape[-1]) if array.ndim else 1


def _polynomial_options(arguments: Arguments, sensor: int, data: Summary) -> dict[str, np.ndarray]:
    """Return Whittle's maxima, and then no correlation at all, and ever longer memories."""
    orders = tuple(_order(name, arguments.get(name, ())) for name in _POLYNOMIALS)
    frequencies, power = data.periodogram(sensor)
    maxima = whittle(frequencies, power, orders, arguments.get("period") or 1)

    plain = [np.zeros((4, order)) for order in orders]
    ar = plain[0]
    ar[1:, :1] = [[0.9], [0.995], [0.9]]
    ar[3:, :2] = [1.5, -0.6] if orders[0] > 1 else -0.7  # an oscillation
    return {
        name: np.concatenate([fitted, for_all_series(others, data)], axis=1)
        for name, fitted, others in zip(_POLYNOMIALS, maxima, plain, strict=True)
    }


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


def _require_room(d: int, D: int, period: int, seasonal_order: int) -> None:
    require_states("differences", d, d, "Most series need 1 or 2.")
    require_states("seasonal_differences", D, D, "Most series need no more than 1.")
    remedy = "For a long season, add parts.seasonal(period, harmonics=...) instead."
    require_states("period", period, d + period * (D + seasonal_order), remedy)


def _unstable(ar: Array, seasonal_ar: Array, error: Unstable) -> ValueError:
    """Blame the polynomial whose inverse roots reach further out."""

    def largest_modulus(coefficients: Array) -> float:
        return max(np.abs(np.roots([1, *-values_in(coefficients, error)])), default=0.0)

    if largest_modulus(seasonal_ar) > largest_modulus(ar):
        return ValueError(
            f"seasonal_ar must be stable, but {shown_value(seasonal_ar, error)} {NOT_STABLE}. "
            "For a season that wanders, pass seasonal_differences=1."
        )
    return ValueError(
        f"ar must be stable, but {shown_value(ar, error)} {NOT_STABLE}. For a series that wanders, "
        "pass differences=1."
    )


def _fitting(arguments: Arguments) -> Fitting:
    mean = Kind(
        rank=0,
        region=MEANS,
        guess=lambda slot, data: data.centre[:, :1],
        size=lambda slot, data: np.sqrt(data.spread[:, 0]),
        weighs=Weighs.CONSTANT,
    )
    d = arguments["differences"]
    D = arguments["seasonal_differences"]
    lags: tuple[int, ...] = ()
    if isinstance(d, int) and isinstance(D, int):  # or else the part will refuse them
        _require_room(d, D, period=1, seasonal_order=0)
        lags = (1,) * d + (arguments["period"],) * D
    return Fitting(kinds=arma_kinds() | {"mean": mean}, lags=lags)


def _facts(arguments: Arguments, facts: Facts) -> Facts:
    return Facts(moving_averages=(arguments["ma"], arguments["seasonal_ma"]))


@part(
    _fitting,
    arguments={"differences": SETTING, "seasonal_differences": SETTING, "period": SETTING},
    facts=_facts,
    offset_is_mean=True,
)
def arima(
    ar: Any = (),
    ma: Any = (),
    variance: Any = 1.0,
    *,
    differences: int = 0,
    seasonal_ar: Any = (),
    seasonal_ma: Any = (),
    seasonal_differences: int = 0,
    period: int | None = None,
    mean: Any = None,
) -> Model:
    """A seasonal ARIMA process, with the signs that statsmodels uses.

    With the lag operator B, s = `period` and w = (1 − B)^d (1 − Bˢ)^D y − `mean`,

        (1 − ar₁ B − …)(1 − seasonal_ar₁ Bˢ − …) w = (1 + ma₁ B + …)(1 + seasonal_ma₁ Bˢ + …) ε

    where ε has this `variance`. The autoregressive part must be stable, and starts stationary.
    The d + s D values of y before the data start diffuse.
    """
    named = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    (*arrays, variance, mean), priority = gather(**named, variance=variance, mean=mean)
    ar, ma, seasonal_ar, seasonal_ma = map(vector, named, arrays)
    d = count("differences", differences, 0)
    D = count("seasonal_differences", seasonal_differences, 0)
    s = count("period", period, 2) if D or seasonal_ar.shape[-2] or seasonal_ma.shape[-2] else 1
    _require_room(d, D, s, seasonal_order=max(seasonal_ar.shape[-2], seasonal_ma.shape[-2]))
    one = eye(1, ar)
    left = -_times(_times(one, -ar, 1), -seasonal_ar, s)[..., 1:, :]
    right = _times(_times(one, ma, 1), seasonal_ma, s)
    n = max(left.shape[-2], right.shape[-2])
    A = pad(left, right=n - 1, bottom=n - left.shape[-2]) + eye(n, one, shift=1)
    process = shocks("variance", variance, pad(right, bottom=n - right.shape[-2]))
    try:
        model = assemble(A, process, eye(1, one, n), numbered("arma", n), priority, stable=True)
    except Unstable as error:
        raise _unstable(ar, seasonal_ar, error) from error
    mean = None if mean is None else number("mean", mean)[..., 0, :]
    if d + D == 0:
        return model._replace(observation=model.observation._replace(_offset=mean))
    summing = one
    for stride in [1] * d + [s] * D:
        summing = _times(summing, constant([[-1.0]], one), stride)
    lags = summing.shape[0] - 1
    C = hstack([eye(1, one, n), -summing[1:, :].mT])
    # The added states are the latest values of y: the first takes y, and the rest shift.
    A = vstack([pad(A, right=lags), C, eye(lags - 1, one, n + lags, shift=n)])
    offset = None if mean is None else mean * eye(1, one, n + lags, shift=n)[0, :]
    return make_model(
        stack_gaussians(model.initial, flat_start(lags, one, priority), priority),
        make_conditional(A, offset, mix([(eye(n + lags, one, n), process)]), priority),
        exact_map(C, snapshot(mean), priority),
        [*model.names, *(f"lag.{j + 1}" for j in range(lags))],
    )
