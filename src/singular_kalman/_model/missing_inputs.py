"""Inputs and error bars that are missing, which they may be only where y is."""

from __future__ import annotations

import math

from .._backend import Array, all_true, memoised, namespace
from .._linalg.matrices import constant
from .._tables.labels import Labels, entry, row_name, shown
from .description import facts_of
from .gaussians.checks import first_index
from .gaussians.nonlinear import Nonlinear
from .model import Model


@memoised
def without_inputs(model: Model) -> Array | None:
    """Mark the entries of y whose inputs are missing, (..., T, m), or return None if none is."""
    if isinstance(model.observation, Nonlinear):
        return None
    C, d = model.observation.matrix, model.observation._offset
    if C.ndim == 2 and (d is None or d.ndim == 1):
        return None
    xp = namespace(C)
    if all_true(C == C) and (d is None or all_true(d == d)):
        return None
    missing = xp.any(xp.isnan(C), axis=-1)
    return missing if d is None else missing | xp.isnan(d)


def _require_bars(blanks: Array, y: Array, labels: Labels | None) -> Array:
    xp = namespace(y)
    needed = (blanks[..., : min(y.shape[-2], blanks.shape[-3]), :, 0] > 0) & ~xp.isnan(y)
    if (fine := all_true(~needed)) is False:
        raise ValueError(
            f"std may be missing only where y is, but {entry('y', first_index(needed), labels)} "
            "has no error bar. Fill it in, or set y to NaN there."
        )
    return y if fine else xp.where(needed, constant(math.inf, y), y)


def require_inputs(model: Model, y: Array, labels: Labels | None) -> Array:
    """Check that inputs and error bars are missing only where y is, and no input after it.

    Where values are traced, y is returned with infinities that spoil the result instead.
    """
    if (
        components := model.observation._components
    ) is not None and components.missing_error_bars is not None:
        y = _require_bars(components.missing_error_bars, y, labels)
    if (missing := without_inputs(model)) is None:
        return y
    xp, T = namespace(y), y.shape[-2]
    needed = missing[..., : min(T, missing.shape[-2]), :] & ~xp.isnan(y)
    if (fine := all_true(~needed)) is None:
        return xp.where(needed, constant(math.inf, y), y)
    if fine and (missing.shape[-2] <= T or all_true(~missing[..., T:, :])):
        return y
    if fine:
        *_, step, sensor = first_index(missing[..., T:, :])
        step, why = step + T, "which is to be forecast. Fill it in"
    else:
        *_, step, sensor = first_index(needed)
        why = "where y has a value. Fill it in, or set y to NaN there"
    C, name = model.observation.matrix, "one"
    if C.ndim == 3 and all_true((row := C[min(step, C.shape[0] - 1), sensor, :]) == row) is False:
        name = shown(model.names[first_index(xp.isnan(row))[0]])
    own_labels = facts_of(model).inputs
    if own_labels and (fine or labels is None):
        labels = own_labels[0]
    raise ValueError(
        f"inputs may be missing only where y is, but {name} is missing at "
        f"{row_name(step, labels)}, {why}."
    )
