"""The optional compiled kernel, on NumPy arrays: loading it, and sharing series out to threads."""

from __future__ import annotations

import importlib
import math
import os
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

DENSE_LIMIT = 96
"""Beyond this many rows, LAPACK and BLAS are faster, unless the matrices are mostly zeros."""

_ENTRIES_PER_THREAD = 2**19
"""About half a millisecond of work, which repays starting a thread."""


def uses_kernel() -> bool:
    """Tell whether NumPy arrays, and PyTorch's on the CPU, go through the compiled kernel.

    It is built during installation if there is a C compiler. Without it, or with
    `SINGULAR_KALMAN_KERNEL=0` in the environment, calls are slower, and agree to rounding.
    """
    return _compiled is not None


def threads() -> int:
    """Return how many threads a batch may use: the process's cores, or `OMP_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores or 1, int(asked)) if asked.isdecimal() and int(asked) else cores or 1


def run(
    name: str,
    shape: tuple[int, ...],
    operands: tuple[Array | None, ...],
    entries: int,
    states: str | None = None,
    reverse: bool = False,
) -> None:
    """Fill the outputs among the operands. A step of one series handles about `entries`."""
    chain, series, before = getattr(_compiled, name), math.prod(shape[:-1]), states == "before"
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
            others = []
            for i in range(1, count):
                try:
                    others.append(pool.submit(share, i))
                except RuntimeError:  # no thread may start, as after the main one has ended
                    share(i)
            share(0)
            for other in others:
                other.result()
        finally:  # Ctrl-C reaches this thread alone
            cancel[0] = 1


def is_small(x: Array) -> bool:
    """Tell whether the kernel is there, and beats LAPACK on matrices of this size."""
    return uses_kernel() and x.shape[-2] <= DENSE_LIMIT // 2 and x.shape[-1] <= 2 * DENSE_LIMIT


def lq(x: Array) -> Array:
    """Return a lower triangle L with L Lᵀ = x xᵀ: a chain of one step for each matrix."""
    rows, columns = x.shape[-2:]
    lower = np.empty((*x.shape[:-1], rows), x.dtype)
    operands = (None, None, x[..., None, :, :], *(None,) * 7, lower[..., None, :, :])
    run("lq_chain", (*x.shape[:-2], 1), operands, 4 * rows * columns)
    return lower


def solve_lower(lower: Array, x: Array) -> Array:
    """Return lower⁻¹ x: a chain without a state."""
    shape = batch_shape(lower, x)
    rows = np.empty((*shape, x.shape[-1], x.shape[-2]), x.dtype)
    operands = (None, None, None, x.mT, None, lower, None, None, rows, None)
    run("solve_chain", shape or (1,), operands, x.shape[-1] * x.shape[-2])
    return rows.mT


def apply(matrix: Array, rows: Array) -> Array:
    """Return rows matrixᵀ: a chain whose state is forgotten at each step."""
    shape = batch_shape(matrix, rows)
    result = np.empty((*shape, rows.shape[-2], matrix.shape[-2]), rows.dtype)
    operands = (None, None, None, rows, None, None, matrix, result, None, None)
    run("solve_chain", shape or (1,), operands, sum(matrix.shape[-2:]))
    return result
