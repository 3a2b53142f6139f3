"""The derivatives of a collected model, which include how its points of linearisation move.

As for the linear estimators, they come from a twin in covariance form, which supplies no values.
Its means are held to those of the pass, so that it cannot drift away from them.
"""

from __future__ import annotations

import math
from typing import Any

from ..._backend import Array, backend, compiled, detach, namespace, tree_map
from ..._linalg.matrices import (
    broadcast,
    diagonal,
    epsilon,
    gram,
    in_sequence,
    indicator,
    invert_lower,
    mm,
    nan_unless,
    plus,
    symmetric,
    zero_for_nan,
)
from ..._linalg.timelines import window
from ..._model.gaussians.covariance_form import condition
from ..._model.gaussians.noise import cholesky_twin
from .equations import Arrays, Linear, Side, is_followed
from .prepared import Bound
from .rules import differentiated, sigma_moments


def has_twin(side: Side, path: Array | None, spread: Array) -> bool:
    """The iterated rule's fixed point has none, and nor has a function that hides from autodiff."""
    if (f := side.f) is None:
        return True
    taylor = f.rule != "unscented"
    if taylor and (f.rule == "iterated" or f.by_differences):
        return False
    return is_followed(side, path, spread, with_slopes=taylor)


def _linearise(f: Bound | None, arrays: Arrays, x: Array, P: Array, y: Array | None) -> Linear:
    """Do what `sides.linearise` does, with covariances for the factors.

    A side's `arrays` are followed by the matrix that the pass has collected.
    """
    u, matrix, offset, cov, collected = arrays
    if f is None:
        return Linear(matrix, offset, cov)
    if f.rule == "unscented":
        L = cholesky_twin(backend(P).cholesky(symmetric(detach(P))), P)
        value, D, residual = sigma_moments(f, x, L, u, collected)
        matrix, cov = mm(D, invert_lower(L)), cov + gram(residual)
    else:
        value, matrix = differentiated(f, x, u) or (f(x, u), math.nan * collected * x)
    if y is not None and f.turns is not None:
        value = value + f.whole_turns(y - value)
    return Linear(matrix, value - mm(x, matrix.mT), cov)


def _held_to(point: Array, x: Array, P: Array) -> tuple[Array, Array]:
    """Give x the value of the point, and tell whether the two agreed to a third of the digits."""
    xp, eps, plain = namespace(x), epsilon(x), detach(x)
    std = xp.sqrt(xp.abs(diagonal(detach(P)))).mT
    allowed = eps ** (1 / 3) * std + eps**0.75 * xp.abs(point)
    return point + (x - plain), indicator(xp.abs(plain - point) <= allowed, x)


@compiled
def twin(value: tuple[Arrays, Arrays], inputs: tuple[Any, ...]) -> tuple[Arrays, Arrays]:
    """Return the matrix, offset and covariance of each side, where `value` has them."""
    (y, mean, P, move, see, _), collected = inputs[0], detach(inputs[1])
    xp, T, seen = namespace(y), y.shape[-3], collected.seen
    kept = indicator(~xp.isnan(y), y) if seen.kept is None else seen.kept

    def observe(x: Array, P: Array, point: Array, y: Array, kept: Array, *arrays: Array) -> Any:
        x, close = _held_to(point, x, P)
        C, d, R = found = _linearise(see.f, arrays, x, P, y)
        gain, after, _, _ = condition(P, C, R, kept.mT)
        x = x + mm(zero_for_nan(y) - plus(mm(x, C.mT), d), gain.mT)
        return (x, after, P), (*found, close)

    def step(state: Arrays, left: Array, *now: Array) -> Any:
        x, close = _held_to(left, state[0], state[2])
        A, b, Q = found = _linearise(move.f, now[:5], x, state[1], None)
        state, outputs = observe(plus(mm(x, A.mT), b), mm(A, state[1], A.mT) + Q, *now[5:])
        return state, (*found, *outputs[:3], close * outputs[3])

    data = (seen.predicted, y, kept, *see.arrays, seen.matrix)
    state, first = observe(
        mean, broadcast(P, y.shape[:-3]), *tree_map(lambda x: x[..., 0, :, :], data)
    )
    moves, observed = value[0], tree_map(lambda x: x[..., None, :, :], first)
    if T > 1:
        later = (collected.left, *move.arrays, collected.move[0], *window(data, 1, T))
        outputs = backend(y).scan(step, state, later, T - 1, False)[1]
        moves, observed = outputs[:3], tree_map(lambda *x: in_sequence(x), observed, outputs[3:])
    valid = xp.all(observed[3] > 0, axis=(-3, -2, -1), keepdims=True)
    result: tuple[Arrays, Arrays] = tree_map(
        lambda _, x: nan_unless(valid, x), value, (moves, observed[:3])
    )
    return result
