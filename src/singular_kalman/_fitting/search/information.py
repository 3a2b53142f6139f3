"""The value, the slope and the information at many points, by differences of one of two kinds.

- Differences of *gradients* take the adjoint at p + 1 points.
- Differences of *values* take the filter alone, at (p + 1)(p + 2) / 2 points.

The adjoint works on dense matrices, where the filter skips the zeros of a companion or a seasonal
form. So values are cheaper unless p is large. But they are differenced twice, and so need data with
digits to spare.

Steps are small shares of each coordinate's `unit`. The information is off by about that share, or
by its square for the rows that are marked as `central`.
"""

from __future__ import annotations

import math

import numpy as np

from ..._linalg import tolerances
from .batch_objective import BatchObjective, Sample
from .common_scale import Derivatives, with_held_variance
from .stencil import Stencil

_VALUES_PER_GRADIENT = 12
"""A gradient takes about as long as so many values. It is empirical."""

_DIGITS_OF_A_TIE = 3
"""Two variances are known equally well if their sizes in units agree to so many decimals."""


def with_information(
    objective: BatchObjective,
    x: np.ndarray,
    unit: np.ndarray,
    series: np.ndarray,
    central: np.ndarray,
) -> tuple[Sample, np.ndarray]:
    """Return the sample at each row of x, (rows, p), and minus the Hessian, (rows, p, p)."""
    if not objective.has_gradients:
        return from_values(objective, x, unit, series, central)
    p = x.shape[-1]
    # A Hessian takes (p + 1)(p + 2) / 2 values, or p + 1 gradients.
    values_are_cheaper = objective.may_use_values and (p + 2) / 2 <= _VALUES_PER_GRADIENT
    if not values_are_cheaper:
        return from_gradients(objective, x, unit, series, central)
    is_fine = objective.values_suffice(x, series)
    if is_fine.all():
        return from_values(objective, x, unit, series, central)

    sample = Sample.blank(len(x), p)
    information = np.empty((len(x), p, p))
    for method, rows in ((from_values, is_fine), (from_gradients, ~is_fine)):
        if rows.any():
            own, information[rows] = method(
                objective, x[rows], unit[rows], series[rows], central[rows]
            )
            sample.write(rows, own)
    return sample, information


def _within_box(objective: BatchObjective, x: np.ndarray) -> np.ndarray:
    inside: np.ndarray = (x >= objective.coordinates.low) & (x <= objective.coordinates.high)
    return inside


def _true_steps(objective: BatchObjective, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Reverse the steps that would leave the box, and round them as adding them to x will.

    A step that fits neither way goes halfway to the further bound.
    """
    moved = x + np.where(_within_box(objective, x + steps), steps, -steps)
    fits = _within_box(objective, moved)
    if not fits.all():
        low = objective.coordinates.low
        high = objective.coordinates.high
        further_bound = np.where(x - low > high - x, low, high)
        moved = np.where(fits, moved, (x + further_bound) / 2)
    true_steps: np.ndarray = moved - x
    return true_steps


def _at_centres(at_points: Sample, slope: np.ndarray, information: np.ndarray) -> Sample:
    """Return the sample of the first points, which are the centres.

    A centre gets no value if any point around it has none.
    """
    rows = len(slope)
    is_known = np.isfinite(information).all(axis=(1, 2))
    return Sample(
        value=np.where(is_known, at_points.value[:rows], math.nan),
        slope=slope,
        digit_risk=at_points.digit_risk[:rows],
        repeats=at_points.repeats[:rows],
        misfit=at_points.misfit[:rows],
    )


# From values


def _best_known_variance(objective: BatchObjective, x: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Mark each row's variance that is largest in its own unit, which includes its error."""
    in_units = np.where(objective.coordinates.is_variance, x / unit, -1)
    # At the start all are alike but for rounding, and the largest variance is then taken.
    ranking = np.lexsort((x, np.round(in_units, _DIGITS_OF_A_TIE)))
    best = ranking[:, -1:]
    is_best: np.ndarray = best == np.arange(x.shape[1])
    return is_best


def from_values(
    objective: BatchObjective,
    x: np.ndarray,
    unit: np.ndarray,
    series: np.ndarray,
    central: np.ndarray,
) -> tuple[Sample, np.ndarray]:
    """Fit a quadratic to the values around each row of x.

    In a scale-free family, one variance needs no points of its own; see `common_scale.py`.
    """
    value_error = objective.value_noise(x, series)
    share = np.maximum(
        objective.eps**tolerances.NEWTON_HESSIAN_STEP, value_error**tolerances.NEWTON_VALUE_STEP
    )
    a = _true_steps(objective, x, unit * share)
    b = (x + np.where(_within_box(objective, x - a), -a, 2 * a)) - x
    held = np.zeros(x.shape, bool)
    if objective.is_scale_free:
        held = _best_known_variance(objective, x, unit)

    stencil = Stencil(x, a, b, ~held, central)
    at_points = objective.values(stencil.points, series[stencil.centre_of])
    slope, hessian = stencil.derivatives(at_points.value)
    if objective.is_scale_free:
        misfit_slope, _ = stencil.derivatives(at_points.misfit)
        found = Derivatives(slope=slope, hessian=hessian, misfit_slope=misfit_slope)
        Q = at_points.misfit[: len(x)]
        N = objective.informative_entries[series] - at_points.repeats[: len(x)]
        slope, hessian = with_held_variance(found, x, objective.coordinates.is_variance, held, Q, N)
    return _at_centres(at_points, slope, -hessian), -hessian


# From gradients


def from_gradients(
    objective: BatchObjective,
    x: np.ndarray,
    unit: np.ndarray,
    series: np.ndarray,
    central: np.ndarray,
) -> tuple[Sample, np.ndarray]:
    """Difference the gradient forwards at each row of x, and for a central row backwards too."""
    count = len(x)
    twice = np.flatnonzero(central)
    rows = np.append(np.arange(count), twice)
    signs = np.where(np.arange(len(rows)) < count, 1.0, -1.0)[:, None]
    both, information = _one_sided(objective, x[rows], unit[rows], series[rows], signs)

    forward = information[:count]
    backward = information[count:]
    has_backward = ~np.isnan(both.value[count:])
    forward[twice[has_backward]] = (forward[twice] + backward)[has_backward] / 2
    return both.first(count), forward


def _with_neighbours(x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return x and its neighbour along each coordinate, (p + 1, rows, p)."""
    p = x.shape[-1]
    directions = np.eye(p + 1, p, -1)[:, None, :]
    return x + directions * steps


def _one_sided(
    objective: BatchObjective, x: np.ndarray, unit: np.ndarray, series: np.ndarray, sign: np.ndarray
) -> tuple[Sample, np.ndarray]:
    """Return the sample and minus the Hessian, with each row's steps in the direction `sign`.

    The gradient is found at p + 1 points for each row, and each point has p + 1 variants.
    """
    rows, p = x.shape
    rounding = objective.rounding(x, series)
    hessian_share = np.maximum(
        objective.eps**tolerances.NEWTON_HESSIAN_STEP,
        rounding**tolerances.NEWTON_HESSIAN_STEP_OF_ROUNDING,
    )
    hessian_steps = _true_steps(objective, x, sign * unit * hessian_share)
    points = _with_neighbours(x, hessian_steps).reshape(-1, p)

    # A long step is exact where the model is linear in the coordinate, and loses no digits.
    is_linear = objective.coordinates.is_linear
    model_share = np.where(is_linear, 1.0, rounding**tolerances.NEWTON_MODEL_STEP)
    model_steps = _true_steps(objective, points, np.tile(unit * model_share, (p + 1, 1)))

    at_points = objective.changes(_with_neighbours(points, model_steps), np.tile(series, p + 1))
    # The product with zero passes on that a point has no likelihood.
    slopes = (at_points.slope / model_steps + 0 * at_points.value[:, None]).reshape(p + 1, rows, p)
    information = np.moveaxis(slopes[0] - slopes[1:], 0, 1) / hessian_steps[..., None]
    return _at_centres(at_points, slopes[0], information), (information + information.mT) / 2
