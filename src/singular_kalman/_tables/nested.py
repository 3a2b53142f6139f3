"""Polars' columns that hold a vector or a struct in each row. Each stands for several columns."""

from __future__ import annotations

import sys
from typing import Any


def _as_vectors(column: Any) -> Any:
    """Return a column of vectors of one length as an `Array`, and None for any other column."""
    pl = sys.modules["polars"]
    dtype = column.dtype
    if not isinstance(dtype, pl.Array | pl.List) or dtype.inner.is_nested():
        return None
    if isinstance(dtype, pl.Array):
        return column if dtype.size else None
    lengths = column.drop_nulls().list.len().unique()
    if len(lengths) != 1 or lengths[0] == 0:
        return None
    return column.list.to_array(lengths[0])


def spread(column: Any) -> list[Any]:
    """Return the columns that one stands for.

    A struct gives its fields, under their own names. Vectors in "x" give "x[0]", "x[1]" and so on,
    or "x" itself if they have one entry.
    """
    if not column.dtype.is_nested():
        return [column]
    if isinstance(column.dtype, sys.modules["polars"].Struct):
        return [part for field in column.struct.unnest() for part in spread(field)]
    vectors = _as_vectors(column)
    if vectors is None:
        return [column]
    width = vectors.dtype.size
    if width == 1:
        return [vectors.arr.get(0)]
    return [vectors.arr.get(i).alias(f"{column.name}[{i}]") for i in range(width)]
