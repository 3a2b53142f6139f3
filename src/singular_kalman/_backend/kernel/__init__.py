"""The optional C kernel, on NumPy arrays: loading it, and sharing a batch out to threads.

The kernel runs the two chains of `_linalg/chains/definition.py`. It takes one series after another,
or in its *SIMD form* several at once, each in a *lane* of a vector register. Stacks of small
decompositions, solves and products are chains too. The borders between the ways are empirical.
"""

from __future__ import annotations

import enum
import importlib
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..records import Array, batch_shape
from .operands import LqOperands, Operands, SolveOperands

DENSE_LIMIT = 96
"""Beyond this many rows, LAPACK and BLAS are faster, unless the matrices are mostly zeros."""

LQ_WORK_PER_ENTRY = 4
"""Work is counted in entries of a solve or a product. An entry of an LQ step counts as so many."""

_ENTRIES_PER_THREAD = 2**19
"""About half a millisecond of work, which repays starting a thread."""

_FEWEST_IN_LANES = 8
"""With fewer series for each thread, the SIMD form's idle lanes cost as much as it gains."""

_LARGEST_IN_LANES = 8
"""The dense SIMD form gains nothing on more states or sensors than these."""

FEWEST_IN_SPARSE_LANES = 3
_SHORTEST_IN_SPARSE_LANES = 4
"""The sparse SIMD form needs so many series for each thread, and so many steps to repay its search
for zeros."""

_LARGEST_IN_SPARSE_LANES = 192
"""Its work space holds a matrix for each lane, which outgrows the cache beyond so many rows."""

LARGEST_PRODUCT_IN_LANES = 5
"""The SIMD form's limit on the sizes of a mere product, and on a series' right-hand sides."""

_NEVER_CANCELLED = b"\0"
"""The kernel watches one byte, and stops once that is not zero."""


class Form(enum.IntEnum):
    """How the kernel goes through a batch. `job.h` has the same numbers."""

    ONE_BY_ONE = 0
    DENSE_LANES = 1
    """The steps of the CUDA kernel, which work on every entry."""
    SPARSE_LANES = 2
    """It skips the entries that are zero in all lanes. An LQ chain must have no rotations."""


def _load() -> Any:
    """Import the extension module, or return None if it is turned off or was not built."""
    if os.environ.get("SINGULAR_KALMAN_KERNEL") == "0":
        return None
    try:
        return importlib.import_module("._compiled", __name__)
    except ModuleNotFoundError:  # the package was installed without a compiler
        return None


_compiled = _load()


def is_loaded() -> bool:
    """Tell whether the kernel has been built, and is not turned off."""
    return _compiled is not None


def has_lanes() -> bool:
    """Tell whether the kernel has its SIMD form, which needs x86-64 with AVX2, and GCC or Clang."""
    return is_loaded() and bool(_compiled.has_lanes())


def threads() -> int:
    """Return how many threads a batch may use: the process's cores, up to `OMP_NUM_THREADS`."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    # The variable may list a count for each level of nesting, the outermost first.
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        return min(cores, int(asked))
    return cores


def _form_of_lq(operands: LqOperands, series_per_thread: int, length: int) -> Form:
    rows, q = operands.N.shape[-2:]
    may_skip_zeros = operands.G is not None and operands.J is None
    k = operands.final.shape[-1]
    is_small = max(k, rows - k, q // 2) <= _LARGEST_IN_LANES
    is_long = length >= _SHORTEST_IN_SPARSE_LANES
    # For larger matrices it is also the best form of a short chain that has no zeros to skip.
    if may_skip_zeros and (is_long or not is_small) and _sparse_lanes_pay(rows, series_per_thread):
        return Form.SPARSE_LANES
    if is_small and series_per_thread >= _FEWEST_IN_LANES:
        return Form.DENSE_LANES
    return Form.ONE_BY_ONE


def _form_of_solve(
    operands: SolveOperands, series: int, series_per_thread: int, length: int
) -> Form:
    # Where many right-hand sides share their matrices, `solve_chain.h` fills vectors with them.
    matrices = [x for x in (operands.A, operands.C, operands.S, operands.K) if x is not None]
    each_has_its_own = any(math.prod(x.shape[:-3]) == series for x in matrices)
    if not each_has_its_own or operands.sides > LARGEST_PRODUCT_IN_LANES:
        return Form.ONE_BY_ONE

    largest = max(max(x.shape[-2:]) for x in matrices)
    has_constant_A = operands.A is not None and operands.A.shape[-3] == 1
    is_long = length >= _SHORTEST_IN_SPARSE_LANES
    if has_constant_A and is_long and _sparse_lanes_pay(largest, series_per_thread):
        return Form.SPARSE_LANES
    is_product = operands.A is None and operands.S is None
    limit = LARGEST_PRODUCT_IN_LANES if is_product else _LARGEST_IN_LANES
    if largest <= limit and series_per_thread >= _FEWEST_IN_LANES:
        return Form.DENSE_LANES
    return Form.ONE_BY_ONE


def _sparse_lanes_pay(rows: int, series_per_thread: int) -> bool:
    return series_per_thread >= FEWEST_IN_SPARSE_LANES and rows <= _LARGEST_IN_SPARSE_LANES


def choose_form(operands: Operands, series: int, length: int, thread_count: int) -> Form:
    """Choose whether to give each series a lane of a SIMD vector; see `lanes/simd.h`."""
    series_per_thread = series // thread_count
    if series_per_thread < FEWEST_IN_SPARSE_LANES:
        return Form.ONE_BY_ONE
    if isinstance(operands, LqOperands):
        return _form_of_lq(operands, series_per_thread, length)
    return _form_of_solve(operands, series, series_per_thread, length)


def run(
    operands: Operands,
    shape: tuple[int, ...],
    entries: int,
    before: bool = False,
    reverse: bool = False,
) -> None:
    """Run a chain, which fills the outputs among its operands.

    `shape` is (*batch, length). `entries` is about the work of one step of one series, and decides
    how many threads are used. With `before`, the states that are written are those before each
    step. With `reverse`, the steps run from the last to the first.
    """
    chain = _compiled.lq_chain if type(operands) is LqOperands else _compiled.solve_chain
    series = math.prod(shape[:-1])
    length = shape[-1]
    useful_threads = series * length * entries // _ENTRIES_PER_THREAD
    thread_count = 1
    if useful_threads > 1:
        thread_count = min(series, useful_threads, threads())
    form = choose_form(operands, series, length, thread_count)
    if thread_count == 1:
        chain(operands, shape, reverse, before, form, 0, series, _NEVER_CANCELLED)
        return

    def run_share(i: int, cancelled: bytearray) -> None:
        first = series * i // thread_count
        stop = series * (i + 1) // thread_count
        chain(operands, shape, reverse, before, form, first, stop, cancelled)

    _in_threads(run_share, thread_count)


def _in_threads(run_share: Callable[[int, bytearray], None], count: int) -> None:
    """Run shares 0 to count − 1 at once, the first in this thread. The kernel releases the GIL."""
    cancelled = bytearray(1)
    with ThreadPoolExecutor(count - 1) as pool:
        try:
            others = []
            for i in range(1, count):
                try:
                    others.append(pool.submit(run_share, i, cancelled))
                except RuntimeError:  # no thread may start, as after the main one has ended
                    run_share(i, cancelled)
            run_share(0, cancelled)
            for other in others:
                other.result()
        finally:
            cancelled[0] = 1  # Ctrl-C reaches this thread alone, so the others must be told


# Stacks of small matrices


def is_small(x: Array) -> bool:
    """Tell whether the kernel is there, and beats LAPACK on matrices of this size."""
    return (
        _compiled is not None and x.shape[-2] <= DENSE_LIMIT // 2 and x.shape[-1] <= 2 * DENSE_LIMIT
    )


def lq(x: Array) -> Array:
    """Return a lower triangle L with L Lᵀ = x xᵀ: a chain of one step for each matrix."""
    rows, columns = x.shape[-2:]
    lower = np.empty((*x.shape[:-1], rows), x.dtype)
    if x.ndim == 2:
        run(LqOperands(N=x, final=lower), (1,), 0)
        return lower
    operands = LqOperands(N=x[..., None, :, :], final=lower[..., None, :, :])
    run(operands, (*x.shape[:-2], 1), LQ_WORK_PER_ENTRY * rows * columns)
    return lower


def solve_lower(lower: Array, x: Array) -> Array:
    """Return lower⁻¹ x: a chain without a state, whose time is the stack's last axis."""
    shape = batch_shape(lower, x)
    size, sides = x.shape[-2:]
    # A chain's vectors are rows, so it takes xᵀ and gives the transposed solution.
    solution_rows = np.empty((*shape, sides, size), x.dtype)
    run(SolveOperands(r=x.mT, S=lower, e=solution_rows), shape or (1,), sides * size)
    return solution_rows.mT


def apply(matrix: Array, rows: Array) -> Array:
    """Return rows matrixᵀ: a chain without A, so that each step's state is just K r."""
    shape = batch_shape(matrix, rows)
    product = np.empty((*shape, rows.shape[-2], matrix.shape[-2]), rows.dtype)
    run(SolveOperands(r=rows, K=matrix, x=product), shape or (1,), sum(matrix.shape[-2:]))
    return product
