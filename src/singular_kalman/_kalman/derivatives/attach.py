"""Attaching derivatives to what the square-root estimators computed."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

from ..._backend import Array, backend, compiled, detach, namespace, tracked, with_derivative
from ..._linalg.matrices import (
    diagonal,
    epsilon,
    gram,
    in_sequence,
    indicator,
    nan_unless,
    row_norms,
    zeros,
)
from ..._linalg.timelines import time_sum, window
from ..._model.gaussians.covariance_form import agrees
from ..._model.gaussians.noise import cholesky_twin, std_twin
from ..._model.model import Model
from ..._model.series import Gaps
from ..._model.terms import Terms, parameters, terms
from ..failures import require_pinned
from ..passes.solution import Solution
from ..reduction.reduced import Reduced, model_of
from ..reduction.scales import find_scales
from ..schedule.strategy import came_from_the_host
from ..solver import solve, solve_quietly
from ..tasks import Filter, Smooth, Task
from .adjoint import Adjoint
from .covariance_filter import moments


@dataclasses.dataclass(frozen=True)
class _LikelihoodRules:
    """What the adapter needs to differentiate the log-likelihood.

    `fixed` is the model, y, and the value if it is known already, all without derivatives.
    """

    method: str
    gaps: Gaps
    wanted: frozenset[str] = frozenset()
    """The inputs that may be differentiated."""

    def _solve(self, fixed: tuple[Any, ...], task: Task) -> Solution:
        source, y, value = fixed
        found = solve(source, y, task, self.method, self.gaps)
        if value is None:  # or else the user has been told
            require_pinned(found, model_of(source))
        return found

    def value(self, fixed: tuple[Any, ...]) -> Array:
        value = fixed[2]
        return (self._solve(fixed, Task()).log_likelihood if value is None else value)[..., 0, 0, 0]

    def gradient(self, fixed: tuple[Any, ...]) -> tuple[Array, tuple[Terms, Array], Array | None]:
        source, y, _ = fixed
        found = self._solve(fixed, Adjoint(self.wanted))
        value, slopes = (
            found.log_likelihood[..., 0, 0, 0],
            [*vars(found.gradient).values(), found.y_gradient],
        )
        inputs = [*vars(parameters(model_of(source))).values(), y[..., None, :]]
        *fields, y = (
            zeros((*value.shape, *x.shape[-3:]), x) if slope is None and x is not None else slope
            for slope, x in zip(slopes, inputs, strict=True)
        )
        return value, (Terms(*fields), y), found.dropped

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
    if not tracked((model_of(source), y)):
        return _LikelihoodRules(method, gaps).value((source, y, value))
    inputs = (parameters(model_of(source)), y[..., None, :])
    wanted = frozenset(name for name, x in (vars(inputs[0]) | {"y": y}).items() if tracked(x))
    rules = _LikelihoodRules(method, gaps, wanted)
    return backend(y).with_gradient(rules, detach((source, y, value)), inputs)


def _solved_again(model: Model, y: Array, smoothing: bool, steps: int) -> Solution:
    """Return what a twin is held to, for the last so many steps of y."""
    task = Smooth() if smoothing else Filter()
    found = solve_quietly(model, y[..., 0, :], task, "auto", Gaps.UNKNOWN)
    T = y.shape[-3]
    mean, cov, flat = window((found.mean, found.spread("cov"), found.flat), T - steps, T)
    return Solution(
        log_likelihood=found.log_likelihood, dropped=found.dropped, mean=mean, cov=cov, flat=flat
    )


@compiled
def _moment_twin(
    value: Array, inputs: tuple[Any, ...], *, name: str, smoothing: bool, steps: int
) -> Array:
    t, y, (model, solution) = inputs[0], inputs[1], detach(inputs[2])
    if solution is None:
        solution = _solved_again(model, y, smoothing, steps)
    xp, scales = namespace(y), find_scales(terms(model))
    T, dropped = y.shape[-3], solution.dropped
    if dropped is not None:  # a forecast has steps without data
        dropped = in_sequence([dropped, zeros((T - dropped.shape[-3], *y.shape[-2:]), y)])
    twin = moments(t, y, dropped, scales, smoothing=smoothing)
    twin = window(twin, T - steps, T)
    cov = solution.spread("cov")
    unit = xp.sqrt(diagonal(cov)) + scales.state
    rounding = epsilon(y) ** (1 / 2) * xp.abs(solution.mean)
    # Along flat directions the two describe one distribution by different numbers.
    fixed = (
        xp.ones_like(unit) if solution.flat is None else indicator(row_norms(solution.flat) == 0, y)
    )
    close = agrees(gram(fixed) * twin.cov, gram(fixed) * cov, gram(unit)) & agrees(
        fixed.mT * twin.mean, fixed.mT * solution.mean, unit.mT + rounding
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
    smoothing = solution.pieces[0].Z is not None
    twin = functools.partial(
        _moment_twin, name=name, smoothing=smoothing, steps=solution.mean.shape[-3]
    )
    # A call to the host would form all that the twin is given, even if no derivative is taken.
    given = None if came_from_the_host(solution) else solution
    return with_derivative(value, twin, (parameters(model), y[..., None, :], (model, given)))
