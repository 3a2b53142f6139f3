"""`aggregate`: totals over several steps, observed exactly.

This module checks the arguments, and declares the part. `_periods.py` reads the lengths of the
periods, and `_total_states.py` has the state-space forms.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from .._backend import Array, all_true
from .._data.span import Span
from .._fitting.family.free import holds_free
from .._linalg.matrices import constant, row_sums
from .._model.description import Arguments, Facts, Total, facts_of
from .._model.gaussians.checks import first_index
from .._model.gaussians.reading import gather, take, unify
from .._model.missing_inputs import without_inputs
from .._model.model import (
    Model,
    awaits_steps,
    components_in,
    sensor_count,
    sizes_of,
    varies_in_time,
    with_priority,
)
from .._model.time_axis import time_length
from ._arguments import DISTRIBUTION, SETTING
from ._checks import (
    expect_model,
    require_numbers,
    selector,
    vector,
)
from ._guesses import any_weights
from ._making import Fitting, part
from ._periods import PeriodCalendar, read_periods
from ._total_states import over_a_calendar, over_a_window

_MATRICES_FOR_EACH_STEP = 2
"""So many transition matrices of each step are held while they are built. It has been measured."""


def _require_none_missing(what: str, missing: Array) -> None:
    if all_true(~missing) is False:
        raise ValueError(
            f"model must have all its {what}, since a total needs every step of its period, "
            f"but one is missing at step {first_index(missing)[-2]}. Fill it in."
        )


def _require_every_step(model: Model) -> None:
    """Refuse a model that cannot tell what its sensors read at some step."""
    if awaits_steps(model):
        raise ValueError(
            "model must have parts that cover the same steps, since a total needs each of them, "
            "but they differ in length. Cut the longer ones."
        )
    missing_inputs = without_inputs(model)
    if missing_inputs is not None:
        _require_none_missing("inputs", missing_inputs)
    missing_bars = components_in(model).missing_error_bars
    if missing_bars is not None:
        _require_none_missing("error bars", missing_bars[..., 0] > 0)


def _read_weights(model: Model, weights: Any) -> tuple[Model, Array]:
    """Bring the model and the weights to one framework and dtype. The weights become a row."""
    (weights,), priority = gather(weights=weights)
    (model, weights), priority = unify(
        {"model": (model, model._priority), "weights": (weights, priority)}
    )
    return with_priority(model, priority), vector("weights", weights).mT


def _window_weights(weights: Array | None, period: int, like: Array, *, is_mean: bool) -> Array:
    """Return the row of weights of a moving window. Those of a mean add up to 1."""
    if weights is None:
        weights = constant([[1.0] * period], like)
    if weights.shape[-1] < period:
        raise ValueError(
            f"weights must cover the {period} steps of a period, but has {weights.shape[-1]}. "
            "Give zeros for the steps that do not count."
        )
    if not is_mean:
        return weights
    total = row_sums(weights)
    if all_true(total != 0) is False:
        raise ValueError('weights must not add up to 0 for a mean, but do. Pass how="sum".')
    return weights / total


def _calendar_weights(weights: Array | None, calendar: PeriodCalendar, like: Array) -> Array:
    """Return a row with a weight for each step of all periods."""
    total = calendar.total_steps
    if weights is None:
        return constant(np.ones((1, total)), like)
    if weights.shape[-1] != total:
        raise ValueError(
            f"weights must hold one number for each of the {total} steps of the periods, but has "
            f"{weights.shape[-1]}. For weights over a moving window, give steps as one number."
        )
    return weights


def _matched_to(model: Model, calendar: PeriodCalendar) -> PeriodCalendar:
    """Check that the calendar covers the same steps as the model, after cutting it if it may be."""
    observations = time_length(model.observation)
    transitions = time_length(model.transition)
    if facts_of(model).depends_on_steps and varies_in_time(model):
        # The calendar may go on beyond a part's inputs or times, as a forecast may bring the rest.
        covered = max(observations, transitions + 1)
        calendar = dataclasses.replace(calendar, stop=min(calendar.stop, calendar.start + covered))

    steps = len(calendar.places())
    for what, found, wanted in (
        ("observation", observations, steps),
        ("transition", transitions, steps - 1),
    ):
        if found not in (0, 1, wanted):  # open times have 0 entries, and a constant has 1
            raise ValueError(
                f"steps must add up to the steps that the model covers, but give {steps}, and its "
                f"{what} has {found} entries in time. Correct one of them."
            )
    return calendar


def _require_room(model: Model, cause: str, memory_size: int, steps: int, remedy: str) -> None:
    """Refuse totals whose states cannot fit. Their memory differs between so many `steps`."""
    n = sum(sizes_of(model)) + memory_size
    steps = max(steps, time_length(model.transition), time_length(model.observation))
    series = math.prod(model.transition.matrix.shape[:-3])
    matrices = _MATRICES_FOR_EACH_STEP * (steps * series + 1)
    at_steps = f" at {steps:,} steps" if steps > 1 else ""
    require_numbers(
        lambda: f"{cause} gives a model of {n:,} states, which{at_steps}", matrices * n * n, remedy
    )


def _fitting(arguments: Arguments) -> Fitting:
    return Fitting(kinds={"weights": any_weights(1, np.ones)})


def _for_steps(arguments: Arguments, span: Span) -> Arguments:
    """Let a calendar cover the steps of the span. A moving window suits any steps."""
    if arguments["steps"] is None:
        return {}
    periods = read_periods(arguments["steps"])
    if not isinstance(periods, PeriodCalendar):
        return {}
    remedy = "Give the length of each period, those of a forecast too."
    steps = span.by_position(
        "The periods of aggregate", periods.total_steps, with_future=True, remedy=remedy
    )
    calendar = PeriodCalendar(lengths=periods.lengths, start=steps.start, stop=steps.stop)
    if calendar == periods:
        return {}
    return {"steps": calendar}


def _window_length(steps: int, weights: Any) -> int:
    """Return how many steps a moving window covers. Its weights may reach beyond its period."""
    if weights is None:
        return steps
    shape = take("weights", weights).array.shape
    return shape[-1] if shape else 1


def _facts(arguments: Arguments, facts: Facts) -> Facts:
    """Tell which sensors read totals. They replace the totals of any inner `aggregate`."""
    model = arguments["model"]
    steps = arguments["steps"]
    has_calendar = not (steps is None or isinstance(steps, int))
    facts = facts._replace(
        may_differ_in_length=facts.may_differ_in_length or has_calendar, totals=()
    )
    if not isinstance(model, Model) or holds_free(arguments["weights"]):
        return facts  # this is a family, and only its members have totals

    period: int | tuple[int, ...]
    if has_calendar:
        calendar = read_periods(steps)
        assert isinstance(calendar, PeriodCalendar)
        if calendar.start > 0:  # these are later steps of a stream
            return facts
        period = calendar.lengths
        window = calendar.lengths[0]
    else:
        window = _window_length(steps, arguments["weights"])
        if window == 1:
            return facts
        period = window if steps is None else steps

    sensors = arguments["sensors"]
    if sensors is None:
        sensors = range(sensor_count(model))
    totals = tuple(Total(sensor=i, period=period, window=window) for i in sensors)
    return facts._replace(totals=totals)


@part(
    _fitting,
    arguments={"model": DISTRIBUTION, "steps": SETTING, "how": SETTING, "sensors": SETTING},
    is_component=False,
    for_steps=_for_steps,
    facts=_facts,
    wanders=False,
    vectors=("weights",),
    scaled_by="weights",
)
def aggregate(
    model: Model,
    steps: int | Sequence[int] | None = None,
    *,
    how: Literal["sum", "mean"] = "sum",
    sensors: Sequence[int] | None = None,
    weights: Any = None,
) -> Model:
    """Observe, exactly, the sum or mean of what sensors read over a period.

    Put each total in y at the last step of its period, and NaN elsewhere. Steps before the
    first count as zero.

    Parameters
    ----------
    model : Model
    steps : int, or sequence of int
        The length of all periods, or of each in turn from the first step on, such as the days of
        the months. Those must cover y and any forecast.
    how : {"sum", "mean"}
        A mean divides by the sum of the weights.
    sensors : sequence of int, optional
        Those that are not listed are observed as before.
    weights : optional
        One for each step of a total, the earliest first. They may reach back beyond its period,
        as 1, 2, 3, 2, 1 do to tie quarterly growth to monthly. With a sequence of lengths, there
        is one for each of their steps.

    Notes
    -----
    The new states, after the model's own, are "y0", "y1", …, each sensor's reading at a single
    step with its noise, and then earlier readings: every step observes the window that ends
    there. With a sequence of lengths, their sum takes their place, and a step within a period
    observes the period so far.
    """
    expect_model(model)
    if how not in ("sum", "mean"):
        raise ValueError(
            f'how must be "sum" or "mean", but got {how!r}. Use "mean" for rates and levels.'
        )
    is_mean = how == "mean"
    _require_every_step(model)
    is_sized_by_weights = steps is None
    if weights is not None:
        model, weights = _read_weights(model, weights)
        if steps is None:
            steps = weights.shape[-1]
    periods = read_periods(steps)

    m = sensor_count(model)
    like = model.transition.matrix
    if sensors is None:
        sensors = range(m)
    elif not isinstance(sensors, Iterable):
        raise TypeError(f"sensors must be a sequence, but got {sensors!r}. Pass [{sensors!r}].")
    sensors = list(sensors)
    pick = selector("sensors", sensors, m, like)

    if isinstance(periods, PeriodCalendar):
        calendar = _matched_to(model, periods)
        covered = calendar.stop - calendar.start
        remedy = "For periods of one length, give steps as one number."
        _require_room(model, f"steps adding up to {covered:,}", len(sensors), covered, remedy)
        weights = _calendar_weights(weights, calendar, like)
        return over_a_calendar(model, pick, sensors, weights, calendar, is_mean=is_mean)

    remedy = "Give steps as a list of the periods' lengths, which needs one state for each sensor."
    window = periods if weights is None else max(periods, weights.shape[-1])
    cause = f"steps={periods}"
    if is_sized_by_weights or window > periods:
        cause = f"weights of length {window}"
    _require_room(model, cause, (window - 1) * len(sensors), 1, remedy)
    weights = _window_weights(weights, periods, like, is_mean=is_mean)
    return over_a_window(model, pick, sensors, weights)
