"""Results as pandas tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backend import Array, backend
from .._extras import optional
from .._gaussians.distributions import central_interval

if TYPE_CHECKING:
    import pandas


def one_series(x: Array, purpose: str) -> np.ndarray:
    """Bring an array of shape (T, entries) to the host."""
    if x.ndim != 2:
        raise ValueError(
            f"{purpose} takes the result of one series, but got a batch of shape "
            f"{tuple(x.shape[:-2])}. Estimate the series that you want to see by itself."
        )
    return backend(x).to_numpy(x)


def to_frame(
    mean: Array, std: Array, level: float, index: Any, names: Sequence[Any]
) -> pandas.DataFrame:
    pd = optional("pandas", "pandas", "to_frame")
    mean, std = one_series(mean, "to_frame"), one_series(std, "to_frame")
    values = np.stack([mean, std, *central_interval(mean, std, level)], axis=-1)
    columns = pd.MultiIndex.from_product([names, ["mean", "std", "lower", "upper"]])
    return pd.DataFrame(values.reshape(len(mean), -1), index=index, columns=columns)


def continued(index: Any, steps: int) -> Any:
    """Return the labels that follow an index, or positions where it has no regular step."""
    pd = optional("pandas", "pandas", "A labelled forecast")
    if isinstance(index, pd.PeriodIndex):
        stride = set(np.diff(index.asi8)) or {1}
        if len(stride) == 1 and (step := int(stride.pop()) // index.freq.n) > 0:
            return pd.PeriodIndex(
                [index[-1] + step * (i + 1) for i in range(steps)], name=index.name
            )
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        if freq := index.freq or type(index)(index, freq="infer").freq:
            make = pd.date_range if isinstance(index, pd.DatetimeIndex) else pd.timedelta_range
            return make(index[-1], periods=steps + 1, freq=freq, name=index.name)[1:]
    elif index.dtype.kind in "iuf" and len(index) > 1:
        step = index[-1] - index[-2]
        if np.allclose(np.diff(index), step, rtol=1e-6, atol=0):
            return pd.Index(index[-1] + step * np.arange(1, steps + 1), name=index.name)
    return pd.RangeIndex(len(index), len(index) + steps, name="step")
