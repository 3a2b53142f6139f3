"""Times that are numbers, and yet spell dates, as 20201231 does.

A continuous part subtracts its times, and so finds 8,870 days between 20201231 and 20210101. But a
count of seconds may look just the same. So the numbers stay counts, and the user is warned where
they are likelier to be dates. The thresholds are empirical, and decide nothing else.
"""

from __future__ import annotations

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from .instants import as_unit

_FIELDS = {
    "%Y": r"(1[7-9]|2[01])\d\d",
    "%G": r"(1[7-9]|2[01])\d\d",
    "%y": r"[1-689]\d",  # Python and MATLAB count today's days with six digits, from a 7.
    "%q": "[1-4]",
    "%m": "(0[1-9]|1[0-2])",
    "%V": r"[0-5]\d",
    "%j": r"[0-3]\d\d",
    "%d": r"[0-3]\d",
    "%H": r"[0-2]\d",
    "%M": r"[0-5]\d",
    "%S": r"[0-5]\d",
}
"""Roughly the digits that each field may have. "%q" is pandas' code for a quarter."""

_QUARTERS = "%Y%q"
_WEEKS = "%G%V"
_YEAR_LAST = ("%m%d%Y", "%d%m%Y")
"""As numbers, these lose a leading zero."""

_FORMATS = {
    5: (_QUARTERS,),
    6: ("%Y%m", _WEEKS, "%y%m%d"),
    7: ("%Y%j", *_YEAR_LAST),
    8: ("%Y%m%d", *_YEAR_LAST),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
"""The formats for each number of digits. Of two that fit alike, the first wins."""

_PATTERNS = {
    form: re.compile(re.sub("%.", lambda code: _FIELDS[code[0]], form))
    for forms in _FORMATS.values()
    for form in forms
}
"""They turn most counts away at a glance, which matters to a stream."""

_LONGEST_COUNT = 300 * 365 * 86_400
"""Few people count from an origin more than 300 years back. This is in seconds."""

_WEEK = 7 * 86_400

_LEAP = 10
"""Steps *leap* if one is more than so many times another, as at the end of a month."""

_ENOUGH_DIGITS = 8
_ENOUGH_TIMES = 12
"""So many numbers of so many digits, which leap, do not all spell dates by chance."""

_FEW_TIMES = 4
"""So many of them are enough if the dates do not leap."""

_SAME_LENGTH = 1 / 8
"""Steps that differ by less than this share agree. A month differs from its mean by less."""

_MOST_READ = 400
"""Only so many numbers are read from either end, which for days is more than a year."""


class Misreading(NamedTuple):
    """Two times whose difference as numbers is not that of the dates which they spell."""

    earlier: int
    later: int
    conversion: str
    """An expression that makes dates of the user's `times`."""


class _Reading(NamedTuple):
    """Numbers as the dates of one format."""

    form: str
    seconds: np.ndarray
    """The steps between the dates."""
    is_wrong: np.ndarray
    """Marks the steps that have another length as numbers."""


def _text(number: float, form: str) -> str:
    return f"{int(number):08}" if form in _YEAR_LAST else str(int(number))


def _as_date(number: int, form: str) -> datetime.datetime:
    """Read a number as a date, or raise a `ValueError`."""
    text = _text(number, form)
    if not _PATTERNS[form].fullmatch(text):
        raise ValueError(text)
    if form == _QUARTERS:
        return datetime.datetime(int(text[:4]), 3 * int(text[4:]) - 2, 1)
    if form == _WEEKS:
        return datetime.datetime.fromisocalendar(int(text[:4]), int(text[4:]), 1)
    date = datetime.datetime.strptime(text, form)
    if date.strftime(form) != text:  # `strptime` also takes fields of a single digit.
        raise ValueError(text)
    return date


def _seconds_between(numbers: np.ndarray, form: str) -> np.ndarray | None:
    """Return the steps between the dates that the numbers spell, or None unless those rise."""
    try:
        dates = [_as_date(number, form) for number in numbers]
    except ValueError:
        return None
    seconds: np.ndarray = np.diff(np.array(dates, "M8[s]")).astype(float)
    return seconds if (seconds > 0).all() else None


def _seconds_in(unit: Any) -> float | None:
    return None if unit is None else float(as_unit(unit) / np.timedelta64(1, "s"))


def _leaps(steps: np.ndarray) -> bool:
    return bool(steps.max() > _LEAP * steps.min())


def _agree(lengths: Any, seconds: Any) -> Any:
    return np.abs(lengths - seconds) <= _SAME_LENGTH * seconds


def _is_even(seconds: np.ndarray) -> bool:
    return bool(_agree(seconds.max(), seconds.min()))


def _is_no_chance(numbers: np.ndarray, seconds: np.ndarray) -> bool:
    """Tell whether numbers that leap are unlikely to be counts, given their steps as dates."""
    if _is_even(seconds):
        return True
    enough = _ENOUGH_TIMES if _leaps(seconds) else _FEW_TIMES
    return len(str(numbers[-1])) >= _ENOUGH_DIGITS and len(numbers) >= enough


def _oddity(reading: _Reading, unit_seconds: float | None) -> tuple[bool, int, bool, bool]:
    """Rank a reading. Even dates come first, and then those whose steps suit the unit."""
    seconds = reading.seconds
    steps_by_the_unit = unit_seconds is not None and _agree(unit_seconds, seconds.min())
    wrong = int(reading.is_wrong.sum())
    return not _is_even(seconds), wrong, not steps_by_the_unit, _leaps(seconds)


def _conversion(form: str, has_fractions: bool) -> str:
    """Write the expression that makes dates of `times`, whichever container those are in."""
    if form == _QUARTERS:
        return 'pandas.PeriodIndex([f"{t // 10:.0f}Q{t % 10:.0f}" for t in times], freq="Q")'
    if form == _WEEKS:  # which need a day
        return 'pandas.to_datetime([f"{int(t)}1" for t in times], format="%G%V%u")'
    text = 'f"{int(t):08}"' if form in _YEAR_LAST else "str(int(t))"
    dates = f'pandas.to_datetime([{text} for t in times], format="{form}")'
    if has_fractions:
        return f'{dates} + pandas.to_timedelta([t % 1 for t in times], unit="D")'
    return dates


def find_misreading(times: np.ndarray, unit: Any) -> Misreading | None:
    """Find a step that is misread, if times that do not decrease seem to spell dates.

    `unit` is the part's. Without one, the shortest step tells what the user counts in.
    """
    if len(times) < 2:
        return None
    first = times[0]
    forms = _FORMATS.get(len(str(int(first))), ())
    forms = tuple(form for form in forms if _PATTERNS[form].fullmatch(_text(first, form)))
    if not forms:
        return None
    unit_seconds = _seconds_in(unit)
    is_no_count = unit_seconds is not None and float(first) * unit_seconds > _LONGEST_COUNT
    if not is_no_count and len(times) == 2:  # A single step cannot leap.
        return None

    ends = np.union1d(times[:_MOST_READ], times[-_MOST_READ:])
    has_fractions = bool((ends % 1 != 0).any())
    if has_fractions:  # of a day, as in 20200105.5
        forms = tuple(form for form in forms if form.endswith(("%d", "%j")))
    if len(str(int(ends[-1]))) not in _FORMATS:
        return None
    numbers = np.unique(ends.astype(np.int64))
    steps = np.diff(numbers)
    if not len(steps) or not (is_no_count or _leaps(steps)):
        return None

    readings = []
    for form in forms:
        seconds = _seconds_between(numbers, form)
        if seconds is None:
            continue
        length = seconds[steps.argmin()] / steps.min() if unit_seconds is None else unit_seconds
        is_wrong = ~_agree(steps * length, seconds)
        if not is_wrong.any():
            return None
        if is_no_count or _is_no_chance(numbers, seconds):
            readings.append(_Reading(form=form, seconds=seconds, is_wrong=is_wrong))
    if not readings:
        return None
    best = min(readings, key=lambda reading: _oddity(reading, unit_seconds))
    row = int(np.argmax(steps * best.is_wrong))
    return Misreading(
        earlier=numbers[row],
        later=numbers[row + 1],
        conversion=_conversion(best.form, has_fractions),
    )


def weeks_after(numbers: np.ndarray, steps: int, unit: Any) -> list[int] | None:
    """Continue evenly spaced ISO weeks, such as 202052, if the unit is a week. Or return None."""
    if _seconds_in(unit) != _WEEK or (numbers % 1 != 0).any():
        return None
    seconds = _seconds_between(numbers, _WEEKS)
    if seconds is None:
        return None
    last = _as_date(numbers[-1], _WEEKS)
    step = datetime.timedelta(seconds=seconds[-1])
    return [int((last + step * (i + 1)).strftime(_WEEKS)) for i in range(steps)]
