"""What a model asks of the data besides their shape: labels that fit, and certain gaps."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from .._backend import Array, known, memoised, namespace
from .._gaussians.inputs import first_index
from .._gaussians.nonlinear import Nonlinear
from .._linalg.matrices import constant, eye, indicator
from .._tables.flaws import first_difference, first_flaw
from .._tables.instants import as_instants
from .._tables.labels import Labels, entry, row_name, shown
from .._warn import warn
from .future import Future
from .model import Model, time_length

ROWS_AHEAD = "Give the rows that follow those of y"


def _order_matters(model: Model) -> bool:
    """A regression with fixed coefficients may be given its rows in any order."""
    move = model.transition
    if isinstance(move, Nonlinear):
        return True
    still = known(move.matrix == eye(model._sizes[0], move.matrix))
    return not (still and known(move._noise.given == 0) and known(move.offset == 0))


def _has_even_steps(model: Model) -> bool:
    """Tell whether the transition is constant, or has a season or lags beside a continuous part."""
    move = model.transition
    if isinstance(move, Nonlinear):  # its inputs may hold the lengths of the steps
        return time_length(move) == 1
    if all(x.ndim == 2 or x.shape[-3] == 1 for x in (move.matrix, move._noise.given)):
        return True
    xp, A = namespace(move.matrix), move.matrix
    if not model._intervals or A.ndim == 2:
        return False
    fixed = xp.all(xp.all(A[..., :1, :, :] == A, axis=-3), axis=-1)
    moves = xp.any((A[..., 0, :, :] != 0) & (A[..., 0, :, :] != eye(A.shape[-1], A)), axis=-1)
    return known(~(fixed & moves)) is False


def warn_of_index(model: Model, index: Any, evenly: bool = True) -> bool:
    """Warn unless the labels are those of consecutive steps, and tell whether it did."""
    flaw = first_flaw(index, evenly and (bool(model._totals) or _has_even_steps(model)))
    if flaw is None or not _order_matters(model):
        return False
    warn(
        f"Each row of y counts as the next step in time, but in its index {flaw} "
        "If the rows are right as they are, pass y.to_numpy()."
    )
    return True


def warn_of_inputs(
    model: Model, index: Any, start: int = 0, remedy: str = "Pass inputs.reindex(y.index)"
) -> None:
    """Warn where inputs, from step `start`, have other labels than y or than each other."""
    for inputs in model._inputs:
        if index is None:
            index, start = inputs.index, 0
        elif (i := first_difference(own := inputs.index[start:], index)) is not None:
            warn(
                "A regression's inputs meet y row by row, but their index differs: "
                f"inputs[{shown(inputs.columns[0])}] has {shown(own[i])} where the data have "
                f"{shown(index[i])}. {remedy}; if the shift is meant, pass inputs.to_numpy()."
            )


def warn_of_dates(model: Model, index: Any, start: int = 0) -> None:
    """Warn where a continuous part, from step `start`, has other dates than y."""
    if not model._dates or (instants := as_instants(index)) is None:
        return
    pd = sys.modules["pandas"]
    index = index if isinstance(index, pd.PeriodIndex) else pd.Index(instants)
    for dates in model._dates:
        own = pd.Index(dates[start : start + len(index)])
        if (i := first_difference(own, index)) is not None:
            warn(
                f"A continuous part's times meet y row by row, but they have {shown(own[i])} where "
                f"the data have {shown(index[i])}, in UTC if they have a zone. Pass times=None to "
                "take them from y; if the difference is meant, pass y.to_numpy()."
            )


def _warn_of_calendar(
    missing: Array, sensor: int, lengths: tuple[int, ...], labels: Labels | None, y: Array
) -> None:
    """Warn of a total within its period, unless it is the latest, as the period so far may be."""
    within = [[i < length - 1] for length in lengths for i in range(length)][: y.shape[-2] - 1]
    if not within:
        return
    early = ~missing[..., : len(within), :] & (constant(within, y) > 0)
    if known(~early) is False:
        where = (*first_index(early)[:-1], sensor)
        warn(
            f"{entry('y', where, labels)} lies within a period, and so counts as the total of that "
            "period so far. Put each total at the last step of its period, and start y with the "
            "first period's first step."
        )


def _warn_of_spacing(
    missing: Array, sensor: int, period: int, labels: Labels | None, y: Array
) -> None:
    """Warn of totals out of step with the first, unless they are as close as moving totals are."""
    xp, half = namespace(y), period // 2 + 1
    if not half < y.shape[-2]:
        return
    so_far = xp.cumulative_sum(indicator(~missing, y), axis=-2, include_initial=True)
    moving = xp.any(so_far[..., half:, :] - so_far[..., :-half, :] > 1, axis=-2, keepdims=True)
    phase = constant(np.arange(y.shape[-2])[:, None] % period, y)
    first = xp.sum(phase * indicator(~missing & (so_far[..., 1:, :] == 1), y), axis=-2)
    astray = ~missing & ~moving & (phase != first[..., None, :])
    if known(~astray) is False:
        warn(
            f"{entry('y', (*first_index(astray)[:-1], sensor), labels)} is a total over the latest "
            f"{period} steps, but the totals are not a multiple of that apart. For periods of "
            "different lengths, give aggregate each length, such as months.days_in_month."
        )


def warn_of_totals(model: Model, y: Array, labels: Labels | None) -> None:
    """Warn of totals that do not stand at the ends of their periods."""
    xp = namespace(y)
    for sensor, period, steps in model._totals:
        missing = xp.isnan(y[..., sensor : sensor + 1])
        if isinstance(period, tuple):
            _warn_of_calendar(missing, sensor, period, labels, y)
            continue
        early, rest = ~missing[..., : steps - 1, :], missing[..., : min(steps, y.shape[-2]), :]
        early = early & (xp.count_nonzero(~rest, axis=-2, keepdims=True) == 1)  # else they overlap
        if y.shape[-2] >= steps and known(~early) is False:
            where = (*first_index(early)[:-1], sensor)
            warn(
                f"{entry('y', where, labels)} is a total over {steps} steps, but only "
                f"{where[-2] + 1} have passed, and earlier ones count as zero. Put each total at "
                "the last step of its period, and start y with the first period's first step."
            )
        elif period == steps:
            _warn_of_spacing(missing, sensor, period, labels, y)


def warn_if_unfitted(model: Model) -> None:
    if model._unfitted:
        warn(
            f"The fit found no parameters for {model._unfitted}. Their models are placeholders, "
            "and their results mean nothing. Keep to the series that fit.converged marks."
        )


def _warn_of_columns(names: tuple[Any, ...] | None, labels: Labels) -> None:
    columns = labels.columns
    if names and columns != names and len(columns) > 1 and columns != tuple(range(len(names))):
        own, given = next(pair for pair in zip(names, columns, strict=True) if pair[0] != pair[1])
        warn(
            f"y meets the sensors by position, but has the column {shown(given)} where the model "
            f"has learned {shown(own)}. Rename and order its columns so, or pass y.to_numpy()."
        )


def warn_of_mismatch(model: Model, y: Array, labels: Labels | None) -> None:
    """Give all of these warnings for a whole series."""
    if labels is not None:
        _warn_of_columns(model._sensor_names, labels)
    index = None if labels is None else labels.index
    if index is not None:
        warn_of_index(model, index)
        warn_of_dates(model, index)
    if model._inputs or model._totals:
        warn_of_inputs(model, index)
        warn_of_totals(model, y, labels)


def _are_even(dt: Array) -> bool:
    return known(abs(dt - dt[:1, :]) <= dt / 8) is not False


def _warn_of_leaps(model: Model, steps: int) -> None:
    """Warn if the times ahead leave the even step of the data, and other parts cannot follow."""
    past = (dt[: max(0, dt.shape[0] - steps), :] for dt in model._intervals)
    leaps = all(map(_are_even, past)) and not all(map(_are_even, model._intervals))
    if leaps and _has_even_steps(model):
        warn(
            "times leave the even step of the data, but the parts that are not continuous move one "
            "step for each of them. Forecast every step, and pick the rows that you need."
        )


def labels_ahead(
    model: Model, labels: Labels | None, future: Future
) -> tuple[Labels | None, Labels | None]:
    """Return the labels that a forecast may continue, and its own if it has been given times.

    This warns if inputs continue otherwise.
    """
    index, own = None if labels is None else labels.index, None
    if future.times is not None:
        _warn_of_leaps(model, future.steps)
        own = future.index(index)
    if labels is not None and index is not None:
        if own is None and not all(map(_are_even, model._intervals)):
            return Labels(None, labels.columns, labels.series), None
        alike = [x for x in model._inputs if first_difference(x.index, index) is None]
        if alike and (ahead := future.after(index)) is not None:
            warn_of_inputs(model._replace(_inputs=tuple(alike)), index.append(ahead), 0, ROWS_AHEAD)
    return labels, None if own is None else Labels(own, ())


@memoised
def without_inputs(model: Model) -> Array | None:
    """Mark the entries of y whose inputs are missing, (..., T, m), or return None if none is."""
    if isinstance(model.observation, Nonlinear):
        return None
    C, d = model.observation.matrix, model.observation._offset
    if C.ndim == 2 and (d is None or d.ndim == 1):
        return None
    xp = namespace(C)
    if known(C == C) and (d is None or known(d == d)):
        return None
    missing = xp.any(xp.isnan(C), axis=-1)
    return missing if d is None else missing | xp.isnan(d)


def _require_bars(blanks: Array, y: Array, labels: Labels | None) -> Array:
    xp = namespace(y)
    needed = (blanks[..., : min(y.shape[-2], blanks.shape[-3]), :, 0] > 0) & ~xp.isnan(y)
    if (fine := known(~needed)) is False:
        raise ValueError(
            f"std may be missing only where y is, but {entry('y', first_index(needed), labels)} "
            "has no error bar. Fill it in, or set y to NaN there."
        )
    return y if fine else xp.where(needed, constant(math.inf, y), y)


def require_inputs(model: Model, y: Array, labels: Labels | None, steps: int = 0) -> Array:
    """Check that inputs and error bars are missing only where y is, and no input after it.

    Where values are traced, y is returned with infinities that spoil the result instead.
    """
    if (makeup := model.observation._makeup) is not None and makeup.blanks is not None:
        y = _require_bars(makeup.blanks, y, labels)
    if (missing := without_inputs(model)) is None:
        return y
    xp, T = namespace(y), y.shape[-2]
    needed = missing[..., : min(T, missing.shape[-2]), :] & ~xp.isnan(y)
    if (fine := known(~needed)) is None:
        return xp.where(needed, constant(math.inf, y), y)
    if fine and (missing.shape[-2] <= T or known(~missing[..., T:, :])):
        return y
    if fine:
        *_, step, sensor = first_index(missing[..., T:, :])
        step, why = step + T, "which is to be forecast. Fill it in"
    else:
        *_, step, sensor = first_index(needed)
        why = "where y has a value. Fill it in, or set y to NaN there"
    C, name = model.observation.matrix, "one"
    if C.ndim == 3 and known((row := C[min(step, C.shape[0] - 1), sensor, :]) == row) is False:
        name = shown(model.names[first_index(xp.isnan(row))[0]])
    labels = model._inputs[0] if model._inputs and (fine or labels is None) else labels
    raise ValueError(
        f"inputs may be missing only where y is, but {name} is missing at "
        f"{row_name(step, labels)}, {why}."
    )
