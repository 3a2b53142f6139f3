"""Daily data that leave out the same days of every week, as a market or a shop does.

All dates here are a `DatetimeIndex` in local time, without a zone.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .local_time import times_of_day

_DAYS_IN_A_WEEK = 7
_A_MONDAY = np.datetime64("2001-01-01")

_WEEKENDS = ({5, 6}, {4, 5})
"""Saturday and Sunday, or Friday and Saturday. Data are believed to skip these at first sight."""

_ROWS_FOR_A_CLOSED_DAY = 18
"""Beyond this many daily rows, a day of the week that never occurs is taken to be closed."""


def _days(dates: Any) -> np.ndarray:
    return np.asarray(dates).astype("M8[D]")


def _absent_days(dates: Any) -> set[int]:
    """Return the days of the week that never occur, with 0 for Monday."""
    days_of_week = (_days(dates) - _A_MONDAY).astype(int) % _DAYS_IN_A_WEEK
    return set(range(_DAYS_IN_A_WEEK)) - set(np.unique(days_of_week).tolist())


def _week_mask(dates: Any) -> list[bool] | None:
    """Mark the open days of the week, if the dates are those and no others. Else return None.

    A day that is skipped once may be a gap, so each closed day must have been skipped twice.
    """
    closed = _absent_days(dates)
    if not closed or len(closed) == _DAYS_IN_A_WEEK:
        return None
    mask = [day not in closed for day in range(_DAYS_IN_A_WEEK)]
    days = _days(dates)
    if (np.busday_offset(days[:-1], 1, weekmask=mask) != days[1:]).any():
        return None
    is_closed = [not is_open for is_open in mask]
    skipped = np.busday_count(days[0], days[-1], weekmask=is_closed)
    weeks_needed = 1 if closed in _WEEKENDS else 2
    return mask if skipped >= weeks_needed * len(closed) else None


def has_closed_days(dates: Any) -> bool:
    """Tell whether daily data leave out some days of each week. They may lack holidays too."""
    absent = _absent_days(dates)
    if any(absent >= weekend for weekend in _WEEKENDS):
        return True
    if len(dates) > _ROWS_FOR_A_CLOSED_DAY:
        return bool(absent)
    return _week_mask(dates) is not None


def open_days_after(dates: Any, steps: int) -> Any:
    """Continue dates that are the same days of every week, at one time of day, or return None."""
    mask = _week_mask(dates)
    if mask is None or len(times_of_day(dates)) > 1:
        return None
    last = dates.to_numpy()[-1]
    last_day = last.astype("M8[D]")
    days = np.busday_offset(last_day, np.arange(1, steps + 1), weekmask=mask)
    return sys.modules["pandas"].DatetimeIndex(last + (days - last_day))
