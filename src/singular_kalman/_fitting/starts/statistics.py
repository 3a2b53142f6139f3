"""What the parts take their starts from: a few statistics of each series.

They are computed where y lies, and only they come to the host. y is first differenced until it is
roughly stationary, and what its regressions' inputs explain is taken away.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backend import Array, compiled, namespace
from ..._linalg.matrices import (
    constant,
    epsilon,
    hstack,
    indicator,
    lq,
    mm,
    or_one,
    pad,
    to_host,
    zero_for_nan,
)

_BANDS = 512
"""A periodogram is averaged down to about this many frequencies."""
_SERIES = (1, 2)


def _norms(columns: np.ndarray) -> np.ndarray:
    norms: np.ndarray = np.linalg.norm(columns, axis=-2, keepdims=True)
    return norms


def prominence(power: np.ndarray) -> np.ndarray:
    """Return how far each frequency of some periodograms stands out from its neighbours."""
    from scipy.ndimage import median_filter

    return power / median_filter(power, (1, 15), mode="mirror")


@compiled
def _differenced(table: Array, *, lags: tuple[int, ...], m: int) -> tuple[Array, Array]:
    """Difference all columns, the last m of which are y, unless gaps would leave too little.

    Returns them with a constant in front, and 1 for the entries of y that are there.
    """
    xp, plain = namespace(table), table
    for lag in lags:
        if 2 * lag < table.shape[-2]:
            table = xp.concat(
                [table[..., :lag, :] * math.nan, table[..., lag:, :] - table[..., :-lag, :]],
                axis=-2,
            )
    before, after = (
        xp.sum(indicator(~xp.isnan(x[..., -m:]), x), axis=_SERIES, keepdims=True)
        for x in (plain, table)
    )
    table = xp.where(xp.all(8 * after >= before, axis=-1, keepdims=True), table, plain)
    seen = indicator(~xp.isnan(table[..., -m:]), table)
    return hstack([xp.ones_like(seen[..., :1]), zero_for_nan(table)]), seen


@compiled
def _triangle(table: Array, seen: Array) -> Array:
    """Return R with Rᵀ R the products of the constant, the inputs and the first sensor."""
    used = table[..., : table.shape[-1] - seen.shape[-1] + 1] * seen[..., :1]
    return lq(namespace(used).reshape(used, (used.shape[0], -1, used.shape[-1])).mT).mT


@compiled
def _residuals(table: Array, seen: Array, coefficients: Array) -> tuple[Array, Array]:
    """Return what is left of y, and rows with its mean and its variance."""
    xp, m = namespace(table), seen.shape[-1]
    effect = pad(mm(table[..., :-m], coefficients[:, None, :, None]), right=m - 1)
    left, count = (table[..., -m:] - effect) * seen, xp.sum(seen, axis=_SERIES, keepdims=True)
    mean = xp.sum(left, axis=_SERIES, keepdims=True) / or_one(count)
    left = (left - mean) * seen
    variance = xp.sum(left * left, axis=_SERIES, keepdims=True) / or_one(count)
    return left, xp.concat([mean, variance], axis=-2)[:, 0, :, :]


@compiled
def _extent(table: Array, *, m: int) -> tuple[Array, Array, Array]:
    """Return each sensor's count, that of the steps with data, and each column's magnitude."""
    xp, seen = namespace(table), ~namespace(table).isnan(table[..., -m:])
    marks = (seen, xp.any(seen, axis=-1, keepdims=True))
    count, steps = (xp.count_nonzero(x, axis=_SERIES) for x in marks)
    return count, steps, xp.max(xp.abs(zero_for_nan(table)), axis=_SERIES)


@compiled
def _power(x: Array, *, width: int) -> Array:
    xp = namespace(x)
    power = xp.sum(xp.abs(xp.fft.rfft(x, axis=-1)) ** 2, axis=1)[:, 1 : (x.shape[-1] + 1) // 2]
    bands = power.shape[-1] // width
    return xp.sum(xp.reshape(power[:, : bands * width], (x.shape[0], bands, width)), axis=-1)


@compiled
def _lagged_products(x: Array, *, lags: int) -> Array:
    xp, T = namespace(x), x.shape[-2]
    shifted = (pad(x[..., : max(0, T - j), :], top=min(j, T)) for j in range(lags + 1))
    return xp.stack([xp.sum(mm(x.mT, earlier), axis=1) for earlier in shifted], axis=1)


class Summary:
    """Statistics of y, (series, copies, T, m), where the copies share a series' parameters.

    `inputs` are those of the regressions, and `centred` says whether the model has a mean. The
    attributes are NumPy's, with the series along their first axis.
    """

    def __init__(
        self, y: Array, inputs: dict[int, Array], lags: tuple[int, ...], centred: bool
    ) -> None:
        self.series, _, self.steps, m = y.shape
        self.eps, self.lags, self.memo = epsilon(y), lags, dict[Any, Any]()
        edges = np.cumsum([1, *(x.shape[-1] for x in inputs.values())])
        self.columns = {key: np.arange(*edges[i : i + 2]) for i, key in enumerate(inputs)}
        """Where each regression's inputs stand among the `effects`."""
        table = hstack([*inputs.values(), y])
        count, steps, sizes = map(to_host, _extent(table, m=m))
        self.entries, self.steps_with_data = count.sum(axis=1), steps[:, 0].astype(int)
        level, sizes = sizes[:, -m:], np.pad(sizes[:, :-m], ((0, 0), (1, 0)), constant_values=1)
        self._sizes = (sizes * np.sqrt(count[:, :1]))[:, None, :]
        """The most that the norms of the constant and the inputs could be."""
        table, seen = _differenced(table, lags=lags, m=m)
        triangle = to_host(_triangle(table, seen))
        self.design, self.response = triangle[..., :-1], triangle[..., -1:]
        """These have the products of the constant and the inputs, and of the first sensor."""
        self.design[..., 0] *= centred or bool(lags)
        self.design *= _norms(self.design) > 16 * self.eps * self._sizes
        self.effects = self._least_squares()
        """The best constant and coefficients of the inputs."""
        slopes = constant((self.effects * (np.arange(self.effects.shape[-1]) > 0)).tolist(), y)
        self._left, moments = _residuals(table, seen, slopes)
        self.centre, spread = np.moveaxis(to_host(moments), 1, 0)
        self.is_exact = spread <= (16 * self.eps * level) ** 2
        """For each sensor, whether nothing but rounding is left of it."""
        self.spread = np.where(self.is_exact, np.where(level > 0, level**2, 1), spread)
        """The variance of what is left of each sensor."""
        self.data_rounding = self.eps * np.maximum(1, (level / np.sqrt(self.spread)).max(axis=1))
        """The rounding of y, in units of that spread."""
        self.typical = -np.sum(count * np.log(self.spread), axis=1) / 2
        """About the log-likelihood under white noise of that spread."""

    def _decomposed(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        design = self.design @ weights
        size, most = _norms(design), self._sizes @ weights
        size = np.select([size > 0, most > 0], [size, most], 1)
        U, values, Vt = np.linalg.svd(design / size, full_matrices=False)
        return U, values[..., None, :], Vt.mT / size.mT, values[..., None, :] > 256 * self.eps

    def _least_squares(self) -> np.ndarray:
        U, values, V, real = self._decomposed(np.eye(self.design.shape[-1]))
        return (V * real / np.where(real, values, 1) @ U.mT @ self.response)[..., 0]

    def whitening(self, weights: np.ndarray) -> np.ndarray:
        """Return a basis for parameters with these weights on the constant and the inputs.

        Its directions have uncorrelated effects, each about as large as the noise.
        """
        _, values, V, real = self._decomposed(weights)
        size = np.sqrt(self.spread[:, 0] * np.maximum(self.entries, 1))
        return V / np.where(real, values, 1) * size[:, None, None]

    def periodogram(self, sensor: int) -> tuple[np.ndarray, np.ndarray]:
        """Return angular frequencies between 0 and π, and each series' share of power at them."""
        count = max(0, (self.steps + 1) // 2 - 1)
        width = max(1, count // _BANDS)
        if count < 2:
            return np.array([1.0, 2.0]), np.full((self.series, 2), 0.5)
        power = to_host(_power(self._left[..., sensor], width=width))
        power = np.where(
            self.is_exact[:, sensor, None] | (power.sum(axis=1)[:, None] == 0), 1, power
        )
        middles = width * np.arange(power.shape[-1]) + (width + 1) / 2
        return 2 * math.pi * middles / self.steps, power / power.sum(axis=1, keepdims=True)

    def autocorrelations(self, lags: int) -> np.ndarray:
        """Return the correlations of y_t with y_{t-j}, (series, lags + 1, m, m)."""
        products = to_host(_lagged_products(self._left, lags=lags))
        size = np.sqrt(np.linalg.diagonal(products[:, :1]))[..., None]
        size = np.where(size > 0, size, 1)
        return products / size / size.mT
