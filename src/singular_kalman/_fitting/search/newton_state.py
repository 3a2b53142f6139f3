"""The state of many Newton searches that advance together.

A *search* climbs from one start, for one series. A series may have several searches. Each moves in
the coordinates of `family/coordinates.py`, in which the valid parameters form a box.
"""

from __future__ import annotations

import dataclasses
import enum
from typing import NamedTuple, Self

import numpy as np

from .batch_objective import BatchObjective
from .information import with_information
from .overlap import merit

_FIRST_UNIT_OF_A_VARIANCE = 1.25
"""A variance's unit is itself plus its standard error, which is first guessed as a quarter."""

_LEAST_SHARE_OF_A_VARIANCE = 1e-5
"""A variance's first unit is at least this share of the largest variance.

A much smaller change would not show in the likelihood. The value is empirical.
"""


class Status(enum.IntEnum):
    """Whether a search goes on, or why it has ended."""

    RUNNING = 0
    """It goes on, or has used up its iterations."""
    CONVERGED = 1
    """A Newton step would gain next to nothing."""
    STALLED = 2
    """A gain is predicted, but the trust region has collapsed without finding it."""
    UNBOUNDED = 3
    """The noise has shrunk to rounding, so the likelihood has no maximum."""
    DROPPED = 4
    """Its start has no likelihood, or another search of its series does better."""
    MERGED = 5
    """It has climbed a pole, at which two diffuse parts become one; see `overlap.py`."""


class Starts(NamedTuple):
    """The k points from which searches begin."""

    x: np.ndarray
    """(k, p). Their coordinates."""
    series: np.ndarray
    """(k,). The series of each."""
    is_unbounded: np.ndarray
    """(k,). Marks those whose likelihood has risen all the way as the noises shrank to rounding."""

    def followed_by(self, others: Starts) -> Starts:
        return Starts(
            x=np.concatenate([self.x, others.x]),
            series=np.concatenate([self.series, others.series]),
            is_unbounded=np.concatenate([self.is_unbounded, others.is_unbounded]),
        )


@dataclasses.dataclass
class Searches:
    """The state of k searches in p coordinates. The optimiser updates the arrays in place."""

    series: np.ndarray
    """(k,). The series that each search fits."""
    x: np.ndarray
    """(k, p). The point that it has reached."""
    unit: np.ndarray
    """(k, p). The length along each coordinate in which steps and the radius are measured."""
    value: np.ndarray
    """(k,). The log-likelihood at x, or NaN if there is none."""
    overlap: np.ndarray
    """(k,). How much of that it owes to a pole of the likelihood; see `overlap.py`."""
    slope: np.ndarray
    """(k, p). The gradient in x."""
    information: np.ndarray
    """(k, p, p). Minus the Hessian in x."""
    digit_risk: np.ndarray
    """(k,). The filter's code for why digits may be lost at x, or 0."""
    repeats: np.ndarray
    """(k,). How many entries of y the filter leaves out at x, because they are redundant."""
    radius: np.ndarray
    """(k,). The trust region: no entry of a step may be larger."""
    status: np.ndarray
    """(k,). A `Status`."""
    iterations: np.ndarray
    """(k,). How many steps have been tried, whether they were taken or not."""
    gain: np.ndarray
    """(k,). What a Newton step would add to the value. It is infinite at a saddle."""

    @classmethod
    def begin(cls, objective: BatchObjective, x: np.ndarray, series: np.ndarray) -> Self:
        """Begin a search at each row of x, (k, p). Those without a likelihood are dropped."""
        count = len(x)
        is_variance = objective.coordinates.is_variance
        largest_variance = np.max(x * is_variance, axis=1, keepdims=True)
        variance_unit = np.maximum(
            _FIRST_UNIT_OF_A_VARIANCE * x, _LEAST_SHARE_OF_A_VARIANCE * largest_variance
        )
        unit = np.where(is_variance & (x > 0), variance_unit, 1.0)
        sample, information = with_information(
            objective, x, unit, series, central=np.zeros(count, bool)
        )
        return cls(
            series=series,
            x=x,
            unit=unit,
            value=sample.value,
            overlap=objective.overlap(x, series),
            slope=sample.slope,
            information=information,
            digit_risk=sample.digit_risk,
            repeats=sample.repeats,
            radius=np.ones(count),
            status=np.where(np.isnan(sample.value), Status.DROPPED, Status.RUNNING),
            iterations=np.zeros(count, int),
            gain=np.full(count, np.inf),
        )

    @property
    def merit(self) -> np.ndarray:
        """(k,). What the searches of a series are compared by."""
        return merit(self.value, self.overlap)

    def __getitem__(self, rows: np.ndarray) -> Self:
        """Return a copy of the searches that have these indices."""
        return type(self)(**{name: field[rows] for name, field in vars(self).items()})
