"""Calling a compiled kernel for one chain: allocating its outputs, and naming its operands.

The C kernel and the CUDA kernel take the same operands, and fill the outputs among them in place.
Nothing here asks whether a kernel should be used. `kernels.py` decides that.
"""

from __future__ import annotations

from ..._backend import HOST, Array, batch_shape, kernel
from ..._backend.cuda.forms import LqSizes, SolveSizes
from ..._backend.cuda.launcher import CudaKernel
from ..._backend.kernel.operands import LqOperands, SolveOperands
from ..._backend.portable import Backend
from .definition import LqChain, SolveChain, Triangles

# The operands


def _lq_operands(chain: LqChain, ops: Backend) -> tuple[LqOperands, tuple[int, ...]]:
    """Return an LQ chain's operands with empty outputs, and its shape (*batch, length)."""
    N = chain.N
    k = chain.start.shape[-1]
    m = N.shape[-2] - k
    batch = batch_shape(chain.start, chain.G, N, chain.kept, core=3)
    shape = (*batch, chain.length)
    E = J = B = None
    if chain.rotations:
        # A mask adds a column for each of the first m rows.
        columns_of_B = k if chain.kept is None else k + m
        E = ops.empty((*shape, k, m), N)
        J = ops.empty((*shape, k, k), N)
        B = ops.empty((*shape, k, columns_of_B), N)
    L = None
    if chain.states is not None:
        L = ops.empty((*shape, k, k), N)
    operands = LqOperands(
        start=chain.start,
        G=chain.G,
        N=N,
        kept=chain.kept,
        S=ops.empty((*shape, m, m), N),
        K=ops.empty((*shape, k, m), N),
        L=L,
        E=E,
        J=J,
        B=B,
        final=ops.empty((*batch, 1, k, k), N),
    )
    return operands, shape


def _triangles(filled: LqOperands) -> Triangles:
    return Triangles(
        S=filled.S, K=filled.K, L=filled.L, E=filled.E, J=filled.J, B=filled.B, final=filled.final
    )


def _solve_operands(chain: SolveChain, ops: Backend) -> tuple[SolveOperands, tuple[int, ...]]:
    """Return a solve chain's operands with empty outputs, and its shape (*batch, length)."""
    start = chain.start
    sides, n = start.shape[-2:]
    K = chain.K
    if chain.lift is not None:
        K = ops.matmul(chain.lift, K)
    batch = batch_shape(start, chain.A, chain.b, chain.r, chain.C, chain.S, K, core=3)
    shape = (*batch, chain.length)
    x = e = None
    if chain.states is not None:
        x = ops.empty((*shape, sides, n), start)
    if chain.C is not None:
        e = ops.empty((*shape, sides, chain.r.shape[-1]), start)
    operands = SolveOperands(
        start=start,
        A=chain.A,
        b=chain.b,
        r=chain.r,
        C=chain.C,
        S=chain.S,
        K=K,
        x=x,
        e=e,
        final=ops.empty((*batch, 1, sides, n), start),
    )
    return operands, shape


# The C kernel


def lq_in_c(chain: LqChain) -> Triangles:
    """Run an LQ chain of NumPy arrays."""
    operands, shape = _lq_operands(chain, HOST)
    rows, columns_of_N = chain.N.shape[-2:]
    work = kernel.LQ_WORK_PER_ENTRY * rows * (columns_of_N + chain.start.shape[-1])
    kernel.run(operands, shape, work, chain.states == "before", chain.reverse)
    return _triangles(operands)


def solve_in_c(chain: SolveChain) -> tuple[Array, Array, Array]:
    """Run a solve chain of NumPy arrays."""
    operands, shape = _solve_operands(chain, HOST)
    sides, n = chain.start.shape[-2:]
    m = 0 if chain.r is None else chain.r.shape[-1]
    kernel.run(operands, shape, sides * (n + m), chain.states == "before", chain.reverse)
    return operands.x, operands.e, operands.final


# The CUDA kernel


def cuda_sizes(chain: LqChain | SolveChain) -> LqSizes | SolveSizes:
    """Return the sizes from which the CUDA kernel works out a chain's need for memory."""
    if isinstance(chain, SolveChain):
        m = 0 if chain.r is None else chain.r.shape[-1]
        return SolveSizes(n=chain.start.shape[-1], m=m)
    k = chain.start.shape[-1]
    rows, q = chain.N.shape[-2:]
    masked = chain.kept is not None
    return LqSizes(m=rows - k, k=k, q=q, has_G=True, masked=masked, rotations=chain.rotations)


def lq_on_cuda(chain: LqChain, cuda: CudaKernel) -> Triangles | None:
    """Run an LQ chain on a GPU. Returns None if the kernel declines it, or fails."""
    operands, shape = _lq_operands(chain, cuda.ops)
    if not cuda.run(operands, cuda_sizes(chain), shape, chain.states == "before", chain.reverse):
        return None
    return _triangles(operands)


def solve_on_cuda(chain: SolveChain, cuda: CudaKernel) -> tuple[Array, Array, Array] | None:
    """Run a solve chain on a GPU. Returns None if the kernel declines it, or fails."""
    operands, shape = _solve_operands(chain, cuda.ops)
    if not cuda.run(operands, cuda_sizes(chain), shape, chain.states == "before", chain.reverse):
        return None
    return operands.x, operands.e, operands.final
