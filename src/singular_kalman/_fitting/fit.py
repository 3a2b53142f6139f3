"""`fit`: maximum likelihood for any function from parameters to a model.

This file checks the arguments, and turns the end of the search into a `Fit` and warnings. The
search itself is in `search/lbfgs.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, Record, backend, caller, detach, leaves, namespace
from .._data.columns import listed, with_learned_sensors
from .._data.meeting import meet
from .._inference.estimators import log_likelihood
from .._inference.intake import Method, require_method, suited, total_log_jacobian, transformed_data
from .._inference.nonlinear.user_errors import NO_MODEL
from .._kalman.digits import NOISE_IS_ROUNDING
from .._kalman.reduction.reduced import Reduced, model_of
from .._linalg.matrices import constant, to_host
from .._model.advice import without_advice
from .._model.description import Names
from .._model.gaussians.checks import count
from .._model.gaussians.reading import Input, Priority, gather, read, take, unify
from .._model.model import Model, batch_of, is_linear, laws_of, transform_of
from .._model.series import find_gaps
from .._progress import progress_bar
from .._tables.labels import Labels, is_table, names_along, order_of
from .._warn import warn
from .family.free import bounds_of
from .family.labels import order_by_label
from .family.tree import FamilyTree, parameter_index
from .held import FittedPart, fitted_parts, held_fixed, warn_of_defaults
from .result import Fit
from .roots import MARGIN, examine_roots
from .search.differenced import Differenced
from .search.lbfgs import LbfgsResult, maximise
from .search.objective import Build, Evaluation, Objective, built_from
from .verdicts import NO_DATA, NO_MAXIMUM, UNDETERMINED_REMEDY, undetermined_note, verdict

_NUDGE = 1e-5
"""A parameter moves by about this share to show what depends on it. float32 must notice that."""


def _take_start(start: Any) -> Input:
    (array,), priority = gather(start=start)
    if array is None or array.ndim > 1 or 0 in array.shape:
        found = None if array is None else f"shape {tuple(array.shape)}"
        raise ValueError(
            f"start must be a vector, but got {found}. Give one number for each parameter."
        )
    return Input(array=array, priority=priority)


def _take_y(y: Any, start: Input) -> Input:
    """Read y, and settle the framework and dtype in which the whole fit runs.

    They are those of y. Only where it has none, as a list or a table, are they those of the start.
    """
    given = take("y", y)
    deciding = {"y": (given.array, given.priority), "start": (None, Priority.NOTHING)}
    if given.priority is Priority.NOTHING:
        deciding["start"] = (start.array, start.priority)
    (array, _), _ = unify(deciding)
    return given._replace(array=array, priority=Priority.DTYPE)


def _known_names(names: Sequence[str] | None, build: Build, p: int) -> tuple[str, ...] | None:
    """Return the names that the user or a family has given to the parameters, if any."""
    own = getattr(build, "names", None) if isinstance(build, Record) else None
    if names is None:
        return own
    names = tuple(names)
    if len(names) != p:
        raise ValueError(f"names must hold {p} names, but got {names}. Name each parameter.")
    if own is not None and names != own and order_of(names, own) is not None:
        warn(
            f"names only labels the summary, and the family keeps its own order, [{listed(own)}], "
            "so the estimates get each other's names. Leave names out."
        )
    return names


def _order_by_label(
    name: str, labels: Names | None, names: Names | None, build: Build
) -> list[int] | None:
    """Match labels to the `names`, or to a family's own if the user has renamed those."""
    if isinstance(build, Record) and labels is not None:
        order = order_of(labels, getattr(build, "names", ()))
        if order is not None:
            return order
    return order_by_label(name, labels, names)


def _bounds_in_order(bounds: Any, names: Names | None, build: Build) -> Any:
    """Return bounds that come in a table as a list of pairs, in the order of the parameters."""
    if not is_table(bounds):
        return bounds
    labels = names_along(bounds)
    if len(bounds.shape) == 1:
        pairs = list(bounds)
    elif set(labels or ()) & set(names or ()):  # Each parameter has a column.
        pairs = take("bounds", bounds).array.T.tolist()
    else:
        labels = names_along(getattr(bounds, "T", None))
        pairs = take("bounds", bounds).array.tolist()
    order = _order_by_label("bounds", labels, names, build)
    return pairs if order is None else [pairs[i] for i in order]


def _take_bounds(bounds: Any, start: np.ndarray, build: Build) -> np.ndarray:
    """Return each parameter's lower and upper bound, (p, 2), and check the start against them."""
    limits = np.tile([-math.inf, math.inf], (len(start), 1))
    if bounds is not None:
        given, _ = read("bounds", bounds)
        if tuple(given.shape) != limits.shape:
            raise ValueError(
                f"bounds must hold a pair (low, high) for each of the {len(start)} parameters, "
                f"but has shape {tuple(given.shape)}. Write None for no bound."
            )
        given = backend(given).to_numpy(given)
        limits = np.where(np.isnan(given), limits, given)  # None has been read as NaN.
    if isinstance(build, FamilyTree) and len(parameter_index(build)) == len(start):
        own_low, own_high = bounds_of(parameter_index(build))
        limits[:, 0] = np.maximum(limits[:, 0], own_low)
        limits[:, 1] = np.minimum(limits[:, 1], own_high)

    for i, (low, high) in enumerate(limits):
        if not low <= start[i] <= high:
            raise ValueError(
                f"start must lie within bounds, but start[{i}] = {start[i]:g} is outside "
                f"[{low:g}, {high:g}]. Move it inside."
            )
    return limits


def _steps_with_data(model: Model, y: Array) -> int:
    """Count the steps that have data. A series counts once for each model of a batch it meets."""
    xp = namespace(y)
    has_data = xp.any(~xp.isnan(y), axis=-1)
    batch_of_y = y.shape[:-2]
    models_per_series = math.prod(batch_of(model, y=batch_of_y)) // math.prod(batch_of_y)
    steps = int(xp.count_nonzero(has_data)) * models_per_series
    if steps == 0:
        raise ValueError(NO_DATA)
    return steps


def _evaluate_start(objective: Objective, start: np.ndarray, scale: np.ndarray) -> Evaluation:
    value, slope = objective.evaluate(start, scale, central=True)
    if not (math.isfinite(value) and np.isfinite(slope).all()):
        raise ValueError(
            f"start must give a finite log-likelihood and gradient, but gives {value} and "
            f"{slope}. Start from variances above zero, and use diffuse= for a vague prior."
        )
    return Evaluation(params=start, value=value, slope=slope)


def _warn_of_moving_average(root: float) -> None:
    """Warn of a root, of this modulus, that lies inside the unit circle or on it."""
    if root < 1 - MARGIN:
        remedy = (
            "Start from coefficients whose roots are the inverses, or bound them: that model "
            "has the same likelihood, and shocks that past data reveal."
        )
    else:
        remedy = "That is a sign of one difference too many."
    warn(
        f"The fitted moving average is not invertible: it has a root of modulus {root:.3f}. "
        f"{remedy}"
    )


def _near_start(objective: Objective, start: np.ndarray, limits: np.ndarray) -> Model | None:
    """Build a model at which each parameter differs a little from the start, if that is valid.

    A parameter may end where it began, so the fitted model alone does not show all that move.
    """
    step = _NUDGE * np.where(start == 0, 1, np.abs(start)) * np.linspace(1, 2, len(start))
    nudged = np.where(start + step <= limits[:, 1], start + step, start - step)
    try:
        return model_of(built_from(objective.build, np.clip(nudged, *limits.T), objective.y))
    except NO_MODEL:
        return None


def _require_same_transform(first: Model, other: Model | None) -> None:
    """Refuse a transformation of y that moves with the parameters. The search transforms y once."""
    if other is None:
        return
    powers = [[to_host(x).tolist() for x in leaves(transform_of(x))] for x in (first, other)]
    if powers[0] != powers[1]:
        raise ValueError(
            "build must give parts.box_cox a fixed power, but that changes with the parameters. "
            "To fit the power, call parts.box_cox(family, free()).fit(y), or pass fits with "
            "several powers to compare."
        )


def _report(
    outcome: LbfgsResult, parts: Sequence[FittedPart], names: tuple[str, ...], steps: int
) -> str:
    """Warn of all that is wrong with the fitted model, and return the fit's message."""
    warn_of_defaults(parts)
    message = verdict(outcome.failure, outcome.iterations)
    undetermined = undetermined_note(names, outcome.undetermined)
    if outcome.failure:
        warn(f"fit has not converged: {outcome.failure}.")
    elif undetermined:
        message += f"; {undetermined}"
        warn(f"fit has more parameters than it can use: {undetermined}. {UNDETERMINED_REMEDY}")

    (roots,) = examine_roots(parts, batch=(), steps=np.array([steps]))
    unit_root = roots.autoregression
    if unit_root is not None:
        message += f"; {unit_root.text}"
        warn(f"fit has ended on the edge of stationarity: {unit_root.text}. {unit_root.remedy}")
    if roots.moving_average < 1 + MARGIN:
        message += "; a moving average is not invertible"
        _warn_of_moving_average(roots.moving_average)
    return message


def _natural_cov(objective: Objective, cov: np.ndarray) -> np.ndarray:
    """Turn a covariance of the search's coordinates into that of the parameters of `build`.

    That is J cov Jᵀ, where J is the Jacobian of `objective.natural`. A NaN stays in its place.
    """
    jacobian = np.eye(len(cov)) + objective.shear
    return np.where(np.isnan(cov), math.nan, jacobian @ np.nan_to_num(cov) @ jacobian.T)


def _with_labels_of_y(source: Model | Reduced, labels: Labels | None) -> Model | Reduced:
    """Let the fitted model remember the names of the columns that it was fitted to."""
    model = with_learned_sensors(model_of(source), labels)
    if isinstance(source, Reduced):
        return source._replace(model=model)
    return model


@caller
def fit(
    build: Build,
    start: Any,
    y: Any,
    *,
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
    names: Sequence[str] | None = None,
    max_iterations: int = 1000,
    method: Method = "auto",
    progress: bool | None = None,
) -> Fit:
    """Maximise the log-likelihood of y over the parameters of a model.

    Parameters
    ----------
    build : callable
        Maps a parameter vector, an array of the framework and dtype of y, to a `Model`. Where
        it raises `ValueError`, as `stationary` does when unstable, the search steps back. A
        `Family` is such a function, but its own `fit` needs no start.
    start : (p,)
        Parameters that give a valid model. The search is local, but first moves means and the
        common scale of the noises to the data's level and units. A nonlinear model must keep
        track of the data from there. A pandas Series meets `names`, or a family's, by label.
    y : (*batch, T, m)
        The series of a batch share the parameters.
    bounds : sequence of (low, high), optional
        None stands for no bound. A table with labels goes by those, as `start` does.
    names : sequence of str, optional
        For the summary.
    max_iterations : int
    method : {"auto", "sequential", "parallel"}
    progress : bool, optional
        By default a bar appears after two seconds, if tqdm is installed.

    Warns
    -----
    RuntimeWarning
        If the search has not converged: that is, unless a Newton step would gain less than
        1e-6 in log-likelihood, or less than its rounding. Also if the data do not determine
        some parameters, a root of a part ends on the unit circle or beyond it, or a part's variance
        has been left at its default of 1.
    """
    if not callable(build):
        raise TypeError(
            f"build must be a function of the parameters, but got {type(build).__name__}. "
            "Pass `lambda params: Model(...)`."
        )
    given_start = _take_start(start)
    data = _take_y(y, given_start)
    params = np.atleast_1d(to_host(given_start.array))
    known_names = _known_names(names, build, len(params))
    order = _order_by_label("start", names_along(start), known_names, build)
    if order is not None:
        params = params[order]
    bounds = _bounds_in_order(bounds, known_names or names_along(start), build)
    names = known_names or tuple(f"params[{i}]" for i in range(len(params)))
    find_gaps(data.array, gaps=True, labels=data.labels)  # It refuses infinities.
    limits = _take_bounds(bounds, params, build)

    # Only the first model meets y. The objective suits all later ones to the same steps.
    data = data._replace(array=detach(data.array))
    first = built_from(build, params, data.array)
    require_method(method)
    met = meet(model_of(first), data)

    # The model may have widened the dtype of y, which is also the dtype that `build` is given.
    y_as_given = namespace(data.array).astype(
        transformed_data(met.model, met.y, met.labels), data.array.dtype
    )
    log_jacobian = total_log_jacobian(met.model, met.y)
    has_adjoint = is_linear(met.model) and laws_of(met.model) is None
    objective_type = Objective if has_adjoint else Differenced
    objective = objective_type(build, y_as_given, method, limits, met.labels)

    steps = _steps_with_data(met.model, met.y)
    scale = np.where(params == 0, 1.0, np.abs(params))
    with without_advice():  # The first model has had it.
        at_start = _evaluate_start(objective, params, scale)
        nearby = _near_start(objective, params, limits)
        _require_same_transform(model_of(first), nearby)
        with progress_bar(progress, "evaluations") as advance:
            objective.on_evaluation = lambda value: advance(
                1, f"log-likelihood {value + log_jacobian:.4f}"
            )
            limit = count("max_iterations", max_iterations, 1)
            outcome = maximise(objective, at_start, scale, steps, limit)
        best = outcome.point
        fitted = objective.built(best.params)
    _require_same_transform(model_of(first), model_of(fitted))

    digit_risk = objective.digit_risks[best.params.tobytes()]
    if digit_risk == NOISE_IS_ROUNDING:
        outcome.failure = NO_MAXIMUM
    elif digit_risk or not has_adjoint:
        # The search runs the filter quietly. This call gives the warnings that it has held back.
        log_likelihood(suited(fitted, objective.span), met.y, method=method)
    earlier = [model_of(first)] if nearby is None else [model_of(first), nearby]
    parts = fitted_parts([build] if isinstance(build, FamilyTree) else earlier, model_of(fitted))
    message = _report(outcome, parts, names, steps)

    return Fit(
        params=constant(objective.natural(best.params).tolist(), met.y),
        model=_with_labels_of_y(fitted, met.labels),
        log_likelihood=best.value + log_jacobian,
        cov=constant(_natural_cov(objective, outcome.cov).tolist(), met.y),
        converged=not outcome.failure,
        message=message,
        _names=names,
        _size=steps,
        _held=held_fixed(parts),
    )
