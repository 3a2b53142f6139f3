"""Newton's method in a trust region and a box, for many searches in lock step.

Each iteration is one batch through the filter. For a small model that costs little more than a
single gradient, so the Hessian is found anew each time, and gives the standard errors at the end.
"""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from .._estimation.digits import NOISE_IS_ROUNDING
from .chart import Chart
from .surface import Surface

_DAMPINGS = np.append(0, 2.0 ** np.arange(-20, 40, 0.5))
_ON_A_RIDGE = 0.02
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
    strain: np.ndarray
    repeats: np.ndarray
    radius: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    gain: np.ndarray
    """What a Newton step would add to the value; infinite at a saddle."""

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
    size = np.sqrt(np.abs(bend) + 1e-4)
    # On the edge of its region, a moving average has no slope even at a minimum.
    convex = (np.abs(slope) < -bend * np.minimum(s.radius, 1)[:, None] / 16) & ~chart.is_variance
    slope = np.where((outward != 0) & convex, -outward * np.maximum(np.abs(slope), 1e-6), slope)
    held = (outward * slope >= 0) & (outward != 0)
    information = information - (chart.sides(s.x) * slope)[..., None] * np.eye(s.x.shape[1])
    return Quadratic(slope, information, size, held)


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


def _units(s: Searches, chart: Chart, entries: np.ndarray) -> np.ndarray:
    """Return units in which each entry of y gives about one unit of information.

    That of a variance is itself plus its standard error: so it moves by factors while the data
    can tell it from 0, and can then step to 0.
    """
    bend, first = (
        np.abs(np.linalg.diagonal(s.information * s.unit[..., None]) * s.unit),
        chart.units[s.series],
    )
    usual = s.unit * np.minimum(np.sqrt(entries[s.series, None] / bend), 10)
    error = s.unit * np.minimum(1 / np.sqrt(bend + (s.slope * s.unit) ** 2), 10)
    most = np.where(chart.is_pure, 1.0, 1e6 * np.maximum(first, np.abs(s.x)))
    gap = np.minimum(s.x - chart.low, chart.high - s.x)
    return np.minimum(np.where(chart.sides(s.x), gap + error, usual), most)


def _drop_the_beaten(s: Searches, chart: Chart) -> None:
    """Stop searches that are about to join their series' best, or that cannot catch up with it."""
    order = np.lexsort((-np.nan_to_num(s.value, nan=-math.inf), s.series))
    best = order[np.searchsorted(s.series[order], s.series)]
    apart = (s.x - s.x[best])[..., None]
    distance = (apart.mT @ s.information[best] @ apart)[:, 0, 0]
    close = (np.abs(apart[..., 0]) < s.unit[best] / 2).all(axis=1) & (np.abs(distance) < 2)
    beaten = (close & (s.gain[best] < 1)) | (s.value + 8 * s.gain + 1 < s.value[best])
    s.status[(s.status == Status.RUNNING) & (best != np.arange(len(best))) & beaten] = (
        Status.DROPPED
    )


def floors(surface: Surface, s: Searches) -> np.ndarray:
    """Return the least eigenvalue of a scaled information that is not its own error."""
    return np.maximum(surface.eps**0.3, surface.rounding(s.x, s.series) ** 0.5) / 2


def maximise(
    surface: Surface,
    x: np.ndarray,
    series: np.ndarray,
    entries: np.ndarray,
    limit: int,
    report: Callable[[Searches], object],
) -> Searches:
    """Climb from each row of x, until a step would gain less than 1e-6, or than rounding.

    A search that has been quick goes on to 1e-8, which takes it one step more at most. On a
    flat ridge the gradient's own error can hide up to 1e-3, which no step then finds.
    """
    chart, count = surface.chart, len(x)
    unit = np.where(chart.is_variance & (x > 0), 1.25 * x, chart.units[series])
    sample, information = surface.second(x, unit, series, np.zeros(count, bool))
    status = np.where(np.isnan(sample.value), Status.DROPPED, Status.RUNNING)
    value, slope, strain, repeats = sample
    s = Searches(
        series,
        x,
        unit,
        value,
        slope,
        information,
        strain,
        repeats,
        np.ones(count),
        status,
        np.zeros(count, int),
        np.full(count, math.inf),
    )
    ceiling = value - entries[series] * math.log(surface.eps)  # where noise has shrunk to rounding
    rows = fresh = np.flatnonzero(status == Status.RUNNING)
    while True:
        noise = 16 * (
            surface.eps * (np.abs(s.value) + entries[series]) + surface.rounding(s.x, series)[:, 0]
        )
        s.unit[fresh] = _units(s[fresh], chart, entries)
        s.gain[rows] = _gain(quadratic(s[rows], chart), floors(surface, s[rows]), s.radius[rows])
        running, stalled = s.status == Status.RUNNING, s.radius < surface.eps ** (1 / 3)
        s.status[running & stalled] = Status.STALLED
        enough = np.select([stalled, s.iterations >= min(limit, 12)], [1e-3, 1e-6], 1e-8)
        s.status[running & (s.gain <= np.maximum(enough, noise))] = Status.CONVERGED
        s.status[running & ((s.strain == NOISE_IS_ROUNDING) | (s.value > ceiling))] = (
            Status.UNBOUNDED
        )
        _drop_the_beaten(s, chart)
        report(s)
        if not (rows := np.flatnonzero((s.status == Status.RUNNING) & (s.iterations < limit))).size:
            return s
        fresh = _advance(s, rows, surface, noise[rows])


def _advance(s: Searches, rows: np.ndarray, surface: Surface, noise: np.ndarray) -> np.ndarray:
    """Try a step in each of these searches, and return those that have taken it."""
    now, chart = s[rows], surface.chart
    q = quadratic(now, chart)
    step = _step(q, now, chart, floors(surface, now))
    central = np.abs(q.spectrum(q.held, q.size)[0]).min(axis=1) < _ON_A_RIDGE
    x = chart.moved(now.x, now.unit, step)
    unit = now.unit + chart.sides(now.x) * (x - now.x)
    sample, information = surface.second(x, unit, now.series, central)
    hoped = np.sum(step * (q.slope - (q.information @ step[..., None])[..., 0] / 2), axis=1)
    gained, length = sample.value - now.value, np.abs(step).max(axis=1)
    # Densities of different entries cannot be compared, so leaving some out is no gain.
    taken = (gained > -noise) & (sample.repeats <= now.repeats)
    poor, good = ~taken | (gained <= hoped / 4), gained > 0.6 * hoped
    s.radius[rows] = np.where(
        poor,
        np.minimum(length, now.radius) / 3,
        np.where(good, np.clip(2 * length, now.radius, 8), now.radius),
    )
    s.iterations[rows] += 1
    for name, new in (
        sample._asdict() | {"x": x, "unit": unit, "information": information}
    ).items():
        getattr(s, name)[rows[taken]] = new[taken]
    return rows[taken]


def covariances(surface: Surface, s: Searches) -> tuple[np.ndarray, np.ndarray]:
    """Invert the information in natural units. Also mark what the data do not determine.

    Entries for those parameters are NaN, and so are those for one on a bound.
    """
    chart, floor = surface.chart, floors(surface, s)

    def decomposed() -> tuple[Quadratic, np.ndarray, np.ndarray, np.ndarray]:
        q = quadratic(s, chart)
        held = q.held & (np.abs(q.slope) > 4 * np.sqrt(floor) * q.size)
        return q, held, *q.spectrum(held, q.size)

    q, held, values, vectors = decomposed()
    coarse = surface.rounding(s.x, s.series)[:, 0] > 1e-11  # so that the differences are wide
    if (doubtful := np.flatnonzero((values[:, 0] < _ON_A_RIDGE) | coarse)).size:
        d = s[doubtful]
        sample, better = surface.second(d.x, d.unit, d.series, np.ones(len(doubtful), bool))
        sound = ~np.isnan(sample.value)
        s.information[doubtful[sound]] = better[sound]
        q, held, values, vectors = decomposed()
    steps = np.eye(s.x.shape[1])[:, None, :] * s.unit * np.where(chart.is_linear, 1, 1e-5)
    ends = [chart.natural(s.x + sign * steps, s.series) for sign in (1, -1)]
    jacobian = np.moveaxis(ends[0] - ends[1], 0, -1) / np.where(chart.is_linear, 2, 2e-5)
    loading = (jacobian * (~held / q.size)[:, None, :]) @ vectors
    flat = (values <= 4 * floor)[:, None, :]
    squares = loading**2
    undetermined = np.sum(squares * flat, axis=-1) > 1e-3 * np.sum(squares, axis=-1)
    cov = (loading * ~flat / np.where(flat, 1, values[:, None, :])) @ loading.mT
    unknown = undetermined | (s.x <= chart.low) | (s.x >= chart.high)
    return np.where(unknown[..., None] | unknown[:, None, :], math.nan, cov), undetermined
