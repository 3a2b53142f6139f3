"""Holding the CUDA kernel to the chains' definition, before its first use on each device."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING

import numpy as np

from ..._linalg.chains.definition import STEPWISE, LqChain, SolveChain, Triangles
from ..._linalg.chains.kernels import lq_on_cuda, solve_on_cuda
from ..records import Array, tree_map
from . import forms, switch
from .launcher import CudaKernel, CudaStream

if TYPE_CHECKING:
    from ..gpu_backend import GpuBackend

_ROUNDINGS = 1000
"""The trial's chains are well conditioned, and their entries are about 1."""

_tried: set[tuple[str, int, int]] = set()
"""The frameworks, devices and sizes of numbers for which the trial has been run."""

_lock = threading.RLock()


def _random_chains(series: int, m: int, k: int) -> tuple[LqChain, SolveChain]:
    """Return chains with all operands."""
    rng = np.random.default_rng(0)
    length = 3

    def draw(steps: int, rows: int, columns: int) -> np.ndarray:
        return rng.uniform(-1, 1, (series, steps, rows, columns)) / columns

    def triangle(size: int) -> np.ndarray:
        return np.tril(draw(length, size, size)) + np.eye(size)

    lq = LqChain(
        start=draw(1, k, k),
        G=draw(1, m + k, k)[0],
        N=triangle(m + k),
        length=length,
        states="after",
        kept=np.where(rng.random((series, length, 1, m)) < 0.7, 1.0, 0.0),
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


def _compare(what: str, found: list[np.ndarray], expected: list[np.ndarray]) -> None:
    dtype = found[0].dtype
    error = np.max([np.abs(a - b).max() for a, b in zip(found, expected, strict=True)])
    if not error <= _ROUNDINGS * np.finfo(dtype).eps:
        raise ArithmeticError(f"a small test of {what} in {dtype} is off by {error:.1e}")


def _try_chains(kernel: CudaKernel, like: Array, series: int, m: int, k: int) -> None:
    """Raise unless both chains agree with the definition on NumPy."""
    ops = kernel.ops
    lq, solve = _random_chains(series, m, k)
    moved_lq, moved_solve = tree_map(lambda x: ops.constant(x, like), (lq, solve))
    triangles = lq_on_cuda(moved_lq, kernel)
    solved = solve_on_cuda(moved_solve, kernel)
    if triangles is None or solved is None:
        return  # the kernel has turned itself off
    triangles, solved = tree_map(ops.to_numpy, (triangles, solved))
    sizes = f"for {series} series of {k} states"
    _compare(f"the LQ chain {sizes}", _without_signs(triangles), _without_signs(STEPWISE.lq(lq)))
    _compare(f"the solve chain {sizes}", list(solved), list(STEPWISE.solve(solve)))


def _try_single_steps(kernel: CudaKernel, like: Array) -> None:
    """Do the same for a stack of decompositions, and one of solves."""
    ops = kernel.ops
    x = np.eye(3, 5) + np.random.default_rng(0).uniform(-0.2, 0.2, (2, 3, 5))
    lower = np.linalg.cholesky(x @ x.mT)
    moved_x = ops.constant(x, like)
    found = (kernel.lq(moved_x), kernel.solve_lower(ops.constant(lower, like), moved_x))
    if switch.is_on():
        expected = [lower, np.linalg.solve(lower, x)]
        _compare("single steps", list(map(ops.to_numpy, found)), expected)


def _try_out(kernel: CudaKernel, like: Array) -> None:
    """Try each form on more than one warp of threads, where a GPU differs most from a CPU."""
    in_blocks = kernel._replace(form=forms.block_form)
    in_threads = kernel._replace(form=forms.thread_form)
    _try_chains(in_blocks, like, series=2, m=3, k=forms.WARP + 1)
    _try_single_steps(in_blocks, like)
    _try_chains(in_threads, like, series=forms.WARP + 1, m=2, k=2)


def tried_kernel(ops: GpuBackend, stream: CudaStream, like: Array) -> CudaKernel | None:
    """Return the kernel for arrays like this one, or None if it is off or fails its trial."""
    kernel = CudaKernel(ops=ops, stream=stream, itemsize=like.itemsize)
    key = (ops.name, stream.device, kernel.itemsize)
    with _lock:
        if switch.is_on() and key not in _tried:
            try:
                _try_out(kernel, like)
            except Exception as cause:  # a launch's fault shows later, as the framework's error
                if not switch.is_on():
                    raise  # this is our own warning, which the user has made an error
                switch.turn_off(cause)
            _tried.add(key)
    return kernel if switch.is_on() else None
