"""`em`: maximum likelihood for whole matrices.

This file checks the arguments, and turns the end of the iteration into a `Learned` and warnings.
It holds the user's model in two forms. The one *given* receives what is learned, and is returned.
The one *suited* to the steps of y, and to its framework and dtype, is what EM works on.
"""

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
from ..._inference.intake import (
    Method,
    require_model,
    take_data,
    total_log_jacobian,
    transformed_data,
)
from ..._kalman.failures import require_no_conflict, require_pinned, require_success
from ..._kalman.reduction.reduced import Reduced, model_of
from ..._linalg.matrices import epsilon, mm
from ..._model.gaussians.checks import count, require_values
from ..._model.model import Model, require_gaussian, require_linear, snapshot_of
from ..._model.series import find_gaps, sensor_names
from ..._model.terms import Terms, terms
from ..._progress import progress_bar
from ..._tables.labels import Labels
from ..._warn import warn
from .groups import TERMS, equation_of
from .iteration import Outcome, iterate, iterate_with_known_start
from .known_start import flat_states, is_partly_known, known_start
from .learnable import require_constant, take_learnable
from .learned import Learned
from .learned_model import with_learned
from .masks import FIELDS, INITIAL_MEAN, marks_nothing, take_learn
from .problem import Equations, EStep, Problem

_THE_NOISES = ("transition_cov", "observation_cov")
"""What is learned by default."""


def _require_tolerance(tolerance: object) -> None:
    if not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < math.inf):
        raise ValueError(
            f"tolerance must be a log-likelihood of at least 0, but got {tolerance!r}. Pass 1e-3, "
            "or 0 to run all iterations."
        )


def _require_constant_fields(given: Model, suited: Model, asked: dict[str, Any]) -> None:
    for name, fields in FIELDS.items():
        if not asked.keys().isdisjoint(fields):
            require_constant(name, getattr(suited, name), asked)
            require_constant(name, getattr(given, name), asked)


def _equations(suited: Model, y: Array, labels: Labels | None, asked: dict[str, Any]) -> Equations:
    """Check what is asked of each equation, and return those in which something can move."""
    equations = []
    for name, fields in FIELDS.items():
        if asked.keys().isdisjoint(fields):
            continue
        is_observation = name == "observation"
        row_names = sensor_names(labels, y) if is_observation else suited.names
        learnable = take_learnable(name, getattr(suited, name), asked, row_names, suited.names)
        if is_observation:
            require_varying(y, labels, learnable.free.any(axis=1), learnable.learns_noise)

        equation = equation_of(name, terms(suited), learnable)
        if equation is None:
            continue
        if name == "transition" and y.shape[-2] == 1:
            raise ValueError(
                "y must have two steps or more to learn the transition, but has one. Leave its "
                "fields out of learn."
            )
        equations.append(equation)
    return tuple(equations)


def _warn_of_unlearned(
    asked: dict[str, Any], t: Terms, equations: Equations, *, mean_is_known: bool, mean_moves: bool
) -> None:
    """Name each field that is asked for, and of which nothing can be learned."""
    wanted = {term for equation in equations for term in equation.wanted}
    is_all_diffuse = flat_states(t).all()
    for name, fields in FIELDS.items():
        for field, term in zip(fields, TERMS[name], strict=True):
            if field not in asked or marks_nothing(asked[field]):
                continue
            if field == INITIAL_MEAN and mean_moves:
                continue
            if name == "initial" and is_all_diffuse:
                reason = "it has no effect on a diffuse start. Leave it out, or use a proper start"
            elif field == INITIAL_MEAN and mean_is_known:
                reason = "the data do not depend on it, or fix it exactly. Leave it out"
            elif term not in wanted:
                reason = (
                    "no row of it is both asked for and noisy, and EM cannot move a row without "
                    f"noise. Start {fields.cov} above zero, or use fit"
                )
            else:
                continue
            warn(f"em cannot learn {field}: {reason}.")


def _require_data(y: Array) -> None:
    if all_true(namespace(y).isnan(y)):
        raise ValueError(
            "y must have values to learn from, but all of it is NaN. Check how it was loaded or "
            "aligned."
        )


def _require_start(point: EStep, model: Model, labels: Labels | None) -> None:
    """Check the first E-step. Its failure is the user's to mend, and so raises."""
    require_no_conflict(point.found.conflict, labels)
    solution = require_success(point.found, labels)
    require_pinned(solution, model, every_series=True)
    if point.sums is None:
        raise ValueError(
            "model must give finite gradients and smoothed states to start from, but does not. "
            "Start each noise at about the size of the data. Use diffuse= for a vague prior, and a "
            "proper prior for a state that decays for long before it is first observed."
        )


def _moves_flat_states(model: Model, equations: Equations) -> bool:
    """Tell whether the transition's matrix is learned where it acts on a diffuse start."""
    diffuse = model.initial.diffuse
    transition = next((equation for equation in equations if "A" in equation.wanted), None)
    if transition is None or diffuse is None:
        return False
    for groups in transition.stacks:
        learned_columns = groups.free[:, 0, :-1]
        if not all_true(mm(learned_columns, abs(diffuse)) == 0):
            return True
    return False


def _begins_with_empty_row(y: Array) -> bool:
    """Tell whether some series has no entry at its first step."""
    xp = namespace(y)
    has_first_entry = xp.any(~xp.isnan(y[..., 0, :]), axis=-1)
    return not all_true(has_first_entry)


def _why_not_converged(
    outcome: Outcome, tolerance: float, y: Array, *, moves_flat_states: bool
) -> str | None:
    """Return the reason in words for the user, or None if there is nothing to warn of."""
    reason = outcome.failure
    # A tolerance of 0 asks for plain iterations, so only a failure of those is worth a warning.
    if not reason and tolerance == 0:
        return None
    if moves_flat_states and _begins_with_empty_row(y):
        return (
            "y begins with an empty row, or a series in it does, across which the transition's "
            "matrix could shrink a diffuse start for ever, so the likelihood has no maximum and EM "
            "may not move; begin each series at its first value, or give the model a proper start"
        )
    if not reason and outcome.left > tolerance:
        change = outcome.history[-1] - outcome.history[-2]
        reason = (
            f"the log-likelihood is short of a maximum, and changed by {change:.2g} in the last of "
            f"{len(outcome.history) - 1} iterations; raise max_iterations, or go on from the "
            "result's model"
        )
    if reason and moves_flat_states:
        reason += (
            ". If entries of the transition's matrix go to zero, use a proper start: hiding a "
            "diffuse state, such as a lag, from the sensors raises the likelihood without end"
        )
    return reason


def _nothing_learned(
    given: Model, suited: Model, y: Array, tolerance: float, method: Method
) -> Learned:
    """Return the model as it was given, with its log-likelihood."""
    value = float(namespace(y).sum(log_likelihood(suited, y, method=method)))
    return Learned(
        model=given,
        log_likelihood=value,
        history=np.array([value]),
        converged=tolerance > 0,
        iterations=0,
        message="nothing can move",
    )


def _message(failure: str | None, tolerance: float, iterations: int) -> str:
    if failure:
        return f"NOT converged: {failure}"
    if tolerance == 0:
        return f"ran {iterations} iterations"
    return f"converged in {iterations} iterations"


@public
def em(
    model: Model | Reduced,
    y: Any,
    *,
    learn: Iterable[str] | Mapping[str, Any] = _THE_NOISES,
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
        that has no noise. The exception is `initial_mean`, which is learned for a known start too.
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
        likelihood falls or has no maximum; the result is then the model before that step. Also
        for each field in `learn` of which nothing can be learned.
    """
    asked = take_learn(learn)
    limit = count("max_iterations", max_iterations, 1)
    _require_tolerance(tolerance)
    require_model(model, method)
    require_linear(model_of(model), "em", "Use fit, with a function that builds the model.")
    require_gaussian(model_of(model), "em", "Put free() for the unknowns, and fit that family.")

    source, data, labels = take_data(model_of(model), y, method)
    given = detach(snapshot_of(model_of(model)))
    suited, data = detach(snapshot((model_of(source), data)))
    require_values("em", (suited, data))
    _require_data(data)
    as_given = data
    data = transformed_data(suited, as_given, labels)
    log_jacobian = total_log_jacobian(suited, as_given)
    gaps = find_gaps(data, gaps=True, labels=labels)
    problem = Problem(terms(suited), data[..., None, :], method, gaps)

    _require_constant_fields(given, suited, asked)
    mean_is_known = INITIAL_MEAN in asked and is_partly_known(problem.t)
    # The mean of a known start moves outside the equations.
    of_equations = {k: v for k, v in asked.items() if not (mean_is_known and k == INITIAL_MEAN)}
    equations = _equations(suited, data, labels, of_equations)
    known = None
    if equations or mean_is_known:
        start = problem.at(equations)
        _require_start(start, suited, labels)
    if mean_is_known:
        known = known_start(problem.solve, problem.t, problem.y, asked[INITIAL_MEAN], suited)

    is_anything_learned = bool(equations) or known is not None
    if not is_anything_learned and asked.keys().isdisjoint(FIELDS["initial"]):
        warn(
            f"em has nothing to learn: no row of {list(asked)} is both asked for and noisy, and EM "
            "cannot move a row without noise. Start it with some, or use fit."
        )
    elif learn is not _THE_NOISES:  # The default suits a model that has only one of the noises.
        _warn_of_unlearned(
            asked, problem.t, equations, mean_is_known=mean_is_known, mean_moves=known is not None
        )
    if not is_anything_learned:
        return _nothing_learned(given, suited, as_given, tolerance, method)

    if tolerance > 0:
        rounding_of_value = epsilon(data) * math.prod(data.shape)
        tolerance = max(tolerance, rounding_of_value)
    with progress_bar(progress, "iterations", limit, "em") as advance:

        def report(value: float) -> None:
            advance(1, f"log-likelihood {value + log_jacobian:.4f}")

        if known is None:
            outcome = iterate(problem, start, limit, tolerance, report)
        else:
            outcome = iterate_with_known_start(problem, start, known, limit, tolerance, report)

    end = outcome.point
    mean = None if known is None else end.mean
    failure = _why_not_converged(
        outcome, tolerance, data, moves_flat_states=_moves_flat_states(suited, equations)
    )
    if failure:
        warn(f"em has not converged: {failure}.")
    elif end.digit_risk:
        # The E-step runs the filter quietly. This call warns if digits are gone.
        log_likelihood(
            with_learned(suited, end.equations, mean, sensors=None), as_given, method=method
        )

    iterations = len(outcome.history) - 1
    return Learned(
        model=with_learned(given, end.equations, mean, sensors=sensors_to_remember(labels)),
        log_likelihood=end.value + log_jacobian,
        history=np.array(outcome.history) + log_jacobian,
        converged=bool(tolerance) and not failure,
        iterations=iterations,
        message=_message(failure, tolerance, iterations),
    )
