"""The usual period of the season, for an index of dates."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .dates import read_times
from .local_time import local_times

_DAY = np.timedelta64(1, "D")
_DAYS_IN_A_YEAR = 365.25
_DAYS_IN_A_WEEK = 7

_MOST_STEPS_OF_A_DAY = 288
"""That is a step of five minutes. Shorter steps have the hour as their season, or the minute."""

_SHORTEST_GAP = 1.5
"""A step of so many median steps is a gap."""

_USUAL_SHARE = 0.3
"""A day of the week counts if it comes more than this share as often as the commonest."""

_SHORTEST_DAY = 0.9
"""In days. A step of a day may lack an hour where the clocks change."""


def _within_a_day(times: Any, step: np.timedelta64) -> int:
    """Return the steps of a day, of which a shop may have only its opening hours."""
    if _DAY / step <= _MOST_STEPS_OF_A_DAY:
        steps_by_day = times.normalize().value_counts()
        has_a_whole_day = len(steps_by_day) > 2
        return int(steps_by_day.mode().max()) if has_a_whole_day else round(_DAY / step)
    for cycle in (np.timedelta64(1, "h"), np.timedelta64(1, "m")):
        if cycle / step <= _MOST_STEPS_OF_A_DAY:
            return round(cycle / step)
    return 1


def _within_a_week(times: Any, days: float) -> int:
    """Return the days of the week that the data usually have, such as five trading days."""
    if len(times) < _DAYS_IN_A_WEEK:
        return _DAYS_IN_A_WEEK if round(days) == 1 else 1
    counts = times.day_of_week.value_counts()
    usual_days = int(np.count_nonzero(counts > counts.max() * _USUAL_SHARE))
    # Every second or third day goes through all days of the week, and has no weekly season.
    return 1 if usual_days == _DAYS_IN_A_WEEK and round(days) > 1 else usual_days


def _of_dates(times: Any) -> int:
    if times.tz is not None:
        times = local_times(times)
    steps = np.diff(np.unique(np.asarray(times)))
    if not len(steps):
        return 1

    # Months and half months differ in length, so the steps are averaged, apart from gaps.
    median = np.sort(steps)[(len(steps) - 1) // 2]
    days = float(np.mean(steps[steps / median < _SHORTEST_GAP] / _DAY))
    if days < _SHORTEST_DAY:
        return _within_a_day(times, median)
    if round(days) < _DAYS_IN_A_WEEK:
        return _within_a_week(times, days)
    return max(1, round(_DAYS_IN_A_YEAR / days))


def _of_counts(counts: Any, reading: Any) -> int:
    """Return the parts of a year, for labels that are read as counts: 20204 or (2020, 12)."""
    labels = reading.to_labels(counts)
    if labels.nlevels > 1:
        return int(labels.get_level_values(1).max())
    are_quarters = not labels.equals(counts) and labels.dtype.kind in "iuf"
    return 4 if are_quarters else 1


def usual_period(index: Any) -> int:
    """Return the steps in a year, a week or a day, whichever suits the index, or else 1."""
    reading = None if index is None else read_times(index)
    if reading is None:
        return 1
    times = reading.times.dropna()
    pd = sys.modules["pandas"]
    if isinstance(times, pd.TimedeltaIndex):
        times = pd.Timestamp(0) + times
    if isinstance(times, pd.DatetimeIndex):
        return _of_dates(times)
    if times.dtype.kind in "iuf":
        return _of_counts(times, reading)
    return 1
