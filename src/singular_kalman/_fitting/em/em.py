"""`em`: maximum likelihood for whole matrices."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._backend import Array, all_true, detach, namespace, public, snapshot
from ..._data.column_checks import require_varying
from ..._data.columns import sensors_to_remember
from ..._inference.estimators import log_likelihood
from ..._inference.intake import Method, require_model, take_data
from ..._kalman.failures import require_no_conflict, require_pinned, require_success
from ..._kalman.reduction.reduced import Reduced, model_of
from ..._linalg.matrices import epsilon, mm
from ..._model.gaussians.checks import count, require_values
from ..._model.model import Model, require_linear, snapshot_of
from ..._model.series import find_gaps, sensor_names
from ..._model.terms import terms
from ..._progress import progress_bar
from ..._tables.labels import Labels
from ..._warn import warn
from .groups import equation_of
from .iteration import Outcome, iterate
from .learnable import require_constant, take_wish
from .learned import Learned, with_learned
from .masks import FIELDS, take_learn
from .problem import Equations, EStep, Problem


def _equations(
    given: Model, model: Model, y: Array, labels: Labels | None, asked: dict[str, Any]
) -> Equations:
    """Check what is asked of each equation. `model` is the one `given`, for the steps of y."""
    found = []
    for name in (name for name, fields in FIELDS.items() if asked.keys() & fields):
        for source in (model, given):
            require_constant(name, getattr(source, name), asked)
        rows = sensor_names(labels, y) if name == "observation" else model.names
        wish = take_wish(name, getattr(model, name), asked, rows, model.names)
        if name == "observation":
            require_varying(y, labels, wish.free.any(axis=1), wish.learns_noise)
        found.append(equation_of(name, terms(model), wish))
        if name == "transition" and found[-1] and y.shape[-2] == 1:
            raise ValueError(
                "y must have two steps or more to learn the transition, but has one. Leave its "
                "fields out of learn."
            )
    return tuple(filter(None, found))


def _require_data(y: Array) -> None:
    if all_true(namespace(y).isnan(y)):
        raise ValueError(
            "y must have values to learn from, but all of it is NaN. Check how it was loaded or "
            "aligned."
        )


def _require_start(point: EStep, model: Model, labels: Labels | None) -> None:
    require_no_conflict(point.found.conflict, labels)
    require_pinned(require_success(point.found, labels), model, every_series=True)
    if point.sums is None:
        raise ValueError(
            "model must give finite gradients and smoothed states to start from, but does not. "
            "Start each noise at about the size of the data. Use diffuse= for a vague prior, and a "
            "proper prior for a state that decays for long before it is first observed."
        )


def _moves_flat_states(model: Model, equations: Equations) -> bool:
    """Tell whether the transition's matrix is learned where it acts on a diffuse start."""
    flat, move = model.initial.diffuse, next((x for x in equations if "A" in x.wanted), None)
    if move is None or flat is None:
        return False
    return not all(all_true(mm(x.free[:, 0, :-1], abs(flat)) == 0) for x in move.stacks)


def _why_not(outcome: Outcome, tolerance: float, y: Array, moves_flat: bool) -> str | None:
    xp, why = namespace(y), outcome.failure
    if moves_flat and (tolerance or why) and not all_true(xp.any(~xp.isnan(y[..., 0, :]), axis=-1)):
        return (
            "y begins with an empty row, or a series in it does, across which the transition's "
            "matrix could shrink a diffuse start for ever, so the likelihood has no maximum and EM "
            "may not move; begin each series at its first value, or give the model a proper start"
        )
    if not why and 0 < tolerance < outcome.left:
        change = outcome.history[-1] - outcome.history[-2]
        why = (
            f"the log-likelihood is short of a maximum, and changed by {change:.2g} in the last of "
            f"{len(outcome.history) - 1} iterations; raise max_iterations, or go on from the "
            "result's model"
        )
    if why and moves_flat:
        why += (
            ". If entries of the transition's matrix go to zero, use a proper start: hiding a "
            "diffuse state, such as a lag, from the sensors raises the likelihood without end"
        )
    return why


@public
def em(
    model: Model | Reduced,
    y: Any,
    *,
    learn: Iterable[str] | Mapping[str, Any] = ("transition_cov", "observation_cov"),
    max_iterations: int = 100,
    tolerance: float = 1e-3,
    method: Method = "auto",
    progress: bool | None = None,
) -> Learned:
    """Learn fields of a linear model by expectation maximisation. What is exact stays exact.

    Parameters
    ----------
    model : Model or Reduced
        The start of the search, which is local. What is not learned stays as it is.
    y : (*batch, T, m)
        The series of a batch share the fields that are learned.
    learn : sequence of str, or dict
        Among `initial_mean`, `initial_cov`, and `matrix`, `offset` and `cov` after `transition_`
        or `observation_`. A dict maps each to True, to a boolean mask that broadcasts against the
        field, or for a covariance to "diagonal". Rows without noise cannot move: True and
        "diagonal" pass over them, and a mask must leave them out. Nor can a combination of rows
        that has no noise.
    max_iterations : int
    tolerance : float
        Stop once the log-likelihood that is left to gain, judged from the rate of the last steps,
        is below this, or below rounding. With 0, all iterations run.
    method : {"auto", "sequential", "parallel"}
    progress : bool, optional
        By default a bar appears after two seconds, if tqdm is installed.

    Warns
    -----
    RuntimeWarning
        If it stops at `max_iterations` unconverged, unless `tolerance` is 0. Also if the
        likelihood falls or has no maximum; the result is then the model before that step.
    """
    asked, limit = take_learn(learn), count("max_iterations", max_iterations, 1)
    if not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < math.inf):
        raise ValueError(
            f"tolerance must be a log-likelihood of at least 0, but got {tolerance!r}. Pass 1e-3, "
            "or 0 to run all iterations."
        )
    require_model(model, method)
    require_linear(model_of(model), "em", "Use fit, with a function that builds the model.")
    source, data, labels = take_data(model_of(model), y, method)
    given = detach(snapshot_of(model_of(model)))
    suited, data = detach(snapshot((model_of(source), data)))
    require_values("em", (suited, data))
    _require_data(data)
    problem = Problem(terms(suited), data[..., None, :], method, find_gaps(data, True, labels))
    if not (equations := _equations(given, suited, data, labels, asked)):
        warn(
            f"em has nothing to learn: no row of {list(asked)} is both asked for and noisy, and EM "
            "cannot move a row without noise. Start it with some, or use fit."
        )
        value = float(namespace(data).sum(log_likelihood(suited, data, method=method)))
        return Learned(
            model=given,
            log_likelihood=value,
            history=np.array([value]),
            converged=tolerance > 0,
            iterations=0,
            message="nothing can move",
        )
    _require_start(start := problem.at(equations), suited, labels)
    tolerance = tolerance and max(tolerance, epsilon(data) * math.prod(data.shape))
    with progress_bar(progress, "iterations", limit, "em") as advance:
        outcome = iterate(
            problem, start, limit, tolerance, lambda x: advance(1, f"log-likelihood {x:.4f}")
        )
    point, iterations = outcome.point, len(outcome.history) - 1
    message = f"{'converged in' if tolerance else 'ran'} {iterations} iterations"
    if failure := _why_not(outcome, tolerance, data, _moves_flat_states(suited, equations)):
        message = f"NOT converged: {failure}"
        warn(f"em has not converged: {failure}.")
    elif point.digit_risk:  # this warns if digits are gone
        log_likelihood(with_learned(suited, point.equations, None), data, method=method)
    learned = with_learned(given, point.equations, sensors_to_remember(labels))
    converged = bool(tolerance) and not failure
    return Learned(
        model=learned,
        log_likelihood=point.value,
        history=np.array(outcome.history),
        converged=converged,
        iterations=iterations,
        message=message,
    )
