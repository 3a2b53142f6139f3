"""Starts for a fit that several parts share.

A guess is a function of a `Slot` and of the data's `Summary`. It returns values worth trying,
(series, options, *shape), with the likeliest first.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._fitting.family import regions
from .._fitting.family.slots import Kind, Slot
from .._fitting.starts.statistics import Summary, prominence

Guess: TypeAlias = Callable[[Slot, Summary], np.ndarray]

VARIANCE = regions.Variance()
COVARIANCE = regions.Covariance()
MEANS = regions.Means()


def for_all_series(options: Any, data: Summary) -> np.ndarray:
    """Offer the same options to each series."""
    return np.broadcast_to(options, (data.series, *np.shape(options)))


def a_variance(share: Callable[[Slot], float] = lambda slot: 1.0, sensor: int = 0) -> Kind:
    """Describe a variance. At `share` times that of the data, the part would explain about all."""

    def guess(slot: Slot, data: Summary) -> np.ndarray:
        return share(slot) * data.spread[:, [sensor]]

    return Kind(rank=0, region=VARIANCE, guess=guess)


def a_covariance() -> Kind:
    """Describe a covariance of the sensors, which starts with their variances on its diagonal."""

    def guess(slot: Slot, data: Summary) -> np.ndarray:
        m = slot.shape[0]
        return data.spread[:, None, :m, None] * np.eye(m)

    return Kind(rank=2, region=COVARIANCE, guess=guess)


def any_weights(rank: int, value: Callable[[tuple[int, ...]], np.ndarray]) -> Kind:
    """Describe weights that may be any numbers, and start at `value(shape)`."""

    def guess(slot: Slot, data: Summary) -> np.ndarray:
        return for_all_series(value(slot.shape)[None], data)

    return Kind(rank=rank, region=regions.Region(1.0), guess=guess)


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
    shift = np.sign(above - below) * nearer / np.maximum(amplitude(power) + nearer, 1e-300)
    spacing = frequencies[1] - frequencies[0]
    return 2 * math.pi / (frequencies[best] + shift * spacing)


def likely_periods(data: Summary, harmonics: int = 1) -> np.ndarray:
    """Return the periods of the periodogram's highest peaks, and a range of others."""
    frequencies, power = data.periodogram(0)
    # A difference at lag s has multiplied the power by about sin²(s ω / 2).
    gain = math.prod(np.sin(lag * frequencies / 2) ** 2 + 1e-3 for lag in data.lags)
    periods = [
        _peak_periods(frequencies, prominence(power), 3),
        _peak_periods(frequencies, power, 1),
        _peak_periods(frequencies, power / gain, 2),
    ]
    strongest = np.hstack(periods)[:, :4]
    for multiple in range(2, min(harmonics, 4) + 1):  # a peak may be a harmonic
        periods.append(multiple * strongest)

    shortest = 2.02 * harmonics  # just above that at which the last harmonic is aliased
    others = np.geomspace(2 * shortest, max(data.steps / 3, 4 * shortest), 5)
    return np.maximum(np.hstack([*periods, for_all_series(others, data)]), shortest)
