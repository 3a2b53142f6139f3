"""The sizes of a chain, and the form in which a GPU runs it. All forms give the same bits.

The borders rest on the compiler's count of registers and on guesses, and on no timing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

WARP = 32

SHARED_BYTES = 48 * 1024
"""The shared memory that a block gets on every GPU."""

_MOST_THREADS = 4 * WARP

_REGISTER_BYTES = 640
"""Work matrices of this size leave a thread enough of its 255 registers for all else."""

_MOST_UNROLLED_ROWS = 16
"""The thread form's code grows with the square of the rows."""

_FEWEST_UNROLLED_STEPS = 2**14
"""The thread form is compiled anew for each size, which takes about a second. So it is kept for
chains whose lanes × length is at least this."""


class LqSizes(NamedTuple):
    """The structure of this name in `lanes/lq.h`, whose functions the properties repeat."""

    m: int
    k: int
    q: int
    has_G: bool
    masked: bool
    rotations: bool

    @property
    def source(self) -> str:
        return "lq.cu"

    @property
    def rows(self) -> int:
        """The rows of X, which the threads of a block share out."""
        return self.m + (2 * self.k if self.rotations else self.k)

    @property
    def N_is_a_triangle(self) -> bool:
        return self.m > 0 or self.rotations

    @property
    def columns(self) -> int:
        of_GL = self.k if self.has_G else 0
        if not self.N_is_a_triangle:
            return of_GL + self.q
        return of_GL + (self.m if self.masked else 0)

    @property
    def space(self) -> int:
        """The numbers in a lane's work space. `nox -s cuda` fails if `lq_space` uses more."""
        L = self.k**2
        X = self.rows * (self.columns | 1)
        rotations = 5 * (self.columns + 1) + 1  # the five vectors and the unit of `Rotations`
        return L + X + rotations

    @property
    def held(self) -> int:
        """The numbers that a thread would hold at once: L, X and the row that is being folded."""
        return self.k**2 + (self.rows + 1) * self.columns

    def matrices(self) -> dict[str, tuple[int, int]]:
        """Return the rows and columns that each operand must have."""
        m, k = self.m, self.k
        return {
            "start": (k, k),
            "G": (m + k, k),
            "N": (m + k, m + k if self.N_is_a_triangle else self.q),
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
    """The same for `lanes/solve.h`."""

    n: int
    m: int

    @property
    def source(self) -> str:
        return "solve.cu"

    @property
    def rows(self) -> int:
        return max(self.n, self.m)

    @property
    def space(self) -> int:
        return 2 * self.n + 2 * self.m

    @property
    def held(self) -> int:
        return (self.n + self.m) ** 2  # the compiler loads a step's matrices ahead of their use

    def matrices(self) -> dict[str, tuple[int, int]]:
        """A lane has one right-hand side, so its vectors are single rows."""
        n, m = self.n, self.m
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
    macros: tuple[str, ...]
    blocks: int
    threads: int
    shared_bytes: int


Form: TypeAlias = Callable[[Sizes, int, int], Launch]
"""A form makes a launch from the sizes, the bytes of a number, and the count of lanes."""


def thread_form(sizes: Sizes, itemsize: int, lanes: int) -> Launch:
    fixed = (f"SIZE_{name}={int(size)}" for name, size in sizes._asdict().items())
    return Launch(
        source=sizes.source,
        macros=(f"BITS={8 * itemsize}", "THREAD_FORM", f"SPACE={max(1, sizes.space)}", *fixed),
        blocks=math.ceil(lanes / WARP),
        threads=WARP,
        shared_bytes=0,
    )


def block_form(sizes: Sizes, itemsize: int, lanes: int) -> Launch:
    warps = max(1, math.ceil(sizes.rows / WARP))
    return Launch(
        source=sizes.source,
        macros=(f"BITS={8 * itemsize}",),
        blocks=lanes,
        threads=min(WARP * warps, _MOST_THREADS),
        shared_bytes=sizes.space * itemsize,
    )


def fits_a_block(sizes: Sizes, itemsize: int) -> bool:
    return sizes.space * itemsize <= SHARED_BYTES and sizes.rows <= _MOST_THREADS


def fits_a_thread(sizes: Sizes, itemsize: int) -> bool:
    return sizes.held * itemsize <= _REGISTER_BYTES and sizes.rows <= _MOST_UNROLLED_ROWS


def choose_form(sizes: Sizes, itemsize: int, steps: int) -> Form:
    """Choose the form for so many steps, in all lanes together."""
    if fits_a_thread(sizes, itemsize) and steps >= _FEWEST_UNROLLED_STEPS:
        return thread_form
    return block_form
