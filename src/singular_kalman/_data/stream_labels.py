"""The labels that a stream keeps from block to block: its columns, and the end of its index."""

from __future__ import annotations

import dataclasses
import numbers
import sys
from typing import Any, NamedTuple

from .._backend import HOST, Array, backend, is_array
from .._linalg.matrices import taken
from .._model.description import Names, description_of, facts_of
from .._model.gaussians.reading import Input
from .._model.model import Model, known_sensors, sensor_count
from .._tables.index_checks import first_flaw
from .._tables.instants import as_index, as_instants, plain_times
from .._tables.labels import Labels, names_along
from .._tables.pandas_compat import appended, one_thread_at_a_time
from .columns import align, in_order_of_sensors, sensors_to_remember, warn_if_orders_differ
from .label_warnings import warn_of_clocks, warn_of_index
from .span import Calendar
from .times import Times

_TAIL = 24
"""How many labels are kept: enough to tell trading days from days."""

_WEEK = 7
"""After labels without a regular step, more than so many new ones must show that they have one."""


class StreamLabels(NamedTuple):
    """What a stream has been told of its sensors and its steps."""

    columns: Names | None = None
    """The columns of the first table, or those that the model has learned."""
    name: Any = None
    """The name of a single column."""
    calendar: Calendar = Calendar()
    time: Times | None = None
    """That of the latest step, where the model's times are open."""


def first_labels(model: Model) -> StreamLabels:
    """Return the labels of a stream that has seen no data."""
    columns = description_of(model).series
    warn_if_orders_differ(model)
    warn_of_clocks(model)
    if columns is None and sensor_count(model) > 1:
        columns = known_sensors(model)
    return StreamLabels(columns=columns)


# Columns


def labels_of_row(row: Any, y: Array, calendar: Calendar) -> Labels:
    """Read a pandas row, whose index names the sensors, and whose name is the step's label."""
    index = None
    if len(row.shape) == 1:
        label = getattr(row, "name", None) if hasattr(row, "index") else None
        is_column_name = isinstance(label, str) and not calendar.tail
        if isinstance(label, numbers.Integral) and label == 0:  # as in any table of one row
            index = sys.modules["pandas"].RangeIndex(1)
        elif label is not None and not is_column_name:
            index = sys.modules["pandas"].Index([label])
    return Labels(index=index, columns=names_along(row) or tuple(range(y.shape[-1])))


def in_order_of_stream(y: Input, known: StreamLabels, model: Model) -> tuple[Input, StreamLabels]:
    """Put the columns of a block in the order of the first table's, or remember them."""
    labels = y.labels
    assert labels is not None
    if y.is_column:
        return y, known._replace(name=labels.columns[0])
    if known.columns is None:
        y = in_order_of_sensors(y, model)
        return y, known._replace(columns=sensors_to_remember(y.labels))

    order = align("y", labels.columns, known.columns, "the stream has had")
    if order is None:
        return y, known
    labels = dataclasses.replace(labels, columns=known.columns)
    return y._replace(array=taken(y.array, order, -1), labels=labels), known


# The index


def _takes_the_same_step(tail: tuple[Any, ...], label: Any) -> bool:
    """Tell at a glance whether a label takes the same step as the tail's last label did."""
    try:
        return bool(label > tail[-1] and label - tail[-1] == tail[-1] - tail[-2])
    except (TypeError, IndexError):
        return False


def _joined(tail: tuple[Any, ...], index: Any) -> Any:
    return appended(sys.modules["pandas"].Index(tail), index) if tail else index


@one_thread_at_a_time
def after_block(
    calendar: Calendar, done: int, index: Any, model: Model, has_own_steps: bool
) -> Calendar:
    """Return the calendar after a block with this index, and warn unless its labels follow on.

    Steps that came with their own time or transition need not be even.
    """
    tail = calendar.tail
    dropped = calendar.dropped
    counts_on = calendar.counts_on
    if calendar.until != done:  # steps without labels have come between
        counted = calendar.labels(done - _TAIL, done)
        if counted is None and len(tail) > 1:
            counts_on = False
        tail = () if counted is None else tuple(counted)
        dropped = dropped if tail else ()

    until = done + len(index)
    if len(index) > 1 or not _takes_the_same_step(tail, index[0]):
        evenly = not has_own_steps
        # What looked like a skipped step may since have turned out to be the data's weekend.
        if dropped and first_flaw(_joined(dropped + tail, index), evenly) is None:
            tail = dropped + tail
            dropped = ()
        elif warn_of_index(model, _joined(tail, index), evenly):
            dropped = (*dropped, *tail, *index[-_TAIL:-1])[-_TAIL:]
            return Calendar(tail=(index[-1],), until=until, dropped=dropped)

    tail = (*tail, *index[-_TAIL:])[-_TAIL:]
    return Calendar(
        tail=tail,
        until=until,
        counts_on=counts_on or has_own_steps or len(tail) > _WEEK,
        dropped=dropped if len(tail) < _TAIL else (),
    )


def _holds_times(index: Any, times: Any) -> bool:
    """Tell an index of such times from one that counts rows."""
    if as_instants(times) is not None:
        return as_instants(index[:1]) is not None
    if index.dtype.kind in "iu":
        return type(index).__name__ != "RangeIndex" and bool(times.isin(index).all())
    return bool(index.dtype.kind == "f")


def times_as_index(model: Model, times: Any) -> Any:
    """Return a block's `time=` as labels, if inputs and error bars are indexed by time."""
    facts = facts_of(model)
    indexes = [x.index for x in (*facts.error_bars, *facts.inputs) if x.index is not None]
    if not indexes or (is_array(times) and backend(times) is not HOST):
        return None
    index = as_index(plain_times(times))
    return index if all(_holds_times(own, index) for own in indexes) else None
