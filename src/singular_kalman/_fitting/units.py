"""Moving a start to the data's own level and units, so that the search does not depend on them.

Nothing is assumed of `build`. What each parameter does shows in the arrays that it moves.
"""

from __future__ import annotations

import math

import numpy as np

from .._backend import backend, namespace
from .._linalg.matrices import gram, mm, or_one, row_norms
from .._model.terms import Terms
from .objective import Objective, Point, in_one_row

_MEANS, _NOISES = {"mean", "b", "d"}, {"start", "process", "sensor"}


def _centred(
    objective: Objective, point: Point, scale: np.ndarray, which: np.ndarray
) -> tuple[Point, np.ndarray]:
    """Maximise over parameters that move only means, in which the likelihood is quadratic.

    Also returns their standard errors, or NaN.
    """
    steps, errors = scale[which], np.full(len(which), math.nan)
    for _ in range(6):
        ends = [
            objective.attempt(point.params + x, scale)
            for x in np.eye(len(scale))[which] * steps[:, None]
        ]
        if any(end is None for end in ends):
            break
        slope = point.slope[which] * steps
        curvature = np.array([slope - end[1][which] * steps for end in ends if end is not None])
        if (blurred := np.diag(curvature) <= objective.eps**0.5 * np.abs(slope)).any():
            steps = np.where(blurred, steps * objective.eps**-0.5, steps)
            continue
        size = np.sqrt(np.diag(curvature))
        move = np.linalg.lstsq(curvature / np.outer(size, size), slope / size, objective.eps**0.5)[
            0
        ]
        params, errors = point.params.copy(), steps / size
        params[which] += move * errors
        params = np.clip(params, *objective.bounds.T)
        if (found := objective.attempt(params, scale)) is None or found[0] < point.value:
            break
        before, point = point.value, Point(params, *found)
        if point.value - before < abs(point.value) * objective.eps**-0.25:
            break  # or else the step's own rounding is still large beside the misfit
    return point, errors


def _widening(
    objective: Objective, params: np.ndarray, scale: np.ndarray, which: np.ndarray
) -> np.ndarray | None:
    """Return the velocity of these parameters at which all noises' log-variances grow at rate 1."""
    if (here := objective.arrays(params)) is None:
        return None
    t, xp = here[0], namespace(here[1])
    sizes = {name: None if x is None else 0 * x + math.inf for name, x in vars(t).items()}
    for name in _NOISES:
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
    """Maximise over a common factor of the noises, and return it and what it does to each scale."""
    origin, nothing = point.params, (point, np.ones_like(scale), 1.0)
    velocity = _widening(objective, origin, scale, which)
    later = None if velocity is None else _widening(objective, origin + velocity / 4, scale, which)
    if velocity is None or later is None or not velocity.any():
        return nothing
    # A parameter is a power of the variance, or with a power of 0 its logarithm.
    power = np.round(8 * (later - velocity) / np.where(velocity == 0, 1, velocity)) / 2
    power = np.where((origin == 0) | (velocity == 0), 0, np.clip(power, -1, 1))
    s, best, count, previous = 0.0, 0.0, float(objective.entries), None
    for _ in range(24):
        # The log-likelihood is −(count s + misfit exp(−s)) / 2.
        rate = 2 * point.slope @ np.where(power == 0, velocity, power * point.params)
        if previous is not None and (ratio := math.exp(previous[0] - s)) < 1e3:
            count = float(np.clip((ratio * previous[1] - rate) / (1 - ratio), 1, objective.entries))
        elif previous is not None:
            count = float(np.clip(-previous[1], 1, objective.entries))
        step = math.log(max(1 + rate / count, objective.eps**0.5))
        if abs(step) < 0.1:
            break
        previous, s = (s, rate), s + step
        params = np.where(power == 0, origin + s * velocity, origin * np.exp(power * s))
        params = np.clip(params, *objective.bounds.T)
        if (found := objective.attempt(params, scale * np.exp(power * s), False)) is None or found[
            0
        ] <= point.value:
            break
        point, best = Point(params, *found), s
    at_zero = np.isin(np.arange(len(origin)), which) & (origin == 0) & (objective.bounds[:, 0] == 0)
    return point, np.exp(np.where(at_zero, 1, power) * best), math.exp(best)


def in_units_of_the_data(
    objective: Objective, point: Point, scale: np.ndarray
) -> tuple[Point, np.ndarray]:
    """Return a start that is no worse, and typical sizes for its parameters."""
    means, noises = (
        np.flatnonzero([bool(moved) and moved <= kind for moved in objective.moves])
        for kind in (_MEANS, _NOISES)
    )
    errors, factor = np.zeros(0), 1.0
    if len(means):
        point, errors = _centred(objective, point, scale, means)
    if len(noises):
        point, change, factor = _rescaled(objective, point, scale, noises)
        scale = scale * change
    scale, spread = scale.copy(), errors * math.sqrt(factor * objective.entries)
    scale[means] = np.where(np.isfinite(spread), spread, scale[means])
    return point, scale
