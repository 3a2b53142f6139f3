"""Dates and durations of any library, converted to NumPy's or to a pandas index.

Continuous-time parts take their times from Python, NumPy, pandas, Polars, Arrow or xarray.
`plain_times` is the way in, and leaves fewer forms for the other functions. An instant is one date,
period or duration. NumPy's `datetime64` has no time zone, so dates that have one are converted to
UTC.
"""

from __future__ import annotations

import contextlib
import datetime
import re
import sys
from typing import Any

import numpy as np

from .arrow import arrow_values, decoded, is_arrow_array, is_arrow_scalar
from .dates import read_times
from .labels import is_table
from .pandas_compat import one_thread_at_a_time, own_index, period_starts

TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
"""The types of a date or a duration. pandas' `Timestamp` and `Timedelta` derive from Python's."""

_NUMPY_UNITS = {"min": "m", "d": "D", "H": "h"}
"""NumPy's names for the units that users may spell in another way."""

_CALENDAR_UNITS = ("Y", "M")
"""Years and months differ in length, so they are converted to seconds before any arithmetic."""


_OFFSET = re.compile(r":\d\d(\.\d+)? ?(Z|[+-]\d\d(:?\d\d)?)$")
"""The end of a time of day that has an offset from UTC."""

_PLAIN_TYPES = frozenset((float, int, np.float64, np.int64, np.datetime64, type(None)))
"""The commonest single times, which need no look at any library."""


def plain_times(times: Any) -> Any:
    """Take times out of the wrappers that say nothing about them, and read ISO text as dates.

    A masked entry becomes None. What is in no such wrapper is returned as it is.
    """
    if type(times) in _PLAIN_TYPES:
        return times
    if isinstance(times, list | tuple):
        return _from_text([x if type(x) in _PLAIN_TYPES else _unwrapped(x) for x in times])
    return _from_text(_unwrapped(times))


def _unwrapped(times: Any) -> Any:
    if is_arrow_scalar(times):
        return times.as_py()
    if is_arrow_array(times):
        return decoded(times)

    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(times, xarray.DataArray | xarray.Variable):
        if times.ndim == 1 and times.dtype.kind == "M":
            return times.to_index()  # which keeps a time zone
        if times.ndim == 0:
            return times.to_numpy()[()]
        # Like a table, and unlike a NumPy array, an array of numbers suits any framework.
        return times if times.dtype.kind in "iufb" else times.to_numpy()

    pd = sys.modules.get("pandas")
    if pd is not None and isinstance(times, pd.api.extensions.ExtensionArray):
        return pd.Index(times)
    if isinstance(times, np.ma.MaskedArray):
        if not np.ma.is_masked(times):
            return np.ma.getdata(times)
        if times.dtype.kind in "mM":
            return np.where(times.mask, np.array("NaT", times.dtype), times.data)
        return times.tolist()
    return times


def _from_text(times: Any) -> Any:
    """Read ISO text such as "2025-01-31", or a sequence of it, as a list of datetimes."""
    if isinstance(times, str):
        items: Any = [times]
    elif isinstance(times, list):
        items = times
    elif is_arrow_array(times):
        items = (x.as_py() for x in times)
    elif isinstance(times, np.ndarray) and times.dtype.kind in "OUT":
        items = times.flat if times.ndim <= 1 else []
    elif is_table(times) and len(times.shape) == 1 and not hasattr(times, "index"):
        items = times  # A Polars Series. The text in pandas' own is left to `read_times`.
    else:
        return times

    dates = []
    for item in items:
        if not isinstance(item, str) or "-" not in item:
            return times
        try:
            dates.append(datetime.datetime.fromisoformat(item))
        except ValueError:
            return times
    return dates or times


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
    elif is_arrow_array(value):
        value = arrow_values(value)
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
    """Convert a sequence of instants, among which None is a missing one."""
    if not all(item is None or _is_instant(item) for item in items):
        return None
    instants = [None if item is None else _as_numpy_scalar(item) for item in items]
    present = next((instant for instant in instants if instant is not None), None)
    if present is None:
        return None
    missing = np.array("NaT", present.dtype)[()]
    return np.array([missing if instant is None else instant for instant in instants])


def has_zone(name: str, dates: Any) -> bool | None:
    """Tell whether the dates in the argument `name` have a time zone, and refuse a mixture.

    The result is None for durations and for NumPy's dates. Those cannot have a zone, and so go
    with dates of either kind. So does text, whose offset from UTC is no zone.
    """
    items = dates
    if is_arrow_array(dates):
        items = dates[:1].to_pylist()
    elif _is_instant(dates) or not np.ndim(dates):
        items = [dates]
    if str(getattr(items, "dtype", "object")) != "object":
        items = [next(iter(items))]  # The items of a typed array are all alike.
    first = next(iter(items))
    if isinstance(first, str) and _OFFSET.search(first):
        return None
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


def as_labels(times: Any) -> Any:
    """Copy one plain time, or several in host memory, into a sequence. This needs no pandas."""
    if not hasattr(times, "__len__"):
        return [times]
    if hasattr(times, "is_unique") and not is_table(times):  # a pandas index
        return own_index(times)
    if is_arrow_array(times):
        return times.to_pylist()
    if isinstance(times, list | range):
        return times[:]
    return np.array(times.to_numpy() if is_table(times) else times, ndmin=1)


@one_thread_at_a_time
def as_index(times: Any) -> Any:
    """Copy one plain time, or several in host memory, into a pandas index without a name."""
    pd = sys.modules["pandas"]
    if not hasattr(times, "__len__") or not np.ndim(times):
        times = [np.ravel(times)[0]]
    if is_arrow_array(times):
        times = times.to_pandas()
    elif hasattr(times, "dims"):  # xarray's
        times = times.to_numpy()
    if isinstance(times, np.ndarray | pd.Index | pd.Series):
        return own_index(pd.Index(times)).rename(None)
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
