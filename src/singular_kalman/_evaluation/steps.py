"""The log-likelihood step by step, from which fits with different diffuse starts are compared.

A step whose prediction has an infinite spread is *spent* on the diffuse start. What it adds to the
diffuse likelihood is a convention, and depends on the units. Every other step adds the log-density
of its prediction, which a change of units shifts alike for all models.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backend import Array, detach, namespace
from .._inference.estimators import make_result
from .._inference.intake import transformed_data
from .._inference.nonlinear.linearised import Use, linearised
from .._inference.results.filtered import Filtered, has_diffuse_prediction
from .._kalman.solver import solve_quietly
from .._kalman.tasks import Filter
from .._linalg.matrices import to_host
from .._model.model import Model, is_linear
from .._model.series import kind_of_gaps
from .blocks import in_blocks


class StepScores(NamedTuple):
    """What a model makes of each step of each series. All arrays are (series, T)."""

    log_density: np.ndarray
    is_spent: np.ndarray


def _of_block(model: Model, y: Array) -> StepScores:
    z = transformed_data(model, y, labels=None)
    gaps = kind_of_gaps(z)
    if not is_linear(model):
        model, z, _ = linearised(model, z, Use.ESTIMATE, "auto", gaps, None)
    solution = solve_quietly(model, z, Filter(), "auto", gaps)
    result = make_result(Filtered, solution, model, z, method="auto", gaps=gaps)

    log_density = to_host(result.increments)
    is_spent = np.broadcast_to(to_host(has_diffuse_prediction(result)) > 0, log_density.shape)
    T = y.shape[-2]
    return StepScores(log_density=log_density.reshape(-1, T), is_spent=is_spent.reshape(-1, T))


def score_steps(model: Model, y: Array) -> StepScores:
    """Filter a y that the model has met, without warnings. The series are the flattened batch."""
    blocks = [_of_block(block.model, block.y) for block in in_blocks(*detach((model, y)))]
    return StepScores(
        log_density=np.concatenate([x.log_density for x in blocks]),
        is_spent=np.concatenate([x.is_spent for x in blocks]),
    )


def entries_by_step(y: Array, batch: tuple[int, ...]) -> np.ndarray:
    """Count the entries of each step of each series, (series, T)."""
    xp = namespace(y)
    counts = to_host(xp.count_nonzero(~xp.isnan(y), axis=-1))
    return np.broadcast_to(counts, (*batch, y.shape[-2])).reshape(-1, y.shape[-2])
