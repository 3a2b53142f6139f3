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


def _on_views(
    chain: Callable[..., Any], count: int, arguments: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Call a chain of the kernel, whose first `count` arguments are arrays."""
    ops = backend(arguments[0])
    if ops is HOST:
        return chain(*arguments, **options)
    views = tree_map(ops.host_view, arguments[:count])
    return tree_map(ops.from_host, chain(*views, *arguments[count:], **options))


def _one_matrix(x: Array) -> np.ndarray:
    return backend(x).host_view(x)[(0,) * (x.ndim - 2)]


def _lq(*arguments: Any, **options: Any) -> Triangles:
    _, G, N = arguments[:3]
    if G.shape[-2] > kernel.DENSE_LIMIT and 0 not in G.shape + N.shape:
        G, shocks = _one_matrix(G), np.count_nonzero(_one_matrix(N).any(axis=0))
        rotations = np.count_nonzero(np.triu(G)) + len(G) * shocks
        if rotations > G.size / 4:
            return lq_chain(*arguments, **options)
    return Triangles(*_on_views(kernel.lq_chain, 4, arguments, options))


def _solve(*arguments: Any, **options: Any) -> tuple[Array, Array, Array]:
    A = arguments[1]
    large = A.shape[-1] > kernel.DENSE_LIMIT and 0 not in A.shape
    if large and np.count_nonzero(_one_matrix(A)) > A.shape[-1] ** 2 / 8:
        return solve_chain(*arguments, **options)
    return _on_views(kernel.solve_chain, 7, arguments, options)


KERNEL = Chains(_lq, _solve)
"""A large dense step is left to the definition, which spends its time in LAPACK and BLAS."""
