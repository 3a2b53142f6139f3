"""Results as tables, for pandas and for notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._backend import Array, backend
from ..._extras import optional
from ..._model.gaussians.distributions import central_interval
from ..._tables.html import MOST_ROWS, html_table

if TYPE_CHECKING:
    import pandas


def one_series(x: Array, purpose: str) -> np.ndarray:
    """Bring an array of shape (T, entries) to the host."""
    if x.ndim != 2:
        raise ValueError(
            f"{purpose} takes the result of one series, but got a batch of shape "
            f"{tuple(x.shape[:-2])}. Pick the one that you want to see: result[i]."
        )
    return backend(x).to_numpy(x)


def to_frame(shown: Any, level: float, index: Any, names: Sequence[Any]) -> pandas.DataFrame:
    """Tabulate anything that has a `mean` and a `std`."""
    pd = optional("pandas", "pandas", "to_frame")
    mean, std = one_series(shown.mean, "to_frame"), one_series(shown.std, "to_frame")
    values = np.stack([mean, std, *central_interval(mean, std, level)], axis=-1)
    columns = pd.MultiIndex.from_product(
        [pd.Index(names, tupleize_cols=False), ["mean", "std", "lower", "upper"]]
    )
    return pd.DataFrame(values.reshape(len(mean), -1), index=index, columns=columns)


def summary(caption: str, heading: str, names: Sequence[str], shown: Any, steps: slice) -> str:
    """Show the first few means and spreads at these steps, in a batch's first series."""
    mean, rows = shown.mean, []
    if backend(mean).readable(mean):
        where = (*(0,) * (mean.ndim - 2), steps, slice(None))
        columns = (
            backend(x).to_numpy(x[where]).ravel()[: MOST_ROWS + 1] for x in (mean, shown.std)
        )
        rows = list(zip(names, *(x.tolist() for x in columns), strict=False))
    heading += ", in the first series" * (mean.ndim > 2)
    return html_table(caption, [heading, "mean", "std"], rows)
