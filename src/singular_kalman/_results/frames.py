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
