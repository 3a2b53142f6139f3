"""Results as tables, for pandas and for notebooks.

Below, `estimate` is anything with a `mean`, a `std` and an `interval`, each
(*batch, T, entries): a filtered or smoothed result, or a Gaussian whose last batch axis is time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ..._backend import Array, backend
from ..._extras import optional
from ..._tables.html import MOST_ROWS, html_table
from ..._tables.labels import Labels
from ..._tables.pandas_compat import one_thread_at_a_time
from ..._tables.stacked import every_pair, flat_index, series_index, with_inner_labels

if TYPE_CHECKING:
    import pandas

Of: TypeAlias = Literal["states", "components", "signal", "observations"]
"""What a result's `to_frame` can tabulate."""

STATISTICS = ["mean", "std", "lower", "upper"]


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


class Rows(NamedTuple):
    """The rows of a result's table."""

    index: Any
    is_by_name: bool
    """Whether they are those of a batch in which each series is a named column of y."""


def rows_of(
    batch: tuple[int, ...],
    steps: int,
    index: Any,
    labels: Labels | None,
    places: np.ndarray | None = None,
) -> Rows:
    """Label the steps of a result by an `index`, which may be None, and by their series.

    `places` says where in the index each row of a batch lies, unless all series have all of it.
    """
    if not batch:
        return Rows(index=index, is_by_name=False)

    pd = optional("pandas", "pandas", "to_frame")
    names = None if labels is None or len(batch) > 1 else labels.series
    series = series_index(batch, names)
    if not isinstance(index, pd.Index):
        index = pd.Index(range(steps) if index is None else index)
    if places is None:
        return Rows(index=every_pair(series, index), is_by_name=names is not None)
    own_steps = index.take(places)
    return Rows(index=with_inner_labels(series, own_steps, steps), is_by_name=names is not None)


def statistics_of(estimate: Any, level: float) -> np.ndarray:
    """Return the `STATISTICS` of each entry along a new last axis, in NumPy."""
    arrays = (estimate.mean, estimate.std, *estimate.interval(level))
    return np.stack([backend(x).to_numpy(x) for x in arrays], axis=-1)


def moments_frame(
    estimate: Any, level: float, rows: Rows, names: Sequence[Any]
) -> pandas.DataFrame:
    """Tabulate the mean, std and central interval of each entry, in columns (name, statistic)."""
    values = statistics_of(estimate, level)
    return _as_frame(values.reshape(math.prod(values.shape[:-2]), -1), rows.index, names)


@one_thread_at_a_time
def _as_frame(values: np.ndarray, index: Any, names: Sequence[Any]) -> pandas.DataFrame:
    pd = optional("pandas", "pandas", "to_frame")
    columns = pd.MultiIndex.from_product([flat_index(names, None), STATISTICS])
    return pd.DataFrame(values, index=index, columns=columns)


def frame_by_sensor(
    result: Any, of: str, level: float, rows: Rows, sensors: Sequence[Any]
) -> pandas.DataFrame:
    """Tabulate a result's "signal", "observations" or "components", for each sensor."""
    if of == "signal" or (of == "observations" and "observations" in dir(result)):
        frame = moments_frame(getattr(result, of), level, rows, sensors)
        return frame.droplevel(0, axis=1) if rows.is_by_name else frame
    if of != "components":
        raise ValueError(
            f'of must be "states", "components" or "signal", but got {of!r}. Choose one, or leave '
            'it out. The results of smooth and forecast also have "observations".'
        )
    frames = {
        name: moments_frame(component, level, rows, sensors)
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
