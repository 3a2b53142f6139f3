"""The labels that follow an index."""

from __future__ import annotations

import contextlib
import sys
from typing import Any

import numpy as np

from .dates import read_times


def _no_such_time() -> tuple[type[Exception], ...]:
    """Return the errors for a local time that is skipped or repeated. pandas 2 raises pytz's."""
    pytz = sys.modules.get("pytz")
    return (ValueError, pytz.InvalidTimeError) if pytz else (ValueError,)


def _in_zone(local: Any, zone: Any) -> Any:
    """Give local times a zone: a skipped one moves forward, and a repeated one is the first."""
    return local.tz_localize(zone, np.ones(len(local), bool), nonexistent="shift_forward")


def _by_months(times: Any, steps: int) -> Any:
    """Continue dates that fall on one day of the month, or on its last if it is shorter."""
    pd, day = sys.modules["pandas"], times.day.max()
    strides = set(np.diff(12 * times.year + times.month))
    day = 31 if times.is_month_end.all() else day
    if (
        len(strides) != 1
        or 0 in strides
        or (times.day != np.minimum(day, times.days_in_month)).any()
    ):
        return None
    months = int(strides.pop()) * np.arange(1, steps + 1)
    last = times[-1].tz_localize(None)
    dates = [last + pd.DateOffset(months=int(k), day=int(day)) for k in months]
    return _in_zone(pd.DatetimeIndex(dates, dtype=f"M8[{times.unit}]"), times.tz)


def _dates_after(times: Any, steps: int) -> Any:
    pd, dated = sys.modules["pandas"], times.dtype.kind == "M"
    make, freq = pd.date_range if dated else pd.timedelta_range, times.freq
    if dated and not freq and (on_months := _by_months(times, steps)) is not None:
        return on_months
    freq = freq or type(times)(times, freq="infer").freq
    others = [times[-1] - times[-2]] if len(times) > 1 else []
    for candidate in [freq] if freq else [*others, *("B", "SMS", "SMS-16", "SME") * dated]:
        with contextlib.suppress(*_no_such_time(), ZeroDivisionError):
            both = make(times[0], periods=len(times) + steps, freq=candidate, unit=times.unit)
            if freq or (len(times) > 1 and (both[: len(times)] == times).all()):
                return make(times[-1], periods=steps + 1, freq=candidate, unit=times.unit)[1:]
    if dated and times.tz and (local := _dates_after(times.tz_localize(None), steps)) is not None:
        # A change of the clocks skips or repeats one of these local times.
        return _in_zone(local, times.tz)
    return None


def _numbers_after(times: Any, steps: int) -> Any:
    if len(times) < 2 or not (step := times[-1] - times[-2]):
        return None
    if not np.allclose(np.diff(times), step, rtol=1e-6, atol=0):
        return None
    return sys.modules["pandas"].Index(times[-1] + step * np.arange(1, steps + 1))


def continued(index: Any, steps: int) -> Any:
    """Return the labels that follow an index, or positions where it has no regular step."""
    pd, following = sys.modules["pandas"], None
    if isinstance(index, pd.PeriodIndex):
        stride = set(np.diff(index.asi8)) or {index.freq.n}
        if len(stride) == 1 and (step := int(stride.pop()) // index.freq.n) > 0:
            following = pd.PeriodIndex([index[-1] + step * (i + 1) for i in range(steps)])
    elif (found := read_times(index)) is not None and found.times.notna().all():
        after = _dates_after if found.times.dtype.kind in "mM" else _numbers_after
        if (times := after(found.times, steps)) is not None:
            following = found.write(times)
    if following is None:
        return pd.RangeIndex(len(index), len(index) + steps, name="step")
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        following = following.astype(index.dtype)
    return following.set_names(index.names)


def is_row_numbers(index: Any) -> bool:
    """Tell whether an index is absent, or the default one, and so says nothing."""
    return index is None or (type(index).__name__ == "RangeIndex" and index.start == 0)
