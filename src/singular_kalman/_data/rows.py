"""Meeting by label: which rows of a table belong to the steps of a span.

Each function returns a row for each step, `ABSENT` where the table has none. It returns None where
labels cannot tell, and its caller then goes by position.
"""

from __future__ import annotations

import dataclasses
import sys
from typing import Any

import numpy as np

from .._linalg.matrices import taken
from .._model.gaussians.reading import Input
from .._tables.lookup import ABSENT, are_all_found, find_labels, rows_after, skips_rows
from .span import Position, Span


def _rows_from_calendar(index: Any, stream: Position, start: int, count: int) -> np.ndarray | None:
    """Find a stream's steps that have no labels, from the latest steps that had.

    The first of these that applies decides:

    1. The table has the latest label at the row of that step's number, so rows and steps agree.
    2. The table has the latest labels one after the other, so its next rows are meant. It then
       knows the holidays, which counting does not.
    3. The labels are counted on by their regular step, and looked up.
    """
    calendar = stream.calendar
    if not calendar.tail:
        return None
    latest = calendar.until - 1
    is_in_step = latest < len(index) and index[latest] == calendar.tail[-1]
    if is_in_step and index.is_monotonic_increasing:
        steps = np.arange(start, start + count)
        return np.where(steps < len(index), steps, ABSENT)

    counted = calendar.labels(start, start + count)
    known = find_labels(index, sys.modules["pandas"].Index(calendar.tail))
    if known is None or known[-1] == ABSENT:
        return None if counted is None else find_labels(index, counted)

    shows_no_step = len(known) == 1 and counted is not None
    if not (skips_rows(index, known) or shows_no_step):
        return rows_after(index, known[-1], start - calendar.until, count)
    if counted is None:  # the stream has skipped rows irregularly, so any might be next
        return np.full(count, ABSENT)
    return find_labels(index, counted)


def row_of_lead(index: Any, span: Span) -> np.ndarray | None:
    """Find the latest step that a stream has taken."""
    assert span.stream is not None
    return _rows_from_calendar(index, span.stream, span.done - 1, 1)


def rows_of_data(index: Any, span: Span) -> np.ndarray | None:
    """Find the steps of y."""
    if index is None:
        return None
    if span.length == 0:
        return np.arange(0)
    if span.index is not None:
        return find_labels(index, span.index, span.done)
    if span.stream is not None:
        return _rows_from_calendar(index, span.stream, span.done, span.length)
    return None


def rows_ahead(index: Any, span: Span, past: Any) -> np.ndarray | None:
    """Find the steps of a forecast that continues the labels `past`.

    They are looked up by the forecast's times, or else by the labels that follow at the regular
    step. Failing that, a table in which the past has skipped no row gives its next ones, since it
    may leave out holidays, or have no regular step at all.
    """
    future = span.future
    if index is None or future is None:
        return None
    has_times = future.times is not None
    if span.stream is not None and not has_times:
        return _rows_from_calendar(index, span.stream, span.done, future.steps)
    if past is None:
        return None

    wanted = future.labels_after(past)
    places = None if wanted is None else find_labels(index, wanted)
    if are_all_found(places) or (has_times and wanted is not None):
        return places

    known = find_labels(index, past)
    if known is None:
        known = find_labels(index, past[-1:])
    if known is not None and skips_rows(index, known):
        return places
    if known is not None and known[-1] != ABSENT:
        return rows_after(index, known[-1], 0, future.steps)
    if places is not None and places[0] != ABSENT:  # the table begins after the past
        return rows_after(index, places[0], -1, future.steps)
    return places


def rows_of_span(index: Any, span: Span, with_future: bool = True) -> np.ndarray | None:
    """Find the steps of y, and those of a forecast after them."""
    places = rows_of_data(index, span)
    if places is None or not (with_future and span.ahead):
        return places
    later = rows_ahead(index, span, span.past)
    if later is None:
        if span.length == 0:
            return None
        later = np.full(span.ahead, ABSENT)
    return np.concatenate([places, later])


def are_all_rows(places: np.ndarray, count: int) -> bool:
    """Tell whether these are all rows of a table, in its own order."""
    return len(places) == count and bool((places == np.arange(count)).all())


def index_of(table: Input) -> Any:
    return None if table.labels is None else table.labels.index


def with_index(table: Input, index: Any) -> Input:
    if table.labels is None:
        return table
    return table._replace(labels=dataclasses.replace(table.labels, index=index))


def rows_at(table: Input, places: np.ndarray | slice) -> Input:
    """Take some rows of a table, (..., rows, columns), with their labels."""
    if isinstance(places, slice):
        stop = min(places.stop, table.array.shape[-2])
        array = table.array[..., places.start : stop, :]
    else:
        array = taken(table.array, places, -2)
    index = index_of(table)
    if index is not None:
        table = with_index(table, index[places])
    return table._replace(array=array)
