"""Results as tables, for pandas and for notebooks.

Below, `estimate` is anything with a `mean` and a `std` of shape (*batch, T, entries): a filtered or
smoothed result, or a Gaussian whose last batch axis is time.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from ..._backend import Array, backend
from ..._extras import optional
from ..._model.gaussians.distributions import central_interval
from ..._tables.html import MOST_ROWS, html_table
from ..._tables.pandas_compat import one_thread_at_a_time

if TYPE_CHECKING:
    import pandas

Of: TypeAlias = Literal["states", "components", "signal", "observations"]
"""What a result's `to_frame` can tabulate."""


def one_series(x: Array, purpose: str) -> np.ndarray:
    """Return an array of shape (T, entries) in NumPy, and refuse a batch.

    `purpose` names what needs the array, and begins the error's message.
    """
    if x.ndim != 2:
        raise ValueError(
            f"{purpose} takes the result of one series, but got a batch of shape "
            f"{tuple(x.shape[:-2])}. Pick the one that you want to see: result[i]."
        )
    return backend(x).to_numpy(x)


def moments_frame(
    estimate: Any, level: float, index: Any, names: Sequence[Any]
) -> pandas.DataFrame:
    """Tabulate the mean, std and central interval of each entry, in columns (name, statistic)."""
    mean = one_series(estimate.mean, "to_frame")
    std = one_series(estimate.std, "to_frame")
    lower, upper = central_interval(mean, std, level)
    values = np.stack([mean, std, lower, upper], axis=-1)
    return _as_frame(values.reshape(len(mean), -1), index, names)


@one_thread_at_a_time
def _as_frame(values: np.ndarray, index: Any, names: Sequence[Any]) -> pandas.DataFrame:
    pd = optional("pandas", "pandas", "to_frame")
    # A name that is a tuple stays one label, and does not become several levels.
    entries = pd.Index(names, tupleize_cols=False)
    columns = pd.MultiIndex.from_product([entries, ["mean", "std", "lower", "upper"]])
    return pd.DataFrame(values, index=index, columns=columns)


def frame_by_sensor(
    result: Any, of: str, level: float, index: Any, sensors: Sequence[Any]
) -> pandas.DataFrame:
    """Tabulate a result's "signal", "observations" or "components", for each sensor."""
    if of == "signal":
        return moments_frame(result.signal, level, index, sensors)
    if of == "observations" and "observations" in dir(result):
        return moments_frame(result.observations, level, index, sensors)
    if of != "components":
        raise ValueError(
            f'of must be "states", "components" or "signal", but got {of!r}. Choose one, or leave '
            'it out. The results of smooth and forecast also have "observations".'
        )
    frames = {
        name: moments_frame(component, level, index, sensors)
        for name, component in result.components.items()
    }
    joined = optional("pandas", "pandas", "to_frame").concat(frames, axis=1)
    if len(sensors) == 1:
        return joined.droplevel(1, axis=1)
    return joined


def html_summary(
    estimate: Any, *, caption: str, heading: str, names: Sequence[str], steps: slice
) -> str:
    """Write the first few means and standard deviations at these steps as a table in HTML.

    `names` has one entry for each row, step by step, and `heading` stands above them. A batch
    shows its first series. Traced values cannot be read, and give a table without rows.
    """
    mean = estimate.mean
    batch_rank = mean.ndim - 2
    rows = []
    if backend(mean).readable(mean):
        means = _leading_values(mean, batch_rank, steps)
        stds = _leading_values(estimate.std, batch_rank, steps)
        rows = list(zip(names, means, stds, strict=False))
    if batch_rank > 0:
        heading += ", in the first series"
    return html_table(caption, [heading, "mean", "std"], rows)


def _leading_values(x: Array, batch_rank: int, steps: slice) -> list[float]:
    """List the first series' values at these steps, up to one more than a table shows.

    The extra value tells `html_table` that rows were left out.
    """
    first_series = (0,) * batch_rank
    values = backend(x).to_numpy(x[(*first_series, steps, slice(None))])
    return values.ravel()[: MOST_ROWS + 1].tolist()
