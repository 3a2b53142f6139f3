"""What `em` returns, and putting the learned arrays into the user's model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._backend import Array, Record, backend, namespace, public, public_members
from ..._extras import optional
from ..._linalg.matrices import broadcast, diagonal, diagonal_matrix, plus, row_norms
from ..._model.description import Names, description_of
from ..._model.fields import get_field, with_fields
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.reading import Priority, unify
from ..._model.model import Model, amended, known_sensors, sensor_count
from ..._tables.html import html_table
from .groups import TERMS, Equation
from .masks import FIELDS

if TYPE_CHECKING:
    import pandas


def _noise(equation: Equation, old: Noise) -> Noise:
    """Return the learned noise. Variances that were not learned keep their last bits."""
    leading = old.given.shape[:-2]
    if not all(groups.single for groups in equation.stacks):
        return Noise(factor=broadcast(equation.factor(), leading), cov=None)
    learned = equation.scattered([groups.learns_noise for groups in equation.stacks]) > 0
    before = row_norms(old.factor) ** 2 if old.cov is None else diagonal(old.cov)
    return Noise(
        factor=None,
        cov=diagonal_matrix(namespace(before).where(learned, equation.std() ** 2, before)),
    )


def _learned_fields(model: Model, equation: Equation) -> dict[str, Any]:
    """Return the fields of one equation that EM has moved, by name."""
    distribution = getattr(model, equation.name)
    matrix_field, offset_field, noise_field = FIELDS[equation.name]
    matrix, offset, noise = TERMS[equation.name]
    change = equation.change()  # of [matrix | offset]

    fields: dict[Any, Any] = {}
    if matrix in equation.wanted:
        fields[matrix_field] = distribution.matrix + change[:, :-1]
    if offset in equation.wanted:
        fields[offset_field] = plus(change[:, -1], get_field(model, offset_field))
    if noise in equation.wanted:
        fields[noise_field] = _noise(equation, get_field(model, noise_field))
    return fields


def with_learned(model: Model, equations: tuple[Equation, ...], sensors: Names | None) -> Model:
    """Return the model that EM has reached. Its description lists the fields that it replaces."""
    named = {"the model": (model, model._priority), "what was learned": (equations, Priority.DTYPE)}
    (model, equations), _ = unify(named)
    fields: dict[str, Any] = {}
    for equation in equations:
        fields |= _learned_fields(model, equation)
    description = description_of(model)
    return amended(
        with_fields(model, fields),
        replaced=description.replaced | set(fields),
        sensors=description.sensors if sensors is None else sensors,
    )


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

    def _sensors(self) -> tuple[list[Any], list[str], np.ndarray]:
        """Return the sensors' names, the columns' names, and the observation's constant arrays."""
        see, m, names, columns = self.model.observation, sensor_count(self.model), [], []
        arrays: list[tuple[Any, Array]] = [
            (self.model.names, see.matrix),
            (["offset"], see.offset[..., None]),
            (["variance"], row_norms(see._noise.root()) ** 2),
        ]
        for own, x in arrays:
            if set(x.shape[:-2]) <= {1}:
                names += own
                columns.append(backend(x).to_numpy(x).reshape(m, -1))
        sensors = list(known_sensors(self.model) or (f"y{i}" for i in range(m)))
        return sensors, names, np.hstack(columns) if columns else np.zeros((m, 0))

    def to_frame(self) -> pandas.DataFrame:
        """Return a row for each sensor: its loading on each state, its offset and its variance.

        The rows have the names of y's columns. What varies in time or between series is left out.
        """
        pd, (sensors, names, values) = optional("pandas", "pandas", "to_frame"), self._sensors()
        return pd.DataFrame(values, pd.Index(sensors, tupleize_cols=False), names)

    def __repr__(self) -> str:
        return f"Learned(log_likelihood={self.log_likelihood:.4f}, converged={self.converged})"

    def __str__(self) -> str:
        return f"EM: {self.message}\nlog-likelihood {self.log_likelihood:.4f}"

    @public
    def _repr_html_(self) -> str:
        sensors, names, values = self._sensors()
        rows = [[x, *row] for x, row in zip(sensors, values.tolist(), strict=True)]
        return html_table(str(self).replace("\n", "; "), ["sensor", *names], rows)
