"""The posterior of the diffuse coefficients δ, and what it makes of the state and the likelihood.

Where the data pin all directions down, δ is Gaussian: δ = δ̂ + η @ spread, with η standard normal.
Putting that into x = a + δ M + z Lᵀ gives the augmented filter's estimate of the state,

    E[x] = a + δ̂ M,        Cov(x) = L Lᵀ + (spread M)ᵀ (spread M).

With the information matrix S and the sum of squares q of `unknowns.py`, the innovations add

    log ∫ exp(−q(δ) / 2) dδ / (2π)^(d/2) = −(log det S + q(δ̂)) / 2

to the log-likelihood, which makes it Durbin and Koopman's diffuse log-likelihood.

Where some directions are still flat, all this holds for the part of δ that is orthogonal to them.
The state is then diffuse along their images under M. In this file, every direction that is not
pinned down counts as flat.
"""

from __future__ import annotations

import math

from ..._backend import Array, Record, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    constant,
    diagonal_matrix,
    epsilon,
    hstack,
    indicator,
    log_determinant,
    lq,
    mm,
    negligible,
    or_one,
    pad,
    plus,
    row_norms,
    solve_lower,
    total,
    vstack,
)
from .directions import Directions, diagonalise
from .unknowns import RoundingEstimate, Unknowns

_STRICTER_FOR_STATES = 32
"""A flat direction's effect on a state is taken for rounding only if it is so many times smaller
than `negligible` asks. The value is empirical."""


class Coefficients(Record):
    """What the data say about δ. The last three fields are None if no direction can be flat."""

    mixing: Array
    """(d + 1, d + 1): [spread 0; δ̂ 1]. See `resolve` for its product with an augmented mean."""
    log_density: Array
    """(1, 1): the part of the log-likelihood that comes from the whitened innovations."""
    unpinned: Array = None
    """(1, 1): how many directions are still flat."""
    free: Array = None
    """(d, d): orthonormal rows that span the flat directions, and a zero row for each other."""
    unclear: Array = None
    """(1, d): the size of each coefficient in the directions that may or may not be flat."""


def solve_coefficients(unknowns: Unknowns, directions: Directions | None = None) -> Coefficients:
    """Solve the least-squares problem. Along flat directions, δ̂ is left at 0.

    `directions` is the diagonal form of the same evidence, if the caller has it already.
    """
    if directions is None:
        directions = diagonalise(unknowns)
    if unknowns.rounding is not None:
        return _solve_singular(directions, unknowns.deferred)

    # Each strength is 1, so the basis is itself a factor of δ's covariance.
    log_density = plus(directions.log_volume - directions.misfit / 2, unknowns.deferred)
    mixing = _mixing(directions.basis, directions.residual, log_density)
    return Coefficients(mixing=mixing, log_density=log_density)


def _mixing(spread: Array, residual: Array, log_density: Array) -> Array:
    """Return [spread 0; δ̂ 1], with δ̂ = −residual @ spread. `log_density` gives the 1 its batch."""
    estimate = -mm(residual, spread)
    one = namespace(spread).ones_like(log_density)
    return vstack([pad(spread, right=1), hstack([estimate, one])])


def _solve_singular(directions: Directions, deferred: Array | None) -> Coefficients:
    """Solve a problem in which some directions may be flat.

    Each pinned direction adds basis_j / strength_j to the spread, less its part along the flat
    ones. The likelihood is integrated over the complement of the flat directions, which gives

        log |det basis| − log vol(flat rows of the basis) − Σ_pinned log strength_j
                        − (misfit + Σ_flat residual_j²) / 2.
    """
    xp = namespace(directions.basis)
    pinned = directions.pinned
    flat = 1 - pinned
    unpinned = total(flat)
    strength = or_one(pinned * directions.strength)

    # This triangle makes the flat rows orthonormal, and its determinant is their volume. The extra
    # columns keep it invertible: they put a 1 in the place of each pinned row.
    flat_rows = flat * directions.basis
    triangle = lq(hstack([flat_rows, diagonal_matrix(pinned + epsilon(flat))]))
    free = solve_lower(triangle, flat_rows)

    pinned_rows = pinned * directions.basis / strength
    spread = pinned_rows - mm(pinned_rows, free.mT, free)

    log_density = (
        directions.log_volume
        - directions.misfit / 2
        - total(flat.mT * directions.residual**2) / 2
        - total(xp.log(strength))
        - log_determinant(triangle)
    )
    if deferred is not None:
        log_density = log_density + deferred * indicator(unpinned == 0, log_density)
    return Coefficients(
        mixing=_mixing(spread, directions.residual, log_density),
        log_density=log_density,
        unpinned=unpinned,
        free=free,
        unclear=_unclear(directions, pinned),
    )


def _unclear(directions: Directions, pinned: Array) -> Array:
    """Return each coefficient's size in the weak directions, if their rank is in doubt, or else 0.

    The rank is in doubt where the strengths fade into rounding with no gap between them. Slow
    waves do so at first. Their weakest directions are not flat, but cannot be computed.
    """
    xp = namespace(pinned)
    error = directions.error
    threshold = negligible(error) ** tolerances.DIFFUSE_WEAK_DIRECTION
    weak = indicator(directions.strength < threshold * error, error)
    weak_on_both_sides = (total(weak * pinned) > 0) & (total(weak * (1 - pinned)) > 0)
    seen_but_unpinned = total(directions.seen - pinned) > 0
    in_doubt = indicator(weak_on_both_sides | seen_but_unpinned, error)
    return in_doubt * xp.max(weak * xp.abs(directions.basis), axis=-2, keepdims=True)


def resolve(augmented: Array, coefficients: Coefficients) -> tuple[Array, Array]:
    """Put the posterior of δ into an augmented mean [M; a].

    Returns the mean a + δ̂ M, (1, n), and the columns (spread M)ᵀ, (n, d), that the uncertainty
    of δ adds to the state's factor.
    """
    mixed = mm(coefficients.mixing, augmented)
    return mixed[..., -1:, :], mixed[..., :-1, :].mT


def generic_direction(sizes: Array) -> Array:
    """Turn a row of sizes into a direction in which a sensor's weights are unlikely to cancel.

    Each size is multiplied by a fixed number between 1 and 3, and those follow no simple pattern.
    """
    return sizes * constant([[2 + math.cos(i * i) for i in range(sizes.shape[-1])]], sizes)


def flat_in_the_state(
    free: Array, unclear: Array, augmented: Array, rounding: RoundingEstimate, mixing: Array
) -> Array:
    """Return (free @ M)ᵀ: as columns, the directions in which the flat ones move the state.

    `free`, `unclear` and `mixing` are as in `Coefficients`. A state that is moved only by rounding
    gets a row of exact zeros, since any other entry would make its variance infinite. The states
    that the `unclear` directions move get an entry in the last column, and so count as diffuse.
    """
    xp = namespace(augmented)
    M = augmented[..., :-1, :]
    scale = rounding.scale
    flat = mm(free, M)

    # An error in the evidence leaks the pinned directions into the free ones. That moves a state
    # by the error times the standard deviation which the pinned directions give that state.
    pinned_std = row_norms(mm(mixing[..., :-1, :], augmented).mT).mT
    cap = scale * negligible(augmented) ** tolerances.DIFFUSE_LARGEST_LEAK
    leak = xp.minimum(scale + pinned_std, cap)
    term_sizes = mm(xp.abs(free), xp.abs(M)) + mm(xp.abs(free), rounding.error) * leak

    # The gain of a masked entry need not be exactly zero, so a trace of each direction's largest
    # entry may show in any state.
    peak = xp.max(xp.abs(flat) / scale, axis=-1, keepdims=True)
    term_sizes = term_sizes + epsilon(augmented) * peak * scale

    threshold = negligible(augmented, rounding.matrix_error_in_eps) / _STRICTER_FOR_STATES
    moved = xp.any(xp.abs(flat) > threshold * term_sizes, axis=-2, keepdims=True)
    in_doubt = pad(generic_direction(mm(unclear, xp.abs(M))), top=flat.shape[-2] - 1)
    return (flat * indicator(moved, augmented) + in_doubt).mT


def flat_directions(
    augmented: Array, coefficients: Coefficients, unknowns: Unknowns
) -> Array | None:
    """Return the directions of the state that are still flat, (n, d), or None if none can be."""
    if unknowns.rounding is None:
        return None
    return flat_in_the_state(
        coefficients.free, coefficients.unclear, augmented, unknowns.rounding, coefficients.mixing
    )
