"""The labels that follow a pandas index, which a forecast takes for its steps.

An index is continued only if its step is regular. The new labels are written like the old ones,
so "Dec 2020" is followed by "Jan 2021". Any other index is followed by positions.
"""

from __future__ import annotations

import contextlib
import sys
from typing import Any

import numpy as np

from .dates import read_times
from .local_time import in_zone, local_times, times_of_day
from .pandas_compat import appended, one_thread_at_a_time
from .weeks import open_days_after

POSITIONS_NAME = "step"
"""The name of an index that holds positions, because the labels could not be continued."""

_CALENDAR_FREQUENCIES = ("B", "SMS", "SMS-16", "SME")
"""Business days, and three kinds of half month. They are tried where pandas infers no frequency."""

_FRIDAY_AND_MONDAY = (4, 0)
"""Two such dates alone are likelier to be business days than to have a step of three days."""

STEP_TOLERANCE = 1e-6
"""The relative difference up to which steps between numbers count as equal. It is empirical."""


def is_row_numbers(index: Any) -> bool:
    """Tell whether an index is absent, or is a range from 0 as pandas' default index is.

    Such an index says nothing about time.
    """
    return index is None or (type(index).__name__ == "RangeIndex" and index.start == 0)


@one_thread_at_a_time
def regular_continuation(index: Any, steps: int) -> Any:
    """Return the `steps` labels that follow an index, or None if it has no regular step."""
    pd = sys.modules["pandas"]
    if isinstance(index, pd.PeriodIndex):
        following = _periods_after(index, steps)
        if following is None and index.freqstr == "D":  # which may skip days of the week
            following = _labels_after(index, steps)
    else:
        following = _labels_after(index, steps)
    if following is None:
        return None
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        following = following.astype(index.dtype)
    return following.set_names(index.names)


def continued(index: Any, steps: int) -> Any:
    """Return the `steps` labels that follow an index, or positions if it has no regular step."""
    following = regular_continuation(index, steps)
    if following is None:
        return sys.modules["pandas"].RangeIndex(len(index), len(index) + steps, name=POSITIONS_NAME)
    return following


def whole_index(index: Any, T: int, steps: int, later: Any = None) -> Any:
    """Return the labels of T rows and of `steps` more, or else their positions.

    `later` holds the labels of the further steps, unless they simply continue the index.
    """
    if index is None:
        return range(T + steps)
    if not steps:
        return index
    if later is None:
        later = regular_continuation(index, steps)
    pd = sys.modules["pandas"]
    if later is None or not isinstance(later, pd.Index):
        return pd.RangeIndex(T + steps, name=POSITIONS_NAME)
    return appended(index, later)


def _periods_after(periods: Any, steps: int) -> Any:
    """Continue periods that rise evenly, or return None."""
    # Ordinals count base units, such as months, and a period of "2M" has `freq.n` = 2 of them.
    strides = set(np.diff(periods.asi8))
    if not strides:
        strides = {periods.freq.n}
    if len(strides) != 1:
        return None
    step = int(strides.pop()) // periods.freq.n
    if step <= 0:
        return None
    return sys.modules["pandas"].PeriodIndex([periods[-1] + step * (i + 1) for i in range(steps)])


def _labels_after(index: Any, steps: int) -> Any:
    """Continue the times that the labels stand for, and write those as labels. Or return None."""
    reading = read_times(index)
    if reading is None or not reading.times.notna().all():
        return None
    if reading.times.dtype.kind in "mM":
        later = _times_after(reading.times, steps)
    else:
        later = counted_on(reading.times, steps)
    return None if later is None else reading.to_labels(later)


def counted_on(numbers: Any, steps: int) -> Any:
    """Continue evenly spaced numbers, or return None."""
    if len(numbers) < 2:
        return None
    step = numbers[-1] - numbers[-2]
    if not step or not np.allclose(np.diff(numbers), step, rtol=STEP_TOLERANCE, atol=0):
        return None
    return sys.modules["pandas"].Index(numbers[-1] + step * np.arange(1, steps + 1))


def _times_after(times: Any, steps: int) -> Any:
    """Continue an index of dates or durations that has a regular step, or return None."""
    if times.dtype.kind == "m":
        return _by_frequency(times, steps, times.freq)
    if times.tz is None:
        return _dates_after(times, steps, times.freq)

    # Where the clocks change, steps are regular either in local time or in UTC. Days, weeks and
    # months keep their time of day, and hours keep their length.
    local = local_times(times)
    if times.freq is None:
        is_likely_local = len(times_of_day(local)) == 1
    else:
        offsets = sys.modules["pandas"].offsets
        is_tick = isinstance(times.freq, offsets.Tick)
        is_likely_local = not is_tick or isinstance(times.freq, offsets.Day)
    for is_local in (is_likely_local, not is_likely_local):
        later = _dates_after(local if is_local else times.tz_convert(None), steps, times.freq)
        if later is not None:
            return in_zone(later, times.tz if is_local else "UTC").tz_convert(times.tz)
    return None


def _dates_after(dates: Any, steps: int, frequency: Any) -> Any:
    """Continue dates without a zone, or return None. `frequency` is None unless it is known."""
    later = _by_months(dates, steps) if frequency is None else None
    if later is None:
        later = _by_frequency(dates, steps, frequency)
    if later is None:
        later = open_days_after(dates, steps)
    return later


def _by_months(dates: Any, steps: int) -> Any:
    """Continue dates that are a fixed number of months apart, or return None.

    All must fall on one day of the month, or on the last day of a month that is shorter.
    """
    pd = sys.modules["pandas"]
    strides = np.unique(np.diff(np.asarray(dates).astype("M8[M]"))).astype(int)
    if len(strides) != 1 or 0 in strides:
        return None
    day = 31 if dates.is_month_end.all() else dates.day.max()
    if (dates.day != np.minimum(day, dates.days_in_month)).any():
        return None
    months_ahead = int(strides[0]) * np.arange(1, steps + 1)
    last = dates[-1]
    later = [last + pd.DateOffset(months=int(months), day=int(day)) for months in months_ahead]
    return pd.DatetimeIndex(later, dtype=f"M8[{dates.unit}]")


def _by_frequency(times: Any, steps: int, frequency: Any) -> Any:
    """Continue dates or durations at one of pandas' frequencies, or return None.

    If no frequency is given, it is the one that pandas infers. Failing that, a guess is
    accepted if it reproduces all the given times.
    """
    pd = sys.modules["pandas"]
    make_range = pd.date_range if times.dtype.kind == "M" else pd.timedelta_range
    if frequency is None:
        frequency = type(times)(times, freq="infer").freq
    candidates = _guessed_frequencies(times) if frequency is None else [frequency]
    for candidate in candidates:
        with contextlib.suppress(ValueError, ZeroDivisionError):
            whole = make_range(
                times[0], periods=len(times) + steps, freq=candidate, unit=times.unit
            )
            if frequency is not None or (len(times) > 1 and (whole[: len(times)] == times).all()):
                from_last = make_range(
                    times[-1], periods=steps + 1, freq=candidate, unit=times.unit
                )
                return from_last[1:]
    return None


def _guessed_frequencies(times: Any) -> list[Any]:
    """List the last step, and for dates also the calendars whose steps differ in length."""
    last_step = [times[-1] - times[-2]] if len(times) > 1 else []
    if times.dtype.kind == "m":
        return last_step
    if len(times) == 2 and tuple(times.day_of_week) == _FRIDAY_AND_MONDAY:
        return ["B", *last_step]
    return [*last_step, *_CALENDAR_FREQUENCIES]
