"""The sizes of a chain, and the form in which a GPU runs it. All forms give the same bits.

In the *thread form*, one thread takes a lane, and holds its work space in registers. That form is
compiled for each set of sizes. In the *block form*, the threads of a block share out a lane's rows,
and its work space is shared memory. That form reads its sizes when it runs.

The borders rest on the compiler's count of registers and on guesses, and on no timing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

WARP = 32
"""The threads that a GPU runs in lock step."""

SHARED_BYTES = 48 * 1024
"""The shared memory that a block gets on every GPU."""

_MOST_THREADS = 4 * WARP
"""The most threads in a block, and so the most rows that the block form takes."""

_REGISTER_BYTES = 640
"""Work matrices of this size leave a thread enough of its 255 registers for all else."""

_MOST_UNROLLED_ROWS = 16
"""The thread form's code grows with the square of the rows."""

_FEWEST_UNROLLED_STEPS = 2**14
"""The thread form is kept for chains whose lanes × length is at least this.

It is compiled anew for each size, which takes about a second.
"""


class LqSizes(NamedTuple):
    """The sizes of an LQ chain: the structure of this name in `lanes/lq.h`.

    A step folds a matrix X, which holds G L, into the triangle N beside it. The properties repeat
    that header's functions.
    """

    m: int
    """The rows above the carried triangle L."""
    k: int
    """The size of L."""
    q: int
    """The columns of N."""
    has_G: bool
    """Without G, a step is the LQ decomposition of N alone."""
    masked: bool
    """Whether the chain has `kept`."""
    rotations: bool
    """Whether there are k more rows, which give E, J and B."""

    @property
    def source(self) -> str:
        return "lq.cu"

    @property
    def rows(self) -> int:
        """The rows of X, which the threads of a block share out."""
        if self.rotations:
            return self.m + 2 * self.k
        return self.m + self.k

    @property
    def N_is_a_triangle(self) -> bool:
        """If N is not a triangle, it becomes part of X, and the triangle starts from zero."""
        return self.m > 0 or self.rotations

    @property
    def columns(self) -> int:
        """The columns of X. A mask adds one for each of the first m rows."""
        of_GL = self.k if self.has_G else 0
        if not self.N_is_a_triangle:
            return of_GL + self.q
        if self.masked:
            return of_GL + self.m
        return of_GL

    @property
    def space(self) -> int:
        """The numbers in a lane's work space. `nox -s cuda` fails if `lq_space` uses more."""
        L = self.k**2
        # An odd distance between rows spreads a column over all banks of shared memory.
        X = self.rows * (self.columns | 1)
        rotations = 5 * (self.columns + 1) + 1  # the five vectors and the unit of `Rotations`
        return L + X + rotations

    @property
    def held(self) -> int:
        """The numbers that a thread would hold at once: L, X and the row that is being folded."""
        return self.k**2 + (self.rows + 1) * self.columns

    def matrices(self) -> dict[str, tuple[int, int]]:
        """Return the rows and columns that each operand must have."""
        m = self.m
        k = self.k
        columns_of_N = m + k if self.N_is_a_triangle else self.q
        return {
            "start": (k, k),
            "G": (m + k, k),
            "N": (m + k, columns_of_N),
            "kept": (1, m),
            "S": (m, m),
            "K": (k, m),
            "L": (k, k),
            "E": (k, m),
            "J": (k, k),
            "B": (k, self.columns),
            "final": (k, k),
        }


def single_lq(rows: int, columns: int) -> LqSizes:
    """Return the sizes of a chain that decomposes one matrix."""
    return LqSizes(m=0, k=rows, q=columns, has_G=False, masked=False, rotations=False)


class SolveSizes(NamedTuple):
    """The sizes of a solve chain: the structure of this name in `lanes/solve.h`."""

    n: int
    """The size of the state."""
    m: int
    """The size of the residual."""

    @property
    def source(self) -> str:
        return "solve.cu"

    @property
    def rows(self) -> int:
        """The rows that the threads of a block share out."""
        return max(self.n, self.m)

    @property
    def space(self) -> int:
        """The numbers in a lane's work space, which has two vectors of each size."""
        return 2 * self.n + 2 * self.m

    @property
    def held(self) -> int:
        """The numbers that a thread would hold at once: the compiler loads all matrices ahead."""
        return (self.n + self.m) ** 2

    def matrices(self) -> dict[str, tuple[int, int]]:
        """Return the rows and columns of each operand for one lane, whose vectors are one row."""
        n = self.n
        m = self.m
        return {
            "start": (1, n),
            "A": (n, n),
            "b": (1, n),
            "r": (1, m),
            "C": (m, n),
            "S": (m, m),
            "K": (n, m),
            "x": (1, n),
            "e": (1, m),
            "final": (1, n),
        }


Sizes: TypeAlias = LqSizes | SolveSizes


class Launch(NamedTuple):
    """What to compile, and how to launch it."""

    source: str
    """A file of `kernel/lanes/`."""
    macros: tuple[str, ...]
    """Definitions for the compiler, such as "BITS=64"."""
    blocks: int
    threads: int
    """The threads of each block."""
    shared_bytes: int
    """The shared memory of each block."""


Form: TypeAlias = Callable[[Sizes, int, int], Launch]
"""A form makes a launch from the sizes, the bytes of a number, and the count of lanes."""


def thread_form(sizes: Sizes, itemsize: int, lanes: int) -> Launch:
    """Give each lane a thread, in blocks of one warp."""
    space = max(1, sizes.space)  # C++ has no arrays of length 0
    macros = [f"BITS={8 * itemsize}", "THREAD_FORM", f"SPACE={space}"]
    macros += [f"SIZE_{name}={int(size)}" for name, size in sizes._asdict().items()]
    return Launch(
        source=sizes.source,
        macros=tuple(macros),
        blocks=math.ceil(lanes / WARP),
        threads=WARP,
        shared_bytes=0,
    )


def block_form(sizes: Sizes, itemsize: int, lanes: int) -> Launch:
    """Give each lane a block, with a thread for each row."""
    warps = max(1, math.ceil(sizes.rows / WARP))
    return Launch(
        source=sizes.source,
        macros=(f"BITS={8 * itemsize}",),
        blocks=lanes,
        threads=min(WARP * warps, _MOST_THREADS),
        shared_bytes=sizes.space * itemsize,
    )


def fits_a_block(sizes: Sizes, itemsize: int) -> bool:
    """Tell whether a block has the shared memory and the threads for a lane."""
    return sizes.space * itemsize <= SHARED_BYTES and sizes.rows <= _MOST_THREADS


def fits_a_thread(sizes: Sizes, itemsize: int) -> bool:
    """Tell whether a thread has the registers for a lane, and its code stays short enough."""
    return sizes.held * itemsize <= _REGISTER_BYTES and sizes.rows <= _MOST_UNROLLED_ROWS


def choose_form(sizes: Sizes, itemsize: int, steps: int) -> Form:
    """Choose the form for so many steps, in all lanes together."""
    if fits_a_thread(sizes, itemsize) and steps >= _FEWEST_UNROLLED_STEPS:
        return thread_form
    return block_form
