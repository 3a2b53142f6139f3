"""The quadratic model of the log-likelihood near each search's point.

A step d is measured in the search's units, and is predicted to gain

    slopeᵀ d − dᵀ information d / 2.

A coordinate is *held* if it lies on a bound and the slope presses it against that bound. The
*scaled information* is that of the other coordinates, scaled so that its diagonal is about 1. Its
eigenvalues are thus near 1 where the data determine a direction well, near 0 along a ridge, and
negative at a saddle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._linalg import tolerances
from ..family.box import Box
from .batch_objective import BatchObjective
from .newton_state import Searches

ON_A_RIDGE = 0.02
"""An eigenvalue of the scaled information below this needs central differences to be found.

The value is empirical.
"""

_LEAST_CURVATURE_OF_A_MEAN = 1
_LEAST_CURVATURE = 1e-4
"""These are added to a curvature before it serves as a scale, so that no scale is zero.

The values are empirical.
"""

_NEGLIGIBLE_SLOPE = 16
"""On a bound, a slope is ignored if an upward curvature changes it this many times over in a step.

The value is empirical.
"""

_LEAST_INWARD_SLOPE = 1e-6
"""Such a slope is turned away from the bound and gets at least this size, so that it has a sign."""


class Quadratic(NamedTuple):
    """The models of k searches in p coordinates, each in its own units."""

    slope: np.ndarray
    """(k, p)."""
    information: np.ndarray
    """(k, p, p)."""
    scale: np.ndarray
    """(k, p). About the inverse of each coordinate's standard error."""
    held: np.ndarray
    """(k, p). Marks the coordinates that the slope presses against a bound."""
    outward: np.ndarray
    """(k, p). It is −1 on a lower bound, 1 on an upper bound, and 0 inside the box."""

    def spectrum(self, held: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rising eigenvalues, (k, p), and the eigenvectors of the scaled information.

        Each row and column is divided by its `scale`. Those that are `held` become rows and
        columns of the identity, so that all searches keep one shape.
        """
        return _spectrum(self.information, held, scale)


def _spectrum(
    information: np.ndarray, held: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    weight = ~held / scale
    scaled = information * weight[..., None] * weight[:, None, :]
    return np.linalg.eigh(scaled + held[..., None] * np.eye(held.shape[1]))


def _lowest_curvature(information: np.ndarray, held: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return each coordinate's curvature, or its share of a joint direction's, if that is less."""
    values, vectors = _spectrum(information, held, scale)
    joint = values[:, :1] * (scale * vectors[..., 0]) ** 2
    least: np.ndarray = np.minimum(np.linalg.diagonal(information), joint)
    return least


def local_quadratic(searches: Searches, coordinates: Box) -> Quadratic:
    """Return the model of the log-likelihood as a function of each search's step."""
    x = searches.x
    unit = searches.unit
    slope = searches.slope * unit
    information = searches.information * unit[..., None] * unit[:, None, :]
    curvature = np.linalg.diagonal(information)
    least_curvature = np.where(coordinates.is_mean, _LEAST_CURVATURE_OF_A_MEAN, _LEAST_CURVATURE)
    scale = np.sqrt(np.abs(curvature) + least_curvature)

    outward = np.where(x <= coordinates.low, -1.0, 0.0) + (x >= coordinates.high)
    on_bound = outward != 0

    # On the edge of its region, a moving average has no slope even at a minimum or a saddle. So
    # where the likelihood curves upwards, a tiny slope must not hold the coordinate on its bound.
    may_be_released = on_bound & ~coordinates.is_variance
    if may_be_released.any():
        variances_held = (outward * slope >= 0) & on_bound & coordinates.is_variance
        upward = -_lowest_curvature(information, variances_held, scale)
        step_length = np.minimum(searches.radius, 1)[:, None]
        is_negligible = np.abs(slope) < upward * step_length / _NEGLIGIBLE_SLOPE
        inward_slope = -outward * np.maximum(np.abs(slope), _LEAST_INWARD_SLOPE)
        slope = np.where(may_be_released & is_negligible, inward_slope, slope)
    held = (outward * slope >= 0) & on_bound

    # A coordinate with a side of ±1 moves by unit · side · (exp(side · d) − 1). By the chain rule,
    # that adds side · slope to the second derivative in d.
    chain_term = (coordinates.sides(x) * slope)[..., None] * np.eye(x.shape[1])
    return Quadratic(
        slope=slope, information=information - chain_term, scale=scale, held=held, outward=outward
    )


def eigenvalue_floor(objective: BatchObjective, searches: Searches) -> np.ndarray:
    """Return, as (k, 1), the least eigenvalue of the scaled information that is not its error."""
    rounding = objective.rounding(searches.x, searches.series)
    from_dtype = objective.eps**tolerances.NEWTON_LEAST_CURVATURE
    from_data = rounding**tolerances.NEWTON_LEAST_CURVATURE_OF_ROUNDING
    return np.maximum(from_dtype, from_data) / 2
