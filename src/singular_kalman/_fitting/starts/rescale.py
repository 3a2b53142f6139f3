"""Moving a start to the data's own level and units, so that the search does not depend on them.

Nothing is assumed of `build`. What each parameter does shows in the arrays that it moves.
"""

from __future__ import annotations

import math

import numpy as np

from ..._backend import backend, namespace
from ..._linalg.matrices import gram, mm, or_one, row_norms
from ..._model.terms import Terms
from ..search.objective import Objective, Point, in_one_row

MEANS, NOISES = {"mean", "b", "d"}, {"start", "process", "sensor"}


def move_only(objective: Objective, arrays: set[str]) -> np.ndarray:
    """Mark the parameters that move some of these arrays, and no others."""
    return np.array([bool(moved) and moved <= arrays for moved in objective.moves])


def centred(
    objective: Objective, point: Point, scale: np.ndarray, which: np.ndarray
) -> tuple[Point, np.ndarray]:
    """Maximise over parameters that move only means, in which the likelihood is quadratic.

    Also returns their standard errors, or NaN.
    """
    steps, errors = scale[which], np.full(len(which), math.nan)
    for _ in range(12):
        ends = [
            objective.attempt(point.params + x, scale)
            for x in np.eye(len(scale))[which] * steps[:, None]
        ]
        if any(end is None for end in ends):
            break
        slope = point.slope[which] * steps
        curvature = np.array([slope - end[1][which] * steps for end in ends if end is not None])
        if (blurred := np.diag(curvature) <= np.abs(slope) / 64).any():
            steps = np.where(blurred, steps * objective.eps**-0.25, steps)
            continue
        size = np.sqrt(np.diag(curvature))
        curvature = curvature / np.outer(size, size)
        move = np.linalg.lstsq(curvature, slope / size, objective.eps**0.5)[0]
        params, errors = point.params.copy(), steps / size
        params[which] += move * errors
        params = np.clip(params, *objective.bounds.T)
        if (found := objective.attempt(params, scale)) is None or found[0] < point.value:
            break
        before, point = point.value, Point(params, *found)
        if point.value - before < 1e-3:
            break
        steps = np.maximum(errors, np.abs(move * errors) * objective.eps**0.25)
    return point, errors


def _follow_ridges(
    objective: Objective, point: Point, scale: np.ndarray, means: np.ndarray, others: np.ndarray
) -> None:
    """Let the means move with the other parameters as their best values do.

    At a large level, an intercept and an autoregression are otherwise too nearly one parameter.
    """
    shear = np.zeros_like(objective.shear)
    for i in others:
        for step in (scale[i] / 64, -scale[i] / 64):
            params = point.params + step * np.eye(len(scale))[i]
            if (found := objective.attempt(params, scale)) is not None:
                moved = centred(objective, Point(params, *found), scale, means)[0].params
                shear[means, i] = (moved - params)[means] / step
                break
    objective.shear, objective.anchor = shear, point.params


def _widening(
    objective: Objective, params: np.ndarray, scale: np.ndarray, which: np.ndarray
) -> np.ndarray | None:
    """Return the velocity of these parameters at which all noises' log-variances grow at rate 1."""
    if (here := objective.arrays(params)) is None:
        return None
    t, xp = here[0], namespace(here[1])
    sizes = {name: None if x is None else 0 * x + math.inf for name, x in vars(t).items()}
    for name in NOISES:
        std = xp.sqrt(xp.abs(xp.linalg.diagonal(getattr(t, name))))[..., None]
        sizes[name] = or_one(gram(std))
    size = in_one_row(Terms(**sizes))
    ends = list(objective.neighbours(params, scale, False, here, which))
    rows = xp.stack([(upper[1] - lower[1]) / size for _, upper, lower in ends])
    length = or_one(row_norms(rows))
    rows = rows / length
    normal, pull, length = map(
        backend(rows).to_numpy, (gram(rows), mm(rows, (here[1] / size)[:, None]), length)
    )
    if not (np.isfinite(normal).all() and np.isfinite(pull).all()):
        return None
    share = np.linalg.lstsq(normal, pull, objective.eps**0.5)[0][:, 0]
    velocity, share = np.zeros(len(params)), share * (np.abs(share) > 0.01 * np.abs(share).max())
    velocity[which] = share / length[:, 0] * [distance for distance, _, _ in ends]
    return velocity


def _rescaled(
    objective: Objective, point: Point, scale: np.ndarray, which: np.ndarray
) -> tuple[Point, np.ndarray, float]:
    """Climb along a common factor of the noises. Returns its effect on the scales, and its log."""
    origin, nothing = point.params, (point, np.ones_like(scale), 0.0)
    velocity = _widening(objective, origin, scale, which)
    later = None if velocity is None else _widening(objective, origin + velocity / 4, scale, which)
    if velocity is None or later is None or not velocity.any():
        return nothing
    # A parameter is a power of the variance, or with a power of 0 its logarithm.
    power = np.round(8 * (later - velocity) / np.where(velocity == 0, 1, velocity)) / 2
    power = np.where((origin == 0) | (velocity == 0), 0, np.clip(power, -1, 1))
    s, best, count, previous = 0.0, 0.0, float(objective.entries), None
    for _ in range(3):
        # The log-likelihood is −(count s + misfit exp(−s)) / 2.
        rate = 2 * point.slope @ np.where(power == 0, velocity, power * point.params)
        if previous is not None and (ratio := np.exp(previous[0] - s)) < 1e3:
            count = float(np.clip((ratio * previous[1] - rate) / (1 - ratio), 1, objective.entries))
        elif previous is not None:
            count = float(np.clip(-previous[1], 1, objective.entries))
        step = math.log(max(1 + rate / count, objective.eps**0.5))
        if abs(step) < objective.eps**0.4:  # or the units could decide which maximum is found
            break
        previous, s = (s, rate), s + step
        params = np.where(power == 0, origin + s * velocity, origin * np.exp(power * s))
        params = np.clip(params, *objective.bounds.T)
        found = objective.attempt(params, scale * np.exp(power * s))
        if found is None or found[0] <= point.value:
            break
        point, best = Point(params, *found), s
    # A parameter at zero is a variance if it is bounded there, and a spread if its sign is idle.
    at_zero = np.isin(np.arange(len(origin)), which) & (origin == 0)
    power = np.where(at_zero & (point.slope == 0), 0.5, power)
    power = np.where(at_zero & (objective.bounds[:, 0] == 0) & (point.slope != 0), 1, power)
    return point, np.exp(power * best), best


def in_units_of_the_data(
    objective: Objective, point: Point, scale: np.ndarray
) -> tuple[Point, np.ndarray]:
    """Return a start that is no worse, and typical sizes for its parameters."""
    means, noises = (np.flatnonzero(move_only(objective, kind)) for kind in (MEANS, NOISES))
    errors, scale = np.zeros(0), scale.copy()
    if len(means):
        point, errors = centred(objective, point, scale, means)
    for _ in range(12 * bool(len(noises))):
        point, change, gain = _rescaled(objective, point, scale, noises)
        scale = scale * change
        if abs(gain) < 8:
            break
    if len(means) and len(noises):  # the noises may have moved by other than one factor
        point, errors = centred(
            objective, point, np.maximum(scale, np.abs(point.params) / 1e4), means
        )
    spread = errors * math.sqrt(objective.entries)
    scale[means] = np.where(np.isfinite(spread), spread, scale[means])
    far = np.abs(point.params[means]) > 10 * scale[means]
    if far.any() and np.isinf(objective.bounds[means]).all():
        others = np.setdiff1d(np.arange(len(scale)), [*means, *noises])
        _follow_ridges(objective, point, scale, means, others)
        point = Point(
            point.params, *(objective.attempt(point.params, scale) or (point.value, point.slope))
        )
    return point, scale
