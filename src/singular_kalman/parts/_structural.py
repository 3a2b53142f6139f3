"""Noise, error bars, level, trend, seasonal, cycle and regression."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from .._backend import Array, all_true, is_array, namespace
from .._data.part_inputs import bars_for, inputs_for
from .._linalg.matrices import (
    block_diagonal,
    constant,
    diagonal_matrix,
    eye,
    hstack,
    indicator,
    mm,
    nan_unless,
    vstack,
    zero_for_nan,
    zeros,
)
from .._model.components import Components
from .._model.gaussians.checks import count, first_index, number_at
from .._model.gaussians.distributions import Conditional, exact_map, make_conditional
from .._model.gaussians.noise import Noise, mix, no_noise
from .._model.gaussians.reading import Input, Priority, gather, read
from .._model.model import Model
from .._tables.labels import entry, labels_of, names_along, names_of_columns, order_of
from .._warn import warn
from . import _guesses
from ._making import part
from ._pieces import assemble, is_batch, number, numbered, shocks


def _stateless(observation: Conditional) -> Model:
    empty = observation.matrix[:0, :]
    model = assemble(empty, no_noise(0, empty), observation.matrix, [], observation._priority)
    return model._replace(observation=observation)


@part(_guesses.noise)
def noise(variance: Any) -> Model:
    """White noise on the sensors: a variance for one, or a covariance (..., m, m) for m.

    It has no states, and is for adding to other parts.
    """
    (variance,), priority = gather(variance=variance)
    if variance is not None and variance.ndim == 1 and variance.shape[0] > 1:
        raise ValueError(
            f"variance must be one number or a matrix, but got shape {tuple(variance.shape)}. For "
            "one at each step pass variance[:, None, None], and for one for each sensor "
            "diag(variance)."
        )
    if variance is None or variance.ndim < 2:
        one = eye(1, number("variance", variance))
        return _stateless(
            make_conditional(one[:, :0], None, shocks("variance", variance, one), priority)
        )
    matrix = zeros((variance.shape[-1], 0), variance)
    return _stateless(Conditional(matrix, cov=variance)._replace(_priority=priority))


@part(_guesses.error_bars, bars_for, is_component=False)
def error_bars(std: Any) -> Model:
    """Sensor noise whose standard deviation is known for each entry of y.

    `std` is shaped like y, and a table meets y by label. 0 makes an entry exact. A bar may be NaN
    where y is, and then adds no noise. Nor does a forecast get any after the last bar.
    """
    labels, ((std,), priority) = labels_of(std), gather(["std"], std=std)
    if std is None or std.ndim == 0 or 0 in std.shape:
        raise ValueError(
            f"std must be shaped like y, but got {None if std is None else tuple(std.shape)}. "
            "For one size at all steps, use noise(std**2)."
        )
    xp = namespace(std)
    if all_true(~(std < 0)) is False:
        where = first_index(std < 0)
        raise ValueError(
            f"std must be at least 0, but {entry('std', where, labels)} is "
            f"{number_at(std, where):g}. Mark a missing bar with NaN, and y there too."
        )
    column = (std[:, None] if std.ndim == 1 else std)[..., None]
    noise = Noise(factor=diagonal_matrix(nan_unless(~(column < 0), zero_for_nan(column))), cov=None)
    blanks = None if all_true(std == std) else indicator(xp.isnan(column), std)
    model = _stateless(make_conditional(zeros((column.shape[-2], 0), std), None, noise, priority))
    return model._made_of(Components(shares=(), blanks=blanks))


@part(_guesses.level)
def level(variance: Any) -> Model:
    """A random walk whose steps have this variance."""
    (variance,), priority = gather(variance=variance)
    one = eye(1, variance)
    return assemble(one, shocks("variance", variance, one), one, ["level"], priority)


@part(_guesses.trend)
def trend(level_variance: Any, slope_variance: Any) -> Model:
    """A level that moves by a slope, each with random steps. A variance of 0 is allowed."""
    (first, second), priority = gather(level_variance=level_variance, slope_variance=slope_variance)
    identity = eye(2, first)
    steps = [
        (None, shocks("level_variance", first, identity[:, :1])),
        (None, shocks("slope_variance", second, identity[:, 1:])),
    ]
    A = constant([[1, 1], [0, 1]], first)
    return assemble(A, mix(steps), identity[:1, :], ["level", "slope"], priority)


def _rotation(angle: Array) -> Array:
    cos, sin = namespace(angle).cos(angle), namespace(angle).sin(angle)
    return vstack([hstack([cos, sin]), hstack([-sin, cos])])


def _waves(period: Any, harmonics: int, like: Array) -> Array:
    """Return the rotations of the harmonics. A period that is a plain number is not rounded."""
    exact = period if is_array(period) else np.asarray(float(period))
    exact = number("period", exact)
    if all_true(exact >= 2 * harmonics) is False:
        found = number_at(exact, first_index(~(exact >= 2 * harmonics)))
        raise ValueError(
            f"harmonics must be at most half the period {found:g}, but got {harmonics}. Lower it."
        )
    angles = (2 * math.pi * (j + 1) / exact for j in range(harmonics))
    blocks = [_rotation(x if is_array(period) else constant(x, like)) for x in angles]
    n = 2 * harmonics - bool(all_true(exact == 2 * harmonics))  # the fastest wave has no sine
    return functools.reduce(block_diagonal, blocks)[..., :n, :n]


@part(_guesses.seasonal)
def seasonal(period: Any, variance: Any = 0.0, *, harmonics: int | None = None) -> Model:
    """A pattern that repeats, and drifts with this variance.

    By default its values over any `period` steps sum to white noise. With `harmonics` it is a
    sum of that many sinusoids, and the period need not be whole.
    """
    if harmonics is not None and (is_array(period) or isinstance(period, Input)):
        (period, variance), priority = gather(period=period, variance=variance)
    else:
        (variance,), priority = gather(variance=variance)
    if harmonics is None:
        n = count("period", period, 2) - 1
        A = eye(n, variance, shift=-1) - eye(n, variance, 1)
        loading, C = eye(n, variance, 1), eye(1, variance, n)
    else:
        A = _waves(period, count("harmonics", harmonics, 1), variance)
        n, loading = A.shape[-1], eye(A.shape[-1], A)
        C = constant([[1 - i % 2 for i in range(n)]], variance)
    return assemble(A, shocks("variance", variance, loading), C, numbered("seasonal", n), priority)


@part(_guesses.cycle)
def cycle(period: Any, variance: Any, *, damping: Any = None) -> Model:
    """A wave of `period` steps, pushed by shocks of this variance.

    With a `damping` below 1 it is stationary. Without one it never fades, and starts diffuse.
    """
    (period, variance, damping), priority = gather(
        period=period, variance=variance, damping=damping
    )
    A = _rotation(2 * math.pi / number("period", period, above=0))
    A = A if damping is None else number("damping", damping) * A
    process = shocks("variance", variance, eye(2, A))
    return assemble(A, process, eye(1, A, 2), numbered("cycle", 2), priority, damping is not None)


def _in_order(coefficients: Any, columns: tuple[Any, ...] | None) -> Any:
    """Let labelled coefficients meet labelled inputs by name."""
    names = names_along(coefficients)
    if names is None or columns is None or names == columns or len(names) != len(columns):
        return coefficients
    if (order := order_of(names, columns)) is not None:
        array, priority = read("coefficients", coefficients)
        return Input(array[..., order], priority)
    warn(
        f"coefficients meet inputs by position, because their labels {list(names)} are not the "
        f"columns {list(columns)}. Rename one of them, or pass coefficients.to_numpy()."
    )
    return coefficients


def _known_effect(inputs: Array, coefficients: Array, priority: Priority) -> Model:
    xp, k = namespace(inputs), inputs.shape[-1]
    batch = coefficients.shape[:-3] if is_batch(coefficients) else ()
    if math.prod(shape := tuple(coefficients.shape[len(batch) :])) != k:
        raise ValueError(
            f"coefficients must hold {k} numbers, but got shape {shape}. "
            "Give one for each column of inputs."
        )
    effect = mm(zero_for_nan(inputs), xp.reshape(coefficients, (*batch, k, 1)))
    missing = xp.any(xp.isnan(inputs), axis=-1, keepdims=True)
    effect = xp.where(missing, constant(math.nan, effect), effect)  # derivatives stay finite
    return _stateless(exact_map(zeros((1, 0), inputs), effect, priority))


@part(_guesses.regression, inputs_for)
def regression(inputs: Any, *, coefficients: Any = None, variance: Any = 0.0) -> Model:
    """A linear effect of known `inputs`, (T, k) or (T,), on one sensor.

    By default the k coefficients are states, which drift with `variance`. Given
    `coefficients`, the effect is a known offset instead; with labels, they meet the columns of
    `inputs` by name. An input may be NaN where y is. The estimates of that y are then NaN too.
    """
    labels, names = labels_of(inputs), getattr(inputs, "columns", None)
    coefficients = _in_order(coefficients, None if names is None else names_of_columns(inputs))
    (inputs, coefficients, variance), priority = gather(
        ["inputs"], inputs=inputs, coefficients=coefficients, variance=variance
    )
    if inputs is None or inputs.ndim == 0:
        raise ValueError(
            "inputs must have shape (T, k), but got no rows. Give a row for each step."
        )
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    if coefficients is None:
        k = inputs.shape[-1]
        names = [f"coefficient.{i}" for i in range(k)] if names is None else list(names)
        process = shocks("variance", variance, eye(k, inputs))
        model = assemble(eye(k, inputs), process, inputs[..., None, :], names, priority)
        # The constructor checks the names.
        model = Model(model.initial, model.transition, model.observation, names=names)
    else:
        model = _known_effect(inputs, coefficients, priority)
    return model if labels is None or labels.index is None else model._replace(_inputs=(labels,))
