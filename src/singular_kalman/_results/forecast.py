"""The result of a forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._backend import Array, Record, public_members
from .._gaussians.distributions import Gaussian, describe
from .._model.series import sensor_names
from .._tables.future import continued
from .._tables.labels import Labels
from .frames import to_frame

if TYPE_CHECKING:
    import pandas


@public_members
class Forecast(Record):
    """The distributions of the steps after the data; see `forecast`.

    Attributes
    ----------
    states : Gaussian
        Its mean is (*batch, steps, n).
    observations : Gaussian
        Its mean is (*batch, steps, m), and its spread includes the sensors' noise.
    """

    states: Gaussian
    observations: Gaussian
    _y: Array
    _labels: Labels | None
    _names: tuple[str, ...]
    _static = ("_labels", "_names")

    def _index(self) -> Any:
        T, steps = self._y.shape[-2], self.states.mean.shape[-2]
        index = None if self._labels is None else self._labels.index
        return range(T, T + steps) if index is None else continued(index, steps)

    def to_frame(self, level: float = 0.95, *, states: bool = False) -> pandas.DataFrame:
        """Return a table of one series' observations, or of its states.

        The index continues that of y. Where that has no regular step, it counts positions.
        """
        shown = self.states if states else self.observations
        names = self._names if states else sensor_names(self._labels, self._y)
        return to_frame(shown.mean, shown.std, level, self._index(), names)

    def __repr__(self) -> str:
        return f"Forecast(shape={tuple(self.observations.mean.shape)}, {describe(self._y)})"
