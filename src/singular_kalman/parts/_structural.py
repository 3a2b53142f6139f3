"""Noise, level, trend, seasonal, cycle and regression."""

from __future__ import annotations

import functools
import math
from typing import Any

from .._backend import Array, namespace
from .._gaussians.distributions import Conditional, make_conditional
from .._gaussians.inputs import count, gather
from .._gaussians.noise import mix
from .._linalg.matrices import block_diagonal, constant, eye, hstack, mm, vstack, zeros
from .._model.model import Model
from ._pieces import assemble, no_noise, number, numbered, shocks


def _stateless(observation: Conditional) -> Model:
    empty = observation.matrix[:0, :]
    model = assemble(empty, no_noise(0, empty), observation.matrix, [], observation._hold)
    return model._replace(observation=observation)


def noise(variance: Any) -> Model:
    """White noise on the sensors: a variance for one, or a covariance (..., m, m) for m.

    It has no states, and is for adding to other parts.
    """
    (variance,), hold = gather(variance=variance)
    if variance.ndim < 2:
        one = eye(1, variance)
        return _stateless(
            make_conditional(one[:, :0], None, shocks("variance", variance, one), hold)
        )
    matrix = zeros((variance.shape[-1], 0), variance)
    return _stateless(Conditional(matrix, cov=variance)._replace(_hold=hold))


def level(variance: Any) -> Model:
    """A random walk whose steps have this variance."""
    (variance,), hold = gather(variance=variance)
    one = eye(1, variance)
    return assemble(one, shocks("variance", variance, one), one, ["level"], hold)


def trend(level_variance: Any, slope_variance: Any) -> Model:
    """A level that moves by a slope, each with random steps. A variance of 0 is allowed."""
    (first, second), hold = gather(level_variance=level_variance, slope_variance=slope_variance)
    identity = eye(2, first)
    steps = [
        (None, shocks("level_variance", first, identity[:, :1])),
        (None, shocks("slope_variance", second, identity[:, 1:])),
    ]
    A = constant([[1, 1], [0, 1]], first)
    return assemble(A, mix(steps), identity[:1, :], ["level", "slope"], hold)


def _rotation(angle: Array) -> Array:
    cos, sin = namespace(angle).cos(angle), namespace(angle).sin(angle)
    return vstack([hstack([cos, sin]), hstack([-sin, cos])])


def seasonal(period: float, variance: Any = 0.0, *, harmonics: int | None = None) -> Model:
    """A pattern that repeats, and drifts with this variance.

    By default its values over any `period` steps sum to white noise. With `harmonics` it is a
    sum of that many sinusoids, and the period need not be whole.
    """
    (variance,), hold = gather(variance=variance)
    if harmonics is None:
        n = count("period", period, 2) - 1
        A = eye(n, variance, shift=-1) - eye(n, variance, 1)
        loading, C = eye(n, variance, 1), eye(1, variance, n)
    else:
        if 2 * count("harmonics", harmonics, 1) > period:
            raise ValueError(
                f"harmonics must be at most half the period {period}, but got {harmonics}. "
                "Lower it."
            )
        blocks = [
            _rotation(constant([[2 * math.pi * (j + 1) / period]], variance))
            for j in range(harmonics)
        ]
        n = 2 * harmonics - (2 * harmonics == period)  # the fastest wave has no sine
        A, loading = functools.reduce(block_diagonal, blocks)[:n, :n], eye(n, variance)
        C = constant([[1 - i % 2 for i in range(n)]], variance)
    return assemble(A, shocks("variance", variance, loading), C, numbered("seasonal", n), hold)


def cycle(period: Any, variance: Any, *, damping: Any = None) -> Model:
    """A wave of `period` steps, pushed by shocks of this variance.

    With a `damping` below 1 it is stationary. Without one it never fades, and starts diffuse.
    """
    (period, variance, damping), hold = gather(period=period, variance=variance, damping=damping)
    A = _rotation(2 * math.pi / number("period", period, above=0))
    A = A if damping is None else number("damping", damping) * A
    process = shocks("variance", variance, eye(2, A))
    return assemble(A, process, eye(1, A, 2), numbered("cycle", 2), hold, damping is not None)


def regression(inputs: Any, *, coefficients: Any = None, variance: Any = 0.0) -> Model:
    """A linear effect of known `inputs`, (T, k) or (T,), on one sensor.

    By default the k coefficients are states, which drift with `variance`. Given
    `coefficients`, the effect is a known offset instead.
    """
    labels = getattr(inputs, "columns", None)
    (inputs, coefficients, variance), hold = gather(
        inputs=inputs, coefficients=coefficients, variance=variance
    )
    if inputs.ndim == 0:
        raise ValueError(
            "inputs must have shape (T, k), but got one number. Give a row for each step."
        )
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    k = inputs.shape[-1]
    if coefficients is None:
        names = [f"coefficient.{i}" for i in range(k)] if labels is None else list(labels)
        identity = eye(k, inputs)
        process = shocks("variance", variance, identity)
        model = assemble(identity, process, inputs[..., None, :], names, hold)
        return Model(model.initial, model.transition, model.observation, names=names)  # checks them
    if math.prod(coefficients.shape) != k:
        raise ValueError(
            f"coefficients must hold {k} numbers, but got shape {tuple(coefficients.shape)}. "
            "Give one for each column of inputs."
        )
    effect = mm(inputs, namespace(inputs).reshape(coefficients, (k, 1)))
    return _stateless(make_conditional(zeros((1, 0), inputs), effect, no_noise(1, inputs), hold))
