"""Plots of the results for one series, from any array framework.

They need matplotlib, which comes with the `plot` extra. Each function draws on the axes that it is
given, or on a new figure, and returns the axes. For a batch, pick one series with `result[i]`.

If y came from pandas, its index is the horizontal axis. A sensor is one column of y.
"""

from __future__ import annotations

import math
import numbers
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._backend import public
from ._extras import optional
from ._inference.results.base import Estimate
from ._inference.results.filtered import Filtered
from ._inference.results.forecast import Forecast, forecast_index
from ._inference.results.interface import data_in, data_index, sensor_names_in, state_names_in
from ._inference.results.to_frame import one_series
from ._inference.results.whiteness import correlogram
from ._model.gaussians.checks import count, expect
from ._model.gaussians.distributions import central_interval
from ._tables.continue_index import POSITIONS_NAME, is_row_numbers
from ._tables.dates import read_times
from ._tables.instants import as_instants
from ._tables.labels import is_truth_value
from ._tables.pandas_compat import without_arrow
from ._warn import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

__all__ = ["components", "diagnostics", "estimates", "forecast"]

_DOTS: dict[str, Any] = {"ls": "none", "marker": ".", "ms": 3, "color": "0.15", "zorder": 3}
"""The style of data: small dark dots, above the lines and the bands."""

_BAND_OPACITY = 0.25
"""The opacity of the shaded interval around an estimate."""

_REFERENCE_BAND: dict[str, Any] = {"alpha": 0.15, "linewidth": 0}
"""The style of the band within which a diagnostic is expected to lie."""

_NORMAL_95 = 1.96
"""A standard normal variable lies within this distance of zero with a probability of 95%."""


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
    times = _data_times(result)
    if state is None:
        names = sensor_names_in(result)
        column = _position("sensor", sensor, names)
    else:
        names = state_names_in(result)
        column = _position("state", state, names)
        if sensor != 0:
            warn(f"sensor={sensor!r} has no effect, since state is given. Leave one of them out.")
    if ax is None:
        ax = _new_axes()
    label = type(result).__name__.lower()
    if state is None:
        ax.plot(times, y[:, column], label="data", **_DOTS)
        _draw_estimate(ax, times, result.signal, column, level, label)
    else:
        _draw_estimate(ax, times, result, column, level, label)
    _as_written(ax.set_ylabel(str(names[column])))
    return ax


@public
def forecast(
    result: Forecast,
    *,
    sensor: int | str = 0,
    history: int | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot a sensor's data, followed by its forecast with a prediction interval.

    Parameters
    ----------
    result : Forecast
    sensor : int or str
        The name or position of a column of y.
    history : int, optional
        How many of the last steps of the data to show; by default, all.
    level : float
        The probability of the shaded interval, which includes the sensor noise.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    expect("result", result, Forecast, "Pass what singular_kalman.forecast returns.")
    y = one_series(data_in(result), "A plot")
    names = sensor_names_in(result)
    column = _position("sensor", sensor, names)
    start = 0 if history is None else -count("history", history, 1)
    past, future = _past_and_future_times(result)
    if ax is None:
        ax = _new_axes()
    if not np.isnan(y).all():  # A forecast from a stream has no data.
        ax.plot(past[start:], y[start:, column], label="data", **_DOTS)
    _draw_estimate(ax, future, result.observations, column, level, "forecast")
    _as_written(ax.set_ylabel(str(names[column])))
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
        _, times = _past_and_future_times(result)
    else:
        expect("result", result, Estimate, "Pass what filter, smooth or forecast returns.")
        times = _data_times(result)
    column = _position("sensor", sensor, sensor_names_in(result))
    by_name = result.components
    for component in by_name.values():
        one_series(component.mean, "A plot")  # Refuse a batch before a figure is opened.
    if axes is None:
        axes = _new_axes(rows=len(by_name))
    panels = np.ravel(np.asarray(axes, dtype=object))
    if len(panels) != len(by_name):
        raise ValueError(
            f"axes must be one for each of {list(by_name)}, but got {len(panels)}. "
            f"Use plt.subplots({len(by_name)})."
        )
    label = type(result).__name__.lower()
    for ax, (name, component) in zip(panels, by_name.items(), strict=True):
        _draw_estimate(ax, times, component, column, level, label)
        _as_written(ax.set_ylabel(name))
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
    column = _position("sensor", sensor, sensor_names_in(result))
    innovations = one_series(result.innovations, "A plot")[:, column : column + 1]
    if period is not None:
        _require_period(period)
    if isinstance(lags, _DefaultLags):
        lags = _default_lags(period, fitted, innovations)
    p_value = float(result.whiteness(lags, fitted=fitted).p_value[column])
    if axes is None:
        axes = _new_axes(columns=3)
    left, middle, right = axes
    _draw_innovations(left, _data_times(result), innovations)
    _draw_autocorrelations(middle, innovations, lags, p_value)
    if period is not None:
        for lag in period * np.arange(1, lags // period + 1):
            middle.axvline(lag, color="0.6", linewidth=0.8, linestyle=":", zorder=0)
    _draw_quantiles(right, innovations)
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


def _as_written(text: Text) -> None:
    """Keep the user's words from being read as mathematics or as TeX.

    Words that would come out right anyway are left alone, so that the user may put a formula in
    their place.
    """
    words = text.get_text()
    if words.count("$") > 1 or "\\$" in words:
        text.set_parse_math(False)
    if not (words.isascii() and words.replace(" ", "").isalnum()):
        text.set_usetex(False)


def _tidy_time_axis(ax: Axes, times: np.ndarray) -> None:
    """Show labels that are text as they are written, and keep dates from running together."""
    if times.dtype.kind == "U":
        for tick in ax.xaxis.get_major_ticks():
            tick.label1.set(parse_math=False, usetex=False)
            tick.label2.set(parse_math=False, usetex=False)
    dates = optional("matplotlib.dates", "plot", "Plotting")
    if isinstance(ax.xaxis.get_major_formatter(), dates.AutoDateFormatter):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _draw_estimate(
    ax: Axes, times: np.ndarray, estimate: Any, column: int, level: float, label: str
) -> None:
    """Draw one column of anything with a `mean` and a `std`, as a line within a shaded band."""
    mean = one_series(estimate.mean, "A plot")[:, column]
    std = one_series(estimate.std, "A plot")[:, column]
    mean = np.where(np.isfinite(std), mean, np.nan)  # A diffuse state has no estimate yet.
    lower, upper = central_interval(mean, std, level)
    # A line and a band over a single step would be invisible, so it gets a dot and a bar.
    single_step = len(mean) == 1
    marker = "o" if single_step else ""
    (line,) = ax.plot(times, mean, linewidth=1.2, label=label, marker=marker)
    color = line.get_color()
    if single_step:
        ax.vlines(times, lower, upper, color=color, alpha=_BAND_OPACITY, linewidth=6)
    uses_tex = optional("matplotlib", "plot", "Plotting").rcParams["text.usetex"]
    percent = r"\%" if uses_tex else "%"  # which would begin a comment in TeX
    band_label = f"{100 * level:g}{percent} interval"
    ax.fill_between(
        times, lower, upper, color=color, alpha=_BAND_OPACITY, linewidth=0, label=band_label
    )
    ax.legend()
    _tidy_time_axis(ax, times)


def _draw_innovations(ax: Axes, times: np.ndarray, innovations: np.ndarray) -> None:
    ax.plot(times, innovations, **_DOTS)
    ax.tick_params(axis="x", labelrotation=45)  # Dates are too wide for a third of a figure.
    ax.axhspan(-_NORMAL_95, _NORMAL_95, **_REFERENCE_BAND)
    ax.set_title("Standardised innovations")
    _tidy_time_axis(ax, times)


def _draw_autocorrelations(ax: Axes, innovations: np.ndarray, lags: int, p_value: float) -> None:
    """Draw a correlogram. For N white values, each bar has a standard deviation of about 1 / √N."""
    correlations = correlogram(innovations, lags).correlations[:, 0]
    ax.bar(np.arange(1, lags + 1), correlations, color="0.3", width=0.5)
    bound = _NORMAL_95 / np.sqrt(np.count_nonzero(~np.isnan(innovations)))
    ax.axhspan(-bound, bound, **_REFERENCE_BAND)
    ax.set(title=f"Autocorrelation (Ljung–Box p = {p_value:.2f})", xlabel="lag")


def _draw_quantiles(ax: Axes, innovations: np.ndarray) -> None:
    """Draw the i-th smallest of N values, from i = 0, over the normal quantile at (i + ½) / N."""
    ordered = np.sort(innovations[~np.isnan(innovations)])
    N = len(ordered)
    normal_quantiles = [statistics.NormalDist().inv_cdf((i + 0.5) / N) for i in range(N)]
    ax.plot(normal_quantiles, ordered, **_DOTS)
    ax.axline((0, 0), slope=1, linewidth=1)
    ax.set(title="Quantiles", xlabel="standard normal")


def _new_axes(columns: int = 1, rows: int = 1) -> Any:
    """Open a figure with a grid of panels, and return its axes as `pyplot.subplots` does."""
    pyplot = optional("matplotlib.pyplot", "plot", "Plotting")
    inches = (6 + 2 * columns, 1.75 + 1.75 * rows)
    _, axes = pyplot.subplots(rows, columns, figsize=inches, layout="constrained", sharex="col")
    return axes


def _position(argument: str, key: int | str, names: Sequence[Any]) -> int:
    """Find the state or sensor that the user picked. A name comes before a position."""
    for position, name in enumerate(names):
        if name == key and is_truth_value(name) == is_truth_value(key):
            return position
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise ValueError(
        f"{argument} must be one of {list(names)}, but got {key!r}. Give a name or its position."
    )


def _data_labels(result: Estimate | Forecast) -> Any:
    """Return the index of the data, or else their positions."""
    index = data_index(result)
    return range(data_in(result).shape[-2]) if index is None else index


def _data_times(result: Estimate | Forecast) -> np.ndarray:
    """Return the horizontal coordinates of the data."""
    times = _coordinates(_data_labels(result))
    return _durations_counted(times, like=times)


def _past_and_future_times(result: Forecast) -> tuple[np.ndarray, np.ndarray]:
    """Return the horizontal coordinates of the data and of the forecast.

    They share an axis, so both are positions unless both have times. A forecast from a stream has
    one blank row in place of data, and keeps its own labels.
    """
    future = forecast_index(result)
    T = data_in(result).shape[-2]
    future_lacks_times = getattr(future, "name", None) == POSITIONS_NAME
    past_lacks_times = is_row_numbers(data_index(result)) and T > 1
    if future_lacks_times or past_lacks_times:
        return np.arange(T), np.arange(T, T + len(future))
    past = _coordinates(_data_labels(result))
    later = _coordinates(future)
    like = past if past.dtype.kind == "m" else later
    return _durations_counted(past, like), _durations_counted(later, like)


def _durations_counted(times: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Count durations, for which matplotlib has no axis, in the resolution of others."""
    if times.dtype.kind != "m":
        return times
    counts: np.ndarray = times / np.ones((), like.dtype)
    return counts


def _coordinates(labels: Any) -> np.ndarray:
    """Turn labels into an array for matplotlib: numbers, times, or else text."""
    is_pandas_index = hasattr(labels, "is_unique")
    if is_pandas_index:
        labels = without_arrow(labels)
    else:
        instants = as_instants(labels)
        if instants is not None:
            return instants
    array = np.asarray(labels)
    if array.dtype.kind in "iuf" or not is_pandas_index:
        return array
    reading = read_times(labels)
    if reading is None:
        return np.array([str(label) for label in labels])
    return np.asarray(reading.times)
