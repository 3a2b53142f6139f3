"""SciPy's BLAS and LAPACK on single matrices, without the wrappers of `scipy.linalg`.

These libraries store matrices by column, so they see one of NumPy's as its transpose. Each function
here therefore asks for the transpose of what it wants, which needs no copy.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .records import Array, batch_shape

LARGE_PRODUCT = 64**3
"""Products from this many multiplications on go through SciPy's BLAS, and not through NumPy's.

NumPy and SciPy each bring a thread pool, and alternating between the two stalls both.
"""

_WORK_SPACE_PER_COLUMN = 64
"""`geqrf` may work in blocks of up to so many columns."""

_SMALL_BLOCK = 8
_LARGE_BLOCK = 32
_ROWS_FOR_LARGE_BLOCKS = 128
"""The block sizes of `tpqrt`, and the border between them. All three are empirical."""


@functools.cache
def _routine(name: str, dtype: Any) -> Any:
    if name in ("gemm", "trsm"):
        return scipy.linalg.get_blas_funcs(name, dtype=dtype)
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def for_each_matrix(function: Callable[..., Array], *stacks: Array) -> Array:
    """Apply a function of single matrices to stacks, whose leading axes broadcast."""
    batch = batch_shape(*stacks)
    if not batch:
        return function(*stacks)
    whole = [np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in stacks]
    results = []
    for index in np.ndindex(batch):
        matrices = [x[index] for x in whole]
        results.append(function(*matrices))
    stacked = np.stack(results)
    return stacked.reshape(*batch, *stacked.shape[1:])


def gemm(a: Array, b: Array) -> Array:
    """Return a b, which a large product computes as (bᵀ aᵀ)ᵀ."""
    if a.size * b.shape[1] < LARGE_PRODUCT:
        return a @ b
    # An operand that is stored by column already is passed as it is, and BLAS transposes it.
    a_by_column = a.strides[0] < a.strides[1]
    b_by_column = b.strides[0] < b.strides[1]
    left = b if b_by_column else b.T
    right = a if a_by_column else a.T
    return _routine("gemm", a.dtype)(1.0, left, right, trans_a=b_by_column, trans_b=a_by_column).T


def geqrf(x: Array) -> Array:
    """Return R of the reduced QR decomposition."""
    columns = x.shape[1]
    packed = _routine("geqrf", x.dtype)(x, lwork=_WORK_SPACE_PER_COLUMN * columns)[0]
    return np.triu(packed[:columns])


def tpqrt(triangle: Array, x: Array) -> Array:
    """Return a square lower triangle L with L Lᵀ = triangle triangleᵀ + x xᵀ.

    `triangle` is lower triangular, and may have fewer columns than rows. LAPACK spends no work on
    its zeros. The diagonal of L may have either sign.
    """
    rows, p = triangle.shape
    square = np.zeros((rows, rows), x.dtype)
    square[:, :p] = triangle
    block = _SMALL_BLOCK if rows < _ROWS_FOR_LARGE_BLOCKS else _LARGE_BLOCK
    # The first argument says that x has no triangular part of its own.
    upper = _routine("tpqrt", x.dtype)(0, min(rows, block), square.T, x.T, overwrite_a=True)[0]
    return upper.T


def trsm(lower: Array, x: Array) -> Array:
    """Return lower⁻¹ x, as the transpose of xᵀ lower⁻ᵀ."""
    return _routine("trsm", x.dtype)(1.0, lower.T, x.T, side=1).T
