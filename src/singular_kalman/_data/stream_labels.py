"""Meeting a stream's earlier tables by label: their columns, and the end of their index."""

from __future__ import annotations

import dataclasses
import sys
from typing import Any, NamedTuple

from .._backend import HOST, Array, backend, is_array
from .._model.model import Model, sensor_count
from .._model.recipes import indexes_of_bars
from .._tables.continue_index import is_row_numbers
from .._tables.instants import as_index, as_instants
from .._tables.labels import Labels, labels_of, names_along, order_of
from .._warn import warn
from .label_warnings import warn_of_dates, warn_of_index, warn_of_inputs

_TAIL = 24
"""How many labels are kept: enough to tell trading days from days."""


class Seen(NamedTuple):
    """The labels that a stream has been given."""

    columns: tuple[Any, ...] | None = None
    tail: tuple[Any, ...] = ()
    until: int | None = None
    """The number of steps after which `tail` ends."""
    name: Any = None
    """That of a single column."""

    @property
    def anchor(self) -> tuple[Any, int] | None:
        return (self.tail[-1], self.until - 1) if self.tail and self.until else None

    def index_until(self, done: int | None) -> Any:
        """Return the latest labels, if they reach up to this number of steps."""
        return sys.modules["pandas"].Index(self.tail) if self.tail and self.until == done else None


def _follows(tail: tuple[Any, ...], label: Any) -> bool:
    """Tell at a glance whether a label takes the same step as the one before it."""
    try:
        return bool(label > tail[-1] and label - tail[-1] == tail[-1] - tail[-2])
    except (TypeError, IndexError):
        return False


def _after_tail(model: Model, tail: tuple[Any, ...], index: Any, evenly: bool) -> tuple[Any, ...]:
    """Warn of a flaw in the labels that are new, and return the new tail."""
    if len(index) > 1 or not _follows(tail, index[0]):
        pd = sys.modules["pandas"]
        index = index if isinstance(index, pd.Index) else pd.Index(index)
        if warn_of_index(model, pd.Index(tail).append(index) if tail else index, evenly):
            return (index[-1],)
    return (*tail, *index[-_TAIL:])[-_TAIL:]


def by_label(
    model: Model,
    seen: Seen,
    done: int | None,
    table: Any,
    y: Array,
    row: bool,
    own_steps: bool,
    own_sensors: bool,
) -> tuple[Array, Labels, Seen]:
    """Put the columns of a block, or the entries of one `row`, in the order of the first table's.

    `y` holds the table's numbers. Returns them, their labels, and what has now been seen.
    """
    labels, flat = labels_of(table), len(table.shape) == 1
    assert labels is not None
    names, columns, index = (
        names_along(table) if row or not flat else None,
        seen.columns,
        labels.index,
    )
    if columns and index is not None and (row or not flat):
        numbers = tuple(range(len(columns)))
        names = names or (numbers if order_of(numbers, columns) else None)
    if row:  # the name of a row is its label, unless it is one that a column would have
        label = getattr(table, "name", None) if flat and index is not None else None
        index = None if label is None or (isinstance(label, str) and not seen.tail) else [label]
        labels = Labels(None, names or tuple(range(y.shape[-1])))
    if names is not None and own_sensors and columns not in (None, names):
        assert columns is not None
        if (order := order_of(names, columns)) is not None:
            y, labels = y[..., order], Labels(labels.index, columns)
        elif len(names) == len(columns):
            warn(
                f"y meets the sensors by position, because its labels {list(names)} are not "
                f"{list(columns)}, as before. Rename them, or pass y.to_numpy()."
            )
    columns = names if columns is None and own_sensors else columns
    name = labels.columns[0] if flat and not row and own_sensors else seen.name
    seen = seen._replace(columns=columns, name=name)
    if index is None or done is None or not len(index) or is_row_numbers(index):
        return y, labels, seen
    labels = Labels(index, labels.columns)
    tail = _after_tail(model, seen.tail if seen.until == done else (), index, own_steps)
    return y, labels, seen._replace(tail=tail, until=done + len(index))


def _holds_times(own: Any, times: Any) -> bool:
    """Tell an index of such times from one that counts rows."""
    if as_instants(times) is not None:
        return as_instants(own[:1]) is not None
    if own.dtype.kind in "iu":
        return type(own).__name__ != "RangeIndex" and bool(times.isin(own).all())
    return bool(own.dtype.kind == "f")


def by_time(
    model: Model, seen: Seen, done: int | None, labels: Labels | None, times: Any
) -> tuple[Labels | None, Seen]:
    """Let the times of steps that have no labels meet those of inputs and error bars."""
    own, m = [*indexes_of_bars(model), *(x.index for x in model._inputs)], sensor_count(model)
    on_host = not is_array(times) or backend(times) is HOST
    if not (own and on_host) or done is None or (labels and not is_row_numbers(labels.index)):
        return labels, seen
    index = as_index(times)
    if not all(_holds_times(x, index) for x in own):
        return labels, seen
    labels = dataclasses.replace(labels or Labels(None, tuple(range(m))), index=index)
    return labels, seen._replace(tail=(index[-1],), until=done + len(index))


def warn_of_rows(model: Model, index: Any, done: int | None) -> None:
    """Warn where the inputs or the dates that the stream walks along are not those of y."""
    if (model._inputs or model._dates) and done is not None and not is_row_numbers(index):
        index = index if hasattr(index, "is_unique") else as_index(index)
        warn_of_inputs(model, index, done)
        warn_of_dates(model, index, done)
