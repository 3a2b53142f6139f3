"""Where a family's parameters are valid, and coordinates in which such a region is a box.

Each argument of a part has a `Region`, such as the numbers above zero or the stationary
autoregressions. The search can keep only to a box, with a lower and an upper bound on each
coordinate. So a region offers a `CoordinateMap` in two ways:

- `each` gives the coordinate of a single entry. That always works, but the box may then hold
  invalid points, from which the search has to step back.
- `whole` gives coordinates for an argument whose entries are all free, in which the region is
  exactly a box. They are the partial autocorrelations of a lag polynomial, and the factors L D Lᵀ
  of a covariance.

All arrays are NumPy's, on the host, and their leading axes are batch axes.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._linalg import tolerances
from ..._linalg.polynomials import from_partials, inverse_roots, to_partials

# Two starts that are this close in every coordinate count as neighbours, of which only the better
# is followed. The values are empirical.
_USUAL_REACH = 0.5
_LOG_VARIANCE_REACH = 3.5
_DAMPING_REACH = 1.0
_AUTOREGRESSION_REACH = 0.25
_MOVING_AVERAGE_REACH = 0.2

_UNSTABLE_COEFFICIENT = 2
"""It stands in for NaN in a vector autoregression, on which `eigvals` would raise."""


class Style(enum.IntEnum):
    """How the search moves along a coordinate."""

    PURE = 0
    """It has no units, and 1 is a large step."""
    OPEN = 1
    """Its units are found from the curvature."""
    MEAN = 2
    """Its units are found from the curvature, and the model's arrays are linear in it."""
    VARIANCE = 3
    """The model's arrays are linear in it. It moves by factors while large, and may end at 0."""
    EDGED = 4
    """It has no units, and nears each of its two bounds as a variance nears 0."""


def _identity(x: np.ndarray) -> np.ndarray:
    return x


@dataclasses.dataclass(frozen=True)
class CoordinateMap:
    """Maps between some coordinates and as many parameters, both along the last axis.

    `style`, `low`, `high` and `reach` are either one number, or an array with one for each.
    """

    style: Any
    """A `Style`."""
    low: Any = -math.inf
    """The coordinates' lower bound."""
    high: Any = math.inf
    """Their upper bound."""
    natural: Callable[[np.ndarray], np.ndarray] = _identity
    """Maps the coordinates to the parameters."""
    inner: Callable[[np.ndarray], np.ndarray] = _identity
    """Maps the parameters to the coordinates."""
    reach: Any = _USUAL_REACH
    """Starts that are closer than this, in logarithms for a variance, count as neighbours."""
    is_root: bool = False
    """Whether it is the inverse tanh of a root, whose distance from 1 has ever fewer digits."""
    is_capped: bool = False
    """Whether `high` is just as far as the search follows it, so that a fit warns on ending there.

    An autoregression is judged by its roots instead.
    """


def narrowed(own: CoordinateMap, low: float, high: float) -> CoordinateMap:
    """Return the map of a single parameter that must also lie from `low` to `high`.

    For a coordinate that has units, the new bounds are in those of the parameter, and are yet to be
    divided by its scale.
    """
    if own.style == Style.VARIANCE:
        # It moves by factors of its distance from the lower bound.
        least = max(low, 0.0)
        return dataclasses.replace(
            own,
            high=high - least,
            natural=lambda x: np.minimum(least + x, high),
            inner=lambda variance: variance - least,
        )

    # The map rises or falls throughout. An end of the box that the bounds include stays as it is.
    ends = np.array([[own.low], [own.high]], float)
    at_ends = own.natural(ends)
    within_bounds = np.clip(at_ends, low, high)
    is_kept = within_bounds == at_ends
    with np.errstate(all="ignore"):
        new_low, new_high = np.where(is_kept, ends, own.inner(within_bounds)).ravel()
    return dataclasses.replace(
        own,
        style=Style.OPEN if own.style == Style.MEAN else own.style,
        low=new_low,
        high=new_high,
        natural=lambda x: np.clip(own.natural(x), low, high),
        inner=lambda value: own.inner(np.clip(value, low, high)),
        is_capped=own.is_capped and bool(is_kept[1, 0]),
    )


OPEN = CoordinateMap(style=Style.OPEN)
"""A parameter that is its own coordinate, and has no bounds."""

_VARIANCE = CoordinateMap(style=Style.VARIANCE, low=0.0, reach=_LOG_VARIANCE_REACH)


@dataclasses.dataclass(frozen=True)
class Limits:
    """The facts about the data on which the edges of regions depend."""

    eps: float
    """The machine epsilon of their dtype."""
    steps: int
    """The length of the series."""

    @property
    def nearly_one(self) -> float:
        """The inverse tanh of a root that `stationary` can still tell from 1."""
        return math.atanh(1 - self.eps**tolerances.REGION_STATIONARY_MARGIN)


class Region:
    """The values that an argument may take. This base class allows any real numbers.

    `neutral` is a valid value for every entry.
    """

    words = "finite"
    """What a valid argument is, to end the sentence "The start must be …"."""

    boxed = True
    """Whether the bounds that `each` gives are enough to keep the parameters valid."""

    def __init__(self, neutral: float = 0.0) -> None:
        self._neutral = neutral

    def neutral(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return valid values, for building a model before there are data."""
        return np.full(shape, self._neutral)

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        """Tell for each argument, which takes up the last `rank` axes of x, whether it is valid."""
        return np.isfinite(x).all(axis=tuple(range(-rank, 0)))

    def each(self, position: tuple[int, ...], limits: Limits) -> CoordinateMap:
        """Return the coordinate of the entry at this position in the argument."""
        return OPEN

    def whole(self, shape: tuple[int, ...], limits: Limits) -> CoordinateMap | None:
        """Return coordinates for an argument that is wholly free, or None if `each` is as good."""
        return None


class Means(Region):
    """Numbers that only shift y."""

    def each(self, position: tuple[int, ...], limits: Limits) -> CoordinateMap:
        return CoordinateMap(style=Style.MEAN)


class Variance(Region):
    """A single variance, which may be exactly 0."""

    words = "at least 0"

    def __init__(self) -> None:
        super().__init__(neutral=1.0)

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return x >= 0

    def each(self, position: tuple[int, ...], limits: Limits) -> CoordinateMap:
        return _VARIANCE


class Above(Region):
    """A number above `least`, such as a period or a time scale. Its logarithm is the coordinate.

    Parameters
    ----------
    least : float
        The strict lower bound, which is at least 0.
    spans : float
        The search goes no further than so many lengths of the series.
    reach : float
        Starts whose logarithms are closer than this count as neighbours.
    step : float
        The neutral value lies this far above twice the bound.
    """

    def __init__(
        self, least: float, spans: float = math.inf, reach: float = 1.2, step: float = 1.0
    ) -> None:
        super().__init__(neutral=2 * least + step)
        self.least = least
        self.spans = spans
        self.reach = reach
        self.words = f"above {least:g}"

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return x > self.least

    def each(self, position: tuple[int, ...], limits: Limits) -> CoordinateMap:
        low = -math.inf
        if self.least:
            margin = limits.eps**tolerances.REGION_LOWER_BOUND_MARGIN
            low = math.log(self.least * (1 + margin))
        high = math.log(self.spans * max(limits.steps, self.least))
        return CoordinateMap(
            style=Style.PURE,
            low=low,
            high=high,
            natural=np.exp,
            inner=np.log,
            reach=self.reach,
            is_capped=True,
        )


class Between(Region):
    """A pure number within two bounds, which it may reach."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__(neutral=(low + high) / 2)
        self.low = low
        self.high = high
        self.words = f"from {low:g} to {high:g}"

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return (x >= self.low) & (x <= self.high)

    def each(self, position: tuple[int, ...], limits: Limits) -> CoordinateMap:
        return CoordinateMap(style=Style.PURE, low=self.low, high=self.high)


class Damping(Region):
    """A factor by which a state decays at each step. Its inverse tanh is the coordinate."""

    words = "at least 0 and below 1"

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return (x >= 0) & (x < 1)

    def each(self, position: tuple[int, ...], limits: Limits) -> CoordinateMap:
        return CoordinateMap(
            style=Style.PURE,
            low=0.0,
            high=limits.nearly_one,
            natural=np.tanh,
            inner=np.arctanh,
            reach=_DAMPING_REACH,
            is_capped=True,
            is_root=True,
        )


class Stationary(Region):
    """The coefficients of a stationary autoregression.

    It is stationary exactly if all its partial autocorrelations lie between −1 and 1. Their inverse
    tanh are the coordinates of the whole.
    """

    words = "a stationary autoregression"
    boxed = False

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return (np.abs(to_partials(x)) < 1).all(axis=-1)

    def each(self, position: tuple[int, ...], limits: Limits) -> CoordinateMap:
        return CoordinateMap(style=Style.PURE)

    def whole(self, shape: tuple[int, ...], limits: Limits) -> CoordinateMap:
        return CoordinateMap(
            style=Style.PURE,
            low=-limits.nearly_one,
            high=limits.nearly_one,
            natural=lambda x: from_partials(np.tanh(x)),
            inner=lambda ar: np.arctanh(to_partials(ar)),
            reach=_AUTOREGRESSION_REACH,
            is_root=True,
        )


class Invertible(Stationary):
    """The coefficients of an invertible moving average: minus those of a stationary autoregression.

    The likelihood is finite on the edge of this region, and often highest there. So the coordinates
    of the whole are the partial autocorrelations themselves, which can reach the edge in a step.
    """

    words = "an invertible moving average"

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        return super().holds(-x, rank)

    def whole(self, shape: tuple[int, ...], limits: Limits) -> CoordinateMap:
        edge = 1 - limits.eps**tolerances.REGION_INVERTIBLE_MARGIN

        def inner(ma: np.ndarray) -> np.ndarray:
            # Right on the edge the recursion would divide by 0, so the roots are drawn in a little.
            drawn_in = ma * edge ** np.arange(1, shape[0] + 1)
            return to_partials(-np.where(self.holds(ma, 1)[..., None], ma, drawn_in))

        return CoordinateMap(
            style=Style.EDGED,
            low=-edge,
            high=edge,
            natural=lambda x: -from_partials(x),
            inner=inner,
            reach=_MOVING_AVERAGE_REACH,
        )


class StationaryMatrices(Region):
    """The coefficients, (lags, m, m), of a stationary vector autoregression."""

    words = "a stationary vector autoregression"
    boxed = False

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        by_lag = np.moveaxis(np.nan_to_num(x, nan=_UNSTABLE_COEFFICIENT), -3, 0)
        top_of_companion = np.concatenate(by_lag, axis=-1)
        return (np.abs(inverse_roots(top_of_companion)) < 1).all(axis=-1)


def _unpack_triangle(entries: np.ndarray, m: int) -> np.ndarray:
    """Return the lower triangular matrices, (..., m, m), that have these entries row by row."""
    rows, columns = np.tril_indices(m)
    matrix = np.zeros((*entries.shape[:-1], m, m))
    matrix[..., rows, columns] = entries
    return matrix


def _pack_triangle(matrix: np.ndarray) -> np.ndarray:
    """Return the entries of the lower triangles, row by row."""
    rows, columns = np.tril_indices(matrix.shape[-1])
    return matrix[..., rows, columns]


def _from_ldl(x: np.ndarray, m: int) -> np.ndarray:
    """Return the packed triangle of L D Lᵀ, where that of x has D on its diagonal and L below."""
    factors = _unpack_triangle(x, m)
    L = np.tril(factors, -1) + np.eye(m)
    D = np.linalg.diagonal(factors)[..., None, :]
    return _pack_triangle((L * D) @ L.mT)


def _to_ldl(entries: np.ndarray, m: int) -> np.ndarray:
    """Invert `_from_ldl`, by Gaussian elimination. Below a pivot of zero, L is zero."""
    work = _unpack_triangle(entries, m)
    for j in range(m):
        below = slice(j + 1, None)
        pivot = work[..., j : j + 1, j]
        column = work[..., below, j].copy()
        multipliers = np.divide(column, pivot, out=0 * column, where=pivot > 0)
        work[..., below, j] = multipliers
        work[..., below, below] -= multipliers[..., None] * column[..., None, :]
    return _pack_triangle(work)


class Covariance(Region):
    """A covariance matrix, whose parameters are the entries of its lower triangle.

    The coordinates of the whole are those of L D Lᵀ, with a unit lower triangle L and a diagonal D.
    Any L is valid, and each entry of D is a variance that may be 0, so the matrix may be singular.
    """

    words = "symmetric and positive semi-definite"
    boxed = False

    def neutral(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.eye(shape[0])

    def holds(self, x: np.ndarray, rank: int) -> np.ndarray:
        # The eigenvalues are those of the correlations, so that units do not matter.
        std = np.sqrt(np.abs(np.linalg.diagonal(x)))[..., None]
        std = np.where(std > 0, std, 1)
        correlations = np.nan_to_num(x / std / std.mT, nan=-1)
        least_eigenvalue = np.linalg.eigvalsh(correlations)[..., 0]
        rounding = x.shape[-1] * np.finfo(float).eps
        is_symmetric = (x == x.mT).all(axis=(-2, -1))
        return (least_eigenvalue >= -rounding) & is_symmetric

    def each(self, position: tuple[int, ...], limits: Limits) -> CoordinateMap:
        if position[0] == position[1]:
            return _VARIANCE
        return OPEN

    def whole(self, shape: tuple[int, ...], limits: Limits) -> CoordinateMap:
        m = shape[0]
        rows, columns = np.tril_indices(m)
        on_diagonal = rows == columns
        return CoordinateMap(
            style=np.where(on_diagonal, Style.VARIANCE, Style.OPEN),
            low=np.where(on_diagonal, 0, -math.inf),
            natural=functools.partial(_from_ldl, m=m),
            inner=functools.partial(_to_ldl, m=m),
            reach=np.where(on_diagonal, _VARIANCE.reach, OPEN.reach),
        )
