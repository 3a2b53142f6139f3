"""The coordinates in which a family is searched: a box, whose points are valid parameters.

Each argument's region says how its own coordinates map to its entries; see `regions.py`. This file
joins those maps into one for the whole parameter vector, and adapts it to each series:

- Coordinates are divided by their typical sizes, so that they are near 1 in any units of y.
- Means are measured from their guess, along directions whose effects on y are uncorrelated.
- The intercept of an autoregression follows its coefficients, so that the process keeps its mean.

There are as many coordinates, x, as parameters. The parameters are said to be in *natural* units.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..starts.statistics import Summary
from .box import Box
from .free import Entry, bounds_of
from .regions import OPEN, CoordinateMap, Limits, Style, narrowed
from .slots import Slot


class _Block(NamedTuple):
    """Some parameters that are mapped together."""

    places: np.ndarray
    """Where they stand in the parameter vector."""
    map: CoordinateMap


class _Layout(NamedTuple):
    """How a family's parameters fall into blocks."""

    blocks: list[_Block]
    """Each parameter is in exactly one of them."""
    unboxed: list[Slot]
    """The slots that may be invalid even within the box, and so have to be checked."""


class _Intercept(NamedTuple):
    """The intercept c of an autoregression, for which the search moves the mean μ instead.

    They are related by c = μ − (A₁ + … + A_k) μ.
    """

    places: np.ndarray
    """Where c stands in the parameter vector."""
    coefficients: Slot
    """The matrices A, (lags, m, m)."""


def _common_map(maps: Sequence[CoordinateMap]) -> CoordinateMap:
    """Return the map of a parameter, given that of each cell in which it stands.

    If they differ, the parameter is its own coordinate, and at most its sign is kept.
    """

    def essence(x: CoordinateMap) -> tuple[object, ...]:
        return x.style, x.natural, x.low, x.high

    if all(essence(x) == essence(maps[0]) for x in maps):
        return maps[0]
    if any(x.low >= 0 or x.natural is np.exp for x in maps):
        return CoordinateMap(style=Style.OPEN, low=0.0)
    return OPEN


def _duplicates(slot: Slot, slots: Sequence[Slot]) -> list[Slot]:
    """List the wholly free slots with the region and the entries of `slot`, which may be one."""
    entries = list(slot.entries.values())
    return [
        other
        for other in slots
        if other.is_whole
        and other.kind.region is slot.kind.region
        and list(other.entries.values()) == entries
    ]


def _lay_out(slots: Sequence[Slot], index: dict[Entry, int], limits: Limits) -> _Layout:
    """Map each slot as a whole where that is possible, and else entry by entry.

    A map of the whole ties the entries together. So they must all be free, and stand nowhere else
    but in duplicates of the slot. Nor can the user's bounds then hold, unless there is one entry.
    """
    uses = collections.Counter(entry for slot in slots for entry in slot.entries.values())
    blocks = []
    unboxed = []
    maps_by_place = collections.defaultdict(list)
    for slot in slots:
        entries = slot.entries.values()
        if not entries:
            continue
        region = slot.kind.region
        duplicates = _duplicates(slot, slots)
        whole = None
        is_tied_by_bounds = len(entries) > 1 and any(entry.is_bounded for entry in entries)
        stands_alone = all(uses[entry] == len(duplicates) for entry in entries)
        if slot.is_whole and stands_alone and not is_tied_by_bounds:
            whole = region.whole(slot.shape, limits)

        if whole is None:
            for position, entry in slot.entries.items():
                maps_by_place[index[entry]].append(region.each(position, limits))
            if not region.boxed or any(uses[entry] > 1 for entry in entries):
                unboxed.append(slot)
        elif slot is duplicates[0]:
            places = np.array([index[entry] for entry in entries])
            blocks.append(_Block(places=places, map=whole))

    for place, maps in maps_by_place.items():
        blocks.append(_Block(places=np.array([place]), map=_common_map(maps)))

    by_place = list(index)
    for i, block in enumerate(blocks):
        entry = by_place[block.places[0]]
        if entry.is_bounded:
            blocks[i] = block._replace(map=narrowed(block.map, entry.low, entry.high))
    return _Layout(blocks=blocks, unboxed=unboxed)


class Coordinates(Box):
    """Maps coordinates, (..., rows, p), to the parameters of the series that the rows belong to.

    Parameters
    ----------
    slots, index, data
        The family's free arguments, the places of their entries, and the summary of y.
    guess : (series, p)
        Each series' likeliest parameters.
    sizes : (series, p)
        Their typical magnitudes.
    weights : (effects, p)
        How much each parameter weighs on the constant and on the regressions' inputs.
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
        self._index = index
        self._layout = _lay_out(slots, index, Limits(eps=data.eps, steps=data.steps))

        super().__init__(
            style=self._from_blocks("style"),
            low=self._from_blocks("low"),
            high=self._from_blocks("high"),
            is_root=self._from_blocks("is_root"),
            is_capped=self._from_blocks("is_capped"),
        )
        self.reach = self._from_blocks("reach")
        """Starts that are this close count as neighbours."""

        self._scales = self._find_scales(slots, sizes)
        self.is_narrowed = self._find_narrowed()
        """Marks the coordinates whose box the user's bounds have narrowed."""
        self._scale_bounds()
        self._mean_origin = guess
        self._mean_basis = self._find_mean_basis(data, sizes, weights)
        self._intercepts = self._find_intercepts(slots)

    def _from_blocks(self, field: str) -> np.ndarray:
        """Gather one field of the blocks' maps into an array, (p,)."""
        values = np.zeros(len(self._index))
        for block in self._layout.blocks:
            values[block.places] = getattr(block.map, field)
        return values

    def _find_scales(self, slots: Sequence[Slot], sizes: np.ndarray) -> np.ndarray:
        """Return the factors, (series, p), by which x is multiplied before the blocks map it."""
        # Means get their scale from their basis.
        scales = np.where(self.is_mean | self.is_pure, 1.0, sizes)
        for slot in slots:
            if slot.kind.is_covariance and slot not in self._layout.unboxed:
                # The covariance is L D Lᵀ, and L[i, j] has the units of sensor i over those of j.
                places = slot.places(self._index)
                std = np.sqrt(sizes[:, np.diag(places)])
                i, j = np.tril_indices(len(places), -1)
                scales[:, places[i, j]] = std[:, i] / std[:, j]
        return scales

    def _find_narrowed(self) -> np.ndarray:
        """Mark the bounded parameters, except variances whose bounds allow all that they may be."""
        low, high = bounds_of(self._index)
        least = np.where(self.is_variance, 0, -np.inf)
        is_narrowed: np.ndarray = (low > least) | (high < np.inf)
        return is_narrowed

    def _scale_bounds(self) -> None:
        """Give a bounded parameter one scale for all series, so that they share one box."""
        for place in np.flatnonzero(self.is_narrowed & ~self.is_pure):
            scale = np.median(self._scales[:, place])
            if self.high[place] > self.low[place]:
                scale = min(scale, self.high[place] - self.low[place])
            self._scales[:, place] = scale
            self.low[place] /= scale
            self.high[place] /= scale

    def _find_mean_basis(self, data: Summary, sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the directions, as columns of (series, p, p), along which the means move."""
        basis = np.eye(len(self._index)) * sizes[:, None, :]
        weighing = np.flatnonzero(self.is_mean & weights.any(axis=0))
        if weighing.size:
            basis[:, weighing[:, None], weighing] = data.whitening(weights[:, weighing])
        return basis

    def _find_intercepts(self, slots: Sequence[Slot]) -> list[_Intercept]:
        """List the intercepts that are free to follow the coefficients of their autoregression.

        Such an intercept has a parameter of its own for each sensor, and no given start.
        """
        intercepts = []
        for slot, other in itertools.product(slots, slots):
            if slot.kind.intercept_of != other.name or slot.arguments is not other.arguments:
                continue
            places = slot.places(self._index)
            without_start = {entry for entry in slot.entries.values() if entry.start is None}
            sensors = other.shape[-1]
            if slot.is_whole and self.is_mean[places].all() and len(without_start) == sensors:
                intercepts.append(_Intercept(places=places, coefficients=other))
        return intercepts

    # Between coordinates and parameters. `series` holds the series of each row.

    def natural(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the parameters at the coordinates x."""
        params = np.empty_like(x)
        scaled = x * self._scales[series]
        for block in self._layout.blocks:
            params[..., block.places] = block.map.natural(scaled[..., block.places])

        if self.is_mean.any():
            moves = (self._mean_basis[series] @ (scaled * self.is_mean)[..., None])[..., 0]
            params = np.where(self.is_mean, self._mean_origin[series] + moves, params)

        # So far, the places of an intercept hold the mean of its process.
        for intercept in self._intercepts:
            sum_over_lags = intercept.coefficients.on_host(params, self._index).sum(axis=-3)
            mean = params[..., intercept.places, None]
            params[..., intercept.places] -= (sum_over_lags @ mean)[..., 0]
        return params

    def inner(self, params: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the coordinates, within the box, of parameters whose means are at their guess."""
        scaled = np.empty_like(params)
        for block in self._layout.blocks:
            scaled[..., block.places] = block.map.inner(params[..., block.places])
        x = np.clip(scaled / self._scales[series], self.low, self.high)
        return np.where(self.is_mean, 0.0, x)

    def inner_with_means(self, params: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the coordinates, within the box, of any parameters, (rows, p)."""
        means = params.copy()
        for intercept in self._intercepts:
            sum_over_lags = intercept.coefficients.on_host(params, self._index).sum(axis=-3)
            to_mean = np.linalg.pinv(np.eye(len(intercept.places)) - sum_over_lags, rtol=0)
            means[:, intercept.places] = (to_mean @ params[:, intercept.places, None])[..., 0]
        moves = (means - self._mean_origin[series]) * self.is_mean
        along_basis = np.linalg.solve(self._mean_basis[series], moves[..., None])[..., 0]
        return np.where(self.is_mean, along_basis, self.inner(params, series))

    def valid(self, params: np.ndarray) -> np.ndarray:
        """Tell for each vector that `natural` has returned whether it lies in all the regions."""
        is_valid = np.isfinite(params).all(axis=-1)
        params = np.where(is_valid[..., None], params, 0)
        for slot in self._layout.unboxed:
            values = slot.on_host(params, self._index)
            is_valid &= slot.kind.region.holds(values, slot.kind.rank)
        return is_valid
