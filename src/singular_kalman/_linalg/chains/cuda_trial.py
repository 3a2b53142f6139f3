"""Holding the CUDA kernel to the definition of the two chains, before it first runs a chain.

`_backend/cuda/trial.py` runs this trial once for each device and dtype.
"""

from __future__ import annotations

import numpy as np

from ..._backend import Array, tree_map
from ..._backend.cuda import forms
from ..._backend.cuda.launcher import CudaKernel
from ..._backend.cuda.trial import MORE_THAN_A_WARP, require_close
from .definition import STEPWISE, LqChain, SolveChain, Triangles
from .kernel_calls import lq_on_cuda, solve_on_cuda

_LENGTH = 3
"""The steps of each chain."""

_SIDES = 2
"""The right-hand sides of the solve chain."""

_FRACTION_KEPT = 0.7
"""About so many of the LQ chain's first m rows are kept, and the others are masked."""


def try_chains(kernel: CudaKernel, like: Array) -> None:
    """Raise unless both chains, in both forms, agree with their definition on NumPy.

    A block has a thread for each row, and the thread form has a thread for each series.
    """
    _try_sizes(kernel._replace(form=forms.block_form), like, series=2, m=3, k=MORE_THAN_A_WARP)
    _try_sizes(kernel._replace(form=forms.thread_form), like, series=MORE_THAN_A_WARP, m=2, k=2)


def _try_sizes(kernel: CudaKernel, like: Array, series: int, m: int, k: int) -> None:
    """Try both chains for so many series, with m observed entries and k states."""
    ops = kernel.ops
    lq, solve = _random_chains(series, m, k)
    lq_on_device, solve_on_device = tree_map(lambda x: ops.constant(x, like), (lq, solve))
    triangles = lq_on_cuda(lq_on_device, kernel)
    solved = solve_on_cuda(solve_on_device, kernel)
    if triangles is None or solved is None:
        return  # a launch has failed, and has turned the kernel off
    triangles, solved = tree_map(ops.to_numpy, (triangles, solved))
    sizes = f"for {series} series of {k} states"
    require_close(f"the LQ chain {sizes}", _unique_parts(triangles), _unique_parts(STEPWISE.lq(lq)))
    require_close(f"the solve chain {sizes}", solved, STEPWISE.solve(solve))


def _random_chains(series: int, m: int, k: int) -> tuple[LqChain, SolveChain]:
    """Return well conditioned chains of NumPy arrays, which use every operand of the kernel."""
    rng = np.random.default_rng(0)

    def draw(steps: int, rows: int, columns: int) -> np.ndarray:
        return rng.uniform(-1, 1, (series, steps, rows, columns)) / columns

    def triangle(size: int) -> np.ndarray:
        return np.tril(draw(_LENGTH, size, size)) + np.eye(size)

    # G and A are constant and shared by all series, which tries the kernel's broadcasting.
    lq = LqChain(
        start=draw(1, k, k),
        G=draw(1, m + k, k)[0],
        N=triangle(m + k),
        length=_LENGTH,
        states="after",
        kept=np.where(rng.random((series, _LENGTH, 1, m)) < _FRACTION_KEPT, 1.0, 0.0),
        rotations=True,
    )
    solve = SolveChain(
        start=draw(1, _SIDES, k),
        A=draw(1, k, k)[0],
        length=_LENGTH,
        states="before",
        b=draw(_LENGTH, _SIDES, k),
        r=draw(_LENGTH, _SIDES, m),
        C=draw(_LENGTH, m, k),
        S=triangle(m),
        K=draw(_LENGTH, k, m),
        reverse=True,
    )
    return lq, solve


def _unique_parts(triangles: Triangles) -> list[np.ndarray]:
    """Return what every right way to run an LQ chain agrees on.

    The columns of the triangle are unique but for their signs, and of B only B Bᵀ is unique.
    """
    blocks = (triangles.S, triangles.K, triangles.L, triangles.E, triangles.J, triangles.final)
    parts = [np.abs(block) for block in blocks]
    parts.append(triangles.B @ triangles.B.mT)
    return parts
