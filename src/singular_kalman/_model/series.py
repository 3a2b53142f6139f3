"""Taking a series of observations: its shape, its labels and its gaps."""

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
    SHARED = enum.auto()  # in the same places in every series
    OWN = enum.auto()
    UNKNOWN = enum.auto()  # the values are traced


def _listed(names: tuple[Any, ...]) -> str:
    return ", ".join(map(shown, names[:8])) + ", …" * (len(names) > 8)


def as_series(y: Array, model: Model, labels: Labels | None = None) -> Array:
    """Check that y is (*batch, T, m). For a single sensor, it may be flat."""
    (n, m), shape = sizes_of(model), tuple(y.shape)
    if n == 0:
        raise ValueError("model must have a state, but has none. Add a part that has states.")
    m = m or (max(1, shape[-1]) if y.ndim > 1 else 1)  # a function without noise leaves it to y
    if len(shape) > 1 and shape[-1] == 0 < shape[-2]:
        raise ValueError(
            f"y must have a column for each of the model's {m} sensors, but has none, with shape "
            f"{shape}. Check how its columns were selected."
        )
    if 0 in shape[:-2]:
        raise ValueError(
            f"y must hold at least one series, but is empty, with shape {shape}. Check how its "
            "series were selected."
        )
    if 0 in shape:
        raise ValueError(
            f"y must hold at least one step, but is empty, with shape {shape}. "
            "A series without data is written as rows of NaN."
        )
    if y.ndim == 1 and m == 1:
        return y[:, None]
    if y.ndim >= 2 and shape[-1] == m:
        return y
    if y.ndim >= 2 and shape[-2] == m:
        turned = "y.mT" if labels is None else "y.T"
        remedy = f"It looks transposed: time comes before the sensors, so pass {turned}."
    elif y.ndim >= 2 and m == 1 and isinstance(model.observation, Nonlinear):
        remedy = (
            "The observation's noise is for one output. For more, give it a matrix such as "
            "cov=v * eye(m); for a batch of series, pass y[..., None]."
        )
    elif y.ndim == 2 and labels is not None:
        names = _listed(labels.columns)
        remedy = f"Its columns are {names}: select one for each of the model's sensors."
        if m == 1:
            remedy += (
                " To treat each separately, as a batch, pass y.to_numpy().T[..., None], or to a "
                "family's fit separately=True."
            )
    elif y.ndim >= 2 and m == 1:
        remedy = "For a batch of series with one sensor, pass y[..., None]"
        remedy += (
            " if each is a row, or y.T[..., None] if each is a column." if y.ndim == 2 else "."
        )
    elif shape == (m,) or (not shape and m == 1):
        remedy = "For a single step, pass [y]."
    else:
        remedy = (
            "Give one column for each row of the observation's matrix, or output of its function."
        )
    raise ValueError(f"y must have shape (..., T, {m}), but got {shape}. {remedy}")


def steps_of(y: Array) -> int:
    """Return the length of a series whose shape is yet to be checked."""
    return int(y.shape[-2] if y.ndim > 1 else math.prod(y.shape))


def in_any_series(condition: Array, core: int) -> Array:
    """Join a condition over the batch axes, which stay with length 1."""
    axes = tuple(range(condition.ndim - core))
    return namespace(condition).any(condition, axis=axes, keepdims=True) if axes else condition


def missing_in(y: Array, gaps: Gaps) -> Array:
    """Mark the gaps of y, (*batch, T, 1, m), once for all series if they share them."""
    missing = namespace(y).isnan(y)
    return in_any_series(missing, 3) if gaps is Gaps.SHARED else missing


def find_gaps(y: Array, gaps: bool, labels: Labels | None = None) -> Gaps:
    """Look at the data once, and refuse infinities and broken promises."""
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
    """Tell where y, (*batch, T, m), has NaN."""
    complete = all_true(~namespace(y).isnan(y))
    if complete is None:
        return Gaps.UNKNOWN
    return Gaps.NONE if complete else _shared_or_own(y)


def _shared_or_own(y: Array) -> Gaps:
    if math.prod(y.shape[:-2]) == 1:
        return Gaps.SHARED
    missing = namespace(y).isnan(y)
    return Gaps.SHARED if all_true(missing == in_any_series(missing, 2)) else Gaps.OWN


def sensor_names(labels: Labels | None, y: Array) -> tuple[Any, ...]:
    return tuple(f"y{i}" for i in range(y.shape[-1])) if labels is None else labels.columns
