"""The times that the labels of a pandas index stand for, whatever their type."""

from __future__ import annotations

import contextlib
import datetime
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_FORMATS = (
    *("%Y-%m", "%Y/%m", "%YM%m", "%Y-%b", "%Y %b", "%m/%Y", "%m-%Y", "%m.%Y", "%b %Y", "%B %Y"),
    *("%b-%Y", "%b-%y", "%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%G-W%V", "%GW%V"),
    *("%Y-%m-%d", "%Y-%m-%d %H:%M:%S"),  # pandas 2 guesses none before 1677
)
_QUARTER = re.compile(r"(?P<year>\d{4})[-: ]?[Qq](?P<quarter>[1-4])")
_QUARTER_FIRST = re.compile(r"[Qq](?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})")
_YEARS = re.compile(r"(\d{4})([-/–])(\d{2}|\d{4})")


class Reading(NamedTuple):
    times: Any
    """An index of dates, durations or numbers, with NaT or NaN for labels that are none."""
    write: Callable[[Any], Any]
    """Turns such times into labels like the original ones."""


def without_arrow(index: Any) -> Any:
    """Return an index that is held by NumPy, with any time zone. Arrow's lack much arithmetic."""
    pd = sys.modules["pandas"]
    if not isinstance(index.dtype, pd.ArrowDtype):
        return index
    return pd.Index(sys.modules["pyarrow"].array(index.array).to_pandas(), name=index.name)


def period_starts(periods: Any) -> Any:
    """Return when periods begin. `to_timestamp` would count nanoseconds; see `_as_dates`."""
    if periods.freq.rule_code in ("ms", "us", "ns"):
        return periods.to_timestamp()
    return sys.modules["pandas"].DatetimeIndex(periods.asfreq("s", "start").asi8.view("M8[s]"))


def _as_dates(labels: Any, read_one: Callable[[Any], Any], **options: Any) -> Any:
    """Do what `pandas.to_datetime` does, with NaT for a label that is no date.

    pandas 2 counts nanoseconds, which reach from 1677 to 2262. `read_one` gives a date of Python's
    for the labels beyond.
    """
    pd = sys.modules["pandas"]
    times = pd.to_datetime(labels, errors="coerce", **options)
    if times.unit != "ns" or times.tz is not None or not times.hasnans:
        return times
    wide = times.as_unit("us").to_numpy(copy=True)
    for i in np.flatnonzero(times.isna()):
        with contextlib.suppress(TypeError, ValueError):
            wide[i] = read_one(labels[i])
    return pd.DatetimeIndex(wide)


def _parsed(text: Any, form: str) -> Any:
    def read_one(label: str) -> datetime.datetime:
        return datetime.datetime.strptime(label, form)

    return _as_dates(text, read_one, format=form, utc="%z" in form)


def _by_format(text: Any, form: str) -> Reading:
    day = ("-1", "-%u") if "%V" in form else ("", "")  # a week is read as its Monday
    times = _parsed(text + day[0], form + day[1])
    return Reading(times, lambda times: times.strftime(form))


def _by_quarter(text: Any, sample: re.Match[str]) -> Reading:
    pd, found = sys.modules["pandas"], [sample.re.fullmatch(label) for label in text]
    form = re.sub(r"(?<=[Qq])\d", "{0.quarter}", sample[0].replace(sample["year"], "{0.year}"))
    times = [x and f"{x['year']}-{3 * int(x['quarter']) - 2}" for x in found]
    times = _parsed(times, "%Y-%m")
    return Reading(times, lambda times: pd.Index(list(map(form.format, times))))


def _readings(text: Any, sample: str) -> Iterator[Reading]:
    """Read all labels in each way that suits one of them, the likeliest first."""
    pd = sys.modules["pandas"]
    if match := _QUARTER.fullmatch(sample) or _QUARTER_FIRST.fullmatch(sample):
        yield _by_quarter(text, match)
        return
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on each guess
        orders = (True, False) if "." in sample[:3] else (False, True)
        guesses = [pd.tseries.api.guess_datetime_format(sample, dayfirst=x) for x in orders]
    for form in dict.fromkeys([*guesses, *_FORMATS]):
        if form and not re.match(r"%Y.?%d", form):
            with contextlib.suppress(ValueError):
                if _by_format(pd.Index([sample]), form).times.notna().all():
                    yield _by_format(text, form)


def _unevenness(reading: Reading) -> tuple[int, float]:
    steps = np.abs(np.diff(reading.times.dropna().asi8))
    ratio = steps.max() / max(np.median(steps), 1) if len(steps) else 1
    return reading.times.isna().sum(), max(ratio, 1.25)  # months differ by less


def _from_numbers(index: Any) -> Reading:
    """Numbers stand for themselves, unless they leap as 202012, 202101 do, or are about to."""
    pd, known = sys.modules["pandas"], index.dropna()
    months = 0 < len(known) <= 12 and (known % 100).isin(range(1, 13)).all()
    months = months and 1700 <= known.min() // 100 < 2200 and not isinstance(index, pd.RangeIndex)
    if (months or len(set(np.diff(known))) > 1) and (known % 1 == 0).all():
        if ((known >= 17_000) & (known < 22_000) & (known % 10).isin([1, 2, 3, 4])).all():
            return Reading(index // 10 * 4 + index % 10 - 1, lambda x: x // 4 * 10 + x % 4 + 1)
        for form, size in (("%Y%m", 100), ("%G%V", 100), ("%Y%m%d", 10_000)):
            if ((known >= 1700 * size) & (known < 2200 * size)).all():
                times = _by_format(pd.Index([f"{x:.0f}" for x in index]), form).times
                if times.notna().sum() == len(known):
                    return Reading(times, lambda x, form=form: x.strftime(form).astype(int))  # type: ignore[misc]
    return Reading(index, lambda times: times)


def _from_objects(index: Any) -> Reading | None:
    pd, sample = sys.modules["pandas"], index[len(index) // 2]
    if isinstance(sample, datetime.date | pd.Period):
        dates = [period_starts(pd.Index([x]))[0] if isinstance(x, pd.Period) else x for x in index]
        dates = [x if isinstance(x, datetime.date) else None for x in dates]
        times = _as_dates(dates, np.datetime64, utc=bool(getattr(sample, "tzinfo", None)))
        plain = type(sample) is datetime.date
        return Reading(times, lambda times: pd.Index(times.date) if plain else times)
    text = pd.Index([str(label).strip() for label in index], dtype=object)
    if re.fullmatch(r"-?\d+(\.0)?", middle := text[len(text) // 2]):
        times, write = _from_numbers(pd.to_numeric(text, errors="coerce"))
        return Reading(
            times, lambda x: write(x).astype(str) if isinstance(sample, str) else write(x)
        )
    if (span := _YEARS.fullmatch(middle)) and len(index) > 1:
        years = [(x := _YEARS.fullmatch(label)) and (int(x[1]), int(x[3])) for label in text]
        if all(pair and (pair[0] + 1 - pair[1]) % 100 == 0 for pair in years):
            return Reading(
                pd.Index([int(label[:4]) for label in text]),
                lambda x: pd.Index([f"{i}{span[2]}{str(i + 1)[-len(span[3]) :]}" for i in x]),
            )
    return min(_readings(text, middle), key=_unevenness, default=None)


def _from_pairs(index: Any) -> Reading | None:
    """Read pairs of a year and its month or quarter."""
    levels = [without_arrow(index.get_level_values(i)) for i in range(index.nlevels)]
    if len(levels) != 2 or any(x.dtype.kind not in "iu" for x in levels):
        return None
    (year, part), size = levels, levels[1].max()
    if size not in (2, 4, 12) or part.min() != 1:
        return None
    pairs = type(index).from_arrays
    return Reading(year * size + part - 1, lambda x: pairs([x // size, x % size + 1]))


def read_times(index: Any) -> Reading | None:
    """Read the labels as times, or return None unless most of them are."""
    pd = sys.modules["pandas"]
    index = without_arrow(index)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(list(index))
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return Reading(index, lambda times: times)
    if isinstance(index, pd.PeriodIndex):
        return Reading(period_starts(index), lambda times: times.to_period(index.freq))
    if isinstance(index, pd.MultiIndex):
        return _from_pairs(index)
    if isinstance(index, pd.IntervalIndex) or index.dtype.kind in "bc":
        return None
    found = _from_numbers(index) if index.dtype.kind in "iuf" else _from_objects(index)
    return found if found and 2 * found.times.notna().sum() > len(index) else None
