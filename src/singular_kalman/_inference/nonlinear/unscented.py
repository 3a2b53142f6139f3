"""The unscented rule, as a linear map with more noise.

For a Gaussian with the mean x and the Cholesky factor L, the *sigma points* are x itself and
x ± √n L_i, for each column L_i. This is the unscented transform with α = 1, β = 2 and κ = 0. A
matrix is fitted to the function's values there, and what no matrix explains becomes noise.
"""

from __future__ import annotations

import math

from ..._backend import Array, all_true_if_cheap, detach, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    diagonal_matrix,
    epsilon,
    finite_or_zero,
    hstack,
    indicator,
    invert_lower,
    lq,
    mm,
    pad,
    row_norms,
    total,
    vstack,
)
from ..._linalg.ranks import clearly_invertible, eliminate, margin
from .differences import evaluate_at_rows
from .point import LinearisationPoint
from .prepared import PreparedFunction
from .taylor import taylor_expansion

_ANGLE_AGREEMENT = 0.25
"""The Jacobian decides an angle's whole turns if it predicts the angle to within so many radians.

The value is empirical.
"""

_ROUNDINGS = 4
"""What the sigma points show is dropped below so many roundings of the function's terms."""


def sigma_moments(
    f: PreparedFunction, x: Array, L: Array, u: Array | None, J: Array
) -> tuple[Array, Array, Array]:
    """Return the unscented transform's mean, and its covariance as D Dᵀ + E Eᵀ.

    Split the change of f at each pair of sigma points into an odd and an even part,

        f(x ± √n L_i) − f(x) = ± o_i + e_i,

    and let ē be the mean of the e_i. The Jacobian J serves only to count the turns of angles.

    Returns
    -------
    mean : (..., 1, rows)
        f(x) + ē.
    D : (..., rows, n)
        The columns o_i / √n. For a linear function, this is the matrix times L.
    E : (..., rows, n + 1)
        The columns (e_i − ē) / √n and √2 ē, which no matrix explains. No weight is negative, so
        nothing has to be downdated.
    """
    xp = namespace(x)
    n = x.shape[-1]
    offsets = math.sqrt(n) * L.mT
    values = evaluate_at_rows(f, vstack([x, x + offsets, x - offsets]), u)
    centre = values[..., :1, :]
    changes = f.wrapped(values[..., 1:, :] - centre)
    if f.turns is not None:
        # An angle may move by more than half a turn, where the Jacobian says that it does.
        discrepancy = mm(vstack([offsets, -offsets]), J.mT) - changes
        turns = f.whole_turns(discrepancy)
        agrees = xp.abs(f.wrapped(discrepancy)) < _ANGLE_AGREEMENT
        changes = changes + turns * indicator(agrees, x)

    above = changes[..., :n, :]
    below = changes[..., n:, :]
    even = (above + below) / 2
    mean_even = xp.sum(even, axis=-2, keepdims=True) / n
    residual = vstack([(even - mean_even) / math.sqrt(n), math.sqrt(2) * mean_even])
    mean = centre + mean_even
    D = (above - below).mT / (2 * math.sqrt(n))
    return mean, D, residual.mT


def _cholesky_factors(point: LinearisationPoint) -> tuple[Array, Array]:
    """Return the point's Cholesky factor L, and an invertible triangle to divide by in its place.

    A state is redundant if those before it determine it to half the digits. Its column of L is
    then zero, and its row of the invertible triangle is that of the identity. A plain
    decomposition would leave the columns after such a state to rounding.
    """
    std = point.std().mT
    n = std.shape[-2]
    L = lq(point.root * indicator(std > 0, std))

    # `eliminate` drops a pivot below margin × ε × error, which for this error is √ε × std.
    error = std / (margin(std) * epsilon(std) ** (1 - tolerances.SIGMA_POINT_PIVOT))
    if all_true_if_cheap(clearly_invertible(L, error)):
        return L, L

    # Each redundant state is replaced by a unit noise of its own, which makes the upper block
    # invertible. The same rotations then turn L, in the lower block, into the factor wanted.
    kept, _ = eliminate(L, diagonal_matrix(error), namespace(std).ones_like(std))
    regularised = hstack([kept * L, diagonal_matrix(1 - kept)])
    lower = lq(vstack([regularised, pad(L, right=n)]))
    return lower[..., n:, :n], lower[..., :n, :n]


def unscented_fit(
    f: PreparedFunction, point: LinearisationPoint, u: Array | None
) -> tuple[Array, Array, Array]:
    """Return the mean of f, the matrix that fits the sigma points, and a factor of the residual.

    With D and E from `sigma_moments`, the factor is E. The textbook's matrix D L⁻¹ is formed as a
    correction of the Jacobian J,

        J + (D − J L) L⁻¹,

    so J stands along directions without spread, and where the points show only rounding. A series
    that still has a flat direction takes J alone, as the extended rule does.
    """
    x = point.mean
    xp = namespace(x)
    L, invertible = _cholesky_factors(point)
    value, J = taylor_expansion(f, point, u, search=point.flat is not None)

    # A slope that is not finite can be left to the sigma points, unless a direction is flat.
    if point.flat is None:
        J = finite_or_zero(J)
    else:
        is_proper = total(xp.abs(point.flat)) == 0
        J = xp.where(is_proper, finite_or_zero(J), J)
        L = L * indicator(is_proper, L)

    mean, D, E = detach(sigma_moments(f, x, L, u, J))
    magnitude = xp.abs(value.mT) + mm(xp.abs(J), xp.abs(x.mT) + row_norms(L))
    rounding = _ROUNDINGS * epsilon(x) * magnitude

    def beyond_rounding(columns: Array) -> Array:
        return columns * indicator(xp.abs(columns) > rounding, x)

    correction = mm(beyond_rounding(D - mm(J, L)), invert_lower(invertible))
    return mean, J + correction, beyond_rounding(E)
