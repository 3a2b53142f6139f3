"""Following the directions that the data never pin down, back in time and ahead."""

from __future__ import annotations

from collections.abc import Sequence

from ..._backend import Array, namespace, scan, tree_map
from ..._linalg.echelon import echelon
from ..._linalg.matrices import (
    block_diagonal,
    epsilon,
    eye,
    finite_or_zero,
    in_sequence,
    indicator,
    mm,
    negligible,
    or_one,
    pad,
    row_norms,
    total,
    zeros,
)
from ..._linalg.timelines import each_step
from ..._model.gaussians.operations import carried
from ..passes.forward import Stretch
from ..passes.solution import Solution
from .anchors import Link
from .coefficients import Coefficients, irregular, reach, solve_coefficients

Back = tuple[Array, Array, Array]


def _cross(
    carry: tuple[Array, Array], link: Link
) -> tuple[tuple[Array, Array], tuple[object, ...]]:
    """Take the free directions back across a link, and keep all else from growing along them."""
    xp, k, (free, unclear) = namespace(link.L), link.L.shape[-1], carry
    across = link.J[..., k:, k:].mT
    moved, size = mm(free, across, link.basis), mm(xp.abs(free), xp.abs(across), xp.abs(link.basis))
    size = xp.max(size, axis=-1, keepdims=True) * indicator(size > 0, size)
    size = size * negligible(size) / epsilon(size)  # rounding would grow as they are rescaled
    moved, _, _, along = echelon(moved, size, xp.ones_like(size[..., :1, :]))
    without = block_diagonal(eye(k, free), eye(moved.shape[-1], free) - mm(along.mT, moved))
    shift, J, B = link.backwards()
    doubt = mm(unclear, xp.abs(across), xp.abs(link.basis))
    back = mm(shift, without), mm(without.mT, J), mm(without.mT, B)
    return (moved, doubt / or_one(row_norms(doubt))), (back, carry)


def in_the_past(
    stretches: Sequence[Stretch], found: Coefficients
) -> tuple[Array, list[Back | None]]:
    """Return each step's flat directions given all data, and how to cross each stretch's link.

    No innovation depends on such a direction, so it moves the smoothed state as the filtered.
    """
    d = stretches[0].white.shape[-2] - 1
    carry = pad(found.free, bottom=d - found.free.shape[-2]), found.unclear
    flats, backs, unknowns = [], [], None
    for stretch in reversed(stretches):
        here, back, unknowns = carry, None, unknowns or stretch.running or stretch.unknowns
        if stretch.link is not None:
            carry, (back, here) = each_step(_cross, carry, stretch.link, stretch.length, True)
        assert unknowns is not None
        assert unknowns.watch is not None
        flats.append(
            reach(*here, stretch.mean, unknowns.watch, solve_coefficients(unknowns).mixing)
        )
        backs.append(back)
        unknowns = unknowns if back is None else None  # each anchor's are those at its end
    return in_sequence(flats[::-1]), backs[::-1]


def in_the_future(flat: Array, A: Array, length: int) -> Array:
    """Return the flat directions at each of the next steps."""

    def step(flat: Array, A: Array) -> tuple[Array, tuple[Array]]:
        moved = carried(A, flat)
        return moved / or_one(row_norms(moved.mT).mT), (moved,)

    return scan(step, flat[..., 0, :, :], (A,), length)[1][0]


def beyond_range(solution: Solution) -> Solution:
    """Count as flat the steps whose smoothed state overflows.

    Looking back, a direction that decays before a sensor first sees it grows without bound.
    """
    xp, mean = namespace(solution.mean), solution.mean
    lost = ~xp.isfinite(total(mean) + solution.over_time(lambda piece: total(piece.Z)))
    verdict = solution.log_likelihood if solution.unpinned is None else solution.unpinned
    lost = lost & ~xp.isnan(verdict)  # where the forward pass has failed, NaN must stay
    n, zero = mean.shape[-1], xp.zeros_like(mean[..., :1, :1, :1])

    everywhere = irregular(indicator(lost, mean) + zeros((1, n), mean)).mT
    flat = everywhere if solution.flat is None else solution.flat + everywhere
    pieces = tuple(piece._replace(Z=finite_or_zero(piece.Z)) for piece in solution.pieces)
    return solution._replace(
        mean=xp.where(lost, zero, mean),
        extra=tree_map(finite_or_zero, solution.extra),
        pieces=pieces,
        flat=flat,
    )
