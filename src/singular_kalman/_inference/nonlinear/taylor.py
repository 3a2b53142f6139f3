"""A function's value and Jacobian at the mean, which the extended and iterated rules use.

The Jacobian is the user's if there is one, or else that of autodiff, or else that of differences.
"""

from __future__ import annotations

from ..._backend import Array, all_true_if_cheap, backend, detach, namespace
from .calls import arguments
from .differences import jacobian_by_differences
from .point import LinearisationPoint
from .prepared import PreparedFunction


def exact_expansion(f: PreparedFunction, x: Array, u: Array | None) -> tuple[Array, Array] | None:
    """Return f(x), (..., 1, rows), and the user's or autodiff's Jacobian, (..., rows, n).

    Both keep their derivatives. The result is None if there is no such Jacobian.
    """
    vectors = arguments(x, u)
    if f.jacobian is not None:
        return f.function(*vectors)[..., None, :], f.jacobian(*vectors)
    expansion = backend(x).jacobian(f.function, *vectors)
    if expansion is None:
        return None
    value, J = expansion
    return value[..., None, :], J


def taylor_expansion(
    f: PreparedFunction, point: LinearisationPoint, u: Array | None, search: bool = True
) -> tuple[Array, Array]:
    """Return the value and the Jacobian at the point's mean, without their derivatives.

    `search` lets differences look for a better step; see `jacobian_by_differences`.
    """
    expansion = None
    if not f.by_differences:
        expansion = detach(exact_expansion(f, point.mean, u))
    if expansion is None:
        value = detach(f(point.mean, u))
        return value, jacobian_by_differences(f, point, u, search)

    value, J = expansion
    if f.jacobian is None:
        # In reverse mode, a NaN in one output or in a branch that is not taken spoils all slopes.
        xp = namespace(J)
        finite = xp.isfinite(J)
        if all_true_if_cheap(finite) is False:
            J = xp.where(finite, J, jacobian_by_differences(f, point, u))
    return value, J
