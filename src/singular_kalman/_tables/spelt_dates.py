"""Times that are numbers, and yet spell dates, as 20201231 does.

A continuous part subtracts its times, and so finds 8,870 days between 20201231 and 20210101. But a
count of seconds may look just the same. So the numbers stay counts, and the user is warned where
they are likelier to be dates. The thresholds are empirical, and decide nothing else.
"""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

import numpy as np

from .instants import as_unit

_FORMATS = {
    5: ("%Y%q",),
    6: ("%Y%m", "%G%V"),
    7: ("%Y%j",),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
"""The formats for each number of digits. "%q" is pandas' code for the quarter of a period."""

_YEARS = range(1700, 2200)
_MONTHS = 12

_LONGEST_COUNT = 300 * 365 * 86_400
"""Few people count from an origin more than 300 years back. This is in seconds."""

_ENOUGH_TIMES = 12
_ENOUGH_DIGITS = 8
_LEAP = 10
"""So many numbers of so many digits do not all spell dates by chance, if one of their steps is
more than `_LEAP` times another, as at the end of a month.
"""

_SAME_LENGTH = 1 / 8
"""Steps that differ by less than this share agree. A month differs from its mean by less."""

_MOST_READ = 400
"""Only so many numbers are read from either end, which for days is more than a year."""


class Misreading(NamedTuple):
    """Two times whose difference as numbers is not that of the dates which they spell."""

    earlier: int
    later: int
    form: str
    """The format in which they are dates."""


def _as_date(text: str, form: str) -> datetime.datetime:
    """Read a number as a date, or raise a `ValueError`."""
    if form == "%Y%q":
        return datetime.datetime(int(text[:4]), 3 * int(text[4:]) - 2, 1)
    if form == "%G%V":
        return datetime.datetime.fromisocalendar(int(text[:4]), int(text[4:]), 1)
    date = datetime.datetime.strptime(text, form)
    if date.strftime(form) != text:  # `strptime` also takes fields of a single digit.
        raise ValueError(text)
    return date


def _seconds_between(numbers: np.ndarray, form: str) -> np.ndarray | None:
    """Return the steps between the dates that the numbers spell, or None if one spells none."""
    try:
        dates = [_as_date(str(number), form) for number in numbers]
    except ValueError:
        return None
    seconds: np.ndarray = np.diff(np.array(dates, "M8[s]")).astype(float)
    return seconds


def _may_be_a_date(number: float) -> bool:
    text = f"{number:.0f}"
    if number < 0 or len(text) not in _FORMATS or int(text[:4]) not in _YEARS:
        return False
    return len(text) < _ENOUGH_DIGITS or 1 <= int(text[4:6]) <= _MONTHS


def find_misreading(times: np.ndarray, unit: Any) -> Misreading | None:
    """Find a step that is misread, if times that do not decrease seem to spell dates.

    `unit` is the part's. Without one, the shortest step tells what the user counts in.
    """
    if len(times) < 2 or not (_may_be_a_date(times[0]) and _may_be_a_date(times[-1])):
        return None
    digits = len(f"{times[0]:.0f}")
    unit_seconds = None if unit is None else float(as_unit(unit) / np.timedelta64(1, "s"))
    is_no_count = unit_seconds is not None and float(times[0]) * unit_seconds > _LONGEST_COUNT
    if not is_no_count and (digits < _ENOUGH_DIGITS or len(times) < _ENOUGH_TIMES):
        return None

    numbers = np.union1d(times[:_MOST_READ], times[-_MOST_READ:])
    if len(numbers) < 2 or (numbers % 1 != 0).any():
        return None
    numbers = numbers.astype(np.int64)
    steps = np.diff(numbers)
    is_no_chance = len(numbers) >= _ENOUGH_TIMES and steps.max() > _LEAP * steps.min()
    if not (is_no_count or is_no_chance):
        return None

    found = None
    for form in _FORMATS[digits]:
        seconds = _seconds_between(numbers, form)
        if seconds is None:
            continue
        length = seconds[steps.argmin()] / steps.min() if unit_seconds is None else unit_seconds
        is_wrong = np.abs(steps * length - seconds) > _SAME_LENGTH * seconds
        if not is_wrong.any():
            return None
        row = int(np.argmax(steps * is_wrong))
        found = found or Misreading(earlier=numbers[row], later=numbers[row + 1], form=form)
    return found
