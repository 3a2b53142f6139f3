"""Level, trend, seasonal and cycle."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from .._backend import Array, all_true, is_array, namespace
from .._fitting.family import regions
from .._fitting.family.slots import Kind
from .._linalg.matrices import (
    block_diagonal,
    constant,
    eye,
    hstack,
    vstack,
)
from .._model.description import Arguments
from .._model.gaussians.checks import count, first_index, number_at
from .._model.gaussians.noise import mix
from .._model.gaussians.reading import Input, gather
from .._model.gaussians.stationary import Unstable
from .._model.model import Model
from ._arguments import SETTING
from ._guesses import a_variance, for_all_series, likely_periods
from ._making import Fitting, part
from ._pieces import assemble, number, numbered, require_states, shocks, shown_value


def _fitting_level(arguments: Arguments) -> Fitting:
    return Fitting(kinds={"variance": a_variance()}, lags=(1,))


@part(_fitting_level)
def level(variance: Any) -> Model:
    """A random walk whose steps have this variance."""
    (variance,), priority = gather(variance=variance)
    one = eye(1, variance)
    return assemble(one, shocks("variance", variance, one), one, ["level"], priority)


def _fitting_trend(arguments: Arguments) -> Fitting:
    kinds = {"level_variance": a_variance(), "slope_variance": a_variance(lambda slot: 0.05)}
    return Fitting(kinds=kinds, lags=(1,))


@part(_fitting_trend)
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


def _fitting_seasonal(arguments: Arguments) -> Fitting:
    period = arguments["period"]
    harmonics = arguments["harmonics"]
    kinds = {"variance": a_variance(lambda slot: 0.1 / (harmonics or 1) ** 2)}
    if isinstance(harmonics, int):
        kinds["period"] = Kind(
            rank=0,
            region=regions.Above(2 * harmonics, 2, 0.1),
            guess=lambda slot, data: likely_periods(data, harmonics or 1),
        )
    lags = (int(period),) if isinstance(period, int | np.integer) else ()
    remedy = "Only with harmonics= is the period continuous, so that it can be fitted."
    return Fitting(kinds=kinds, lags=lags, remedies={"period": remedy})


@part(_fitting_seasonal, arguments={"harmonics": SETTING})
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
        require_states("period", period, n, "Pass harmonics= for a smooth season with few states.")
        A = eye(n, variance, shift=-1) - eye(n, variance, 1)
        loading, C = eye(n, variance, 1), eye(1, variance, n)
    else:
        harmonics = count("harmonics", harmonics, 1)
        require_states("harmonics", harmonics, 2 * harmonics, "Most seasons need fewer than 20.")
        A = _waves(period, harmonics, variance)
        n, loading = A.shape[-1], eye(A.shape[-1], A)
        C = constant([[1 - i % 2 for i in range(n)]], variance)
    return assemble(A, shocks("variance", variance, loading), C, numbered("seasonal", n), priority)


def _fitting_cycle(arguments: Arguments) -> Fitting:
    # An undamped wave that is much longer than the series is no different from a trend.
    longest_in_series = 2 if arguments["damping"] is None else 1000
    period = Kind(
        rank=0,
        region=regions.Above(2, longest_in_series, 0.3),
        guess=lambda slot, data: likely_periods(data),
    )
    damping = Kind(
        rank=0,
        region=regions.Damping(0.5),
        guess=lambda slot, data: for_all_series([0.9, 0.7, 0.98], data),
    )
    variance = a_variance(lambda slot: 0.3)
    return Fitting(kinds={"period": period, "variance": variance, "damping": damping})


@part(_fitting_cycle, wanders=False)
def cycle(period: Any, variance: Any, *, damping: Any = None) -> Model:
    """A wave of `period` steps, pushed by shocks of this variance.

    With a `damping` below 1 it is stationary. Without one it never fades, and starts diffuse.
    """
    (period, variance, damping), priority = gather(
        period=period, variance=variance, damping=damping
    )
    A = _rotation(2 * math.pi / number("period", period, above=0))
    names = numbered("cycle", 2)
    process = shocks("variance", variance, eye(2, A))
    if damping is None:
        return assemble(A, process, eye(1, A, 2), names, priority)

    damping = number("damping", damping)
    try:
        return assemble(damping * A, process, eye(1, A, 2), names, priority, stable=True)
    except Unstable as error:
        raise ValueError(
            f"damping must lie between -1 and 1 for a stable cycle, but got "
            f"{shown_value(damping, error)}. For one that never fades, pass damping=None."
        ) from error
