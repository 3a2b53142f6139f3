"""The mean of a start that is known exactly, in some directions or in all.

EM moves a mean only within the range of its covariance, and so would leave such a mean where it is.
But the log-likelihood is quadratic in it, and the adjoint gives both derivatives. The slope is ρ,
and the curvature is H = −2 G, where G is the gradient in the start's covariance for data that equal
their mean. So one step, H⁺ ρ, reaches the maximum.

Each E-step first takes that step. EM thus climbs the likelihood in which the mean is always at its
best, and each of its own steps gains at least what it promises.

A known state that is observed exactly has no choice: the data fix its mean. The step keeps to the
directions that leave such entries of y as they are. These few small matrices are handled in NumPy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array
from ..._kalman.derivatives.adjoint import Adjoint
from ..._kalman.passes.solution import Solution
from ..._linalg import tolerances
from ..._linalg.matrices import constant, epsilon, or_one, sum_to, to_host
from ..._model.model import Model
from ..._model.terms import Terms
from .masks import INITIAL_MEAN, take_mask

Solve = Callable[[Terms, Array, Adjoint], Solution]
"""Runs the adjoint on a model and its data."""


def _unit_columns(x: np.ndarray) -> np.ndarray:
    return np.asarray(x / or_one(np.linalg.norm(x, axis=0, keepdims=True)))


def _axes(columns: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal bases for the span of some columns, and for its complement."""
    rows, count = columns.shape
    U, values, _ = np.linalg.svd(columns, full_matrices=count < rows)
    rank = np.count_nonzero(values > eps**tolerances.EM_SUMS_ERROR)
    return U[:, :rank], U[:, rank:]


def _span(columns: np.ndarray, eps: float) -> np.ndarray:
    """Return an orthonormal basis for some columns, with each row in units of its own length."""
    span, _ = _axes(_unit_columns(_unit_columns(columns.T).T), eps)
    return span


def _of_first_series(x: Array) -> np.ndarray:
    values = to_host(x)
    return np.asarray(values[(0,) * (values.ndim - 2)])


def flat_states(t: Terms) -> np.ndarray:
    """Mark the states that are wholly diffuse, so that their mean and noise have no effect."""
    n = t.mean.shape[-1]
    if t.diffuse is None:
        return np.zeros(n, bool)
    eps = epsilon(t.mean)
    share_in_span = np.sum(_span(_of_first_series(t.diffuse), eps) ** 2, axis=1)
    return np.asarray(share_in_span > 1 - eps**tolerances.EM_SUMS_ERROR)


def is_partly_known(t: Terms) -> bool:
    """Tell whether the start has a direction in which it is neither noisy nor diffuse."""
    spreads = [_of_first_series(x) for x in (t.start, t.diffuse) if x is not None]
    eps = epsilon(t.mean)
    others = ~flat_states(t)
    rank = _span(np.hstack(spreads)[others], eps).shape[1]
    return bool(rank < others.sum())


def _summed(gradient: Array) -> np.ndarray:
    return to_host(sum_to(gradient, gradient.shape[-2:]))


def _without_means(t: Terms) -> Terms:
    return t._replace(mean=0 * t.mean, b=None, d=None)


def _curvature(solve: Solve, t: Terms, y: Array) -> np.ndarray | None:
    """Return H, (n, n), or None if the model has no likelihood."""
    gradient = solve(_without_means(t), 0 * y, Adjoint(wanted=frozenset({"start"}))).gradient
    if gradient is None:
        return None
    H = -2 * _summed(gradient.start)
    return H if np.isfinite(H).all() else None


def _unobserved(solve: Solve, t: Terms, y: Array, moves: np.ndarray) -> np.ndarray:
    """Return the combinations of some `moves` of the mean, (n, k), that no exact entry of y sees.

    For data of zeros, the amounts by which such entries conflict are linear in the mean.
    """
    centred = _without_means(t)
    conflicts = []
    for move in moves.T:
        moved = centred._replace(mean=centred.mean + constant(move, y))
        conflict = solve(moved, 0 * y, Adjoint(wanted=frozenset({"mean"}))).conflict
        if conflict is None:
            return moves
        conflicts.append(to_host(conflict).ravel())
    effects = np.stack(conflicts, axis=1)
    effects = effects[effects.any(axis=1)]
    if not effects.size:
        return moves
    sizes = or_one(np.linalg.norm(effects, axis=0))
    _, unseen = _axes(_unit_columns((effects / sizes).T), epsilon(y))
    return np.asarray(moves / sizes @ unseen)


class KnownStart(NamedTuple):
    """How the mean of a start that is partly known may move."""

    directions: np.ndarray
    """(n, k). The data tell each of them."""

    def best_mean(self, solve: Solve, t: Terms, y: Array) -> Array:
        """Return the mean at which the likelihood of the model t is highest.

        Where that model has no likelihood, its mean stays, and the E-step finds the failure.
        """
        gradient = solve(t, y, Adjoint(wanted=frozenset({"mean"}))).gradient
        H = _curvature(solve, t, y)
        if gradient is None or H is None:
            return t.mean
        D = self.directions
        slope = np.nan_to_num(_summed(gradient.mean))[0] @ D
        curvature = D.T @ H @ D
        size = or_one(np.sqrt(np.abs(np.diag(curvature))))
        least = epsilon(y) ** tolerances.EM_SUMS_ERROR
        inverse = np.linalg.pinv(curvature / np.outer(size, size), least, hermitian=True)
        return t.mean + constant(D / size @ inverse @ (slope / size), y)


def known_start(solve: Solve, t: Terms, y: Array, asked: Any, model: Model) -> KnownStart | None:
    """Find the directions in which the mean is to move, or return None if the data tell none.

    `asked` is True, or the user's mask. t holds the arrays of the `model`.
    """
    states = model.names
    n = len(states)
    shape = tuple(model.initial._mean.shape)
    marked = np.ones(n, bool) if asked is True else take_mask(INITIAL_MEAN, asked, shape, (states,))
    moves = np.eye(n)[:, marked & ~flat_states(t)]
    H = _curvature(solve, t, y)
    if H is None or not moves.size:
        return None
    moves = _unobserved(solve, t, y, moves)

    # A diffuse state may take over all the effect of a move, and leave only rounding of its
    # curvature. So that is measured against the curvature without any diffuse state.
    reference = None if t.diffuse is None else _curvature(solve, t._replace(diffuse=None), y)
    sizes = np.abs(np.diag(H))
    if reference is not None:
        sizes = np.maximum(sizes, np.diag(reference))
    moves = moves / or_one(np.sqrt(sizes @ moves**2))
    values, vectors = np.linalg.eigh(moves.T @ H @ moves)
    is_told = values > epsilon(y) ** tolerances.EM_SUMS_ERROR
    if not is_told.any():
        return None
    return KnownStart(directions=moves @ vectors[:, is_told])
