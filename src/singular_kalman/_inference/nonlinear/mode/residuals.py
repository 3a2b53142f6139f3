"""A model's equations along a path: their residuals, and their linearisations there.

An equation's *target* is what it should map the states to: the next states, or y. Its *residual*
is the target less the function's value, which is what the noise must explain.
"""

from __future__ import annotations

import math

from ...._backend import Array, Record, compiled, namespace
from ...._linalg.matrices import constant, indicator, largest, mm, negligible, or_one, zeros
from ...._linalg.ranks import independent_rows
from ...._linalg.timelines import window
from ...reweighting.barrier import Bounds
from ..diagnostics import PathValues, require_finite_along
from ..equations import ModelEquation
from ..paths import expansion_along, noise_along, values_along
from ..point import LinearisationPoint


class ModeProblem(Record):
    """The data and the model's equations, without derivatives."""

    y: Array
    """(*batch, T, 1, m)."""
    start_factor: Array
    """(*batch, 1, n, k). A factor of the start's covariance."""
    transition: ModelEquation
    observation: ModelEquation
    bounds: Bounds | None = None

    @property
    def noise_depends_on_state(self) -> bool:
        return self.transition.has_factor_function or self.observation.has_factor_function

    def at(self, path: Array) -> ModeProblem:
        """Return the problem with any noise that depends on the state taken along this path."""
        transition = self.transition._replace(
            noise=noise_along(self.transition, transition_origins(path))
        )
        observed = noise_along(self.observation, path)
        if observed is not self.observation.noise:  # It may be NaN in a gap.
            observed = namespace(path).where(
                namespace(path).isnan(self.y).mT, constant(0.0, path), observed
            )
        return self._replace(
            transition=transition, observation=self.observation._replace(noise=observed)
        )

    def transitions_present(self) -> Array:
        """Return ones, (1, 1, n), for the transitions' entries, or zeros if T is 1."""
        n = self.start_factor.shape[-2]
        weight = 1.0 if self.y.shape[-3] > 1 else 0.0
        return zeros((1, 1, n), self.y) + weight

    def observations_present(self) -> Array:
        """Return 1 for the entries of y that are present, and 0 for those that are missing."""
        return indicator(~namespace(self.y).isnan(self.y), self.y)


def transition_origins(path: Array) -> Array:
    """Return the states that the transitions lead from.

    A path of a single step is given one transition too, so that no array is empty.
    """
    return window(path, 0, max(1, path.shape[-3] - 1))


def transition_targets(path: Array) -> Array:
    """Return the states that the transitions lead to. For a single step that is NaN, a gap."""
    T = path.shape[-3]
    if T == 1:
        return math.nan * path
    return window(path, 1, T)


class LinearisedEquation(Record):
    """The transitions or the observations, linearised at each step of a path."""

    residual: Array
    """(*batch, time, 1, rows). It is 0 in a gap, and its angles lie within ±π."""
    matrix: Array
    """(..., time, rows, n). The Jacobians."""
    magnitude: Array
    """(*batch, time, 1, rows). The size of the residual's terms, which sets its rounding."""


class LinearisedPath(Record):
    """Both equations, linearised along one path."""

    transition: LinearisedEquation
    observation: LinearisedEquation


def _residual(equation: ModelEquation, target: Array, value: Array) -> Array:
    xp = namespace(value)
    residual = target - value
    if equation.f is not None:
        residual = equation.f.wrapped(residual)
    return xp.where(xp.isnan(target), constant(0.0, residual), residual)


@compiled
def residuals_along(path: Array, problem: ModeProblem) -> tuple[Array, Array]:
    """Return the residuals of the transitions and of the observations. They may be NaN."""
    next_states = values_along(problem.transition, transition_origins(path))
    signal = values_along(problem.observation, path)
    return (
        _residual(problem.transition, transition_targets(path), next_states),
        _residual(problem.observation, problem.y, signal),
    )


def _linearise_equation(
    equation: ModelEquation, points: LinearisationPoint, target: Array
) -> LinearisedEquation:
    xp = namespace(target)
    value, matrix = expansion_along(equation, points)
    present = ~xp.isnan(target)
    zero = constant(0.0, value)
    # A function may be NaN in a gap.
    matrix = xp.where(present.mT | xp.isfinite(matrix), matrix, zero)
    magnitude = xp.abs(target) + xp.abs(value) + mm(xp.abs(points.mean), xp.abs(matrix.mT))
    return LinearisedEquation(
        residual=_residual(equation, target, value),
        matrix=matrix,
        magnitude=xp.where(present, magnitude, zero),
    )


@compiled
def _linearise_path(points: LinearisationPoint, problem: ModeProblem) -> LinearisedPath:
    path = points.mean
    origins = window(points, 0, max(1, path.shape[-3] - 1))
    return LinearisedPath(
        transition=_linearise_equation(problem.transition, origins, transition_targets(path)),
        observation=_linearise_equation(problem.observation, points, problem.y),
    )


def linearise_path(points: LinearisationPoint, problem: ModeProblem) -> LinearisedPath:
    """Linearise along the path that is the mean of `points`, and raise unless all is finite."""
    linear = _linearise_path(points, problem)
    # A magnitude is finite only if the value and the Jacobian's row both are.
    transitions = PathValues(
        equation=problem.transition,
        values=linear.transition.magnitude,
        states=points.mean,
        first_step=0,
    )
    observations = PathValues(
        equation=problem.observation,
        values=linear.observation.magnitude,
        states=points.mean,
        first_step=0,
    )
    require_finite_along([transitions, observations])
    return linear


class ExactConstraints(Record):
    """What must hold exactly in the transitions or in the observations."""

    is_exact: Array
    """(..., time, 1, rows). 1 for the entries that are present and have no noise of their own."""
    combination: Array
    """(..., time, rows, rows). For each exact entry, the combination of entries whose noises
    cancel, so that its residual must be 0. The other rows are zero."""


def _constraints(noise: Array, present: Array) -> ExactConstraints:
    has_own_noise, remainder = independent_rows(noise, present.mT)
    is_exact = present.mT - has_own_noise
    return ExactConstraints(is_exact=is_exact.mT, combination=is_exact * remainder)


@compiled
def exact_constraints(problem: ModeProblem) -> tuple[ExactConstraints, ExactConstraints]:
    """Return the constraints of the transitions, and those of the observations."""
    return (
        _constraints(problem.transition.noise, problem.transitions_present()),
        _constraints(problem.observation.noise, problem.observations_present()),
    )


def _violation_of(
    equation: LinearisedEquation, constraints: ExactConstraints, state_size: Array
) -> tuple[Array, Array]:
    """Return one equation's largest violation, in its own units and as a multiple of rounding."""
    xp = namespace(state_size)
    violation = mm(equation.residual, constraints.combination.mT)
    entry_size = equation.magnitude + mm(state_size, xp.abs(equation.matrix.mT))
    rounding = negligible(violation) * mm(entry_size, xp.abs(constraints.combination.mT))
    return largest(violation), largest(violation / or_one(rounding))


@compiled
def largest_violation(
    linear: LinearisedPath, constraints: tuple[ExactConstraints, ExactConstraints], size: Array
) -> tuple[Array, Array]:
    """Return each series' largest violation of a constraint, and the largest multiple of rounding.

    `size`, (*batch, T, 1, n), holds the magnitudes from which the states have been computed. Those
    of the transitions' terms are added here.
    """
    xp = namespace(size)
    largest_size = xp.max(size, axis=-3, keepdims=True)
    state_size = largest_size + xp.max(linear.transition.magnitude, axis=-3, keepdims=True)
    of_transition, of_observation = constraints
    moved, moved_roundings = _violation_of(linear.transition, of_transition, state_size)
    observed, observed_roundings = _violation_of(linear.observation, of_observation, state_size)
    return xp.maximum(moved, observed), xp.maximum(moved_roundings, observed_roundings)
