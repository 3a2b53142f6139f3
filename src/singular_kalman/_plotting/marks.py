"""Axes, and the lines and bands that all plots draw on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._extras import optional
from .._inference.results.compound import spread_if_known
from .._inference.results.to_frame import one_series
from .._tables.labels import is_truth_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

DOTS: dict[str, Any] = {"ls": "none", "marker": ".", "ms": 3, "color": "0.15", "zorder": 3}
"""The style of data: small dark dots, above the lines and the bands."""


_BAND_OPACITY = 0.25
"""The opacity of the shaded interval around an estimate."""

_FAINTEST_BAND = 0.12
"""That of the widest band of a fan."""

_FAINTEST_OF_MANY = 0.02
"""A fainter band is lost in the 8 bits of an image's colours."""


def new_axes(columns: int = 1, rows: int = 1) -> Any:
    """Open a figure with a grid of panels, and return its axes as `pyplot.subplots` does."""
    pyplot = optional("matplotlib.pyplot", "plot", "Plotting")
    inches = (6 + 2 * columns, 1.75 + 1.75 * rows)
    _, axes = pyplot.subplots(rows, columns, figsize=inches, layout="constrained", sharex="col")
    return axes


def as_written(text: Text) -> None:
    """Keep the user's words from being read as mathematics or as TeX.

    Words that would come out right anyway are left alone, so that the user may put a formula in
    their place.
    """
    words = text.get_text()
    if words.count("$") > 1 or "\\$" in words:
        text.set_parse_math(False)
    if not (words.isascii() and words.replace(" ", "").isalnum()):
        text.set_usetex(False)


def tidy_time_axis(ax: Axes, times: np.ndarray) -> None:
    """Show labels that are text as they are written, and keep dates from running together."""
    if times.dtype.kind == "U":
        for tick in ax.xaxis.get_major_ticks():
            tick.label1.set(parse_math=False, usetex=False)
            tick.label2.set(parse_math=False, usetex=False)
    dates = optional("matplotlib.dates", "plot", "Plotting")
    if isinstance(ax.xaxis.get_major_formatter(), dates.AutoDateFormatter):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def position_of(argument: str, key: int | str, names: Sequence[Any]) -> int:
    """Find the state or sensor that the user picked. A name comes before a position."""
    for position, name in enumerate(names):
        if name == key and is_truth_value(name) == is_truth_value(key):
            return position
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise ValueError(
        f"{argument} must be one of {list(names)}, but got {key!r}. Give a name or its position."
    )


def draw_history(ax: Axes, times: np.ndarray, y: np.ndarray) -> None:
    """Draw data as a line, on which a season shows. A value between two gaps gets a dot."""
    is_gap = np.pad(np.isnan(y), 1, constant_values=True)
    is_alone = is_gap[:-2] & ~is_gap[1:-1] & is_gap[2:]
    style: dict[str, Any] = DOTS | {"ls": "-", "lw": 0.9, "markevery": is_alone.tolist()}
    ax.plot(times, y, label="data", **style)


def take_levels(level: Any) -> list[float]:
    """Return the probabilities of one interval or of several, the widest first."""
    levels = np.ravel(level).tolist()
    if not levels:
        raise ValueError("level must hold a probability, but is empty. Pass 0.95, or [0.5, 0.95].")
    return sorted(set(levels), reverse=True)


def interval_label(level: float) -> str:
    uses_tex = optional("matplotlib", "plot", "Plotting").rcParams["text.usetex"]
    percent = r"\%" if uses_tex else "%"  # which would begin a comment in TeX
    return f"{100 * level:g}{percent} interval"


def draw_band(
    ax: Axes, times: np.ndarray, lower: np.ndarray, upper: np.ndarray, **style: Any
) -> None:
    """Shade an interval. Over a single step a band would be invisible, so that gets a bar."""
    style = {"alpha": _BAND_OPACITY} | style
    if len(times) == 1:
        ax.vlines(times, lower, upper, color=style["color"], alpha=style["alpha"], linewidth=6)
    ax.fill_between(times, lower, upper, linewidth=0, **style)


def draw_estimate(
    ax: Axes, times: np.ndarray, estimate: Any, column: int, levels: Sequence[float], label: str
) -> None:
    """Draw one column of anything with a `mean`, a `std` and an `interval`, as a line in bands."""

    def shown(x: Any, unless_infinite: Any) -> np.ndarray:
        """Leave out what is not known yet, as of a diffuse state."""
        is_known = np.isfinite(one_series(unless_infinite, "A plot")[:, column])
        return np.where(is_known, one_series(x, "A plot")[:, column], np.nan)

    intervals = [estimate.interval(level) for level in levels]
    marker = "o" if len(times) == 1 else ""
    (line,) = ax.plot(
        times,
        shown(estimate.mean, spread_if_known(estimate)),
        linewidth=1.2,
        label=label,
        marker=marker,
    )

    # The narrower bands of a fan are darker, also in the legend.
    opacities = np.linspace(_BAND_OPACITY, _FAINTEST_BAND, len(levels))[::-1].tolist()
    for level, (lower, upper), alpha in zip(levels, intervals, opacities, strict=True):
        style = {"color": line.get_color(), "alpha": alpha, "label": interval_label(level)}
        draw_band(ax, times, shown(lower, upper), shown(upper, upper), **style)
    ax.legend()
    tidy_time_axis(ax, times)


def draw_rolling_forecasts(
    ax: Axes, times: np.ndarray, statistics: np.ndarray, label: str, level: float
) -> None:
    """Draw lines in one colour. `times` is (lines, points), and `statistics` has 4 for each."""
    # The bands overlap, and together get the usual opacity.
    overlap = min(times.shape)
    alpha = max(1 - (1 - _BAND_OPACITY) ** (1 / overlap), _FAINTEST_OF_MANY)
    marker = "o" if times.shape[1] == 1 else ""

    color = None
    for own_times, (mean, _, lower, upper) in zip(times, statistics.mT, strict=True):
        is_first = color is None
        style: dict[str, Any] = {"color": color, "linewidth": 1.0, "marker": marker}
        (line,) = ax.plot(own_times, mean, label=label if is_first else None, **style)
        color = line.get_color()
        band_label = interval_label(level) if is_first else None
        draw_band(ax, own_times, lower, upper, color=color, alpha=alpha, label=band_label)
    ax.legend()
    tidy_time_axis(ax, times)
