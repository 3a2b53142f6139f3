"""The derivatives of a collected model, which include how its points of linearisation move.

The pass itself runs without derivatives. As for the linear estimators, they come from a *twin*:
the same filter in covariance form, which autodiff can follow, and which supplies no values. The
twin's means are given the values of the pass's own, so that it cannot drift away from them.
"""

from __future__ import annotations

import math

from ..._backend import Array, Record, backend, compiled, detach, namespace, tree_map
from ..._linalg import tolerances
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
from .collected import Collected
from .equations import EquationArrays, ModelEquation, at_first_step, with_time_axis
from .paths import autodiff_follows_along
from .prepared import PreparedFunction
from .taylor import exact_expansion
from .unscented import sigma_moments


class MapWithCovariance(Record):
    """A linearised equation whose noise is a covariance. What needs no derivative is None."""

    matrix: Array
    """(..., rows, n)."""
    offset: Array
    """(..., 1, rows)."""
    cov: Array
    """(..., rows, rows)."""


CollectedMaps = tuple[MapWithCovariance, MapWithCovariance]
"""The transitions and the observations, each with a time axis."""


class LinearisationTwinInputs(Record):
    """All that the collected maps depend on, with its derivatives."""

    y: Array
    """(*batch, T, 1, m)."""
    start_mean: Array
    """(*batch, 1, n)."""
    start_cov: Array
    """(..., n, n)."""
    transition: ModelEquation
    observation: ModelEquation
    """The `noise` of both equations is a covariance here, and not a factor."""
    parameters: tuple[Array, ...]
    """What the functions close over. The twin does not read it, but depends on it through them."""
    collected: Collected
    """The pass's own result, which the twin takes as a constant."""


class _CovarianceFilterState(Record):
    """The twin's state after a step."""

    mean: Array
    """(*batch, 1, n). The filtered mean."""
    cov: Array
    """(*batch, n, n). The filtered covariance."""
    predicted_cov: Array
    """(*batch, n, n). The covariance before the observation, by which drift is judged."""


def has_twin(equation: ModelEquation, path: Array | None, spread: Array) -> bool:
    """Tell whether the twin can differentiate an equation's linearisations along a path.

    It cannot do so for the iterated rule's fixed point, for the extended rule with a Jacobian from
    differences, or for a function that hides operations from autodiff.
    """
    f = equation.f
    if f is None:
        return True
    if f.rule == "unscented":
        return autodiff_follows_along(equation, path, spread, with_jacobian=False)
    if f.rule == "iterated" or f.by_differences:
        return False
    return autodiff_follows_along(equation, path, spread, with_jacobian=True)


def _linearise(
    f: PreparedFunction | None,
    arrays: EquationArrays,
    collected_matrix: Array,
    x: Array,
    P: Array,
    y: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Return an equation's matrix, offset and covariance at the mean x and the covariance P.

    This is `rules.linearise` in covariance form, so `arrays.noise` is a covariance.
    `collected_matrix` is what the pass has found at this step.
    """
    cov = arrays.noise
    if f is None:
        return arrays.matrix, arrays.offset, cov
    if f.factor is not None:
        cov = gram(f.noise_at(x, arrays.inputs, None))
    if f.rule == "unscented":
        L = cholesky_twin(backend(P).cholesky(symmetric(detach(P))), P)
        value, D, residual = sigma_moments(f, x, L, arrays.inputs, collected_matrix)
        matrix = mm(D, invert_lower(L))
        cov = cov + gram(residual)
    else:
        expansion = exact_expansion(f, x, arrays.inputs)
        if expansion is None:
            value = f(x, arrays.inputs)
            # The product with x makes the derivatives NaN too, and not 0.
            matrix = math.nan * collected_matrix * x
        else:
            value, matrix = expansion
    if y is not None and f.turns is not None:
        value = value + f.whole_turns(y - value)
    return matrix, value - mm(x, matrix.mT), cov


def _held_to(target: Array, x: Array, P: Array) -> tuple[Array, Array]:
    """Return the value of `target` with the derivatives of x, and 1 where the two were close.

    They must agree to a third of the digits of the spread that the covariance P gives.
    """
    xp = namespace(x)
    eps = epsilon(x)
    value = detach(x)
    std = xp.sqrt(xp.abs(diagonal(detach(P)))).mT
    drift = eps**tolerances.LINEARISED_TWIN_DRIFT * std
    rounding = eps**tolerances.LINEARISED_TWIN_ROUNDING * xp.abs(target)
    held = target + (x - value)
    return held, indicator(xp.abs(value - target) <= drift + rounding, x)


@compiled
def twin(value: CollectedMaps, inputs: LinearisationTwinInputs) -> CollectedMaps:
    """Compute the collected maps again, with derivatives, wherever `value` has an array.

    Each step linearises and filters in covariance form:

        x ← A x + b                 P ← A P Aᵀ + Q
        x ← x + K (y − C x − d)     P ← (I − K C) P (I − K C)ᵀ + K R Kᵀ

    A series whose means miss those of the pass at any step is NaN throughout.
    """
    xp = namespace(inputs.y)
    batch = inputs.y.shape[:-3]
    T = inputs.y.shape[-3]
    collected = detach(inputs.collected)
    kept = collected.observations.kept
    if kept is None:
        kept = indicator(~xp.isnan(inputs.y), inputs.y)

    def observe(
        x: Array,
        P: Array,
        collected_mean: Array,
        collected_matrix: Array,
        y: Array,
        kept: Array,
        u: Array,
        matrix: Array,
        offset: Array,
        cov: Array,
    ) -> tuple[_CovarianceFilterState, tuple[Array, ...]]:
        """Condition the prediction x, P. The other arguments are a step of `observation_inputs`."""
        x, agrees = _held_to(collected_mean, x, P)
        arrays = EquationArrays(inputs=u, matrix=matrix, offset=offset, noise=cov)
        C, d, R = _linearise(inputs.observation.f, arrays, collected_matrix, x, P, y)
        gain, filtered_cov, _, _ = condition(P, C, R, kept.mT)
        innovation = zero_for_nan(y) - plus(mm(x, C.mT), d)
        mean = x + mm(innovation, gain.mT)
        after = _CovarianceFilterState(mean=mean, cov=filtered_cov, predicted_cov=P)
        return after, (C, d, R, agrees)

    def predict_and_observe(
        before: _CovarianceFilterState,
        collected_mean: Array,
        collected_matrix: Array,
        u: Array,
        matrix: Array,
        offset: Array,
        cov: Array,
        *observation_arrays: Array,
    ) -> tuple[_CovarianceFilterState, tuple[Array, ...]]:
        """Take a step of `transition_inputs`, and then one of `observation_inputs`."""
        x, origin_agrees = _held_to(collected_mean, before.mean, before.predicted_cov)
        arrays = EquationArrays(inputs=u, matrix=matrix, offset=offset, noise=cov)
        A, b, Q = _linearise(inputs.transition.f, arrays, collected_matrix, x, before.cov)
        predicted_mean = plus(mm(x, A.mT), b)
        predicted_cov = mm(A, before.cov, A.mT) + Q
        after, (C, d, R, agrees) = observe(predicted_mean, predicted_cov, *observation_arrays)
        return after, (A, b, Q, C, d, R, origin_agrees * agrees)

    observation_inputs = (
        collected.observations.predicted,
        collected.observations.matrix,
        inputs.y,
        kept,
        *inputs.observation.arrays,
    )
    start_cov = broadcast(inputs.start_cov, batch)
    state, first = observe(inputs.start_mean, start_cov, *at_first_step(observation_inputs))
    observed = with_time_axis(first)
    transitions, _ = value  # With a single step there are no transitions to compute again.

    if T > 1:
        transition_inputs = (
            collected.transitions.origin,
            collected.transitions.matrix,
            *inputs.transition.arrays,
        )
        later_inputs = transition_inputs + window(observation_inputs, 1, T)
        _, outputs = backend(inputs.y).scan(predict_and_observe, state, later_inputs, T - 1, False)
        A, b, Q, *later = outputs
        transitions = MapWithCovariance(matrix=A, offset=b, cov=Q)
        observed = tree_map(lambda *stretches: in_sequence(stretches), observed, tuple(later))

    C, d, R, agrees = observed
    observations = MapWithCovariance(matrix=C, offset=d, cov=R)
    valid = xp.all(agrees > 0, axis=(-3, -2, -1), keepdims=True)
    result: CollectedMaps = tree_map(
        lambda _, x: nan_unless(valid, x), value, (transitions, observations)
    )
    return result
