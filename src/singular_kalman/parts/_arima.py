"""Seasonal ARIMA: a stationary ARMA process for the differences of y, and states that sum it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import Array, snapshot
from .._fitting.family.slots import Kind, Weighs
from .._linalg.matrices import constant, eye, hstack, pad, vstack
from .._model.description import Arguments, Facts
from .._model.gaussians.checks import count
from .._model.gaussians.distributions import exact_map, make_conditional
from .._model.gaussians.noise import mix
from .._model.gaussians.reading import Priority, gather
from .._model.gaussians.stationary import Unstable
from .._model.model import Model, make_model, state_count
from .._model.stacking import stack_gaussians
from ._arguments import SETTING
from ._arma import arma_kinds, multiplied, stationary_arma, unstable_polynomial
from ._assembly import diffuse_start
from ._checks import number, require_states, unstable_values, vector
from ._guesses import MEANS
from ._making import Fitting, part


def _require_room(d: int, D: int, period: int, seasonal_order: int) -> None:
    """Refuse orders whose states cannot fit in memory. d and D count the differences."""
    require_states("differences", d, d, "Most series need 1 or 2.")
    require_states("seasonal_differences", D, D, "Most series need no more than 1.")
    remedy = "For a long season, add parts.seasonal(period, harmonics=...) instead."
    require_states("period", period, d + period * (D + seasonal_order), remedy)


def _blame(ar: Array, seasonal_ar: Array, error: Unstable) -> ValueError:
    """Return the error for whichever of the two polynomials has the larger inverse root."""

    def largest_modulus(coefficients: Array) -> float:
        inverse_roots = np.roots([1, *-unstable_values(coefficients, error)])
        return max(np.abs(inverse_roots), default=0.0)

    if largest_modulus(seasonal_ar) > largest_modulus(ar):
        remedy = "For a season that wanders, pass seasonal_differences=1."
        return unstable_polynomial("seasonal_ar", seasonal_ar, error, remedy)
    return unstable_polynomial("ar", ar, error, "For a series that wanders, pass differences=1.")


def _integrated(arma: Model, mean: Array | None, lags: list[int], priority: Priority) -> Model:
    """Return the model of a y whose differences at these `lags` are the `arma` process plus `mean`.

    Multiplied out, the differences are 1 − δ₁ B − … − δ_k Bᵏ. The states are the n of the ARMA
    process, whose first is w, and then the k previous values of y, the latest first. So

        y = w + δ₁ y₋₁ + … + δ_k y₋ₖ + mean = C x + mean,

            ⎡ A_arma  0  0 ⎤
        A = ⎢ ───── C ──── ⎥.
            ⎣   0     I  0 ⎦

    The row C stores y as the latest value, and so has the offset `mean` too. The rows below it move
    the other values one place on. Only the ARMA states have noise.
    """
    like = arma.transition.matrix
    differences = eye(1, like)
    for lag in lags:
        differences = multiplied(differences, constant([[-1.0]], like), stride=lag)
    delta = -differences[1:, :].mT
    n = state_count(arma)
    k = delta.shape[-1]

    C = hstack([eye(1, like, columns=n), delta])
    move_on = eye(k - 1, like, columns=n + k, shift=n)
    A = vstack([pad(arma.transition.matrix, right=k), C, move_on])
    b = None
    if mean is not None:
        b = mean * eye(1, like, columns=n + k, shift=n)[0, :]
    noise = mix([(eye(n + k, like, columns=n), arma.transition._noise)])
    return make_model(
        initial=stack_gaussians(arma.initial, diffuse_start(k, like, priority), priority),
        transition=make_conditional(A, b, noise, priority),
        observation=exact_map(C, snapshot(mean), priority),
        names=[*arma.names, *(f"lag.{j + 1}" for j in range(k))],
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
    (ar, ma, seasonal_ar, seasonal_ma, variance, mean), priority = gather(
        ar=ar, ma=ma, seasonal_ar=seasonal_ar, seasonal_ma=seasonal_ma, variance=variance, mean=mean
    )
    ar = vector("ar", ar)
    ma = vector("ma", ma)
    seasonal_ar = vector("seasonal_ar", seasonal_ar)
    seasonal_ma = vector("seasonal_ma", seasonal_ma)
    d = count("differences", differences, 0)
    D = count("seasonal_differences", seasonal_differences, 0)
    seasonal_order = max(seasonal_ar.shape[-2], seasonal_ma.shape[-2])
    s = 1
    if D or seasonal_order:
        s = count("period", period, 2)
    _require_room(d, D, s, seasonal_order)

    one = eye(1, ar)
    ar_polynomial = multiplied(multiplied(one, -ar), -seasonal_ar, stride=s)
    ma_polynomial = multiplied(multiplied(one, ma), seasonal_ma, stride=s)
    try:
        arma = stationary_arma(ar_polynomial, ma_polynomial, variance, "arma", priority)
    except Unstable as error:
        raise _blame(ar, seasonal_ar, error) from error

    if mean is not None:
        mean = number("mean", mean)[..., 0, :]
    if d + D == 0:
        return arma._replace(observation=arma.observation._replace(_offset=mean))
    return _integrated(arma, mean, [1] * d + [s] * D, priority)
