"""Reading numbers, lists and tables as NumPy arrays of real numbers.

A table is a Series or DataFrame of pandas or Polars. `as_numbers` is the way in. Most of this
module serves its errors, which name the cell that holds no number, and the likely remedy. In all
functions, `name` is what the user calls the argument, such as "y".
"""

from __future__ import annotations

import inspect
import math
import sys
from typing import Any

import numpy as np

from .._warn import warn
from .arrow import arrow_values, is_arrow_array, is_arrow_scalar, is_arrow_table
from .instants import TIME_TYPES
from .labels import Labels, columns_of, entry, is_column, is_table, labels_of, shown
from .pandas_compat import one_thread_at_a_time

_REAL_KINDS = "biuf"
"""NumPy's kinds of dtype for booleans, integers and floats."""

_REMEDY_FOR_DTYPE = "Convert it to float32 or float64; write a complex value as two real ones."
_REMEDY_FOR_TEXT = (
    "Convert text to numbers, with NaN for a missing value, or leave that column out."
)
_REMEDY_FOR_NESTING = (
    "Each cell must hold one number. Give each entry a column of its own, as "
    "pandas.DataFrame(column.tolist(), column.index) does, or pass one array, from numpy.stack."
)
_REMEDY_FOR_DATES = (
    "Leave a column of dates out, or in pandas move it to the index. Where times are meant, count "
    'them in a unit of your choice: (times - times.min()) / numpy.timedelta64(1, "D").'
)


def as_numbers(name: str, value: Any) -> np.ndarray:
    """Return a number, a nest of lists or a table in float64. None and NA become NaN."""
    if is_table(value):
        return _from_table(name, value)
    if isinstance(value, list | tuple):
        if value and is_table(value[0]):
            _warn_if_columns_differ(name, value)
    elif is_arrow_table(value):
        return _from_arrow_table(name, value)
    elif is_arrow_array(value):
        value = arrow_values(value)
    try:
        # Polars' LazyFrame is read as an object, which `_cell_error` then recognises.
        array = np.array(value, dtype=object) if hasattr(value, "collect") else np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} must be rectangular, but its rows differ in length. "
            "Make them equally long; in data, None marks a missing entry."
        ) from None
    return _as_floats(name, array, None)


def not_real(name: str, found: object, remedy: str = _REMEDY_FOR_DTYPE) -> TypeError:
    """Return the error for an argument that holds `found` in place of real numbers."""
    return TypeError(
        f"{name} must hold real numbers (float32, float64 or integers), but got {found}. {remedy}"
    )


def require_real_dtype(name: str, dtype: np.dtype[Any], where: str = "") -> None:
    """Refuse all dtypes but booleans, integers, and floats of more than 16 bits.

    `where` follows the dtype in the message, as in " in 'sales'".
    """
    if dtype.kind in _REAL_KINDS and dtype != np.float16:
        return
    if dtype.kind in "SUT":
        raise not_real(name, f"text{where}")
    if dtype.kind in "mM":
        raise not_real(name, f"{dtype}{where}", _REMEDY_FOR_DATES)
    raise not_real(name, f"{dtype}{where}")


@one_thread_at_a_time
def _from_table(name: str, table: Any) -> np.ndarray:
    """Read a table in one piece if it plainly holds numbers, and otherwise column by column.

    A dtype that is common to all columns can turn a date into a number. So a Polars table, which
    has no `index`, is always read by columns.
    """
    if 0 in table.shape:
        return np.zeros(table.shape)
    if hasattr(table, "index"):
        whole = table.to_numpy()
        if whole.dtype.kind in _REAL_KINDS:
            return _as_floats(name, whole, labels_of(table))
    columns = [(column.to_numpy(), labels_of(column)) for column in columns_of(table)]
    # One cell such as "n/a" can turn a whole table into text, so look for that cell first.
    # Text is refused even if it spells a number. This only chooses which cell to blame.
    for cells, labels in columns:
        if cells.dtype == object and not all(map(_spells_number, _missing_as_nan(cells))):
            raise _cell_error(name, _missing_as_nan(cells), labels)
    floats = [_as_floats(name, cells, labels) for cells, labels in columns]
    is_series = len(table.shape) == 1
    if is_column(table) or (is_series and floats[0].ndim > 1):  # which holds a matrix in each row
        return floats[0]
    for cells, labels in columns:
        if cells.ndim > 1:
            assert labels is not None
            found = f"arrays of shape {cells.shape[1:]} in {shown(labels.columns[0])}"
            raise not_real(name, found, "Pass that column alone, or its .to_numpy().")
    return np.stack(floats, axis=1)


def _from_arrow_table(name: str, table: Any) -> np.ndarray:
    """Read by columns, so that an error can name the one at fault."""
    if 0 in table.shape:
        return np.zeros(table.shape)
    floats = [
        _as_floats(name, arrow_values(column), Labels(index=None, columns=(header,)))
        for header, column in zip(table.column_names, table.columns, strict=True)
    ]
    return np.stack(floats, axis=1)


def _as_floats(name: str, array: np.ndarray, labels: Labels | None) -> np.ndarray:
    """Check an array's dtype, or each of its objects, and convert it to float64."""
    if array.dtype != object:
        where = "" if labels is None else f" in {shown(labels.columns[0])}"
        require_real_dtype(name, array.dtype, where)
        return np.asarray(array, dtype=np.float64)
    cells = _missing_as_nan(array)
    if not all(map(_is_real, cells.flat)):
        raise _cell_error(name, cells, labels)
    return np.asarray(cells, dtype=np.float64)


def _missing_as_nan(cells: np.ndarray) -> np.ndarray:
    """Replace pandas' missing values in an array of objects, and unwrap single numbers.

    Those are Arrow's scalars, and NumPy's arrays of one entry, such as `numpy.ma.masked`.
    """
    pd = sys.modules.get("pandas")
    cells = cells.copy() if pd is None else np.where(pd.isna(cells), math.nan, cells)
    for i, item in enumerate(cells.flat):
        if type(item) is float:
            continue
        if is_arrow_scalar(item) and not item.type.num_fields:
            cells.flat[i] = item.as_py()
        elif isinstance(item, np.ndarray) and item.size == 1 and item.dtype.kind in _REAL_KINDS:
            cells.flat[i] = math.nan if np.ma.is_masked(item) else item.item()
    return cells


def _is_real(item: object) -> bool:
    """Tell whether an object is a real number, or None, which marks a missing one."""
    if item is None:
        return True
    if isinstance(item, (str, bytes, complex, np.ndarray, *TIME_TYPES)):
        return False
    return hasattr(item, "__float__")


def _spells_number(item: Any) -> bool:
    """Tell whether an object is a real number, or something like "1.5" that `float` can read."""
    try:
        if not _is_real(item):
            float(item)
    except (TypeError, ValueError):
        return False
    return True


def _cell_error(name: str, cells: np.ndarray, labels: Labels | None) -> TypeError:
    """Return the error for an array of objects of which some are not real numbers.

    It blames the first cell that does not even spell a number, if there is one. Such a cell is
    usually the reason why the others were read as text.
    """
    wrong = [place for place in np.ndindex(cells.shape) if not _is_real(cells[place])]
    blamed = next((place for place in wrong if not _spells_number(cells[place])), wrong[0])
    item = cells[blamed]
    description, remedy = _diagnose(name, item, is_cell=bool(blamed))
    found = f"{shown(description)} of type {type(item).__name__}"
    if blamed:  # A single object has no axes, and so no place.
        found += f" in {entry(name, blamed, labels)}"
    return not_real(name, found, remedy)


def _diagnose(name: str, item: Any, *, is_cell: bool) -> tuple[Any, str]:
    """Return what to show of an object that is no number, and the likely remedy."""
    if isinstance(item, str | bytes):
        return item, _REMEDY_FOR_TEXT
    if isinstance(item, TIME_TYPES) or hasattr(item, "to_timestamp"):  # as a pandas Period has
        return item, _REMEDY_FOR_DATES
    if is_cell and isinstance(item, list | tuple | dict | np.ndarray):
        return item, _REMEDY_FOR_NESTING
    if isinstance(item, dict):
        return item, f"Pass pandas.Series({name}), whose entries meet by name, or a list."
    if hasattr(item, "_remedy"):  # The library's own objects, such as a fit, bring their remedy.
        return item, item._remedy
    if inspect.isfunction(item):
        return item.__name__, f"Call it: {item.__name__}()."
    if hasattr(item, "collect"):
        return "a lazy table", f"Pass {name}.collect()."
    return item, _REMEDY_FOR_DTYPE


def _warn_if_columns_differ(name: str, tables: Any) -> None:
    """Warn if tables in a list share names of columns, but not all of them in the same order."""
    headers = [tuple(x.columns) for x in tables if is_table(x) and len(x.shape) == 2]
    for header in headers:
        if header != headers[0] and set(header) & set(headers[0]):
            warn(
                f"The tables in {name} meet by position, but one has the columns "
                f"{list(headers[0])} and another {list(header)}. Give them one order, or pass "
                "their .to_numpy()."
            )
            return
