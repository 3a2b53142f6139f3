"""From what the sensors read in the Gaussian model to estimates in the units of y."""

from __future__ import annotations

from typing import TypeAlias

from ..._model.gaussians.distributions import Gaussian
from ..._model.model import Model, laws_of, transform_of
from .compound import Compound
from .transformed import Transformed

Observations: TypeAlias = Gaussian | Transformed | Compound
"""Each has `mean`, `std` and `interval`."""


def in_units_of_y(readings: Gaussian, model: Model, *, is_signal: bool = False) -> Observations:
    """Take readings back through the model's transformation, or on through its laws.

    For a signal, the laws give the mean of y, and add none of their own scatter.
    """
    transform = transform_of(model)
    if transform is not None:
        return Transformed(_centre=readings.mean, _spread=readings.std, _transform=transform)
    laws = laws_of(model)
    if laws is not None:
        return Compound(
            _signal_mean=readings.mean, _signal_std=readings.std, _laws=laws, _is_centre=is_signal
        )
    return readings
