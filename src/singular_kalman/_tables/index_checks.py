"""Finding the first label of an index that does not follow the one before it by one step."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .dates import Reading, read_times, without_arrow
from .labels import shown

_PANEL = (
    "It looks like several series stacked into one column: give each a column of its own, with "
    "unstack or pivot."
)


def _first(marks: Any) -> int | None:
    return int(np.argmax(marks)) if np.any(marks) else None


def _closed_days(times: Any) -> Any:
    """Mark the steps that pass weekends and holidays, in a series that has no weekends."""
    absent, days = set(range(7)) - set(times.day_of_week), (times[1:] - times[:-1]).days
    weekend = absent >= {5, 6} or absent >= {4, 5} or (absent & {5, 6} and len(times) > 18)
    return (days <= 14) & bool(weekend)


def _closed_hours(times: Any, usual: Any) -> Any:
    """Mark the steps that pass nights, or lead to a time of the day or week that always opens."""
    day, steps = sys.modules["pandas"].Timedelta(days=1), times[1:] - times[:-1]
    hour, nights = times - times.normalize(), (steps >= day / 4) & (steps > 2 * usual)
    closed = nights & (steps <= 14 * day) & (2 * nights.sum() >= times.normalize().nunique() > 2)
    for phase, period in ((hour, day), (hour + times.day_of_week * day, 7 * day)):
        opens = phase.duplicated(keep=False) & ~((phase - usual) % period).isin(phase)
        closed |= opens[1:]
    return closed


def _uneven(times: Any) -> tuple[int, bool] | None:
    """Return the first step that is much longer or shorter than usual, and whether longer."""
    pd, steps = sys.modules["pandas"], times[1:] - times[:-1]
    usual = steps.sort_values()[(len(steps) - 1) // 2]
    ratio = np.asarray(steps / usual, dtype=float)
    long, short = ratio >= 1.6, ratio <= 0.6
    if isinstance(times, pd.DatetimeIndex) and long.any():
        local, days = times.tz_localize(None), usual / pd.Timedelta(days=1)
        if days < 1.1:
            long &= ~(_closed_days(local) if days > 0.9 else _closed_hours(local, usual))
    return None if (i := _first(long | short)) is None else (i, bool(long[i]))


def _in_levels(index: Any, evenly: bool) -> str | None:
    """Levels that do not vary say nothing. Of the others, dates must not come twice."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    levels = [level for level in levels if level.nunique(dropna=False) > 1]
    if len(levels) == 1:
        return first_flaw(levels[0], evenly)
    for i, level in enumerate(levels):
        found = read_times(level)
        if found is None or (again := _first(level.duplicated())) is None:
            continue
        numbers = found.times.dtype.kind in "iuf"  # (year, month) is a calendar, (firm, year) not
        calendar = level.nunique() in (2, 4, 12, 13, 52, 53) and found.times.min() < 1000
        if not numbers or (
            i and (not calendar or read_times(levels[0]) is None) and len(levels) == 2
        ):
            level = levels[0] if numbers and i and found.times.max() < 1000 else level
            again = _first(level.duplicated()) or again
            return f"{shown(level[again])} comes again at {shown(index[again])}. {_PANEL}"
    return None


def _in_order(index: Any, found: Reading | None, evenly: bool) -> str | None:
    """Find a label that is repeated, out of order or out of step."""
    times = index if found is None else found.times
    if (i := _first(repeated := times.duplicated())) is not None:
        back = found is not None and not times.is_monotonic_increasing
        if repeated.sum() >= len(index) / 3 and (evenly or back):
            return f"{shown(index[i])} comes again in row {i}. {_PANEL}"
        if evenly:
            return (
                f"{shown(index[i])} comes twice. Keep one row for each step, with "
                "y[~y.index.duplicated()] or y.groupby(level=0).mean()."
            )
    if found is None:
        return None
    if (i := _first(times[1:] < times[:-1])) is not None:
        text = "Convert the labels to dates, and pass" if isinstance(index[i], str) else "Pass"
        return f"{shown(index[i + 1])} comes after {shown(index[i])}. {text} y.sort_index()."
    if not evenly or (uneven := _uneven(times)) is None:
        return None
    before, after = (shown(index[uneven[0] + j]) for j in (0, 1))
    if uneven[1]:
        return (
            f"steps are skipped between {before} and {after}. Give them rows of NaN, with asfreq "
            "or reindex; for irregular times, use a continuous part."
        )
    return (
        f"{after} follows {before} by much less than the usual step. Drop the row that does not "
        "belong, or resample; for irregular times, use a continuous part."
    )


def first_flaw(index: Any, evenly: bool) -> str | None:
    """Describe what is wrong, and the remedy. Unless `evenly`, steps may have any length."""
    pd = sys.modules["pandas"]
    index = without_arrow(index)
    if isinstance(index, pd.MultiIndex):
        if (flaw := _in_levels(index, evenly)) or read_times(index) is None:
            return flaw
        return _in_order(index, read_times(index), evenly)
    stride = index.step if isinstance(index, pd.RangeIndex) else 0
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        stride = index.freq.n
    if stride > 0 or len(index) < 2:
        return None
    found = read_times(index)
    blank = index.isna() if index.dtype.kind != "O" else [not str(x).strip() for x in index]
    if (i := _first(index.isna() | blank)) is not None:
        after = f", after {shown(index[i - 1])}," if i else ""
        return f"the label of row {i}{after} is blank. Drop that row, or give it its label."
    if found is not None and (i := _first(found.times.isna())) is not None:
        return f"{shown(index[i])} is not a time like the other labels. Drop or correct that row."
    return _in_order(index, found, evenly)


def first_difference(index: Any, other: Any) -> int | None:
    """Return the first row that two indexes label differently, if they can be compared."""
    pd, size = sys.modules["pandas"], min(len(index), len(other))
    a = without_arrow(index[:size])
    b = without_arrow(other[:size])
    if a.equals(b):
        return None
    if any(x.equals(pd.RangeIndex(size)) for x in (a, b)):  # row numbers meet only their like
        related = all(x.dtype.kind in "iu" for x in (a, b)) and a.isin(b).any()
        return _first(a != b) if related else None
    for periods, dates in ((a, b), (b, a)):
        if isinstance(periods, pd.PeriodIndex) and isinstance(dates, pd.DatetimeIndex):
            return _first(dates.tz_localize(None).to_period(periods.freq) != periods)
    found = read_times(a), read_times(b)
    if found[0] is not None and found[1] is not None:
        a, b = found[0].times, found[1].times
        if a.dtype.kind == "M" == b.dtype.kind and (a.tz is None) != (b.tz is None):
            a, b = a.tz_localize(None), b.tz_localize(None)
        if (a.dtype.kind == "M") != (b.dtype.kind == "M"):
            return None
    elif found[0] is not None or found[1] is not None:
        return None
    return _first([x != y for x, y in zip(a, b, strict=True)])
