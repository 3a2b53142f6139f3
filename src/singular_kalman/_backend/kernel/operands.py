"""The operands of the two chains, as the C and the CUDA kernel both take them.

Each is (*batch, time, rows, columns), and may be None. Inputs broadcast and have any strides.
Outputs are whole and contiguous. The order of the fields is that of `job.h`, `lanes/lq.cu` and
`lanes/solve.cu`. The chains' equations are in `_linalg/chains/definition.py`.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from ..records import Array


class LqOperands(NamedTuple):
    """The inputs of an `LqChain`, and from S on the outputs of its `Triangles`.

    k is the size of the carried triangle L, and m the count of rows above it. Without G, the chain
    decomposes N alone.
    """

    start: Array = None  # k × k
    G: Array = None  # (m + k) × k
    N: Array = None  # (m + k) × q
    kept: Array = None  # 1 × m
    S: Array = None  # m × m
    K: Array = None  # k × m
    L: Array = None  # k × k
    E: Array = None  # k × m
    J: Array = None  # k × k
    B: Array = None  # k × k, or k × (k + m) with `kept`
    final: Array = None  # k × k


class SolveOperands(NamedTuple):
    """The inputs of a `SolveChain`, and from x on its outputs. Its `lift` is part of K here.

    Each of c right-hand sides has a state of size n, and a residual of size m.
    """

    start: Array = None  # c × n
    A: Array = None  # n × n
    b: Array = None  # c × n
    r: Array = None  # c × m
    C: Array = None  # m × n
    S: Array = None  # m × m
    K: Array = None  # n × m
    x: Array = None  # c × n
    e: Array = None  # c × m
    final: Array = None  # c × n

    @property
    def sides(self) -> int:
        """The count c of each series' right-hand sides."""
        vectors = self.r if self.start is None else self.start
        return int(vectors.shape[-2])


Operands: TypeAlias = LqOperands | SolveOperands

LQ_OUTPUTS = ("S", "K", "L", "E", "J", "B", "final")
SOLVE_OUTPUTS = ("x", "e", "final")

ONE_STEP = ("start", "final")
"""The operands whose time has length 1."""

RIGHT_HAND_SIDES = ("start", "b", "r", "x", "e", "final")
"""The operands of a solve chain that have a row for each of its c right-hand sides."""
