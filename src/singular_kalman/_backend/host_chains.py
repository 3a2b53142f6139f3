"""The chains through the compiled kernel, for the arrays of any framework in host memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from . import kernel
from .chains import STEPWISE, Chains, LqChain, SolveChain, Triangles
from .dispatch import HOST, backend
from .records import Array, batch_shape, tree_map

Outcome = TypeVar("Outcome")


def kernel_takes(*arrays: Array) -> bool:
    """Tell whether the kernel is there, and can see these arrays."""
    return kernel.uses_kernel() and all(backend(x).host_view(x) is not None for x in arrays)


def _one_matrix(x: Array) -> np.ndarray:
    return backend(x).host_view(x)[(0,) * (x.ndim - 2)]


def _on_views(run: Callable[[Any], Outcome], chain: LqChain | SolveChain) -> Outcome:
    ops = backend(chain.start)
    found: Outcome = tree_map(ops.xp.asarray, run(tree_map(ops.host_view, chain)))
    return found


def _lq(c: LqChain) -> Triangles:
    (p, q), k, dtype = c.N.shape[-2:], c.start.shape[-1], c.N.dtype
    if p > kernel.DENSE_LIMIT and 0 not in c.G.shape + c.N.shape:
        G, shocks = _one_matrix(c.G), np.count_nonzero(_one_matrix(c.N).any(axis=0))
        if np.count_nonzero(np.triu(G)) + p * shocks > G.size / 4:
            return STEPWISE.lq(c)
    if backend(c.start) is not HOST:
        return _on_views(_lq, c)
    inputs, m, L, E, J, B = (c.start, c.G, c.N, c.kept), p - k, None, None, None, None
    shape = (*batch_shape(*inputs, core=3), c.length)
    if c.states:
        L = np.empty((*shape, k, k), dtype)
    if c.rotations:
        E, J, B = (np.empty((*shape, k, w), dtype) for w in (m, k, k if c.kept is None else p))
    S, K = np.empty((*shape, m, m), dtype), np.empty((*shape, k, m), dtype)
    outputs = (S, K, L, E, J, B, np.empty((*shape[:-1], 1, k, k), dtype))
    kernel.run("lq_chain", shape, inputs + outputs, 4 * p * (q + k), c.states, c.reverse)
    return Triangles(*outputs)


def _solve(c: SolveChain) -> tuple[Array, Array, Array]:
    (rows, n), m, dtype = c.start.shape[-2:], 0 if c.r is None else c.r.shape[-1], c.start.dtype
    if n > kernel.DENSE_LIMIT and 0 not in c.A.shape and np.mean(_one_matrix(c.A) != 0) > 1 / 8:
        return STEPWISE.solve(c)
    if backend(c.start) is not HOST:
        return _on_views(_solve, c)
    inputs = (c.start, c.A, c.b, c.r, c.C, c.S, c.K if c.lift is None else HOST.matmul(c.lift, c.K))
    shape = (*batch_shape(*inputs, core=3), c.length)
    outputs = (
        np.empty((*shape, rows, n), dtype) if c.states else None,
        None if c.C is None else np.empty((*shape, rows, m), dtype),
        np.empty((*shape[:-1], 1, rows, n), dtype),
    )
    kernel.run("solve_chain", shape, inputs + outputs, rows * (n + m), c.states, c.reverse)
    return outputs


KERNEL = Chains(_lq, _solve)
"""A large dense step is left to the definition, which spends its time in LAPACK and BLAS."""
