"""Moving a start of `fit` to the data's level and units, so that the search is free of them.

Nothing is assumed of `build`. What each parameter does shows in the arrays that it moves:

- A *mean* moves only the initial mean or the offsets. The log-likelihood is quadratic in those
  arrays, so a Newton step goes straight to their best values, however far away these are.
- A *noise* moves only covariances. If all of these grow by the factor eˢ, the log-likelihood is
  −(count · s + misfit · e⁻ˢ) / 2 plus a constant, whose maximum has a closed form.

A `scale` holds a typical size for each parameter. The constants are empirical.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import gram, mm, or_one, row_norms
from ..._model.terms import Terms
from ..search.objective import Evaluation, Objective, in_one_row

MEANS = {"mean", "b", "d"}
"""The fields of `Terms` that only shift y."""

NOISES = {"start", "process", "sensor"}
"""The fields of `Terms` that are covariances."""

_MEAN_ROUNDS = 12
"""The most Newton steps in the means, including the rounds that only lengthen the differences."""

_VISIBLE_CURVATURE = 1 / 64
"""A step shows the curvature if it changes the slope by more than this share of the slope."""

_MEANS_TOLERANCE = 1e-3
"""The means are left to the search once a step gains less than this."""

_LEAST_SCALE_OF_A_MEAN = 1e4
"""When the means are moved a second time, no scale is less than its parameter over this."""

_FAR_FROM_ZERO = 10
"""A mean that is so many scales from zero may form a narrow ridge with other parameters."""

_RIDGE_STEP = 1 / 64
"""The direction of such a ridge is measured over this share of the other parameter's scale."""

_LEAST_WEIGHT = 0.01
"""A parameter takes no part in the noises' growth if its weight is under this share of the most."""

_FACTOR_STEPS = 3
"""The most steps along the common factor for one measurement of its direction."""

_NOISE_ROUNDS = 12
_FAR_LOG_FACTOR = 8
"""That direction is measured again, so many times at most, while log-variances move this far."""

_MISFIT_DOMINATES = 1e3
"""If a step has multiplied the misfit by this, the rate before the step was about −count."""

# A noise's parameter is proportional to a power of the variance.
_LOGARITHM = 0
"""It is linear in the variance's logarithm, or has no part in the common factor."""
_STANDARD_DEVIATION = 0.5
_VARIANCE = 1


class _NoiseScaling(NamedTuple):
    """The result of climbing along the common factor of the noises."""

    point: Evaluation
    scale_factors: np.ndarray
    """(p,). The factor by which each parameter's scale has changed."""
    log_factor: float
    """The logarithm s of the factor by which the variances have changed."""


def move_only(objective: Objective, arrays: set[str]) -> np.ndarray:
    """Mark the parameters that move some of the arrays with these names, and no others."""
    return np.array([bool(moved) and moved <= arrays for moved in objective.moves])


# The means.


def _curvature_per_step(
    objective: Objective, point: Evaluation, scale: np.ndarray, means: np.ndarray, steps: np.ndarray
) -> np.ndarray | None:
    """Return minus the Hessian in the means, in units of `steps`, or None if a step is invalid."""
    offsets = np.eye(len(scale))[means] * steps[:, None]
    neighbours = [objective.attempt(point.params + offset, scale) for offset in offsets]
    slope = point.slope[means] * steps
    rows = []
    for neighbour in neighbours:
        if neighbour is None:
            return None
        rows.append(slope - neighbour.slope[means] * steps)
    return np.array(rows)


def best_means(
    objective: Objective, point: Evaluation, scale: np.ndarray, means: np.ndarray
) -> tuple[Evaluation, np.ndarray]:
    """Maximise over the parameters with the indices `means`, by Newton's method.

    Returns a point that is no worse, and each mean's standard error given all other parameters.
    The errors are NaN if no curvature could be measured.
    """
    eps = objective.eps
    steps = scale[means]
    errors = np.full(len(means), math.nan)
    for _ in range(_MEAN_ROUNDS):
        curvature = _curvature_per_step(objective, point, scale, means, steps)
        if curvature is None:
            break
        slope = point.slope[means] * steps
        # Far from the maximum, the change that a short step makes is lost in the slope's error.
        too_short = np.diag(curvature) <= np.abs(slope) * _VISIBLE_CURVATURE
        if too_short.any():
            steps = np.where(too_short, steps * eps**-tolerances.RESCALE_STEP_FACTOR, steps)
            continue

        # The Newton step is solved for in units of standard errors.
        step_in_errors = np.sqrt(np.diag(curvature))
        errors = steps / step_in_errors
        scaled_curvature = curvature / np.outer(step_in_errors, step_in_errors)
        scaled_move = _least_squares(scaled_curvature, slope / step_in_errors, eps)
        move = scaled_move * errors

        params = point.params.copy()
        params[means] += move
        trial = objective.attempt(objective.clipped(params), scale)
        if trial is None or trial.value < point.value:
            break
        gain = trial.value - point.value
        point = trial
        if gain < _MEANS_TOLERANCE:
            break
        steps = np.maximum(errors, np.abs(move) * eps**tolerances.RESCALE_STEP_FACTOR)
    return point, errors


def _least_squares(matrix: np.ndarray, target: np.ndarray, eps: float) -> np.ndarray:
    """Solve matrix · x = target, leaving out the directions that differences cannot resolve."""
    return np.linalg.lstsq(matrix, target, rcond=eps**tolerances.RESCALE_RANK)[0]


def _follow_ridges(
    objective: Objective,
    point: Evaluation,
    scale: np.ndarray,
    means: np.ndarray,
    others: np.ndarray,
) -> None:
    """Set the objective's shear, so that the means move with `others` as their best values do.

    At a large level, an intercept and an autoregression are otherwise too nearly one parameter.
    """
    shear = np.zeros_like(objective.shear)
    for i in others:
        length = scale[i] * _RIDGE_STEP
        for step in (length, -length):
            neighbour = objective.attempt(point.params + step * np.eye(len(scale))[i], scale)
            if neighbour is not None:
                on_ridge, _ = best_means(objective, neighbour, scale, means)
                shear[means, i] = (on_ridge.params - neighbour.params)[means] / step
                break
    objective.shear = shear
    objective.shear_origin = point.params


# The common factor of the noises.


def _entry_sizes(t: Terms) -> Array:
    """Return the size against which each entry of the arrays is measured, in one row.

    That of a covariance is the product of its two standard deviations. All other arrays get
    infinity, so that they do not count.
    """
    xp = namespace(t.A)
    sizes: dict[str, Array | None] = {}
    for name, array in vars(t).items():
        if array is None:
            sizes[name] = None
        elif name in NOISES:
            std = xp.sqrt(xp.abs(xp.linalg.diagonal(array)))[..., None]
            sizes[name] = or_one(gram(std))
        else:
            sizes[name] = 0 * array + math.inf
    return in_one_row(Terms(**sizes))


def _growth_velocity(
    objective: Objective, params: np.ndarray, scale: np.ndarray, noises: np.ndarray
) -> np.ndarray | None:
    """Return the velocity v of the parameters at which all log-variances grow at the rate 1.

    It solves Σᵢ vᵢ ∂cov/∂θᵢ = cov by least squares, over the entries of all three covariances.
    Only the parameters with the indices `noises` move. The result is None if there is no valid
    model, or if the problem is not finite.
    """
    here = objective.arrays(params)
    if here is None:
        return None
    xp = namespace(here.row)
    sizes = _entry_sizes(here.terms)
    secants = list(objective.secants(params, scale, central=False, here=here, which=noises))
    changes = xp.stack([(secant.upper.row - secant.lower.row) / sizes for secant in secants])
    lengths = or_one(row_norms(changes))
    directions = changes / lengths

    # Only the small normal equations come to the host.
    to_numpy = backend(directions).to_numpy
    normal_matrix = to_numpy(gram(directions))
    normal_target = to_numpy(mm(directions, (here.row / sizes)[:, None]))
    if not (np.isfinite(normal_matrix).all() and np.isfinite(normal_target).all()):
        return None
    weights = _least_squares(normal_matrix, normal_target, objective.eps)[:, 0]
    weights = weights * (np.abs(weights) > _LEAST_WEIGHT * np.abs(weights).max())

    velocity = np.zeros(len(params))
    distances = [secant.distance for secant in secants]
    velocity[noises] = weights / to_numpy(lengths)[:, 0] * distances
    return velocity


def _velocity_and_powers(
    objective: Objective, params: np.ndarray, scale: np.ndarray, noises: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return `_growth_velocity`, and the power of the variance that each parameter is.

    A parameter θ that is proportional to the power k has the velocity v = k θ. So a move by v / 4
    changes its velocity by k v / 4, which gives k. It is rounded to a half, between −1 and 1. The
    result is None if the parameters cannot scale the noises.
    """
    velocity = _growth_velocity(objective, params, scale, noises)
    if velocity is None:
        return None
    later = _growth_velocity(objective, params + velocity / 4, scale, noises)
    if later is None or not velocity.any():
        return None
    twice_the_power = 8 * (later - velocity) / np.where(velocity == 0, 1, velocity)
    powers = np.clip(np.round(twice_the_power) / 2, -1, 1)
    return velocity, np.where((params == 0) | (velocity == 0), _LOGARITHM, powers)


def _count_from_rates(earlier_rate: float, rate: float, step: float, entries: int) -> float:
    """Estimate how many entries of y the common factor acts on, from the rates around a step.

    Since rate + count = misfit · e⁻ˢ, a step multiplies that sum by e⁻ˢᵗᵉᵖ. The count is less
    than `entries` if the start is diffuse, or if some noise is fixed.
    """
    ratio = np.exp(-step)
    if ratio < _MISFIT_DOMINATES:
        count = (ratio * earlier_rate - rate) / (1 - ratio)
    else:
        count = -earlier_rate
    return float(np.clip(count, 1, entries))


def _scale_noises(
    objective: Objective, point: Evaluation, scale: np.ndarray, noises: np.ndarray
) -> _NoiseScaling:
    """Climb along the logarithm s of a factor that is common to all variances.

    Twice the slope in s is rate = misfit · e⁻ˢ − count, so the maximum lies log(1 + rate / count)
    further on.
    """
    origin = point.params
    path = _velocity_and_powers(objective, origin, scale, noises)
    if path is None:
        return _NoiseScaling(point=point, scale_factors=np.ones_like(scale), log_factor=0.0)
    velocity, powers = path
    is_logarithm = powers == _LOGARITHM

    s = 0.0
    count = float(objective.entries)
    earlier: tuple[float, float] | None = None
    for _ in range(_FACTOR_STEPS):
        rate = 2 * point.slope @ np.where(is_logarithm, velocity, powers * point.params)
        if earlier is not None:
            earlier_s, earlier_rate = earlier
            count = _count_from_rates(earlier_rate, rate, s - earlier_s, objective.entries)
        step = math.log(max(1 + rate / count, objective.eps**tolerances.RESCALE_LEAST_FACTOR))
        if abs(step) < objective.eps**tolerances.RESCALE_LEAST_STEP:
            break
        next_s = s + step
        factors = np.exp(powers * next_s)
        params = np.where(is_logarithm, origin + next_s * velocity, origin * factors)
        trial = objective.attempt(objective.clipped(params), scale * factors)
        if trial is None or trial.value <= point.value:
            break
        earlier = (s, rate)
        s = next_s
        point = trial

    # A parameter at zero has not moved, but its scale should follow. It is a standard deviation
    # if it has no slope there, since its sign is idle, and a variance if zero is its bound.
    at_zero = np.isin(np.arange(len(origin)), noises) & (origin == 0)
    has_slope = point.slope != 0
    powers = np.where(at_zero & ~has_slope, _STANDARD_DEVIATION, powers)
    powers = np.where(at_zero & (objective.bounds[:, 0] == 0) & has_slope, _VARIANCE, powers)
    return _NoiseScaling(point=point, scale_factors=np.exp(powers * s), log_factor=s)


def in_units_of_the_data(
    objective: Objective, point: Evaluation, scale: np.ndarray
) -> tuple[Evaluation, np.ndarray]:
    """Return a start that is no worse, and typical sizes for its parameters.

    The means move first, since a wrong level would pass for noise. This may also set the
    objective's shear.
    """
    means = np.flatnonzero(move_only(objective, MEANS))
    noises = np.flatnonzero(move_only(objective, NOISES))
    scale = scale.copy()
    errors = np.zeros(0)
    if len(means):
        point, errors = best_means(objective, point, scale, means)

    if len(noises):
        for _ in range(_NOISE_ROUNDS):
            scaling = _scale_noises(objective, point, scale, noises)
            point = scaling.point
            scale = scale * scaling.scale_factors
            if abs(scaling.log_factor) < _FAR_LOG_FACTOR:
                break

    # The noises may have moved by other than one factor, which changes the best means.
    if len(means) and len(noises):
        wider = np.maximum(scale, np.abs(point.params) / _LEAST_SCALE_OF_A_MEAN)
        point, errors = best_means(objective, point, wider, means)

    # A mean's scale is the standard error that a single entry of y would leave it.
    spread = errors * math.sqrt(objective.entries)
    scale[means] = np.where(np.isfinite(spread), spread, scale[means])

    # A shear would turn the bounds of a mean into something other than a box.
    far_from_zero = np.abs(point.params[means]) > _FAR_FROM_ZERO * scale[means]
    if far_from_zero.any() and np.isinf(objective.bounds[means]).all():
        others = np.setdiff1d(np.arange(len(scale)), np.concatenate([means, noises]))
        _follow_ridges(objective, point, scale, means, others)
        point = objective.refreshed(point, scale)
    return point, scale
