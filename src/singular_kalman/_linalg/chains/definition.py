"""The two chains: the LQ decomposition and the triangular solve of a block-bidiagonal matrix.

Operands are (*batch, time, rows, columns), where a time of length 1 is the same at each of the
`length` steps. `start` and `final` have a time of length 1. With `reverse`, the steps run from
the last to the first, and results are still in the order of time. `states` asks for the state
"before" or "after" each step, or with None only for the final one.

The functions here define the chains. `kernel_chains.py` computes the same in compiled code, and
`_linalg/chunks.py` with a number of array calls that grows like √length.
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

    N is lower triangular with a non-negative diagonal; where m = 0 and there are no rotations,
    it may be any matrix. `kept` is a row of m zeros and ones. Each of the first m rows that it
    marks with 0 is replaced by a unit entry in a new column. The signs of the columns, and the
    width of B, depend on how the chain is run.
    """

    start: Array
    G: Array
    N: Array
    length: int
    states: str | None = None
    kept: Array | None = None
    rotations: bool = False
    reverse: bool = False
    _static = ("length", "states", "rotations", "reverse")


class Triangles(Record):
    """The blocks of each step of an LQ chain. What was not asked for is None."""

    S: Array
    K: Array
    L: Array
    E: Array
    J: Array
    B: Array
    final: Array

    def turned(self, turn: Array) -> Self:
        """Multiply the rows of [E J B] by `turn`, as if the step had begun at L turnᵀ."""
        names = "" if self.J is None else "EJB"
        return self._replace(**{x: backend(turn).matmul(turn, getattr(self, x)) for x in names})


class SolveChain(Record):
    """From x = start, repeat

        x ← A x + b,    e = S⁻¹ (r − C x),    x ← x + lift K e

    for each of the c vectors that are the rows of start, b and r. S is lower triangular. None
    is the identity for S and `lift`, and zero for the others. Joining the three into one matrix
    would lose digits. The outcome is the states, e unless C is None, and the final state.
    """

    start: Array
    A: Array
    length: int
    states: str | None = None
    b: Array = None
    r: Array = None
    C: Array = None
    S: Array = None
    K: Array = None
    lift: Array = None
    reverse: bool = False
    _static = ("length", "states", "reverse")


def lq_step(L: Array, G: Array, N: Array, kept: Array, rotations: bool) -> tuple[Array, Array]:
    """Take one step of an LQ chain. Returns the first m + k columns of its triangle, and B."""
    ops, p, k = backend(L), N.shape[-2], L.shape[-1]
    x = ops.matmul(G, L)
    if p == k and not rotations:
        return ops.triangularise(ops.join([x, N], -1)), None
    if kept is not None:
        present = ops.join([kept, ops.zeros((1, k), L) + 1], -1).mT
        N, x = present * N, ops.join([(1 - present) * ops.eye(p, p - k, 0, L), present * x], -1)
    if rotations:
        x = ops.join([x, ops.eye(k, x.shape[-1], x.shape[-1] - k, L)], -2)
        N = ops.pad(N, 0, 0, 0, k)
    lower, B = ops.lq_update(N, x)
    return lower, B if rotations else None


def blocks(lower: Array, m: int, rotations: bool) -> tuple[Array | None, ...]:
    """Cut S, K, L, E and J out of what `lq_step` returned."""
    p = lower.shape[-1]
    last = (lower[..., p:, :m], lower[..., p:, m:]) if rotations else (None, None)
    return lower[..., :m, :m], lower[..., m:p, :m], lower[..., m:p, m:], *last


def lq_stepwise(c: LqChain) -> Triangles:
    def step(L: Array, G: Array, N: Array, kept: Array | None) -> tuple[Array, tuple[Any, ...]]:
        lower, B = lq_step(L, G, N, kept, c.rotations)
        S, K, after, E, J = blocks(lower, N.shape[-2] - L.shape[-1], c.rotations)
        return after, (S, K, {"before": L, "after": after, None: None}[c.states], E, J, B)

    final, outputs = scan(step, c.start[..., 0, :, :], (c.G, c.N, c.kept), c.length, c.reverse)
    return Triangles(*(*outputs, final[..., None, :, :]))


def solve_stepwise(c: SolveChain) -> tuple[Array, Array, Array]:
    ops, matrices = backend(c.start), (c.A, c.C, c.S, c.K, c.lift)
    shape = (*batch_shape(c.start, c.b, c.r, *matrices, core=3), c.start.shape[-2])
    shared = all(x is None or x.ndim == 3 for x in matrices)

    def columns(rows: Array) -> Array:  # series that share the matrices go side by side
        if not shared:
            return rows.mT
        rows = ops.broadcast(rows, (*shape, rows.shape[-1]))
        return ops.xp.reshape(rows, (math.prod(shape), rows.shape[-1])).mT

    def rows(x: Array) -> Array:
        return ops.xp.reshape(x.mT, (*shape, x.shape[-2])) if shared else x.mT

    def step(x: Array, *now: Array) -> tuple[Array, tuple[Array | None, ...]]:
        (A, b, r, C, S, K, lift), before = now, x
        x, e = ops.matmul(A, x), None if r is None else columns(r)
        x = x if b is None else x + columns(b)
        e = e if C is None else e - ops.matmul(C, x)
        e = e if S is None else ops.solve_lower(S, e)
        if K is not None:
            change = ops.matmul(K, e)
            x = x + (change if lift is None else ops.matmul(lift, change))
        state = None if c.states is None else rows(before if c.states == "before" else x)
        return x, (state, None if C is None else rows(e))

    inputs = (c.A, c.b, c.r, c.C, c.S, c.K, c.lift)
    start = columns(ops.broadcast(c.start[..., 0, :, :], (*shape, c.start.shape[-1])))
    final, (x, e) = ops.scan(step, start, inputs, c.length, c.reverse)
    return x, e, rows(final)[..., None, :, :]


class Chains(NamedTuple):
    """One way to run the two chains."""

    lq: Callable[[LqChain], Triangles]
    solve: Callable[[SolveChain], tuple[Array, Array, Array]]


STEPWISE = Chains(lq_stepwise, solve_stepwise)
