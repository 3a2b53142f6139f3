"""Starts for a seasonal ARMA model: the maxima of Whittle's approximate likelihood.

It needs the periodogram alone, so that many searches cost less than one pass of the filter. Such
likelihoods often have several maxima, where a root of one side nearly cancels one of the other.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._linalg.polynomials import from_partials, within
from .statistics import prominence

_ITERATIONS = 16
_NUMBERS = 2**20
"""Series are taken in groups that hold about this many numbers."""


def _cancelling(orders: tuple[int, ...], first: int, angles: np.ndarray, sizes: Any) -> np.ndarray:
    """Give polynomial `first` and the next a root each at these angles, or a pair if both can."""
    x, pair = np.zeros((*angles.shape, sum(orders))), min(orders[first : first + 2]) > 1
    for start, size in zip(np.cumsum((0, *orders))[first:], sizes, strict=False):
        x[..., start] = (1 + pair) * size * np.cos(angles)
        x[..., start + 1 : start + 1 + pair] = -(size**2)
    return x


def _beginnings(orders: tuple[int, ...], frequencies: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return coefficients, (series, count, size), each polynomial written as an autoregression."""
    p, q, _, Q = orders
    count = 1 + 2 * bool(q or Q) + 2 * bool(p and q)
    partials = np.random.default_rng(0).uniform(-0.8, 0.8, (count, sum(orders)))
    blocks = np.split(partials * (np.arange(count) > 0)[:, None], np.cumsum(orders)[:-1], axis=1)
    found = [np.hstack([from_partials(block) for block in blocks])]
    for first in (0, 2):
        if common := min(orders[first : first + 2]):
            angles = np.linspace(0, math.pi, 2 if common == 1 else 8)
            found += [_cancelling(orders, first, angles, x) for x in ((0.9, 0.8), (0.8, 0.95))]
    if min(p, q) > 1:  # and a line at the frequencies that stand out most from their neighbours
        peaks = frequencies[np.argsort(-prominence(power), axis=1, kind="stable")[:, :3]]
        found.append(_cancelling(orders, 0, peaks, (0.99, 0.9)))
    return np.concatenate([np.broadcast_to(x, (len(power), *x.shape[-2:])) for x in found], axis=1)


def _search(
    coefficients: np.ndarray, power: np.ndarray, waves: np.ndarray, owner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run damped scoring on each row. Coefficient j is of polynomial `owner[j]`, at `waves[j]`."""
    used, owner = np.unique(owner, return_inverse=True)
    signs, identity = np.where(used % 2, 1.0, -1.0), np.eye(len(owner))
    each = (owner[:, None] == np.arange(len(used)))[..., None] * waves[:, None, :]

    def look(x: np.ndarray) -> list[np.ndarray]:
        polynomials = 1 - np.tensordot(x, each, 1)
        log = signs @ np.log(polynomials.real**2 + polynomials.imag**2)
        ratio = power * np.exp(-log)
        level = ratio.mean(axis=-1, keepdims=True)
        slopes = (waves * (-2 * signs[:, None] / polynomials)[:, owner]).real
        slopes = slopes - slopes.mean(axis=-1, keepdims=True)
        misfit = np.log(level[:, 0]) + log.mean(axis=-1)
        return [x, misfit, slopes @ (ratio / level)[..., None], slopes @ slopes.mT]

    now, damping = look(coefficients), np.full(len(power), 0.05)
    for _ in range(_ITERATIONS):
        x, misfit, pull, information = now
        ridge = (damping * waves.shape[-1])[:, None, None] * identity
        trial = look(x + np.linalg.solve(information + ridge, pull)[..., 0])
        better = (trial[1] < misfit) & np.isfinite(trial[3]).all(axis=(1, 2))
        for old, new in zip(now, trial, strict=True):
            old[better] = new[better]
        damping = np.where(better, np.maximum(damping / 5, 1e-6), np.maximum(8 * damping, 0.05))
    return now[0], now[1]


@np.errstate(all="ignore")
def whittle(
    frequencies: np.ndarray, power: np.ndarray, orders: tuple[int, ...], period: int
) -> list[np.ndarray]:
    """Return ar, ma, seasonal_ar and seasonal_ma, each (series, options, order), the best first."""
    if not any(orders):
        return [np.zeros((len(power), 1, 0))] * 4
    beginnings = _beginnings(orders, frequencies, power)
    owner, (_, options, size) = np.repeat(np.arange(4), orders), beginnings.shape
    lags = np.concatenate([np.arange(1, k + 1) for k in orders]) * np.where(owner < 2, 1, period)
    waves, found = np.exp(-1j * lags[:, None] * frequencies), []
    width = max(1, _NUMBERS // (options * waves.size))
    for group in (slice(i, i + width) for i in range(0, len(power), width)):
        rows = beginnings[group].reshape(-1, size), np.repeat(power[group], options, axis=0)
        x, misfit = _search(*rows, waves, owner)
        order = np.argsort(misfit.reshape(-1, options), axis=1, kind="stable")
        found.append(np.take_along_axis(x.reshape(-1, options, size), order[..., None], axis=1))
    blocks = np.split(np.concatenate(found), np.cumsum(orders)[:-1], axis=-1)
    return [
        x if not x.shape[-1] else -within(x, 0.98) if i % 2 else within(x, 0.995)
        for i, x in enumerate(blocks)
    ]
