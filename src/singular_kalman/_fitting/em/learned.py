"""What `em` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._backend import Array, Record, backend, public, public_members
from ..._extras import optional
from ..._linalg.matrices import row_norms
from ..._model.fields import get_field
from ..._model.model import Model, known_sensors, sensor_count
from ..._tables.html import html_table

if TYPE_CHECKING:
    import pandas


class _SensorTable(NamedTuple):
    """The observation's arrays side by side, with a row for each sensor."""

    sensors: list[Any]
    """The names of the rows."""
    columns: list[str]
    """The names of the states, then "offset" and "variance", as far as those arrays are shown."""
    values: np.ndarray
    """(sensors, columns)."""


def _sensor_table(model: Model) -> _SensorTable:
    """Tabulate those of the observation's arrays that are the same at all steps, in all series."""
    m = sensor_count(model)
    observation = model.observation
    noise = get_field(model, "observation_cov")
    named_arrays: list[tuple[Any, Array]] = [
        (model.names, observation.matrix),
        (["offset"], observation.offset[..., None]),
        (["variance"], row_norms(noise.root()) ** 2),
    ]
    columns = []
    blocks = []
    for names, array in named_arrays:
        is_constant = all(length == 1 for length in array.shape[:-2])
        if is_constant:
            columns.extend(names)
            blocks.append(backend(array).to_numpy(array).reshape(m, -1))

    values = np.hstack(blocks) if blocks else np.zeros((m, 0))
    sensors = known_sensors(model) or [f"y{i}" for i in range(m)]
    return _SensorTable(sensors=list(sensors), columns=columns, values=values)


@public_members
class Learned(Record):
    """What `em` has reached; `print` it for a summary.

    Attributes
    ----------
    model : Model
        It has no derivatives in the model that EM started from.
    log_likelihood : float
        That of `model`, summed over all series.
    history : (iterations + 1,)
        The log-likelihood at the start and after each iteration, as a NumPy array.
    converged : bool
        False if `tolerance` was 0.
    iterations : int
    message : str
    """

    model: Model
    log_likelihood: float
    history: np.ndarray = None  # type: ignore[assignment]
    converged: bool = False
    iterations: int = 0
    message: str = ""
    _static = ("log_likelihood", "converged", "iterations", "message")
    _aside = ("history",)
    _remedy = "Pass its .model."

    def to_frame(self) -> pandas.DataFrame:
        """Return a row for each sensor: its loading on each state, its offset and its variance.

        The rows have the names of y's columns. What varies in time or between series is left out.
        """
        pd = optional("pandas", "pandas", "to_frame")
        table = _sensor_table(self.model)
        index = pd.Index(table.sensors, tupleize_cols=False)
        return pd.DataFrame(table.values, index, table.columns)

    def __repr__(self) -> str:
        return f"Learned(log_likelihood={self.log_likelihood:.4f}, converged={self.converged})"

    def __str__(self) -> str:
        return f"EM: {self.message}\nlog-likelihood {self.log_likelihood:.4f}"

    @public
    def _repr_html_(self) -> str:
        table = _sensor_table(self.model)
        rows = []
        for sensor, values in zip(table.sensors, table.values.tolist(), strict=True):
            rows.append([sensor, *values])
        caption = str(self).replace("\n", "; ")
        return html_table(caption, ["sensor", *table.columns], rows)
