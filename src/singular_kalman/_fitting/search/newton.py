"""Newton's method in a trust region and a box, for many searches in lock step.

Each iteration is one batch through the filter. For a small model that costs little more than a
single gradient, so the Hessian is found anew each time, and gives the standard errors at the end.

This file holds the loop: it chooses each search's units, tries its step, and decides when it ends.
`trust_region.py` finds the step. Unless a reason is given, the constants are empirical.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._kalman.digits import NOISE_IS_ROUNDING
from ..._linalg import tolerances
from ..rounding import ROUNDINGS_OF_A_VALUE
from .batch_objective import BatchObjective, Sample
from .information import with_information
from .newton_state import Searches, Starts, Status
from .overlap import ON_THE_WAY, is_on_a_pole
from .quadratic import ON_A_RIDGE, eigenvalue_floor, local_quadratic
from .trust_region import choose_step, newton_gain, next_radius

_TOLERANCE = 1e-6
"""A search has converged once a Newton step would gain no more than this."""

_TOLERANCE_IF_QUICK = 1e-8
_QUICK_ITERATIONS = 12
"""Within so many iterations the tolerance is tighter, since one more step usually reaches it."""

_TOLERANCE_IF_STALLED = 1e-3
"""On a flat ridge, the gradient's own error can predict this much gain, which no step finds."""

_FASTEST_GROWTH_OF_A_UNIT = 10
"""A new unit, or the standard error within that of a variance, is at most so many old units."""

_LARGEST_UNIT_OF_A_MEAN = 10
"""Relative to the coordinate, or to 1. A larger unit would let rounding pass for information."""

_LARGEST_UNIT = 1e6
"""Relative to the coordinate, or to 1. It limits a unit on which the data have no information."""

_JOINING_DISTANCE = 2
_JOINING_GAIN = 1
"""A search joins its series' best if it is within this squared distance in standard errors, and
the best has less than this left to gain."""

_OPTIMISM = 8
_MARGIN = 1
"""A search cannot catch up if so many times its predicted gain leaves it this far behind."""


def _units(searches: Searches, objective: BatchObjective) -> np.ndarray:
    """Return new units, (k, p), in which each entry of y gives about one unit of information.

    There are three exceptions to the rule:

    - The unit of a variance is itself plus its standard error. So it moves by factors while the
      data can tell it from 0, and can then step to 0.
    - The unit of a moving average's coordinate is its distance from the nearer edge, or else its
      standard error if that is larger. So it steps in the logarithm of that distance, as a root of
      an autoregression does, and a ridge on which two roots cancel is straight.
    - The unit of a mean is at least the distance to its best value.
    """
    coordinates = objective.coordinates
    x = searches.x
    unit = searches.unit
    slope = np.abs(searches.slope * unit)
    curvature = np.abs(np.linalg.diagonal(searches.information) * unit) * unit

    growth = np.sqrt(objective.entries[searches.series, None] / curvature)
    growth = np.fmax(growth, coordinates.is_mean * slope / curvature)
    least = objective.eps**tolerances.NEWTON_LEAST_UNIT * ~coordinates.is_linear
    usual = np.maximum(unit * np.minimum(growth, _FASTEST_GROWTH_OF_A_UNIT), least)

    # Where the slope is steep, the value changes by 1 within less than the curvature says.
    error_in_units = 1 / np.hypot(np.sqrt(curvature), slope)
    standard_error = unit * np.minimum(error_in_units, _FASTEST_GROWTH_OF_A_UNIT)
    to_bound = np.minimum(x - coordinates.low, coordinates.high - x)
    with_a_side = np.where(
        coordinates.is_pure, np.maximum(to_bound, standard_error), to_bound + standard_error
    )
    wanted = np.where(coordinates.sides(x), with_a_side, usual)

    largest_ratio = np.where(coordinates.is_mean, _LARGEST_UNIT_OF_A_MEAN, _LARGEST_UNIT)
    largest = largest_ratio * np.maximum(1, np.abs(x))
    return np.minimum(wanted, np.where(coordinates.is_pure, 1, largest))


def _value_error(searches: Searches, objective: BatchObjective) -> np.ndarray:
    """Return how far rounding may have moved each search's value."""
    entries = objective.entries[searches.series]
    of_the_sum = objective.eps * (np.abs(searches.value) + entries)
    of_the_data = objective.rounding(searches.x, searches.series)[:, 0]
    return ROUNDINGS_OF_A_VALUE * (of_the_sum + of_the_data)


def _stop_the_finished(
    searches: Searches, eps: float, value_error: np.ndarray, ceiling: np.ndarray, limit: int
) -> None:
    """End the searches that have stalled, converged, climbed a pole or lost their noise.

    Where several of these hold, the last one counts. A value above `ceiling` is unbounded.
    """
    running = searches.status == Status.RUNNING
    stalled = searches.radius < eps**tolerances.NEWTON_STALLED_RADIUS
    searches.status[running & stalled] = Status.STALLED

    slow = searches.iterations >= min(limit, _QUICK_ITERATIONS)
    tolerance = np.where(slow, _TOLERANCE, _TOLERANCE_IF_QUICK)
    tolerance[stalled] = _TOLERANCE_IF_STALLED
    converged = searches.gain <= np.maximum(tolerance, value_error)
    searches.status[running & converged] = Status.CONVERGED

    searches.status[running & is_on_a_pole(searches.overlap, eps)] = Status.MERGED

    unbounded = (searches.digit_risk == NOISE_IS_ROUNDING) | (searches.value > ceiling)
    searches.status[running & unbounded] = Status.UNBOUNDED


def _best_of_own_series(searches: Searches) -> np.ndarray:
    """Return, for each search, the index of the search with the highest merit for its series."""
    merit = np.fmax(searches.merit, -math.inf)  # NaN comes last.
    order = np.lexsort((-merit, searches.series))
    return order[np.searchsorted(searches.series[order], searches.series)]


def _drop_the_beaten(searches: Searches, objective: BatchObjective) -> None:
    """End the searches that are about to join their series' best, or cannot catch up with it."""
    best = _best_of_own_series(searches)
    apart = (searches.x - searches.x[best])[..., None]
    distance = (apart.mT @ searches.information[best] @ apart)[:, 0, 0]
    # Along a ridge, a point can be near in standard errors and yet far away in its coordinates.
    within_half_a_unit = (np.abs(apart[..., 0]) < searches.unit[best] / 2).all(axis=1)
    close = within_half_a_unit & (np.abs(distance) < _JOINING_DISTANCE)
    joining = close & (searches.gain[best] < _JOINING_GAIN)
    # A search at the longest period may be climbing a pole, and so must lead by its handicap.
    merit = searches.merit
    sure_merit = merit - objective.handicap(searches.x, within=ON_THE_WAY)
    hopeless = merit + _OPTIMISM * searches.gain + _MARGIN < sure_merit[best]

    followers = (searches.status == Status.RUNNING) & (best != np.arange(len(best)))
    searches.status[followers & (joining | hopeless)] = Status.DROPPED


def _is_no_worse(sample: Sample, searches: Searches, value_error: np.ndarray) -> np.ndarray:
    """Mark the searches that should move to the points of the sample."""
    loses_only_rounding = sample.value - searches.value > -value_error
    # Densities of different entries cannot be compared, so leaving some out is no gain.
    keeps_its_entries = sample.repeats <= searches.repeats
    is_no_worse: np.ndarray = loses_only_rounding & keeps_its_entries
    return is_no_worse


def _try_steps(
    searches: Searches,
    rows: np.ndarray,
    objective: BatchObjective,
    value_error: np.ndarray,
    central_below: float,
) -> np.ndarray:
    """Try a step in the searches with these indices, and return the indices of those that move."""
    coordinates = objective.coordinates
    now = searches[rows]
    model = local_quadratic(now, coordinates)
    step = choose_step(model, now, coordinates, eigenvalue_floor(objective, now))
    x = coordinates.moved(now.x, now.unit, step)
    # The unit of a coordinate with a side includes its distance from the bound, which has changed.
    unit = now.unit + coordinates.sides(now.x) * (x - now.x)

    eigenvalues, _ = model.spectrum(model.held, model.scale)
    on_a_ridge = np.abs(eigenvalues).min(axis=1) < ON_A_RIDGE
    central = on_a_ridge | (now.gain < central_below)
    sample, information = with_information(objective, x, unit, now.series, central)

    gained = sample.value - now.value
    taken = _is_no_worse(sample, now, value_error)
    searches.radius[rows] = next_radius(model, now.radius, step, gained, taken)
    searches.iterations[rows] += 1

    moved = rows[taken]
    searches.x[moved] = x[taken]
    searches.unit[moved] = unit[taken]
    searches.value[moved] = sample.value[taken]
    searches.overlap[moved] = objective.overlap(x[taken], now.series[taken])
    searches.slope[moved] = sample.slope[taken]
    searches.information[moved] = information[taken]
    searches.digit_risk[moved] = sample.digit_risk[taken]
    searches.repeats[moved] = sample.repeats[taken]
    return moved


def take_last_step(searches: Searches, objective: BatchObjective) -> None:
    """Let converged searches take the step that remains, which doubles their correct digits.

    Only x and the value are brought up to date.
    """
    coordinates = objective.coordinates
    model = local_quadratic(searches, coordinates)
    step = choose_step(model, searches, coordinates, eigenvalue_floor(objective, searches))
    x = coordinates.moved(searches.x, searches.unit, step)
    sample = objective.values(x, searches.series)
    taken = _is_no_worse(sample, searches, _value_error(searches, objective))
    searches.x[taken] = x[taken]
    searches.value[taken] = sample.value[taken]


def maximise(
    objective: BatchObjective,
    starts: Starts,
    typical: np.ndarray,
    limit: int,
    report: Callable[[Searches], object],
    central_below: float = 0.0,
) -> Searches:
    """Climb from each start, until a step would gain less than the tolerance, or than rounding.

    Parameters
    ----------
    starts : Starts
        They are in the objective's coordinates.
    typical : (series,)
        About each series' log-likelihood under white noise of the data's own spread.
    limit : int
        The most iterations of any search. A search that reaches it stays `RUNNING`.
    report : callable
        It sees the searches before the first iteration, and after each.
    central_below : float
        After a step that was predicted to gain less, the Hessian comes from central differences.
    """
    series = starts.series
    searches = Searches.begin(objective, starts.x, series)
    own_entries = objective.entries[series]
    # Shrinking an entry's standard deviation by ε adds −log ε to its log-density. So above this
    # value the noise has shrunk to rounding, from its start or from the data's own spread.
    ceiling = np.maximum(searches.value, typical[series]) - own_entries * math.log(objective.eps)
    ceiling[starts.is_unbounded] = -math.inf

    active = np.flatnonzero(searches.status == Status.RUNNING)
    moved = active
    while True:
        value_error = _value_error(searches, objective)
        searches.unit[moved] = _units(searches[moved], objective)
        now = searches[active]
        model = local_quadratic(now, objective.coordinates)
        searches.gain[active] = newton_gain(model, eigenvalue_floor(objective, now), now.radius)

        _stop_the_finished(searches, objective.eps, value_error, ceiling, limit)
        if len(series) > 1:
            _drop_the_beaten(searches, objective)
        report(searches)

        running = searches.status == Status.RUNNING
        active = np.flatnonzero(running & (searches.iterations < limit))
        if not active.size:
            return searches
        moved = _try_steps(searches, active, objective, value_error[active], central_below)
