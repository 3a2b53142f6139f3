"""Error bars for the steps and the columns at hand.

Meeting y by label is the same for any table that is shaped like y, so `exposure_rows.py` shares it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import Array
from .._linalg.matrices import pad, taken, vstack, zeros
from .._model.gaussians.reading import Input, take
from .._tables.labels import Labels, shown
from .._tables.lookup import ABSENT, find_labels
from .columns import align, in_order_of_header
from .given_inputs import as_columns
from .rows import are_all_rows, index_of, rows_ahead, rows_at, rows_of_data
from .span import Span


def in_order_of_y(name: str, table: Input, labels: Labels | None) -> Input:
    """Put a table's columns in the order of y's, and make them a batch if those are."""
    if labels is None:
        return table
    wanted = labels.series or labels.columns
    array = in_order_of_header(table, wanted).array
    if len(wanted) > 1:
        order = align(name, table.names, wanted, "y has")
        if order is not None:
            array = taken(array, order, -1)
    if labels.series and array.ndim == 2 and array.shape[-1] == len(wanted):
        array = array.mT[..., None]
    if array is table.array:
        return table
    numbered = Labels(index=index_of(table), columns=tuple(range(array.shape[-1])))
    return Input(array=array, priority=table.priority, labels=numbered)


def bars_for_series(std: Any, labels: Labels) -> Input:
    """Return the error bars with all their rows, as a batch for the columns of y."""
    return in_order_of_y("std", as_columns(take("std", std)), labels)


def _require_findable(name: str, index: Any, span: Span) -> None:
    """Refuse an index like that of y in which a label comes twice, so that it cannot be met."""
    if index is None or span.index is None or index.is_unique:
        return
    if find_labels(index.unique(), span.index) is not None:
        twice = shown(index[index.duplicated()][0])
        raise ValueError(
            f"{name} must have y's index, or each label once, but {twice} comes twice. "
            f"Give it the index of y, or pass {name}.to_numpy()."
        )


def rows_by_label(name: str, table: Input, span: Span, *, if_none_ahead: float) -> Array | None:
    """Return the rows of the steps with data and ahead, or None if labels cannot tell.

    A step of y that has no row gets NaN, which is an error if y has a value there.
    """
    index = index_of(table)
    places = rows_of_data(index, span)
    if places is None:
        _require_findable(name, index, span)
        return None
    count, sensors = table.array.shape[-2:]
    row_for_data = count
    row_for_ahead = count + 1
    places = np.where(places == ABSENT, row_for_data, places)

    if span.future is not None:
        later = rows_ahead(index, span, span.past)
        if later is None and span.length == 0:
            return None
        if later is None:
            later = np.full(span.ahead, ABSENT)
        places = np.concatenate([places, np.where(later == ABSENT, row_for_ahead, later)])
    if are_all_rows(places, count):
        return table.array
    zero = zeros((1, sensors), table.array)
    return taken(vstack([table.array, zero + math.nan, zero + if_none_ahead]), places, -2)


def _by_position(bars: Input, span: Span) -> Array:
    count = bars.array.shape[-2]
    needed = span.stop(with_future=False)
    if span.stream is not None:
        span.by_position(
            "The error bars", count, with_future=False, remedy="Build the model with more."
        )
    may_be_longer = span.stream is not None or span.ahead > 0
    if count < needed or (count > needed and not may_be_longer):
        raise ValueError(
            f"std must have a row for each of the {needed} steps of y, but has {count}. Give it "
            "the shape of y, or give both an index."
        )
    if span.done == 0 and count == span.stop():
        return bars.array
    rows = rows_at(bars, slice(span.done, span.stop())).array
    return pad(rows, bottom=span.length + span.ahead - rows.shape[-2])


def bars_for(std: Any, span: Span) -> Any:
    """Return the error bars for the span: the same object, if they suit it as they are."""
    given = as_columns(take("std", std))
    bars = in_order_of_y("std", given, span.labels)
    array = rows_by_label("std", bars, span, if_none_ahead=0.0)
    if array is None:
        array = _by_position(bars, span)
    if array is given.array and not span.lead:
        return std

    is_y_alone = span.stream is None and span.future is None
    labels = Labels(index=span.index if is_y_alone else None, columns=tuple(range(array.shape[-1])))
    return Input(array=pad(array, top=span.lead), priority=bars.priority, labels=labels)
