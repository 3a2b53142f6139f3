"""The formats of `strptime` in which a piece of text might be a date.

pandas can guess a format too. But it warns as it does so, and only a change to the warning filters
of the whole process would silence it.
"""

from __future__ import annotations

import itertools
import re

_FIXED_FORMATS = (
    # Months.
    "%Y-%m",
    "%Y/%m",
    "%YM%m",
    "%m/%Y",
    "%m-%Y",
    "%m.%Y",
    "%b-%y",
    # Days, with two digits for the year.
    "%m/%d/%y",
    "%d/%m/%y",
    "%d.%m.%y",
    "%d-%b-%y",
    # ISO weeks.
    "%G-W%V",
    "%GW%V",
)
"""The formats that a label's pieces do not show. Of two that fit alike, the first wins."""

_AFTER_THE_TIME = r"(?P<half> ?[AaPp][Mm])?(?:(?P<gap> ?)(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?"

_CLOCK = re.compile(
    r"(?<!\d)\d\d?(?P<minute>[:h]\d\d?)(?:(?P<second>:\d\d?)(?P<fraction>[.,]\d+)?)?"
    + _AFTER_THE_TIME
)
"""A time of day such as 9:30, 09:30:15.25 PM or 09:30+01:00."""

_BARE_CLOCK = re.compile(
    r"(?<=\w[T ])\d\d?(?P<minute>\d\d)?(?P<second>\d\d)?(?P<fraction>(?<=\d{6})\.\d+)?"
    + _AFTER_THE_TIME
    + "$"
)
"""What may be a time of day without colons, such as 09 or 093015, at the end of a label."""

_PIECE = re.compile(r"\d+|[^\W\d]+|\W+")
"""A number, a word, or what separates those."""

_MOST_PIECES = 12
"""A longer label is no date. "Monday, 6 January 2025" has seven numbers, words and separators."""


def _clock_format(clock: re.Match[str]) -> str:
    form = "%I" if clock["half"] else "%H"
    for field, code in (("minute", "%M"), ("second", "%S"), ("fraction", "%f"), ("half", "%p")):
        if clock[field]:
            separator = re.sub(r"[\dAaPpMm]", "", clock[field])
            form += separator + code
    if clock["zone"]:
        form += clock["gap"] + ("%Z" if clock["zone"] in ("UTC", "GMT") else "%z")
    return form


def _codes_for(piece: str, day_first: bool) -> tuple[str, ...]:
    """List what a number, a word or a separator within a date may stand for."""
    if piece.isdecimal():
        small = ("%d", "%m") if day_first else ("%m", "%d")
        return {1: small, 2: small, 4: ("%Y",), 8: ("%Y%m%d",)}.get(len(piece), ())
    if piece.isalpha() and len(piece) >= len("May"):
        return ("%b", "%B", "%a", "%A")
    return (piece.replace("%", "%%"),)


def _is_in_use(form: str) -> bool:
    """Tell a month's or a day's format, with each field once. Only a day may have a time."""
    fields = re.sub("[bB]", "m", "".join(re.findall("%([YmbBd])", form)))
    if sorted(fields) == sorted("Ym"):
        return not re.search("%[mHIaA]", form)  # Two numbers, as in 2020.5, may be anything.
    is_year_day_month = fields == "Ydm" and "%m" in form
    has_two_weekdays = len(re.findall("%[aA]", form)) > 1
    return sorted(fields) == sorted("Ymd") and not (is_year_day_month or has_two_weekdays)


def _formats_around(clock: re.Match[str] | None, sample: str) -> list[str]:
    """Write each piece of the sample as a code, in all ways that give a date."""
    start, stop = (len(sample), len(sample)) if clock is None else clock.span()
    before, after = (_PIECE.findall(text) for text in (sample[:start], sample[stop:]))
    if len(before) + len(after) > _MOST_PIECES:
        return []

    # Dates with dots, such as 01.02.2020, usually begin with the day.
    day_first = "." in sample[:3]
    choices = [_codes_for(piece, day_first) for piece in before + after]
    if clock is not None:
        choices.insert(len(before), (_clock_format(clock),))
    forms = map("".join, itertools.product(*choices))
    return [form for form in forms if _is_in_use(form)]


def likely_formats(sample: str) -> list[str]:
    """List the formats that are worth a try on a label, the likeliest first."""
    if not re.search(r"\d\d", sample):
        return []
    clocks = dict.fromkeys([_CLOCK.search(sample), _BARE_CLOCK.search(sample)])
    forms = [form for clock in clocks for form in _formats_around(clock, sample)]
    return list(dict.fromkeys([*forms, *_FIXED_FORMATS]))
