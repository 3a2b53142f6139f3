"""The exposure or the trials of counts, for the steps and the columns at hand.

They meet y as error bars do. But a forecast needs them too, so `inputs=` may bring further rows:

- in a column with the argument's name, or with those of its table, which is then always used;
- in its next columns, if the model's own rows do not cover the steps.

A row that is still lacking is NaN. The law refuses that wherever it is needed.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from .._backend import Array, all_true, namespace
from .._linalg.matrices import broadcast, taken, vstack, zeros
from .._model.gaussians.reading import Input, take, unify
from .._tables.continue_index import is_row_numbers
from .._tables.labels import Labels
from .error_bar_rows import in_order_of_y, rows_by_label
from .given_inputs import as_columns
from .regression_rows import rows_of_block, rows_of_forecast
from .rows import index_of
from .span import Span


def as_table(given: Input, sensor_count: int) -> Input:
    """Give a number or a flat array the shape (rows, columns).

    A flat array runs along time, unless it has an entry for each of several sensors.
    """
    array = given.array
    if sensor_count > 1 and tuple(array.shape) == (sensor_count,):
        return Input(array=array[None, :], priority=given.priority)
    return as_columns(given)


def _for_columns(name: str, given: Input, sensors: list[int], labels: Labels | None) -> Input:
    """Return a table whose columns are those of the sensors, or a batch for the columns of y."""
    if labels is None or (labels.series is None and max(sensors) >= len(labels.columns)):
        return as_table(given, len(sensors))
    if labels.series is None:
        labels = dataclasses.replace(labels, columns=tuple(labels.columns[i] for i in sensors))

    wanted = labels.series or labels.columns
    index = index_of(given)
    has_entry_for_each_column = (
        given.is_column
        and not is_row_numbers(index)
        and index.is_unique
        and set(wanted) <= set(index)
    )
    if has_entry_for_each_column:
        row = taken(as_columns(given).array, index.get_indexer(list(wanted)), 0).mT
        return in_order_of_y(name, Input(array=row, priority=given.priority), labels)

    table = as_table(given, len(sensors))
    names = table.names
    if names is not None and len(set(names)) == len(names) and set(wanted) < set(names):
        array = taken(table.array, [names.index(x) for x in wanted], -1)
        table = table._replace(
            array=array,
            names=wanted,
            labels=dataclasses.replace(labels, index=index, columns=wanted, series=None),
        )
    if table.array.shape[-1] == 1:
        return table
    return in_order_of_y(name, table, labels)


def exposure_for_series(name: str, value: Any, labels: Labels) -> Any:
    """Return all rows, as a batch for the columns of y if they have a column for each."""
    given = take(name, value)
    table = _for_columns(name, given, [0], labels)
    return table if table.array.ndim > 2 else value


def _blank(rows: int, like: Array) -> Array:
    return zeros((rows, like.shape[-1]), like) + math.nan


def _own_rows(name: str, table: Input, span: Span) -> Array:
    """Return the table's rows for the steps with data and ahead, and NaN for those it lacks.

    A single row serves all steps, and an index is matched by label. Other rows go by position:

        call              fewer rows than y               more rows than y
        filter, smooth    NaN or, without inputs, error   all NaN or, without inputs, error
        forecast          error                           they serve the steps ahead
        stream            NaN beyond their end            they serve later blocks
    """
    count = table.array.shape[-2]
    steps = span.length + span.ahead
    if count == 1:
        return broadcast(table.array, (*table.array.shape[:-2], steps), core=1)
    rows = rows_by_label(name, table, span, if_none_ahead=math.nan)
    if rows is not None:
        return rows

    if span.stream is not None and span.stream.is_traced:
        return _blank(steps, table.array)
    is_too_long = span.stream is None and span.future is None and count > span.length
    is_too_short = span.stream is None and count < span.length
    if (is_too_long or is_too_short) and (span.inputs is None or span.future is not None):
        raise ValueError(
            f"{name} must have a row for each of the {span.length} steps of y, but has {count}. "
            "Give it the shape of y, or give both an index."
        )
    if is_too_long:
        return _blank(steps, table.array)
    if span.done == 0 and count == steps:
        return table.array
    rows = table.array[..., min(span.done, count) : min(span.stop(), count), :]
    return vstack([rows, _blank(steps - rows.shape[-2], rows)])


def _given_table(name: str, table: Input, own: Array, span: Span) -> Input | None:
    """Take this argument's columns of `inputs=`, if any are meant for it."""
    if span.inputs is None:
        return None
    for names in ((name,), table.names):
        if names is not None and span.inputs.has(names):
            return span.inputs.take(names, len(names))
    new_rows = own[..., span.length :, :] if span.ahead else own
    if all_true(~namespace(own).isnan(new_rows)):
        return None
    return span.inputs.take(None, own.shape[-1])


def _with_given_rows(name: str, own: Array, given: Input, span: Span) -> Array:
    """Put the given rows at the new steps. Before a forecast, they fill in by label."""
    if span.future is None:
        new = rows_of_block(given, span).array
        return new + namespace(own).zeros_like(own)

    xp = namespace(own)
    past = own[..., : span.length, :]
    by_label = rows_by_label(name, given, span, if_none_ahead=math.nan)
    if by_label is not None and not is_row_numbers(index_of(given)):
        past = xp.where(xp.isnan(past), by_label[..., : span.length, :], past)
    new = rows_of_forecast(given, span).array
    width = max(past.shape[-1], new.shape[-1])
    return vstack([x + zeros((1, width), x) for x in (past, new)])


def exposure_for(name: str, value: Any, sensors: list[int], span: Span) -> Any:
    """Return the argument `name` for the span: the same object, if it suits that as it is."""
    as_given = take(name, value)
    table = _for_columns(name, as_given, sensors, span.labels)
    is_as_given = table.array is as_given.array or (
        as_given.array.ndim < 2 and as_given.labels is None
    )
    own = _own_rows(name, table, span)
    priority = table.priority

    given = _given_table(name, as_given, own, span)
    if given is not None:
        given = _for_columns("inputs", given, sensors, span.labels)
        named = {name: (own, priority), "inputs": (given.array, given.priority)}
        (own, array), priority = unify(named)
        own = _with_given_rows(name, own, given._replace(array=array), span)
    elif table.array.shape[-2] == 1:
        return value if is_as_given else table
    elif is_as_given and own is table.array and not span.lead:
        return value

    is_y_alone = span.stream is None and span.future is None
    labels = Labels(index=span.index if is_y_alone else None, columns=tuple(range(own.shape[-1])))
    return Input(array=vstack([_blank(span.lead, own), own]), priority=priority, labels=labels)
