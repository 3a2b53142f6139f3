"""The coordinates in which a family is searched: a box, whose points are valid parameters."""

from __future__ import annotations

import collections
from collections.abc import Sequence

import numpy as np

from ..starts.statistics import Summary
from .free import Entry
from .regions import OPEN, CoordinateMap, Covariance, Limits, Style
from .slots import Slot


def _common(found: Sequence[CoordinateMap]) -> CoordinateMap:
    """Return the coordinate of a parameter that has several places."""
    first = found[0]
    if all(
        (x.style, x.natural, x.low, x.high) == (first.style, first.natural, first.low, first.high)
        for x in found
    ):
        return first
    nonnegative = any(x.low >= 0 or x.natural is np.exp for x in found)
    return CoordinateMap(Style.OPEN, 0.0) if nonnegative else OPEN


class Coordinates:
    """Maps coordinates, (..., rows, p), to the parameters of the series that the rows belong to.

    `guess` holds each series' likeliest parameters, and `sizes` their typical magnitudes.
    `weights` say how much each parameter weighs on the constant and on the regressions' inputs.
    """

    def __init__(
        self,
        slots: Sequence[Slot],
        index: dict[Entry, int],
        data: Summary,
        guess: np.ndarray,
        sizes: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        p, self._index, self._origin = len(index), index, guess
        self._blocks, self._unboxed = self._coordinates(slots, Limits(data.eps, data.steps))
        self.style, self.low, self.high, self.reach, self.is_root = (np.zeros(p) for _ in range(5))
        for places, block in self._blocks:
            for name in ("style", "low", "high", "reach", "is_root"):
                getattr(self, name)[places] = getattr(block, name)
        self.is_variance, self.is_mean = self.style == Style.VARIANCE, self.style == Style.MEAN
        self.is_linear = self.is_variance | self.is_mean
        self.is_pure = np.isin(self.style, (Style.PURE, Style.EDGED))
        # Means are measured from their guess, along directions whose effects are uncorrelated.
        self._basis = np.eye(p) * sizes[:, None, :]
        if (effects := np.flatnonzero(self.is_mean & weights.any(axis=0))).size:
            self._basis[:, effects[:, None], effects] = data.whitening(weights[:, effects])
        self._ties = [
            (slot.places(index), other)
            for slot in slots
            for other in slots
            if slot.kind.intercept_of == other.name
            and slot.arguments is other.arguments
            and slot.is_whole
            and self.is_mean[slot.places(index)].all()
            and len({x for x in slot.entries.values() if x.start is None}) == other.shape[-1]
        ]
        """The intercept of an autoregression follows its coefficients, so that the mean stays."""
        self._units = np.where(self.is_mean | self.is_pure, 1.0, sizes)
        """These keep all coordinates near 1, whatever the units of y."""
        for slot in slots:
            if isinstance(slot.kind.region, Covariance) and slot not in self._unboxed:
                places = slot.places(index)
                std = np.sqrt(sizes[:, np.diag(places)])
                i, j = np.tril_indices(len(places), -1)
                self._units[:, places[i, j]] = std[:, i] / std[:, j]

    def _coordinates(
        self, slots: Sequence[Slot], limits: Limits
    ) -> tuple[list[tuple[np.ndarray, CoordinateMap]], list[Slot]]:
        """Return the coordinates of groups of parameters, and the slots that may be invalid."""
        uses = collections.Counter(x for slot in slots for x in slot.entries.values())
        blocks, unboxed, single = [], [], collections.defaultdict(list)
        for slot in slots:
            region, entries = slot.kind.region, slot.entries
            twins = [
                other
                for other in slots
                if other.kind.region is region
                and other.is_whole
                and [*other.entries.values()] == [*entries.values()]
            ]
            alone = slot.is_whole and all(uses[x] == len(twins) for x in entries.values())
            if alone and entries and (whole := region.whole(slot.shape, limits)) is not None:
                if slot is twins[0]:
                    blocks.append((np.array([self._index[x] for x in entries.values()]), whole))
                continue
            for position, entry in entries.items():
                single[self._index[entry]].append(region.each(position, limits))
            if entries and (not region.boxed or any(uses[x] > 1 for x in entries.values())):
                unboxed.append(slot)
        return blocks + [(np.array([i]), _common(x)) for i, x in single.items()], unboxed

    def natural(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        params, x = np.empty_like(x), x * self._units[series]
        for places, block in self._blocks:
            params[..., places] = block.natural(x[..., places])
        if self.is_mean.any():
            moves = (self._basis[series] @ (x * self.is_mean)[..., None])[..., 0]
            params = np.where(self.is_mean, self._origin[series] + moves, params)
        for places, other in self._ties:
            pull = other.on_host(params, self._index).sum(axis=-3)
            params[..., places] -= (pull @ params[..., places, None])[..., 0]
        return params

    def inner(self, params: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the coordinates of parameters whose means are at their guess."""
        x = np.empty_like(params)
        for places, block in self._blocks:
            x[..., places] = block.inner(params[..., places])
        return np.where(self.is_mean, 0.0, np.clip(x / self._units[series], self.low, self.high))

    def valid(self, params: np.ndarray) -> np.ndarray:
        fine = np.isfinite(params).all(axis=-1)
        params = np.where(fine[..., None], params, 0)
        for slot in self._unboxed:
            fine &= slot.kind.region.holds(slot.on_host(params, self._index), slot.kind.rank)
        return fine

    def capped(self, x: np.ndarray) -> np.ndarray:
        """Mark the periods and roots that have gone as far as they are followed."""
        marks: np.ndarray = (self.style == Style.PURE) & (np.abs(x) >= self.high)
        return marks

    def sides(self, x: np.ndarray) -> np.ndarray:
        """Return 1 for what moves by factors away from its lower bound, −1 for the upper, or 0."""
        return np.where(self.style == Style.EDGED, np.where(x > 0, -1, 1), self.is_variance)

    def moved(self, x: np.ndarray, unit: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Take a step. Where there is a side, it is one in the logarithm of the unit."""
        side, (low, high) = self.sides(x), self.room(x, unit)
        moved = x + unit * np.where(side, side * np.expm1(side * step), step)
        moved = np.clip(moved, self.low, self.high)
        return np.where(step <= low, self.low, np.where(step >= high, self.high, moved))

    def room(self, x: np.ndarray, unit: np.ndarray) -> list[np.ndarray]:
        """Return the steps that reach the lower and the upper bounds."""
        side, ends = self.sides(x), ((self.low - x) / unit, (self.high - x) / unit)
        return [np.where(side, side * np.log1p(np.maximum(side * end, -1)), end) for end in ends]
