"""Where parameters are valid, and coordinates in which such a region is a box.

All is NumPy on the host, and leading axes are batch axes.
"""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._linalg.polynomials import from_partials, inverse_roots, to_partials


class Style(enum.IntEnum):
    """How the search moves along a coordinate."""

    PURE = 0
    """It has no units, and 1 is a large step."""
    OPEN = 1
    """Its units are found from the curvature."""
    MEAN = 2
    """Likewise, and the model's arrays are linear in it."""
    VARIANCE = 3
    """They are linear in it too. It moves by factors while it is large, and may end at 0."""
    EDGED = 4
    """It has no units, and nears each of its two bounds as a variance does 0."""


def _same(x: np.ndarray) -> np.ndarray:
    return x


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Maps between some coordinates and their parameters, both along the last axis."""

    style: Any
    low: Any = -math.inf
    high: Any = math.inf
    natural: Callable[[np.ndarray], np.ndarray] = _same
    inner: Callable[[np.ndarray], np.ndarray] = _same
    reach: Any = 0.5
    """Starts that are closer than this, in logarithms for a variance, count as neighbours."""
    is_root: bool = False
    """Whether it is the inverse tanh of a root, whose distance from 1 has ever fewer digits."""


OPEN = Coordinates(Style.OPEN)
_VARIANCE = Coordinates(Style.VARIANCE, 0.0, reach=3.5)


@dataclasses.dataclass(frozen=True)
class Limits:
    """What the edges of regions depend on."""

    eps: float
    steps: int

    @property
    def nearly_one(self) -> float:
        """The inverse tanh of a root that `stationary` can still tell from 1."""
        return math.atanh(1 - self.eps**0.75)


class Region:
    """Any real numbers."""

    words = "finite"
    boxed = True
    """Whether `each` alone keeps the parameters valid."""

    def __init__(self, neutral: float = 0.0) -> None:
        self._neutral = neutral

    def neutral(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return valid values, for building a model before there are data."""
        return np.full(shape, self._neutral)

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        """Tell for each argument, in the last `rank` axes, whether it is valid."""
        return np.isfinite(x).all(axis=tuple(range(-rank, 0)))

    def each(self, position: tuple[int, ...], limits: Limits) -> Coordinates:
        """Return the coordinate of one entry."""
        return OPEN

    def whole(self, shape: tuple[int, ...], limits: Limits) -> Coordinates | None:
        """Return coordinates for an argument that is wholly free, if there are better ones."""
        return None


class Means(Region):
    """Numbers that only shift y."""

    def each(self, position: tuple[int, ...], limits: Limits) -> Coordinates:
        return Coordinates(Style.MEAN)


class Variance(Region):
    words = "at least 0"

    def __init__(self) -> None:
        super().__init__(1.0)

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return x >= 0

    def each(self, position: tuple[int, ...], limits: Limits) -> Coordinates:
        return _VARIANCE


class Above(Region):
    """Numbers above `least`. A period is also kept within so many `spans` of the series."""

    def __init__(
        self, least: float, spans: float = math.inf, reach: float = 1.2, step: float = 1.0
    ) -> None:
        super().__init__(2 * least + step)
        self.least, self.spans, self.reach, self.words = least, spans, reach, f"above {least:g}"

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return x > self.least

    def each(self, position: tuple[int, ...], limits: Limits) -> Coordinates:
        low = math.log(self.least * (1 + limits.eps**0.25)) if self.least else -math.inf
        high = math.log(self.spans * max(limits.steps, self.least))
        return Coordinates(Style.PURE, low, high, np.exp, np.log, self.reach)


class Damping(Region):
    words = "at least 0 and below 1"

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return (x >= 0) & (x < 1)

    def each(self, position: tuple[int, ...], limits: Limits) -> Coordinates:
        return Coordinates(Style.PURE, 0.0, limits.nearly_one, np.tanh, np.arctanh, 1.0, True)


class Stationary(Region):
    words, boxed = "a stationary autoregression", False

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return (np.abs(to_partials(x)) < 1).all(axis=-1)

    def each(self, position: tuple[int, ...], limits: Limits) -> Coordinates:
        return Coordinates(Style.PURE)

    def whole(self, shape: tuple[int, ...], limits: Limits) -> Coordinates:
        return Coordinates(
            Style.PURE,
            -limits.nearly_one,
            limits.nearly_one,
            lambda x: from_partials(np.tanh(x)),
            lambda ar: np.arctanh(to_partials(ar)),
            0.25,
            True,
        )


class Invertible(Stationary):
    """The likelihood is finite on the edge of this region, and often highest there."""

    words = "an invertible moving average"

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return super().holds(-x, rank)

    def whole(self, shape: tuple[int, ...], limits: Limits) -> Coordinates:
        edge = 1 - limits.eps**0.5
        return Coordinates(
            Style.EDGED, -edge, edge, lambda x: -from_partials(x), lambda ma: to_partials(-ma), 0.2
        )


class StationaryMatrices(Region):
    words, boxed = "a stationary vector autoregression", False

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        top = np.concatenate(np.moveaxis(np.nan_to_num(x, nan=2), -3, 0), axis=-1)
        return (np.abs(inverse_roots(top)) < 1).all(axis=-1)


def _from_triangle(x: np.ndarray, m: int) -> np.ndarray:
    """Return the lower triangle of L D Lᵀ. That of x has D on its diagonal, and L below."""
    lower, index = np.zeros((*x.shape[:-1], m, m)), (..., *np.tril_indices(m))
    lower[index] = x
    L = np.tril(lower, -1) + np.eye(m)
    return (L * np.linalg.diagonal(lower)[..., None, :] @ L.mT)[index]


def _to_triangle(entries: np.ndarray, m: int) -> np.ndarray:
    x, index = np.zeros((*entries.shape[:-1], m, m)), (..., *np.tril_indices(m))
    x[index] = entries
    for j in range(m):
        pivot, column = x[..., j : j + 1, j], x[..., j + 1 :, j].copy()
        x[..., j + 1 :, j] = np.divide(column, pivot, out=0 * column, where=pivot > 0)
        x[..., j + 1 :, j + 1 :] -= x[..., j + 1 :, j, None] * column[..., None, :]
    return x[index]


class Covariance(Region):
    words, boxed = "symmetric and positive semi-definite", False

    def neutral(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.eye(shape[0])

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        std = np.sqrt(np.abs(np.linalg.diagonal(x)))[..., None]
        std = np.where(std > 0, std, 1)
        least = np.linalg.eigvalsh(np.nan_to_num(x / std / std.mT, nan=-1))[..., 0]
        return (least >= -x.shape[-1] * np.finfo(float).eps) & (x == x.mT).all(axis=(-2, -1))

    def each(self, position: tuple[int, ...], limits: Limits) -> Coordinates:
        return _VARIANCE if position[0] == position[1] else OPEN

    def whole(self, shape: tuple[int, ...], limits: Limits) -> Coordinates:
        m = shape[0]
        diagonal = np.equal(*np.tril_indices(m))
        return Coordinates(
            np.where(diagonal, Style.VARIANCE, Style.OPEN),
            np.where(diagonal, 0, -math.inf),
            math.inf,
            lambda x: _from_triangle(x, m),
            lambda entries: _to_triangle(entries, m),
            np.where(diagonal, _VARIANCE.reach, OPEN.reach),
        )
