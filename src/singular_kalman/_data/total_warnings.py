"""Warning of totals that do not stand at the ends of their periods.

A sensor that `parts.aggregate` has made reads a *total* over a period, such as a quarter of monthly
steps. Its column of y should have a value at the last step of each period, and NaN elsewhere. A
value at another step has a meaning too, but is more often a slip, so it draws a warning.

Below, `observed` marks the values in one sensor's column, and is (*batch, T, 1).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._backend import Array, all_true, namespace
from .._linalg.matrices import constant, indicator
from .._model.description import Total
from .._model.gaussians.checks import first_index
from .._tables.labels import Labels, entry
from .._warn import warn


def warn_of_totals(totals: Sequence[Total], y: Array, labels: Labels | None) -> None:
    """Warn of the first misplaced value of each sensor that reads totals."""
    xp = namespace(y)
    for total in totals:
        observed = ~xp.isnan(y[..., total.sensor : total.sensor + 1])
        if isinstance(total.period, tuple):
            where = _first_marked(_within_periods(observed, total.period, y), total.sensor)
            if where is not None:
                _warn_of_partial_total(entry("y", where, labels))
            continue

        where = _first_marked(_too_early(observed, total.window), total.sensor)
        if where is not None:
            _warn_of_early_total(entry("y", where, labels), total.window, where[-2] + 1)
        elif total.period == total.window:
            where = _first_marked(_out_of_step(observed, total.period, y), total.sensor)
            if where is not None:
                _warn_of_spacing(entry("y", where, labels), total.period)


def _first_marked(marks: Array | None, sensor: int) -> tuple[int, ...] | None:
    """Return the position in y of a column's first mark, or None if none can be seen."""
    if marks is None or all_true(~marks) is not False:
        return None
    *series_and_step, _ = first_index(marks)
    return (*series_and_step, sensor)


# Periods whose lengths are listed one by one


def _within_periods(observed: Array, lengths: tuple[int, ...], like: Array) -> Array | None:
    """Mark the values that stand before the last step of their period.

    The last step of y is left out, since a value there may well be the total of its period so far.
    """
    is_within = [[step < length - 1] for length in lengths for step in range(length)]
    is_within = is_within[: observed.shape[-2] - 1]
    if not is_within:
        return None
    return observed[..., : len(is_within), :] & (constant(is_within, like) > 0)


def _warn_of_partial_total(value: str) -> None:
    warn(
        f"{value} lies within a period, and so counts as the total of that "
        "period so far. Put each total at the last step of its period, and start y with the "
        "first period's first step."
    )


# Periods of one length


def _too_early(observed: Array, window: int) -> Array | None:
    """Mark a value that comes before the `window` steps of a whole total have passed.

    Several values within the first window are moving totals, which overlap by design.
    """
    if observed.shape[-2] < window:
        return None
    xp = namespace(observed)
    in_first_window = xp.count_nonzero(observed[..., :window, :], axis=-2, keepdims=True)
    return observed[..., : window - 1, :] & (in_first_window == 1)


def _warn_of_early_total(value: str, window: int, steps_passed: int) -> None:
    warn(
        f"{value} is a total over {window} steps, but only "
        f"{steps_passed} have passed, and earlier ones count as zero. Put each total at "
        "the last step of its period, and start y with the first period's first step."
    )


def _out_of_step(observed: Array, period: int, like: Array) -> Array | None:
    """Mark the values that are not a whole number of periods after the first.

    A series with two values at most half a period apart holds moving totals, and is not marked.
    """
    xp = namespace(observed)
    T = observed.shape[-2]
    span = period // 2 + 1
    if span >= T:
        return None

    # Entry t counts the values before step t, so a difference counts those in a run of steps.
    counts = xp.cumulative_sum(indicator(observed, like), axis=-2, include_initial=True)
    values_in_span = counts[..., span:, :] - counts[..., :-span, :]
    is_moving = xp.any(values_in_span > 1, axis=-2, keepdims=True)

    phase = constant(np.arange(T)[:, None] % period, like)
    is_first_value = observed & (counts[..., 1:, :] == 1)
    first_phase = xp.sum(phase * indicator(is_first_value, like), axis=-2, keepdims=True)
    return observed & ~is_moving & (phase != first_phase)


def _warn_of_spacing(value: str, period: int) -> None:
    warn(
        f"{value} is a total over the latest "
        f"{period} steps, but the totals are not a multiple of that apart. For periods of "
        "different lengths, give aggregate each length, such as months.days_in_month."
    )
