"""Pictures of one series' results, from any backend. They need the `plot` extra.

Each function draws on the axes it is given, or on a new figure, and returns the axes.
"""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._backend import Array, public
from ._extras import optional
from ._inference.results.base import Estimate
from ._inference.results.filtered import Filtered
from ._inference.results.forecast import Forecast
from ._inference.results.to_frame import one_series
from ._inference.results.whiteness import autocorrelations
from ._model.gaussians.checks import count, expect
from ._model.gaussians.distributions import central_interval
from ._model.series import sensor_names
from ._tables.continue_index import is_row_numbers
from ._tables.dates import read_times
from ._tables.instants import as_instants
from ._tables.labels import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["components", "diagnostics", "estimates", "forecast"]

_DOTS: dict[str, Any] = {"ls": "none", "marker": ".", "ms": 3, "color": "0.15", "zorder": 3}


def _new_axes(columns: int = 1, rows: int = 1) -> Any:
    pyplot = optional("matplotlib.pyplot", "plot", "Plotting")
    size = (6 + 2 * columns, 1.75 + 1.75 * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", sharex="col")[1]


def _short_dates(ax: Axes) -> None:
    """Keep matplotlib's full dates from running into each other."""
    dates = optional("matplotlib.dates", "plot", "Plotting")
    if isinstance(ax.xaxis.get_major_formatter(), dates.AutoDateFormatter):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _position(argument: str, key: int | str, names: Sequence[Any]) -> int:
    if key in names:
        return list(names).index(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise ValueError(
        f"{argument} must be one of {list(names)}, but got {key!r}. Give a name or its position."
    )


def _axis(index: Any) -> np.ndarray:
    if (instants := None if hasattr(index, "is_unique") else as_instants(index)) is not None:
        return instants
    found = None if np.asarray(index).dtype.kind in "iuf" else read_times(index)
    return np.asarray(index if found is None else found.times)


def _times(labels: Labels | None, y: Array) -> np.ndarray:
    return _axis(range(y.shape[-2]) if labels is None or labels.index is None else labels.index)


def _both_times(result: Forecast) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of the data and of the forecast, or positions unless both have them."""
    ahead, T = result._index(), result._y.shape[-2]
    unlabelled = result._labels is None or is_row_numbers(result._labels.index)
    if getattr(ahead, "name", None) == "step" or (unlabelled and T > 1):
        return np.arange(T), np.arange(T, T + len(ahead))
    return _times(result._labels, result._y), _axis(ahead)


def _band(ax: Axes, times: np.ndarray, shown: Any, column: int, level: float, label: str) -> None:
    mean, std = (one_series(x, "A plot")[:, column] for x in (shown.mean, shown.std))
    mean = np.where(np.isfinite(std), mean, np.nan)  # a diffuse state has no estimate yet
    interval = central_interval(mean, std, level)
    (line,) = ax.plot(times, mean, linewidth=1.2, label=label, marker="o" * (len(mean) == 1))
    if len(mean) == 1:  # which has no width
        ax.vlines(times, *interval, color=line.get_color(), alpha=0.25, linewidth=6)
    ax.fill_between(
        times,
        *interval,
        color=line.get_color(),
        alpha=0.25,
        linewidth=0,
        label=f"{100 * level:g}% interval",
    )
    ax.legend()
    _short_dates(ax)


@public
def estimates(
    result: Estimate,
    *,
    state: int | str | None = None,
    sensor: int | str = 0,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw a sensor's estimated signal and its band over the data, or else one `state`."""
    expect("result", result, Estimate, "Pass what filter or smooth returns.")
    y, times = one_series(result._y, "A plot"), _times(result._labels, result._y)
    names = result._model.names if state is not None else sensor_names(result._labels, y)
    column = (
        _position("sensor", sensor, names) if state is None else _position("state", state, names)
    )
    ax = _new_axes() if ax is None else ax
    if state is None:
        ax.plot(times, y[:, column], label="data", **_DOTS)
    shown = result.signal if state is None else result
    _band(ax, times, shown, column, level, type(result).__name__.lower())
    ax.set_ylabel(str(names[column]))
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
    """Draw a sensor's forecast and its band, after the last `history` steps of the data."""
    expect("result", result, Forecast, "Pass what singular_kalman.forecast returns.")
    y, names = one_series(result._y, "A plot"), sensor_names(result._labels, result._y)
    column = _position("sensor", sensor, names)
    start = 0 if history is None else -count("history", history, 1)
    past, ahead = _both_times(result)
    ax = _new_axes() if ax is None else ax
    if not np.isnan(y).all():  # a stream keeps none
        ax.plot(past[start:], y[start:, column], label="data", **_DOTS)
    _band(ax, ahead, result.observations, column, level, "forecast")
    ax.set_ylabel(str(names[column]))
    return ax


@public
def components(
    result: Estimate | Forecast,
    *,
    sensor: int | str = 0,
    level: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw each part's share of a sensor's signal, with its band, in a panel of its own.

    To continue them with a forecast, pass that with the `axes` that this returns.
    """
    if isinstance(result, Forecast):
        times = _both_times(result)[1]
    else:
        expect("result", result, Estimate, "Pass what filter, smooth or forecast returns.")
        times = _times(result._labels, result._y)
    column = _position("sensor", sensor, sensor_names(result._labels, result._y))
    shares = result.components
    for share in shares.values():
        one_series(share.mean, "A plot")
    panels = np.ravel(np.asarray(_new_axes(1, len(shares)) if axes is None else axes, dtype=object))
    if len(panels) != len(shares):
        raise ValueError(
            f"axes must be one for each of {list(shares)}, but got {len(panels)}. "
            f"Use plt.subplots({len(shares)})."
        )
    for ax, (name, share) in zip(panels, shares.items(), strict=True):
        _band(ax, times, share, column, level, type(result).__name__.lower())
        ax.set_ylabel(name)
        ax.get_legend().set_visible(ax is panels[0])
    return list(panels)


@public
def diagnostics(
    result: Filtered, *, sensor: int | str = 0, lags: int = 10, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Draw a sensor's standardised innovations, their autocorrelations and their quantiles.

    `axes` are three. Under a right model, the innovations are white and standard normal.
    """
    expect("result", result, Filtered, "Pass what filter returns.")
    if axes is not None and np.size(np.asarray(axes, dtype=object)) != 3:
        raise ValueError(f"axes must be three axes, but got {axes!r}. Use plt.subplots(1, 3).")
    column = _position("sensor", sensor, sensor_names(result._labels, result._y))
    e = one_series(result.innovations, "A plot")[:, column : column + 1]
    p_value = float(result.whiteness(lags).p_value[column])
    series, correlogram, quantiles = axes = _new_axes(3) if axes is None else axes
    series.plot(_times(result._labels, e), e, **_DOTS)
    series.tick_params(axis="x", labelrotation=45)  # dates are wide for a third of a figure
    series.axhspan(-1.96, 1.96, alpha=0.15, linewidth=0)
    series.set_title("Standardised innovations")
    seen = np.sort(e[~np.isnan(e)])
    correlogram.bar(
        np.arange(1, lags + 1), autocorrelations(e, lags)[0][:, 0], color="0.3", width=0.5
    )
    correlogram.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(seen)), alpha=0.15, linewidth=0)
    correlogram.set(title=f"Autocorrelation (Ljung–Box p = {p_value:.2f})", xlabel="lag")
    normal = [statistics.NormalDist().inv_cdf((i + 0.5) / len(seen)) for i in range(len(seen))]
    quantiles.plot(normal, seen, **_DOTS)
    quantiles.axline((0, 0), slope=1, linewidth=1)
    quantiles.set(title="Quantiles", xlabel="standard normal")
    return axes
