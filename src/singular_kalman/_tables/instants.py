"""Dates and durations, of whatever library, as NumPy's; and their differences in a unit."""

from __future__ import annotations

import contextlib
import datetime
import sys
from typing import Any

import numpy as np

from .dates import period_starts, read_times
from .labels import is_table

_UNITS = {"min": "m", "d": "D", "H": "h"}
_KINDS = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def _is_period(item: object) -> bool:
    return hasattr(type(item), "start_time") and not hasattr(item, "__len__")


def _instant(item: Any) -> Any:
    if _is_period(item):
        item = period_starts(sys.modules["pandas"].Index([item]))[0]
    if hasattr(item, "to_numpy"):  # which keeps pandas' nanoseconds
        return item.to_numpy()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    durations = isinstance(item, datetime.timedelta | np.timedelta64)
    return np.timedelta64(item) if durations else np.datetime64(item)


def _is_instant(item: object) -> bool:
    return isinstance(item, _KINDS) or _is_period(item)


def as_instants(value: Any) -> np.ndarray | None:
    """Return dates in UTC, or durations, as an array of NumPy's. Anything else gives None."""
    pd = sys.modules.get("pandas")
    if (
        pd is not None
        and isinstance(value, pd.Index | pd.Series)
        and value.dtype.kind not in "iufb"
    ):
        found = read_times(pd.Index(value)) if len(value) else None
        if found is None or found.times.dtype.kind not in "mM":
            return None
        zoned = getattr(found.times, "tz", None) is not None
        value = (found.times.tz_convert(None) if zoned else found.times).to_numpy()
    elif is_table(value):
        value = value.to_numpy()
    elif _is_instant(value):
        value = [value]
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = np.ravel(value) if isinstance(value, np.ndarray) else value
        if not (len(items) and all(map(_is_instant, items))):
            return None
        value = np.array([_instant(item) for item in items])
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "mM":
        return None
    calendar = np.datetime_data(value.dtype)[0] in "YM"  # whose lengths differ
    return np.atleast_1d(value.astype(f"{value.dtype.kind}8[s]") if calendar else value)


def from_text(times: Any) -> Any:
    """Read a date, or a list of them, that is written as 2025-01-31 is. All else stays."""
    items = times if isinstance(times, list | tuple) else [times]
    if items and all(isinstance(x, str) and "-" in x for x in items):
        with contextlib.suppress(ValueError):
            return list(map(datetime.datetime.fromisoformat, items))
    return times


def has_zone(name: str, dates: Any) -> bool | None:
    """Tell whether dates name their time zone. NumPy's cannot, and suit both kinds: None."""
    items = [dates] if _is_instant(dates) or not np.ndim(dates) else dates
    if str(getattr(items, "dtype", "object")) != "object":  # so they are all alike
        items = [next(iter(items))]
    neutral = np.generic | np.ndarray | datetime.timedelta
    found = {getattr(x, "tzinfo", None) is not None for x in items if not isinstance(x, neutral)}
    if len(found) > 1:
        raise TypeError(
            f"{name} must all have a time zone, or none of them, but only some have one. Give all "
            "of them one, with tz_localize."
        )
    return found.pop() if found else None


def as_index(times: Any) -> Any:
    """Return one time, or several that are on the host, as a pandas index."""
    pd = sys.modules["pandas"]
    times = from_text(times)
    times = times if hasattr(times, "__len__") and np.ndim(times) else [np.ravel(times)[0]]
    if isinstance(times, np.ndarray | pd.Index | pd.Series):
        return pd.Index(times).rename(None)
    index = pd.Index(list(times))
    if isinstance(index, pd.DatetimeIndex) and not index.nanosecond.any():
        return index.as_unit("us")  # or on pandas 2 it could not follow dates before 1677
    return index


def as_unit(unit: Any) -> np.timedelta64:
    """Read a unit of time. A year is 365.2425 days, and a month a twelfth of that."""
    with contextlib.suppress(TypeError, ValueError):
        code: Any = _UNITS.get(unit, unit) if isinstance(unit, str) else None
        length = np.timedelta64(1, code) if code else _instant(unit)
        resolution = np.datetime_data(length.dtype)[0]
        if length.dtype.kind == "m" and resolution != "generic" and length > length * 0:
            return length.astype("m8[s]") if resolution in "YM" else length
    raise ValueError(
        'unit must be "ns", "us", "ms", "s", "min", "h", "D", "W", "M", "Y" or a positive '
        f"duration, but got {unit!r}. Take the one in which the parameters are meant."
    )
