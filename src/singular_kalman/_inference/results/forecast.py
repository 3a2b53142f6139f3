"""The result of a forecast, and the labels of its steps."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..._backend import Array, Record, backend, namespace, public, public_members
from ..._linalg.matrices import nan_where
from ..._model.gaussians.distributions import Gaussian, describe
from ..._model.model import Model, sizes_of
from ..._model.series import sensor_names
from ..._model.simulation import as_data, generators_for
from ..._tables.continue_index import continued
from ..._tables.html import MOST_ROWS
from ..._tables.labels import Labels
from .draws import future_paths
from .indexing import pick_series, sample_shape
from .readings import readings
from .signals import components_from, signal_from
from .to_frame import Of, Rows, frame_by_sensor, html_summary, moments_frame, rows_of
from .units import Observations, in_units_of_y

if TYPE_CHECKING:
    import pandas


@public_members
class Forecast(Record):
    """The distributions of the states and observations after the data, given all the data.

    `forecast` returns it. Shapes are written for n states and m sensors. `result[i]` is the
    forecast for one series of a batch.

    Attributes
    ----------
    states : Gaussian
        The future states. The mean is (*batch, steps, n).
    observations : Gaussian, Transformed or Compound
        The future observations, including the sensor noise. The mean is (*batch, steps, m). Its
        `mean` and `interval()` are the `predicted_mean` and `conf_int()` of statsmodels'
        `get_forecast`.
    """

    states: Gaussian
    observations: Observations
    _y: Array
    """The data as they were filtered, (*batch, T, m). From a stream, they are one row of NaN."""
    _model: Model
    """The model with the observations of the forecast's steps, and the transitions between them."""
    _labels: Labels | None
    """The index and columns of y, if it was a table."""
    _ahead: Labels | None = None
    """The labels of the forecast's steps, unless they simply continue those of y.

    Beside `_origins`, they are the labels of the rows of y and of all steps after them.
    """
    _origins: Array | None = None
    """(*batch,): the row after which each series' forecast begins, unless that is y's last."""
    _static = ("_labels", "_ahead")

    @property
    def signal(self) -> Gaussian:
        """What the sensors would read without their noise. The mean is (*batch, steps, m)."""
        return signal_from(self.states, self._model)

    @property
    def components(self) -> dict[str, Gaussian]:
        """Each part's contribution to the signal, by name. Their means are (*batch, steps, m)."""
        return components_from(self.states, self._model)

    def sample(self, rng: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw whole paths of the future observations, with their correlations over time.

        Parameters
        ----------
        rng : int, or a generator or key of the array framework
        shape : int or tuple of int
            How many paths to draw for each series. By default one is drawn, with no new axis.

        Returns
        -------
        paths : (*shape, *batch, steps, m)
            An observation of infinite variance is NaN. With `rng` fixed, the paths are
            differentiable in the model and in y.
        """
        xp = namespace(self._y)
        *batch, steps, m = self.observations.mean.shape
        # The states are drawn too, and so count towards the memory.
        one_draw = (*batch, steps, sum(sizes_of(self._model)))
        shape = sample_shape(shape, one_draw, self._y, None)

        for_readings, for_laws = generators_for(self._model, rng)
        y = future_paths(self._model, self.states, for_readings, math.prod(shape))
        y = as_data(xp.reshape(y, (*shape, *batch, steps, m)), self._model, for_laws)

        diffuse = self.signal.diffuse
        if diffuse is None:
            return y
        return nan_where(xp.any(diffuse != 0, axis=-1), y)

    def to_frame(
        self, level: float = 0.95, *, states: bool = False, of: Of | None = None
    ) -> pandas.DataFrame:
        """Return the forecast as a pandas DataFrame, with a row for each step.

        Parameters
        ----------
        level : float
            The probability of the interval from `lower` to `upper`.
        states : bool
            True is the same as `of="states"`.
        of : {"observations", "states", "components", "signal"}, optional
            What to tabulate; by default, the observations.

        Returns
        -------
        pandas.DataFrame
            The columns are those of `Smoothed.to_frame`. The index holds the times that were
            given to `forecast`, or else continues the index of y. If that has no regular step,
            the index counts positions, from T on. For a batch, the series is its first level.
        """
        if states and of not in (None, "states"):
            raise ValueError(f"of must be left out beside states=True, but is {of!r}. Drop one.")
        rows = self._rows()
        if states or of == "states":
            return moments_frame(self.states, level, rows, self._model.names)
        if of is None:
            of = "observations"
        return frame_by_sensor(self, of, level, rows, sensor_names(self._labels, self._y))

    def _rows(self) -> Rows:
        *batch, steps, _ = self.states.mean.shape
        if self._origins is None or not batch:
            return rows_of(tuple(batch), steps, forecast_index(self), self._labels)
        assert self._ahead is not None
        places = _origins_of(self).reshape(-1, 1) + 1 + np.arange(steps)
        return rows_of(tuple(batch), steps, self._ahead.index, self._labels, places.ravel())

    # Without this, Python would iterate over a result by calling `__getitem__`.
    __iter__ = None

    @public
    def __getitem__(self, key: Any) -> Self:
        """Pick series out of a batch by position, by slice, or by their column's name."""
        return pick_series(self, key, self.observations.mean.shape[:-2])

    def __repr__(self) -> str:
        return f"Forecast(shape={tuple(self.observations.mean.shape)}, {describe(self._y)})"

    @public
    def _repr_html_(self) -> str:
        sensors = sensor_names(self._labels, self._y)
        labels = itertools.islice(forecast_index(self), MOST_ROWS + 1)
        names = [f"{sensor}, {label}" for label in labels for sensor in sensors]
        return html_summary(
            self.observations,
            caption=repr(self),
            heading="observation",
            names=names,
            steps=slice(None),
        )


def forecast_of(states: Gaussian, model: Model, y: Array, labels: Labels | None) -> Forecast:
    """Return the forecast with these states. The other arguments are its fields."""
    observations = in_units_of_y(readings(states, model.observation), model)
    return Forecast(states=states, observations=observations, _y=y, _model=model, _labels=labels)


def _origins_of(result: Forecast) -> np.ndarray:
    return backend(result._origins).to_numpy(result._origins)


def first_row_ahead(result: Forecast) -> int:
    """Return the row at which a forecast begins. Of a batch, it is that of the first series."""
    if result._origins is None:
        return int(result._y.shape[-2])
    return int(_origins_of(result).flat[0]) + 1


def forecast_index(result: Forecast) -> Any:
    """Return the labels of a forecast's steps: a pandas index, or else positions or times."""
    steps = result.states.mean.shape[-2]
    if result._ahead is not None and result._origins is not None:
        first = first_row_ahead(result)
        return result._ahead.index[first : first + steps]
    if result._ahead is not None:
        return result._ahead.index

    labels = result._labels
    if labels is None or labels.index is None:
        T = result._y.shape[-2]
        return range(T, T + steps)
    return continued(labels.index, steps)
