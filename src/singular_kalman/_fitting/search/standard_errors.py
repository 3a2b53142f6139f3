"""Standard errors at the end of Newton's searches, and the parameters that have none.

The covariance of the estimates is the inverse of the information, carried from the search's
coordinates to the parameters by the delta method. With the scaled information V Λ Vᵀ of
`quadratic.py`, its scales D, and the Jacobian J of the parameters in the coordinates,

    cov = B Λ⁻¹ Bᵀ,        B = J D⁻¹ V.

Row i of B holds the *loadings* of parameter i on the eigenvectors. An eigenvector is *flat* if its
eigenvalue cannot be told from zero. A parameter that loads on a flat one is *undetermined*: other
values of it fit the data as well. The constants are empirical.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..family.box import Box
from .batch_objective import BatchObjective
from .information import from_gradients, from_values
from .newton_state import Searches, Status
from .quadratic import ON_A_RIDGE, eigenvalue_floor, local_quadratic

_SAFETY = 4
"""An eigenvalue, or the slope against a bound, counts only if it is so many times its error."""

_COARSE_ROUNDING = 1e-11
"""Data that are rounded more than this make the differences too wide to be one-sided."""

_LEAST_PLAIN_CURVATURE = 2e-3
"""Central differences of values give an eigenvalue above this to three digits or more."""

_JACOBIAN_STEP = 1e-5
"""The step, in units, of the central differences that give J. It is about ε^(1/3) in float64."""

_FLAT_SHARE = 1e-3
"""A parameter is undetermined if more than this share of its squared loadings is flat."""


class _Spectrum(NamedTuple):
    """The scaled information of k searches, decomposed."""

    scale: np.ndarray
    """(k, p). The diagonal of D."""
    held: np.ndarray
    """(k, p). Marks the coordinates that are fixed on a bound."""
    values: np.ndarray
    """(k, p). The diagonal of Λ, rising."""
    vectors: np.ndarray
    """(k, p, p). V."""


def _decompose(searches: Searches, coordinates: Box, floor: np.ndarray) -> _Spectrum:
    """Decompose the information of all coordinates but those that a clear slope holds on a bound.

    A coordinate on a bound that has no clear slope may be the end of a ridge, which must show.
    """
    model = local_quadratic(searches, coordinates)
    has_slope = np.abs(model.slope) > _SAFETY * np.sqrt(floor) * model.scale
    held = model.held & has_slope
    values, vectors = model.spectrum(held, model.scale)
    return _Spectrum(scale=model.scale, held=held, values=values, vectors=vectors)


def _refine_information(objective: BatchObjective, searches: Searches, rows: np.ndarray) -> None:
    """Replace the information of the searches with these indices by central differences."""
    chosen = searches[rows]
    differences = from_gradients if objective.has_gradients else from_values
    sample, information = differences(
        objective, chosen.x, chosen.unit, chosen.series, central=np.ones(len(rows), bool)
    )
    valid = ~np.isnan(sample.value)
    searches.information[rows[valid]] = information[valid]


def _jacobian(searches: Searches, coordinates: Box) -> np.ndarray:
    """Return J, (k, p, p): the derivatives of the parameters in the coordinates, per unit."""
    # A long step is exact where the map is linear, and loses no digits.
    length = np.where(coordinates.is_linear, 1, _JACOBIAN_STEP)
    steps = np.eye(searches.x.shape[1])[:, None, :] * searches.unit * length
    upper = coordinates.natural(searches.x + steps, searches.series)
    lower = coordinates.natural(searches.x - steps, searches.series)
    return np.moveaxis(upper - lower, 0, -1) / (2 * length)


def covariances(
    objective: BatchObjective, s: Searches
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the uncertainty of the parameters that the k searches `s` have reached.

    Where the last Hessian is in doubt, it is found again, and replaced in `s`.

    Returns
    -------
    cov : (k, p, p)
        NaN in the rows and columns of parameters that are undetermined, or on a bound.
    errors : (k, p)
        The roots of its diagonal. They are finite even where the variances overflow.
    undetermined : (k, p)
        Marks the parameters that the data do not determine.
    """
    coordinates = objective.coordinates
    floor = eigenvalue_floor(objective, s)
    spectrum = _decompose(s, coordinates, floor)
    coarse = objective.rounding(s.x, s.series)[:, 0] > _COARSE_ROUNDING
    doubtful = np.flatnonzero((spectrum.values[:, 0] < ON_A_RIDGE) | coarse)
    if doubtful.size:
        _refine_information(objective, s, doubtful)
        spectrum = _decompose(s, coordinates, floor)
    return _inverted(s, coordinates, spectrum, floor)


def plain_covariance(objective: BatchObjective, s: Searches) -> np.ndarray | None:
    """Return the `cov` of `covariances` if all searches have converged, and not on a ridge."""
    floor = eigenvalue_floor(objective, s)
    spectrum = _decompose(s, objective.coordinates, floor)
    if (s.status != Status.CONVERGED).any() or (spectrum.values < _LEAST_PLAIN_CURVATURE).any():
        return None
    cov, _, _ = _inverted(s, objective.coordinates, spectrum, floor)
    return cov


def _inverted(
    s: Searches, coordinates: Box, spectrum: _Spectrum, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `covariances` does, from the decomposed information."""
    inverse_scale = ~spectrum.held / spectrum.scale
    loadings = (_jacobian(s, coordinates) * inverse_scale[:, None, :]) @ spectrum.vectors
    # Each row's size is set apart, since its square may overflow.
    size = np.abs(loadings).max(axis=-1, keepdims=True)
    loadings = loadings / np.where(size > 0, size, 1)

    flat = (spectrum.values <= _SAFETY * floor)[:, None, :]
    squares = loadings**2
    undetermined = np.sum(squares * flat, axis=-1) > _FLAT_SHARE * np.sum(squares, axis=-1)
    scaled_cov = (loadings * ~flat / np.where(flat, 1, spectrum.values[:, None, :])) @ loadings.mT

    on_bound = (s.x <= coordinates.low) | (s.x >= coordinates.high)
    size[undetermined | on_bound] = math.nan
    cov = size * scaled_cov * size.mT
    errors = size[..., 0] * np.sqrt(np.linalg.diagonal(scaled_cov))
    return cov, errors, undetermined
