"""The search of `fit`: L-BFGS-B to get near a maximum, and Newton's method to say if it is one.

L-BFGS-B is cheap, but its steps and its stopping rule depend on the parameters' units. So the
search goes in *rounds*. Each round

1. runs L-BFGS-B, with each parameter divided by its scale;
2. finds the Hessian, which gives better scales;
3. looks far along any noise that has no effect nearby, and begins again if that gains;
4. takes a Newton step, and ends the search if that step was predicted to gain next to nothing.

No choice of units affects that prediction. Throughout, `size` counts the steps that have data, in
all series. Unless a reason is given, the constants are empirical.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._linalg import tolerances
from ..rounding import ROUNDINGS_OF_A_VALUE
from ..starts.rescale import NOISES, in_units_of_the_data, move_only
from .differenced import Differenced
from .line_search import backtrack, leave_plateau
from .objective import Evaluation, Objective
from .stacked import try_newton

_TOLERANCE = 1e-6
"""The search has converged once a Newton step would gain no more than this."""

_MOST_ROUNDS = 20
"""After so many rounds the search gives up, even if it has iterations left."""

_LBFGS_SLOPE = 5e-4
"""L-BFGS-B stops once no slope is larger than this, per standard error.

That leaves about 1e-7 to gain for each parameter, which is below `_TOLERANCE`. It holds once the
scales have come from the Hessian.
"""

_LBFGS_ROUNDINGS = 1e4
"""It also stops once a step gains fewer roundings than this. In float32, which has no digits to
spare, it goes on to one rounding."""

_LBFGS_MEMORY = 30
"""How many past steps it keeps. They cost little beside a run of the filter."""

_COST_IF_INVALID = 1.0
"""What L-BFGS-B is told where there is no valid model.

Its cost starts at 0 and falls, so this is worse than any accepted point, and it steps back.
"""

_FIRST_SCALE_GROWTH = 10
"""A parameter's first scale may be so many times the size that its start suggests."""

_SCALE_GROWTH = 100
"""A new scale is at most so many times the parameter's size plus its old scale."""

_MEASURED_CURVATURE = 0.5
"""In units of its standard error a parameter has a curvature of 1, unless that error was capped
because no curvature showed. This tells the two cases apart."""

_WORTH_A_LEAP = 1e-3
"""The least gain for which the search leaps from a plateau."""

_UNBOUNDED = "the likelihood grows without bound; check for a constant series"


@dataclasses.dataclass
class LbfgsResult:
    """Where the search has ended."""

    point: Evaluation
    cov: np.ndarray
    """(p, p). The inverse of the information, in the search's coordinates. It is NaN for the
    parameters that a bound holds, and for those that are undetermined."""
    iterations: int
    """Those of L-BFGS-B, in all rounds."""
    failure: str | None
    """Why the search has not converged, in words for the user, or None if it has."""
    undetermined: np.ndarray
    """(p,). Marks the parameters that no bound holds, and that the data leave open."""


class _NewtonStep(NamedTuple):
    """A Newton step in the q parameters that are free, and the information that it comes from."""

    free: np.ndarray
    """(p,). Marks the parameters that the slope does not press against a bound."""
    values: np.ndarray
    """(q,). The eigenvalues of their information, in units of their standard errors."""
    vectors: np.ndarray
    """(q, q). Its eigenvectors."""
    floor: float
    """Eigenvalues below this cannot be told from zero."""
    step: np.ndarray
    """(p,). It is zero for the parameters that are not free."""
    gain: float
    """What the step is predicted to gain, unless this is a saddle."""
    at_saddle: bool


def _start(
    objective: Objective, point: Evaluation, scale: np.ndarray, size: int
) -> tuple[Evaluation, np.ndarray]:
    """Move the start to the data's level and units, and return it with the first round's scales."""
    if isinstance(objective, Differenced):
        point, typical = objective.in_units(point, scale)
    else:
        point, typical = in_units_of_the_data(objective, point, scale)

    # A small start such as 0.1 says little about scale, unless the likelihood is steep there. So
    # a scale may grow towards 1, or for a rescaled noise towards that of the largest such noise.
    # Any other scale that has come from the data stays.
    as_given = typical == scale
    rescaled_noises = move_only(objective, NOISES) & ~as_given
    largest_noise = np.max(typical * rescaled_noises)
    ceiling = np.where(rescaled_noises, largest_noise, np.where(as_given, 1.0, 0.0))
    wanted = np.fmin(size / np.abs(point.slope), ceiling)
    return point, np.clip(wanted, typical, _FIRST_SCALE_GROWTH * typical)


def _run_lbfgs(
    objective: Objective, origin: Evaluation, scale: np.ndarray, size: int, limit: int
) -> tuple[Evaluation, int]:
    """Run L-BFGS-B, and return the best point that it has seen and its number of iterations.

    It minimises (ℓ(origin) − ℓ(origin + scale · u)) / size over u, so that both the cost and the
    variables are of order 1.
    """
    from scipy.optimize import minimize

    best = origin

    def cost_and_gradient(u: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        trial: Evaluation | None = origin
        if u.any():
            params = objective.clipped(origin.params + u * scale)
            trial = objective.attempt(params, scale, central=False)
        if trial is None:
            return _COST_IF_INVALID, np.zeros_like(u)
        if trial.value > best.value:
            best = trial
        return (origin.value - trial.value) / size, -trial.slope * scale / size

    roundings = 1 if objective.is_single_precision else _LBFGS_ROUNDINGS
    options = {
        "maxiter": limit,
        "ftol": roundings * objective.eps,
        "gtol": _LBFGS_SLOPE / size**0.5,
        "maxcor": _LBFGS_MEMORY,
    }
    bounds = (objective.bounds - origin.params[:, None]) / scale[:, None]
    result = minimize(
        cost_and_gradient, 0 * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best, max(1, result.nit)


def _newton_step(
    objective: Objective, point: Evaluation, information: np.ndarray, errors: np.ndarray
) -> _NewtonStep:
    """Return the Newton step from a point, whose parameters have these standard errors.

    In units of the errors, let λᵢ be the eigenvalues of the information, and gᵢ the slope along
    its eigenvectors. Along each, the step is gᵢ / max(|λᵢ|, floor), and gains half of gᵢ times
    that. Along one that curves upwards, the step is one standard error uphill instead.
    """
    low, high = objective.bounds.T
    held_below = (point.params <= low) & (point.slope <= 0)
    held_above = (point.params >= high) & (point.slope >= 0)
    free = ~(held_below | held_above)

    scaled = information * np.outer(errors, errors)
    values, vectors = np.linalg.eigh(scaled[np.ix_(free, free)])
    floor = objective.eps**tolerances.FIT_LEAST_CURVATURE
    slopes = vectors.T @ (point.slope * errors)[free]
    distances = slopes / np.maximum(np.abs(values), floor)
    curves_up = values < -math.sqrt(floor)

    step = np.zeros_like(errors)
    step[free] = errors[free] * (vectors @ np.where(curves_up, np.copysign(1, slopes), distances))
    return _NewtonStep(
        free=free,
        values=values,
        vectors=vectors,
        floor=floor,
        step=step,
        gain=float(slopes @ distances) / 2,
        at_saddle=bool(curves_up.any()),
    )


def _leap(
    objective: Objective,
    point: Evaluation,
    scale: np.ndarray,
    suspects: np.ndarray,
    least_gain: float,
) -> Evaluation | None:
    """Return the first better point that lies far along one of the `suspects`, or None.

    Only parameters that move nothing but noises are tried.
    """
    for i in np.flatnonzero(suspects):
        if objective.moves[i] <= NOISES:
            better = leave_plateau(objective, point, scale, int(i), least_gain)
            if better is not None:
                return better
    return None


def _why_not_converged(newton: _NewtonStep, iterations: int, limit: int) -> str:
    """Tell the user why a search that gives up is not at a maximum, and what to do."""
    finding = "the likelihood still rises"
    if not newton.at_saddle:
        finding += f" by about {newton.gain:.2g}"
    if iterations >= limit:
        return f"{finding} after {iterations} iterations; raise max_iterations"
    return f"{finding}, but no step finds it; try another start, or set bounds"


def _covariance(newton: _NewtonStep, errors: np.ndarray) -> np.ndarray:
    """Invert the information, with NaN for the parameters that are held or undetermined.

    A parameter is undetermined if it has a share in an eigenvector without curvature.
    """
    curved = newton.values > newton.floor
    vectors = newton.vectors
    inverse = (vectors[:, curved] / newton.values[curved]) @ vectors[:, curved].T
    determined = np.sum(vectors[:, ~curved] ** 2, axis=1) < math.sqrt(newton.floor)
    inverse = np.where(np.outer(determined, determined), inverse, math.nan)

    free = newton.free
    cov = np.full((len(errors), len(errors)), math.nan)
    cov[np.ix_(free, free)] = inverse * np.outer(errors[free], errors[free])
    return cov


@np.errstate(all="ignore")  # The search checks what it finds.
def maximise(
    objective: Objective, point: Evaluation, scale: np.ndarray, size: int, limit: int
) -> LbfgsResult:
    """Climb from a point in rounds, until nothing is left to gain or `limit` iterations are used.

    `scale` holds a first guess at each parameter's typical size, and `size` counts the steps that
    have data.
    """
    point, scale = _start(objective, point, scale, size)
    iterations = 0
    end = None if isinstance(objective, Differenced) else try_newton(objective, point, scale, limit)
    if end is not None:
        point = end.point
        iterations = end.iterations
        if end.cov is not None:
            return LbfgsResult(
                point=point,
                cov=end.cov,
                iterations=iterations,
                failure=None,
                undetermined=np.zeros(len(scale), bool),
            )

    rounds = 0
    while True:
        rounds += 1
        value_before = point.value
        point, used = _run_lbfgs(objective, point, scale, size, max(1, limit - iterations))
        iterations += used

        # L-BFGS-B has had one-sided slopes, and the test for convergence needs central ones.
        point = objective.refreshed(point, scale)
        information, errors = objective.information(point, scale)
        if not np.isfinite(information).all():
            return LbfgsResult(
                point=point,
                cov=information * math.nan,
                iterations=iterations,
                failure=_UNBOUNDED,
                undetermined=np.zeros(len(scale), bool),
            )
        # With these scales, the cost that L-BFGS-B sees has a curvature of 1 in each parameter.
        scale = np.minimum(errors * math.sqrt(size), _SCALE_GROWTH * (np.abs(point.params) + scale))
        newton = _newton_step(objective, point, information, errors)
        value_error = ROUNDINGS_OF_A_VALUE * objective.eps * (abs(point.value) + size)
        stalled = rounds > 1 and point.value - value_before <= value_error
        may_go_on = iterations < limit and rounds < _MOST_ROUNDS

        if may_go_on:
            suspects = newton.free
            if not (stalled and newton.gain > _WORTH_A_LEAP):
                no_curvature = np.abs(np.diag(information)) * errors**2 < _MEASURED_CURVATURE
                suspects = suspects & no_curvature
            leap = _leap(objective, point, scale, suspects, max(_WORTH_A_LEAP, value_error))
            if leap is not None:
                scale = np.maximum(scale, np.abs(leap.params - point.params))
                point = leap
                continue

        point = backtrack(objective, point, newton.step, scale, value_error)
        failure = None
        if newton.at_saddle or newton.gain > max(_TOLERANCE, value_error):
            if may_go_on and not stalled:
                continue
            failure = _why_not_converged(newton, iterations, limit)
        cov = _covariance(newton, errors)
        return LbfgsResult(
            point=point,
            cov=cov,
            iterations=iterations,
            failure=failure,
            undetermined=newton.free & np.isnan(np.diag(cov)),
        )
