"""Operations on pandas' indexes that work alike in pandas 2 and 3, on NumPy and on Arrow.

pandas 2 counts time in nanoseconds by default, which reach only from 1677 to 2262, and an index
that is held by Arrow lacks much arithmetic. The functions here work around both.

pandas is optional. This package meets an index only after the user has imported pandas, so its
modules take the library from `sys.modules` and never import it.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np


def without_arrow(index: Any) -> Any:
    """Return the same labels, with their time zone, in an index that is held by NumPy."""
    pd = sys.modules["pandas"]
    if not isinstance(index.dtype, pd.ArrowDtype):
        return index
    labels = sys.modules["pyarrow"].array(index.array).to_pandas()
    return pd.Index(labels, name=index.name)


def period_starts(periods: Any) -> Any:
    """Return the dates at which the periods of a `PeriodIndex` begin.

    `to_timestamp` would count nanoseconds, so it serves only for periods shorter than a second.
    """
    if periods.freq.rule_code in ("ms", "us", "ns"):
        return periods.to_timestamp()
    seconds = periods.asfreq("s", "start").asi8
    return sys.modules["pandas"].DatetimeIndex(seconds.view("M8[s]"))


def to_dates(labels: Any, read_one: Callable[[Any], Any], **options: Any) -> Any:
    """Apply `pandas.to_datetime` with these options, giving NaT for a label that is no date.

    Where pandas has counted nanoseconds, NaT may only mean that a date is out of their range.
    Such a label gets a second try with `read_one`, which returns a date of Python's or NumPy's.
    """
    pd = sys.modules["pandas"]
    dates = pd.to_datetime(labels, errors="coerce", **options)
    if dates.unit != "ns" or dates.tz is not None or not dates.hasnans:
        return dates
    in_microseconds = dates.as_unit("us").to_numpy(copy=True)
    for row in np.flatnonzero(dates.isna()):
        with contextlib.suppress(TypeError, ValueError):
            in_microseconds[row] = read_one(labels[row])
    return pd.DatetimeIndex(in_microseconds)


def local_time_errors() -> tuple[type[Exception], ...]:
    """Return the errors for a local time that is skipped or repeated. pandas 2 raises pytz's."""
    pytz = sys.modules.get("pytz")
    if pytz is None:
        return (ValueError,)
    return (ValueError, pytz.InvalidTimeError)
