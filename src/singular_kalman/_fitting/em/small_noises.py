"""Noises that are so small that EM seems to have converged.

EM moves an equation by a share of its noise, which goes to zero as the noise does. So its steps can
be tiny far from the maximum. The small direction may be any mix of a group's rows, while each row
looks noisy enough.

To tell, a direction is measured against the likelihood's own scale, and not against the noise. That
scale is H = −2 G_Q, where G_Q is the gradient in the covariance for data that equal their mean. A
*unit direction* is a vector v in the range of the noise with vᵀ H v = 1. Two things follow from it:

- whether a wider noise along some v would gain for sure, in which case EM leaps there;
- how much the matrix and the offset could still gain in directions that EM cannot move them in.

F is the factor of a group's noise. G, N and S are as in `expectation.py`.
"""

from __future__ import annotations

from ..._backend import Array, compiled, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    decompose,
    diagonal,
    epsilon,
    hstack,
    indicator,
    lq,
    mm,
    or_one,
    row_sums,
    symmetric,
)
from .expectation import GroupSums
from .groups import Groups
from .maximisation import whitening

_TOO_MANY_STEPS = 1e4
"""A direction is out of reach if EM would need about this many steps to move along it."""


def _unit_directions(F: Array, H: Array) -> Array:
    """Return W, (g, r, r), with (F W)ᵀ H (F W) = I, but for zero columns where H is singular.

    Fᵀ H F would lose the small directions, so F is first made orthonormal in the units of H.
    """
    xp = namespace(F)
    eps = epsilon(F)
    _, sizes, Vt = decompose("svd", xp.sqrt(xp.abs(diagonal(H))) * F, full_matrices=False)
    # The least size only keeps the division finite, and is far below any that has digits.
    least_size = eps * or_one(sizes[:, :1]) * eps
    to_orthonormal = Vt.mT / xp.maximum(sizes, least_size)[:, None, :]
    orthonormal = mm(F, to_orthonormal)

    values, vectors = decompose("eigh", symmetric(mm(orthonormal.mT, H, orthonormal)))
    informed = indicator(values > eps**tolerances.EM_SUMS_ERROR, F)
    inverse_roots = informed / xp.sqrt(or_one(informed * values))
    return mm(to_orthonormal, vectors * inverse_roots[:, None, :])


def _widen(groups: Groups, sums: GroupSums, W: Array) -> tuple[Groups, Array]:
    """Widen the noise of one group along one unit direction, and return the sure gain too.

    Write the slope of the log-likelihood along v vᵀ as vᵀ G_Q v = (a − 1) / 2. If a > 1, adding
    (√a − 1) v vᵀ to the covariance gains at least (√a − 1)² / 2. The direction with the largest a
    in the whole stack is taken, since the bound holds for one direction at a time.
    """
    xp = namespace(W)
    V = mm(groups.factor(), W)
    twice_the_slopes = groups.learns_noise * symmetric(mm(V.mT, sums.noise_gradient, V))
    eigenvalues, vectors = decompose("eigh", twice_the_slopes)
    excess = eigenvalues[:, -1]  # This is each group's largest a − 1.
    added_variance = xp.sqrt(1 + excess * indicator(excess > 0, W)) - 1

    # Masks pick the first of the best groups, since compiled code cannot branch on values.
    largest = xp.max(added_variance)
    is_best = indicator(added_variance == largest, W)
    is_first = indicator(xp.cumulative_sum(is_best) == 1, W)
    added_std = xp.sqrt(added_variance * is_best * is_first)[:, None, None]

    new_column = mm(groups.mix, added_std * mm(W, vectors[..., -1:]))
    mix = lq(hstack([groups.mix, new_column]))
    return groups._replace(mix=mix), largest**2 / 2


def _out_of_reach(groups: Groups, sums: GroupSums, W: Array) -> Array:
    """Return about what the matrix and the offset would gain along the directions that are slow.

    That is the gain of a Newton step with the curvature H ⊗ S / N. EM's own step takes the
    curvature to be (F Fᵀ)⁻¹ ⊗ S. Along a singular vector of W with the singular value σ, it is thus
    too short by the factor N σ², which is about the number of steps that EM would need.
    """
    xp = namespace(W)
    _, sizes, Vt = decompose("svd", W, full_matrices=False)
    directions = mm(groups.factor(), mm(W, Vt.mT))
    slopes = mm(directions.mT, sums.gradient, whitening(groups, sums))
    is_slow = indicator(sizes[..., None] * xp.sqrt(sums.count) > _TOO_MANY_STEPS**0.5, W)
    return xp.sum(is_slow * sums.count * row_sums(slopes**2)) / 2


@compiled
def examine(
    groups: Groups, sums: GroupSums, without_data: GroupSums
) -> tuple[Groups, Array, Array]:
    """Look in a stack for noises that are too small.

    `sums` are those of the data, and `without_data` those of data that equal their mean.

    Returns
    -------
    wider : Groups
        The stack with the one direction of noise widened that gains most for sure.
    gain : scalar array
        That gain, which is 0 if no direction should be wider.
    out_of_reach : scalar array
        About what the matrices and offsets would gain if EM could move them.
    """
    W = _unit_directions(groups.factor(), -without_data.noise_gradient)
    wider, gain = _widen(groups, sums, W)
    return wider, gain, _out_of_reach(groups, sums, W)
