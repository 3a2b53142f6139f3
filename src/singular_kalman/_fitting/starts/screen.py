"""Choosing where to start: the parts' guesses are combined, scaled to the data, and compared."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..family.coordinates import Coordinates
from ..family.free import Entry
from ..family.regions import Covariance, Variance
from ..family.slots import Slot
from ..search.batch_objective import BatchObjective
from .statistics import Summary

_SHARES = np.array([1, 5e-2, 2.5e-3, 1e-4])
"""A noise may make up nearly all of the data's spread, or nearly none."""
_MOST_SEARCHES = 6


def _combinations(counts: Sequence[int], noises: Sequence[bool]) -> np.ndarray:
    """Return rows of options. Some noise has its first, since their scale is sought apart."""
    most, rng = 24 * len(counts), np.random.default_rng(0)
    if math.prod(counts) <= most:
        rows = np.array(list(itertools.product(*map(range, counts))))
    else:  # each option comes equally often
        rows = np.stack([rng.permutation(most) % count for count in counts], axis=1)
        rows[0] = 0
    if any(noises):
        rows[:, noises] -= rows[:, noises].min(axis=1, keepdims=True)
    return np.unique(rows, axis=0)


def candidates(
    slots: Sequence[Slot], index: dict[Entry, int], data: Summary
) -> tuple[np.ndarray, np.ndarray]:
    """Return parameters worth trying, (count, series, p), the likeliest first, and their sizes."""
    sizes, seen = np.zeros((data.series, len(index))), set()
    choices: dict[tuple[int, str, bool], dict[int, np.ndarray]] = {}
    for slot in slots:
        kind, guess = slot.kind, slot.kind.guess(slot, data)
        if is_noise := isinstance(kind.region, Variance | Covariance):
            std = np.sqrt(np.linalg.diagonal(guess) if kind.rank else guess)[:, 0, ...]
            size = std[..., None] * std[..., None, :] if kind.rank else std**2
            guess = guess * _SHARES.reshape(-1, *(1,) * kind.rank)
        elif kind.size is not None:
            size = kind.size(slot, data)
        else:
            size = np.abs(guess).max(axis=1)
        size = np.broadcast_to(size, (data.series, *slot.shape))
        for position, entry in slot.entries.items():
            if entry not in seen:
                seen.add(entry)
                sizes[:, index[entry]] = np.moveaxis(size, 0, -1)[position]
                if entry.start is None:
                    key = id(slot.arguments), kind.group or slot.name, is_noise
                    choices.setdefault(key, {})[index[entry]] = np.moveaxis(
                        guess, (0, 1), (-2, -1)
                    )[position]
    counts = [max(x.shape[1] for x in options.values()) for options in choices.values()]
    rows = _combinations(counts, [key[-1] for key in choices]) if counts else np.zeros((1, 0), int)
    params = np.empty((len(rows), data.series, len(index)))
    params[...] = [math.nan if entry.start is None else entry.start for entry in index]
    for chosen, options in zip(rows.T, choices.values(), strict=True):
        for i, values in options.items():
            params[..., i] = values[:, chosen].T
    return params, np.where(sizes > 0, sizes, 1.0)


def _scaled(
    objective: BatchObjective,
    x: np.ndarray,
    noises: np.ndarray,
    series: np.ndarray,
    entries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Scale the noises of each candidate by about their best common factor, and estimate its value.

    If they are all the noise there is, the log-likelihood is −(entries log c + misfit / c) / 2.
    Otherwise the factor falls short, as a step of EM would.
    """
    count, _, p = x.shape
    if not noises.any():
        return x, objective.values(x.reshape(-1, p), np.tile(series, count)).reshape(count, -1)
    x, value, waiting, nudge = x.copy(), np.empty(x.shape[:2]), np.arange(len(series)), 1.125
    for _ in range(5):
        pairs = np.stack([x[:, waiting], x[:, waiting] * np.where(noises, nudge, 1)])
        found = objective.values(pairs.reshape(-1, p), np.tile(series[waiting], 2 * count))
        (here, there), size = found.reshape(2, count, -1), entries[waiting]
        misfit = (2 * (there - here) + size * math.log(nudge)) / (1 - 1 / nudge)
        factor = np.nan_to_num(np.maximum(misfit / size, 1e-4), nan=1)
        value[:, waiting] = (
            here - (size * np.log(factor) + np.maximum(misfit, 0) * (1 / factor - 1)) / 2
        )
        x[:, waiting] *= np.where(noises, factor[..., None], 1)
        best = np.argmax(np.nan_to_num(value[:, waiting], nan=-math.inf), axis=0)
        chosen = factor[best, np.arange(len(waiting))]
        if not (waiting := waiting[(chosen < 1e-3) | (chosen > 1e4)]).size:
            break
    return x, value


def _promising(
    x: np.ndarray, value: np.ndarray, reach: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pick the candidates that have no better neighbour, and are near their series' best in value.

    With many parameters, a value says less of where a search will end.
    """
    order = np.argsort(-value, axis=0, kind="stable")
    x, value = np.take_along_axis(x, order[..., None], 0), np.take_along_axis(value, order, 0)
    peak = np.isfinite(value)
    for i, here in enumerate(x):
        peak[i] &= ~((np.abs(x[:i] - here) <= reach) | (x[:i] == here)).all(axis=-1).any(axis=0)
    rank = np.cumsum(peak, axis=0)
    worth = (rank <= min(3, x.shape[-1] - 2)) | (value >= value[0] - margin)
    owners, places = np.nonzero((peak & worth & (rank <= _MOST_SEARCHES)).T)
    return order[places, owners], owners


def choose_starts(
    objective: BatchObjective,
    coordinates: Coordinates,
    params: np.ndarray,
    given: np.ndarray,
    series: np.ndarray,
    entries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates from which to search, and the series of each.

    `given` marks the parameters whose start the user chose, and `entries` counts the data. Given
    variances are scaled only if all are given.
    """
    x, noises = coordinates.inner(params[:, series], series), coordinates.is_variance & ~given
    noises = noises if noises.any() else coordinates.is_variance
    x, value = _scaled(objective, x, noises, series, entries[series])
    placed = np.where(coordinates.is_variance, np.log(x), x)
    picks, owners = _promising(placed, value, coordinates.reach, 4 + entries[series] / 20)
    return x[picks, owners], series[owners]
