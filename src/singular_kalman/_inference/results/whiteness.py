"""The Ljung–Box test, for series with gaps.

For a series with N observed values, let r_k be its autocorrelation at lag k, and N_k the number of
pairs of observed values that are k steps apart. The statistic is

    Q = N (N + 2) Σ_k r_k² / N_k,      k = 1, …, lags.

Without gaps N_k = N − k, which gives the usual formula. For white noise, Q is approximately χ² with
`lags` degrees of freedom. For the innovations of a fitted model, each parameter that shapes their
correlations takes one away (Box and Pierce, 1970).
"""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, backend, compiled, namespace
from ..._linalg.matrices import constant, indicator


class Whiteness(NamedTuple):
    """The Ljung–Box test of each sensor's standardised innovations."""

    statistic: Array
    """The Ljung–Box statistic, (*batch, m)."""
    p_value: Array
    """Its p-value, (*batch, m).

    A small value says that the innovations are correlated, so that the model misses something.
    """


class Correlogram(NamedTuple):
    """The sample autocorrelations of each column of a series, and the counts behind them."""

    correlations: Array
    """r_k at the lags 1 to `lags`, (*batch, lags, m)."""
    pairs: Array
    """N_k, (*batch, lags, m)."""
    observed: Array
    """N, (*batch, 1, m)."""


def correlogram(series: Array, lags: int) -> Correlogram:
    """Return the autocorrelations of a series, (*batch, T, m), in which NaN marks a gap."""
    xp = namespace(series)
    is_missing = xp.isnan(series)
    present = indicator(~is_missing, series)
    observed = xp.sum(present, axis=-2, keepdims=True)
    # Gaps are zero before and after centring, so that they add nothing to any sum.
    series = xp.where(is_missing, constant(0.0, series), series)
    series = (series - xp.sum(series, axis=-2, keepdims=True) / observed) * present
    products = _lagged_products(series, lags)
    return Correlogram(
        correlations=products[..., 1:, :] / products[..., :1, :],
        pairs=_lagged_products(present, lags)[..., 1:, :],
        observed=observed,
    )


def _lagged_products(x: Array, lags: int) -> Array:
    """Return Σ_t x_{t+k} x_t for k = 0, …, `lags`, of shape (*batch, lags + 1, m)."""
    xp = namespace(x)
    T = x.shape[-2]
    sums = [xp.sum(x[..., k:, :] * x[..., : T - k, :], axis=-2) for k in range(lags + 1)]
    return xp.stack(sums, axis=-2)


@compiled
def ljung_box(series: Array, *, lags: int, fitted: int) -> tuple[Array, Array]:
    """Return Q and its p-value for each column of a series, (*batch, T, m)."""
    xp = namespace(series)
    r, pairs, N = correlogram(series, lags)
    statistic = xp.sum(N * (N + 2) * r**2 / pairs, axis=-2)
    # The tail of the χ² distribution is the regularised upper incomplete gamma function.
    p_value = backend(series).upper_gamma((lags - fitted) / 2, statistic / 2)
    return statistic, p_value
