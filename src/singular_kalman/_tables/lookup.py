"""Finding the labels of one pandas index in another, which may write the same times differently."""

from __future__ import annotations

import sys
from typing import Any, TypeGuard

import numpy as np

from .continue_index import STEP_TOLERANCE, is_row_numbers
from .dates import read_times
from .local_time import local_times
from .pandas_compat import one_thread_at_a_time, without_arrow

ABSENT = -1
"""The place of a label that an index does not have."""


def _snapped(numbers: Any, index: Any) -> Any:
    """Replace numbers by those of an index that they miss only by rounding, as 3 × 0.1 does 0.3."""
    known = index.dropna().unique().sort_values()
    if len(known) < 2:
        return numbers
    tolerance = STEP_TOLERANCE * np.diff(known).min()
    places = known.get_indexer(numbers, method="nearest", tolerance=tolerance)
    return numbers.where(places == ABSENT, known[places])


@one_thread_at_a_time
def in_one_form(index: Any, labels: Any) -> tuple[Any, Any] | None:
    """Write two indexes so that equal times are equal, or return None if they have none."""
    pd = sys.modules["pandas"]
    index = without_arrow(index)
    labels = without_arrow(labels)
    if is_row_numbers(index) or is_row_numbers(labels):  # which meet only whole numbers
        if index.dtype.kind in "iu" and labels.dtype.kind in "iu":
            return index, labels
        return None
    if isinstance(index, pd.PeriodIndex) and isinstance(labels, pd.DatetimeIndex):
        return index, local_times(labels).to_period(index.freq)
    if isinstance(labels, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        return local_times(index).to_period(labels.freq), labels
    if index.dtype.kind == "f" and labels.dtype.kind == "f":
        return index, _snapped(labels, index)
    if index.dtype == labels.dtype and labels.isin(index).any():
        return index, labels

    first = read_times(index)
    second = read_times(labels)
    if first is None and second is None:
        return index, labels
    if first is None or second is None:
        return None
    index = first.times
    labels = second.times
    if (index.dtype.kind == "M") != (labels.dtype.kind == "M"):
        return None
    if index.dtype.kind == "M" and (index.tz is None) != (labels.tz is None):
        return local_times(index), local_times(labels)
    return index, labels


def _as_a_run(index: Any, labels: Any) -> np.ndarray | None:
    """Find labels as consecutive rows, which is the only sure way where some come twice."""
    for start in index.get_indexer_for(labels[:1]):
        if start != ABSENT and index[start : start + len(labels)].equals(labels):
            return np.arange(start, start + len(labels))
    return None


@one_thread_at_a_time
def find_labels(index: Any, labels: Any, likely_start: int = 0) -> np.ndarray | None:
    """Return the row of `index` at which each of `labels` stands, or `ABSENT`.

    The result is None where the labels say nothing of the index: dates beside numbers, for
    example. The rows from `likely_start` on are tried first, which is quick.
    """
    likely_stop = likely_start + len(labels)
    if likely_start == 0 and likely_stop == len(index):
        likely = index
    else:
        likely = index[likely_start:likely_stop]
    if likely.dtype == labels.dtype and likely.equals(labels):
        return np.arange(likely_start, likely_stop)

    pair = in_one_form(index, labels)
    if pair is None:
        return None
    own, wanted = pair
    if not own.is_unique:
        return _as_a_run(own, wanted)
    places: np.ndarray = own.get_indexer(wanted)
    if (places == ABSENT).all() and is_row_numbers(index) != is_row_numbers(labels):
        return None  # such as years beside row numbers
    return places


@one_thread_at_a_time
def first_difference(index: Any, other: Any) -> int | None:
    """Return the first row that two indexes label differently, within the shorter one's length.

    The result is None if the indexes agree, and also if the one says nothing of the other.
    """
    size = min(len(index), len(other))
    index = without_arrow(index[:size])
    other = without_arrow(other[:size])
    if index.dtype == other.dtype and index.equals(other):
        return None
    pair = in_one_form(index, other)
    if pair is None:
        return None

    row_numbers = sys.modules["pandas"].RangeIndex(size)
    counts_rows = index.equals(row_numbers) or other.equals(row_numbers)
    if counts_rows and not index.isin(other).any():  # such as years beside row numbers
        return None
    for row, (own, wanted) in enumerate(zip(*pair, strict=True)):
        if own != wanted:
            return row
    return None


def are_all_found(places: np.ndarray | None) -> TypeGuard[np.ndarray]:
    return places is not None and bool((places != ABSENT).all())


def _in_order_of_time(index: Any) -> np.ndarray:
    """Return the rows of an index from the earliest on, or as they are if they are no times."""
    reading = read_times(index)
    if reading is None:
        return np.arange(len(index))
    return np.argsort(reading.times, kind="stable")


def skips_rows(index: Any, places: np.ndarray) -> bool:
    """Tell whether the index has rows between those of the `places` that have been found."""
    ranks = np.argsort(_in_order_of_time(index))
    return bool((np.diff(ranks[places[places != ABSENT]]) > 1).any())


def rows_after(index: Any, row: int, skip: int, count: int) -> np.ndarray:
    """Return `count` rows that follow one in the order of time, after `skip` more.

    Those beyond the end of the index are `ABSENT`. With a `skip` of −1, the first is `row` itself.
    """
    order = _in_order_of_time(index)
    ranks = np.flatnonzero(order == row)[0] + 1 + skip + np.arange(count)
    return np.where(ranks < len(index), order[np.minimum(ranks, len(index) - 1)], ABSENT)
