"""Running chains, and single decompositions and solves, on one framework's arrays on a GPU.

A *lane* is one series, or one right-hand side. A *form* lays out a launch, with one thread or one
block of threads for each lane. The operands are named as in `_linalg/chains/definition.py`.
"""

from __future__ import annotations

from typing import NamedTuple

from ..kernel.operands import LqOperands, Operands, SolveOperands
from ..portable import Backend
from ..records import Array, batch_shape
from . import driver, forms, jobs, switch
from .forms import Form, Sizes, SolveSizes

LARGEST_SOLVE = 32
"""A larger triangle is left to cuBLAS, which solves in blocks and not row by row."""


class CudaStream(NamedTuple):
    """A queue of work on a GPU."""

    device: int
    """The GPU's ordinal."""

    handle: int
    """The driver's `CUstream`."""


class CudaKernel(NamedTuple):
    """The kernel on one CUDA stream, for numbers of one size.

    Each method may decline its work, or fail and turn the kernel off. It then returns None or
    False, and the caller computes the result in another way.
    """

    ops: Backend
    """The framework, which allocates the outputs and tells where arrays lie in memory."""

    stream: CudaStream

    itemsize: int
    """The bytes of a number: 4 or 8."""

    form: Form | None = None
    """The one form to use, in trials and tests. By default it is chosen for each chain."""

    def fits(self, sizes: Sizes) -> bool:
        """Tell whether a chain of these sizes fits into a block's shared memory."""
        return forms.fits_a_block(sizes, self.itemsize)

    def run(
        self,
        operands: Operands,
        sizes: Sizes,
        shape: tuple[int, ...],
        before: bool = False,
        reverse: bool = False,
    ) -> bool:
        """Queue the launches that fill the outputs among the operands, and tell if that worked.

        `shape` is (*batch, length). With `before`, the states that are written are those before
        each step. With `reverse`, the steps run from the last to the first.
        """
        job = jobs.make_job(operands, sizes, shape, before, reverse, self.ops.memory)
        # The kernel's arguments have room for only so many batch axes and lanes.
        if len(job.shape) > jobs.AXES or job.lanes > jobs.MOST_LANES or not switch.is_on():
            return False
        if job.lanes == 0:
            return True
        form = self.form
        if form is None:
            form = forms.choose_form(sizes, self.itemsize, job.lanes * job.length)
        launch = form(sizes, self.itemsize, job.lanes)
        try:
            for part in jobs.in_parts(job):  # a long chain takes several launches
                driver.gpu(self.stream.device).enqueue(launch, jobs.pack(part), self.stream.handle)
        except Exception as cause:  # a missing library is not an error of any one class
            switch.turn_off(cause)
            return False
        return True

    def lq(self, x: Array) -> Array | None:
        """Return a lower triangle L with L Lᵀ = x xᵀ: a chain of one step for each matrix."""
        *batch, rows, columns = x.shape
        sizes = forms.single_lq(rows, columns)
        if not self.fits(sizes):
            return None
        lower = self.ops.empty((*batch, rows, rows), x)
        # With no state before it, the step leaves final finalᵀ = N Nᵀ.
        operands = LqOperands(N=x[..., None, :, :], final=lower[..., None, :, :])
        if not self.run(operands, sizes, (*batch, 1)):
            return None
        return lower

    def solve_lower(self, lower: Array, x: Array) -> Array | None:
        """Return lower⁻¹ x: a chain of one step without a state, with a lane for each column."""
        sizes = SolveSizes(n=0, m=lower.shape[-1])
        if sizes.m > LARGEST_SOLVE:
            return None
        batch = batch_shape(lower, x)
        # The step solves S e = r. Its vectors are rows, so it takes xᵀ and gives the transpose.
        solution_rows = self.ops.empty((*batch, x.shape[-1], x.shape[-2]), x)
        operands = SolveOperands(
            r=x.mT[..., None, :, :], S=lower[..., None, :, :], e=solution_rows[..., None, :, :]
        )
        if not self.run(operands, sizes, (*batch, 1)):
            return None
        return solution_rows.mT
