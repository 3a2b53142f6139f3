"""The state of many searches, and the quadratic that describes the log-likelihood near each."""

from __future__ import annotations

import dataclasses
import enum
from typing import NamedTuple, Self

import numpy as np

from ..family.coordinates import Chart
from .batch_objective import Surface

ON_A_RIDGE = 0.02
"""Below this eigenvalue of the scaled information, it takes central differences to find it."""


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    UNBOUNDED = 3
    DROPPED = 4  # it has no likelihood, or another search of its series does better


@dataclasses.dataclass
class Searches:
    """The state of each search, along the first axis."""

    series: np.ndarray
    x: np.ndarray
    unit: np.ndarray
    """Steps are measured in these."""
    value: np.ndarray
    slope: np.ndarray
    information: np.ndarray
    digit_risk: np.ndarray
    repeats: np.ndarray
    radius: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    gain: np.ndarray
    """What a Newton step would add to the value; infinite at a saddle."""

    @classmethod
    def begin(cls, surface: Surface, x: np.ndarray, series: np.ndarray) -> Self:
        chart, ones = surface.chart, np.ones(len(x))
        least = 1e-5 * np.max(x * chart.is_variance, axis=1, keepdims=True)  # that would matter
        unit = np.where(chart.is_variance & (x > 0), np.maximum(1.25 * x, least), 1.0)
        (value, slope, digit_risk, repeats), information = surface.second(
            x, unit, series, ones == 0
        )
        status = np.where(np.isnan(value), Status.DROPPED, Status.RUNNING)
        found = value, slope, information, digit_risk, repeats
        return cls(series, x, unit, *found, ones, status, np.zeros(len(x), int), np.inf * ones)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(*(x[rows] for x in vars(self).values()))


class Quadratic(NamedTuple):
    """The log-likelihood near each search's point, in its units."""

    slope: np.ndarray
    information: np.ndarray
    size: np.ndarray
    """About the inverse of each coordinate's standard error."""
    held: np.ndarray
    """Marks the coordinates that the slope presses against a bound."""

    def spectrum(self, held: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Decompose the information of the other coordinates, each divided by its size."""
        weight = ~held / size
        matrix = self.information * weight[..., None] * weight[:, None, :]
        return np.linalg.eigh(matrix + held[..., None] * np.eye(held.shape[1]))


def quadratic(s: Searches, chart: Chart) -> Quadratic:
    slope, information = s.slope * s.unit, s.information * s.unit[..., None] * s.unit[:, None, :]
    outward = np.where(s.x <= chart.low, -1.0, 0.0) + (s.x >= chart.high)
    bend = np.linalg.diagonal(information)
    size = np.sqrt(np.abs(bend) + np.where(chart.is_mean, 1, 1e-4))
    # On the edge of its region, a moving average has no slope even at a minimum.
    convex = (np.abs(slope) < -bend * np.minimum(s.radius, 1)[:, None] / 16) & ~chart.is_variance
    slope = np.where((outward != 0) & convex, -outward * np.maximum(np.abs(slope), 1e-6), slope)
    held = (outward * slope >= 0) & (outward != 0)
    information = information - (chart.sides(s.x) * slope)[..., None] * np.eye(s.x.shape[1])
    return Quadratic(slope=slope, information=information, size=size, held=held)


def floors(surface: Surface, s: Searches) -> np.ndarray:
    """Return the least eigenvalue of a scaled information that is not its own error."""
    return np.maximum(surface.eps**0.3, surface.rounding(s.x, s.series) ** 0.5) / 2
