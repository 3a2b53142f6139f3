"""Warning where the labels of y, or of the steps ahead, do not suit the model."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

from .._backend import Array, all_true, backend, detach, namespace
from .._linalg.matrices import eye
from .._model.description import Clock, facts_of
from .._model.gaussians.nonlinear import Nonlinear
from .._model.gaussians.reading import gather
from .._model.model import Model, state_count
from .._model.time_axis import time_length
from .._tables.index_checks import first_flaw
from .._tables.instants import as_instants
from .._tables.labels import Labels, shown
from .._tables.lookup import are_all_found, find_labels, first_difference
from .._tables.pandas_compat import appended, one_thread_at_a_time
from .._tables.spelt_dates import find_misreading
from .._warn import warn
from .future import Future
from .rows import are_all_rows
from .times import Times, intervals
from .total_warnings import warn_of_totals

ROWS_AHEAD = "Give the rows that follow those of y"

_UNEVEN = 1 / 8
"""Times whose steps differ by more than this share are not evenly spaced. Months differ by less."""


def warn_if_unfitted(source: Any) -> None:
    for unfitted in facts_of(source).unfitted:
        warn(
            f"The fit found no parameters for {unfitted}. Their models are placeholders, "
            "and their results mean nothing. Keep to the series that fit.converged marks."
        )


# The index of y


def _order_matters(model: Model) -> bool:
    """Tell whether any state moves. A regression with fixed coefficients takes any order."""
    transition = model.transition
    if isinstance(transition, Nonlinear):
        return True
    is_still = (
        all_true(transition.matrix == eye(state_count(model), transition.matrix))
        and all_true(transition._noise.given == 0)
        and all_true(transition.offset == 0)
    )
    return not is_still


def _needs_even_steps(model: Model) -> bool:
    """Tell whether the transition is constant, or has a season or lags beside a continuous part."""
    transition = model.transition
    if isinstance(transition, Nonlinear):  # its inputs may hold the lengths of the steps
        return time_length(transition) == 1
    A = transition.matrix
    if all(x.ndim == 2 or x.shape[-3] == 1 for x in (A, transition._noise.given)):
        return True
    if not facts_of(model).clocks or A.ndim == 2 or time_length(transition) == 0:
        return False

    # A state that counts steps has a row of A that is the same at all times, and moves it.
    xp = namespace(A)
    first = A[..., 0, :, :]
    is_constant = xp.all(xp.all(A[..., :1, :, :] == A, axis=-3), axis=-1)
    moves = xp.any((first != 0) & (first != eye(A.shape[-1], A)), axis=-1)
    return all_true(~(is_constant & moves)) is False


def warn_of_index(model: Model, index: Any, may_need_even_steps: bool = True) -> bool:
    """Warn unless the labels are those of consecutive steps, and tell whether it did."""
    evenly = may_need_even_steps and (bool(facts_of(model).totals) or _needs_even_steps(model))
    flaw = first_flaw(index, evenly)
    if flaw is None or not _order_matters(model):
        return False
    warn(
        f"Each row of y counts as the next step in time, but in its index {flaw} "
        "If the rows are right as they are, pass y.to_numpy()."
    )
    return True


# The rows of inputs and times


def _first_clash(inputs: Labels, own: Any, index: Any) -> str | None:
    row = first_difference(own, index)
    if row is None:
        return None
    return (
        f"inputs[{shown(inputs.columns[0])}] has {shown(own[row])} where the data have "
        f"{shown(index[row])}"
    )


@one_thread_at_a_time
def warn_of_inputs(
    all_inputs: Sequence[Labels],
    index: Any,
    start: int = 0,
    remedy: str = "Pass inputs.reindex(y.index)",
) -> None:
    """Warn where inputs, from row `start` on, have other labels than y or than each other."""
    for inputs in all_inputs:
        if index is None:
            index = inputs.index
            start = 0
            continue
        clash = _first_clash(inputs, inputs.index[start:], index)
        if clash is not None:
            warn(
                f"A regression's inputs meet y row by row, but their index differs: {clash}. "
                f"{remedy}; if the shift is meant, pass inputs.to_numpy()."
            )


def _warn_of_reordered_inputs(source: Any, index: Any) -> None:
    """Warn of inputs that have just the labels of y, in another order: either may be meant."""
    for inputs in facts_of(source).inputs:
        if len(inputs.index) != len(index):
            continue
        places = find_labels(inputs.index, index)
        if are_all_found(places) and not are_all_rows(places, len(index)):
            clash = _first_clash(inputs, inputs.index, index)
            warn(
                "A regression's inputs meet y by label, and their index has another order: "
                f"{clash}. Pass inputs.reindex(y.index); to go row by row, pass inputs.to_numpy()."
            )


def warn_of_dates(clocks: Sequence[Clock], index: Any, start: int = 0) -> None:
    """Warn where a continuous part, from step `start` on, has other dates than y."""
    dated = [x.times for x in clocks if x.times is not None and x.times.kind == "dates"]
    instants = as_instants(index) if dated else None
    if instants is None:
        return
    pd = sys.modules["pandas"]
    if not isinstance(index, pd.PeriodIndex):
        index = pd.Index(instants)
    for times in dated:
        own = pd.Index(times.array[start : start + len(index)])
        row = first_difference(own, index)
        if row is not None:
            warn(
                f"A continuous part's times meet y row by row, but they have {shown(own[row])} "
                f"where the data have {shown(index[row])}, in UTC if they have a zone. Pass "
                "times=None to take them from y; if the difference is meant, pass y.to_numpy()."
            )


def warn_of_spelt_dates(times: Times, unit: Any) -> bool:
    """Warn if a continuous part's times are numbers like 20201231, and tell whether it did."""
    array = times.array
    ops = backend(array)
    if times.kind != "numbers" or ops.tracked(array) or not ops.on_host(array):
        return False
    wrong = find_misreading(ops.to_numpy(array), unit)
    if wrong is None:
        return False
    warn(
        f"A continuous part's times look like dates, but are numbers, so that the step from "
        f"{wrong.earlier} to {wrong.later} is {wrong.later - wrong.earlier}. Convert them, with "
        f"{wrong.conversion}, and give a unit; if they are counts, subtract the first from all."
    )
    return True


def warn_of_clocks(model: Model, future: Future | None = None) -> None:
    """Warn once if the times that the model's continuous parts hold spell dates.

    Times that a forecast has counted on are not the user's, and are left out.
    """
    for clock in facts_of(model).clocks:
        times = clock.times
        if times is not None and future is not None and future.is_counted:
            times = times.during(slice(0, -future.steps))
        if times is not None and warn_of_spelt_dates(times, clock.unit):
            return


def warn_of_mismatch(
    source: Any, model: Model, y: Array, labels: Labels | None, future: Future | None
) -> None:
    """Give all warnings for a whole series. `model` is the user's `source`, for the steps of y."""
    index = None if labels is None else labels.index
    facts = facts_of(model)
    if index is not None:
        warn_of_index(model, index)
        warn_of_dates(facts.clocks, index)
        _warn_of_reordered_inputs(source, index)
    if facts.clocks:
        warn_of_clocks(model, future)
    if facts.inputs:
        warn_of_inputs(facts.inputs, index)
    if facts.totals:
        warn_of_totals(facts.totals, y, labels)


# The steps ahead


def _intervals(model: Model) -> list[Array]:
    """Return the column of times between steps, for each continuous part that has its times."""
    clocks = (clock for clock in facts_of(model).clocks if clock.times is not None)
    return [detach(gather(times=intervals(clock.times, clock.unit))[0][0]) for clock in clocks]


def _are_even(steps: Array) -> bool:
    return all_true(abs(steps - steps[:1, :]) <= _UNEVEN * steps) is not False


def _warn_of_leaps(model: Model, ahead: int) -> None:
    """Warn if the times ahead leave the even step of the data, and other parts cannot follow."""
    whole = _intervals(model)
    past = [steps[: max(0, steps.shape[0] - ahead), :] for steps in whole]
    leaps = all(map(_are_even, past)) and not all(map(_are_even, whole))
    if leaps and _needs_even_steps(model):
        warn(
            "times leave the even step of the data, but the parts that are not continuous move one "
            "step for each of them. Forecast every step, and pick the rows that you need."
        )


def labels_of_forecast(
    model: Model, labels: Labels | None, future: Future
) -> tuple[Labels | None, Labels | None]:
    """Return the labels that a forecast may continue, and its own if it has been given times.

    This warns if the model's inputs go on with other labels.
    """
    index = None if labels is None else labels.index
    own_index = None
    if future.times is not None:
        _warn_of_leaps(model, future.steps)
        own_index = future.index_of_result(index)
    own = None if own_index is None else Labels(index=own_index, columns=())
    if labels is None or index is None:
        return labels, own

    if own is None and not all(map(_are_even, _intervals(model))):
        return dataclasses.replace(labels, index=None), None
    alike = [x for x in facts_of(model).inputs if first_difference(x.index, index) is None]
    later = future.labels_after(index) if alike else None
    if later is not None:
        warn_of_inputs(alike, appended(index, later), 0, ROWS_AHEAD)
    return labels, own
