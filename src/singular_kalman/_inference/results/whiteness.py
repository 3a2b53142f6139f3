"""The Ljung–Box test, for series with gaps."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, backend, compiled, namespace
from ..._linalg.matrices import constant, indicator


class Whiteness(NamedTuple):
    """The Ljung–Box test of each sensor's standardised innovations; arrays are (*batch, m)."""

    statistic: Array
    p_value: Array
    """Small values say that the innovations are correlated, so that the model misses something."""


def autocorrelations(e: Array, lags: int) -> tuple[Array, Array, Array]:
    """Return each column's autocorrelations at lags 1 to `lags`, their pairs, and its count."""
    xp, T = namespace(e), e.shape[-2]
    seen = indicator(~xp.isnan(e), e)
    e, size = xp.where(xp.isnan(e), constant(0.0, e), e), xp.sum(seen, axis=-2, keepdims=True)
    e = (e - xp.sum(e, axis=-2, keepdims=True) / size) * seen

    def lagged(x: Array) -> Array:
        return xp.stack(
            [xp.sum(x[..., k:, :] * x[..., : T - k, :], axis=-2) for k in range(lags + 1)], axis=-2
        )

    products = lagged(e)
    return products[..., 1:, :] / products[..., :1, :], lagged(seen)[..., 1:, :], size


@compiled
def ljung_box(e: Array, *, lags: int) -> tuple[Array, Array]:
    xp = namespace(e)
    correlation, pairs, size = autocorrelations(e, lags)
    statistic = xp.sum(size * (size + 2) * correlation**2 / pairs, axis=-2)
    return statistic, backend(e).upper_gamma(lags / 2, statistic / 2)
