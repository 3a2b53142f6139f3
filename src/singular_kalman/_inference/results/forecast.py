"""The result of a forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

from ..._backend import Array, Record, detach, namespace, public, public_members
from ..._kalman.schedule.strategy import chains_for_simulation
from ..._linalg.matrices import nan_unless
from ..._model.gaussians.covariance_form import without_derivative
from ..._model.gaussians.distributions import Gaussian, describe
from ..._model.model import Model, at_first_step, sizes_of
from ..._model.series import sensor_names
from ..._model.simulation import paths
from ..._tables.continue_index import continued
from ..._tables.labels import Labels
from .indexing import sample_shape, some_series
from .signals import Of, components, signal, table
from .to_frame import summary, to_frame

if TYPE_CHECKING:
    import pandas


@public_members
class Forecast(Record):
    """The distributions of the steps after the data; see `forecast`.

    `result[i]` is that of one series of a batch.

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
    _model: Model
    """It has the observations of these steps, and the transitions between them."""
    _labels: Labels | None
    _ahead: Labels | None = None
    """The labels of these steps, unless they simply continue those of y."""
    _static = ("_labels", "_ahead")

    @property
    def signal(self) -> Gaussian:
        """What the sensors would read without their noise; its mean is (*batch, steps, m)."""
        return signal(self.states, self._model)

    @property
    def components(self) -> dict[str, Gaussian]:
        """Each part's share of the signal, by name; their means are (*batch, steps, m)."""
        return components(self.states, self._model)

    def sample(self, rng: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw joint paths of future observations, (*shape, *batch, steps, m).

        `rng` is an integer seed, or the framework's own generator or key. An observation of
        infinite spread cannot be drawn, and is NaN. So are the derivatives of samples.
        """
        xp, plain, whole = namespace(self._y), detach(self), tuple(self.observations.mean.shape)
        shape, draws = sample_shape(shape, (*whole[:-1], sum(sizes_of(self._model))), self._y, None)
        model = plain._model._replace(initial=at_first_step(plain.states._replace(_diffuse=None)))
        y = paths(model, whole[-2], rng, chains_for_simulation(model), draws)[1]
        y = xp.reshape(xp.moveaxis(y, -2, 0), (*shape, *whole))
        if plain.observations.diffuse is not None:
            y = nan_unless(xp.all(plain.observations.diffuse == 0, axis=-1), y)
        return without_derivative(y, (self.states._mean, self.observations._noise))

    __iter__ = None

    @public
    def __getitem__(self, key: Any) -> Self:
        return some_series(self, key, self.observations.mean.shape[:-2])

    def _each_observation(self) -> Gaussian:
        return self.observations

    def _index(self) -> Any:
        T, steps = self._y.shape[-2], self.states.mean.shape[-2]
        if self._ahead is not None:
            return self._ahead.index
        index = None if self._labels is None else self._labels.index
        return range(T, T + steps) if index is None else continued(index, steps)

    def to_frame(
        self, level: float = 0.95, *, states: bool = False, of: Of | None = None
    ) -> pandas.DataFrame:
        """Return a table of one series' observations, or `of` its states, components or signal.

        The index continues that of y, or holds the times that were given. Where there are none
        and no regular step, it counts positions. `states=True` is `of="states"`.
        """
        if states and of not in (None, "states"):
            raise ValueError(f"of must be left out beside states=True, but is {of!r}. Drop one.")
        sensors = sensor_names(self._labels, self._y)
        if states or of == "states":
            return to_frame(self.states, level, self._index(), self._model.names)
        return table(self, "observations" if of is None else of, level, self._index(), sensors)

    def __repr__(self) -> str:
        return f"Forecast(shape={tuple(self.observations.mean.shape)}, {describe(self._y)})"

    @public
    def _repr_html_(self) -> str:
        sensors = sensor_names(self._labels, self._y)
        names = [f"{x}, {label}" for label in self._index() for x in sensors]
        return summary(repr(self), "observation", names, self.observations, slice(None))
