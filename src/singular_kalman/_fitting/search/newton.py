"""Newton's method in a trust region and a box, for many searches in lock step.

Each iteration is one batch through the filter. For a small model that costs little more than a
single gradient, so the Hessian is found anew each time, and gives the standard errors at the end.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._kalman.digits import NOISE_IS_ROUNDING
from ..family.coordinates import Chart
from .batch_objective import Surface
from .newton_state import ON_A_RIDGE, Quadratic, Searches, Status, floors, quadratic

_DAMPINGS = np.append(0, 2.0 ** np.arange(-20, 40, 0.5))


def _gain(q: Quadratic, floor: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """A saddle counts until steps have shrunk so far that leaving it would gain next to nothing."""
    values, vectors = q.spectrum(q.held, q.size)
    pull = (vectors.mT @ (q.slope * ~q.held / q.size)[..., None])[..., 0]
    gain = np.sum(pull**2 / np.maximum(np.abs(values), floor), axis=1) / 2
    rise = -values[:, 0] * np.minimum(1, radius * q.size.max(axis=1)) ** 2
    return np.where(rise > np.sqrt(floor[:, 0]), math.inf, gain)


def _step(q: Quadratic, s: Searches, chart: Chart, floor: np.ndarray) -> np.ndarray:
    """Return the least damped step within the radius. What meets a bound stays on it."""
    (low, high), radius = chart.room(s.x, s.unit), s.radius[:, None]
    size = np.sqrt(q.size**2 + np.abs(q.slope) / radius)
    held, step, rows = q.held, np.zeros_like(q.slope), np.arange(len(radius))
    for _ in range(3):
        values, vectors = q.spectrum(held, size)
        slope = q.slope - (q.information @ (step * held)[..., None])[..., 0]
        pull = (vectors.mT @ (slope * ~held / size)[..., None])[..., 0]
        least = np.where(values < -np.sqrt(floor), -values / 2, 0)  # to leave a saddle
        pull = np.copysign(np.maximum(np.abs(pull), least), pull)
        damped = pull[:, None] / (np.maximum(np.abs(values), floor)[:, None] + _DAMPINGS[:, None])
        options = damped @ vectors.mT * (~held / size)[:, None]
        fits = np.abs(options).max(axis=-1) <= radius
        wanted = step * held + options[rows, np.where(fits.any(axis=1), fits.argmax(axis=1), -1)]
        step = np.clip(wanted, low, high)
        if (step == wanted).all():
            break
        held = held | (step != wanted)
    return step


def _units(s: Searches, surface: Surface, entries: np.ndarray) -> np.ndarray:
    """Return units in which each entry of y gives about one unit of information.

    That of a variance is itself plus its standard error: so it moves by factors while the data
    can tell it from 0, and can then step to 0. That of a mean reaches towards its best value, but
    stays so small that rounding does not pass for information.
    """
    chart, slope = surface.chart, np.abs(s.slope * s.unit)
    bend = np.abs(np.linalg.diagonal(s.information) * s.unit) * s.unit
    usual = np.fmax(np.sqrt(entries[s.series, None] / bend), chart.is_mean * slope / bend)
    usual = np.maximum(s.unit * np.minimum(usual, 10), surface.eps**0.45 * ~chart.is_linear)
    error = s.unit * np.minimum(1 / np.hypot(np.sqrt(bend), slope), 10)
    most = np.where(chart.is_mean, 10, 1e6) * np.maximum(1, np.abs(s.x))
    gap = np.minimum(s.x - chart.low, chart.high - s.x)
    wanted = np.where(chart.sides(s.x), gap + error, usual)
    return np.minimum(wanted, np.where(chart.is_pure, 1, most))


def _drop_the_beaten(s: Searches) -> None:
    """Stop searches that are about to join their series' best, or that cannot catch up with it."""
    order = np.lexsort((-np.nan_to_num(s.value, nan=-math.inf), s.series))
    best = order[np.searchsorted(s.series[order], s.series)]
    apart = (s.x - s.x[best])[..., None]
    distance = (apart.mT @ s.information[best] @ apart)[:, 0, 0]
    close = (np.abs(apart[..., 0]) < s.unit[best] / 2).all(axis=1) & (np.abs(distance) < 2)
    beaten = (close & (s.gain[best] < 1)) | (s.value + 8 * s.gain + 1 < s.value[best])
    others = (s.status == Status.RUNNING) & (best != np.arange(len(best)))
    s.status[others & beaten] = Status.DROPPED


def maximise(
    surface: Surface,
    x: np.ndarray,
    series: np.ndarray,
    entries: np.ndarray,
    typical: np.ndarray,
    limit: int,
    report: Callable[[Searches], object],
) -> Searches:
    """Climb from each row of x, until a step would gain less than 1e-6, or than rounding.

    A search that has been quick goes on to 1e-8, which takes it one step more at most. On a
    flat ridge the gradient's own error can hide up to 1e-3, which no step then finds.
    """
    chart, s, size = surface.chart, Searches.begin(surface, x, series), entries[series]
    # There the noise has shrunk to rounding, from its start or from the data's own spread.
    ceiling = np.maximum(s.value, typical[series]) - size * math.log(surface.eps)
    rows = fresh = np.flatnonzero(s.status == Status.RUNNING)
    while True:
        noise = 16 * (surface.eps * (np.abs(s.value) + size) + surface.rounding(s.x, series)[:, 0])
        s.unit[fresh] = _units(s[fresh], surface, entries)
        s.gain[rows] = _gain(quadratic(s[rows], chart), floors(surface, s[rows]), s.radius[rows])
        running, stalled = s.status == Status.RUNNING, s.radius < surface.eps ** (1 / 3)
        s.status[running & stalled] = Status.STALLED
        enough = np.select([stalled, s.iterations >= min(limit, 12)], [1e-3, 1e-6], 1e-8)
        s.status[running & (s.gain <= np.maximum(enough, noise))] = Status.CONVERGED
        exact = (s.digit_risk == NOISE_IS_ROUNDING) | (s.value > ceiling)
        s.status[running & exact] = Status.UNBOUNDED
        _drop_the_beaten(s)
        report(s)
        if not (rows := np.flatnonzero((s.status == Status.RUNNING) & (s.iterations < limit))).size:
            return s
        fresh = _advance(s, rows, surface, noise[rows])


def _advance(s: Searches, rows: np.ndarray, surface: Surface, noise: np.ndarray) -> np.ndarray:
    """Try a step in each of these searches, and return those that have taken it."""
    now, chart = s[rows], surface.chart
    q = quadratic(now, chart)
    step = _step(q, now, chart, floors(surface, now))
    central = np.abs(q.spectrum(q.held, q.size)[0]).min(axis=1) < ON_A_RIDGE
    x = chart.moved(now.x, now.unit, step)
    unit = now.unit + chart.sides(now.x) * (x - now.x)
    sample, information = surface.second(x, unit, now.series, central)
    hoped = np.sum(step * (q.slope - (q.information @ step[..., None])[..., 0] / 2), axis=1)
    gained, length = sample.value - now.value, np.abs(step).max(axis=1)
    # Densities of different entries cannot be compared, so leaving some out is no gain.
    taken = (gained > -noise) & (sample.repeats <= now.repeats)
    poor, good = ~taken | (gained <= hoped / 4), gained > 0.6 * hoped
    shrunk, grown = np.minimum(length, now.radius) / 3, np.clip(2 * length, now.radius, 8)
    s.radius[rows] = np.select([poor, good], [shrunk, grown], now.radius)
    s.iterations[rows] += 1
    found = sample._asdict() | {"x": x, "unit": unit, "information": information}
    for name, new in found.items():
        getattr(s, name)[rows[taken]] = new[taken]
    return rows[taken]
