"""Continuous-time linear models, sampled at any times."""

from __future__ import annotations

import math
from typing import Any

from .._backend import Array, all_true, backend, detach, namespace, tree_map
from .._data.part_inputs import times_for
from .._data.times import Times, intervals, take_times
from .._linalg.matrices import eye, hstack, nan_unless, vstack
from .._model.gaussians.checks import as_matrix, count
from .._model.gaussians.distributions import Gaussian, make_conditional
from .._model.gaussians.reading import Input, Priority, gather
from .._model.gaussians.stationary import stationary
from .._model.model import Model
from . import _guesses
from ._discretise import discretise
from ._making import part
from ._pieces import assemble, is_batch, number


def _steps(times: Any, unit: Any) -> tuple[Times | None, Input]:
    """Read the times, and their differences. Times that are left open get a single one."""
    taken = None if times is None else take_times("times", times)
    return taken, intervals(taken or [0, 0], unit)


def _sampled(
    drift: Array,
    diffusion: Array,
    dt: Array,
    C: Array,
    names: list[str],
    priority: Priority,
    initial: Gaussian | None,
    times: Times | None,
) -> Model:
    A, process = discretise(drift, diffusion, dt[..., None])
    if all_true(namespace(A).isfinite(A)) is False:
        raise ValueError(
            "times must be close enough for the transitions to stay finite, but one overflows. "
            "Check the sign and the time unit of the drift."
        )
    if not backend(dt).readable(dt):  # so that it could not be checked
        A = nan_unless(dt[..., None] >= 0, A)
    if times is None:  # with no transitions, it cannot be used as it is
        A, process = tree_map(lambda x: x[..., :0, :, :], (A, process))
    model = assemble(A, process, C, names, priority)
    if initial is not None:
        model = Model(initial, model.transition, model.observation, names=names)
    dates = (times.array,) if times is not None and times.kind == "dates" else ()
    return model._replace(_intervals=(detach(dt),), _dates=dates)


@part(_guesses.continuous, times_for)
def continuous(
    drift: Any,
    diffusion: Any,
    times: Any,
    *,
    observed: Any = None,
    initial: Gaussian | None = None,
    unit: Any = None,
) -> Model:
    """The solution of dx = drift x dt + diffusion dW, at the given times.

    Parameters
    ----------
    drift : (n, n)
    diffusion : (n, k)
        W is a standard Wiener process with k components.
    times : (T,) or None
        Numbers, dates or durations, which must not decrease. None leaves them open: they then
        come from the index of y, or from `Stream.update(y, time=)`.
    observed : (m, n), optional
        The observation's matrix. By default the first state is observed.
    initial : Gaussian, optional
        The state at `times[0]`. By default it is diffuse.
    unit : str or duration, optional
        What one unit of time is, for dates: "ns", "us", "ms", "s", "min", "h", "D", "W", "M" or
        "Y". A year is 365.2425 days, and a month a twelfth of that.
    """
    times, steps = _steps(times, unit)
    (drift, diffusion, dt, observed), priority = gather(
        drift=drift, diffusion=diffusion, times=steps, observed=observed
    )
    drift = as_matrix("drift", drift, "Pass a square matrix.")
    diffusion = as_matrix("diffusion", diffusion, "Write a single column as [[a], [b], ...].")
    n = drift.shape[-1]
    own = [tuple(x.shape[-2:] if is_batch(x) else x.shape) for x in (drift, diffusion)]
    if own[0] != (n, n) or own[1][:-1] != (n,):
        raise ValueError(
            f"drift must have shape (n, n) and diffusion (n, k), but got {own[0]} and "
            f"{own[1]}. Give both one row for each state."
        )
    C = (
        eye(1, drift, n)
        if observed is None
        else as_matrix("observed", observed, "Write a row as [[a, b, ...]].")
    )
    return _sampled(drift, diffusion, dt, C, [f"x{i}" for i in range(n)], priority, initial, times)


def _derivatives(name: str, n: int) -> list[str]:
    return [name, *(f"{name}.derivative.{j}" for j in range(1, n))]


@part(_guesses.integrated_wiener, times_for)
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
    times, steps = _steps(times, unit)
    (dt, variance), priority = gather(times=steps, variance=variance)
    size = namespace(dt).sqrt(number("variance", variance, least=0))
    drift, diffusion = eye(n, dt, shift=1), size * eye(n, dt, 1, shift=1 - n)
    return _sampled(
        drift, diffusion, dt, eye(1, dt, n), _derivatives("wiener", n), priority, initial, times
    )


@part(_guesses.matern, times_for)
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
    times, steps = _steps(times, unit)
    (dt, lengthscale, variance), priority = gather(
        times=steps, lengthscale=lengthscale, variance=variance
    )
    rate = math.sqrt(2 * nu) / number("lengthscale", lengthscale, above=0)
    # The drift is the companion matrix of (s + rate)ⁿ.
    last = hstack([-math.comb(n, j) * rate ** (n - j) for j in range(n)])
    drift = vstack([eye(n - 1, dt, n, shift=1), last])
    size = namespace(dt).sqrt(number("variance", variance, least=0) / math.comb(2 * n - 2, n - 1))
    diffusion = size * (2 * rate) ** nu * eye(n, dt, 1, shift=1 - n)
    A, process = discretise(
        drift, diffusion, 1 / detach(rate[None, ...] if rate.ndim == 2 else rate)
    )
    initial = stationary(make_conditional(A, None, process, priority))
    return _sampled(
        drift, diffusion, dt, eye(1, dt, n), _derivatives("matern", n), priority, initial, times
    )
