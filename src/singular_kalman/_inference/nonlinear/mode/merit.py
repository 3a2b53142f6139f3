"""The line search along a Gauss–Newton step, which is needed since full steps can cycle.

An equation with the noise factor F, the residual r and the multiplier λ has the whitened noise
Fᵀλ, which leaves r − F Fᵀλ *unexplained*. The equation adds

    ½ |Fᵀλ|² + Σ μ |r − F Fᵀλ|

to the *merit*, which the search lowers by moving the path and the multipliers together. Nothing is
inverted, so exact rows are no special case. The weights μ of this ℓ₁ penalty stay above the
multipliers, which makes the step a descent.
"""

from __future__ import annotations

from ...._backend import Array, Record, all_true, compiled, namespace, tree_map
from ...._linalg.matrices import epsilon, indicator, mm, summed
from ...._linalg.timelines import window
from .gauss_newton import GaussNewtonStep, PerEquation
from .residuals import LinearisedPath, ModeProblem, residuals_along, transition_origins

_MAX_HALVINGS = 30
"""A series stays where it is if so many ever shorter trials all fail."""

_WEIGHT_MARGIN = 1.5
"""A weight is at least so many times its multiplier. The value is empirical, and exceeds 1."""

_SUFFICIENT_DECREASE = 1 / 16
"""A trial must achieve this share of the predicted fall of the merit. The value is empirical."""

_TOLERATED_INCREASE = 2
"""If the slack makes the predicted merit rise, a trial may rise by so many times as much."""

_ROUNDING_MARGIN = 8
"""The estimate of the merit's rounding is multiplied by this. The value is empirical."""


class PathIterate(Record):
    """A point of the search: a path, with all else that its merit depends on."""

    path: Array
    """(*batch, T, 1, n)."""
    multipliers: PerEquation
    weights: PerEquation
    """The weights μ of the merit."""
    start_unexplained: Array
    """(*batch, 1, 1, n). The start's equation is linear, so a share s of a step scales what is
    unexplained of it by 1 − s, and it never has to be computed again."""


class MeritLine(Record):
    """A step from an iterate, and what is known of the merit along it, for each series."""

    origin: PathIterate
    step: GaussNewtonStep
    merit: Array
    """The merit at the origin."""
    predicted_change: Array
    """The change in the merit that the linear model predicts for the full step."""
    rounding: Array
    """The change in the merit that rounding alone can explain."""


def _unexplained(
    problem: ModeProblem,
    multipliers: PerEquation,
    start: Array,
    transition_residual: Array,
    observation_residual: Array,
) -> PerEquation:
    """Return r − F Fᵀλ for each equation, with 0 in the gaps. `start` is that of the start."""
    process = problem.transition.noise
    sensor = problem.observation.noise
    transition = transition_residual - mm(multipliers.transition, process, process.mT)
    observation = observation_residual - mm(multipliers.observation, sensor, sensor.mT)
    return PerEquation(
        start=start,
        transition=problem.transitions_present() * transition,
        observation=problem.observations_present() * observation,
    )


def _merit(
    problem: ModeProblem, multipliers: PerEquation, weights: PerEquation, unexplained: PerEquation
) -> Array:
    """Return the merit of each series, (*batch, 1, 1, 1)."""

    def merit_of(factor: Array, multiplier: Array, weight: Array, unexplained: Array) -> Array:
        return summed(mm(multiplier, factor) ** 2) / 2 + summed(weight * abs(unexplained))

    factors = PerEquation(
        start=problem.start_factor,
        transition=problem.transition.noise,
        observation=problem.observation.noise,
    )
    parts = tree_map(merit_of, factors, multipliers, weights, unexplained)
    return parts.start + parts.transition + parts.observation


def _next_weight(weight: Array, multiplier: Array) -> Array:
    """Raise a weight at once to its margin above the multiplier, or lower it half way there."""
    least = _WEIGHT_MARGIN * abs(multiplier)
    return namespace(weight).maximum(least, (weight + least) / 2)


def _rounding_of_penalty(
    step: GaussNewtonStep, linear: LinearisedPath, problem: ModeProblem, weights: PerEquation
) -> Array:
    """Estimate the rounding in the merit's penalty, for each series.

    The step solves the linear model, so whatever it leaves unexplained there, beyond the slack, is
    the rounding of that solution. The residuals' own rounding is added.
    """
    change = step.change
    eps = epsilon(change)
    moved = linear.transition
    observed = linear.observation

    later_change = window(change, 1, change.shape[-3])
    moved_residual = moved.residual + later_change - mm(transition_origins(change), moved.matrix.mT)
    observed_residual = observed.residual - mm(change, observed.matrix.mT) - step.unmet
    error = _unexplained(problem, step.multipliers, None, moved_residual, observed_residual)

    moved_error = abs(error.transition) + eps * moved.magnitude
    observed_error = abs(error.observation) + eps * observed.magnitude
    return summed(weights.transition * moved_error) + summed(weights.observation * observed_error)


@compiled
def line_from(
    iterate: PathIterate, step: GaussNewtonStep, linear: LinearisedPath, problem: ModeProblem
) -> MeritLine:
    """Set up the search along a step, with weights that suit the step's multipliers.

    `linear` is the linearisation at the iterate's path.
    """
    weights = tree_map(_next_weight, iterate.weights, step.multipliers)
    unexplained = _unexplained(
        problem,
        iterate.multipliers,
        iterate.start_unexplained,
        linear.transition.residual,
        linear.observation.residual,
    )
    merit = _merit(problem, iterate.multipliers, weights, unexplained)

    # In the linear model, the full step leaves nothing unexplained but what the slack allows.
    unexplained_after = PerEquation(
        start=0 * iterate.start_unexplained,
        transition=0 * linear.transition.residual,
        observation=step.unmet,
    )
    predicted_merit = _merit(problem, step.multipliers, weights, unexplained_after)
    rounding = epsilon(step.change) * merit + _rounding_of_penalty(step, linear, problem, weights)
    return MeritLine(
        origin=iterate._replace(weights=weights),
        step=step,
        merit=merit,
        predicted_change=predicted_merit - merit,
        rounding=_ROUNDING_MARGIN * rounding,
    )


@compiled
def try_share(
    share: Array, line: MeritLine, problem: ModeProblem
) -> tuple[PathIterate, Array, Array]:
    """Take a share of the line's step, for each series.

    Returns the iterate there, whether its merit has changed about as predicted, and that merit.
    """
    xp = namespace(share)
    origin = line.origin

    def advanced(x: Array, change: Array) -> Array:
        # A share of 0 must keep x even if the step is NaN.
        return xp.where(share > 0, x + share * change, x)

    multipliers = tree_map(
        lambda old, new: advanced(old, new - old), origin.multipliers, line.step.multipliers
    )
    trial = PathIterate(
        path=advanced(origin.path, line.step.change),
        multipliers=multipliers,
        weights=origin.weights,
        start_unexplained=(1 - share) * origin.start_unexplained,
    )
    moved, observed = residuals_along(trial.path, problem)
    unexplained = _unexplained(problem, multipliers, trial.start_unexplained, moved, observed)
    merit = _merit(problem, multipliers, origin.weights, unexplained)

    # The first of these is the larger if a fall is predicted, and the second if a rise is.
    allowed_change = xp.maximum(
        _SUFFICIENT_DECREASE * line.predicted_change, _TOLERATED_INCREASE * line.predicted_change
    )
    accepted = (merit <= line.merit + share * allowed_change + line.rounding) | (share == 0)
    return trial, accepted, merit


def backtrack(line: MeritLine, share: Array, problem: ModeProblem) -> tuple[PathIterate, Array]:
    """Halve each series' share of its step until the merit accepts it.

    Returns the new iterate and the shares taken. A series that finds no such share takes 0.
    """
    for _ in range(_MAX_HALVINGS):
        trial, accepted, _ = try_share(share, line, problem)
        if all_true(accepted):
            return trial, share
        share = namespace(share).where(accepted, share, share / 2)
    share = share * indicator(accepted, share)
    trial, _, _ = try_share(share, line, problem)
    return trial, share
