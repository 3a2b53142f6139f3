"""Finding a maximum: L-BFGS-B to get near, and Newton's method to say whether it is one."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ..starts.rescale import NOISES, in_units_of_the_data, move_only
from .differenced import Differenced
from .objective import Objective, Point


@dataclasses.dataclass
class Outcome:
    point: Point
    cov: np.ndarray
    iterations: int
    failure: str | None
    undetermined: np.ndarray
    """Marks the parameters that are on no bound, and that the data leave open."""


def _climb(
    objective: Objective, best: Point, scale: np.ndarray, size: int, limit: int
) -> tuple[Point, int]:
    """Run L-BFGS-B on scaled parameters and the log-likelihood per observation."""
    from scipy.optimize import minimize

    origin, (low, high) = best, objective.bounds.T

    def descend(u: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        params = np.clip(origin.params + u * scale, low, high)
        found = (
            objective.attempt(params, scale, central=False)
            if u.any()
            else (origin.value, origin.slope)
        )
        if found is None:  # worse than any accepted point, so the line search steps back
            return 1.0, np.zeros_like(u)
        if found[0] > best.value:
            best = Point(params, *found)
        return (origin.value - found[0]) / size, -found[1] * scale / size

    bounds = (objective.bounds - origin.params[:, None]) / scale[:, None]
    options = {
        "maxiter": limit,
        "ftol": 1e4 * objective.eps if objective.eps < 1e-10 else objective.eps,
        "gtol": 5e-4 / size**0.5,
        "maxcor": 30,
    }
    result = minimize(
        descend, 0 * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best, max(1, result.nit)


def _step(
    objective: Objective, point: Point, direction: np.ndarray, scale: np.ndarray, slack: float
) -> Point:
    """Go along a direction, and step back until that is no worse."""
    for halvings in range(8):
        params = np.clip(point.params + direction / 4**halvings, *objective.bounds.T)
        found = objective.attempt(params, scale)
        if found is not None and found[0] >= point.value - slack:
            return Point(params, *found)
    return point


def _off_plateau(
    objective: Objective, point: Point, scale: np.ndarray, i: int, least: float
) -> Point | None:
    """Look far uphill along a parameter that has no effect nearby, for a gain of `least`.

    A noise has none while another dwarfs it. The distance grows, and is then bisected in its log.
    """
    uphill = np.eye(len(scale))[i] * math.copysign(scale[i], point.slope[i] or 1)
    flat, worse = -2.0, math.inf
    while worse - flat > 0.25 and flat < 100:
        log = 2 * flat + 4.5 if math.isinf(worse) else (flat + worse) / 2
        params = point.params + math.exp(log) * uphill
        found = objective.attempt(params, np.maximum(scale, np.abs(params - point.params)))
        if found is not None and found[0] > point.value + least:
            return Point(params, *found)
        if found is not None and found[0] > point.value - least:
            flat = log
        else:
            worse = log
    return None


@np.errstate(all="ignore")  # the search checks what it finds
def maximise(
    objective: Objective, point: Point, scale: np.ndarray, size: int, limit: int
) -> Outcome:
    """Alternate between climbing and rescaling by the curvature, until nothing is left to gain.

    The test is the gain that a Newton step predicts, which no choice of units affects.
    """
    iterations, rounds, (low, high) = 0, 0, objective.bounds.T
    if isinstance(objective, Differenced):
        point, in_units = objective.in_units(point, scale)
    else:
        point, in_units = in_units_of_the_data(objective, point, scale)
    # A small start such as 0.1 says little about scale, unless the likelihood is steep there. It
    # is small beside 1, or beside the largest noise if it has the data's units.
    noises = move_only(objective, NOISES) & (in_units != scale)
    most = np.where(noises, np.max(in_units * noises), in_units == scale)
    scale = np.clip(np.fmin(size / np.abs(point.slope), most), in_units, 10 * in_units)
    while True:
        before, rounds = point.value, rounds + 1
        point, used = _climb(objective, point, scale, size, max(1, limit - iterations))
        point = Point(
            point.params, *(objective.attempt(point.params, scale) or (point.value, point.slope))
        )
        iterations += used
        information, error = objective.information(point.params, point.slope, scale)
        if not np.isfinite(information).all():
            unbounded = "the likelihood grows without bound; check for a constant series"
            return Outcome(
                point, information * math.nan, iterations, unbounded, np.zeros(len(scale), bool)
            )
        scale = np.minimum(error * math.sqrt(size), 100 * (np.abs(point.params) + scale))
        free = ~(
            ((point.params <= low) & (point.slope <= 0))
            | ((point.params >= high) & (point.slope >= 0))
        )
        # In units of standard errors, the curvature of a well-determined direction is near 1.
        values, vectors = np.linalg.eigh((information * np.outer(error, error))[np.ix_(free, free)])
        floor, noise = objective.eps**0.4, 16 * objective.eps * (abs(point.value) + size)
        pull = vectors.T @ (point.slope * error)[free]
        move = pull / np.maximum(np.abs(values), floor)
        gain, saddle = float(pull @ move) / 2, values < -math.sqrt(floor)
        direction = np.zeros_like(scale)
        direction[free] = error[free] * (vectors @ np.where(saddle, np.copysign(1, pull), move))
        stalled = point.value - before <= noise and rounds > 1
        blind = np.abs(np.diag(information)) * error**2 < 0.5
        leaps = (
            _off_plateau(objective, point, scale, int(i), max(1e-3, noise))
            for i in np.flatnonzero(free & (blind | (stalled and gain > 1e-3)))
            if iterations < limit and rounds < 20 and objective.moves[i] <= NOISES
        )
        if (leap := next(filter(None, leaps), None)) is not None:
            point, scale = leap, np.maximum(scale, np.abs(leap.params - point.params))
            continue
        point = _step(objective, point, direction, scale, noise)
        failure = None
        if saddle.any() or gain > max(1e-6, noise):
            failure = "the likelihood still rises" + (
                "" if saddle.any() else f" by about {gain:.2g}"
            )
            if iterations >= limit:
                failure += f" after {iterations} iterations; raise max_iterations"
            elif stalled or rounds == 20:
                failure += ", but no step finds it; try another start, or set bounds"
            else:
                continue
        cov = np.full((len(scale), len(scale)), math.nan)
        cov[np.ix_(free, free)] = _inverse(values, vectors, floor) * np.outer(
            error[free], error[free]
        )
        return Outcome(point, cov, iterations, failure, free & np.isnan(np.diag(cov)))


def _inverse(values: np.ndarray, vectors: np.ndarray, floor: float) -> np.ndarray:
    """Invert the information, with NaN for parameters that it does not determine."""
    curved = values > floor
    inverse = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T
    determined = np.sum(vectors[:, ~curved] ** 2, axis=1) < math.sqrt(floor)
    return np.where(np.outer(determined, determined), inverse, math.nan)
