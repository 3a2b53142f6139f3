"""The optional compiled kernel, on NumPy arrays: allocating its results, and sharing out series.

The chains take the arguments of their definitions in `chains.py`.
"""

from __future__ import annotations

import importlib
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..records import Array, batch_shape


def _load() -> Any:
    if os.environ.get("SINGULAR_KALMAN_KERNEL") == "0":
        return None
    try:
        return importlib.import_module("._compiled", __name__)
    except ModuleNotFoundError:  # it was installed without a compiler
        return None


_compiled = _load()
BUILT = _compiled is not None

DENSE_LIMIT = 96
"""Beyond this many rows, LAPACK and BLAS are faster, unless the matrices are mostly zeros."""

_ENTRIES_PER_THREAD = 2**19
"""About half a millisecond of work, which repays starting a thread."""


def threads() -> int:
    """Return how many threads a batch may use: the process's cores, or `OMP_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores or 1, int(asked)) if asked.isdecimal() and int(asked) else cores or 1


def _run(
    chain: Callable[..., None],
    shape: tuple[int, ...],
    operands: tuple[Array | None, ...],
    entries: int,
    states: str | None = None,
    reverse: bool = False,
) -> None:
    """Fill the outputs among the operands. A step of one series handles about `entries`."""
    series, before = math.prod(shape[:-1]), states == "before"
    useful = series * shape[-1] * entries // _ENTRIES_PER_THREAD
    if series < 2 or useful < 2 or (count := min(series, useful, threads())) < 2:
        chain(shape, operands, reverse, before, 0, series, b"\0")
        return
    cancel = bytearray(1)

    def share(i: int) -> None:
        ends = series * i // count, series * (i + 1) // count
        chain(shape, operands, reverse, before, *ends, cancel)

    with ThreadPoolExecutor(count - 1) as pool:
        try:
            others = [pool.submit(share, i) for i in range(1, count)]
            share(0)
            for other in others:
                other.result()
        finally:  # Ctrl-C reaches this thread alone
            cancel[0] = 1


def lq_chain(
    start: Array,
    G: Array,
    N: Array,
    kept: Array | None,
    length: int,
    states: str | None = None,
    rotations: bool = False,
    reverse: bool = False,
) -> tuple[Array | None, ...]:
    batch, dtype = batch_shape(start, G, N, kept, core=3), N.dtype
    (p, q), k, shape = N.shape[-2:], start.shape[-1], (*batch, length)
    m, L, E, J, B = p - k, None, None, None, None
    if states:
        L = np.empty((*shape, k, k), dtype)
    if rotations:
        E, J, B = (np.empty((*shape, k, w), dtype) for w in (m, k, k if kept is None else p))
    S, K = np.empty((*shape, m, m), dtype), np.empty((*shape, k, m), dtype)
    outputs = (S, K, L, E, J, B, np.empty((*batch, 1, k, k), dtype))
    _run(_compiled.lq_chain, shape, (start, G, N, kept, *outputs), 4 * p * (q + k), states, reverse)
    return outputs


def solve_chain(
    start: Array,
    A: Array,
    b: Array | None,
    r: Array | None,
    C: Array | None,
    S: Array | None,
    K: Array | None,
    length: int,
    states: str | None = None,
    reverse: bool = False,
) -> tuple[Array | None, ...]:
    inputs = (start, A, b, r, C, S, K)
    batch, dtype = batch_shape(*inputs, core=3), start.dtype
    (c, n), m, shape = start.shape[-2:], 0 if r is None else r.shape[-1], (*batch, length)
    outputs = (
        np.empty((*shape, c, n), dtype) if states else None,
        None if C is None else np.empty((*shape, c, m), dtype),
        np.empty((*batch, 1, c, n), dtype),
    )
    _run(_compiled.solve_chain, shape, inputs + outputs, c * (n + m), states, reverse)
    return outputs


def is_small(x: Array) -> bool:
    """Tell whether the kernel is there, and beats LAPACK on matrices of this size."""
    return BUILT and x.shape[-2] <= DENSE_LIMIT // 2 and x.shape[-1] <= 2 * DENSE_LIMIT


def lq(x: Array) -> Array:
    """Return a lower triangle L with L Lᵀ = x xᵀ: a chain of one step for each matrix."""
    rows, columns = x.shape[-2:]
    lower = np.empty((*x.shape[:-1], rows), x.dtype)
    operands = (None, None, x[..., None, :, :], *(None,) * 7, lower[..., None, :, :])
    _run(_compiled.lq_chain, (*x.shape[:-2], 1), operands, 4 * rows * columns)
    return lower


def solve_lower(lower: Array, x: Array) -> Array:
    """Return lower⁻¹ x: a chain without a state."""
    shape = batch_shape(lower, x)
    rows = np.empty((*shape, x.shape[-1], x.shape[-2]), x.dtype)
    operands = (None, None, None, x.mT, None, lower, None, None, rows, None)
    _run(_compiled.solve_chain, shape or (1,), operands, x.shape[-1] * x.shape[-2])
    return rows.mT


def apply(matrix: Array, rows: Array) -> Array:
    """Return rows matrixᵀ: a chain whose state is forgotten at each step."""
    shape = batch_shape(matrix, rows)
    result = np.empty((*shape, rows.shape[-2], matrix.shape[-2]), rows.dtype)
    operands = (None, None, None, rows, None, None, matrix, result, None, None)
    _run(_compiled.solve_chain, shape or (1,), operands, sum(matrix.shape[-2:]))
    return result
