"""Dates in a time zone as its clocks show them, across the days on which those change.

When the clocks go forward, some local times do not exist, and in a few zones midnight is among
them. A daily series then has one label at another time of day, such as 01:00.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

_MOST_TIMES_OF_DAY = 3
"""The usual time of day, and what stands in for it just before or after a skipped hour."""

_LONGEST_CHANGE = np.timedelta64(2, "h")
"""No zone's clocks go further forward for the summer."""


def in_zone(local: Any, zone: Any, skipped: str = "shift_forward") -> Any:
    """Give local times a zone. A skipped time moves forward, and a repeated one is the first."""
    summer_time = np.ones(len(local), bool)
    return local.tz_localize(zone, ambiguous=summer_time, nonexistent=skipped)


def times_of_day(local: Any) -> Any:
    """Return the times of day that occur among dates without a zone."""
    instants = np.asarray(local)
    return np.unique(instants - instants.astype("M8[D]"))


def local_times(dates: Any) -> Any:
    """Return dates without their zone, as the clocks show them.

    If all are at one time of day, but for days on which the clocks skip it, those get it too.
    """
    if dates.tz is None:
        return dates
    local = sys.modules["pandas"].DatetimeIndex(dates.tz_localize(None), freq=None)
    candidates = times_of_day(local)
    if local.hasnans or not 1 < len(candidates) <= _MOST_TIMES_OF_DAY:
        return local
    for usual in candidates:
        meant = (local - usual).round("D") + usual
        are_near = (abs(meant - local) <= _LONGEST_CHANGE).all()
        if are_near and in_zone(meant[meant != local], dates.tz, skipped="NaT").isna().all():
            return meant
    return local
