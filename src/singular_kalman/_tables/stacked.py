"""The index of a table in which the rows of many series stand one below another."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .pandas_compat import one_thread_at_a_time


def flat_index(labels: Sequence[Any], name: str | None) -> Any:
    """Make an index of one level. A label that is a tuple stays one label."""
    return sys.modules["pandas"].Index(labels, tupleize_cols=False, name=name)


def series_index(batch: tuple[int, ...], names: Sequence[Any] | None) -> Any:
    """Label the series of a flattened batch: by their names, or else by their positions."""
    if len(batch) > 1:
        return sys.modules["pandas"].MultiIndex.from_product([range(size) for size in batch])
    return flat_index(range(batch[0]) if names is None else list(names), "series")


def _levels(index: Any) -> list[Any]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


@one_thread_at_a_time
def with_inner_labels(outer: Any, inner: Any, counts: int | Sequence[int]) -> Any:
    """Repeat each `outer` label so many times, and put the rows' `inner` labels behind them."""
    repeated = outer.repeat(counts)
    return sys.modules["pandas"].MultiIndex.from_arrays([*_levels(repeated), *_levels(inner)])


def every_pair(outer: Any, inner: Any) -> Any:
    """Return the index that has all `inner` labels under each `outer` one."""
    tiled = inner.take(np.tile(np.arange(len(inner)), len(outer)))
    return with_inner_labels(outer, tiled, len(inner))
