"""The chains through the compiled kernel, for the arrays of any framework in host memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import kernel
from .chains import Chains, Triangles, lq_chain, solve_chain
from .dispatch import HOST, backend
from .records import Array, tree_map


def kernel_takes(*arrays: Array) -> bool:
    """Tell whether the kernel is there, and can see these arrays."""
    return kernel.BUILT and all(backend(x).host_view(x) is not None for x in arrays)


def uses_kernel() -> bool:
    """Tell whether NumPy arrays, and PyTorch's on the CPU, go through the compiled kernel.

    It is built during installation if there is a C compiler. Without it, or with
    `SINGULAR_KALMAN_KERNEL=0` in the environment, answers are the same and come more slowly.
    """
    return kernel.BUILT


def _one_matrix(x: Array) -> np.ndarray:
    return backend(x).host_view(x)[(0,) * (x.ndim - 2)]


def _on_views(chain: Callable[..., Any], arrays: tuple[Array | None, ...], *options: Any) -> Any:
    ops = backend(arrays[0])
    if ops is HOST:
        return chain(*arrays, *options)
    return tree_map(ops.from_host, chain(*tree_map(ops.host_view, arrays), *options))


def _lq(
    start: Array,
    G: Array,
    N: Array,
    kept: Array | None,
    length: int,
    states: str | None = None,
    rotations: bool = False,
    reverse: bool = False,
) -> Triangles:
    arrays, options = (start, G, N, kept), (length, states, rotations, reverse)
    if G.shape[-2] > kernel.DENSE_LIMIT and 0 not in G.shape + N.shape:
        matrix, shocks = _one_matrix(G), np.count_nonzero(_one_matrix(N).any(axis=0))
        if np.count_nonzero(np.triu(matrix)) + len(matrix) * shocks > matrix.size / 4:
            return lq_chain(*arrays, *options)
    return Triangles(*_on_views(kernel.lq_chain, arrays, *options))


def _solve(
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
    lift: Array | None = None,
) -> tuple[Array, Array, Array]:
    large = A.shape[-1] > kernel.DENSE_LIMIT and 0 not in A.shape
    if large and np.count_nonzero(_one_matrix(A)) > A.shape[-1] ** 2 / 8:
        return solve_chain(start, A, b, r, C, S, K, length, states, reverse, lift)
    K = K if lift is None else backend(lift).matmul(lift, K)
    return _on_views(kernel.solve_chain, (start, A, b, r, C, S, K), length, states, reverse)


KERNEL = Chains(_lq, _solve)
"""A large dense step is left to the definition, which spends its time in LAPACK and BLAS."""
