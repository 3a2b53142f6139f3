"""Dates and durations of any library, converted to NumPy's or to a pandas index.

Continuous-time parts take their times from Python, NumPy, pandas or Polars. Here an instant is one
date, period or duration of any of those. NumPy's `datetime64` has no time zone, so dates that have
one are converted to UTC.
"""

from __future__ import annotations

import contextlib
import datetime
import sys
from typing import Any

import numpy as np

from .dates import read_times
from .labels import is_table
from .pandas_compat import period_starts

TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
"""The types of a date or a duration. pandas' `Timestamp` and `Timedelta` derive from Python's."""

_NUMPY_UNITS = {"min": "m", "d": "D", "H": "h"}
"""NumPy's names for the units that users may spell in another way."""

_CALENDAR_UNITS = ("Y", "M")
"""Years and months differ in length, so they are converted to seconds before any arithmetic."""


def _is_period(item: object) -> bool:
    """Recognise one `pandas.Period`, without importing pandas."""
    return hasattr(type(item), "start_time") and not hasattr(item, "__len__")


def _is_instant(item: object) -> bool:
    return isinstance(item, TIME_TYPES) or _is_period(item)


def _as_numpy_scalar(item: Any) -> Any:
    """Convert one instant to `datetime64` or `timedelta64`. A period stands for its start."""
    if _is_period(item):
        item = period_starts(sys.modules["pandas"].Index([item]))[0]
    if hasattr(item, "to_numpy"):  # pandas' own conversion keeps the nanoseconds.
        return item.to_numpy()
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return np.timedelta64(item)
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item)


def as_instants(value: Any) -> np.ndarray | None:
    """Return dates in UTC, or durations, as a NumPy array with at least one axis.

    `value` may be one instant, or a list, array, index or table of them. The result is None for
    anything else, such as plain numbers.
    """
    array = _as_numpy(value)
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "mM":
        return None
    if np.datetime_data(array.dtype)[0] in _CALENDAR_UNITS:
        array = array.astype(f"{array.dtype.kind}8[s]")
    return np.atleast_1d(array)


def _as_numpy(value: Any) -> Any:
    """Convert any collection of instants to an array of NumPy's.

    A value that holds no instants comes back as None, or as something that is no such array.
    """
    pd = sys.modules.get("pandas")
    is_pandas = pd is not None and isinstance(value, pd.Index | pd.Series)
    if is_pandas and value.dtype.kind not in "iufb":
        return _from_labels(value)
    if is_table(value):
        value = value.to_numpy()
    if _is_instant(value):
        return _from_items([value])
    if isinstance(value, list | tuple):
        return _from_items(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _from_items(np.ravel(value))
    return value


def _from_labels(labels: Any) -> np.ndarray | None:
    """Read a pandas index or series as `read_times` does, if that gives dates or durations."""
    if not len(labels):
        return None
    reading = read_times(sys.modules["pandas"].Index(labels))
    if reading is None or reading.times.dtype.kind not in "mM":
        return None
    times = reading.times
    if getattr(times, "tz", None) is not None:
        times = times.tz_convert(None)
    return times.to_numpy()


def _from_items(items: Any) -> np.ndarray | None:
    if not len(items) or not all(map(_is_instant, items)):
        return None
    return np.array([_as_numpy_scalar(item) for item in items])


def from_text(times: Any) -> Any:
    """Read ISO text such as "2025-01-31", or a list of it, as a list of datetimes.

    Any other value is returned as it is.
    """
    items = times if isinstance(times, list | tuple) else [times]
    if items and all(isinstance(item, str) and "-" in item for item in items):
        with contextlib.suppress(ValueError):
            return [datetime.datetime.fromisoformat(item) for item in items]
    return times


def has_zone(name: str, dates: Any) -> bool | None:
    """Tell whether the dates in the argument `name` have a time zone, and refuse a mixture.

    The result is None for durations and for NumPy's dates. Those cannot have a zone, and so go
    with dates of either kind.
    """
    items = dates
    if _is_instant(dates) or not np.ndim(dates):
        items = [dates]
    if str(getattr(items, "dtype", "object")) != "object":
        items = [next(iter(items))]  # The items of a typed array are all alike.
    neutral = np.generic | np.ndarray | datetime.timedelta
    answers = {
        getattr(item, "tzinfo", None) is not None for item in items if not isinstance(item, neutral)
    }
    if len(answers) > 1:
        raise TypeError(
            f"{name} must all have a time zone, or none of them, but only some have one. Give all "
            "of them one, with tz_localize."
        )
    return answers.pop() if answers else None


def as_index(times: Any) -> Any:
    """Return one time, or several that are in host memory, as a pandas index without a name."""
    pd = sys.modules["pandas"]
    times = from_text(times)
    if not hasattr(times, "__len__") or not np.ndim(times):
        times = [np.ravel(times)[0]]
    if isinstance(times, np.ndarray | pd.Index | pd.Series):
        return pd.Index(times).rename(None)
    index = pd.Index(list(times))
    if isinstance(index, pd.DatetimeIndex) and not index.nanosecond.any():
        # In the nanoseconds of pandas 2, the index could not be joined to dates before 1677.
        return index.as_unit("us")
    return index


def as_unit(unit: Any) -> np.timedelta64:
    """Read a unit of time, given as a code such as "D" or as a positive duration.

    A year is 365.2425 days, and a month is a twelfth of that.
    """
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(unit, str):
            code: Any = _NUMPY_UNITS.get(unit, unit)
            length = np.timedelta64(1, code)
        else:
            length = _as_numpy_scalar(unit)
        resolution = np.datetime_data(length.dtype)[0]
        is_duration = length.dtype.kind == "m" and resolution != "generic"
        if is_duration and length > length * 0:
            return length.astype("m8[s]") if resolution in _CALENDAR_UNITS else length
    raise ValueError(
        'unit must be "ns", "us", "ms", "s", "min", "h", "D", "W", "M", "Y" or a positive '
        f"duration, but got {unit!r}. Take the one in which the parameters are meant."
    )
