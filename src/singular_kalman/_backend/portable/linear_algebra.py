"""Products, decompositions and triangular solves of stacks of matrices, with the array API alone.

A stack can be worked on in two ways. Either LAPACK takes one matrix at a time, or elementwise
arithmetic goes *across the stack* and takes one pivot at a time, for all matrices at once.

Three methods turn a factor x into a square lower triangle L with L Lᵀ = x xᵀ:

    method          keeps small columns accurate    may use the C kernel
    lq              yes                             yes
    compress        no                              yes
    triangularise   no                              no
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..records import Array, batch_shape
from .control_flow import ControlFlowOps
from .reflections import reflect_rows

TINY = 12
"""Up to this size, arithmetic across a stack of matrices beats one LAPACK call for each."""


class LinearAlgebraOps(ControlFlowOps):
    """The part of a backend that does linear algebra."""

    many_matrices = 128
    """From this many tiny matrices on, they are worked on across the stack. It is empirical."""

    def across_stack(self, size: int, *stacks: Array) -> bool:
        """Tell whether to work across these stacks, where each matrix has `size` pivots."""
        return size <= TINY and math.prod(batch_shape(*stacks)) >= self.many_matrices

    # Products

    def matmul(self, a: Array, b: Array) -> Array:
        """Return a b, at the full precision of the dtype, whatever the framework's settings."""
        return a @ b

    def gram(self, x: Array) -> Array:
        """Return x xᵀ."""
        return self.matmul(x, x.mT)

    def sum_of_squares(self, x: Array) -> Array:
        """Sum x² over the last three axes, which stay with length 1."""
        return self.xp.sum(x * x, axis=(-3, -2, -1), keepdims=True)

    # Decompositions

    def decompose(self, name: str, x: Array, **options: Any) -> Any:
        """Apply the decomposition of this name in `xp.linalg`, such as "qr" or "eigh"."""
        return getattr(self.xp.linalg, name)(x, **options)

    def cholesky(self, x: Array) -> Array:
        """Return the lower Cholesky factor. A failure gives NaN, and does not raise."""
        try:
            return self.decompose("cholesky", x)
        except np.linalg.LinAlgError:
            return x * math.nan

    def qr_triangle(self, x: Array) -> Array:
        """Return R of the reduced QR decomposition."""
        return self.xp.linalg.qr(x)[1]

    def lq(self, x: Array) -> Array:
        """Return a square lower triangle L with L Lᵀ = x xᵀ and a non-negative diagonal.

        Small columns of x stay accurate beside large ones that come before them.
        """
        rows, columns = x.shape[-2:]
        if 0 in x.shape:
            return self.zeros((*x.shape[:-1], rows), x)
        lower = self.qr_triangle(x.mT).mT
        if columns < rows:
            lower = self.join([lower, self.zeros((rows, rows - columns), x)], -1)
        return self.positive_diagonal(lower)

    def compress(self, x: Array) -> Array:
        """Return a square lower triangle L with L Lᵀ = x xᵀ, in the fastest way for the size.

        Unlike `lq`, this may lose a small column in the rounding of a large one.
        """
        return self.triangularise(x)

    def triangularise(self, x: Array) -> Array:
        """Return a square lower triangle L with L Lᵀ = x xᵀ, and never through the C kernel.

        The chains' definition uses this method, and the C kernel is tested against the definition.
        """
        rows = x.shape[-2]
        if rows > 0 and self.across_stack(rows, x):
            return reflect_rows(self, self.zeros((rows, rows), x), x)[0]
        return LinearAlgebraOps.lq(self, x)  # a subclass's `lq` may use the C kernel

    def lq_update(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        """Rotate the columns of [triangle | x] until the first p rows of x are zero.

            | T₁  X₁ |          | L₁  0 |    p rows
            | T₂  X₂ |   --->   | L₂  B |    any further rows

        `triangle` is [T₁; T₂]. It has p columns, and T₁ is lower triangular with a non-negative
        diagonal. Returns [L₁; L₂], and B. The signs of the columns and the width of B depend on
        the route that is taken. Like `triangularise`, this method never uses the C kernel.
        """
        p = triangle.shape[-1]
        if p > 0 and self.across_stack(p, triangle, x):
            return reflect_rows(self, triangle, x)
        lower = LinearAlgebraOps.lq(self, self.join([triangle, x], -1))
        return lower[..., :p], lower[..., p:, p:]

    # Solves

    def solve_lower(self, lower: Array, x: Array) -> Array:
        """Return lower⁻¹ x, by forward substitution. A zero pivot only gives inf or NaN."""
        size = lower.shape[-1]
        if size == 0:
            return x
        solved_rows = []
        remaining = x  # the rows from i on, less what the solved rows contribute to them
        for i in range(size):
            row = remaining[..., :1, :] / lower[..., i : i + 1, i : i + 1]
            solved_rows.append(row)
            if i + 1 < size:
                remaining = remaining[..., 1:, :] - lower[..., i + 1 :, i : i + 1] * row
        return self.xp.concat(solved_rows, axis=-2)
