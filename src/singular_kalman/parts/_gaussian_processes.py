"""Gaussian processes in time that have an exact state-space form: integrated Wiener and Matérn.

The n states of both are a value and its first n − 1 derivatives. The value is observed, and white
noise drives the last derivative. For n = 3,

            ⎡ 0   1   0  ⎤                 ⎡ 0 ⎤
    drift = ⎢ 0   0   1  ⎥,    diffusion = ⎢ 0 ⎥,    C = [1 0 0].
            ⎣ a₀  a₁  a₂ ⎦                 ⎣ σ ⎦
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import Array, all_true, detach, namespace, tracked
from .._fitting.family import regions
from .._fitting.family.slots import Kind, Slot
from .._linalg.matrices import eye, hstack, vstack, zeros
from .._model.description import Arguments
from .._model.gaussians.checks import count
from .._model.gaussians.distributions import Gaussian, make_conditional, make_gaussian
from .._model.gaussians.noise import Noise
from .._model.gaussians.reading import Priority, gather
from .._model.gaussians.stationary import Unstable, stationary
from .._model.model import Model
from ._arguments import DISTRIBUTION, SETTING
from ._checks import number, series_in
from ._closed_forms import (
    FORGOTTEN_AFTER,
    MOST_MATERN_STATES,
    MOST_WIENER_STATES,
    matern_step,
    wiener_step,
)
from ._guesses import a_variance, for_all_series
from ._making import Fitting
from ._sampling import (
    Process,
    continuous_part,
    mean_interval,
    require_room,
    sampled,
    step_lengths,
    time_scales,
)

_SHARE_PER_INTEGRATION = 0.1
"""Each integration shrinks the start of the variance by this factor. The value is empirical."""


_HIGHEST_ORDER = 170
"""A transition holds 1 / order!, and this is the last factorial within the range of float64."""


def _require_in_range(name: str, value: float, remedy: str) -> None:
    if value > _HIGHEST_ORDER:
        raise ValueError(
            f"{name} must be at most {_HIGHEST_ORDER}, beyond which the transition leaves the "
            f"range of floats, but got {value}. {remedy}"
        )


def _state_names(name: str, n: int) -> list[str]:
    return [name, *(f"{name}.derivative.{j}" for j in range(1, n))]


def _last_state(n: int, like: Array) -> Array:
    """Return the column (0, …, 0, 1)."""
    return eye(n, like, columns=1, shift=1 - n)


def _fitting_wiener(arguments: Arguments) -> Fitting:
    def share(slot: Slot) -> float:
        # Over a time t, the value gains a variance like t^(2 order + 1).
        order = arguments["order"]
        gain = mean_interval(slot.arguments) ** (2 * order + 1)
        return float(_SHARE_PER_INTEGRATION**order / gain)

    return Fitting(kinds={"variance": a_variance(share)}, lags=(1,))


def _wiener_process(n: int, variance: Array) -> Process:
    # The last derivative is the Wiener process itself, so all aⱼ are 0, and σ² is the variance.
    variance = number("variance", variance, least=0)
    sigma = namespace(variance).sqrt(variance)
    return Process(
        drift=eye(n, sigma, shift=1),
        diffusion=sigma * _last_state(n, sigma),
        formula=wiener_step if n <= MOST_WIENER_STATES else None,
        parameters=(sigma,),
    )


def _wiener_process_of(arguments: Arguments) -> Process:
    (variance,), _ = gather(variance=arguments["variance"])
    return _wiener_process(int(arguments["order"]) + 1, variance)


@continuous_part(_fitting_wiener, _wiener_process_of, order=SETTING, initial=DISTRIBUTION)
def integrated_wiener(
    order: int,
    times: Any,
    variance: Any = 1.0,
    *,
    initial: Gaussian | None = None,
    unit: Any = None,
) -> Model:
    """A Wiener process of this variance per unit time, integrated `order` times.

    The states are the value and its `order` derivatives, and start diffuse unless `initial`
    is given. Order 1 gives cubic splines. `times` and `unit` are those of `continuous`.
    """
    n = count("order", order, 0) + 1
    (dt, variance), priority = gather(times=step_lengths(times, unit), variance=variance)
    remedy = "Order 1 gives cubic splines."
    require_room(f"order={order}", remedy, n, 1, dt, series_in(variance))
    _require_in_range("order", order, remedy)
    return sampled(
        process=_wiener_process(n, variance),
        C=eye(1, dt, columns=n),
        dt=dt,
        has_times=times is not None,
        initial=initial,
        names=_state_names("wiener", n),
        priority=priority,
    )


def _matern_process(nu: float, lengthscale: Array, variance: Array) -> Process:
    # The value solves (d/dt + rate)ⁿ y = σ dW/dt, so −aⱼ is the coefficient of sʲ in (s + rate)ⁿ.
    n = int(nu + 0.5)
    rate = math.sqrt(2 * nu) / number("lengthscale", lengthscale, above=0)
    last_row = hstack([-math.comb(n, j) * rate ** (n - j) for j in range(n)])

    # Its stationary variance is σ² binomial(2 n − 2, n − 1) / (2 rate)^(2 nu).
    std = namespace(rate).sqrt(number("variance", variance, least=0))
    sigma = std * (2 * rate) ** nu / math.sqrt(math.comb(2 * n - 2, n - 1))
    return Process(
        drift=vstack([eye(n - 1, rate, columns=n, shift=1), last_row]),
        diffusion=sigma * _last_state(n, rate),
        formula=matern_step if n <= MOST_MATERN_STATES else None,
        parameters=(rate, std),
    )


def _matern_process_of(arguments: Arguments) -> Process:
    arrays, _ = gather(lengthscale=arguments["lengthscale"], variance=arguments["variance"])
    return _matern_process(arguments["nu"], *arrays)


def _require_derivatives_in_range(process: Process, n: int) -> None:
    """Refuse a lengthscale so short that the variance of the last derivative overflows."""
    rate, std = detach(process.parameters)
    if n == 1:
        return
    with np.errstate(over="ignore"):
        variance = (std * rate ** (n - 1)) ** 2
    if all_true(namespace(variance).isfinite(variance)) is False:
        raise ValueError(
            f"lengthscale must leave the process's derivatives a finite variance in {rate.dtype}, "
            "but is too short for that. Measure time in units near the lengthscale."
        )


def _stationary_start(process: Process, priority: Priority) -> Gaussian:
    """Return the stationary distribution of a Matérn process.

    The transition over a step of any length has that distribution. With a step of 1 / rate, few
    doublings find it, however close the user's times are.
    """
    rate, _ = process.parameters
    if rate.ndim == 2:  # a batch already has a time axis
        rate = rate[None, ...]
    if process.formula is None or tracked(process.parameters):
        A, noise = process.steps(1 / detach(rate))
        return stationary(make_conditional(A, offset=None, noise=noise, priority=priority))

    # A step that forgets all of the past has that distribution as its noise.
    _, noise = process.steps(FORGOTTEN_AFTER / rate)
    factor = noise.root()[..., 0, :, :]
    mean = zeros(factor.shape[:-1], factor)
    return make_gaussian(mean, Noise(factor=factor, cov=None), None, priority)


def _fitting_matern(arguments: Arguments) -> Fitting:
    lengthscale = Kind(
        rank=0,
        region=regions.Above(least=0, step=mean_interval(arguments)),
        guess=lambda slot, data: for_all_series(time_scales(slot, data), data),
    )
    return Fitting(kinds={"lengthscale": lengthscale, "variance": a_variance()})


@continuous_part(_fitting_matern, _matern_process_of, nu=SETTING)
def matern(
    nu: float, times: Any, lengthscale: Any = 1.0, variance: Any = 1.0, *, unit: Any = None
) -> Model:
    """The stationary Gaussian process with a Matérn kernel of smoothness `nu` = 1/2, 3/2, ….

    The states are the value and its `nu` − 1/2 derivatives. With r = √(2 nu) |t − t'| /
    `lengthscale`, the kernel for nu = 3/2 is `variance` (1 + r) exp(−r). `times` and `unit`
    are those of `continuous`.
    """
    if not (nu > 0 and float(nu + 0.5).is_integer()):
        raise ValueError(
            f"nu must be 0.5, 1.5, 2.5 and so on, but got {nu}. Take the nearest of them."
        )
    n = int(nu + 0.5)
    (dt, lengthscale, variance), priority = gather(
        times=step_lengths(times, unit), lengthscale=lengthscale, variance=variance
    )
    remedy = "The usual values are 0.5, 1.5 and 2.5."
    require_room(f"nu={nu}", remedy, n, 1, dt, series_in(lengthscale, variance))
    _require_in_range("nu", nu, remedy)

    process = _matern_process(nu, lengthscale, variance)
    _require_derivatives_in_range(process, n)
    try:
        initial = _stationary_start(process, priority)
    except Unstable as error:
        raise ValueError(
            f"nu must be low enough for its {n} states to keep their digits in {dt.dtype}, but got "
            f"{nu}. {remedy} Also measure time in units near the lengthscale."
        ) from error
    return sampled(
        process=process,
        C=eye(1, dt, columns=n),
        dt=dt,
        has_times=times is not None,
        initial=initial,
        names=_state_names("matern", n),
        priority=priority,
    )
