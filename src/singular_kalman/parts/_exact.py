"""Operations on a model that give it exact observations."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.matrices import mm, vstack
from .._model.components import as_one_component
from .._model.description import Arguments, Facts
from .._model.gaussians.checks import expect
from .._model.gaussians.distributions import Conditional, exact_map
from .._model.gaussians.reading import gather, unify
from .._model.gaussians.stationary import Unstable
from .._model.model import Model, components_in, sensor_count, with_components
from .._model.stacking import stack_rows
from ._arguments import DISTRIBUTION, SETTING
from ._arima import arima, arma_kinds
from ._guesses import any_weights
from ._making import Fitting, part
from ._pieces import A_MODEL, NOT_STABLE, selector, shown_value, vector


def _fitting_constraints(arguments: Arguments) -> Fitting:
    return Fitting(kinds={"matrix": any_weights(2, np.ones)})


@part(_fitting_constraints, arguments={"model": DISTRIBUTION}, is_component=False)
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
    both = both._replace(_components=components_in(model).with_more_sensors(rows.matrix.shape[-2]))
    return Model(model.initial, model.transition, both, names=model.names)


def _fitting_coloured_noise(arguments: Arguments) -> Fitting:
    kinds = arma_kinds(arguments["sensor"])
    return Fitting(kinds={name: kinds[name] for name in ("ar", "variance", "ma")})


def _facts_of_coloured_noise(arguments: Arguments, facts: Facts) -> Facts:
    return facts.joined(Facts(moving_averages=(arguments["ma"],)))


@part(
    _fitting_coloured_noise,
    arguments={"model": DISTRIBUTION, "sensor": SETTING},
    is_component=False,
    facts=_facts_of_coloured_noise,
)
def coloured_noise(model: Model, ar: Any, variance: Any, *, ma: Any = (), sensor: int = 0) -> Model:
    """Add stationary ARMA noise to one sensor, as new states after the model's own.

    `variance` is that of the noise's innovations; see `arima`. A sensor with no white noise
    of its own becomes an exact observation of the larger state.
    """
    expect("model", model, Model, A_MODEL)
    try:
        noise = arima(ar, ma, variance)
    except ValueError as error:
        if not isinstance(error.__cause__, Unstable):
            raise
        (coefficients,), _ = gather(ar=ar)
        shown = shown_value(vector("ar", coefficients), error.__cause__)
        raise ValueError(
            f"ar must be stable, but {shown} {NOT_STABLE}. For a noise that wanders, add "
            "parts.level instead."
        ) from error.__cause__
    C, m = noise.observation.matrix, sensor_count(model)
    C = mm(selector("sensor", [sensor], m, C).mT, C)
    observation = exact_map(C, None, noise._priority)
    names = tuple(name.replace("arma", f"noise{sensor}") for name in noise.names)
    noise = noise._replace(observation=observation, names=names)
    return model + with_components(noise, as_one_component("coloured_noise", observation))
