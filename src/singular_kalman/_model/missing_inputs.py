"""Inputs and error bars that are missing, which they may be only where y is.

A missing input of a regression shows as NaN in the observation's matrix C or in its offset d. A
missing error bar is marked in the observation's `Components`.
"""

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
    C = model.observation.matrix
    d = model.observation._offset
    is_constant = C.ndim == 2 and (d is None or d.ndim == 1)
    if is_constant:
        return None
    # Only NaN differs from itself.
    if all_true(C == C) and (d is None or all_true(d == d)):
        return None

    xp = namespace(C)
    missing = xp.any(xp.isnan(C), axis=-1)
    if d is None:
        return missing
    return missing | xp.isnan(d)


def require_inputs(model: Model, y: Array, labels: Labels | None) -> Array:
    """Check that inputs and error bars are missing only where y is, and no input after its end.

    Returns y. Where values are traced, no error can be raised, and y gets infinities that spoil the
    result instead.
    """
    components = model.observation._components
    if components is not None and components.missing_error_bars is not None:
        y = _require_error_bars(components.missing_error_bars, y, labels)
    missing = without_inputs(model)
    if missing is None:
        return y

    T = y.shape[-2]
    missing_but_needed = _where_observed(missing, y)
    is_fine = all_true(~missing_but_needed)
    if is_fine is None:
        return _spoiled(y, missing_but_needed)
    if not is_fine:
        *_, step, sensor = first_index(missing_but_needed)
        if labels is None:
            labels = _labels_of_inputs(model)
        remedy = "where y has a value. Fill it in, or set y to NaN there"
        raise _missing_input_error(model, step, sensor, labels, remedy)

    # The model's steps beyond y are those of a forecast, for which y has no labels.
    if missing.shape[-2] > T and not all_true(~missing[..., T:, :]):
        *_, steps_ahead, sensor = first_index(missing[..., T:, :])
        own_labels = _labels_of_inputs(model)
        if own_labels is not None:
            labels = own_labels
        remedy = "which is to be forecast. Fill it in"
        raise _missing_input_error(model, T + steps_ahead, sensor, labels, remedy)
    return y


def _require_error_bars(missing_error_bars: Array, y: Array, labels: Labels | None) -> Array:
    """Check that each entry of y has an error bar. Returns y, as `require_inputs` does."""
    missing_but_needed = _where_observed(missing_error_bars[..., 0] > 0, y)
    is_fine = all_true(~missing_but_needed)
    if is_fine is None:
        return _spoiled(y, missing_but_needed)
    if not is_fine:
        where = entry("y", first_index(missing_but_needed), labels)
        raise ValueError(
            f"std may be missing only where y is, but {where} has no error bar. Fill it in, or "
            "set y to NaN there."
        )
    return y


def _where_observed(marks: Array, y: Array) -> Array:
    """Keep the marks, (..., steps, m), at which y has a value. They may have more steps than y."""
    steps = min(y.shape[-2], marks.shape[-2])
    return marks[..., :steps, :] & ~namespace(y).isnan(y)


def _spoiled(y: Array, marks: Array) -> Array:
    """Make the marked entries of y infinite."""
    return namespace(y).where(marks, constant(math.inf, y), y)


def _labels_of_inputs(model: Model) -> Labels | None:
    """Return the labels of the first regression whose inputs have an index."""
    labels = facts_of(model).inputs
    return labels[0] if labels else None


def _name_of_input(model: Model, step: int, sensor: int) -> str:
    """Name an input that is missing at an entry of y, by the state that is its coefficient."""
    C = model.observation.matrix
    if C.ndim == 3:
        row = C[min(step, C.shape[0] - 1), sensor, :]
        if all_true(row == row) is False:
            state = first_index(namespace(row).isnan(row))[0]
            return shown(model.names[state])
    # The NaN is in the offset, or the model is a batch.
    return "one"


def _missing_input_error(
    model: Model, step: int, sensor: int, labels: Labels | None, remedy: str
) -> ValueError:
    return ValueError(
        f"inputs may be missing only where y is, but {_name_of_input(model, step, sensor)} is "
        f"missing at {row_name(step, labels)}, {remedy}."
    )
