"""A continuous part's times for the steps at hand.

Times that were left open come from the index of y, or from a stream's `time=`. Times that were
given may cover more steps than y, and are then cut to it by label. Their labels are the times
themselves, or the index of the pandas Series that they came in.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .._backend import HOST, backend
from .._tables.continue_index import counted_on, is_row_numbers, regular_continuation
from .._tables.lookup import ABSENT, are_all_found
from .._tables.pandas_compat import without_arrow, zone_of
from .._tables.spelt_dates import weeks_after
from .future import Future
from .rows import are_all_rows, row_of_lead, rows_of_span
from .span import Span
from .times import Times, join_times, take_times

_GIVE_MORE = "Give one for each step of y, and a forecast the later ones as times=."


def _open_times(span: Span, unit: Any) -> Times:
    if span.stream is not None and span.stream.times is not None:
        return span.stream.times
    index = span.index
    counts_rows = index is None or (is_row_numbers(index) and index[-1] == span.length - 1)
    if index is None or (counts_rows and unit is not None):
        raise ValueError(
            "times were left open, so y must have them as its index, but it has none. Pass a "
            "pandas table with that index, or give the times to the part."
        )
    return take_times("y.index", index)


def _labels_of_counts(past: Any, counts: Any, unit: Any) -> Any:
    """Return the labels of the `counts` that follow an index: dates again, if it spells dates."""
    pd = sys.modules["pandas"]
    if unit is not None:  # Beside a unit, even a range may spell dates.
        past = pd.Index(np.asarray(past), name=past.name)
    labels = weeks_after(np.asarray(past), len(counts), unit)
    if labels is None:
        labels = regular_continuation(past, len(counts))
    return pd.Index(counts if labels is None else labels, name=past.name)


def _continued_times(span: Span, future: Future, unit: Any) -> Any:
    past = span.past
    if past is not None and past.dtype.kind in "iuf":
        # As times, numbers are counts, even where they could be read as dates.
        past = without_arrow(past)
        counts = counted_on(past, span.ahead)
        if counts is not None:
            future.label_counted_times(_labels_of_counts(past, counts, unit))
            return counts
    later = None if past is None else regular_continuation(past, span.ahead)
    if later is None:
        raise ValueError(
            f"times must be given for the {span.ahead} steps ahead, since those of the "
            "data have no regular step to continue. Pass times=."
        )
    return later


def _example_labels(span: Span) -> Any:
    """Return some labels of the span, which show their kind, or None."""
    if span.index is not None:
        return span.index
    if span.stream is not None and span.stream.calendar.tail:
        return sys.modules["pandas"].Index(span.stream.calendar.tail[-1:])
    return None


def indexes_of_times(times: Times, span: Span) -> list[Any]:
    """Return the indexes under which the steps of a span might stand among these times."""
    example = _example_labels(span)
    if example is None:
        return []
    pd = sys.modules["pandas"]
    indexes = []
    if times.rows is not None:
        indexes.append(times.rows)
    if backend(times.array) is HOST and not isinstance(example, pd.RangeIndex):
        index = pd.Index(times.array)
        zone = zone_of(example)
        if times.kind == "dates" and zone is not None:
            index = index.tz_localize("UTC").tz_convert(zone)
        indexes.append(index)
    return indexes


def _rows_with_lead(index: Any, span: Span, with_future: bool) -> np.ndarray | None:
    places = rows_of_span(index, span, with_future)
    if places is None or not span.lead:
        return places
    lead = row_of_lead(index, span)
    return None if lead is None else np.concatenate([lead, places])


def _by_label(times: Times, span: Span, with_future: bool, may_start_later: bool) -> Times | None:
    """Cut the times to the span, or return None unless labels tell clearly how."""
    count = times.array.shape[0]
    fits_by_position = span.stream is None and count == span.stop(with_future)
    if fits_by_position and not (span.ahead and times.kind == "dates"):
        return None

    known = span.lead + span.length
    candidates = [_rows_with_lead(x, span, with_future) for x in indexes_of_times(times, span)]
    covering = [x for x in candidates if x is not None and are_all_found(x[:known])]
    if not covering or any((x[:known] != covering[0][:known]).any() for x in covering):
        return None
    places = covering[0]
    if not are_all_found(places):
        raise ValueError(
            f"The part's times must cover {span.stop()} steps, but end "
            f"{np.count_nonzero(places == ABSENT)} before the forecast does. {_GIVE_MORE}"
        )
    if (np.diff(places) < 0).any():  # y is out of order, of which it will be warned
        return None
    if places[0] > 0 and not (span.lead or may_start_later):
        raise ValueError(
            "y must begin at the part's first time, where its initial= holds, but begins "
            f"{places[0]} steps later. Add rows of NaN, or cut the times."
        )
    return times if are_all_rows(places, count) else times.during(places)


def times_for(times: Times | None, unit: Any, span: Span, may_start_later: bool) -> Times | None:
    """Return a part's times for the span: the same object, if they suit it as they are.

    A part whose start is given for its first time may not start later.
    """
    later = None if span.future is None else span.future.times
    if times is None:
        times = _open_times(span, unit)
        if span.future is not None and later is None:
            later = _continued_times(span, span.future, unit)
    else:
        with_future = later is None
        cut = _by_label(times, span, with_future, may_start_later)
        if cut is not None:
            times = cut
        elif later is not None or span.stream is not None:
            count = times.array.shape[0]
            times = times.during(
                span.by_position(
                    "The part's times", count, with_future=with_future, remedy=_GIVE_MORE
                )
            )

    if span.future is not None and later is not None:
        return join_times(times, span.future.take_times(later), "times")
    return times
