"""Sensor noise that is correlated in time, as states of an ARMA process."""

from __future__ import annotations

from typing import Any

from .._linalg.matrices import eye, mm
from .._model.components import as_one_component
from .._model.description import Arguments, LagPolynomial
from .._model.gaussians.distributions import exact_map
from .._model.gaussians.reading import gather
from .._model.gaussians.stationary import Unstable
from .._model.model import Model, sensor_count, with_components
from ._arguments import DISTRIBUTION, SETTING
from ._arma import arma_kinds, multiplied, stationary_arma, unstable_polynomial
from ._checks import expect_model, require_order, selector, series_in, vector
from ._making import Fitting, part
from ._orders import as_an_order, doubtful_moving_averages

_FOR_A_WANDERING_NOISE = "For a noise that wanders, add parts.level instead."


def _fitting(arguments: Arguments) -> Fitting:
    kinds = arma_kinds(arguments["sensor"])
    return Fitting(kinds={name: kinds[name] for name in ("ar", "variance", "ma")})


def _polynomials(arguments: Arguments) -> tuple[LagPolynomial, ...]:
    ar = LagPolynomial(
        argument="ar",
        if_wandering=_FOR_A_WANDERING_NOISE,
        if_cancelled="Lower both orders by one, and give the model a level.",
    )
    return ar, LagPolynomial(argument="ma", is_moving_average=True)


@part(
    _fitting,
    arguments={"model": DISTRIBUTION, "sensor": SETTING},
    is_component=False,
    advice=lambda call: doubtful_moving_averages(call.arguments, "ma"),
    vectors=("ar", "ma"),
    polynomials=_polynomials,
    has_timeless_start=True,
)
def coloured_noise(model: Model, ar: Any, variance: Any, *, ma: Any = (), sensor: int = 0) -> Model:
    """Add stationary ARMA noise to one sensor, as new states after the model's own.

    `variance` is that of the noise's innovations; see `arima`. A sensor with no white noise
    of its own becomes an exact observation of the larger state.
    """
    expect_model(model)
    given_ar = ar
    (ar, ma, variance), priority = gather(ar=ar, ma=ma, variance=variance)
    ar = vector("ar", ar)
    ma = vector("ma", ma)
    series = series_in(ar, ma, variance)
    require_order("ar", ar, series)
    require_order("ma", ma, series)
    one = eye(1, ar)
    try:
        noise = stationary_arma(
            multiplied(one, -ar), multiplied(one, ma), variance, f"noise{sensor}", priority
        )
    except Unstable as error:
        order = as_an_order("ar", given_ar)
        raise unstable_polynomial("ar", ar, error, order, _FOR_A_WANDERING_NOISE) from error

    # The process has one row of C, which becomes this sensor's. The other sensors get zeros.
    pick = selector("sensor", [sensor], sensor_count(model), one)
    observation = exact_map(mm(pick.mT, noise.observation.matrix), priority=priority)
    noise = noise._replace(observation=observation)
    return model + with_components(noise, as_one_component("coloured_noise", observation))
