"""Seasonal ARIMA: a stationary ARMA process for the differences of y, and states that sum it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend import Array, namespace, snapshot
from .._fitting.family.slots import Kind, Weighs
from .._linalg.matrices import constant, eye, hstack, pad, vstack
from .._model.description import Arguments, LagPolynomial, Waves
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
from ._checks import (
    MATRICES_IF_STATIONARY,
    are_few,
    number,
    require_order,
    require_states,
    series_in,
    unstable_values,
    vector,
)
from ._guesses import MEANS
from ._making import Call, Fitting, part
from ._orders import (
    ARIMA_ORDERS,
    arima_of_orders,
    as_an_order,
    doubtful_moving_averages,
    is_order,
    orders_of_call,
)

_FOR_A_LONG_SEASON = "For a long season, add parts.seasonal(period, harmonics=...) instead."

_SEASONAL_ARGUMENTS = frozenset({"seasonal_ar", "seasonal_ma", "seasonal_differences"})

_MATRICES_TO_INTEGRATE = 5
"""Adding the states for the differences holds so many matrices of the whole model at once."""


def _require_room_for_differences(
    d: int, D: int, period: int, arma_states: int, series: int
) -> None:
    """Refuse differences whose states cannot fit in memory. d and D count them."""
    matrices = _MATRICES_TO_INTEGRATE * series
    if d:
        require_states("differences", d, d, "Most series need 1 or 2.", matrices)
    if D:
        require_states("seasonal_differences", D, D, "Most series need no more than 1.", matrices)
        require_states("period", period, arma_states + d + period * D, _FOR_A_LONG_SEASON, matrices)


def _require_room(polynomials: dict[str, Array], d: int, D: int, period: int, series: int) -> None:
    """Refuse orders whose states cannot fit in memory, given the columns of coefficients."""
    p, q, P, Q = (x.shape[-2] for x in polynomials.values())
    n = max(p + period * P, q + period * Q + 1)
    if are_few(MATRICES_IF_STATIONARY * series * (n + d + period * D) ** 2):
        return
    for name, x in polynomials.items():
        require_order(name, x, series)
    _require_room_for_differences(d, D, period, n, series)
    if P or Q:
        require_states("period", period, n, _FOR_A_LONG_SEASON, MATRICES_IF_STATIONARY * series)


def _take_period(period: Any) -> int:
    if period is None:
        raise TypeError(
            "period must be an integer beside seasonal terms, but got None. Pass the number of "
            "steps in a season, such as period=12."
        )
    return count("period", period, 2)


def _one_more_difference(arguments: Arguments) -> str:
    d = arguments["differences"]
    what = "differences that still wander" if d else "a series that wanders"
    return f"For {what}, pass differences={d + 1}."


def _one_more_seasonal_difference(arguments: Arguments) -> str:
    D = arguments["seasonal_differences"]
    what = "a season that still wanders" if D else "a season that wanders"
    return f"For {what}, pass seasonal_differences={D + 1}."


def _for_a_fitted_unit_root(arguments: Arguments) -> str:
    """Without a mean, a root of 1 is the only way for the process to stay away from 0."""
    if arguments["mean"] is not None:
        return _one_more_difference(arguments)
    is_differenced = arguments["differences"] or arguments["seasonal_differences"]
    what = "a series with a drift" if is_differenced else "a series whose mean is not 0"
    return f"For {what}, pass mean=free(). {_one_more_difference(arguments)}"


def _blame(given: Arguments, ar: Array, seasonal_ar: Array, error: Unstable) -> ValueError:
    """Return the error for whichever of the two polynomials has the larger inverse root."""

    def largest_modulus(coefficients: Array) -> float:
        inverse_roots = np.roots([1, *-unstable_values(coefficients, error)])
        return max(np.abs(inverse_roots), default=0.0)

    if largest_modulus(seasonal_ar) > largest_modulus(ar):
        order = as_an_order("seasonal_ar", given["seasonal_ar"])
        return unstable_polynomial(
            "seasonal_ar", seasonal_ar, error, order, _one_more_seasonal_difference(given)
        )
    orders = orders_of_call(given)
    if orders is not None:
        return unstable_polynomial("ar", ar, error, orders)
    order = as_an_order("ar", given["ar"])
    return unstable_polynomial("ar", ar, error, order, _one_more_difference(given))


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
    # The coefficients of k differences add up to 2ᵏ in size.
    if len(lags) >= math.log2(namespace(like).finfo(like.dtype).max):
        raise ValueError(
            f"differences must be few, but the coefficients of {len(lags)} overflow {like.dtype}. "
            "Most series need 1 or 2."
        )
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
        _require_room_for_differences(d, D, period=1, arma_states=0, series=1)
        lags = (1,) * d + (arguments["period"],) * D
    return Fitting(
        kinds=arma_kinds() | {"mean": mean},
        lags=lags,
        when_differenced={"differences": 0, "seasonal_differences": 0},
    )


def _polynomials(arguments: Arguments) -> tuple[LagPolynomial, ...]:
    period = arguments["period"]
    plain = (
        LagPolynomial(
            argument="ar",
            if_wandering=_for_a_fitted_unit_root(arguments),
            if_cancelled="Lower both orders by one, and give the model a mean or a trend.",
        ),
        LagPolynomial(argument="ma", is_moving_average=True),
    )
    if not (is_order(period) and period > 1):
        return plain
    seasonal = (
        LagPolynomial(
            argument="seasonal_ar",
            stride=period,
            if_wandering=_one_more_seasonal_difference(arguments),
            if_cancelled=(
                f"That is a sign of a fixed season: add parts.seasonal({period}) in their place."
            ),
        ),
        LagPolynomial(argument="seasonal_ma", is_moving_average=True, stride=period),
    )
    return plain + seasonal


def _advice(call: Call) -> Iterator[str]:
    arguments = call.arguments
    orders = orders_of_call(arguments) if call.positional >= ARIMA_ORDERS else None
    if orders is not None:
        yield (
            f"This model has ar={arguments['ar']}, ma={arguments['ma']} and "
            f"variance={arguments['variance']}: {orders} If coefficients are meant, write them as "
            "floats."
        )
    else:
        yield from doubtful_moving_averages(arguments, "ma", "seasonal_ma")

    # Seasonal orders of 0 that are spelt out are no mistake: a search over orders passes them.
    if arguments["period"] is not None and _SEASONAL_ARGUMENTS.isdisjoint(call.keywords):
        yield (
            f"period={arguments['period']} has no effect, since the model has no seasonal term. "
            "Give seasonal_ar, seasonal_ma or seasonal_differences, or leave period out."
        )


def _waves(arguments: Arguments) -> Waves | None:
    if not arguments["seasonal_differences"]:
        return None
    period = arguments["period"]
    owner = f"the seasonal difference of arima(period={period})"
    return Waves(owner=owner, period=period, harmonics=period // 2, can_have_fewer=False)


@part(
    _fitting,
    arguments={"differences": SETTING, "seasonal_differences": SETTING, "period": SETTING},
    advice=_advice,
    usage=arima_of_orders(2, 1, 1),
    vectors=("ar", "ma", "seasonal_ar", "seasonal_ma"),
    polynomials=_polynomials,
    waves=_waves,
    offset_is_mean=True,
    has_timeless_start=True,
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
    given = {"ar": ar, "ma": ma, "variance": variance, "seasonal_ar": seasonal_ar}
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
        s = _take_period(period)
    polynomials = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    _require_room(polynomials, d, D, s, series_in(*polynomials.values(), variance))

    one = eye(1, ar)
    ar_polynomial = multiplied(multiplied(one, -ar), -seasonal_ar, stride=s)
    ma_polynomial = multiplied(multiplied(one, ma), seasonal_ma, stride=s)
    try:
        arma = stationary_arma(ar_polynomial, ma_polynomial, variance, "arma", priority)
    except Unstable as error:
        given |= {"differences": d, "seasonal_differences": D}
        raise _blame(given, ar, seasonal_ar, error) from error

    if mean is not None:
        mean = number("mean", mean)[..., 0, :]
    if d + D == 0:
        return arma._replace(observation=arma.observation._replace(_offset=mean))
    return _integrated(arma, mean, [1] * d + [s] * D, priority)
