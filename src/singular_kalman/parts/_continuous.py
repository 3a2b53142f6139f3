"""Continuous-time linear models, sampled at any times."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import Array, builder, detach, is_array, known, namespace
from .._gaussians.distributions import Gaussian, make_conditional
from .._gaussians.inputs import (
    Hold,
    Taken,
    as_matrix,
    count,
    first_index,
    gather,
    read,
    require_finite,
)
from .._gaussians.stationary import stationary
from .._linalg.matrices import eye, hstack, vstack
from .._model.model import Model
from .._tables.labels import entry, labels_of
from ._discretise import discretise
from ._pieces import assemble, number, vector


def _steps(times: Any) -> Taken:
    """Return the column of time differences. A single time has one unused step of 0.

    They are taken before anything is rounded: epoch seconds have more digits than float32.
    """
    labels, (array, hold) = labels_of(times), read("times", times)
    if hold is Hold.NOTHING and not is_array(times):
        if (given := np.asarray(times)).dtype.kind in "iu":
            array = given
        elif given.dtype == object and given.size and all(type(x) is int for x in given.flat):
            array = (given - given.flat[0]).astype(float)  # beyond 64 bits
    elif hold is Hold.FRAMEWORK and namespace(array).isdtype(array.dtype, "bool"):
        (array,), _ = gather(times=array)
    if namespace(array).isdtype(array.dtype, "real floating"):
        require_finite("times", array, times)
    array = vector("times", array)
    if array.shape[0] == 0:
        raise ValueError(
            "times must hold at least one time, but is empty. Give one for each step of y."
        )
    earlier, later = (array[:-1], array[1:]) if array.shape[0] > 1 else (array, array)
    if known(later >= earlier) is False:
        (i,) = first_index(later < earlier)
        raise ValueError(
            f"times must not decrease, but {entry('times', (i + 1,), labels)} is before "
            f"{entry('times', (i,), labels)}. Sort them, and y with them."
        )
    return Taken((later - earlier)[:, None], hold)


def _sampled(
    drift: Array,
    diffusion: Array,
    dt: Array,
    C: Array,
    names: list[str],
    hold: Hold,
    initial: Gaussian | None,
) -> Model:
    A, process = discretise(drift, diffusion, dt)
    if known(namespace(A).isfinite(A)) is False:
        raise ValueError(
            "times must be close enough for the transitions to stay finite, but one overflows. "
            "Check the sign and the time unit of the drift."
        )
    model = assemble(A, process, C, names, hold)
    if initial is not None:
        model = Model(initial, model.transition, model.observation, names=names)
    return model._replace(_intervals=(detach(dt),))


@builder
def continuous(
    drift: Any, diffusion: Any, times: Any, *, observed: Any = None, initial: Gaussian | None = None
) -> Model:
    """The solution of dx = drift x dt + diffusion dW, at the given times.

    Parameters
    ----------
    drift : (n, n)
    diffusion : (n, k)
        W is a standard Wiener process with k components.
    times : (T,)
        They must not decrease.
    observed : (m, n), optional
        The observation's matrix. By default the first state is observed.
    initial : Gaussian, optional
        The state at `times[0]`. By default it is diffuse.
    """
    (drift, diffusion, dt, observed), hold = gather(
        drift=drift, diffusion=diffusion, times=_steps(times), observed=observed
    )
    drift = as_matrix("drift", drift, "Pass a square matrix.")
    diffusion = as_matrix("diffusion", diffusion, "Write a single column as [[a], [b], ...].")
    n = drift.shape[-1]
    if tuple(drift.shape) != (n, n) or tuple(diffusion.shape[:-1]) != (n,):
        raise ValueError(
            f"drift must have shape (n, n) and diffusion (n, k), but got {tuple(drift.shape)} and "
            f"{tuple(diffusion.shape)}. Give both one row for each state."
        )
    C = (
        eye(1, drift, n)
        if observed is None
        else as_matrix("observed", observed, "Write a row as [[a, b, ...]].")
    )
    return _sampled(drift, diffusion, dt, C, [f"x{i}" for i in range(n)], hold, initial)


def _derivatives(name: str, n: int) -> list[str]:
    return [name, *(f"{name}.derivative.{j}" for j in range(1, n))]


@builder
def integrated_wiener(
    order: int, times: Any, variance: Any = 1.0, *, initial: Gaussian | None = None
) -> Model:
    """A Wiener process of this variance per unit time, integrated `order` times.

    The states are the value and its `order` derivatives, and start diffuse unless `initial`
    is given. Order 1 gives cubic splines.
    """
    n = count("order", order, 0) + 1
    (dt, variance), hold = gather(times=_steps(times), variance=variance)
    size = namespace(dt).sqrt(number("variance", variance, least=0))
    drift, diffusion = eye(n, dt, shift=1), size * eye(n, dt, 1, shift=1 - n)
    return _sampled(drift, diffusion, dt, eye(1, dt, n), _derivatives("wiener", n), hold, initial)


@builder
def matern(nu: float, times: Any, lengthscale: Any = 1.0, variance: Any = 1.0) -> Model:
    """The stationary Gaussian process with a Matérn kernel of smoothness `nu` = 1/2, 3/2, ….

    The states are the value and its `nu` − 1/2 derivatives. With r = √(2 nu) |t − t'| /
    `lengthscale`, the kernel for nu = 3/2 is `variance` (1 + r) exp(−r).
    """
    if not (nu > 0 and float(nu + 0.5).is_integer()):
        raise ValueError(
            f"nu must be 0.5, 1.5, 2.5 and so on, but got {nu}. Take the nearest of them."
        )
    n = int(nu + 0.5)
    (dt, lengthscale, variance), hold = gather(
        times=_steps(times), lengthscale=lengthscale, variance=variance
    )
    rate = math.sqrt(2 * nu) / number("lengthscale", lengthscale, above=0)
    # The drift is the companion matrix of (s + rate)ⁿ.
    last = hstack([-math.comb(n, j) * rate ** (n - j) for j in range(n)])
    drift = vstack([eye(n - 1, dt, n, shift=1), last])
    size = namespace(dt).sqrt(number("variance", variance, least=0) / math.comb(2 * n - 2, n - 1))
    diffusion = size * (2 * rate) ** nu * eye(n, dt, 1, shift=1 - n)
    A, process = discretise(drift, diffusion, 1 / detach(rate))
    initial = stationary(make_conditional(A, None, process, hold))
    return _sampled(drift, diffusion, dt, eye(1, dt, n), _derivatives("matern", n), hold, initial)
