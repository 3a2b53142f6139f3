"""Attaching derivatives to what the square-root estimators computed."""

from __future__ import annotations

import dataclasses
from typing import Any

from .._backend import Array, backend, compiled, detach, namespace, tracked, with_derivative
from .._gaussians.conventional import agrees
from .._gaussians.noise import cholesky_twin, std_twin
from .._linalg.matrices import (
    diagonal,
    epsilon,
    gram,
    hstack,
    nan_unless,
    row_norms,
)
from .._linalg.timelines import time_sum
from .._model.model import Model
from .._model.series import Gaps
from .._model.terms import Terms, parameters, terms
from .._reduction.reduced import Reduced
from .._reduction.scales import find_scales
from .solution import Piece, Solution
from .solver import model_of, solve
from .twin import moments


@dataclasses.dataclass(frozen=True)
class _LikelihoodRules:
    """What the adapter needs to differentiate the log-likelihood.

    `fixed` is the model, y, and the value if it is known already, all without derivatives.
    """

    method: str
    gaps: Gaps

    def value(self, fixed: tuple[Any, ...]) -> Array:
        source, y, value = fixed
        if value is None:
            value = solve(source, y, "likelihood", self.method, self.gaps).log_likelihood
        return value[..., 0, 0, 0]

    def gradient(self, fixed: tuple[Any, ...]) -> tuple[Array, tuple[Terms, Array], Array | None]:
        found = solve(fixed[0], fixed[1], "gradient", self.method, self.gaps)
        assert found.gradient is not None
        return found.log_likelihood[..., 0, 0, 0], (found.gradient, found.y_gradient), found.dropped

    def twin(self, value: Array, inputs: tuple[Any, ...]) -> Array:
        (t, y), fixed, dropped = inputs
        scales, T = find_scales(terms(model_of(detach(fixed[0])))), y.shape[-3]
        twin = time_sum(moments(t, y, detach(dropped), scales, smoothing=False).increments, T)
        value = value[..., None, None, None]
        return nan_unless(agrees(twin, value, T), twin)[..., 0, 0, 0]


def log_likelihood(
    source: Model | Reduced, y: Array, method: str, gaps: Gaps, value: Array | None = None
) -> Array:
    """Return the log-likelihood, with the adjoint as its derivative."""
    rules = _LikelihoodRules(method, gaps)
    if not tracked((model_of(source), y)):
        return rules.value((source, y, value))
    inputs = (parameters(model_of(source)), y[..., None, :])
    return backend(y).with_gradient(rules, detach((source, y, value)), inputs)


def factor_of(solution: Solution) -> Array:
    """Return a factor of each state's covariance, of whatever width it has."""
    root = solution.over_time(Piece.root)
    return root if solution.extra is None else hstack([root, solution.extra])


@compiled
def _moment_twin(value: Array, inputs: tuple[Any, ...], *, name: str) -> Array:
    t, y, (values, solution) = inputs[0], inputs[1], detach(inputs[2])
    xp, scales = namespace(y), find_scales(values)
    smoothing = solution.pieces[0].Z is not None
    twin = moments(t, y, solution.dropped, scales, smoothing=smoothing)
    root = factor_of(solution)
    unit = row_norms(root) + scales.state
    rounding = epsilon(y) ** (1 / 2) * xp.abs(solution.mean)
    close = agrees(twin.cov, gram(root), gram(unit)) & agrees(
        twin.mean, solution.mean, unit.mT + rounding
    )
    valid = xp.all(close, axis=-3, keepdims=True) & xp.isfinite(solution.log_likelihood)
    if name == "std":  # the variance of an exactly known component is rounding alone
        return nan_unless(valid, std_twin(value, diagonal(twin.cov), epsilon(y) ** (1 / 2) * unit))
    return nan_unless(
        valid, cholesky_twin(value, twin.cov) if name == "factor" else getattr(twin, name)
    )


def moment(name: str, value: Array, model: Model, y: Array, solution: Solution) -> Array:
    """Give the solution's mean, cov, std, factor, cross_cov or increments their derivatives."""
    if not tracked((model, y)):
        return value
    inputs = (parameters(model), y[..., None, :], (terms(model), solution))
    return with_derivative(value, lambda value, x: _moment_twin(value, x, name=name), inputs)
