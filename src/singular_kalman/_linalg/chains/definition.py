"""The two chains, and their definition as plain loops over the steps.

A *chain* is a recursion over time. The LQ chain is the LQ decomposition of a block-bidiagonal
matrix, and gives a square-root filter its factors. The solve chain is the triangular solve with
the result, and gives the filter its means. Run backwards, the same two make the smoother and the
adjoint.

Operands are (*batch, time, rows, columns), where a time of length 1 is the same at each of the
`length` steps. `start` and `final` have a time of length 1. With `reverse`, the steps run from
the last to the first, and results are still in the order of time. `states` asks for the state
"before" or "after" each step, or with None only for the final one.

`kernels.py` computes the same in compiled code, and `parallel.py` with a number of array calls
that grows like √length.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from ..._backend.dispatch import backend, scan
from ..._backend.records import Array, Record, batch_shape


class LqChain(Record):
    """From L = start, of size k, repeat L ← L' in

        | N   G L |   LQ    | S   0   0 |    m rows
        |         |  --->   | K   L'  0 |    k rows
        | 0    I  |         | E   J   B |    k rows, only with `rotations`

    In a filter, the first m rows are the observations and the next k the state. L is the factor of
    the filtered covariance, S that of the innovations, and K S⁻¹ the gain. [E J B] are k rows of
    the orthogonal matrix of the decomposition, from which the smoother is built.

    The signs of the columns, and the width of B, depend on how the chain is run.
    """

    start: Array
    """(*batch, 1, k, k), the factor before the first step."""
    G: Array
    """(*batch, time, m + k, k), the effect of the previous state on a step's rows."""
    N: Array
    """(*batch, time, m + k, m + k), the factor of the step's own noise.

    It is lower triangular with a non-negative diagonal. Where m = 0 and there are no rotations, it
    may be any matrix of k rows.
    """
    length: int
    """The number of steps."""
    states: str | None = None
    """Whether to keep L "before" or "after" each step, or with None only the final L."""
    kept: Array | None = None
    """(*batch, time, 1, m), with 0 for each of the first m rows that is left out, and else 1.

    Such a row is replaced by a unit entry in a new column. It then says nothing about the other
    rows, and all shapes stay as they are.
    """
    rotations: bool = False
    """Whether to compute E, J and B."""
    reverse: bool = False
    """Whether to run from the last step to the first."""
    _static = ("length", "states", "rotations", "reverse")


class Triangles(Record):
    """The blocks of each step of an `LqChain`. What was not asked for is None."""

    S: Array
    """(*batch, length, m, m), lower triangular."""
    K: Array
    """(*batch, length, k, m)."""
    L: Array
    """(*batch, length, k, k), the factor before or after each step, as `states` asks."""
    E: Array
    """(*batch, length, k, m)."""
    J: Array
    """(*batch, length, k, k)."""
    B: Array
    """(*batch, length, k, any width)."""
    final: Array
    """(*batch, 1, k, k), the factor after the step that was run last."""

    def turned(self, turn: Array) -> Self:
        """Return the blocks as if the step had begun at L turnᵀ, for an orthogonal `turn`.

        That is a factor of the same covariance, so only [E J B] changes, to turn [E J B].
        """
        if self.J is None:
            return self
        ops = backend(turn)
        return self._replace(
            E=ops.matmul(turn, self.E), J=ops.matmul(turn, self.J), B=ops.matmul(turn, self.B)
        )


class SolveChain(Record):
    """From x = start, repeat

        x ← A x + b,    e = S⁻¹ (r − C x),    x ← x + lift K e

    for each of the c vectors that are the rows of start, b and r. In a filter, these are the
    prediction, the whitened innovation and the update. Joining the three into one matrix would lose
    digits. None is the identity for S and `lift`, and zero for the other operands.

    Running the chain returns the states (*batch, length, c, n), or None if `states` is None; then
    e, (*batch, length, c, m), or None if C is None; and then the final state (*batch, 1, c, n).
    """

    start: Array
    """(*batch, 1, c, n)."""
    A: Array
    """(*batch, time, n, n)."""
    length: int
    """The number of steps."""
    states: str | None = None
    """Whether to keep x "before" or "after" each step, or with None only the final x."""
    b: Array = None
    """(*batch, time, c, n)."""
    r: Array = None
    """(*batch, time, c, m)."""
    C: Array = None
    """(*batch, time, m, n)."""
    S: Array = None
    """(*batch, time, m, m), lower triangular."""
    K: Array = None
    """(*batch, time, k, m), where k = n if there is no `lift`."""
    lift: Array = None
    """(*batch, time, n, k), from the coordinates of K to those of x."""
    reverse: bool = False
    """Whether to run from the last step to the first."""
    _static = ("length", "states", "reverse")


class StepBlocks(NamedTuple):
    """The blocks of one step's triangle, named as in `LqChain`. L is the factor after the step."""

    S: Array
    K: Array
    L: Array
    E: Array | None
    J: Array | None


def lq_step(L: Array, G: Array, N: Array, kept: Array, rotations: bool) -> tuple[Array, Array]:
    """Take one step of an `LqChain`, whose operands are given without their time axis.

    Returns the first m + k columns of the step's triangle, which `blocks` cuts up, and then B, or
    None without `rotations`.
    """
    ops = backend(L)
    k = L.shape[-1]
    m = N.shape[-2] - k
    X = ops.matmul(G, L)
    if m == 0 and not rotations:
        return ops.triangularise(ops.join([X, N], -1)), None

    if kept is not None:
        all_states = ops.zeros((1, k), L) + 1
        row_is_kept = ops.join([kept, all_states], -1).mT
        N = row_is_kept * N
        unit_entries = (1 - row_is_kept) * ops.eye(m + k, m, 0, L)
        X = ops.join([unit_entries, row_is_kept * X], -1)
    if rotations:
        width = X.shape[-1]
        identity_under_L = ops.eye(k, width, width - k, L)
        X = ops.join([X, identity_under_L], -2)
        N = ops.pad(N, 0, 0, 0, k)

    lower, B = ops.lq_update(N, X)
    if not rotations:
        return lower, None
    return lower, B


def blocks(lower: Array, m: int, rotations: bool) -> StepBlocks:
    """Cut up the triangle that `lq_step` returned. Without `rotations`, E and J are None."""
    end = lower.shape[-1]
    E = None
    J = None
    if rotations:
        E = lower[..., end:, :m]
        J = lower[..., end:, m:]
    return StepBlocks(
        S=lower[..., :m, :m], K=lower[..., m:end, :m], L=lower[..., m:end, m:], E=E, J=J
    )


def lq_stepwise(chain: LqChain) -> Triangles:
    """Run an LQ chain one step at a time."""
    m = chain.N.shape[-2] - chain.start.shape[-1]

    def step(
        before: Array, G: Array, N: Array, kept: Array | None
    ) -> tuple[Array, tuple[Any, ...]]:
        lower, B = lq_step(before, G, N, kept, chain.rotations)
        S, K, after, E, J = blocks(lower, m, chain.rotations)
        stored = {"before": before, "after": after, None: None}[chain.states]
        return after, (S, K, stored, E, J, B)

    inputs = (chain.G, chain.N, chain.kept)
    start = chain.start[..., 0, :, :]
    final, (S, K, L, E, J, B) = scan(step, start, inputs, chain.length, chain.reverse)
    return Triangles(S=S, K=K, L=L, E=E, J=J, B=B, final=final[..., None, :, :])


def solve_stepwise(chain: SolveChain) -> tuple[Array, Array, Array]:
    """Run a solve chain one step at a time.

    Within the loop, vectors are columns. If all series share the matrices, the vectors of the whole
    batch are the columns of one matrix, so that a step takes single products and not stacks.
    """
    ops = backend(chain.start)
    matrices = (chain.A, chain.C, chain.S, chain.K, chain.lift)
    matrices_are_shared = all(x is None or x.ndim == 3 for x in matrices)
    batch = batch_shape(chain.start, chain.b, chain.r, *matrices, core=3)
    vector_axes = (*batch, chain.start.shape[-2])

    def as_columns(rows: Array) -> Array:
        if not matrices_are_shared:
            return rows.mT
        size = rows.shape[-1]
        all_rows = ops.broadcast(rows, (*vector_axes, size))
        return ops.xp.reshape(all_rows, (math.prod(vector_axes), size)).mT

    def as_rows(columns: Array) -> Array:
        if not matrices_are_shared:
            return columns.mT
        return ops.xp.reshape(columns.mT, (*vector_axes, columns.shape[-2]))

    def step(
        before: Array, A: Array, b: Array, r: Array, C: Array, S: Array, K: Array, lift: Array
    ) -> tuple[Array, tuple[Array | None, Array | None]]:
        x = ops.matmul(A, before)
        e = None
        if r is not None:
            e = as_columns(r)
        if b is not None:
            x = x + as_columns(b)
        if C is not None:
            e = e - ops.matmul(C, x)
        if S is not None:
            e = ops.solve_lower(S, e)
        if K is not None:
            correction = ops.matmul(K, e)
            if lift is not None:
                correction = ops.matmul(lift, correction)
            x = x + correction

        stored = None
        if chain.states == "before":
            stored = as_rows(before)
        elif chain.states is not None:
            stored = as_rows(x)
        if C is None:
            return x, (stored, None)
        return x, (stored, as_rows(e))

    inputs = (chain.A, chain.b, chain.r, chain.C, chain.S, chain.K, chain.lift)
    start = ops.broadcast(chain.start[..., 0, :, :], (*vector_axes, chain.start.shape[-1]))
    final, (states, e) = ops.scan(step, as_columns(start), inputs, chain.length, chain.reverse)
    return states, e, as_rows(final)[..., None, :, :]


class Chains(NamedTuple):
    """One way to run the two chains."""

    lq: Callable[[LqChain], Triangles]
    solve: Callable[[SolveChain], tuple[Array, Array, Array]]


STEPWISE = Chains(lq=lq_stepwise, solve=solve_stepwise)
"""The definition, against which all other ways are tested."""
