"""Operations on a model that give it exact observations."""

from __future__ import annotations

from typing import Any

from .._linalg.matrices import mm, vstack
from .._model.components import as_one_component
from .._model.gaussians.checks import expect
from .._model.gaussians.distributions import Conditional, exact_map
from .._model.gaussians.reading import unify
from .._model.model import Model, sensor_count
from .._model.stacking import stack_rows
from . import _guesses
from ._autoregressive import arima
from ._making import part
from ._pieces import A_MODEL, selector


@part(_guesses.constrain, is_component=False)
def constrain(model: Model, matrix: Any) -> Model:
    """Add equality constraints `matrix @ x = values` as exact sensors after the model's own.

    `matrix` is (c, n), or (T, c, n). The values are data: append them to y as its last c
    columns, with NaN at steps where a constraint does not hold. Constraints may repeat each
    other, or be preserved by the dynamics.
    """
    expect("model", model, Model, A_MODEL)
    rows = Conditional(matrix)
    Model(model.initial, model.transition, rows)  # checks the shape
    (model, rows), priority = unify(
        {"model": (model, model._priority), "matrix": (rows, rows._priority)}
    )
    both = stack_rows(
        vstack([model.observation.matrix, rows.matrix]), model.observation, rows, priority
    )
    both = both._replace(_components=model._components.with_more_sensors(rows.matrix.shape[-2]))
    return Model(model.initial, model.transition, both, names=model.names)._with_notes_of(model)


@part(_guesses.coloured_noise, is_component=False)
def coloured_noise(model: Model, ar: Any, variance: Any, *, ma: Any = (), sensor: int = 0) -> Model:
    """Add stationary ARMA noise to one sensor, as new states after the model's own.

    `variance` is that of the noise's innovations; see `arima`. A sensor with no white noise
    of its own becomes an exact observation of the larger state.
    """
    expect("model", model, Model, A_MODEL)
    noise = arima(ar, ma, variance)
    C, m = noise.observation.matrix, sensor_count(model)
    C = mm(selector("sensor", [sensor], m, C).mT, C)
    observation = exact_map(C, None, noise._priority)
    names = tuple(name.replace("arma", f"noise{sensor}") for name in noise.names)
    noise = noise._replace(observation=observation, names=names)
    return model + noise._made_of(as_one_component("coloured_noise", observation))
