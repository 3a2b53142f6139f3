"""What the parts take their starts from: a few statistics of each series.

They are computed where y lies, and only they come to the host. y is first differenced until it is
roughly stationary, and what its regressions' inputs explain is taken away. The result is
called the *residuals*.

Arrays are (series, copies, T, columns), where the *copies* share one series' parameters. A *table*
has the inputs of all regressions as its first columns, and the m sensors of y as its last. The
inputs are taken to act on the first sensor alone. The constants are empirical.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, Record, compiled, namespace
from ..._linalg.matrices import (
    constant,
    epsilon,
    hstack,
    indicator,
    lq,
    mm,
    nan_where,
    or_one,
    pad,
    to_host,
    zero_for_nan,
)

_COPIES_AND_TIME = (1, 2)
"""The axes over which a statistic of one series is summed."""

_BANDS = 512
"""A periodogram is averaged down to about this many frequencies."""

_NEIGHBOURHOOD = 15
"""The number of frequencies whose median is the background of the middle one."""

_MOST_THINNING = 8
"""y is not differenced if its gaps would then leave fewer than one in so many entries."""

_ROUNDINGS_OF_A_COLUMN = 16
"""What is left of a column counts as nothing if it is within so many roundings of its size."""

_ROUNDINGS_OF_A_SINGULAR_VALUE = 256
"""A singular value of columns with unit norms counts as zero within so many roundings."""


def prominence(power: np.ndarray) -> np.ndarray:
    """Return how far each frequency of some periodograms stands out from its neighbours."""
    from scipy.ndimage import median_filter

    return power / median_filter(power, (1, _NEIGHBOURHOOD), mode="mirror")


# The sums over time, which run where y lies.


class _Extent(Record):
    """How many data there are, and how large."""

    entries: Array
    """(series, m). The number of each sensor's entries."""
    steps: Array
    """(series, 1). The number of steps at which some sensor has an entry."""
    largest: Array
    """(series, columns). The largest magnitude in each column of the table."""


@compiled
def _extent(table: Array, *, m: int) -> _Extent:
    xp = namespace(table)
    seen = ~xp.isnan(table[..., -m:])
    step_has_data = xp.any(seen, axis=-1, keepdims=True)
    return _Extent(
        entries=xp.count_nonzero(seen, axis=_COPIES_AND_TIME),
        steps=xp.count_nonzero(step_has_data, axis=_COPIES_AND_TIME),
        largest=xp.max(xp.abs(zero_for_nan(table)), axis=_COPIES_AND_TIME),
    )


def _total(x: Array) -> Array:
    """Sum each column over the copies and the steps, to (series, 1, 1, columns)."""
    return namespace(x).sum(x, axis=_COPIES_AND_TIME, keepdims=True)


def _seen(table: Array, m: int) -> Array:
    """Return 1 for the entries of y that are there, and 0 for its gaps."""
    return indicator(~namespace(table).isnan(table[..., -m:]), table)


@compiled
def _differenced(table: Array, *, lags: tuple[int, ...], m: int) -> tuple[Array, Array]:
    """Difference all columns at each of the lags, unless gaps would leave too little.

    Returns the table with a column of ones in front and with zeros in its gaps, and `_seen` of it.
    """
    xp = namespace(table)
    differenced = table
    for lag in lags:
        if 2 * lag < table.shape[-2]:
            unknown = differenced[..., :lag, :] * math.nan
            changes = differenced[..., lag:, :] - differenced[..., :-lag, :]
            differenced = xp.concat([unknown, changes], axis=-2)

    entries_before = _total(_seen(table, m))
    entries_after = _total(_seen(differenced, m))
    enough_left = xp.all(_MOST_THINNING * entries_after >= entries_before, axis=-1, keepdims=True)
    table = xp.where(enough_left, differenced, table)

    seen = _seen(table, m)
    ones = xp.ones_like(seen[..., :1])
    return hstack([ones, zero_for_nan(table)]), seen


@compiled
def _triangle(table: Array, seen: Array) -> Array:
    """Return R of the QR decomposition of [ones, inputs, first sensor], where that sensor is seen.

    Least squares on the few rows of R give the same result as on all the steps.
    """
    first_sensor = table.shape[-1] - seen.shape[-1]
    used = table[..., : first_sensor + 1] * seen[..., :1]
    copies_joined = namespace(used).reshape(used, (used.shape[0], -1, used.shape[-1]))
    return lq(copies_joined.mT).mT


@compiled
def _residuals(table: Array, seen: Array, coefficients: Array) -> tuple[Array, Array]:
    """Take the inputs' effect and then the mean away from y.

    Returns the residuals, with zeros in the gaps, and (series, 2, m): that mean, and the variance.
    """
    m = seen.shape[-1]
    effect_on_first = mm(table[..., :-m], coefficients[:, None, :, None])
    unexplained = (table[..., -m:] - pad(effect_on_first, right=m - 1)) * seen
    entries = or_one(_total(seen))
    mean = _total(unexplained) / entries
    residuals = (unexplained - mean) * seen
    variance = _total(residuals * residuals) / entries
    return residuals, namespace(table).concat([mean, variance], axis=-2)[:, 0, :, :]


@compiled
def _power(x: Array, *, width: int) -> Array:
    """Return the periodogram of x, (series, copies, T), summed in bands of `width` frequencies."""
    xp = namespace(x)
    series, _, T = x.shape
    power = xp.sum(xp.abs(xp.fft.rfft(x, axis=-1)) ** 2, axis=1)
    power = power[:, 1 : (T + 1) // 2]  # The frequencies 0 and π are left out.
    bands = power.shape[-1] // width
    by_band = xp.reshape(power[:, : bands * width], (series, bands, width))
    return xp.sum(by_band, axis=-1)


@compiled
def _lagged_products(x: Array, *, lags: int) -> Array:
    """Return Σ_t x_t x_{t−j}ᵀ for each j from 0 to `lags`, as (series, lags + 1, m, m)."""
    xp = namespace(x)
    T = x.shape[-2]
    products = []
    for j in range(lags + 1):
        delayed = pad(x[..., : max(0, T - j), :], top=min(j, T))
        products.append(xp.sum(mm(x.mT, delayed), axis=1))
    return xp.stack(products, axis=1)


# The rest runs in NumPy.


def _column_norms(matrix: np.ndarray) -> np.ndarray:
    norms: np.ndarray = np.linalg.norm(matrix, axis=-2, keepdims=True)
    return norms


class _Svd(NamedTuple):
    """A decomposition of regressors X, for which X V = U diag(values)."""

    U: np.ndarray
    """(series, rows, k), with orthonormal columns."""
    V: np.ndarray
    """(series, k, k). Its columns are directions of the coefficients."""
    values: np.ndarray
    """(series, 1, k). The singular values, with 1 in the place of those that count as zero."""
    is_determined: np.ndarray
    """(series, 1, k). Marks the singular values that do not count as zero."""


class _Regression:
    """The regression of the first sensor on the constant and on the inputs, after differencing.

    `triangle` is that of `_triangle`. `largest_norms`, (series, 1, effects), are the most that the
    regressors' norms could be before differencing, and so set the size of their rounding.
    """

    def __init__(
        self, triangle: np.ndarray, largest_norms: np.ndarray, eps: float, *, has_constant: bool
    ) -> None:
        self._regressors = triangle[..., :-1]
        self._response = triangle[..., -1:]
        self._largest_norms = largest_norms
        self._eps = eps

        if not has_constant:
            self._regressors[..., 0] *= 0
        # Differencing may have left nothing but rounding of an input.
        rounding = _ROUNDINGS_OF_A_COLUMN * eps * largest_norms
        self._regressors *= _column_norms(self._regressors) > rounding

    def decompose(self, weights: np.ndarray) -> _Svd:
        """Decompose the regressors of k parameters that have these weights, (effects, k).

        Each is first scaled to a norm of 1, so that the rank does not depend on its units.
        """
        regressors = self._regressors @ weights
        norms = _column_norms(regressors)
        largest_norms = self._largest_norms @ weights
        scale = np.select([norms > 0, largest_norms > 0], [norms, largest_norms], 1)

        U, values, Vt = np.linalg.svd(regressors / scale, full_matrices=False)
        values = values[..., None, :]
        is_determined = values > _ROUNDINGS_OF_A_SINGULAR_VALUE * self._eps
        return _Svd(
            U=U,
            V=Vt.mT / scale.mT,
            values=np.where(is_determined, values, 1),
            is_determined=is_determined,
        )

    def least_squares(self) -> np.ndarray:
        """Return the coefficients, (series, effects), with zero along undetermined directions."""
        svd = self.decompose(np.eye(self._regressors.shape[-1]))
        pseudo_inverse = (svd.V * svd.is_determined / svd.values) @ svd.U.mT
        coefficients: np.ndarray = (pseudo_inverse @ self._response)[..., 0]
        return coefficients


def _columns_of(inputs: dict[int, Array]) -> dict[int, np.ndarray]:
    """Number the columns of all the inputs in a row, from 1, since the constant comes first."""
    columns = {}
    start = 1
    for key, own in inputs.items():
        stop = start + own.shape[-1]
        columns[key] = np.arange(start, stop)
        start = stop
    return columns


class Summary:
    """Statistics of y, in NumPy.

    Parameters
    ----------
    y : (series, copies, T, m)
    inputs : dict
        The inputs of each regression, (series, copies, T, columns), by the `id` of its arguments.
        Anything else that is to be taken out of y may be among them, under a key of its own.
    lags : tuple of int
        The lags at which y is differenced.
    has_mean : bool
        Whether the model has a mean.
    """

    def __init__(
        self, y: Array, inputs: dict[int, Array], lags: tuple[int, ...], *, has_mean: bool
    ) -> None:
        self.series, _, self.steps, m = y.shape
        self.eps = epsilon(y)
        self.lags = lags
        self.memo: dict[Any, Any] = {}
        """A part may keep here what the guesses for several of its arguments share."""
        self.columns = _columns_of(inputs)
        """Where each regression's inputs stand among the `effects`."""

        # An input may hold any fill value at a step without data.
        xp = namespace(y)
        is_gap = xp.all(xp.isnan(y), axis=-1, keepdims=True)
        inputs = {key: nan_where(is_gap, own) for key, own in inputs.items()}
        self._inputs = inputs

        table = hstack([*inputs.values(), y])
        extent = _extent(table, m=m)
        entries_by_sensor = to_host(extent.entries)
        largest = to_host(extent.largest)
        self.entries = entries_by_sensor.sum(axis=1)
        """(series,). The number of entries of y."""
        self.steps_with_data = to_host(extent.steps)[:, 0].astype(int)
        """(series,)."""

        table, seen = _differenced(table, lags=lags, m=m)
        largest_regressors = np.pad(largest[:, :-m], ((0, 0), (1, 0)), constant_values=1)
        largest_norms = largest_regressors * np.sqrt(entries_by_sensor[:, :1])
        self._regression = _Regression(
            to_host(_triangle(table, seen)),
            largest_norms[:, None, :],
            self.eps,
            has_constant=has_mean or bool(lags),  # After differencing, a constant is a drift.
        )
        self.effects = self._regression.least_squares()
        """(series, 1 + inputs). The best constant, and the best coefficients of the inputs."""

        is_input = np.arange(self.effects.shape[-1]) > 0
        without_constant = constant((self.effects * is_input).tolist(), y)
        self._residuals, moments = _residuals(table, seen, without_constant)
        mean, variance = np.moveaxis(to_host(moments), 1, 0)
        self.centre = mean
        """(series, m). Each sensor's mean, after differencing and without the inputs' effect."""

        level = largest[:, -m:]
        self.is_exact = variance <= (_ROUNDINGS_OF_A_COLUMN * self.eps * level) ** 2
        """(series, m). Marks the sensors whose residuals are nothing but rounding."""
        stand_in = np.where(level > 0, level**2, 1)
        self.spread = np.where(self.is_exact, stand_in, variance)
        """(series, m). The variance of each sensor's residuals, or a stand-in that is not 0."""
        self.data_rounding = self.eps * np.maximum(1, (level / np.sqrt(self.spread)).max(axis=1))
        """(series,). The rounding of y, in standard deviations of the residuals."""
        self.typical = -np.sum(entries_by_sensor * np.log(self.spread), axis=1) / 2
        """(series,). About the log-likelihood under white noise of that spread."""

    def mean_squares(self, key: int) -> np.ndarray:
        """Return the mean square of each of a regression's inputs, over all steps with data."""
        inputs = self._inputs[key]
        xp = namespace(inputs)
        all_but_columns = tuple(range(inputs.ndim - 1))
        squares = to_host(xp.sum(zero_for_nan(inputs) ** 2, axis=all_but_columns))
        counts = to_host(xp.count_nonzero(~xp.isnan(inputs), axis=all_but_columns))
        mean_squares: np.ndarray = squares / np.maximum(1, counts)
        return mean_squares

    def whitening(self, weights: np.ndarray) -> np.ndarray:
        """Return a basis, (series, k, k), for k parameters with these weights on the `effects`.

        Its directions have uncorrelated effects on y, each about as large as the noise.
        """
        svd = self._regression.decompose(weights)
        norm_of_noise = np.sqrt(self.spread[:, 0] * np.maximum(self.entries, 1))
        basis: np.ndarray = svd.V / svd.values * norm_of_noise[:, None, None]
        return basis

    def periodogram(self, sensor: int) -> tuple[np.ndarray, np.ndarray]:
        """Return angular frequencies between 0 and π, and each series' share of power at them.

        A series that is too short, or has no residuals, gets the flat spectrum of white noise.
        """
        frequency_count = (self.steps + 1) // 2 - 1
        if frequency_count < 2:
            return np.array([1.0, 2.0]), np.full((self.series, 2), 0.5)

        width = max(1, frequency_count // _BANDS)
        power = to_host(_power(self._residuals[..., sensor], width=width))
        has_no_power = self.is_exact[:, sensor] | (power.sum(axis=1) == 0)
        power = np.where(has_no_power[:, None], 1, power)

        middles_of_bands = width * np.arange(power.shape[-1]) + (width + 1) / 2
        frequencies = 2 * math.pi * middles_of_bands / self.steps
        return frequencies, power / power.sum(axis=1, keepdims=True)

    def autocorrelations(self, lags: int) -> np.ndarray:
        """Return the correlations of residual t with residual t − j, (series, lags + 1, m, m)."""
        products = to_host(_lagged_products(self._residuals, lags=lags))
        norms = np.sqrt(np.linalg.diagonal(products[:, :1]))[..., None]
        norms = np.where(norms > 0, norms, 1)
        return products / norms / norms.mT
