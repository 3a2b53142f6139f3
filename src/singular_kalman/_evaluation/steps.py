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
from .._inference.reweighting.approximation import approximate
from .._inference.reweighting.loop import Estimator
from .._kalman.solver import solve_quietly
from .._kalman.tasks import Filter, Task
from .._linalg.matrices import to_host
from .._model.model import Model, is_linear, laws_of
from .._model.series import kind_of_gaps
from .blocks import in_blocks


class StepScores(NamedTuple):
    """What a model makes of each step of each series. All arrays are (series, T)."""

    log_density: np.ndarray
    is_spent: np.ndarray


def _with_laplaces_total(log_density: np.ndarray, model: Model, y: Array) -> np.ndarray:
    """Make the filter's terms, (series, T), add up to the likelihood that a fit maximises.

    The smoother's approximation has no terms for single steps. So the last step with data gets the
    difference between the two totals, since only early steps are ever left out.
    """
    estimator = Estimator(is_filter=False, method="auto", gaps=kind_of_gaps(y))
    found = approximate(model, y, estimator, for_states=False, is_quiet=True)
    solution = solve_quietly(found.model, found.y, Task(), "auto", found.gaps)
    total = to_host(solution.log_likelihood[..., 0, 0, 0] + found.original.total_correction)

    has_data = entries_by_step(y, total.shape) > 0
    last = has_data.shape[-1] - 1 - np.argmax(has_data[:, ::-1], axis=-1)
    adjusted = log_density.copy()
    adjusted[np.arange(len(last)), last] += total.ravel() - log_density.sum(axis=-1)
    return adjusted


def _of_block(model: Model, y: Array) -> StepScores:
    z = transformed_data(model, y, labels=None)
    gaps = kind_of_gaps(z)
    gaussian = model
    original = None
    if not is_linear(model):
        gaussian, z, _ = linearised(model, z, Use.ESTIMATE, "auto", gaps, None)
    elif laws_of(model) is not None:
        estimator = Estimator(is_filter=True, method="auto", gaps=gaps)
        found = approximate(model, z, estimator, is_quiet=True)
        gaussian = found.model
        z = found.y
        gaps = found.gaps
        original = found.original
    solution = solve_quietly(gaussian, z, Filter(), "auto", gaps)
    result = make_result(
        Filtered, solution, gaussian, z, method="auto", gaps=gaps, original=original
    )

    increments = to_host(result.increments)
    is_spent = np.broadcast_to(to_host(has_diffuse_prediction(result)) > 0, increments.shape)
    T = y.shape[-2]
    log_density = increments.reshape(-1, T)
    if original is not None:
        log_density = _with_laplaces_total(log_density, model, y)
    return StepScores(log_density=log_density, is_spent=is_spent.reshape(-1, T))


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
