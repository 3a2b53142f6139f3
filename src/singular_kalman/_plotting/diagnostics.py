"""The three panels of `plot.diagnostics`."""

from __future__ import annotations

import statistics
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inference.results.whiteness import correlogram
from .marks import DOTS, tidy_time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE_BAND: dict[str, Any] = {"alpha": 0.15, "linewidth": 0}
"""The style of the band within which a diagnostic is expected to lie."""


_NORMAL_95 = 1.96
"""A standard normal variable lies within this distance of zero with a probability of 95%."""


def draw_innovations(ax: Axes, times: np.ndarray, innovations: np.ndarray) -> None:
    ax.plot(times, innovations, **DOTS)
    ax.tick_params(axis="x", labelrotation=45)  # Dates are too wide for a third of a figure.
    ax.axhspan(-_NORMAL_95, _NORMAL_95, **_REFERENCE_BAND)
    ax.set_title("Standardised innovations")
    tidy_time_axis(ax, times)


def draw_autocorrelations(ax: Axes, innovations: np.ndarray, lags: int, p_value: float) -> None:
    """Draw a correlogram. For N white values, each bar has a standard deviation of about 1 / √N."""
    correlations = correlogram(innovations, lags).correlations[:, 0]
    ax.bar(np.arange(1, lags + 1), correlations, color="0.3", width=0.5)
    bound = _NORMAL_95 / np.sqrt(np.count_nonzero(~np.isnan(innovations)))
    ax.axhspan(-bound, bound, **_REFERENCE_BAND)
    ax.set(title=f"Autocorrelation (Ljung–Box p = {p_value:.2f})", xlabel="lag")


def draw_quantiles(ax: Axes, innovations: np.ndarray) -> None:
    """Draw the i-th smallest of N values, from i = 0, over the normal quantile at (i + ½) / N."""
    ordered = np.sort(innovations[~np.isnan(innovations)])
    N = len(ordered)
    normal_quantiles = [statistics.NormalDist().inv_cdf((i + 0.5) / N) for i in range(N)]
    ax.plot(normal_quantiles, ordered, **DOTS)
    ax.axline((0, 0), slope=1, linewidth=1)
    ax.set(title="Quantiles", xlabel="standard normal")
