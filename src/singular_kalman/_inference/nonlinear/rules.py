"""The rules, each of which turns a function and a Gaussian into a linear map with more noise."""

from __future__ import annotations

import math

from ..._backend import Array, all_true_if_cheap, backend, detach, namespace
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
from .calls import arguments
from .differences import behind, by_differences, in_front
from .point import Around
from .prepared import Bound


def differentiated(f: Bound, x: Array, u: Array | None) -> tuple[Array, Array] | None:
    """Return the value and the Jacobian that the user or autodiff gives, if either does."""
    given = arguments(x, u)
    if f.jacobian is not None:
        return f.function(*given)[..., None, :], f.jacobian(*given)
    found = backend(x).jacobian(f.function, *given)
    return None if found is None else (found[0][..., None, :], found[1])


def taylor(f: Bound, around: Around, u: Array | None, search: bool = True) -> tuple[Array, Array]:
    """Return the value and the Jacobian at the mean."""
    found = None if f.by_differences else detach(differentiated(f, around.mean, u))
    if found is None:
        return detach(f(around.mean, u)), by_differences(f, around, u, search)
    value, J = found
    # In reverse mode, a NaN in one output or in a branch that is not taken spoils all slopes.
    if f.jacobian is None and all_true_if_cheap(finite := namespace(J).isfinite(J)) is False:
        J = namespace(J).where(finite, J, by_differences(f, around, u))
    return value, J


def sigma_moments(f: Bound, x: Array, L: Array, u: Array | None, J: Array) -> tuple[Array, ...]:
    """Evaluate at x and x ± √n L: the unscented transform with α = 1, β = 2 and κ = 0.

    Returns the mean, the odd part D, which stands for the matrix times L, and a factor of what no
    matrix explains. No weight is negative, so nothing is downdated. An angle may move by more than
    half a turn where the matrix J says that it does.
    """
    xp, n = namespace(x), x.shape[-1]
    reach = math.sqrt(n) * L.mT
    values = behind(f(in_front(vstack([x, x + reach, x - reach])), u))
    centre = values[..., :1, :]
    moves = f.wrapped(values[..., 1:, :] - centre)
    if f.turns is not None:
        miss = mm(vstack([reach, -reach]), J.mT) - moves
        moves = moves + f.whole_turns(miss) * indicator(xp.abs(f.wrapped(miss)) < 0.25, x)
    upper, lower = moves[..., :n, :], moves[..., n:, :]
    even = (upper + lower) / 2
    shift = xp.sum(even, axis=-2, keepdims=True) / n
    residual = vstack([(even - shift) / math.sqrt(n), math.sqrt(2) * shift])
    return centre + shift, (upper - lower).mT / (2 * math.sqrt(n)), residual.mT


def _triangle(around: Around) -> tuple[Array, Array]:
    """Return the Cholesky factor, and a triangle that has a unit row for each of its zero pivots.

    Where a state follows from those before it, to half the digits, its column is zero. A plain
    decomposition would leave the later columns to rounding.
    """
    std = around.std().mT
    root, n, eps = around.root * indicator(std > 0, std), std.shape[-2], epsilon(std)
    L, size = lq(root), std / (margin(std) * math.sqrt(eps))
    if all_true_if_cheap(clearly_invertible(L, size)):
        return L, L
    kept, _ = eliminate(L, diagonal_matrix(size), namespace(std).ones_like(std))
    lower = lq(vstack([hstack([kept * L, diagonal_matrix(1 - kept)]), pad(L, right=n)]))
    return lower[..., n:, :n], lower[..., :n, :n]


def unscented(f: Bound, around: Around, u: Array | None) -> tuple[Array, Array, Array]:
    """Return the mean, the matrix that fits the sigma points, and a factor of the fit's residual.

    The points correct the Jacobian. So that stands where they have no spread, where they show only
    rounding, and wholly while a direction is flat.
    """
    xp, x, (L, triangle) = namespace(around.mean), around.mean, _triangle(around)
    value, J = taylor(f, around, u, search=around.flat is not None)
    if around.flat is None:
        J = finite_or_zero(J)
    else:
        proper = total(xp.abs(around.flat)) == 0
        J, L = xp.where(proper, finite_or_zero(J), J), L * indicator(proper, L)
    mean, D, residual = detach(sigma_moments(f, x, L, u, J))
    terms = xp.abs(value.mT) + mm(xp.abs(J), xp.abs(x.mT) + row_norms(L))
    rounding = 4 * epsilon(x) * terms

    def real(part: Array) -> Array:
        return part * indicator(xp.abs(part) > rounding, x)

    return mean, J + mm(real(D - mm(J, L)), invert_lower(triangle)), real(residual)
