"""Evaluating an equation at all steps of a known path, in one call of its function.

A *path* is the states that the equation is given, (*batch, T, 1, n). For a transition, these are
the states that it leads from.
"""

from __future__ import annotations

from typing import Any

from ..._backend import Array, backend, detach, namespace, tree_map
from ..._kalman.reduction.scales import first_positive
from ..._linalg.matrices import broadcast, hstack, mm, move_axis, plus
from .equations import ModelEquation
from .point import LinearisationPoint
from .probes import autodiff_follows
from .taylor import exact_expansion, taylor_expansion
from .user_errors import AtStep


def _time_first(tree: Any, path: Array) -> Any:
    """Broadcast each array of a tree along a path, and move time before the batch axes.

    The batch axes then meet those of any array that a function closes over.
    """
    return tree_map(lambda x: move_axis(broadcast(x, path.shape[:-2]), -3, 0), tree)


def values_along(equation: ModelEquation, path: Array) -> Array:
    """Return the equation's value without noise at each step, (*batch, T, 1, rows)."""
    if equation.f is None:
        return plus(mm(path, equation.matrix.mT), equation.offset)
    x, u = _time_first((path, equation.inputs), path)
    with AtStep(None):
        values = equation.f(x, u)
    return move_axis(detach(values), 0, -3)


def noise_along(equation: ModelEquation, path: Array) -> Array:
    """Return the factor of the equation's noise at each step, (..., time, rows, k)."""
    if equation.f is None or equation.f.factor is None:
        return equation.noise
    x, u = _time_first((path, equation.inputs), path)
    with AtStep(None):
        factors = equation.f.noise_at(x, u, None)
    return move_axis(detach(factors), 0, -3)


def expansion_along(equation: ModelEquation, points: LinearisationPoint) -> tuple[Array, Array]:
    """Return the value and the Jacobian at each step, whatever the equation's rule.

    The arrays of `points` have a time axis, and their mean is the path.
    """
    path = points.mean
    if equation.f is None:
        return values_along(equation, path), equation.matrix
    u, stacked_points = _time_first((equation.inputs, points), path)
    with AtStep(None):
        values, jacobians = taylor_expansion(equation.f, stacked_points, u)
    return move_axis(values, 0, -3), move_axis(jacobians, 0, -3)


def parameters_along(equation: ModelEquation, path: Array | None) -> tuple[Array, ...]:
    """Return arrays that depend on all that the equation's functions close over, along a path.

    They show whether a derivative may be taken in a parameter that the model itself does not hold.
    """
    if equation.f is None or path is None or not backend(path).differentiates:
        return ()
    x, u = _time_first((path, equation.inputs), path)
    with AtStep(None):
        return equation.f.closed_over(x, u)


def autodiff_follows_along(
    equation: ModelEquation, path: Array | None, spread: Array, *, with_jacobian: bool
) -> bool:
    """Tell whether autodiff sees all of the function along a path, and if asked, of its Jacobian.

    `spread`, (..., time, 1, n), sets the step of the differences that autodiff is compared with.
    """
    f = equation.f
    if f is None or path is None or not backend(path).records_as_it_runs:
        return True
    xp = namespace(path)
    states, u = _time_first(detach((path, equation.inputs)), path)
    largest_spread = first_positive(xp.max(spread, axis=-3))

    def outputs(vectors: Array) -> Array:
        """Return the values, and the entries of the matrices that count, as one vector."""
        x = vectors[..., None, :]
        expansion = exact_expansion(f, x, u) if with_jacobian else None
        blocks = [f(x, u).mT] if expansion is None else [expansion[0].mT, expansion[1]]
        if f.factor is not None:
            blocks.append(f.noise_at(x, u, None))
        return xp.reshape(hstack(blocks), (*vectors.shape[:-1], -1))

    with AtStep(None):
        return autodiff_follows(outputs, states[..., 0, :], largest_spread[..., 0, :])
