"""Following the directions that the data never pin down, back in time and ahead.

The filter knows those directions only in the coefficients of its last anchor. The smoother needs
them at every step, and so takes them back across each reanchoring. A forecast takes them through
the transitions to come.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..._backend import Array, Record, namespace, scan, tree_map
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
from .anchors import Reanchoring
from .coefficients import Coefficients, flat_in_the_state, generic_direction, solve_coefficients

Crossing = tuple[Array, Array, Array]
"""The shift, J and B from `Reanchoring.backwards`, by which the smoother crosses a reanchoring."""


class _Undetermined(Record):
    """What all data leave undetermined, in the coefficients of one anchor."""

    free: Array
    """Rows that span the directions which stay flat, and zero rows to keep the shape fixed."""
    unclear: Array
    """A row with the size of each coefficient in the directions that may or may not be flat."""


def _back_across(
    later: _Undetermined, reanchoring: Reanchoring
) -> tuple[_Undetermined, tuple[Crossing, _Undetermined]]:
    """Take the undetermined directions from a reanchoring's new coefficients δ' to its old ones δ.

    A change in δ' changes δ by δ' J_δᵀ basis, where J_δ is the block of J from δ' to c.

    This is a step of `each_step`. Its outputs are how the smoother should cross the reanchoring,
    and the directions as they were under the reanchoring's own anchor.
    """
    xp = namespace(reanchoring.L)
    n = reanchoring.L.shape[-1]
    to_c = reanchoring.J[..., n:, n:].mT
    moved = mm(later.free, to_c, reanchoring.basis)

    # The echelon form rescales the directions, and their rounding would grow with them. So each
    # entry is judged by the largest term of its row, and at the threshold of a long sum.
    term_sizes = mm(xp.abs(later.free), xp.abs(to_c), xp.abs(reanchoring.basis))
    row_sizes = xp.max(term_sizes, axis=-1, keepdims=True) * indicator(term_sizes > 0, term_sizes)
    sizes = row_sizes * negligible(row_sizes) / epsilon(row_sizes)
    free, _, _, dual = echelon(moved, sizes, xp.ones_like(sizes[..., :1, :]))

    # What the smoother would put along these directions means nothing, and could grow without
    # bound from anchor to anchor. It is projected away.
    off_free = eye(free.shape[-1], later.free) - mm(dual.mT, free)
    projection = block_diagonal(eye(n, later.free), off_free)
    shift, J, B = reanchoring.backwards()
    crossing = (mm(shift, projection), mm(projection.mT, J), mm(projection.mT, B))

    unclear = mm(later.unclear, xp.abs(to_c), xp.abs(reanchoring.basis))
    earlier = _Undetermined(free=free, unclear=unclear / or_one(row_norms(unclear)))
    return earlier, (crossing, later)


def in_the_past(
    stretches: Sequence[Stretch], coefficients: Coefficients
) -> tuple[Array, list[Crossing | None]]:
    """Return each step's flat directions given all data, and how to cross each reanchoring.

    `coefficients` are those after the last step. The directions are columns, (*batch, T, n, d).
    No innovation depends on such a direction, so it moves the smoothed state just as it moves the
    filtered one, and the filter's M gives its effect.
    """
    d = stretches[0].white.shape[-2] - 1
    free = pad(coefficients.free, bottom=d - coefficients.free.shape[-2])
    undetermined = _Undetermined(free=free, unclear=coefficients.unclear)

    flats = []
    crossings = []
    # The steps under an anchor are all judged by its evidence at the last of those steps.
    unknowns = None
    for stretch in reversed(stretches):
        if unknowns is None:
            unknowns = stretch.unknowns if stretch.running is None else stretch.running
        assert unknowns is not None
        assert unknowns.rounding is not None

        if stretch.reanchoring is None:
            crossing = None
            here = undetermined
        else:
            undetermined, (crossing, here) = each_step(
                _back_across, undetermined, stretch.reanchoring, stretch.length, reverse=True
            )
        mixing = solve_coefficients(unknowns).mixing
        flat = flat_in_the_state(here.free, here.unclear, stretch.mean, unknowns.rounding, mixing)
        flats.append(flat)
        crossings.append(crossing)
        if stretch.reanchoring is not None:
            unknowns = None
    return in_sequence(flats[::-1]), crossings[::-1]


def in_the_future(flat: Array, A: Array, length: int) -> Array:
    """Return the flat directions, as columns, after each of the next `length` transitions A."""

    def step(flat: Array, A: Array) -> tuple[Array, tuple[Array]]:
        moved = carried(A, flat)
        # Only the span matters, and columns of unit length neither overflow nor fade away.
        lengths = row_norms(moved.mT).mT
        return moved / or_one(lengths), (moved,)

    _, (flats,) = scan(step, flat[..., 0, :, :], (A,), length)
    return flats


def beyond_range(solution: Solution) -> Solution:
    """Report as diffuse, in all states, the steps whose smoothed state has overflowed.

    Looking back, a direction that decays before a sensor first sees it grows without bound.
    """
    mean = solution.mean
    xp = namespace(mean)
    n = mean.shape[-1]
    overflowed = ~xp.isfinite(total(mean) + solution.over_time(lambda piece: total(piece.Z)))

    # Where the forward pass has failed, NaN must stay. A flat direction makes the log-likelihood
    # NaN too, so the count of those directions is the better witness where there is one.
    witness = solution.log_likelihood if solution.unpinned is None else solution.unpinned
    out_of_range = overflowed & ~xp.isnan(witness)

    flat = generic_direction(indicator(out_of_range, mean) + zeros((1, n), mean)).mT
    if solution.flat is not None:
        flat = solution.flat + flat
    zero = xp.zeros_like(mean[..., :1, :1, :1])
    return solution._replace(
        mean=xp.where(out_of_range, zero, mean),
        extra=tree_map(finite_or_zero, solution.extra),
        pieces=tuple(piece._replace(Z=finite_or_zero(piece.Z)) for piece in solution.pieces),
        flat=flat,
    )
