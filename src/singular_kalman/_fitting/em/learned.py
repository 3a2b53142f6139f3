"""What `em` returns, and putting the learned arrays into the user's model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._backend import Array, Record, backend, namespace, public, public_members
from ..._extras import optional
from ..._linalg.matrices import broadcast, diagonal, diagonal_matrix, plus, row_norms
from ..._model.components import with_more_offset
from ..._model.gaussians.distributions import Conditional
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.reading import Priority, unify
from ..._model.model import Model, sensor_count
from ..._model.recipes import Recipe
from ..._tables.html import html_table
from .groups import TERMS, Equation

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


def _moved(part: Any, equation: Equation) -> Any:
    (matrix, offset, noise), change = TERMS[equation.name], equation.change()
    if matrix in equation.wanted:
        part = part._replace(_matrix=part._matrix + change[:, :-1])
    if offset in equation.wanted and isinstance(part, Conditional):
        components = part._components and with_more_offset(part._components, change[:, -1:])
        part = part._replace(_offset=plus(change[:, -1], part._offset), _components=components)
    elif offset in equation.wanted:
        part = part._replace(_mean=part._mean + change[:, -1])
    return part._replace(_noise=_noise(equation, part._noise)) if noise in equation.wanted else part


def with_learned(model: Model, equations: tuple[Equation, ...], columns: Any) -> Model:
    """Return the model that EM has reached, with a recipe for other steps if `model` has one."""
    recipe = model._recipe and Recipe(
        with_learned, {"model": model, "equations": equations, "columns": columns}
    )
    named = {"the model": (model, model._priority), "what was learned": (equations, Priority.DTYPE)}
    (model, equations), _ = unify(named)
    changes = {x.name: _moved(getattr(model, x.name), x) for x in equations}
    return model._replace(**changes, _columns=columns or model._columns)._following(recipe)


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
        sensors = list(self.model._sensor_names or (f"y{i}" for i in range(m)))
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
