"""Starts for a seasonal ARMA model: the maxima of Whittle's approximate likelihood.

It needs the periodogram alone, so that many searches cost less than one pass of the filter. Such
likelihoods often have several maxima, where a root of one side nearly cancels one of the other.
"""

from __future__ import annotations

import math

import numpy as np

from .._linalg.polynomials import from_partials, within

_ITERATIONS = 16
_NUMBERS = 2**20
"""Series are taken in groups that hold about this many numbers."""


def _beginnings(orders: tuple[int, ...]) -> np.ndarray:
    """Return coefficients for the four polynomials, all written as autoregressions."""
    p, q, P, Q = orders
    count = 1 + (2 if q or Q else 0) + (4 * min(p, q, 3) + 1 if p and q else 0) + 2 * bool(P and Q)
    partials = np.random.default_rng(0).uniform(-0.8, 0.8, (count, sum(orders)))
    partials[0] = 0
    blocks = np.split(partials, np.cumsum(orders)[:-1], axis=1)
    for first, second in ((0, 1), (2, 3)):  # roots that cancel, at frequencies from 0 to π
        common = min(orders[first], orders[second], 2)
        angles = np.linspace(0, math.pi, 2 if first or common < 2 else 8)[: (count - 1) * common]
        rows = slice(count - len(angles), count) if first else slice(1, 1 + len(angles))
        for block, size in ((blocks[first], 0.9), (blocks[second], 0.8)) * bool(common):
            block[rows] = 0
            block[rows, 0] = np.cos(angles) * (size if common == 1 else 0.98)
            block[rows, 1:common] = -(size**2)
    return np.hstack([from_partials(block) for block in blocks])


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
    beginnings = _beginnings(orders)
    owner, (options, size) = np.repeat(np.arange(4), orders), beginnings.shape
    lags = np.concatenate([np.arange(1, k + 1) for k in orders]) * np.where(owner < 2, 1, period)
    waves, found = np.exp(-1j * lags[:, None] * frequencies), []
    for group in np.array_split(power, math.ceil(power.size * options * size / _NUMBERS)):
        rows = np.tile(beginnings, (len(group), 1)), np.repeat(group, options, axis=0)
        x, misfit = _search(*rows, waves, owner)
        order = np.argsort(misfit.reshape(-1, options), axis=1, kind="stable")
        found.append(np.take_along_axis(x.reshape(-1, options, size), order[..., None], axis=1))
    blocks = np.split(np.concatenate(found), np.cumsum(orders)[:-1], axis=-1)
    return [
        x if not x.shape[-1] else -within(x, 0.98) if i % 2 else within(x, 0.995)
        for i, x in enumerate(blocks)
    ]
