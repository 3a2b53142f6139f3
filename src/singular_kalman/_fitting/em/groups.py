"""An equation as EM holds it: independent groups of rows, each in its own noise's coordinates.

A *group* is a set of rows whose noises are correlated, or may become so. A row whose noise is its
own is a group too, a *single*, and m of them take O(m) numbers. Rows without noise are in no group.
Groups of one shape form a *stack*, so that one array operation serves them all.

Each group keeps a basis of the range of the noise that it started from. It now has

    [matrix, offset] = those of the start + basis shift,        noise factor = basis mix.

EM changes only `shift` and `mix`. The basis has full column rank and is never changed, so no
rounding builds up in the directions that are exact.
"""

from __future__ import annotations

import collections
from typing import NamedTuple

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
from .learnable import NO_GROUP, Learnable


class TermNames(NamedTuple):
    """The fields of `Terms` that hold the arrays of one equation."""

    matrix: str | None
    """None for the initial state, which has no matrix."""
    offset: str
    noise: str


TERMS = {
    "initial": TermNames(matrix=None, offset="mean", noise="start"),
    "transition": TermNames(matrix="A", offset="b", noise="process"),
    "observation": TermNames(matrix="C", offset="d", noise="sensor"),
}
"""Where each equation stands in `Terms`."""


class Groups(Record):
    """A stack of g groups, each with s rows and a noise of rank r.

    [matrix, offset] has p columns here: one for each state if any of the matrix is learned, and a
    last one for the offset.
    """

    basis: Array
    """(g, s, r). Its columns span the range of the noise."""
    shift: Array
    """(g, r, p). How far [matrix, offset] has moved, in that basis."""
    mix: Array
    """(g, r, r). The noise's factor, in that basis."""
    free: Array
    """(g or 1, 1, p). It is 1 for the columns that are learned, and 0 for the others."""
    learns_noise: Array
    """(g, 1, 1). It is 1 for the groups whose noise is learned, and 0 for the others."""
    rows: tuple[int, ...]
    """The g s rows of the equation that the stack holds, group after group."""
    _static = ("rows",)

    @property
    def single(self) -> bool:
        """Whether each group is a single row."""
        return bool(self.basis.shape[1] == 1)

    def factor(self) -> Array:
        """Return the factor of each group's noise, (g, s, r)."""
        return mm(self.basis, self.mix)

    def rows_of(self, x: Array) -> Array:
        """Cut a matrix with the equation's rows, (size, k), into those of each group, (g, s, k)."""
        g, s, _ = self.basis.shape
        return namespace(x).reshape(taken(x, self.rows, 0), (g, s, x.shape[-1]))


class Equation(Record):
    """The initial state, the transition or the observation, as far as EM has moved it."""

    stacks: tuple[Groups, ...]
    """Together they hold each row that has noise. At most one of them holds singles."""
    name: str
    """A key of `TERMS`."""
    size: int
    """The number of rows, with or without noise."""
    wanted: frozenset[str]
    """The fields of `Terms` that are learned."""
    _static = ("name", "size", "wanted")

    @property
    def is_observation(self) -> bool:
        """Whether its rows are the sensors."""
        return self.name == "observation"

    @property
    def single_rows(self) -> tuple[int, ...]:
        """The rows whose noise is their own."""
        for groups in self.stacks:
            if groups.single:
                return groups.rows
        return ()

    def scattered(self, blocks: list[Array]) -> Array:
        """Join a block for each stack, (g, s, k), into a matrix with the equation's rows.

        The result is (size, k), with zeros in the rows that are in no stack.
        """
        xp = namespace(blocks[0])
        rows = np.concatenate([groups.rows for groups in self.stacks])
        # A row that is in no stack reads a row of zeros, which is put below all the others.
        places = np.full(self.size, len(rows))
        places[rows] = np.arange(len(rows))
        matrices = [
            xp.reshape(block, (len(groups.rows), -1))
            for block, groups in zip(blocks, self.stacks, strict=True)
        ]
        return taken(pad(vstack(matrices), bottom=1), places, 0)

    def change(self) -> Array:
        """Return how far [matrix, offset] has moved from the start, (size, p)."""
        return self.scattered([mm(groups.basis, groups.shift) for groups in self.stacks])

    def without_offset(self) -> Equation:
        """Return the equation with its offset back at the start."""
        stacks = []
        for groups in self.stacks:
            shift = pad(groups.shift[..., :-1], right=1)
            stacks.append(groups._replace(shift=shift))
        return self._replace(stacks=tuple(stacks))

    def std(self) -> Array:
        """Return the standard deviation of each row's noise, (size, 1)."""
        return self.scattered([row_norms(groups.factor()) for groups in self.stacks])

    def factor(self, pool: Pool | None = None) -> Array:
        """Return a factor of the whole noise, (size, columns), with columns for each group.

        With a `pool`, the singles that are not among its `others` share one column. That is no
        true factor, but the filter reads only the sizes of pooled noises, and m of them then take
        O(m) numbers.
        """
        std = self.std()
        xp = namespace(std)
        device = backend(std).device(std)
        unpooled = np.array(self.single_rows, int)
        if pool is not None:
            unpooled = unpooled[np.isin(unpooled, pool.others)]
        all_rows = xp.arange(self.size, device=device)[:, None]
        own_columns = std * indicator(all_rows == xp.asarray(unpooled, device=device), std)

        blocks = [own_columns]
        for groups in self.stacks:
            alone = self._replace(stacks=(groups,))
            if not groups.single:
                g, s, r = groups.basis.shape
                block_diagonal = groups.factor()[:, :, None, :] * eye(g, std)[:, None, :, None]
                blocks.append(alone.scattered([xp.reshape(block_diagonal, (g * s, g * r))]))
            elif pool is not None:
                # The shared column holds the singles that have no column of their own.
                blocks.append(alone.std() - row_sums(own_columns))
        return hstack(blocks)


class _Noises(NamedTuple):
    """The noises of k groups of one shape, before they are joined into a stack."""

    rows: np.ndarray
    """(k, s). The rows of each group."""
    basis: Array
    """(k, s, r)."""
    mix: Array
    """(k, r, r)."""


def _basis_and_mix(factor: Array) -> tuple[Array, Array]:
    """Split the factor of one group's noise, and leave out the columns that are only rounding.

    A regular noise gets a diagonal basis, so that its product with mix does not cancel when the
    sizes of the rows grow far apart.
    """
    std = row_norms(factor)
    rank = int(noise_rank(factor))
    _, _, Vt = decompose("svd", factor / std, full_matrices=False)
    narrow = mm(factor, Vt[:rank, :].mT)
    if rank == narrow.shape[0]:
        return diagonal_matrix(std), narrow / std
    return narrow, eye(rank, narrow)


def _noises_by_shape(F: Array, group: np.ndarray) -> list[list[_Noises]]:
    """Cut a noise's factor into its groups, and return a list of them for each shape (s, r).

    `group` holds the number of each row's group. The singles come last.
    """
    labels, sizes = np.unique(group, return_counts=True)
    has_noise = labels != NO_GROUP
    by_shape = collections.defaultdict(list)
    for label in labels[(sizes > 1) & has_noise]:
        rows = np.flatnonzero(group == label)
        basis, mix = _basis_and_mix(taken(F, rows, 0))
        noise = _Noises(rows=rows[None], basis=basis[None, ...], mix=mix[None, ...])
        by_shape[tuple(basis.shape)].append(noise)

    # There may be very many singles, and so they are taken all at once.
    singles = np.flatnonzero(np.isin(group, labels[(sizes == 1) & has_noise]))
    if singles.size:
        std = taken(row_norms(F), singles, 0)[..., None]
        ones = namespace(F).ones_like(std)
        by_shape[1, 1].append(_Noises(rows=singles[:, None], basis=std, mix=ones))
    return list(by_shape.values())


def _stack(noises: list[_Noises], free: np.ndarray, learns_noise: np.ndarray) -> Groups:
    """Join groups of one shape into a stack that has not moved yet.

    `free` is (size, p) and `learns_noise` is (size,), for all rows of the equation.
    """
    xp = namespace(noises[0].basis)
    rows = np.concatenate([noise.rows for noise in noises])
    basis = xp.concat([noise.basis for noise in noises])
    g, _, r = basis.shape

    # The rows of a group learn alike, so its first row speaks for it.
    first_rows = rows[:, :1]
    masks = free[first_rows]
    if (masks == masks[0]).all():
        # One mask for all lets the groups share one inverse in the M-step.
        masks = masks[:1]
    return Groups(
        basis=basis,
        shift=zeros((g, r, free.shape[1]), basis),
        mix=xp.concat([noise.mix for noise in noises]),
        free=constant(masks.astype(float), basis),
        learns_noise=constant(learns_noise[first_rows[..., None]].astype(float), basis),
        rows=tuple(rows.ravel().tolist()),
    )


def equation_of(name: str, t: Terms, learnable: Learnable) -> Equation | None:
    """Cut the equation `name` of the model t into groups, or return None if nothing can move."""
    names = TERMS[name]
    learns_matrix = learnable.free[:, :-1].any()
    wanted = set()
    if learns_matrix and names.matrix is not None:
        wanted.add(names.matrix)
    if learnable.free[:, -1].any():
        wanted.add(names.offset)
    if learnable.learns_noise.any():
        wanted.add(names.noise)
    if not wanted:
        return None

    free = learnable.free if learns_matrix else learnable.free[:, -1:]
    F = getattr(t, names.noise)
    F = namespace(F).reshape(F, F.shape[-2:])
    stacks = [
        _stack(noises, free, learnable.learns_noise)
        for noises in _noises_by_shape(F, learnable.group)
    ]
    return Equation(stacks=tuple(stacks), name=name, size=len(free), wanted=frozenset(wanted))


@compiled
def with_equations(t: Terms, equations: tuple[Equation, ...], *, pool: Pool | None) -> Terms:
    """Return the model as it is now, given the model t that EM started from.

    `pool` shapes the factor of the sensors' noise, as `Equation.factor` says.
    """
    for equation in equations:
        names = TERMS[equation.name]
        change = equation.change()
        factor = equation.factor(pool if equation.is_observation else None)
        arrays = {names.noise: factor[None, ...]}
        if names.matrix in equation.wanted:
            arrays[names.matrix] = getattr(t, names.matrix) + change[:, :-1]
        if names.offset in equation.wanted:
            arrays[names.offset] = plus(change[None, :, -1:].mT, getattr(t, names.offset))
        t = t._replace(**arrays)
    return t
