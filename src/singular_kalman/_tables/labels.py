"""Recognising a table, and naming its cells."""

from __future__ import annotations

import dataclasses
import datetime
import numbers
import sys
from typing import Any

import numpy as np

from .arrow import is_arrow_table
from .nested import spread
from .pandas_compat import own_index


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The index of a table, which is None for Polars, and the names of its columns."""

    index: Any
    columns: tuple[Any, ...]
    series: tuple[Any, ...] | None = None
    """The names of the table's columns instead, where each is one series of a batch."""

    def own_copy(self) -> Labels:
        """Return the same labels, out of the reach of what the user later does to the table."""
        return Labels(index=own_index(self.index), columns=self.columns, series=self.series)


_NEVER_TABLES = frozenset((np.ndarray, np.float64, float, int, list, tuple))
"""The commonest arguments, which need no look at pandas and Polars."""


def _has_been_read(value: object) -> bool:
    """Tell an `Input`, which keeps the labels of the table that it was read from."""
    return isinstance(value, tuple) and hasattr(value, "labels")


def _is_table_of(library: str, value: object) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, (module.Series, module.DataFrame))


def is_table(value: object) -> bool:
    """Tell a Series or a DataFrame, of pandas or Polars."""
    if type(value) in _NEVER_TABLES:
        return False
    return _is_table_of("pandas", value) or _is_table_of("polars", value)


def _is_nested(table: Any) -> bool:
    """Tell a Polars table in which a column may stand for several."""
    if not _is_table_of("polars", table):
        return False
    dtypes = table.dtypes if len(table.shape) == 2 else [table.dtype]
    return any(dtype.is_nested() for dtype in dtypes)


def is_column(table: Any) -> bool:
    """Tell a Series with a single value in each row."""
    return len(table.shape) == 1 and not _is_nested(table)


def columns_of(table: Any) -> list[Any]:
    if _is_table_of("pandas", table):
        return [table] if len(table.shape) == 1 else [x for _, x in table.items()]
    columns = [table] if len(table.shape) == 1 else table.get_columns()
    return [part for column in columns for part in spread(column)]


def _header(table: Any) -> tuple[Any, ...]:
    """Return the names of the columns of a table that is no plain Series."""
    if _is_nested(table):
        return tuple(column.name for column in columns_of(table))
    return tuple(table.columns)


def labels_of(value: Any) -> Labels | None:
    if not is_table(value):
        return value.labels if _has_been_read(value) else None
    index = value.index if _is_table_of("pandas", value) else None
    columns = (value.name,) if is_column(value) else _header(value)
    if (
        len(value.shape) == 1
        and len(columns) == 1
        and (columns[0] is None or str(columns[0]) == "")
    ):
        columns = ("y",)
    return Labels(index=index, columns=columns)


def has_several_columns(value: Any) -> bool:
    """Tell a table that has more than one column."""
    labels = labels_of(value)
    return labels is not None and len(labels.columns) > 1


def is_truth_value(label: object) -> bool:
    """Tell the labels True and False, which Python takes for equal to 1 and 0."""
    return isinstance(label, bool | np.bool_)


def are_positions(names: tuple[Any, ...]) -> bool:
    """Tell pandas' default labels 0, 1, 2, …, which name nothing."""
    return names == tuple(range(len(names))) and not any(map(is_truth_value, names[:2]))


def names_along(value: Any) -> tuple[Any, ...] | None:
    """Return the names of a row's entries, or of a table's columns. Positions are no names."""
    if not is_table(value) or (len(value.shape) == 1 and not _is_table_of("pandas", value)):
        return None
    names = _header(value) if len(value.shape) == 2 else tuple(value.index)
    return None if are_positions(names) else names


def names_of_columns(value: Any) -> tuple[Any, ...] | None:
    """Return the names of a table's columns, or of a single one, if it has any."""
    if _has_been_read(value):
        return value.names
    labels = labels_of(value)
    if labels is None or (len(value.shape) == 1 and value.name in (None, "")):
        return None
    return None if are_positions(labels.columns) else labels.columns


def header_of(value: Any) -> tuple[Any, ...] | None:
    """Return the names of the columns of an Arrow table or of an xarray matrix, if it has any.

    Those count as arrays. So their *header* names no state or sensor, and need not match anything.
    It only puts the columns in order where it does match.
    """
    if type(value) in _NEVER_TABLES:
        return None
    if is_arrow_table(value):
        return tuple(value.column_names)
    xarray = sys.modules.get("xarray")
    if xarray is None or not isinstance(value, xarray.DataArray) or value.ndim < 2:
        return None
    names = tuple(value.indexes.get(value.dims[-1], ()))
    return None if are_positions(names) else names


def order_of(names: tuple[Any, ...], wanted: tuple[Any, ...]) -> list[int] | None:
    """Return where each wanted name stands, or None unless both hold the same names once."""
    if set(names) != set(wanted) or not len(set(names)) == len(names) == len(wanted):
        return None
    return [names.index(name) for name in wanted]


def shown(label: Any) -> str:
    """Write a label as its owner would."""
    if isinstance(label, tuple):
        return f"({', '.join(map(shown, label))})"
    if isinstance(label, datetime.datetime):
        return str(label).partition(" 00:00:00")[0] if "." not in str(label) else str(label)
    return repr(str(label)) if isinstance(label, str) else str(label)


def row_name(row: int, labels: Labels | None) -> str:
    if labels is None or labels.index is None or row >= len(labels.index):
        return f"step {row}" if labels is None else f"row {row}"
    label = labels.index[row]
    return f"row {label}" if isinstance(label, numbers.Integral) else shown(label)


def entry(name: str, index: tuple[int, ...], labels: Labels | None = None) -> str:
    """Name an entry of an argument: by its column and row if that is a table, else by position."""
    if labels is None or not index:
        return f"{name}[{', '.join(map(str, index))}]" if index else name
    row, column = index[-2:] if len(index) > 1 else (index[0], 0)
    named = name if labels.columns == ("y",) else f"{name}[{shown(labels.columns[column])}]"
    if labels.series is not None and len(index) > 2:
        named = f"{name}[{shown(labels.series[index[-3]])}]"
    return f"{named} at {row_name(row, labels)}"


AND_MORE = " and more"
"""It ends a list of series that is cut short."""


def series_name(name: Any) -> str:
    """Return the expression with which the user would take a column out of y."""
    return f"y[{shown(name)}]"


def may_be_listed(names: tuple[Any, ...], listing: str) -> bool:
    """Tell whether a message's list of series has any of these, or may have left them out."""
    return listing.endswith(AND_MORE) or any(series_name(name) in listing for name in names)
