"""The horizontal coordinates of a result's steps."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inference.results.base import Estimate
from .._inference.results.forecast import Forecast, first_row_ahead, forecast_index
from .._inference.results.interface import data_in, data_index
from .._tables.continue_index import POSITIONS_NAME, is_row_numbers
from .._tables.dates import read_times
from .._tables.instants import as_instants
from .._tables.pandas_compat import without_arrow


def times_of_rows(index: Any, T: int) -> np.ndarray:
    """Return the horizontal coordinates of T rows, whose index may be None."""
    times = _coordinates(range(T) if index is None else index)
    return _durations_counted(times, like=times)


def _data_labels(result: Estimate | Forecast) -> Any:
    """Return the index of the data, or else their positions."""
    index = data_index(result)
    return range(data_in(result).shape[-2]) if index is None else index


def data_times(result: Estimate | Forecast) -> np.ndarray:
    """Return the horizontal coordinates of the data."""
    return times_of_rows(data_index(result), data_in(result).shape[-2])


def past_and_future_times(result: Forecast) -> tuple[np.ndarray, np.ndarray]:
    """Return the horizontal coordinates of the data and of the forecast.

    They share an axis, so both are positions unless both have times. A forecast from a stream has
    one blank row in place of data, and keeps its own labels.
    """
    future = forecast_index(result)
    T = data_in(result).shape[-2]
    future_lacks_times = getattr(future, "name", None) == POSITIONS_NAME
    past_lacks_times = is_row_numbers(data_index(result)) and T > 1
    if future_lacks_times or past_lacks_times:
        return np.arange(T), first_row_ahead(result) + np.arange(len(future))
    past = _coordinates(_data_labels(result))
    later = _coordinates(future)
    like = past if past.dtype.kind == "m" else later
    return _durations_counted(past, like), _durations_counted(later, like)


def _durations_counted(times: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Count durations, for which matplotlib has no axis, in the resolution of others."""
    if times.dtype.kind != "m":
        return times
    counts: np.ndarray = times / np.ones((), like.dtype)
    return counts


def _coordinates(labels: Any) -> np.ndarray:
    """Turn labels into an array for matplotlib: numbers, times, or else text."""
    is_pandas_index = hasattr(labels, "is_unique")
    if is_pandas_index:
        labels = without_arrow(labels)
    else:
        instants = as_instants(labels)
        if instants is not None:
            return instants
    array = np.asarray(labels)
    if array.dtype.kind in "iuf" or not is_pandas_index:
        return array
    reading = read_times(labels)
    if reading is None:
        return np.array([str(label) for label in labels])
    return np.asarray(reading.times)
