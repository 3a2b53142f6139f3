"""Starts for a fit that several parts share.

A guess is a function of a `Slot` and of the data's `Summary`. It returns values worth trying,
(series, options, *shape), with the likeliest first. A `Kind` joins a guess with the region in which
the argument is valid.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._fitting.family import regions
from .._fitting.family.free import as_cells, holds_free
from .._fitting.family.slots import Kind, Slot
from .._fitting.starts.statistics import Summary, prominence

Guess: TypeAlias = Callable[[Slot, Summary], np.ndarray]

VARIANCE = regions.Variance()
COVARIANCE = regions.Covariance()
MEANS = regions.Means()
WEIGHTS = regions.Region(neutral=1.0)
"""Any numbers. A model that is built before there are data takes ones."""

# How many periods of each sort `likely_periods` offers. The values are empirical.
_PROMINENT_PEAKS = 3
_HIGHEST_PEAKS = 1
_PEAKS_BEFORE_DIFFERENCING = 2
_PEAKS_TAKEN_FOR_HARMONICS = 4
_HIGHEST_HARMONIC = 4
_SPREAD_PERIODS = 5

_FEWEST_CYCLES = 3
"""The longest of the evenly spread periods fits so often into the series. It is empirical."""

_SHORTEST_PERIOD = 2.02
"""This is just above 2 steps, below which a wave is aliased."""

_LEAST_GAIN = 1e-3
"""It is added to the gain of a difference, which is 0 at some frequencies. It is empirical."""

_TINY = 1e-300
"""It stands in for a divisor of 0."""


def for_all_series(options: Any, data: Summary) -> np.ndarray:
    """Offer the same options to each series."""
    return np.broadcast_to(options, (data.series, *np.shape(options)))


def a_variance(share: Callable[[Slot], float] = lambda slot: 1.0, sensor: int = 0) -> Kind:
    """Describe a variance, which starts at `share` times that of a sensor's data.

    The share is chosen so that the part alone would then explain about all of the data.
    """

    def guess(slot: Slot, data: Summary) -> np.ndarray:
        return share(slot) * data.spread[:, [sensor]]

    return Kind(rank=0, region=VARIANCE, guess=guess)


def a_covariance(share: float = 1.0) -> Kind:
    """Describe a covariance of the sensors, which starts as `share` times their variances."""

    def guess(slot: Slot, data: Summary) -> np.ndarray:
        m = slot.shape[0]
        return share * data.spread[:, None, :m, None] * np.eye(m)

    return Kind(rank=2, region=COVARIANCE, guess=guess)


def is_free_matrix(name: str, value: Any) -> bool:
    """Tell whether an argument holds a `free()`, and has several entries."""
    return holds_free(value) and as_cells(name, value).size > 1


def a_variance_or_covariance(name: str, value: Any, share: float = 1.0) -> Kind:
    """Describe an argument that is a variance for one series, and a covariance for several."""
    if is_free_matrix(name, value):
        return a_covariance(share)
    return a_variance(lambda slot: share)


def any_weights(rank: int, value: Callable[[tuple[int, ...]], np.ndarray]) -> Kind:
    """Describe weights that may be any numbers, and start at `value(shape)`."""

    def guess(slot: Slot, data: Summary) -> np.ndarray:
        return for_all_series(value(slot.shape)[None], data)

    return Kind(rank=rank, region=WEIGHTS, guess=guess)


def _peak_periods(frequencies: np.ndarray, power: np.ndarray, count: int) -> np.ndarray:
    """Return the periods of the `count` highest local maxima of each series' `power`."""
    padded = np.pad(power, ((0, 0), (1, 1)))
    left = padded[:, :-2]
    right = padded[:, 2:]
    peaks = np.where((power >= left) & (power >= right), power, 0)
    best = np.argsort(-peaks, axis=1, kind="stable")[:, :count]

    def amplitude(x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.take_along_axis(x, best, 1))

    # A wave between two frequencies shares its amplitude out between them.
    below = amplitude(left)
    above = amplitude(right)
    nearer = np.maximum(below, above)
    shift = np.sign(above - below) * nearer / np.maximum(amplitude(power) + nearer, _TINY)
    spacing = frequencies[1] - frequencies[0]
    return 2 * math.pi / (frequencies[best] + shift * spacing)


def likely_periods(data: Summary, harmonics: int = 1) -> np.ndarray:
    """Return periods for a wave with so many harmonics, (series, options).

    First come those of the periodogram's peaks, and then a range of others, evenly spread on a
    logarithmic scale.
    """
    frequencies, power = data.periodogram(0)
    # A difference at lag s has multiplied the power by about sin²(s ω / 2).
    gain = math.prod(np.sin(lag * frequencies / 2) ** 2 + _LEAST_GAIN for lag in data.lags)
    periods = [
        _peak_periods(frequencies, prominence(power), _PROMINENT_PEAKS),
        _peak_periods(frequencies, power, _HIGHEST_PEAKS),
        _peak_periods(frequencies, power / gain, _PEAKS_BEFORE_DIFFERENCING),
    ]

    # A peak may be a harmonic, so that the true period is a multiple of its own.
    strongest = np.hstack(periods)[:, :_PEAKS_TAKEN_FOR_HARMONICS]
    for multiple in range(2, min(harmonics, _HIGHEST_HARMONIC) + 1):
        periods.append(multiple * strongest)

    shortest = _SHORTEST_PERIOD * harmonics
    low = 2 * shortest
    high = max(data.steps / _FEWEST_CYCLES, 2 * low)
    periods.append(for_all_series(np.geomspace(low, high, _SPREAD_PERIODS), data))
    return np.maximum(np.hstack(periods), shortest)
