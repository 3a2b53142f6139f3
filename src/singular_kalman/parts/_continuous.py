"""Continuous-time linear models, sampled at any times."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Array, all_true, backend, detach, namespace, tree_map
from .._data.span import Span
from .._data.time_rows import times_for
from .._data.times import Times, intervals
from .._fitting.family import regions
from .._fitting.family.free import Entry, as_cells, holds_free
from .._fitting.family.slots import Kind, Slot
from .._fitting.starts.statistics import Summary
from .._linalg.matrices import eye, hstack, nan_unless, to_host, vstack
from .._model.description import Arguments, Clock, Facts
from .._model.gaussians.checks import as_matrix, count
from .._model.gaussians.distributions import Gaussian, make_conditional
from .._model.gaussians.reading import Input, Priority, gather, take
from .._model.gaussians.stationary import stationary
from .._model.model import Model
from ._arguments import DISTRIBUTION, SETTING, TIMES, UNIT, Argument
from ._discretise import discretise
from ._guesses import a_variance, any_weights, for_all_series, likely_periods
from ._making import Fitting, part
from ._pieces import assemble, is_batch, number, require_states


def _steps(times: Times | None, unit: Any) -> Input:
    """Return the times between the steps. Times that are left open get a single one."""
    return intervals([0, 0] if times is None else times, unit)


def _for_steps(arguments: Arguments, span: Span) -> Arguments:
    may_start_later = arguments.get("initial") is None
    return {"times": times_for(arguments["times"], arguments["unit"], span, may_start_later)}


def _facts(arguments: Arguments, facts: Facts) -> Facts:
    return Facts(clocks=(Clock(times=arguments["times"], unit=arguments["unit"]),), is_elastic=True)


def _continuous_part(fitting: Callable[[Arguments], Fitting], **roles: Argument) -> Any:
    """Mark a part that takes `times` and `unit`."""
    arguments = {"times": TIMES, "unit": UNIT} | roles
    return part(fitting, arguments=arguments, for_steps=_for_steps, facts=_facts)


def _mean_interval(arguments: Arguments) -> float:
    """Return the mean time between steps, or 1 where that is not known."""
    times = arguments["times"]
    if times is None or holds_free(times):
        return 1.0
    (steps,), _ = gather(times=intervals(times, arguments["unit"]))
    duration = namespace(steps).sum(steps)
    if not backend(duration).readable(duration):
        return 1.0
    mean = float(to_host(duration)) / steps.shape[0]
    return mean if mean > 0 else 1.0


def _time_scales(slot: Slot, data: Summary) -> np.ndarray:
    """Return times from the whole series down to a third of a step."""
    return _mean_interval(slot.arguments) * np.geomspace(max(data.steps, 4), 0.3, 7)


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
    return model


def _state_sizes(slot: Slot, rate: np.ndarray) -> np.ndarray:
    """Return as a column how large each state is beside the first, for motions at this `rate`.

    A fixed entry c above the drift's diagonal makes the next state a derivative over c.
    """
    drift = slot.arguments["drift"]
    if not holds_free(drift):
        drift = to_host(take("drift", drift).array)
        drift = drift[(0,) * (drift.ndim - 2)]  # one of a batch will do for a start
    ratios = [np.ones_like(rate)]
    for cell in np.atleast_2d(as_cells("drift", drift)).diagonal(1):
        link = 0 if isinstance(cell, Entry) else to_host(take("drift", cell).array)
        ratios.append(rate / abs(link) if link else np.ones_like(rate))
    return np.cumprod(np.concatenate(ratios, axis=-2), axis=-2)


def _drifts(slot: Slot, data: Summary) -> np.ndarray:
    """Return decays, and then oscillations. Entries below the diagonal pull back like a spring."""
    row, column = np.indices(slot.shape)

    def drifts(rates: np.ndarray, above: float, along: float) -> np.ndarray:
        rates = rates[..., None, None]
        sizes = _state_sizes(slot, rates)
        return (
            rates * np.select([row < column, row > column], [above, -1], along) * sizes / sizes.mT
        )

    decay_rates = for_all_series(1 / _time_scales(slot, data), data)
    wave_count = 6 if slot.shape[0] > 1 else 0  # a single state cannot oscillate
    periods = likely_periods(data)[:, :wave_count]
    frequencies = 2 * math.pi / _mean_interval(slot.arguments) / periods
    return np.concatenate([drifts(decay_rates, 0.1, -1), drifts(frequencies, 1, -0.1)], axis=1)


def _diffusions(slot: Slot, data: Summary) -> np.ndarray:
    """Return diffusions whose steps are about as large as the data, and smaller ones."""
    interval = _mean_interval(slot.arguments)
    mostly_diagonal = 0.1 + np.equal(*np.indices(slot.shape))
    pattern = mostly_diagonal * _state_sizes(slot, np.full((1, 1), 1 / interval))
    shares = np.array([1, 0.2, 0.03, 3e-3])[:, None, None]
    return np.sqrt(data.spread[:, :1, None, None] / interval) * shares * pattern


def _fitting_continuous(arguments: Arguments) -> Fitting:
    kinds = {
        "drift": Kind(rank=2, region=regions.Region(), guess=_drifts),
        "diffusion": Kind(rank=2, region=regions.Region(1.0), guess=_diffusions),
        "observed": any_weights(2, lambda shape: 0.5 + np.eye(shape[0], shape[1]) / 2),
    }
    return Fitting(kinds=kinds)


@_continuous_part(_fitting_continuous, initial=DISTRIBUTION)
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
        come from the index of y, or from `Stream.update(y, time=)`. Times that cover more steps
        than a labelled y are cut to it.
    observed : (m, n), optional
        The observation's matrix. By default the first state is observed.
    initial : Gaussian, optional
        The state at `times[0]`. By default it is diffuse.
    unit : str or duration, optional
        What one unit of time is, for dates: "ns", "us", "ms", "s", "min", "h", "D", "W", "M" or
        "Y". A year is 365.2425 days, and a month a twelfth of that.
    """
    steps = _steps(times, unit)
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


def _fitting_wiener(arguments: Arguments) -> Fitting:
    def share(slot: Slot) -> float:
        # Over a time t, the value gains a variance like t^(2 order + 1).
        order = arguments["order"]
        return float(0.1**order / _mean_interval(slot.arguments) ** (2 * order + 1))

    return Fitting(kinds={"variance": a_variance(share)}, lags=(1,))


@_continuous_part(_fitting_wiener, order=SETTING, initial=DISTRIBUTION)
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
    require_states("order", order, n, "Order 1 gives cubic splines.")
    steps = _steps(times, unit)
    (dt, variance), priority = gather(times=steps, variance=variance)
    size = namespace(dt).sqrt(number("variance", variance, least=0))
    drift, diffusion = eye(n, dt, shift=1), size * eye(n, dt, 1, shift=1 - n)
    return _sampled(
        drift, diffusion, dt, eye(1, dt, n), _derivatives("wiener", n), priority, initial, times
    )


def _fitting_matern(arguments: Arguments) -> Fitting:
    lengthscale = Kind(
        rank=0,
        region=regions.Above(0, step=_mean_interval(arguments)),
        guess=lambda slot, data: for_all_series(_time_scales(slot, data), data),
    )
    return Fitting(kinds={"lengthscale": lengthscale, "variance": a_variance()})


@_continuous_part(_fitting_matern, nu=SETTING)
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
    require_states("nu", nu, n, "The usual values are 0.5, 1.5 and 2.5.")
    steps = _steps(times, unit)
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
