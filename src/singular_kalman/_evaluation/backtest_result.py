"""`Backtest`: forecasts from rolling origins beside what was then observed, and their scores."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._backend import Array, Record, memoised, namespace, public, public_members
from .._extras import optional
from .._inference.results.compound import Compound, log_probability
from .._inference.results.indexing import pick_series
from .._inference.results.to_frame import STATISTICS, statistics_of
from .._inference.results.transformed import Transformed
from .._linalg.matrices import LOG_2PI, constant, taken, to_host
from .._model.gaussians.box_cox import BoxCox
from .._model.gaussians.checks import whole_period
from .._model.gaussians.distributions import central_interval, describe
from .._model.laws.laws import Laws
from .._model.series import sensor_names
from .._tables.labels import Labels
from .._tables.stacked import every_pair, flat_index, series_index

if TYPE_CHECKING:
    import pandas


def _average(x: np.ndarray, is_counted: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean of the counted entries, which is NaN if there are none."""
    mean: np.ndarray = np.where(is_counted, x, 0).sum(axis) / np.count_nonzero(is_counted, axis)
    return mean


@public_members
class Backtest(Record):
    """Forecasts from rolling origins, with what was then observed. `backtest` returns it.

    Its arrays are (*batch, origins, steps, m), in the units of y. `result[i]` is the result for one
    series of a batch. Where an origin gives no forecast, the mean is NaN.
    """

    _centre: Array
    """The mean of each forecast, before any transformation is undone, or any law applied."""
    _spread: Array
    """Its standard deviation."""
    _transform: BoxCox | None
    """That of each origin, which is the last of its batch axes."""
    _laws: Laws | None
    """Likewise, with the steps ahead for their time."""
    _y: Array
    """All the data, (*batch, T, m)."""
    _labels: Labels | None

    _static = ("_labels",)

    @memoised
    def _in_units_of_y(self) -> Transformed | Compound | None:
        if self._transform is not None:
            return Transformed(
                _centre=self._centre, _spread=self._spread, _transform=self._transform
            )
        if self._laws is not None:
            return Compound(_signal_mean=self._centre, _signal_std=self._spread, _laws=self._laws)
        return None

    @property
    def mean(self) -> Array:
        """The mean of each forecast."""
        transformed = self._in_units_of_y()
        return self._centre if transformed is None else transformed.mean

    @property
    def std(self) -> Array:
        """The standard deviation of each forecast."""
        transformed = self._in_units_of_y()
        return self._spread if transformed is None else transformed.std

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of each forecast's central interval."""
        transformed = self._in_units_of_y()
        if transformed is None:
            return central_interval(self._centre, self._spread, level)
        return transformed.interval(level)

    @property
    def observed(self) -> Array:
        """The entry of y that each forecast is for, which is NaN at a gap."""
        rows = target_rows(self)
        *batch, _, m = self._y.shape
        entries = taken(self._y, rows.ravel(), -2)
        return namespace(entries).reshape(entries, (*batch, *rows.shape, m))

    def _index(self, pd: Any, inner: Any) -> Any:
        """Put the levels of the series, and of several sensors, in front of an index."""
        *batch, _, m = self._y.shape
        if m > 1:
            inner = every_pair(flat_index(sensor_names(self._labels, self._y), "sensor"), inner)
        if not batch:
            return inner
        names = None if self._labels is None or len(batch) > 1 else self._labels.series
        return every_pair(series_index(tuple(batch), names), inner)

    def to_frame(self, level: float = 0.95) -> pandas.DataFrame:
        """Return a row for each forecast, with its mean, std, lower, upper and observed.

        The index is (origin, step). The origin is the label of the last row that was seen, and
        steps count from 1. The series of a batch, and then several sensors, are further levels in
        front.
        """
        pd = optional("pandas", "pandas", "to_frame")
        origins, steps = target_rows(self).shape
        values = np.concatenate([statistics_of(self, level), to_host(self.observed)[..., None]], -1)
        by_sensor = np.moveaxis(values, -2, -4)

        index = None if self._labels is None else self._labels.index
        index = pd.RangeIndex(self._y.shape[-2]) if index is None else index.to_flat_index()
        first = first_origin(self)
        labels = index[first : first + origins].rename("origin")
        pairs = every_pair(labels, pd.RangeIndex(1, steps + 1, name="step"))
        columns = [*STATISTICS, "observed"]
        return pd.DataFrame(by_sensor.reshape(-1, len(columns)), self._index(pd, pairs), columns)

    def _log_densities(self) -> np.ndarray:
        """Return the log-density of each observed entry under its forecast."""
        observed = self.observed
        log_slope: Any = 0.0
        if self._transform is not None:
            log_slope = to_host(self._transform.log_slopes(observed))
            observed = self._transform.forward(observed)

        error = to_host(observed) - to_host(self._centre)
        spread = to_host(self._spread)
        density = log_slope - np.log(spread) - (LOG_2PI + (error / spread) ** 2) / 2
        of_a_point = np.where(error == 0, math.inf, -math.inf)
        density = np.where(spread == 0, of_a_point, density)

        estimate = self._in_units_of_y()
        if isinstance(estimate, Compound):
            return to_host(log_probability(estimate, observed, constant(density, observed)))
        return density

    def _naive_errors(self, period: int) -> np.ndarray:
        """Return the mean absolute change over a period up to the first origin, (*batch, 1, m)."""
        seen = first_origin(self) + 1
        if period > 1 and period >= seen:
            raise ValueError(
                f"period must be less than the {seen} rows up to the first origin, over which mase "
                f"takes its scale, but got {period}. Lower it, or take fewer origins."
            )
        past = to_host(self._y[..., :seen, :])
        changes = np.abs(past[..., period:, :] - past[..., :-period, :])
        return _average(changes, ~np.isnan(changes), axis=-2)[..., None, :]

    @np.errstate(all="ignore")  # A score without any entry is NaN.
    def scores(self, level: float = 0.95, *, period: int = 1) -> pandas.DataFrame:
        """Return a row of scores for each step ahead. They skip gaps, and missing forecasts.

        Parameters
        ----------
        level : float
            The probability of the intervals whose `coverage` is counted.
        period : int
            `mase` is `mae` over the mean absolute change of y in so many steps, up to the first
            origin. For seasonal data, give the season's period.

        Returns
        -------
        pandas.DataFrame
            The columns are `mae`, `rmse`, `mase`, `coverage` and `log_score`. The last is the mean
            log-density, or for counts log-probability, so higher is better. The series of a batch,
            and then several sensors, are further levels in front of the step. A score is NaN if it
            has no entry to go by.
        """
        pd = optional("pandas", "pandas", "scores")
        naive_errors = self._naive_errors(whole_period(period))
        mean, _, lower, upper = np.moveaxis(statistics_of(self, level), -1, 0)
        observed = to_host(self.observed)
        error = observed - mean

        has_mean = ~np.isnan(error)
        has_spread = has_mean & ~np.isnan(lower)
        is_covered = (lower <= observed) & (observed <= upper)

        over_origins = functools.partial(_average, axis=-3)
        mae = over_origins(np.abs(error), has_mean)
        scores = {
            "mae": mae,
            "rmse": np.sqrt(over_origins(error**2, has_mean)),
            "mase": np.where(naive_errors > 0, mae / naive_errors, math.nan),
            "coverage": over_origins(is_covered, has_spread),
            "log_score": over_origins(self._log_densities(), has_spread),
        }
        steps = pd.RangeIndex(1, mae.shape[-2] + 1, name="step")
        columns = {name: x.mT.ravel() for name, x in scores.items()}
        return pd.DataFrame(columns, self._index(pd, steps))

    # Without this, Python would iterate over a result by calling `__getitem__`.
    __iter__ = None

    @public
    def __getitem__(self, key: Any) -> Self:
        """Pick series out of a batch by position, by slice, or by their column's name."""
        return pick_series(self, key, self._y.shape[:-2])

    def __repr__(self) -> str:
        return f"Backtest(shape={tuple(self._centre.shape)}, {describe(self._y)})"


def first_origin(result: Backtest) -> int:
    origins, steps, _ = result._centre.shape[-3:]
    return int(result._y.shape[-2] - steps - origins)


def target_rows(result: Backtest) -> np.ndarray:
    """Return the row of y that each forecast is for, (origins, steps)."""
    origins, steps, _ = result._centre.shape[-3:]
    rows: np.ndarray = first_origin(result) + np.arange(origins)[:, None] + np.arange(1, steps + 1)
    return rows


def data_and_labels(result: Backtest) -> tuple[Array, Labels | None]:
    """Return all of y, and its labels if it was a table."""
    return result._y, result._labels
