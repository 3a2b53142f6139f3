"""Drawing states and observations from a nonlinear model. Nothing is linearised here."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..._backend import (
    Array,
    all_true,
    all_true_if_cheap,
    backend,
    compiled,
    detach,
    namespace,
    tracked,
)
from ..._linalg.matrices import hstack, in_sequence, mm, nan_where, plus
from ..._linalg.timelines import window
from ..._model.gaussians.covariance_form import nan_warning, without_derivative
from ..._model.gaussians.noise import Noise
from ..._model.lengths import require_length
from ..._model.missing_inputs import without_inputs
from ..._model.model import Model, batch_of
from ..._model.simulation import overflow, require_proper_start
from .diagnostics import PathValues, require_finite_along
from .equations import ModelEquation, at_the_start, equations_of, with_sensors_counted
from .paths import autodiff_follows_along, noise_along
from .prepared import PreparedFunction, require_finite
from .user_errors import AtStep

_HIDDEN_FROM_AUTODIFF = nan_warning(
    "this simulation",
    "A function hides operations from autodiff. Write it with the framework's own.",
)


def _draw_from(
    f: PreparedFunction | None,
    x: Array,
    z: Array,
    step: int,
    u: Array,
    matrix: Array,
    offset: Array,
    noise: Array,
) -> Array:
    """Draw from an equation at the state x, with the standard normal numbers z.

    The last four arguments are its `EquationArrays` at this `step`.
    """
    if f is None:
        return plus(mm(x, matrix.mT) + mm(z, noise.mT), offset)
    with AtStep(step):
        drawn = f.wrapped(f(x, u) + mm(z, f.noise_at(x, u, noise).mT))
        if all_true_if_cheap(namespace(x).isfinite(drawn)) is False:
            require_finite(f, *detach((drawn, x, u)))
    return drawn


@compiled
def _propagate(
    normals: Array,
    start_mean: Array,
    start_factor: Array,
    transition: ModelEquation,
    observation: ModelEquation,
) -> tuple[Array, Array]:
    """Return the states and the observations, as rows, that standard normal numbers lead to.

    `normals`, (*batch, T, 1, width), are used as a linear model's simulation uses them. At each
    step the first columns drive the sensors. The next drive the start, or later the process.
    """
    T = normals.shape[-3]
    sensor_width = observation.noise.shape[-1]
    sensor_columns = slice(0, sensor_width)
    start_columns = slice(sensor_width, sensor_width + start_factor.shape[-1])
    process_columns = slice(sensor_width, sensor_width + transition.noise.shape[-1])

    first_x = start_mean + mm(normals[..., 0, :, start_columns], start_factor.mT)
    first_z = normals[..., 0, :, sensor_columns]
    first_y = _draw_from(observation.f, first_x, first_z, 0, *observation.first_arrays())
    states = first_x[..., None, :, :]
    observations = first_y[..., None, :, :]
    if T == 1:
        return states, observations

    step_numbers = itertools.count()

    def step(
        before: Array,
        z: Array,
        u: Array,
        A: Array,
        b: Array,
        process: Array,
        *observation_arrays: Array,
    ) -> tuple[Array, tuple[Array, Array]]:
        t = next(step_numbers)
        x = _draw_from(transition.f, before, z[..., process_columns], t, u, A, b, process)
        y = _draw_from(observation.f, x, z[..., sensor_columns], t + 1, *observation_arrays)
        return x, (x, y)

    inputs = (window(normals, 1, T), *transition.arrays, *observation.during(1, T).arrays)
    _, (later_states, later_observations) = backend(normals).scan(
        step, first_x, inputs, T - 1, False
    )
    return in_sequence([states, later_states]), in_sequence([observations, later_observations])


def _require_finite_draws(
    transition: ModelEquation, observation: ModelEquation, x: Array, y: Array
) -> None:
    """Raise if a draw is not finite. If no function is to blame, a linear part has overflowed."""
    if all_true(namespace(x).isfinite(hstack([x, y]))) is not False:
        return
    T = x.shape[-3]
    states, values = detach((x, y))
    paths = [PathValues(equation=observation, values=values, states=states, first_step=0)]
    if T > 1:
        later = window(states, 1, T)
        paths.append(PathValues(equation=transition, values=later, states=states, first_step=0))
    require_finite_along(paths)
    raise overflow(y, T)


def _autodiff_follows_draws(
    transition: ModelEquation, observation: ModelEquation, x: Array, spread: Array
) -> bool:
    """Tell whether autodiff sees all of both functions along the drawn states x."""
    T = x.shape[-3]
    if T > 1:
        origins = window(x, 0, T - 1)
        if not autodiff_follows_along(transition, origins, spread, with_jacobian=False):
            return False
    return autodiff_follows_along(observation, x, spread, with_jacobian=False)


@np.errstate(all="ignore")  # What the functions return is checked.
def draw(model: Model, T: int, rng: Any) -> tuple[Array, Array]:
    """Return states (*batch, T, n) and observations (*batch, T, m). Angles lie within ±π."""
    require_length(model, T, f"for T = {T}")
    require_proper_start(model)
    batch = batch_of(model)
    model = with_sensors_counted(model)
    start = at_the_start(model, batch)
    transition, observation = equations_of(
        model, start, needs_transition=T > 1, factor_of=Noise.public_factor
    )

    # A factor from a function shows how many random numbers it takes only when it is called.
    transition, observation = (
        x._replace(noise=noise_along(x.during(0, 1), start.mean[..., None, :, :]))
        if x.has_factor_function
        else x
        for x in (transition, observation)
    )

    # These keep their derivatives, which the arrays of `start` do not.
    start_mean = model.initial._mean[..., None, :]
    start_factor = model.initial._noise.public_factor()
    width = observation.noise.shape[-1] + max(start_factor.shape[-1], transition.noise.shape[-1])
    normals = backend(start_mean).normal(rng, (*batch, T, 1, width), start_mean)
    x, y = _propagate(normals, start_mean, start_factor, transition, observation)
    _require_finite_draws(transition, observation, x, y)

    # Derivatives that would silently lack a term are made NaN.
    spread = start.usual[..., None, :, :]
    if tracked((x, y)) and not _autodiff_follows_draws(transition, observation, x, spread):
        x, y = without_derivative((x, y), (x, y), _HIDDEN_FROM_AUTODIFF)

    states = x[..., 0, :]
    observations = y[..., 0, :]
    lacks_inputs = without_inputs(model)
    if lacks_inputs is not None:
        observations = nan_where(lacks_inputs, observations)
    return states, observations
