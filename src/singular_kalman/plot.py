"""Plots of the results for one series, from any array framework.

They need matplotlib, which comes with the `plot` extra. Each function draws on the axes that it is
given, or on a new figure, and returns the axes. For a batch, pick one series with `result[i]`.

If y came from pandas, its index is the horizontal axis. A sensor is one column of y.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._backend import public
from ._evaluation.backtest_result import Backtest, data_and_labels, target_rows
from ._inference.results.base import Estimate
from ._inference.results.filtered import Filtered
from ._inference.results.forecast import Forecast, first_row_ahead
from ._inference.results.interface import (
    data_in,
    sensor_names_in,
    signal_in_units_of_y,
    state_names_in,
)
from ._inference.results.to_frame import one_series, statistics_of
from ._model.gaussians.checks import count, expect
from ._model.series import sensor_names
from ._plotting.diagnostics import draw_autocorrelations, draw_innovations, draw_quantiles
from ._plotting.marks import (
    DOTS,
    as_written,
    draw_estimate,
    draw_history,
    draw_rolling_forecasts,
    new_axes,
    position_of,
    take_levels,
)
from ._plotting.times import data_times, past_and_future_times, times_of_rows
from ._warn import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["backtest", "components", "diagnostics", "estimates", "forecast"]


class _DefaultLags(int):
    """A number of lags that the user has not given, and that a period therefore replaces."""


_USUAL_LAGS = _DefaultLags(10)


@public
def estimates(
    result: Estimate,
    *,
    state: int | str | None = None,
    sensor: int | str = 0,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot a sensor's estimated signal over its data, or else one state, with an interval.

    Parameters
    ----------
    result : Filtered or Smoothed
    state : int or str, optional
        The name or position of a state. If it is given, that state is drawn, without data.
    sensor : int or str
        The name or position of a column of y. Its signal is what it would read without noise.
    level : float
        The probability of the shaded interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    expect("result", result, Estimate, "Pass what filter or smooth returns.")
    y = one_series(data_in(result), "A plot")
    times = data_times(result)
    if state is None:
        names = sensor_names_in(result)
        column = position_of("sensor", sensor, names)
    else:
        names = state_names_in(result)
        column = position_of("state", state, names)
        if sensor != 0:
            warn(f"sensor={sensor!r} has no effect, since state is given. Leave one of them out.")
    if ax is None:
        ax = new_axes()
    label = type(result).__name__.lower()
    if state is None:
        ax.plot(times, y[:, column], label="data", **DOTS)
        draw_estimate(ax, times, signal_in_units_of_y(result), column, [level], label)
    else:
        draw_estimate(ax, times, result, column, [level], label)
    as_written(ax.set_ylabel(str(names[column])))
    return ax


@public
def forecast(
    result: Forecast,
    *,
    sensor: int | str = 0,
    history: int | None = None,
    level: float | Sequence[float] = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot a sensor's data as a line, followed by its forecast with a prediction interval.

    Parameters
    ----------
    result : Forecast
    sensor : int or str
        The name or position of a column of y.
    history : int, optional
        How many of the last steps of the data to show; by default, all.
    level : float or sequence of float
        The probability of the shaded interval, which includes the sensor noise. Several give a fan.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    expect("result", result, Forecast, "Pass what singular_kalman.forecast returns.")
    y = one_series(data_in(result), "A plot")
    names = sensor_names_in(result)
    column = position_of("sensor", sensor, names)
    levels = take_levels(level)
    shown = _last_rows(first_row_ahead(result), history)
    past, future = past_and_future_times(result)
    if ax is None:
        ax = new_axes()
    if not np.isnan(y).all():  # A forecast from a stream has no data.
        draw_history(ax, past[shown], y[shown, column])
    draw_estimate(ax, future, result.observations, column, levels, "forecast")
    as_written(ax.set_ylabel(str(names[column])))
    return ax


def _last_rows(stop: int, history: int | None) -> slice:
    """Return the `history` rows before `stop`, or all of them."""
    return slice(0 if history is None else max(0, stop - count("history", history, 1)), stop)


@public
def backtest(
    result: Backtest,
    *,
    sensor: int | str = 0,
    step: int | None = None,
    history: int | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot a sensor's data, and over them the forecast from each origin with its interval.

    Parameters
    ----------
    result : Backtest
    sensor : int or str
        The name or position of a column of y.
    step : int, optional
        Draw only the forecasts that look so many steps ahead, as one line.
    history : int, optional
        How many steps of the data to show before the first forecast; by default, all.
    level : float
        The probability of the shaded intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    expect("result", result, Backtest, "Pass what singular_kalman.backtest returns.")
    data, labels = data_and_labels(result)
    y = one_series(data, "A plot")
    names = sensor_names(labels, data)
    column = position_of("sensor", sensor, names)
    times = times_of_rows(None if labels is None else labels.index, len(y))

    # Each line has its rows of y, and the mean, std, lower and upper of each.
    rows = target_rows(result)
    lines = statistics_of(result, level)[:, :, column]
    shown = slice(_last_rows(rows[0, 0], history).start, None)
    steps = rows.shape[1]
    if step is not None and count("step", step, 1) > steps:
        raise ValueError(f"step must be at most the backtest's {steps}, but got {step}. Lower it.")
    label = "forecasts"
    if step is not None or steps == 1:
        step = step or 1
        rows = rows[None, :, step - 1]
        lines = lines[None, :, step - 1]
        label = f"forecast at step {step}"
    if ax is None:
        ax = new_axes()

    draw_history(ax, times[shown], y[shown, column])
    draw_rolling_forecasts(ax, times[rows], lines, label, level)
    as_written(ax.set_ylabel(str(names[column])))
    return ax


@public
def components(
    result: Estimate | Forecast,
    *,
    sensor: int | str = 0,
    level: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Plot each component of a sensor's signal, such as its trend, in a panel of its own.

    Parameters
    ----------
    result : Filtered, Smoothed or Forecast
    sensor : int or str
        The name or position of a column of y.
    level : float
        The probability of the shaded intervals.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each entry of `result.components`; by default, those of a new figure. To continue
        a plot with a forecast, pass the axes that the first call returned.

    Returns
    -------
    list of matplotlib.axes.Axes
    """
    if isinstance(result, Forecast):
        _, times = past_and_future_times(result)
    else:
        expect("result", result, Estimate, "Pass what filter, smooth or forecast returns.")
        times = data_times(result)
    column = position_of("sensor", sensor, sensor_names_in(result))
    by_name = result.components
    for component in by_name.values():
        one_series(component.mean, "A plot")  # Refuse a batch before a figure is opened.
    if axes is None:
        axes = new_axes(rows=len(by_name))
    panels = np.ravel(np.asarray(axes, dtype=object))
    if len(panels) != len(by_name):
        raise ValueError(
            f"axes must be one for each of {list(by_name)}, but got {len(panels)}. "
            f"Use plt.subplots({len(by_name)})."
        )
    label = type(result).__name__.lower()
    for ax, (name, component) in zip(panels, by_name.items(), strict=True):
        draw_estimate(ax, times, component, column, [level], label)
        as_written(ax.set_ylabel(name))
        ax.get_legend().set_visible(ax is panels[0])
    return list(panels)


@public
def diagnostics(
    result: Filtered,
    *,
    sensor: int | str = 0,
    lags: int = _USUAL_LAGS,
    axes: Sequence[Axes] | None = None,
    period: float | None = None,
    fitted: int = 0,
) -> Sequence[Axes]:
    """Plot a sensor's standardised innovations, their autocorrelations and a normal Q–Q plot.

    If the model is right, the innovations are white and standard normal. About 95% of the points
    and of the bars then lie within the shaded bands, and the quantiles follow the line.

    Parameters
    ----------
    result : Filtered
    sensor : int or str
        The name or position of a column of y.
    lags : int
        How many autocorrelations to show. The Ljung–Box p-value in the title covers these lags.
    axes : sequence of three matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.
    period : float, optional
        The steps in a season, whose multiples are marked. Unless `lags` is given, the plot and the
        test then cover two seasons, or as much of them as the innovations span.
    fitted : int
        How many fitted parameters the test allows for, as in `Filtered.whiteness`.

    Returns
    -------
    sequence of three matplotlib.axes.Axes
    """
    expect("result", result, Filtered, "Pass what filter returns.")
    if axes is not None and np.size(np.asarray(axes, dtype=object)) != 3:
        raise ValueError(f"axes must be three axes, but got {axes!r}. Use plt.subplots(1, 3).")
    column = position_of("sensor", sensor, sensor_names_in(result))
    innovations = one_series(result.innovations, "A plot")[:, column : column + 1]
    if period is not None:
        _require_period(period)
    if isinstance(lags, _DefaultLags):
        lags = _default_lags(period, fitted, innovations)
    p_value = float(result.whiteness(lags, fitted=fitted).p_value[column])
    if axes is None:
        axes = new_axes(columns=3)
    left, middle, right = axes
    draw_innovations(left, data_times(result), innovations)
    draw_autocorrelations(middle, innovations, lags, p_value)
    if period is not None:
        for lag in period * np.arange(1, lags // period + 1):
            middle.axvline(lag, color="0.6", linewidth=0.8, linestyle=":", zorder=0)
    draw_quantiles(right, innovations)
    return axes


def _require_period(period: Any) -> None:
    remedy = "Give the steps in a season, such as 12 for months."
    if isinstance(period, bool) or not isinstance(period, numbers.Real):
        raise TypeError(f"period must be a number, but got {period!r}. {remedy}")
    if not 1 <= float(period) < math.inf:
        raise ValueError(f"period must be finite and at least 1, but got {period}. {remedy}")


def _default_lags(period: float | None, fitted: int, innovations: np.ndarray) -> int:
    lags = _USUAL_LAGS if period is None else _two_seasons(period, innovations)
    if count("fitted", fitted, 0) >= lags:
        cause = "by default" if period is None else f"for period={period}"
        raise ValueError(
            f"fitted must be less than the {lags} lags that the test covers {cause}, but got "
            f"{fitted}. Pass lags={fitted + 1} or more."
        )
    return lags


def _two_seasons(period: float, innovations: np.ndarray) -> int:
    """Return the lags in two seasons, or the longest that two innovations are apart, if less."""
    steps = np.flatnonzero(~np.isnan(innovations))
    longest = int(steps[-1] - steps[0]) if len(steps) > 1 else 1
    return min(math.ceil(2 * period), longest)
