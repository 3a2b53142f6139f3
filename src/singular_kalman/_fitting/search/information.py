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

_VALUES_PER_GRADIENT = 12
"""A gradient takes about as long as so many values. It is empirical."""

_COARSEST_ROUNDING_FOR_VALUES = 1e-11
"""Second differences of values need a relative rounding below this, to keep four digits."""

_ROUNDINGS_PER_ENTRY = 10
"""About so many roundings does each entry of y add to a value. It is empirical."""


def with_information(
    objective: BatchObjective,
    x: np.ndarray,
    unit: np.ndarray,
    series: np.ndarray,
    central: np.ndarray,
) -> tuple[Sample, np.ndarray]:
    """Return the sample at each row of x, (rows, p), and minus the Hessian, (rows, p, p)."""
    p = x.shape[-1]
    values_are_cheaper = objective.may_use_values and (p + 2) / 2 <= _VALUES_PER_GRADIENT
    if not values_are_cheaper:
        return from_gradients(objective, x, unit, series, central)
    is_fine = objective.rounding(x, series)[:, 0] < _COARSEST_ROUNDING_FOR_VALUES
    if is_fine.all():
        return from_values(objective, x, unit, series, central)

    sample = Sample(*(np.empty(shape) for shape in (len(x), x.shape, len(x), len(x))))
    information = np.empty((len(x), p, p))
    for method, rows in ((from_values, is_fine), (from_gradients, ~is_fine)):
        if rows.any():
            own, information[rows] = method(
                objective, x[rows], unit[rows], series[rows], central[rows]
            )
            for whole, part in zip(sample, own, strict=True):
                whole[rows] = part
    return sample, information


def _within_box(objective: BatchObjective, x: np.ndarray) -> np.ndarray:
    inside: np.ndarray = (x >= objective.coordinates.low) & (x <= objective.coordinates.high)
    return inside


def _true_steps(objective: BatchObjective, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Reverse the steps that would leave the box, and round them as adding them to x will."""
    moved: np.ndarray = x + np.where(_within_box(objective, x + steps), steps, -steps)
    return moved - x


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
    )


# From values


def from_values(
    objective: BatchObjective,
    x: np.ndarray,
    unit: np.ndarray,
    series: np.ndarray,
    central: np.ndarray,
) -> tuple[Sample, np.ndarray]:
    """Fit a quadratic to the values around each row of x.

    Coordinate i has two steps: aᵢ, and bᵢ = −aᵢ, or 2 aᵢ beside a bound. Let Δ(s) be the change of
    the value over a step s. The parabola through both steps has

        Hᵢᵢ = 2 (Δ(aᵢ) / aᵢ − Δ(bᵢ) / bᵢ) / (aᵢ − bᵢ),        slopeᵢ = Δ(aᵢ) / aᵢ − Hᵢᵢ aᵢ / 2.

    One more point for each pair of coordinates gives

        Hᵢⱼ = (Δ(aᵢ + aⱼ) − Δ(aᵢ) − Δ(aⱼ)) / (aᵢ aⱼ),

    which a central row averages with the same for b.
    """
    rows, p = x.shape
    rounding = objective.rounding(x, series)
    value_error = _ROUNDINGS_PER_ENTRY * rounding * objective.entries[series, None]
    share = np.maximum(
        objective.eps**tolerances.NEWTON_HESSIAN_STEP, value_error**tolerances.NEWTON_VALUE_STEP
    )
    a = _true_steps(objective, x, unit * share)
    b = (x + np.where(_within_box(objective, x - a), -a, 2 * a)) - x

    # The points are the centres, the steps a, the steps b, the pairs of a, and the pairs of b.
    identity = np.eye(p)
    i, j = np.nonzero(np.tri(p, k=-1))
    singles = identity[:, None, :]
    pairs = singles[i] + singles[j]
    of_all_rows = np.concatenate([x[None], x + singles * a, x + singles * b, x + pairs * a])
    of_central_rows = x[central] + pairs * b[central]
    points = np.concatenate([of_all_rows.reshape(-1, p), of_central_rows.reshape(-1, p)])
    owners = np.append(np.tile(series, len(of_all_rows)), np.tile(series[central], len(pairs)))
    at_points = objective.values(points, owners)

    count = len(of_all_rows) * rows
    values = at_points.value[:count].reshape(-1, rows).T
    centre = values[:, :1]
    changes = values[:, 1:] - centre
    along_a = changes[:, :p]
    along_b = changes[:, p : 2 * p]

    def mixed(along_pairs: np.ndarray, along_one: np.ndarray, steps: np.ndarray) -> np.ndarray:
        excess: np.ndarray = along_pairs - along_one[:, i] - along_one[:, j]
        return excess / (steps[:, i] * steps[:, j])

    own = 2 * (along_a / a - along_b / b) / (a - b)
    cross = mixed(changes[:, 2 * p :], along_a, a)
    if of_central_rows.size:
        pairs_of_b = at_points.value[count:].reshape(len(pairs), -1).T - centre[central]
        backward = mixed(pairs_of_b, along_b[central], b[central])
        forward = cross[central]
        cross[central] = np.where(np.isnan(backward), forward, (forward + backward) / 2)

    information = -own[..., None] * identity
    information[:, i, j] = information[:, j, i] = -cross
    return _at_centres(at_points, along_a / a - own * a / 2, information), information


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
    return Sample(*(field[:count] for field in both)), forward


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
