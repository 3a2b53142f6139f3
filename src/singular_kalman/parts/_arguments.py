"""The roles of a part's arguments: how each is kept as plain data, and where its batch axes are.

A description must not change when the user later writes to an array or a table, and it must hold
nothing that a file cannot. So each argument is copied, as numbers, lists, arrays and labels. What
is of no use to a part passes as it is, for the part itself to refuse.
"""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backend import Record, backend, is_array, is_chunked
from .._data.times import take_times
from .._fitting.family.free import Free, free, holds_free
from .._model.gaussians.reading import Input, take
from .._tables.instants import as_unit
from .._tables.labels import is_table
from .._tables.pandas_compat import own_index


class Argument(NamedTuple):
    """The role of one argument."""

    keep: Callable[[str, Any], Any]
    """Turns the user's value into the description's."""
    core_axes: int | None = None
    """How many axes follow its batch axes, or None if it can have none."""
    is_parameter: bool = False
    """Whether it holds numbers of the model, which a fit either finds or holds fixed."""


def _keep_numbers(name: str, value: Any) -> Any:
    """Copy a parameter in the form in which it came: a number, nested lists or an array."""
    if value is None or type(value) is float or isinstance(value, Record | Free | str):
        return value
    if type(value) in (list, tuple):
        items = [x if type(x) is float else _keep_numbers(name, x) for x in value]
        if any(isinstance(x, Input) for x in items):  # a list of tables is read as one array
            return _read(name, value)
        return type(value)(items)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _keep_numbers(name, value.tolist())
    if is_array(value) and not is_chunked(value) and not np.ma.isMaskedArray(value):
        return backend(value).own_copy(value)
    if isinstance(value, numbers.Number | np.generic) or callable(value):
        return value
    return _read(name, value)


def _read(name: str, value: Any) -> Input:
    """Keep a table, a masked array or any other container as its numbers and labels."""
    table = take(name, value)
    labels = table.labels
    if labels is not None:
        labels = dataclasses.replace(labels, index=own_index(labels.index))
    return table._replace(array=backend(table.array).own_copy(table.array), labels=labels)


def _keep_setting(name: str, value: Any) -> Any:
    """Keep a whole number, a word, or a list of them, as Python's own."""
    if value is free:
        raise TypeError(f"{name} must be given, but is free. It cannot be fitted: pass its value.")
    if np.ma.is_masked(value):  # A masked entry becomes None, which the part then refuses.
        return value.tolist()
    if is_table(value) or isinstance(value, range | set | Iterator):
        return list(value)
    if is_array(value) and value.ndim and backend(value).readable(value):
        return backend(value).to_numpy(value).tolist()
    if isinstance(value, list | tuple):
        return [_keep_setting(name, x) for x in value]
    if hasattr(value, "tolist"):  # a scalar of an array framework
        return value.tolist()
    return value


def _keep_times(name: str, value: Any) -> Any:
    if value is None or holds_free(value):
        return value
    times = take_times(name, value)
    return times._replace(
        array=backend(times.array).own_copy(times.array), rows=own_index(times.rows)
    )


def _keep_unit(name: str, value: Any) -> Any:
    if value is None or isinstance(value, str | Free):
        return value
    return as_unit(value)


NUMBERS = Argument(keep=_keep_numbers, core_axes=3, is_parameter=True)
"""A number, a vector or a matrix. A batch of them is (*batch, time or 1, rows, columns)."""

MATRICES = Argument(keep=_keep_numbers, core_axes=4, is_parameter=True)
"""A list of matrices. A batch of them is (*batch, 1, count, rows, columns)."""

TABLE = Argument(keep=_keep_numbers, core_axes=2)
"""Data along time, (*batch, T, columns)."""

DISTRIBUTION = Argument(keep=lambda name, value: value)
"""A model, a family or a Gaussian, which are immutable."""

SETTING = Argument(keep=_keep_setting)
"""An order, a count, a choice, or a list of such."""

TIMES = Argument(keep=_keep_times)
"""When a continuous part is sampled: numbers, dates or durations."""

UNIT = Argument(keep=_keep_unit)
"""One unit of time, as a word or a duration."""
