"""Looking at a series of observations y: its shape, and its gaps.

y is (*batch, T, m), for T steps and m sensors. A *gap* is a missing entry, which is written as NaN.
"""

from __future__ import annotations

import enum
import math
from typing import Any

from .._backend import Array, all_true, namespace
from .._tables.labels import Labels, shown
from .gaussians.checks import require_no_infinity
from .gaussians.nonlinear import Nonlinear
from .model import Model, sizes_of


class Gaps(enum.Enum):
    """What is known about NaN in the data before the work starts."""

    NONE = enum.auto()
    """There is none, or the user has promised so."""
    SHARED = enum.auto()
    """All series have theirs in the same places, so they can still share their covariances."""
    OWN = enum.auto()
    """The series have theirs in different places."""
    UNKNOWN = enum.auto()
    """The values are traced, so there may be gaps anywhere."""


# The shape

_MOST_NAMES_SHOWN = 8
"""A message lists at most so many of a table's columns."""

_FOR_MORE_OUTPUTS = (
    "The observation's noise is for one output. For more, give it a matrix such as "
    "cov=v * eye(m); for a batch of series, pass y[..., None]."
)


def as_series(y: Array, model: Model, labels: Labels | None = None, is_row: bool = False) -> Array:
    """Return y as (*batch, T, m), or raise an error. For a single sensor, it may be flat.

    With `is_row`, the user gave a single step, to which the time axis has been added.
    """
    n, m = sizes_of(model)
    shape = tuple(y.shape)
    if n == 0:
        raise ValueError(
            "model must have a state, but has none. Add a part that has states, or leave out a "
            "regression's coefficients=, which makes them states."
        )
    if m == 0:  # A function without noise leaves the number of sensors to y.
        m = max(1, shape[-1]) if y.ndim > 1 else 1
    if 0 in shape:
        raise _empty_error(shape, m)

    if y.ndim == 1 and m == 1:
        return y[:, None]
    if y.ndim >= 2 and shape[-1] == m:
        return y
    if is_row:
        raise _row_error((*shape[:-2], shape[-1]), m, model, labels)
    remedy = _remedy_for_shape(shape, m, model, labels)
    raise ValueError(f"y must have shape (..., T, {m}), but got {shape}. {remedy}")


def _empty_error(shape: tuple[int, ...], m: int) -> ValueError:
    """Return the error for a y that has no columns, no series or no steps."""
    if len(shape) > 1 and shape[-1] == 0 and shape[-2] > 0:
        return ValueError(
            f"y must have a column for each of the model's {m} sensors, but has none, with shape "
            f"{shape}. Check how its columns were selected."
        )
    if 0 in shape[:-2]:
        return ValueError(
            f"y must hold at least one series, but is empty, with shape {shape}. Check how its "
            "series were selected."
        )
    return ValueError(
        f"y must hold at least one step, but is empty, with shape {shape}. "
        "A series without data is written as rows of NaN."
    )


def _row_error(shape: tuple[int, ...], m: int, model: Model, labels: Labels | None) -> ValueError:
    """Return the error for a single step, which the user gave in this shape."""
    remedy = "Give one entry for each of the model's sensors."
    if m == 1 and isinstance(model.observation, Nonlinear):
        remedy = _FOR_MORE_OUTPUTS
    elif m == 1 and labels is None:
        column = "y[:, None]" if len(shape) == 1 else "y[..., None]"
        remedy = f"For a batch of series, pass {column}; for several steps, call extend."
    elif shape[-2:] == (m, 1):
        remedy = "It looks like a column: pass y[..., 0]."
    return ValueError(f"y must have shape (..., {m}) for one step, but got {shape}. {remedy}")


def _remedy_for_shape(shape: tuple[int, ...], m: int, model: Model, labels: Labels | None) -> str:
    """Guess why the last axis of y is not that of m sensors, and say what to do."""
    general = "Give one column for each row of the observation's matrix, or output of its function."
    if len(shape) < 2:
        is_single_step = math.prod(shape) == m
        return "For a single step, pass [y]." if is_single_step else general

    if shape[-2] == m:
        transposed = "y.mT" if labels is None else "y.T"
        return f"It looks transposed: time comes before the sensors, so pass {transposed}."
    if m == 1 and isinstance(model.observation, Nonlinear):
        return _FOR_MORE_OUTPUTS
    if len(shape) == 2 and labels is not None:
        return _remedy_for_table(labels.columns, m)
    if m == 1 and len(shape) == 2:
        return (
            "For a batch of series with one sensor, pass y[..., None] if each is a row, or "
            "y.T[..., None] if each is a column."
        )
    if m == 1:
        return "For a batch of series with one sensor, pass y[..., None]."
    return general


def _remedy_for_table(columns: tuple[Any, ...], m: int) -> str:
    """Say what to do about a table that does not have m columns."""
    names = ", ".join(shown(name) for name in columns[:_MOST_NAMES_SHOWN])
    if len(columns) > _MOST_NAMES_SHOWN:
        names += ", …"
    remedy = f"Its columns are {names}: select one for each of the model's sensors."
    if m == 1:
        remedy += (
            " To treat each separately, as a batch, pass y.to_numpy().T[..., None], or to a "
            "family's fit separately=True."
        )
    return remedy


def steps_of(y: Array) -> int:
    """Return the length of a series whose shape is yet to be checked, and which may be flat."""
    if y.ndim > 1:
        return int(y.shape[-2])
    return int(math.prod(y.shape))


def sensor_names(labels: Labels | None, y: Array) -> tuple[Any, ...]:
    """Return the names of the columns of y, which are "y0", "y1" and so on if it was no table."""
    if labels is not None:
        return labels.columns
    return tuple(f"y{i}" for i in range(y.shape[-1]))


# The gaps


def in_any_series(condition: Array, core: int) -> Array:
    """Tell where a condition holds in any series of a batch.

    The last `core` axes are those of one series. The batch axes stay, with length 1.
    """
    batch_axes = tuple(range(condition.ndim - core))
    if not batch_axes:
        return condition
    return namespace(condition).any(condition, axis=batch_axes, keepdims=True)


def missing_in(y: Array, gaps: Gaps) -> Array:
    """Mark the gaps of y, (*batch, T, 1, m), once for all series if they share them."""
    missing = namespace(y).isnan(y)
    if gaps is Gaps.SHARED:
        return in_any_series(missing, core=3)
    return missing


def find_gaps(y: Array, gaps: bool, labels: Labels | None = None) -> Gaps:
    """Tell where y has gaps, and refuse infinities.

    `gaps` is the user's argument, where False promises that there are none. The promise is checked
    if y can be read, and believed if y is traced.
    """
    if not isinstance(gaps, bool):
        raise TypeError(f"gaps must be True or False, but got {gaps!r}. Mark gaps in y with NaN.")
    xp = namespace(y)
    complete = all_true(xp.isfinite(y))
    if complete is None:
        return Gaps.UNKNOWN if gaps else Gaps.NONE
    if complete:
        return Gaps.NONE
    require_no_infinity(y, labels)
    if not gaps:
        raise ValueError("gaps=False promises that y has no NaN, but it has. Leave gaps=False out.")
    return _shared_or_own(y)


def kind_of_gaps(y: Array) -> Gaps:
    """Tell where y has gaps, without the checks of `find_gaps`."""
    complete = all_true(~namespace(y).isnan(y))
    if complete is None:
        return Gaps.UNKNOWN
    return Gaps.NONE if complete else _shared_or_own(y)


def _shared_or_own(y: Array) -> Gaps:
    """Tell whether the series of a y that has gaps all have them in the same places."""
    if math.prod(y.shape[:-2]) == 1:
        return Gaps.SHARED
    missing = namespace(y).isnan(y)
    if all_true(missing == in_any_series(missing, core=2)):
        return Gaps.SHARED
    return Gaps.OWN
