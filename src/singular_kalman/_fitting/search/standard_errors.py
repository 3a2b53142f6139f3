"""Standard errors, and the parameters that have none."""

from __future__ import annotations

import math

import numpy as np

from .batch_objective import Surface
from .newton_state import ON_A_RIDGE, Quadratic, Searches, floors, quadratic


def covariances(surface: Surface, s: Searches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the covariances in natural units, their roots, and what the data do not determine.

    Entries for those parameters are NaN, and so are those for one on a bound.
    """
    chart, floor = surface.chart, floors(surface, s)

    def decomposed() -> tuple[Quadratic, np.ndarray, np.ndarray, np.ndarray]:
        q = quadratic(s, chart)
        held = q.held & (np.abs(q.slope) > 4 * np.sqrt(floor) * q.size)
        return q, held, *q.spectrum(held, q.size)

    q, held, values, vectors = decomposed()
    coarse = surface.rounding(s.x, s.series)[:, 0] > 1e-11  # so that the differences are wide
    if (doubtful := np.flatnonzero((values[:, 0] < ON_A_RIDGE) | coarse)).size:
        d = s[doubtful]
        sample, better = surface.second(d.x, d.unit, d.series, np.ones(len(doubtful), bool))
        sound = ~np.isnan(sample.value)
        s.information[doubtful[sound]] = better[sound]
        q, held, values, vectors = decomposed()
    steps = np.eye(s.x.shape[1])[:, None, :] * s.unit * np.where(chart.is_linear, 1, 1e-5)
    ends = [chart.natural(s.x + sign * steps, s.series) for sign in (1, -1)]
    jacobian = np.moveaxis(ends[0] - ends[1], 0, -1) / np.where(chart.is_linear, 2, 2e-5)
    loading = (jacobian * (~held / q.size)[:, None, :]) @ vectors
    size = np.abs(loading).max(axis=-1, keepdims=True)  # whose square may overflow
    flat, loading = (values <= 4 * floor)[:, None, :], loading / np.where(size > 0, size, 1)
    squares = loading**2
    undetermined = np.sum(squares * flat, axis=-1) > 1e-3 * np.sum(squares, axis=-1)
    cov = (loading * ~flat / np.where(flat, 1, values[:, None, :])) @ loading.mT
    size[undetermined | (s.x <= chart.low) | (s.x >= chart.high)] = math.nan
    return size * cov * size.mT, size[..., 0] * np.sqrt(np.linalg.diagonal(cov)), undetermined
