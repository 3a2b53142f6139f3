"""The chains through the compiled kernels: C for arrays in host memory, and CUDA on a GPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._backend import kernel
from ..._backend.cuda.forms import LqSizes, SolveSizes
from ..._backend.cuda.launcher import CudaKernel
from ..._backend.dispatch import HOST, backend, is_array, is_chunked
from ..._backend.kernel.operands import LqOperands, SolveOperands
from ..._backend.portable import Backend
from ..._backend.public import caller
from ..._backend.records import Array, batch_shape, leaves, tree_map
from .definition import STEPWISE, Chains, LqChain, SolveChain, Triangles

Outcome = TypeVar("Outcome")


@caller
def uses_kernel(array: Array = None) -> bool:
    """Tell whether calls go through a compiled kernel. Without one they are slower.

    Parameters
    ----------
    array : optional
        An array on the device to ask about. By default that is the CPU, whose kernel is built
        during installation if there is a C compiler. For a CuPy or PyTorch array on a GPU, the
        CUDA kernel is compiled and tried out if that has not yet happened. If it cannot be used, a
        warning says why.
    """
    if array is None:
        return kernel.is_loaded()
    if not is_array(array) or is_chunked(array):
        raise TypeError(
            f"array must be a NumPy, JAX, PyTorch or CuPy array, but got {type(array).__name__}. "
            "Pass one on the device that you ask about, or nothing for the CPU."
        )
    return backend(array).uses_kernel(array)


# What both kernels are given


def _lq_operands(c: LqChain, ops: Backend) -> tuple[LqOperands, tuple[int, ...]]:
    """Allocate the outputs. Also returns the batch shape, with the length."""
    N = c.N
    k = c.start.shape[-1]
    m = N.shape[-2] - k
    batch = batch_shape(c.start, c.G, N, c.kept, core=3)
    shape = (*batch, c.length)
    E = J = B = None
    if c.rotations:
        E = ops.empty((*shape, k, m), N)
        J = ops.empty((*shape, k, k), N)
        B = ops.empty((*shape, k, k if c.kept is None else k + m), N)
    operands = LqOperands(
        start=c.start,
        G=c.G,
        N=N,
        kept=c.kept,
        S=ops.empty((*shape, m, m), N),
        K=ops.empty((*shape, k, m), N),
        L=ops.empty((*shape, k, k), N) if c.states else None,
        E=E,
        J=J,
        B=B,
        final=ops.empty((*batch, 1, k, k), N),
    )
    return operands, shape


def _triangles(f: LqOperands) -> Triangles:
    return Triangles._make(S=f.S, K=f.K, L=f.L, E=f.E, J=f.J, B=f.B, final=f.final)


def _solve_operands(c: SolveChain, ops: Backend) -> tuple[SolveOperands, tuple[int, ...]]:
    """Do the same for a solve chain."""
    start = c.start
    rows, n = start.shape[-2:]
    K = c.K if c.lift is None else ops.matmul(c.lift, c.K)
    batch = batch_shape(start, c.A, c.b, c.r, c.C, c.S, K, core=3)
    shape = (*batch, c.length)
    operands = SolveOperands(
        start=start,
        A=c.A,
        b=c.b,
        r=c.r,
        C=c.C,
        S=c.S,
        K=K,
        x=ops.empty((*shape, rows, n), start) if c.states else None,
        e=None if c.C is None else ops.empty((*shape, rows, c.r.shape[-1]), start),
        final=ops.empty((*batch, 1, rows, n), start),
    )
    return operands, shape


# In host memory


def kernel_takes(*arrays: Array) -> bool:
    """Tell whether the C kernel is there, and can see these arrays."""
    return kernel.is_loaded() and all(backend(x).host_view(x) is not None for x in arrays)


def _one_matrix(x: Array) -> np.ndarray:
    return backend(x).host_view(x)[(0,) * (x.ndim - 2)]


def _on_views(run: Callable[[Any], Outcome], chain: LqChain | SolveChain) -> Outcome:
    ops = backend(chain.start)
    found: Outcome = tree_map(ops.xp.asarray, run(tree_map(ops.host_view, chain)))
    return found


def _lq_on_host(c: LqChain) -> Triangles:
    p, q = c.N.shape[-2:]
    if p > kernel.DENSE_LIMIT and 0 not in c.G.shape + c.N.shape:
        G = _one_matrix(c.G)
        shocks = np.count_nonzero(_one_matrix(c.N).any(axis=0))
        if np.count_nonzero(np.triu(G)) + p * shocks > G.size / 4:
            return STEPWISE.lq(c)
    if backend(c.start) is not HOST:
        return _on_views(_lq_on_host, c)
    operands, shape = _lq_operands(c, HOST)
    entries = 4 * p * (q + c.start.shape[-1])
    kernel.run(operands, shape, entries, c.states == "before", c.reverse)
    return _triangles(operands)


def _solve_on_host(c: SolveChain) -> tuple[Array, Array, Array]:
    rows, n = c.start.shape[-2:]
    if n > kernel.DENSE_LIMIT and 0 not in c.A.shape and np.mean(_one_matrix(c.A) != 0) > 1 / 8:
        return STEPWISE.solve(c)
    if backend(c.start) is not HOST:
        return _on_views(_solve_on_host, c)
    operands, shape = _solve_operands(c, HOST)
    m = 0 if c.r is None else c.r.shape[-1]
    kernel.run(operands, shape, rows * (n + m), c.states == "before", c.reverse)
    return operands.x, operands.e, operands.final


KERNEL = Chains(_lq_on_host, _solve_on_host)
"""A large dense step is left to the definition, which spends its time in LAPACK and BLAS."""


# On a GPU


def _sizes(c: LqChain | SolveChain) -> LqSizes | SolveSizes:
    if isinstance(c, SolveChain):
        return SolveSizes(n=c.start.shape[-1], m=0 if c.r is None else c.r.shape[-1])
    k = c.start.shape[-1]
    p, q = c.N.shape[-2:]
    return LqSizes(m=p - k, k=k, q=q, has_G=True, masked=c.kept is not None, rotations=c.rotations)


def _cuda_kernel(c: LqChain | SolveChain) -> CudaKernel | None:
    found: CudaKernel | None = backend(c.start).cuda_kernel(*leaves(c))
    return found if found is not None and found.fits(_sizes(c)) else None


def cuda_takes(c: LqChain | SolveChain) -> bool:
    """Tell whether the CUDA kernel works on the chain's device, and has room for its matrices."""
    return _cuda_kernel(c) is not None


def lq_on_cuda(c: LqChain, cuda: CudaKernel) -> Triangles | None:
    """Return None if the kernel declines, or fails."""
    operands, shape = _lq_operands(c, cuda.ops)
    done = cuda.run(operands, _sizes(c), shape, c.states == "before", c.reverse)
    return _triangles(operands) if done else None


def solve_on_cuda(c: SolveChain, cuda: CudaKernel) -> tuple[Array, Array, Array] | None:
    """Return None if the kernel declines, or fails."""
    operands, shape = _solve_operands(c, cuda.ops)
    done = cuda.run(operands, _sizes(c), shape, c.states == "before", c.reverse)
    return (operands.x, operands.e, operands.final) if done else None


def _lq_on_gpu(c: LqChain) -> Triangles:
    cuda = _cuda_kernel(c)
    found = None if cuda is None else lq_on_cuda(c, cuda)
    return STEPWISE.lq(c) if found is None else found


def _solve_on_gpu(c: SolveChain) -> tuple[Array, Array, Array]:
    cuda = _cuda_kernel(c)
    found = None if cuda is None else solve_on_cuda(c, cuda)
    return STEPWISE.solve(c) if found is None else found


CUDA_OR_STEPWISE = Chains(_lq_on_gpu, _solve_on_gpu)
"""One launch for a chain. What the CUDA kernel does not take is left to the definition."""
