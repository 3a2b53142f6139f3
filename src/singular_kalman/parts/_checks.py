"""Checks of the parts' arguments, and pieces of the messages that several parts share.

`name` is always the argument's name as the user knows it. A parameter comes either as the user gave
it, or from a family that was called with a batch of parameters. It then has the shape
(*batch, 1, rows, columns), in which the 1 is the time axis and a vector is a row.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backend import Array, all_true, namespace
from .._linalg.matrices import constant, to_host
from .._linalg.memory import SURELY_FITS, require_bytes
from .._model.gaussians.checks import count, expect, first_index, number_at
from .._model.gaussians.stationary import Unstable
from .._model.model import Model

FLOAT64_BYTES = 8

# How many n × n matrices the building of a model holds at its peak. They have been measured.
MATRICES_TO_BUILD = 4
MATRICES_IF_STATIONARY = 14


def is_batch(x: Array | None, rank: int = 2) -> bool:
    """Tell whether x is (*batch, 1, *core), with `rank` core axes and more than one series."""
    if x is None or x.ndim < rank + 2:
        return False
    has_constant_time_axis = x.shape[-rank - 1] == 1
    return bool(has_constant_time_axis and math.prod(x.shape[:-rank]) > 1)


def _shape_in_words(x: Array | None) -> str:
    if x is None:
        return "None"
    return f"shape {tuple(x.shape)}"


def _require_some_series(name: str, x: Array | None) -> None:
    if x is not None and 0 in x.shape[:-2]:
        raise ValueError(
            f"{name} must have a value for at least one series, but its batch is empty: it has "
            f"shape {tuple(x.shape)}. Check the selection that it comes from."
        )


def _require_within_bound(name: str, x: Array, valid: Array, relation: str, bound: float) -> None:
    if all_true(valid) is False:
        raise ValueError(
            f"{name} must be {relation} {bound}, but got {number_at(x, first_index(~valid)):g}. "
            "When fitting, give it bounds, or fit its logarithm."
        )


def require_above(name: str, x: Array, bound: float) -> None:
    _require_within_bound(name, x, x > bound, "above", bound)


def number(name: str, x: Array, *, above: float | None = None, least: float | None = None) -> Array:
    """Check a single number, and return it as a 1 × 1 matrix, or a batch of those."""
    is_batch_of_numbers = is_batch(x) and tuple(x.shape[-2:]) == (1, 1)
    if not is_batch_of_numbers:
        if x is None or math.prod(x.shape) != 1:
            _require_some_series(name, x)
            raise ValueError(
                f"{name} must be one number, but got {_shape_in_words(x)}. Build one part for each "
                "value, or call a family with a batch of parameters."
            )
        x = namespace(x).reshape(x, (1, 1))
    if above is not None:
        require_above(name, x, above)
    if least is not None:
        _require_within_bound(name, x, x >= least, "at least", least)
    return x


def vector(name: str, x: Array) -> Array:
    """Check a sequence of numbers, and return it as a column, or a batch of those."""
    if is_batch(x) and x.shape[-2] == 1:
        return x.mT
    _require_some_series(name, x)
    if x is None or x.ndim > 1:
        raise ValueError(
            f"{name} must be a sequence of numbers, but got {_shape_in_words(x)}. Flatten it."
        )
    if x.ndim == 0:
        return x[None, None]
    return x[:, None]


def require_sensors(name: str, sensors: Sequence[int], m: int) -> list[int]:
    """Check a choice among m sensors."""
    if any(isinstance(sensor, str) for sensor in sensors):
        raise TypeError(
            f"{name} must be positions, but got {sensors!r}. Count the columns of y from 0."
        )
    has_repeats = len(set(sensors)) < len(sensors)
    if not sensors or has_repeats or max(count(name, i, 0) for i in sensors) >= m:
        raise ValueError(
            f"{name} must pick among the {m} sensors, each once, but got {list(sensors)}. "
            "Count from 0."
        )
    return [int(i) for i in sensors]


def selector(name: str, sensors: Sequence[int], m: int, like: Array) -> Array:
    """Check a choice among m sensors, and return the rows of the identity that pick them."""
    chosen = require_sensors(name, sensors, m)
    return constant([[float(i == j) for j in range(m)] for i in chosen], like)


def expect_model(model: object) -> None:
    """Check the first argument of an operation on a model."""
    expect("model", model, Model, "Pass the model itself; of a reduced one, its .model.")


def series_in(*parameters: Array | None) -> int:
    """Count the models that these parameters make at once. Each is plain, or a batch."""
    sizes = [math.prod(x.shape[:-2]) for x in parameters if x is not None and x.ndim > 2]
    return max(sizes, default=1)


def are_few(numbers: int) -> bool:
    """Tell whether so many numbers fit on any machine."""
    return numbers <= SURELY_FITS


def require_numbers(what: Callable[[], str], numbers: int, remedy: str) -> None:
    """Refuse at once to hold so many numbers, if they cannot fit. `what` begins the message."""
    if not are_few(numbers):
        require_bytes(what(), FLOAT64_BYTES * numbers, remedy)


def require_states(
    name: str, value: Any, n: int, remedy: str, matrices: int = MATRICES_TO_BUILD
) -> None:
    """Refuse an argument that asks for n states, if so many of their `matrices` cannot fit.

    `name` is that of the argument, or a phrase such as "ar of length".
    """
    given = f"{name}={value}" if name.isidentifier() else f"{name} {value}"
    require_numbers(
        lambda: f"{given} gives a model of {n:,} states, which", matrices * n * n, remedy
    )


def require_order(name: str, coefficients: Array, series: int) -> None:
    """Refuse a column of so many coefficients that a stationary process with them cannot fit."""
    order = coefficients.shape[-2]
    remedy = "Give one coefficient for each lag, and a long season a part of its own."
    require_states(f"{name} of length", order, order, remedy, MATRICES_IF_STATIONARY * series)


def unstable_values(x: Array, error: Unstable) -> np.ndarray:
    """Return the entries of a parameter for the series that is unstable.

    x is what `number` or `vector` has returned. It may have fewer batch axes than the model.
    """
    values = to_host(x)
    batch = values.shape[:-3]
    series = error.series[len(error.series) - len(batch) :]
    # An axis of length 1 serves all series.
    position = tuple(min(i, size - 1) for i, size in zip(series, batch, strict=True))
    return values[position].ravel()


def shown_unstable_values(x: Array, error: Unstable) -> str:
    """Write `unstable_values` for a message."""
    values = unstable_values(x, error)
    if values.size == 1:
        return f"{values.item():g}"
    return np.array2string(values, separator=", ")
