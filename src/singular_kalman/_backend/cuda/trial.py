"""Holding the CUDA kernel to the chains' definition, before its first use on each device."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING

import numpy as np

from ..chains import STEPWISE, LqChain, SolveChain, Triangles
from ..kernel_chains import lq_on_cuda, solve_on_cuda
from ..records import Array, tree_map
from . import forms, switch
from .launcher import CudaKernel, Stream

if TYPE_CHECKING:
    from ..gpu_backend import GpuBackend

_ROUNDINGS = 1000
"""The trial's chains are well conditioned, and their entries are about 1."""

_tried: set[tuple[str, int, int]] = set()
"""The frameworks, devices and sizes of numbers for which the trial has been run."""

_lock = threading.RLock()


def _small_chains() -> tuple[LqChain, SolveChain]:
    """Return chains with all operands, and with more series than a warp has threads."""
    rng = np.random.default_rng(0)
    series, length, m, k = 35, 3, 2, 2

    def draw(steps: int, rows: int, columns: int) -> np.ndarray:
        return rng.uniform(-0.5, 0.5, (series, steps, rows, columns))

    def triangle(size: int) -> np.ndarray:
        return np.tril(draw(length, size, size)) + np.eye(size)

    lq = LqChain(
        start=draw(1, k, k),
        G=draw(1, m + k, k)[0],
        N=triangle(m + k),
        length=length,
        states="after",
        kept=np.where(draw(length, 1, m) < 0.2, 1.0, 0.0),
        rotations=True,
    )
    solve = SolveChain(
        start=draw(1, 2, k),
        A=draw(1, k, k)[0],
        length=length,
        states="before",
        b=draw(length, 2, k),
        r=draw(length, 2, m),
        C=draw(length, m, k),
        S=triangle(m),
        K=draw(length, k, m),
        reverse=True,
    )
    return lq, solve


def _without_signs(f: Triangles) -> list[np.ndarray]:
    """Return what is unique: each column of the triangle but for its sign, and B Bᵀ."""
    return [*map(np.abs, (f.S, f.K, f.L, f.E, f.J, f.final)), f.B @ f.B.mT]


def _try_out(kernel: CudaKernel, like: Array) -> None:
    """Run both chains in both forms, and raise unless they agree with the definition on NumPy."""
    ops = kernel.ops
    tolerance = _ROUNDINGS * float(ops.xp.finfo(like.dtype).eps)
    lq, solve = _small_chains()
    expected = [*_without_signs(STEPWISE.lq(lq)), *STEPWISE.solve(solve)]
    lq, solve = tree_map(lambda x: ops.constant(x, like), (lq, solve))

    for form in (forms.block_form, forms.thread_form):
        in_this_form = kernel._replace(form=form)
        triangles = lq_on_cuda(lq, in_this_form)
        solved = None if triangles is None else solve_on_cuda(solve, in_this_form)
        if solved is None:
            return  # the kernel has turned itself off
        triangles, solved = tree_map(ops.to_numpy, (triangles, solved))
        found = [*_without_signs(triangles), *solved]
        error = np.max([np.abs(a - b).max() for a, b in zip(found, expected, strict=True)])
        if not error <= tolerance:
            raise ArithmeticError(f"its result on a small test is off by {error:.1e}")


def tried_kernel(ops: GpuBackend, stream: Stream, like: Array) -> CudaKernel | None:
    """Return the kernel for arrays like this one, or None if it is off or fails its trial."""
    kernel = CudaKernel(ops=ops, stream=stream, itemsize=like.itemsize)
    key = (ops.name, stream.device, kernel.itemsize)
    with _lock:
        if switch.is_on() and key not in _tried:
            try:
                _try_out(kernel, like)
            except ArithmeticError as cause:
                switch.turn_off(cause)
            _tried.add(key)
    return kernel if switch.is_on() else None
