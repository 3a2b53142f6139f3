"""Equality constraints on the states, as exact sensors."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.matrices import vstack
from .._model.description import Arguments
from .._model.gaussians.distributions import Conditional
from .._model.gaussians.reading import unify
from .._model.model import Model, components_in, with_components
from .._model.stacking import stack_rows
from ._arguments import DISTRIBUTION
from ._checks import expect_model
from ._guesses import any_weights
from ._making import Fitting, part


def _fitting(arguments: Arguments) -> Fitting:
    return Fitting(kinds={"matrix": any_weights(2, np.ones)})


@part(_fitting, arguments={"model": DISTRIBUTION}, is_component=False, scaled_by="matrix")
def constrain(model: Model, matrix: Any) -> Model:
    """Add equality constraints `matrix @ x = values` as exact sensors after the model's own.

    `matrix` is (c, n), or (T, c, n). The values are data: append them to y as its last c
    columns, with NaN at steps where a constraint does not hold. Constraints may repeat each
    other, or be preserved by the dynamics.
    """
    # The states and the transition stay as they are, and C becomes [C; matrix].
    expect_model(model)
    rows = Conditional(matrix)
    Model(model.initial, model.transition, rows)  # the constructor checks the shape
    (model, rows), priority = unify(
        {"model": (model, model._priority), "matrix": (rows, rows._priority)}
    )
    C = vstack([model.observation.matrix, rows.matrix])
    observation = stack_rows(C, model.observation, rows, priority)
    components = components_in(model).with_more_sensors(rows.matrix.shape[-2])
    constrained = Model(model.initial, model.transition, observation, names=model.names)
    return with_components(constrained, components)
