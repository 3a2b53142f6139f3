"""Warning where the labels of y, or of the steps ahead, do not suit the model."""

from __future__ import annotations

import sys
from typing import Any

from .._backend import Array, all_true, namespace
from .._linalg.matrices import eye
from .._model.gaussians.nonlinear import Nonlinear
from .._model.model import Model, state_count, time_length
from .._tables.index_checks import first_difference, first_flaw
from .._tables.instants import as_instants
from .._tables.labels import Labels, shown
from .._warn import warn
from .forecast_inputs import Future
from .total_warnings import warn_of_totals

ROWS_AHEAD = "Give the rows that follow those of y"


def _order_matters(model: Model) -> bool:
    """A regression with fixed coefficients may be given its rows in any order."""
    move = model.transition
    if isinstance(move, Nonlinear):
        return True
    still = all_true(move.matrix == eye(state_count(model), move.matrix))
    return not (still and all_true(move._noise.given == 0) and all_true(move.offset == 0))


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
    return all_true(~(fixed & moves)) is False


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


def warn_if_unfitted(model: Model) -> None:
    if model._unfitted:
        warn(
            f"The fit found no parameters for {model._unfitted}. Their models are placeholders, "
            "and their results mean nothing. Keep to the series that fit.converged marks."
        )


def _warn_of_columns(names: tuple[Any, ...], labels: Any) -> None:
    columns = labels.columns[: len(names)]  # constraints may follow
    if columns != names and len(columns) > 1 and columns != tuple(range(len(names))):
        own, given = next(pair for pair in zip(names, columns, strict=True) if pair[0] != pair[1])
        warn(
            f"y meets the sensors by position, but has the column {shown(given)} where the model "
            f"has learned {shown(own)}. Rename and order its columns so, or pass y.to_numpy()."
        )


def warn_of_mismatch(model: Model, y: Array, labels: Labels | None) -> None:
    """Give all of these warnings for a whole series."""
    for names in model._columns if labels is not None else ():
        _warn_of_columns(names, labels)
    index = None if labels is None else labels.index
    if index is not None:
        warn_of_index(model, index)
        warn_of_dates(model, index)
    if model._inputs or model._totals:
        warn_of_inputs(model, index)
        warn_of_totals(model, y, labels)


def _are_even(dt: Array) -> bool:
    return all_true(abs(dt - dt[:1, :]) <= dt / 8) is not False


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
