"""An equation as EM holds it: independent groups of rows, each in its own noise's coordinates.

With F a basis of the range of the noise that a group started from, it now has

    [matrix, offset] = those of the start + F shift,        noise factor = F mix.

F has full column rank and is never changed, so no rounding builds up in what is exact. A row
whose noise is its own is a group, and m of them take O(m) numbers.
"""

from __future__ import annotations

import collections
from typing import Any

import numpy as np

from ..._backend import Array, Record, backend, compiled, namespace
from ..._kalman.reduction.pooling import Pool
from ..._kalman.reduction.rotations import noise_rank
from ..._linalg.matrices import (
    constant,
    decompose,
    diagonal_matrix,
    eye,
    hstack,
    indicator,
    mm,
    pad,
    plus,
    row_norms,
    row_sums,
    taken,
    vstack,
    zeros,
)
from ..._model.terms import Terms
from .learnable import Wish

TERMS: dict[str, tuple[Any, str, str]] = {
    "initial": (None, "mean", "start"),
    "transition": ("A", "b", "process"),
    "observation": ("C", "d", "sensor"),
}
"""Where each equation's matrix, offset and noise stand in `Terms`."""


class Groups(Record):
    """A stack of g groups, each with s rows and a noise of rank r."""

    F: Array
    """(g, s, r)."""
    shift: Array
    """(g, r, p). It has a column for each state if the matrix is learned, and the offset's."""
    mix: Array
    free: Array
    """(g or 1, 1, p), with 1 for the columns that are learned."""
    learns_noise: Array
    """(g, 1, 1)."""
    rows: tuple[int, ...]
    _static = ("rows",)

    @property
    def single(self) -> bool:
        return bool(self.F.shape[1] == 1)

    def factor(self) -> Array:
        return mm(self.F, self.mix)

    def of(self, x: Array) -> Array:
        """Cut a matrix with the equation's rows into those of each group."""
        return namespace(x).reshape(taken(x, self.rows, 0), (*self.F.shape[:2], x.shape[-1]))


class Equation(Record):
    stacks: tuple[Groups, ...]
    name: str
    size: int
    wanted: frozenset[str]
    """The fields of `Terms` that move."""
    _static = ("name", "size", "wanted")

    @property
    def observes(self) -> bool:
        """Tell whether its rows are the sensors."""
        return self.name == "observation"

    @property
    def singles(self) -> tuple[int, ...]:
        """The rows whose noise is their own."""
        return next((groups.rows for groups in self.stacks if groups.single), ())

    def scattered(self, blocks: list[Array]) -> Array:
        """Put each stack's rows in their places. Those without noise get zeros."""
        xp, rows = namespace(blocks[0]), np.concatenate([groups.rows for groups in self.stacks])
        places = np.full(self.size, len(rows))
        places[rows] = np.arange(len(rows))
        flat = [xp.reshape(x, (len(g.rows), -1)) for x, g in zip(blocks, self.stacks, strict=True)]
        return taken(pad(vstack(flat), bottom=1), places, 0)

    def change(self) -> Array:
        """Return how far [matrix, offset] has moved."""
        return self.scattered([mm(groups.F, groups.shift) for groups in self.stacks])

    def without_offset(self) -> Equation:
        """Take back what the offset has moved."""
        stacks = (x._replace(shift=pad(x.shift[..., :-1], right=1)) for x in self.stacks)
        return self._replace(stacks=tuple(stacks))

    def std(self) -> Array:
        return self.scattered([row_norms(groups.factor()) for groups in self.stacks])

    def factor(self, pool: Pool | None = None) -> Array:
        """Return the noise's. Pooled sensors share one column, since only their sizes are read."""
        std, own = self.std(), np.array(self.singles, int)
        own = own if pool is None else own[np.isin(own, pool.others)]
        xp, device = namespace(std), backend(std).device(std)
        marks = xp.arange(self.size, device=device)[:, None] == xp.asarray(own, device=device)
        blocks = [std * indicator(marks, std)]
        for groups in self.stacks:
            (g, s, r), mine = groups.F.shape, self._replace(stacks=(groups,))
            if not groups.single:
                apart = groups.factor()[:, :, None, :] * eye(g, std)[:, None, :, None]
                blocks.append(mine.scattered([xp.reshape(apart, (g * s, g * r))]))
            elif pool is not None:
                blocks.append(mine.std() - row_sums(blocks[0]))
        return hstack(blocks)


def _split(factor: Array) -> tuple[Array, Array]:
    """Return F and mix, without the columns that are only rounding.

    A regular noise gets a diagonal F, so that F mix does not cancel when rows grow far apart.
    """
    size, rank = row_norms(factor), int(noise_rank(factor))
    F = mm(factor, decompose("svd", factor / size, full_matrices=False)[2][:rank, :].mT)
    return (diagonal_matrix(size), F / size) if rank == F.shape[0] else (F, eye(rank, F))


def equation_of(name: str, t: Terms, wish: Wish) -> Equation | None:
    """Cut an equation into its groups, or return None if nothing in it can move."""
    moves = wish.free[:, :-1].any(), wish.free[:, -1].any(), wish.learns_noise.any()
    if not any(moves):
        return None
    F, free = getattr(t, TERMS[name][2]), wish.free if moves[0] else wish.free[:, -1:]
    xp, (labels, sizes) = namespace(F), np.unique(wish.group, return_counts=True)
    F, found = xp.reshape(F, F.shape[-2:]), collections.defaultdict(list)
    for label in labels[(sizes > 1) & (labels >= 0)]:
        basis, mix = _split(taken(F, rows := np.flatnonzero(wish.group == label), 0))
        found[tuple(basis.shape)].append((rows[None], basis[None, ...], mix[None, ...]))
    if (rows := np.flatnonzero(np.isin(wish.group, labels[(sizes == 1) & (labels >= 0)]))).size:
        std = taken(row_norms(F), rows, 0)[..., None]
        found[1, 1].append((rows[:, None], std, xp.ones_like(std)))

    def stacked(members: list[tuple[np.ndarray, Array, Array]]) -> Groups:
        places, bases, mixes = zip(*members, strict=True)
        rows, mix = np.concatenate(places), xp.concat(mixes)
        masks = free[rows[:, :1]]
        return Groups(
            F=xp.concat(bases),
            shift=zeros((*mix.shape[:2], free.shape[1]), F),
            mix=mix,
            free=constant(1.0 * (masks[:1] if (masks == masks[0]).all() else masks), F),
            learns_noise=constant(1.0 * wish.learns_noise[rows[:, :1, None]], F),
            rows=tuple(rows.ravel().tolist()),
        )

    wanted = frozenset(x for x, moving in zip(TERMS[name], moves, strict=True) if x and moving)
    return Equation(
        stacks=tuple(map(stacked, found.values())), name=name, size=len(free), wanted=wanted
    )


@compiled
def with_equations(t: Terms, equations: tuple[Equation, ...], *, pool: Pool | None) -> Terms:
    """Return the model as it is now, given the one that EM started from."""
    for equation in equations:
        (matrix, offset, noise), change = TERMS[equation.name], equation.change()
        new = {noise: equation.factor(pool if noise == "sensor" else None)[None, ...]}
        if matrix in equation.wanted:
            new[matrix] = getattr(t, matrix) + change[:, :-1]
        if offset in equation.wanted:
            new[offset] = plus(change[None, :, -1:].mT, getattr(t, offset))
        t = t._replace(**new)
    return t
