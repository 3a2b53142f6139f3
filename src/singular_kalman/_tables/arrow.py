"""Arrow's own arrays, tables and scalars, which are read for their values."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np


def _is_one_of(value: object, *classes: str) -> bool:
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow is None:
        return False
    return isinstance(value, tuple(getattr(pyarrow, name) for name in classes))


def is_arrow_scalar(value: object) -> bool:
    return _is_one_of(value, "Scalar")


def is_arrow_array(value: object) -> bool:
    return _is_one_of(value, "Array", "ChunkedArray")


def is_arrow_table(value: object) -> bool:
    return _is_one_of(value, "Table", "RecordBatch")


def decoded(array: Any) -> Any:
    """Replace the codes of a dictionary by their values. NumPy's conversion would lose nulls."""
    if sys.modules["pyarrow"].types.is_dictionary(array.type):
        return array.cast(array.type.value_type)
    return array


def arrow_values(array: Any) -> np.ndarray:
    """Convert an array to NumPy's. A null becomes NaN, NaT or None, and dates are in UTC."""
    return np.asarray(decoded(array))
