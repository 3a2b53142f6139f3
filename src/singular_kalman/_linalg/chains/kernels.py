"""The chains through the compiled kernels: C for arrays in host memory, and CUDA on a GPU.

This file decides which chains a kernel takes. Any other chain is run by its definition, one step at
a time, so the results are the same to rounding with or without a kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._backend import HOST, Array, backend, caller, is_array, is_chunked, kernel, leaves, tree_map
from ..._backend.cuda import trial
from ..._backend.cuda.launcher import CudaKernel
from .cuda_trial import try_chains
from .definition import STEPWISE, Chains, LqChain, SolveChain, Triangles
from .kernel_calls import cuda_sizes, lq_in_c, lq_on_cuda, solve_in_c, solve_on_cuda

Result = TypeVar("Result")

_DENSE_FRACTION_OF_LQ = 1 / 4
"""A large LQ step is dense if it has more entries to rotate away than this fraction of G's."""

_DENSE_FRACTION_OF_SOLVE = 1 / 8
"""A large solve step is dense if more than this fraction of A is non-zero. Both are empirical."""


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
    ops = backend(array)
    if not ops.uses_kernel(array):
        return False
    if ops.on_host(array):
        return True
    # So far the CUDA kernel has been tried only on single decompositions and solves.
    return _tried_on_chains(ops.float_sample(array)) is not None


# In host memory


def kernel_takes(*arrays: Array) -> bool:
    """Tell whether the C kernel is there, and can see these arrays."""
    return kernel.is_loaded() and all(backend(x).host_view(x) is not None for x in arrays)


def _first_matrix(x: Array) -> np.ndarray:
    """Return the first matrix of a stack, whose pattern of zeros stands for that of all."""
    first = (0,) * (x.ndim - 2)
    return backend(x).host_view(x)[first]


def _lq_is_dense(chain: LqChain) -> bool:
    """Tell whether a step has so few zeros that the C kernel gains little by skipping them."""
    if 0 in chain.G.shape or 0 in chain.N.shape:
        return False
    G = _first_matrix(chain.G)
    rows = chain.N.shape[-2]
    noise_columns = np.count_nonzero(_first_matrix(chain.N).any(axis=0))
    to_rotate = np.count_nonzero(np.triu(G)) + rows * noise_columns
    return bool(to_rotate > _DENSE_FRACTION_OF_LQ * G.size)


def _solve_is_dense(chain: SolveChain) -> bool:
    """Tell whether A has so few zeros that the C kernel gains little by skipping them."""
    if 0 in chain.A.shape:
        return False
    return bool(np.mean(_first_matrix(chain.A) != 0) > _DENSE_FRACTION_OF_SOLVE)


def _on_views(run: Callable[[Any], Result], chain: LqChain | SolveChain) -> Result:
    """Run another framework's chain on NumPy's views of its arrays, and convert the results."""
    ops = backend(chain.start)
    views = tree_map(ops.host_view, chain)
    result: Result = tree_map(ops.xp.asarray, run(views))
    return result


def _lq_on_host(chain: LqChain) -> Triangles:
    if chain.N.shape[-2] > kernel.DENSE_LIMIT and _lq_is_dense(chain):
        return STEPWISE.lq(chain)
    if backend(chain.start) is not HOST:
        return _on_views(lq_in_c, chain)
    return lq_in_c(chain)


def _solve_on_host(chain: SolveChain) -> tuple[Array, Array, Array]:
    if chain.start.shape[-1] > kernel.DENSE_LIMIT and _solve_is_dense(chain):
        return STEPWISE.solve(chain)
    if backend(chain.start) is not HOST:
        return _on_views(solve_in_c, chain)
    return solve_in_c(chain)


KERNEL = Chains(lq=_lq_on_host, solve=_solve_on_host)
"""The C kernel, for arrays that `kernel_takes`.

A large dense step is left to the definition, which spends its time in LAPACK and BLAS.
"""


# On a GPU


def _tried_on_chains(*arrays: Array) -> CudaKernel | None:
    """Return the CUDA kernel if it can have these arrays, and has passed the chains' trial."""
    like = arrays[0]
    cuda: CudaKernel | None = backend(like).cuda_kernel(*arrays)
    if cuda is None or not trial.passes(try_chains, cuda, like):
        return None
    return cuda


def _cuda_kernel(chain: LqChain | SolveChain) -> CudaKernel | None:
    """Return the CUDA kernel if it can run this chain."""
    cuda = _tried_on_chains(*leaves(chain))
    if cuda is None or not cuda.fits(cuda_sizes(chain)):
        return None
    return cuda


def cuda_takes(chain: LqChain | SolveChain) -> bool:
    """Tell whether the CUDA kernel works on the chain's device, and has room for its matrices."""
    return _cuda_kernel(chain) is not None


def _lq_on_gpu(chain: LqChain) -> Triangles:
    cuda = _cuda_kernel(chain)
    if cuda is not None:
        triangles = lq_on_cuda(chain, cuda)
        if triangles is not None:
            return triangles
    return STEPWISE.lq(chain)


def _solve_on_gpu(chain: SolveChain) -> tuple[Array, Array, Array]:
    cuda = _cuda_kernel(chain)
    if cuda is not None:
        solved = solve_on_cuda(chain, cuda)
        if solved is not None:
            return solved
    return STEPWISE.solve(chain)


CUDA_OR_STEPWISE = Chains(lq=_lq_on_gpu, solve=_solve_on_gpu)
"""The CUDA kernel, which takes thousands of steps in a launch, or else the definition."""
