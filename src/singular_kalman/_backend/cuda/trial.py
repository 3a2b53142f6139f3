"""Trials: holding the CUDA kernel to known answers, before its first use on each device.

A trial runs the kernel on a small problem, and raises if the result is wrong. That turns the kernel
off for good. This file has the mechanism, and the trial of single decompositions and solves. The
chains are defined in `_linalg`, and so their trial is `_linalg/chains/cuda_trial.py`.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..records import Array
from . import forms, switch
from .launcher import LARGEST_SOLVE, CudaKernel

Trial: TypeAlias = Callable[[CudaKernel, Array], None]
"""A function of the kernel, and of an array that shows the device and the dtype."""

MORE_THAN_A_WARP = forms.WARP + 1
"""Trials use so many threads, since a GPU differs most from a CPU where several warps run."""

_ERROR_IN_EPS = 1000
"""The largest error that passes. A trial's problem is well conditioned, with entries of about 1."""

_tried: set[tuple[Trial, str, int, int]] = set()
"""Each trial that has run, with its framework, its device and the bytes of its numbers."""

_lock = threading.RLock()
"""A thread that wants the kernel waits here, while another runs the trial."""


def passes(trial: Trial, kernel: CudaKernel, like: Array) -> bool:
    """Tell whether the kernel may be used. The first call for a device and dtype runs the trial."""
    key = (trial, kernel.ops.name, kernel.stream.device, kernel.itemsize)
    with _lock:
        if switch.is_on() and key not in _tried:
            try:
                trial(kernel, like)
            except Exception as cause:  # a launch's fault shows later, as the framework's error
                if not switch.is_on():
                    raise  # this is the switch's own warning, which the user has made an error
                switch.turn_off(cause)
            _tried.add(key)
    return switch.is_on()


def require_close(what: str, results: Sequence[np.ndarray], expected: Sequence[np.ndarray]) -> None:
    """Raise an `ArithmeticError` unless the kernel's results are right to rounding."""
    dtype = results[0].dtype
    errors = [np.abs(a - b).max() for a, b in zip(results, expected, strict=True)]
    error = np.max(errors)
    if not error <= _ERROR_IN_EPS * np.finfo(dtype).eps:  # NaN fails too
        raise ArithmeticError(f"a small test of {what} in {dtype} is off by {error:.1e}")


def try_single_steps(kernel: CudaKernel, like: Array) -> None:
    """Try `CudaKernel.lq` and `CudaKernel.solve_lower` against NumPy, in both forms."""
    _try_stack(kernel._replace(form=forms.block_form), like, matrices=2, rows=MORE_THAN_A_WARP)
    _try_stack(kernel._replace(form=forms.thread_form), like, matrices=MORE_THAN_A_WARP, rows=3)


def _try_stack(kernel: CudaKernel, like: Array, matrices: int, rows: int) -> None:
    """Decompose a stack of wide matrices x = L Q, and solve with the leading block of each L."""
    ops = kernel.ops
    columns = rows + 2
    noise = np.random.default_rng(0).uniform(-1, 1, (matrices, rows, columns))
    x = np.eye(rows, columns) + noise / columns
    lower = np.linalg.cholesky(x @ x.mT)
    size = min(rows, LARGEST_SOLVE)
    triangle = lower[:, :size, :size]
    sides = x[:, :size, :]

    decomposed = kernel.lq(ops.constant(x, like))
    solved = kernel.solve_lower(ops.constant(triangle, like), ops.constant(sides, like))
    if not switch.is_on():
        return  # a launch has failed, and has turned the kernel off
    results = [ops.to_numpy(decomposed), ops.to_numpy(solved)]
    require_close("single steps", results, [lower, np.linalg.solve(triangle, sides)])
