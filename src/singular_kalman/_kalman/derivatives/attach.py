"""Attaching derivatives to what the square-root estimators computed.

The log-likelihood gets the adjoint as its first derivative. Its higher derivatives, and all those
of the moments, come from the twin in `covariance_filter.py`. Derivatives are taken in the model's
`parameters`, whose noises are covariances. A twin that misses the square-root value has lost too
many digits to be believed, and its derivatives are made NaN.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import ClassVar

from ..._backend import Array, backend, compiled, detach, namespace, tracked, with_derivative
from ..._linalg import tolerances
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
from ..._model.gaussians.covariance_form import agrees, nan_warning
from ..._model.gaussians.noise import SINGULAR_FACTOR, cholesky_twin, std_twin
from ..._model.model import Model
from ..._model.series import Gaps
from ..._model.terms import Terms, differentiable, parameters, terms
from ..failures import require_pinned
from ..passes.solution import Solution
from ..reduction.reduced import Reduced, model_of
from ..schedule.strategy import came_from_the_host
from ..solver import solve, solve_quietly
from ..tasks import Filter, Smooth, Task
from .adjoint import NAN_GRADIENT, Adjoint
from .covariance_filter import TwinMoments, moments

_Inputs = tuple[Terms, Array]
"""What derivatives are taken in: the model's parameters, and y as (*batch, T, 1, m)."""

_Fixed = tuple[Model | Reduced, Array, Array | None]
"""The model, y as (*batch, T, m), and the likelihood if it is known, all without derivatives."""

_INACCURATE_TWIN = nan_warning(
    "this result",
    "The model is too ill-conditioned for them. Use float64, and diffuse= for a very vague prior.",
)


@dataclasses.dataclass(frozen=True)
class _LikelihoodRules:
    """What a backend's `with_gradient` needs to differentiate the log-likelihood."""

    method: str
    gaps: Gaps
    wanted: frozenset[str] = frozenset()
    """The names of the inputs that may be differentiated."""
    if_gradient_is_nan: ClassVar[str] = NAN_GRADIENT
    if_twin_is_nan: ClassVar[str] = _INACCURATE_TWIN

    def _solve(self, fixed: _Fixed, task: Task) -> Solution:
        source, y, known_value = fixed
        solution = solve(source, y, task, self.method, self.gaps)
        if known_value is None:  # Otherwise the call that found the value has checked this.
            require_pinned(solution, model_of(source))
        return solution

    def value(self, fixed: _Fixed) -> Array:
        """Return each series' log-likelihood, (*batch,)."""
        _, _, value = fixed
        if value is None:
            value = self._solve(fixed, Task()).log_likelihood
        return value[..., 0, 0, 0]

    def gradient(self, fixed: _Fixed) -> tuple[Array, _Inputs, Array | None]:
        """Return the value, each series' gradient, and the entries of y that were left out.

        The gradient has an array for each array of the inputs, with zeros where it is not wanted.
        """
        source, y, _ = fixed
        solution = self._solve(fixed, Adjoint(self.wanted))
        value = solution.log_likelihood[..., 0, 0, 0]

        def or_zeros(slope: Array | None, like: Array | None) -> Array | None:
            if slope is None and like is not None:
                return zeros((*value.shape, *like.shape[-3:]), like)
            return slope

        t = parameters(model_of(source))
        slopes = {
            name: or_zeros(getattr(solution.gradient, name), getattr(t, name))
            for name in Terms._fields
        }
        y_slope = or_zeros(solution.y_gradient, y[..., None, :])
        return value, (Terms(**slopes), y_slope), solution.dropped

    def twin(self, value: Array, arguments: tuple[_Inputs, _Fixed, Array | None]) -> Array:
        """Recompute the log-likelihood in covariance form, with NaN where that misses `value`."""
        (t, y), (source, _, _), dropped = arguments
        T = y.shape[-3]
        values = terms(model_of(detach(source)))
        filtered = moments(t, values, y, detach(dropped), factors=(), smoothing=False)
        twin = time_sum(filtered.increments, T)
        accurate = agrees(twin, value[..., None, None, None], T)
        return nan_unless(accurate, twin)[..., 0, 0, 0]


def log_likelihood(
    source: Model | Reduced, y: Array, method: str, gaps: Gaps, value: Array | None = None
) -> Array:
    """Return the log-likelihood of y, (*batch, T, m), with the adjoint as its derivative.

    `value` is that log-likelihood, (*batch, 1, 1, 1), if an estimator has found it already.
    """
    model = model_of(source)
    if not tracked((model, y)):
        return _LikelihoodRules(method, gaps).value((source, y, value))

    t = parameters(model)
    wanted = {name for name in Terms._fields if tracked(getattr(t, name))}
    if tracked(y):
        wanted.add("y")
    rules = _LikelihoodRules(method, gaps, frozenset(wanted))
    inputs = (t, y[..., None, :])
    return backend(y).with_gradient(rules, detach((source, y, value)), inputs)


def moment(name: str, value: Array, model: Model, y: Array, solution: Solution) -> Array:
    """Give a `value` that was read from a solution the derivatives of its twin.

    `name` says what the value is: "mean", "cov", "std", "factor", "cross_cov" or "increments". The
    solution may cover only the last steps of y, as a forecast does.
    """
    if not tracked((model, y)):
        return value
    smoothing = solution.pieces[0].Z is not None
    steps = solution.mean.shape[-3]
    t, factors = differentiable(model)
    twin = functools.partial(
        _moment_twin, name=name, factors=factors, smoothing=smoothing, steps=steps
    )
    # A call to the host would form all that the twin is given, even if no derivative is taken.
    reference = None if came_from_the_host(solution) else solution
    if_nan = SINGULAR_FACTOR if name == "factor" else _INACCURATE_TWIN
    return with_derivative(value, twin, (t, y[..., None, :], (model, reference)), if_nan)


@compiled
def _moment_twin(
    value: Array,
    arguments: tuple[Terms, Array, tuple[Model, Solution | None]],
    *,
    name: str,
    factors: tuple[str, ...],
    smoothing: bool,
    steps: int,
) -> Array:
    """Recompute a moment of the last `steps` steps in covariance form.

    The arguments are the model's differentiable terms, y, and the model with the solution that the
    twin is held to. A series gets NaN throughout if the twin misses any step's mean or covariance.
    """
    t, y, fixed = arguments
    model, solution = detach(fixed)
    if solution is None:
        solution = _solved_again(model, y, smoothing, steps)
    xp = namespace(y)
    T = y.shape[-3]

    dropped = solution.dropped
    if dropped is not None:  # A forecast has further steps, without data.
        dropped = in_sequence([dropped, zeros((T - dropped.shape[-3], *y.shape[-2:]), y)])
    whole = moments(t, terms(model), y, dropped, factors=factors, smoothing=smoothing)
    twin = window(whole, T - steps, T)

    cov = solution.spread("cov")
    unit = xp.sqrt(diagonal(cov)) + twin.scale
    has_conflict = xp.isinf(solution.log_likelihood)
    valid = _twin_agrees(twin, solution, cov, unit) & ~has_conflict

    if name == "std":
        return nan_unless(valid, _std_from_twin(value, diagonal(twin.cov), unit))
    if name == "factor":
        return nan_unless(valid, cholesky_twin(value, twin.cov))
    return nan_unless(valid, getattr(twin, name))


def _std_from_twin(std: Array, variance: Array, unit: Array) -> Array:
    """Give standard deviations, (..., n, 1), the derivatives of a twin's variances.

    The variance of an exactly known state is rounding alone, and gets the derivative 0. A tiny one
    is taken for real only if the twin has reproduced it.
    """
    xp = namespace(std)
    squared = std * std
    is_large = std > epsilon(std) ** tolerances.TWIN_ZERO_STD * unit
    is_reproduced = agrees(variance[..., None], squared[..., None], squared[..., None])[..., 0]
    real_std = xp.where(is_large | is_reproduced, std, xp.zeros_like(std))
    # The twin's own value may be negative by rounding, so only its derivatives are taken.
    return std_twin(real_std, squared + (variance - detach(variance)))


def _twin_agrees(twin: TwinMoments, solution: Solution, cov: Array, unit: Array) -> Array:
    """Tell, for each series, whether a twin has the solution's mean and its `cov` at all steps.

    Each state is measured in its `unit`, (n, 1). Diffuse states are not compared, since the two
    describe one distribution there by different numbers.
    """
    xp = namespace(cov)
    if solution.flat is None:
        compared = xp.ones_like(unit)
    else:
        compared = indicator(row_norms(solution.flat) == 0, cov)
    compared_pairs = gram(compared)
    cov_agrees = agrees(compared_pairs * twin.cov, compared_pairs * cov, gram(unit))

    mean_unit = unit.mT + epsilon(cov) ** tolerances.TWIN_MEAN_ROUNDING * xp.abs(solution.mean)
    mean_agrees = agrees(compared.mT * twin.mean, compared.mT * solution.mean, mean_unit)
    return xp.all(cov_agrees & mean_agrees, axis=-3, keepdims=True)


def _solved_again(model: Model, y: Array, smoothing: bool, steps: int) -> Solution:
    """Run the square-root estimator anew, for what a twin is held to in the last `steps` steps."""
    T = y.shape[-3]
    task = Smooth() if smoothing else Filter()
    whole = solve_quietly(model, y[..., 0, :], task, "auto", Gaps.UNKNOWN)
    mean, cov, flat = window((whole.mean, whole.spread("cov"), whole.flat), T - steps, T)
    return Solution(
        log_likelihood=whole.log_likelihood, dropped=whole.dropped, mean=mean, cov=cov, flat=flat
    )
