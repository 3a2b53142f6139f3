"""Telling arrays from the other things that users pass: lists, tables, Dask and sparse matrices."""

from __future__ import annotations

import array_api_compat as compat
import numpy as np

_PYTHON_TYPES = frozenset((float, int, list, tuple, str, bool, type(None)))

_array_types: set[type] = set()
"""The types that have been found to be arrays, so that `compat` need not be asked again."""


def is_array(x: object) -> bool:
    """Tell an array from a list, a table or a plain number. NumPy's scalars count as numbers."""
    if type(x) is np.ndarray:
        return True
    if type(x) in _PYTHON_TYPES or isinstance(x, np.generic):
        return False
    return type(x) in _array_types or bool(compat.is_array_api_obj(x))


def note_array_type(array_type: type) -> None:
    """Remember that a type has a backend, so that `is_array` answers for it at once."""
    _array_types.add(array_type)


def is_chunked(x: object) -> bool:
    """Tell whether `x` is a Dask array, whose blocks are arrays of some backend."""
    return type(x) is not np.ndarray and bool(compat.is_dask_array(x))


def making_dense(x: object) -> str | None:
    """Return the call that makes a sparse matrix dense, for a message. Anything else gives None."""
    if str(getattr(x, "layout", "")).startswith("torch.sparse"):
        return "to_dense()"
    for method in ("toarray", "todense"):
        if hasattr(type(x), method):
            return f"{method}()"
    return None
