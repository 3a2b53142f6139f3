"""Reading lists and tables as NumPy arrays of real numbers."""

from __future__ import annotations

import datetime
import inspect
import math
import sys
from typing import Any

import numpy as np

from .._warn import warn
from .labels import Labels, columns_of, entry, is_table, labels_of, shown

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_CONVERT = "Convert it to float32 or float64; write a complex value as two real ones."
_COUNT = (
    "Leave a column of dates out, or in pandas move it to the index. Where times are meant, count "
    'them in a unit of your choice: (times - times.min()) / numpy.timedelta64(1, "D").'
)


def not_real(name: str, found: object, remedy: str = _CONVERT) -> TypeError:
    return TypeError(
        f"{name} must hold real numbers (float32, float64 or integers), but got {found}. {remedy}"
    )


def require_real_dtype(name: str, dtype: np.dtype[Any], where: str = "") -> None:
    if dtype.kind not in "biuf" or dtype == np.float16:
        found = "text" if dtype.kind in "SUT" else dtype
        raise not_real(name, f"{found}{where}", _COUNT if dtype.kind in "mM" else _CONVERT)


def _is_real(item: object) -> bool:
    number = hasattr(item, "__float__") and not isinstance(item, (str, bytes, complex, *_TIMES))
    return number or item is None


def _reads_as_number(item: Any) -> bool:
    try:
        return _is_real(item) or float(item) is not None
    except (TypeError, ValueError):
        return False


def _not_a_number(name: str, array: np.ndarray, labels: Labels | None) -> TypeError:
    """Blame the first item that is no number even as text: it made text of the rest."""
    wrong = [i for i in np.ndindex(array.shape) if not _is_real(array[i])]
    where = next((i for i in wrong if not _reads_as_number(array[i])), wrong[0])
    item: Any = array[where]
    remedy = _CONVERT
    if isinstance(item, str | bytes):
        remedy = "Convert text to numbers, with NaN for a missing value, or leave that column out."
    elif isinstance(item, _TIMES) or hasattr(item, "to_timestamp"):
        remedy = _COUNT
    elif isinstance(item, dict):
        remedy = f"Pass pandas.Series({name}), whose entries meet by name, or a list."
    elif hasattr(item, "_remedy"):
        remedy = item._remedy
    elif inspect.isfunction(item):
        item, remedy = item.__name__, f"Call it: {item.__name__}()."
    elif hasattr(item, "collect"):
        item, remedy = "a lazy table", f"Pass {name}.collect()."
    place = f" in {entry(name, where, labels)}" if where else ""
    return not_real(name, f"{shown(item)} of type {type(array[where]).__name__}{place}", remedy)


def _with_nan(objects: np.ndarray) -> np.ndarray:
    pandas = sys.modules.get("pandas")
    return objects if pandas is None else np.where(pandas.isna(objects), math.nan, objects)


def _as_floats(name: str, array: np.ndarray, labels: Labels | None) -> np.ndarray:
    if array.dtype != object:
        require_real_dtype(name, array.dtype, f" in {shown(labels.columns[0])}" if labels else "")
        return np.asarray(array, dtype=np.float64)
    array = _with_nan(array)
    if not all(map(_is_real, array.flat)):
        raise _not_a_number(name, array, labels)
    return np.asarray(array, dtype=np.float64)


def _from_table(name: str, table: Any) -> np.ndarray:
    """Read each column by itself, unless all hold numbers: a joint dtype can make one of a date."""
    if 0 in table.shape:
        return np.zeros(table.shape)
    if not hasattr(table, "schema") and (array := table.to_numpy()).dtype.kind in "biuf":
        return _as_floats(name, array, labels_of(table))
    given = [(x.to_numpy(), labels_of(x)) for x in columns_of(table)]
    for array, labels in given:  # one such cell can make text of a whole table
        if array.dtype == object and not all(map(_reads_as_number, _with_nan(array))):
            raise _not_a_number(name, _with_nan(array), labels)
    columns = [_as_floats(name, array, labels) for array, labels in given]
    return np.stack(columns, axis=1) if len(table.shape) == 2 else columns[0]


def _warn_of_columns(name: str, tables: Any) -> None:
    columns = [tuple(x.columns) for x in tables if is_table(x) and len(x.shape) == 2]
    if other := next((x for x in columns if x != columns[0] and set(x) & set(columns[0])), None):
        warn(
            f"The tables in {name} meet by position, but one has the columns {list(columns[0])} "
            f"and another {list(other)}. Give them one order, or pass their .to_numpy()."
        )


def as_numbers(name: str, value: Any) -> np.ndarray:
    """Return a number, a nest of lists or a table in float64. None and NA become NaN."""
    if is_table(value):
        return _from_table(name, value)
    if isinstance(value, list | tuple) and value and is_table(value[0]):
        _warn_of_columns(name, value)
    try:
        array = np.array(value, dtype=object) if hasattr(value, "collect") else np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} must be rectangular, but its rows differ in length. "
            "Make them equally long; in data, None marks a missing entry."
        ) from None
    return _as_floats(name, array, None)
