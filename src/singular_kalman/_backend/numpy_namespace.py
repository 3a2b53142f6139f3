"""NumPy as an array API namespace, with faster reductions and without some Python wrappers.

On a small array, a wrapper such as `np.sum` costs more than the work. On a large array with short
rows, NumPy spends its time on starting a reduction anew for each row. The sizes here are empirical.
"""

from __future__ import annotations

import functools
import types
from typing import Any

import numpy as np

from .records import Array

_SHORT_ROW = 8
"""On rows up to this long, NumPy spends more on starting a reduction than on doing it."""

_SHORT_ROW_OF_EXTREMES = 64
"""The same for a maximum or a minimum, which takes longer to start."""

_FEWEST_TO_ADD_BY_COLUMN = 256
"""From so many entries on, adding whole columns repays a call for each column."""

_FEWEST_TO_REORDER = 1024
"""From so many entries on, reordering an array repays the extra calls."""


def _sum(x: Array, axis: Any = None, keepdims: Any = False) -> Array:
    """Compute `np.sum`. Many short rows of floats are summed by adding the columns in turn."""
    by_column = (
        axis == -1
        and x.size >= _FEWEST_TO_ADD_BY_COLUMN
        and 0 < x.shape[-1] <= _SHORT_ROW
        and x.dtype.kind == "f"
    )
    if not by_column:
        return np.add.reduce(x, axis, keepdims=keepdims)
    columns = x.shape[-1]
    if columns == 1:
        total = x[..., :1] * 1  # a new array, as any other sum is
    else:
        total = x[..., :1] + x[..., 1:2]
        for i in range(2, columns):
            total += x[..., i : i + 1]
    return total if keepdims else total[..., 0]


def _extreme(ufunc: np.ufunc, x: Array, axis: Any = None, keepdims: bool = False) -> Array:
    """Reduce with `np.maximum` or `np.minimum`.

    Many short rows are transposed first, so that whole columns are compared.
    For a long series of small matrices, each entry's steps are first put side by side in memory.
    """
    if axis == -1 and x.size >= _FEWEST_TO_REORDER and 0 < x.shape[-1] <= _SHORT_ROW_OF_EXTREMES:
        columns_first = x.reshape(-1, x.shape[-1]).T.copy()
        extreme = ufunc.reduce(columns_first, 0).reshape(x.shape[:-1])
        return extreme[..., None] if keepdims else extreme
    if axis != -3 or x.size < _FEWEST_TO_REORDER or x.shape[-2] * x.shape[-1] > _SHORT_ROW:
        return ufunc.reduce(x, axis, keepdims=keepdims)
    time_last = np.moveaxis(x, -3, -1).copy()
    extreme = ufunc.reduce(time_last, -1)
    return extreme[..., None, :, :] if keepdims else extreme


def lean_namespace() -> Any:
    """Return all of NumPy's names, with the faster functions in place of its own."""
    linalg = dict(vars(np.linalg))
    linalg["diagonal"] = lambda x: x.diagonal(0, -2, -1)

    members = dict(vars(np))
    members.update(
        any=functools.partial(np.logical_or.reduce, axis=None),
        all=functools.partial(np.logical_and.reduce, axis=None),
        max=functools.partial(_extreme, np.maximum),
        min=functools.partial(_extreme, np.minimum),
        sum=_sum,
        reshape=lambda x, shape: x.reshape(shape),
        astype=lambda x, dtype: x.astype(dtype),
        linalg=types.SimpleNamespace(**linalg),
    )
    return types.SimpleNamespace(**members)
