"""Operations on pandas' indexes that work alike in pandas 2 and 3, on NumPy and on Arrow.

pandas 2 counts time in nanoseconds by default, which reach only from 1677 to 2262, and an index
that is held by Arrow lacks much arithmetic. The functions here work around both.

pandas is optional. This package meets an index only after the user has imported pandas, so its
modules take the library from `sys.modules` and never import it.
"""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .arrow import decoded

P = ParamSpec("P")
T = TypeVar("T")

_IN_PANDAS = threading.RLock()


def one_thread_at_a_time(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that leans on pandas' indexes, so that threads take turns in it.

    Many of their operations change the process's warning filters, and then put back what they
    found. If two threads overlap, one puts back the other's change, which then stays for good.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with _IN_PANDAS:
            return function(*args, **kwargs)

    return run


def without_arrow(index: Any) -> Any:
    """Return the same labels, with their time zone, in an index that is held by NumPy.

    pandas' nullable floats lack the same arithmetic as Arrow's, and so are converted too.
    """
    pd = sys.modules["pandas"]
    dtype = index.dtype
    if isinstance(dtype, np.dtype):
        return index
    if not isinstance(dtype, pd.ArrowDtype):
        is_nullable_float = dtype.kind == "f" and hasattr(dtype, "numpy_dtype")
        return index.astype(dtype.numpy_dtype) if is_nullable_float else index
    labels = decoded(sys.modules["pyarrow"].array(index.array)).to_pandas()
    return pd.Index(labels, name=index.name)


@one_thread_at_a_time
def appended(index: Any, later: Any) -> Any:
    """Join two indexes, either of which may be held by Arrow."""
    return without_arrow(index).append(without_arrow(later))


@one_thread_at_a_time
def zone_of(index: Any) -> Any:
    """Return the time zone of an index, or None if it has none, or holds no dates."""
    return getattr(without_arrow(index[:1]), "tz", None)


def own_index(index: Any) -> Any:
    """Copy an index, which may be renamed later, or be a view of the user's array. None stays."""
    if index is None:
        return None
    pd = sys.modules["pandas"]
    if isinstance(index.dtype, pd.ArrowDtype):
        # pandas never copies Arrow's memory, although that may be a NumPy array's.
        return pd.Index(index.array.take(np.arange(len(index))), name=index.name)
    return index.copy(deep=True)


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
