"""Checking a pandas index of observations, and comparing two indexes.

The estimators take each row of y for the next step, whatever its label. A flaw is a label that
says otherwise: one that is blank, repeated, out of order, or not one usual step after the last.
`first_flaw` words it for a warning. A panel is several series that are stacked into one column.

The thresholds below are empirical. They decide only whether the user is warned.
"""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np

from .dates import TimeReading, read_times
from .labels import shown
from .local_time import local_times
from .pandas_compat import one_thread_at_a_time, without_arrow
from .weeks import has_closed_days

_LONG_STEP = 1.6
"""A step of this many usual steps, or more, has skipped a row."""

_SHORT_STEP = 0.6
"""A step of this many usual steps, or fewer, leads to a row that does not belong."""

_DAILY_SHORTEST = 0.9
_DAILY_LONGEST = 1.1
"""Data are daily if their usual step, in days, lies between `_DAILY_SHORTEST` and this."""

_LONGEST_CLOSURE = 14
"""The most days that a step over a weekend or a holiday may take."""

_PARTS_OF_A_YEAR = (2, 4, 12, 13, 52, 53)
"""How many halves, quarters, months, periods of four weeks, or weeks a year has."""

_SMALLEST_YEAR = 1000
"""Numbers below this are not taken for years."""

_PANEL = (
    "It looks like several series stacked into one column: give each a column of its own, with "
    "unstack or pivot."
)


class _UnevenStep(NamedTuple):
    """A step that is much longer or much shorter than the usual one."""

    row: int
    """The row from which the step starts."""
    is_long: bool


def _first_true(marks: Any) -> int | None:
    return int(np.argmax(marks)) if np.any(marks) else None


@one_thread_at_a_time
def first_flaw(index: Any, evenly: bool) -> str | None:
    """Describe the first flaw of an index and its remedy, or return None if it has none.

    `evenly` says that the model needs equal steps. Otherwise a step may have any length, even 0.
    """
    pd = sys.modules["pandas"]
    index = without_arrow(index)
    if isinstance(index, pd.MultiIndex):
        return _flaw_in_levels(index, evenly)
    if _rises_by_construction(index) or len(index) < 2:
        return None
    reading = read_times(index)
    flaw = _unreadable_label(index, reading)
    if flaw is None:
        flaw = _flaw_in_sequence(index, reading, evenly)
    return flaw


def _rises_by_construction(index: Any) -> bool:
    """Tell whether an index is a rising range of numbers or dates, and so needs no look."""
    pd = sys.modules["pandas"]
    if isinstance(index, pd.RangeIndex):
        return bool(index.step > 0)
    return isinstance(index, pd.DatetimeIndex) and index.freq is not None and index.freq.n > 0


def _unreadable_label(index: Any, reading: TimeReading | None) -> str | None:
    """Describe the first label that is blank, or else the first that is no time among times."""
    blank = index.isna()
    if index.dtype.kind == "O":
        blank = blank | [not str(label).strip() for label in index]
    row = _first_true(blank)
    if row is not None:
        after = f", after {shown(index[row - 1])}," if row else ""
        return f"the label of row {row}{after} is blank. Drop that row, or give it its label."
    if reading is None:
        return None
    row = _first_true(reading.times.isna())
    if row is None:
        return None
    return f"{shown(index[row])} is not a time like the other labels. Drop or correct that row."


def _flaw_in_levels(index: Any, evenly: bool) -> str | None:
    """Do the work of `first_flaw` for a `MultiIndex`, whose constant levels say nothing."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    varying = [level for level in levels if level.nunique(dropna=False) > 1]
    flaw = first_flaw(varying[0], evenly) if len(varying) == 1 else _panel_in_levels(index, varying)
    if flaw is not None:
        return flaw
    reading = read_times(index)
    if reading is None:
        return None
    return _flaw_in_sequence(index, reading, evenly)


def _panel_in_levels(index: Any, levels: list[Any]) -> str | None:
    """Describe a time that comes again in one of the `levels`, if that shows a panel.

    Dates that come again always do. Numbers also come again in a calendar such as (year, month),
    so they count only as the second of two levels that are no calendar, as in (firm, year).
    """
    for position, level in enumerate(levels):
        reading = read_times(level)
        if reading is None:
            continue
        row = _first_true(level.duplicated())
        if row is None:
            continue
        divides_year = level.nunique() in _PARTS_OF_A_YEAR and reading.times.min() < _SMALLEST_YEAR
        blamed = level
        if reading.times.dtype.kind in "iuf":
            if position != 1 or len(levels) != 2:
                continue
            if divides_year and read_times(levels[0]) is not None:
                continue
            # Small numbers may name the series, as in (year, firm), so point at the first level.
            if reading.times.max() < _SMALLEST_YEAR:
                blamed = levels[0]
        repeat = _first_true(blamed.duplicated())
        if repeat is not None:
            row = repeat
        return f"{shown(blamed[row])} comes again at {shown(index[row])}. {_PANEL}"
    return None


def _flaw_in_sequence(index: Any, reading: TimeReading | None, evenly: bool) -> str | None:
    """Describe a label that is repeated, or else out of order, or else out of step."""
    flaw = _repeated_label(index, reading, evenly)
    if flaw is not None or reading is None:
        return flaw
    flaw = _label_out_of_order(index, reading.times)
    if flaw is not None or not evenly:
        return flaw
    return _label_out_of_step(index, reading.times)


def _repeated_label(index: Any, reading: TimeReading | None, evenly: bool) -> str | None:
    """Describe the first repeat. If a third of the rows are repeats, a panel is suspected."""
    times = index if reading is None else reading.times
    repeated = times.duplicated()
    row = _first_true(repeated)
    if row is None:
        return None
    goes_back = reading is not None and not times.is_monotonic_increasing
    if repeated.sum() >= len(index) / 3 and (evenly or goes_back):
        return f"{shown(index[row])} comes again in row {row}. {_PANEL}"
    if not evenly:
        return None
    return (
        f"{shown(index[row])} comes twice. Keep one row for each step, with "
        "y[~y.index.duplicated()] or y.groupby(level=0).mean()."
    )


def _label_out_of_order(index: Any, times: Any) -> str | None:
    row = _first_true(times[1:] < times[:-1])
    if row is None:
        return None
    remedy = "Pass y.sort_index()."
    if isinstance(index[row], str):  # Text would be sorted by the alphabet.
        remedy = "Convert the labels to dates, and pass y.sort_index()."
    return f"{shown(index[row + 1])} comes after {shown(index[row])}. {remedy}"


def _label_out_of_step(index: Any, times: Any) -> str | None:
    step = _first_uneven_step(times)
    if step is None:
        return None
    before = shown(index[step.row])
    after = shown(index[step.row + 1])
    if step.is_long:
        return (
            f"steps are skipped between {before} and {after}. Give them rows of NaN, with asfreq "
            "or reindex; for irregular times, use a continuous part."
        )
    return (
        f"{after} follows {before} by much less than the usual step. Drop the row that does not "
        "belong, or resample; for irregular times, use a continuous part."
    )


def _first_uneven_step(times: Any) -> _UnevenStep | None:
    """Compare the steps of rising times with the usual step, which is their lower median.

    In data that are daily or finer, a long step is excused if it passes a time when a market or
    a shop would be closed.
    """
    pd = sys.modules["pandas"]
    are_dates = isinstance(times, pd.DatetimeIndex)
    steps = np.diff(times.tz_convert(None) if are_dates and times.tz is not None else times)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    ratio = np.asarray(steps / usual, dtype=float)
    long = ratio >= _LONG_STEP
    short = ratio <= _SHORT_STEP
    if are_dates and long.any():
        local = local_times(times)
        usual = pd.Timedelta(usual)
        usual_days = usual / pd.Timedelta(days=1)
        if usual_days <= _DAILY_SHORTEST:
            long &= ~_passes_closed_hours(local, usual)
        elif usual_days < _DAILY_LONGEST:
            long &= ~_passes_closed_days(local)
    row = _first_true(long | short)
    if row is None:
        return None
    return _UnevenStep(row=row, is_long=bool(long[row]))


def _passes_closed_days(dates: Any) -> Any:
    """Mark the steps of daily data that may pass weekends and holidays.

    No step is marked unless the series leaves out some days of each week.
    """
    days = np.diff(dates) // np.timedelta64(1, "D")
    return (days <= _LONGEST_CLOSURE) & has_closed_days(dates)


def _passes_closed_hours(times: Any, usual: Any) -> Any:
    """Mark the steps of data within the day that pass a night, or that end at an opening time.

    A night is a step of at least six hours and more than two `usual` steps. Nights count if the
    series covers three days or more, and has a night for at least half of them.
    """
    day = sys.modules["pandas"].Timedelta(days=1)
    steps = times[1:] - times[:-1]
    midnights = times.normalize()
    days_covered = midnights.nunique()
    nights = (steps >= day / 4) & (steps > 2 * usual)
    closes_at_night = days_covered > 2 and 2 * nights.sum() >= days_covered
    closed = nights & (steps <= _LONGEST_CLOSURE * day) & closes_at_night

    time_of_day = times - midnights
    time_of_week = time_of_day + times.day_of_week * day
    closed |= _is_opening(time_of_day, usual, period=day)[1:]
    closed |= _is_opening(time_of_week, usual, period=7 * day)[1:]
    return closed


def _is_opening(phase: Any, usual: Any, period: Any) -> Any:
    """Mark the times of the day or week that recur, while the time one step earlier never occurs.

    `phase` is the time since the start of the `period`, which is a day or a week.
    """
    one_step_earlier = (phase - usual) % period
    return phase.duplicated(keep=False) & ~one_step_earlier.isin(phase)
