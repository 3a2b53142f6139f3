"""The posterior of a diffuse start's coefficients δ in covariance form, for autodiff alone.

As in `diffuse/unknowns.py`, the data's evidence about δ is the sum of squares

    q(δ) = Σ_t |(δ, 1) @ white_t|².

The twin solves its normal equations, which are smooth even while some directions are flat. Those
square the condition number, so they are set up in coordinates c in which they are nearly the
identity. As in `whitening.py`, the coordinates come from a square-root pass, and are constants.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import Array, backend, detach, namespace, scan
from ..._linalg import tolerances
from ..._linalg.matrices import (
    constant,
    decompose,
    diagonal_matrix,
    epsilon,
    eye,
    finite_or_zero,
    gram,
    hstack,
    indicator,
    invert_lower,
    log_determinant,
    mm,
    negligible,
    or_one,
    pad,
    solve_lower,
    symmetric,
    total,
    vstack,
    zeros,
)
from ..._linalg.timelines import shifted
from ..diffuse.coefficients import Coefficients
from ..diffuse.unknowns import Unknowns, evidence_at_each_step
from ..schedule.strategy import choose_chains


class _Coordinates(NamedTuple):
    """The coordinates c after each step. Shapes leave out the batch and the time."""

    to_delta: Array
    """(d + 1, d + 1): (δ, 1) = (c, 1) @ to_delta."""
    from_delta: Array
    """(d + 1, d + 1): its inverse."""
    flat: Array
    """(d, 1): 1 for each entry of c of which the data say nothing, and else 0."""
    log_volume: Array
    """(1, 1): log |det to_delta|."""


def posterior_of_coefficients(white: Array, redundant: Array) -> Coefficients:
    """Return the posterior of δ after each step, from the augmented whitened innovations.

    `redundant`, (d, 1), is 1 for a coefficient without effect, which gets a standard normal prior.
    """
    prior = diagonal_matrix(redundant)
    coordinates = _find_coordinates(detach(white), prior)
    length, rows, _ = white.shape[-3:]

    # The evidence is Σ white whiteᵀ. Each step brings it into its own coordinates.
    identity = eye(rows, white)[None, ...]
    change = mm(coordinates.to_delta, shifted(identity, coordinates.from_delta))
    added = gram(mm(coordinates.to_delta, white))

    def step(before: Array, change: Array, added: Array) -> tuple[Array, tuple[Array]]:
        after = mm(change, before, change.mT) + added
        return after, (after,)

    start = pad(prior, right=1, bottom=1)[..., 0, :, :]
    _, (evidence,) = scan(step, start, (change, added), length)
    return _solve_normal_equations(evidence, coordinates)


def _find_coordinates(white: Array, prior: Array) -> _Coordinates:
    """Centre δ on its estimate, and give each direction that the data have seen the variance 1.

    With q(δ) = |δ @ factor + data|² + constant and factor = U Σ Vᵀ, that is c = δ U Σ + data V. A
    flat direction keeps the length 1, and is not shifted.
    """
    xp = namespace(white)
    d = prior.shape[-1]
    chains = choose_chains("auto", white, white, sets=math.prod(white.shape[:-3]))
    no_data = Unknowns(factor=prior, data=zeros((1, 1, d + 1), white), rounding=None)
    evidence = evidence_at_each_step(no_data, white, chains)

    U, values, Vt = decompose("svd", finite_or_zero(evidence.factor))
    strength = values[..., None, :]
    rounding = negligible(white) * (1 + strength[..., :1])
    surely_seen = constant(epsilon(white) ** tolerances.TWIN_SEEN_STRENGTH, white)
    seen = indicator(strength > xp.minimum(rounding, surely_seen), white)
    unit = or_one(seen * strength)

    basis = (U / unit).mT
    shift = seen * mm(evidence.data[..., :d], Vt.mT)
    one = constant([[1.0]], white)
    return _Coordinates(
        to_delta=vstack([pad(basis, right=1), hstack([-mm(shift, basis), one])]),
        from_delta=vstack([pad(U * unit, right=1), hstack([shift, one])]),
        flat=1 - seen.mT,
        log_volume=-total(xp.log(unit)),
    )


def _solve_normal_equations(evidence: Array, coordinates: _Coordinates) -> Coefficients:
    """Solve for δ, from the evidence [S sᵀ; s q] about c.

    The information matrix S is singular while a direction is flat. Its null space moves with the
    parameters, and is only approximately that of the constant projector Π₀ = diag(flat). But any v
    with S v = 0 satisfies v = (S + Π₀)⁻¹ Π₀ v. So while the rank stays the same,

        the rows of Π₀ (S + Π₀)⁻¹ span the null space,
        ĉ = −s (S + Π₀)⁻¹ and Cov(c) = (S + Π₀)⁻¹, apart from their parts along it.

    As in `diffuse/coefficients.py`, those parts are removed by a projection that is orthogonal in
    δ, and the log-density is that of the orthogonal complement.
    """
    d = evidence.shape[-1] - 1
    S = evidence[..., :d, :d]
    s = evidence[..., d:, :d]
    q = evidence[..., d:, d:]
    flat = coordinates.flat
    to_delta = coordinates.to_delta[..., :d]

    lower = _cholesky(S + diagonal_matrix(flat))
    root = invert_lower(lower)  # rootᵀ root = (S + Π₀)⁻¹
    explained = mm(s, root.mT)
    spread = mm(root, to_delta[..., :d, :])
    estimate = to_delta[..., d:, :] - mm(explained, spread)

    flat_rows = flat * mm(root.mT, spread)
    flat_volume = _cholesky(gram(flat_rows) + diagonal_matrix(1 - flat))
    free = solve_lower(flat_volume, flat_rows)
    rows = vstack([spread, estimate])
    rows = rows - mm(rows, free.mT, free)

    misfit = q - total(explained * explained)
    log_volume = coordinates.log_volume - log_determinant(lower) - log_determinant(flat_volume)
    last_column = eye(d + 1, rows)[:, d:]
    return Coefficients(mixing=hstack([rows, last_column]), log_density=log_volume - misfit / 2)


def _cholesky(x: Array) -> Array:
    return backend(x).cholesky(symmetric(x))
