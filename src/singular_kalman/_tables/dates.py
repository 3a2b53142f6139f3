"""The times that the labels of a pandas index stand for, whatever their type.

A label is an entry of an index as the user wrote it. A time is what the label means, in a form that
can be ordered and subtracted: a date, a duration or a number. `read_times` is the way in. It
serves the checks of an index, the labels of a forecast, and the axis of a plot.

    labels                              example                    times
    dates and durations of pandas                                  themselves
    periods                             Period("2020Q1")           their first instants
    dates of Python's                   datetime.date(2020, 1, 1)  dates
    text in a format of dates           "Jan 2020", "2020-W05"     dates
    quarters as text                    "2020Q1", "Q1 2020"        their first days
    fiscal years as text                "2019/20"                  the earlier year
    months, weeks or days as integers   202012, 20201231           dates
    quarters as integers                20204                      a count of quarters
    pairs of a year and its part        (2020, 12)                 a count of the parts
    other numbers, also as text         1871, "1871"               themselves
"""

from __future__ import annotations

import contextlib
import datetime
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .date_formats import likely_formats
from .pandas_compat import one_thread_at_a_time, period_starts, to_dates, without_arrow

_INTEGER_FORMATS = (("%Y%m", 100), ("%G%V", 100), ("%Y%m%d", 10_000))
"""Months, ISO weeks and days that are written as integers, each with the year's place value."""

_FIRST_YEAR = 1700
_END_YEAR = 2200
"""An integer is read as a date only if its year lies from `_FIRST_YEAR` up to before this one."""

_PARTS_OF_A_YEAR = (2, 4, 12)
"""Halves, quarters and months: the parts that may follow the year in a pair."""

_EVEN_STEPS = 1.25
"""Steps count as even while the longest is within this many medians. Months differ by less."""

_QUARTER = re.compile(r"(?P<year>\d{4})[-: ]?[Qq](?P<quarter>[1-4])")
_QUARTER_FIRST = re.compile(r"[Qq](?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})")
_FISCAL_YEAR = re.compile(r"(?P<start>\d{4})(?P<separator>[-/–])(?P<end>\d{2}|\d{4})")
_WHOLE_NUMBER = re.compile(r"-?\d+(\.0)?")


class TimeReading(NamedTuple):
    """One way to read the labels of an index as times, and the way back."""

    times: Any
    """An index of dates, durations or numbers, with NaT or NaN for a label that is no time."""
    to_labels: Callable[[Any], Any]
    """Turns an index of such times into labels like the original ones."""


@one_thread_at_a_time
def read_times(index: Any) -> TimeReading | None:
    """Read the labels of a pandas index as times, or return None if they are not times.

    Numbers, text and objects count as times if more than half of them can be read. The rest,
    such as a row "Total", become NaT or NaN, so that a check can point at them.
    """
    pd = sys.modules["pandas"]
    index = without_arrow(index)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(list(index))
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return _as_they_are(index)
    if isinstance(index, pd.PeriodIndex):
        return TimeReading(
            times=period_starts(index), to_labels=lambda times: times.to_period(index.freq)
        )
    if isinstance(index, pd.MultiIndex):
        return _from_pairs(index)
    if isinstance(index, pd.IntervalIndex) or index.dtype.kind in "bc":
        return None
    reading = _from_numbers(index) if index.dtype.kind in "iuf" else _from_objects(index)
    if reading is None or 2 * reading.times.notna().sum() <= len(index):
        return None
    return reading


def _as_they_are(index: Any) -> TimeReading:
    return TimeReading(times=index, to_labels=lambda times: times)


def _from_pairs(index: Any) -> TimeReading | None:
    """Read a `MultiIndex` of years and their halves, quarters or months, numbered from 1."""
    levels = [without_arrow(index.get_level_values(i)) for i in range(index.nlevels)]
    if len(levels) != 2 or any(level.dtype.kind not in "iu" for level in levels):
        return None
    year, part = levels
    per_year = part.max()
    if per_year not in _PARTS_OF_A_YEAR or part.min() != 1:
        return None

    def to_labels(counts: Any) -> Any:
        return type(index).from_arrays([counts // per_year, counts % per_year + 1])

    return TimeReading(times=year * per_year + part - 1, to_labels=to_labels)


def _from_numbers(index: Any) -> TimeReading:
    """Read numbers as dates if they are written like 20204, 202012 or 20201231.

    All other numbers stand for themselves.
    """
    present = index.dropna()
    if not _may_be_dates(index, present):
        return _as_they_are(index)
    if _begin_with_years(present, place=10) and (present % 10).isin([1, 2, 3, 4]).all():
        return TimeReading(
            times=index // 10 * 4 + index % 10 - 1,
            to_labels=lambda quarters: quarters // 4 * 10 + quarters % 4 + 1,
        )
    for form, place in _INTEGER_FORMATS:
        if _begin_with_years(present, place):
            reading = _integers_by_format(index, form)
            if reading.times.notna().sum() == len(present):
                return reading
    return _as_they_are(index)


def _may_be_dates(index: Any, present: Any) -> bool:
    """Tell whether the numbers `present` in an index are whole, and leap as dates do.

    Dates leap at the end of a year, as from 202012 to 202101, while a count has even steps. The
    months of one year, or the days of one month, have not leapt yet, but a forecast of them will.
    """
    is_range = isinstance(index, sys.modules["pandas"].RangeIndex)
    will_leap = not is_range and (
        _are_few(present, most=12, place=100) or _are_few(present, most=31, place=10_000)
    )
    if not will_leap and len(set(np.diff(present))) <= 1:
        return False
    return bool((np.asarray(present) % 1 == 0).all())


def _are_few(numbers: Any, most: int, place: int) -> bool:
    """Tell whether there are at `most` so many numbers, which are years and end in 1 to `most`."""
    return (
        0 < len(numbers) <= most
        and _begin_with_years(numbers, place)
        and bool((numbers % 100).isin(range(1, most + 1)).all())
    )


def _begin_with_years(numbers: Any, place: int) -> bool:
    """Tell whether each number is a plausible year times `place`, plus a remainder."""
    return bool(((numbers >= _FIRST_YEAR * place) & (numbers < _END_YEAR * place)).all())


def _integers_by_format(index: Any, form: str) -> TimeReading:
    text = sys.modules["pandas"].Index([f"{number:.0f}" for number in index])
    return TimeReading(
        times=_by_format(text, form).times,
        to_labels=lambda times: times.strftime(form).astype(int),
    )


def _from_objects(index: Any) -> TimeReading | None:
    """Read labels of any other type, in the way that suits the one in the middle.

    The middle label is the sample, since a stray heading or total would stand at an end.
    """
    pd = sys.modules["pandas"]
    middle = len(index) // 2
    sample = index[middle]
    if isinstance(sample, datetime.date | pd.Period):
        return _from_date_objects(index, sample)
    text = pd.Index([str(label).strip() for label in index], dtype=np.dtype(object))
    if _WHOLE_NUMBER.fullmatch(text[middle]):
        numbers = _from_numbers(pd.to_numeric(text, errors="coerce"))
        if not isinstance(sample, str):
            return numbers
        return TimeReading(
            times=numbers.times, to_labels=lambda times: numbers.to_labels(times).astype(str)
        )
    fiscal_year = _FISCAL_YEAR.fullmatch(text[middle])
    # A single label such as "2011-12" is taken for a month.
    if fiscal_year and len(index) > 1 and all(map(_is_fiscal_year, text)):
        return _by_fiscal_year(text, fiscal_year)
    quarter = _QUARTER.fullmatch(text[middle]) or _QUARTER_FIRST.fullmatch(text[middle])
    if quarter:
        return _by_quarter(text, quarter)
    return min(_by_each_format(text, text[middle]), key=_misfit, default=None)


def _from_date_objects(index: Any, sample: Any) -> TimeReading:
    """Read an index of objects, whose `sample` is a date, a datetime or a period."""
    pd = sys.modules["pandas"]

    def as_date(label: Any) -> datetime.date | None:
        if isinstance(label, pd.Period):
            label = period_starts(pd.Index([label]))[0]
        return label if isinstance(label, datetime.date) else None

    zoned = bool(getattr(sample, "tzinfo", None))
    dates = to_dates([as_date(label) for label in index], np.datetime64, utc=zoned)
    if type(sample) is datetime.date:
        return TimeReading(times=dates, to_labels=lambda times: pd.Index(times.date))
    return _as_they_are(dates)


def _is_fiscal_year(label: str) -> bool:
    """Tell whether a label names two consecutive years, as "2019/20" and "2019-2020" do."""
    match = _FISCAL_YEAR.fullmatch(label)
    if match is None:
        return False
    return (int(match["start"]) + 1 - int(match["end"])) % 100 == 0


def _by_fiscal_year(text: Any, sample: re.Match[str]) -> TimeReading:
    pd = sys.modules["pandas"]
    separator = sample["separator"]
    digits = len(sample["end"])

    def to_labels(years: Any) -> Any:
        return pd.Index([f"{year}{separator}{str(year + 1)[-digits:]}" for year in years])

    return TimeReading(times=pd.Index([int(label[:4]) for label in text]), to_labels=to_labels)


def _by_quarter(text: Any, sample: re.Match[str]) -> TimeReading:
    """Read the labels that match the pattern of `sample` as the first days of their quarters."""
    pd = sys.modules["pandas"]

    def first_month(label: str) -> str | None:
        match = sample.re.fullmatch(label)
        if match is None:
            return None
        return f"{match['year']}-{3 * int(match['quarter']) - 2}"

    # `strftime` has no code for a quarter, so "2020Q1" becomes "{0.year}Q{0.quarter}".
    with_year = sample[0].replace(sample["year"], "{0.year}")
    template = re.sub(r"(?<=[Qq])\d", "{0.quarter}", with_year)
    return TimeReading(
        times=_parse([first_month(label) for label in text], "%Y-%m"),
        to_labels=lambda times: pd.Index([template.format(time) for time in times]),
    )


def _by_each_format(text: Any, sample: str) -> Iterator[TimeReading]:
    """Read all labels in each format that fits the `sample`, the likeliest first."""
    pd = sys.modules["pandas"]
    for form in likely_formats(sample):
        with contextlib.suppress(ValueError):
            if _by_format(pd.Index([sample]), form).times.notna().all():
                yield _by_format(text, form)


def _misfit(reading: TimeReading) -> tuple[int, float]:
    """Rank a reading by its unread labels, and then by its longest step over the median.

    "01/02/2020" can be read in two ways. The wrong way usually makes the steps uneven.
    """
    unread = reading.times.isna().sum()
    steps = np.abs(np.diff(reading.times.dropna().asi8))
    if not len(steps):
        return unread, _EVEN_STEPS
    unevenness = steps.max() / max(np.median(steps), 1)
    return unread, max(unevenness, _EVEN_STEPS)


def _by_format(text: Any, form: str) -> TimeReading:
    """Read an index of text in a format of `strptime`. A week is read as its Monday."""
    is_week = "%V" in form
    dates = _parse(text + "-1", form + "-%u") if is_week else _parse(text, form)
    return TimeReading(times=dates, to_labels=lambda times: times.strftime(form))


def _parse(text: Any, form: str) -> Any:
    def read_one(label: str) -> datetime.datetime:
        return datetime.datetime.strptime(label, form)

    return to_dates(text, read_one, format=form, utc="%z" in form)
