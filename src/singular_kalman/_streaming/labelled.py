"""Meeting a stream's earlier tables by label: their columns, and the end of their index."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

from .._backend import Array
from .._model.demands import warn_of_index, warn_of_inputs
from .._model.model import Model
from .._tables.future import is_row_numbers
from .._tables.labels import Labels, labels_of, names_along, order_of
from .._warn import warn

_TAIL = 24
"""How many labels are kept: enough to tell trading days from days."""


class Seen(NamedTuple):
    """The labels that a stream has been given."""

    columns: tuple[Any, ...] | None = None
    tail: tuple[Any, ...] = ()
    until: int | None = None
    """The number of steps after which `tail` ends."""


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
    if index is None or done is None or not len(index) or is_row_numbers(index):
        return y, labels, Seen(columns)
    if row:
        labels = Labels(index, labels.columns)
    if model._inputs and own_sensors:
        warn_of_inputs(model, sys.modules["pandas"].Index(index), done)
    tail = _after_tail(model, seen.tail if seen.until == done else (), index, own_steps)
    return y, labels, Seen(columns, tail, done + len(index))
