"""Cutting a batch into two groups of series, and joining the groups' solutions again.

All series of a pass take one schedule. So a few series that need a costly one would slow down all
others, unless they are run apart. A batch is cut along one of its axes, which is counted from the
end of arrays that are (*batch, time, rows, columns).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, backend, batch_shape, tree_map
from .._linalg.matrices import broadcast, pad, taken, to_host, zeros
from .._linalg.timelines import window
from .passes.solution import PIECE_FACTORS, Piece, Solution


class Groups(NamedTuple):
    """Two sets of positions along a batch axis, which together are all positions."""

    axis: int
    easy: np.ndarray
    hard: np.ndarray


def find_groups(is_easy: Array) -> Groups | None:
    """Cut a batch by the marks (*batch, 1, 1, 1), or return None if no position is all easy.

    Of several batch axes, that one is taken which leaves the greatest share of easy series. Some
    series must be hard.
    """
    marks = to_host(is_easy) > 0
    best = None
    best_share = 0.0
    for axis in range(-marks.ndim, -3):
        by_position = np.moveaxis(marks, axis, 0).reshape(marks.shape[axis], -1).all(axis=1)
        if by_position.mean() > best_share:
            best_share = by_position.mean()
            easy = np.flatnonzero(by_position)
            best = Groups(axis=axis, easy=easy, hard=np.flatnonzero(~by_position))
    return best


def part_of(tree: Any, axis: int, positions: np.ndarray) -> Any:
    """Take some positions of each array. One that all positions share stays as it is."""

    def part(x: Array) -> Array:
        is_shared = x.ndim < -axis or x.shape[axis] == 1
        return x if is_shared else taken(x, positions, axis)

    return tree_map(part, tree)


def _join(groups: Groups, easy: Array | None, hard: Array | None) -> Array | None:
    """Put two groups' arrays back in their order. None and missing rows or columns are zeros."""
    given = [x for x in (easy, hard) if x is not None]
    if not given:
        return None
    time, rows, columns = np.max([x.shape[-3:] for x in given], axis=0).tolist()
    # The other batch axes are broadcast against each other.
    batch_axis = groups.axis + 3
    first_positions = part_of(tuple(given), groups.axis, np.zeros(1, int))
    batch = list(batch_shape(*first_positions, core=3))
    batch = [1] * (-batch_axis - len(batch)) + batch

    blocks = []
    for x, positions in ((easy, groups.easy), (hard, groups.hard)):
        if x is None:
            x = zeros((1, rows, columns), given[0])
        x = pad(x, right=columns - x.shape[-1], bottom=rows - x.shape[-2])
        batch[batch_axis] = len(positions)
        blocks.append(broadcast(x, (*batch, time)))
    return backend(given[0]).interleave(blocks, (groups.easy, groups.hard), groups.axis)


def _cut_at(pieces: tuple[Piece, ...], ends: list[int]) -> Iterator[Piece]:
    """Cut pieces so that they end at these steps, among which are their own ends."""
    start = 0
    for piece in pieces:
        own_ends = [end - start for end in ends if start < end <= start + piece.length]
        for first, stop in itertools.pairwise([0, *own_ends]):
            yield window(piece, first, stop)._replace(length=stop - first)
        start += piece.length


def _join_pieces(
    groups: Groups, easy: tuple[Piece, ...], hard: tuple[Piece, ...]
) -> Iterator[Piece]:
    """Yield a piece for each run of steps in which neither group begins a new one."""
    ends: set[int] = set()
    for pieces in (easy, hard):
        ends.update(itertools.accumulate(piece.length for piece in pieces))
    in_order = sorted(ends)
    for pair in zip(_cut_at(easy, in_order), _cut_at(hard, in_order), strict=True):
        a, b = (piece._replace(basis=None, L=piece.readout()) for piece in pair)
        factors = {x: _join(groups, getattr(a, x), getattr(b, x)) for x in PIECE_FACTORS}
        yield a._replace(**factors)


def join_solutions(groups: Groups, easy: Solution, hard: Solution) -> Solution:
    """Return the solution of the whole batch."""
    gradient = tree_map(lambda a, b: _join(groups, a, b), easy.gradient, hard.gradient)
    pieces = tuple(_join_pieces(groups, easy.pieces, hard.pieces))
    fields: dict[str, Any] = {"gradient": gradient, "pieces": pieces, "sound": None}
    for name in Solution._fields:
        if name not in fields:
            fields[name] = _join(groups, getattr(easy, name), getattr(hard, name))
    return Solution(**fields)
