"""The optional compiled kernel, on NumPy arrays: loading it, and sharing series out to threads."""

from __future__ import annotations

import importlib
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..records import Array, batch_shape
from .operands import LqOperands, Operands, SolveOperands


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

LQ_WORK_PER_ENTRY = 4
"""An entry of an LQ step counts as so many entries of a solve."""

_ENTRIES_PER_THREAD = 2**19
"""About half a millisecond of work, which repays starting a thread."""

_FEWEST_IN_LANES = 8
"""With fewer series for each thread, the SIMD form's idle lanes cost as much as it gains."""

_LARGEST_IN_LANES = 8
"""The SIMD form skips no zeros, and gains nothing on more states or sensors than these."""

LARGEST_PRODUCT_IN_LANES = 5
"""The same for products alone, and the most right-hand sides for each matrix."""


def is_loaded() -> bool:
    """Tell whether the kernel has been built, and is not turned off."""
    return _compiled is not None


def has_lanes() -> bool:
    """Tell whether it also has its SIMD form, which needs x86-64 with AVX2, and GCC or Clang."""
    return is_loaded() and bool(_compiled.has_lanes())


def threads() -> int:
    """Return how many threads a batch may use: the process's cores, or `OMP_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores or 1, int(asked)) if asked.isdecimal() and int(asked) else cores or 1


def takes_lanes(operands: Operands, series: int, thread_count: int) -> bool:
    """Tell whether to give each series a lane of a SIMD vector; see `lanes/simd.h`."""
    if series < thread_count * _FEWEST_IN_LANES:
        return False
    if isinstance(operands, LqOperands):
        k = operands.final.shape[-1]
        p, q = operands.N.shape[-2:]
        return bool(max(k, p - k, q // 2) <= _LARGEST_IN_LANES)

    # Where many right-hand sides share their matrices, `solve_chain.h` fills vectors with them.
    matrices = [x for x in (operands.A, operands.C, operands.S, operands.K) if x is not None]
    if not any(math.prod(x.shape[:-3]) == series for x in matrices):
        return False
    largest = max(max(x.shape[-2:]) for x in matrices)
    is_product = operands.A is None and operands.S is None
    limit = LARGEST_PRODUCT_IN_LANES if is_product else _LARGEST_IN_LANES
    return bool(operands.sides <= LARGEST_PRODUCT_IN_LANES and largest <= limit)


def run(
    operands: Operands,
    shape: tuple[int, ...],
    entries: int,
    before: bool = False,
    reverse: bool = False,
) -> None:
    """Fill the outputs among the operands.

    `shape` is the batch and the length. A step of one series handles about `entries`. With
    `before`, the states that are written are those before each step.
    """
    chain = _compiled.lq_chain if type(operands) is LqOperands else _compiled.solve_chain
    series = math.prod(shape[:-1])
    useful = series * shape[-1] * entries // _ENTRIES_PER_THREAD
    count = 1 if useful < 2 else min(series, useful, threads())
    in_lanes = takes_lanes(operands, series, count)
    if count < 2:
        chain(operands, shape, reverse, before, in_lanes, 0, series, b"\0")
        return
    cancel = bytearray(1)

    def share(i: int) -> None:
        ends = series * i // count, series * (i + 1) // count
        chain(operands, shape, reverse, before, in_lanes, *ends, cancel)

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
    return is_loaded() and x.shape[-2] <= DENSE_LIMIT // 2 and x.shape[-1] <= 2 * DENSE_LIMIT


def lq(x: Array) -> Array:
    """Return a lower triangle L with L Lᵀ = x xᵀ: a chain of one step for each matrix."""
    rows, columns = x.shape[-2:]
    lower = np.empty((*x.shape[:-1], rows), x.dtype)
    operands = LqOperands(N=x[..., None, :, :], final=lower[..., None, :, :])
    run(operands, (*x.shape[:-2], 1), LQ_WORK_PER_ENTRY * rows * columns)
    return lower


def solve_lower(lower: Array, x: Array) -> Array:
    """Return lower⁻¹ x: a chain without a state."""
    shape = batch_shape(lower, x)
    rows = np.empty((*shape, x.shape[-1], x.shape[-2]), x.dtype)
    run(SolveOperands(r=x.mT, S=lower, e=rows), shape or (1,), x.shape[-1] * x.shape[-2])
    return rows.mT


def apply(matrix: Array, rows: Array) -> Array:
    """Return rows matrixᵀ: a chain whose state is forgotten at each step."""
    shape = batch_shape(matrix, rows)
    result = np.empty((*shape, rows.shape[-2], matrix.shape[-2]), rows.dtype)
    run(SolveOperands(r=rows, K=matrix, x=result), shape or (1,), sum(matrix.shape[-2:]))
    return result
