"""What other packages may read of a result, beyond its public attributes.

The labels of a forecast's own steps come from `forecast_index` in `forecast.py`.
"""

from __future__ import annotations

from typing import Any

from ..._backend import Array
from ..._model.gaussians.distributions import Gaussian
from ..._model.model import transform_of
from ..._model.series import sensor_names
from .base import Estimate
from .forecast import Forecast
from .units import Observations, in_units_of_y


def data_in(result: Estimate | Forecast) -> Array:
    """Return the y that a result was computed from, (*batch, T, m), with NaN in its gaps."""
    if isinstance(result, Estimate) and result._original is not None:
        return result._original.y
    transform = transform_of(result._model)
    return result._y if transform is None else transform.backward(result._y)


def signal_in_units_of_y(result: Estimate) -> Observations:
    """Return the signal as it is drawn over the data."""
    return in_units_of_y(result.signal, result._given_model, is_signal=True)


def data_index(result: Estimate | Forecast) -> Any:
    """Return the index of that y, or None unless it came from pandas."""
    labels = result._labels
    return None if labels is None else labels.index


def sensor_names_in(result: Estimate | Forecast) -> tuple[Any, ...]:
    """Return the names of the columns of y, or "y0", "y1", … if it was no table."""
    return sensor_names(result._labels, result._y)


def state_names_in(result: Estimate | Forecast) -> tuple[str, ...]:
    """Return the names of the model's states."""
    return result._model.names


def states_in(result: Estimate) -> Gaussian:
    """Return the estimates as one Gaussian, whose last batch axis is time."""
    return result._states("states")
