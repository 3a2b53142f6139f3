"""`fit`: maximum likelihood for any function from parameters to a model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Record, backend, caller, detach, namespace
from .._data.columns import with_learned_sensors
from .._data.meeting import meet
from .._inference.estimators import log_likelihood
from .._inference.intake import Method, reduced_like, require_method
from .._kalman.digits import NOISE_IS_ROUNDING
from .._kalman.reduction.reduced import Reduced, model_of
from .._linalg.matrices import constant, to_host
from .._model.gaussians.checks import count
from .._model.gaussians.reading import Priority, gather, read, take, unify
from .._model.model import Model, batch_of, is_linear
from .._model.series import find_gaps
from .._progress import progress_bar
from .._tables.labels import Labels
from .._warn import warn
from .result import Fit
from .search.differenced import Differenced
from .search.lbfgs import maximise
from .search.objective import Build, Evaluation, Objective, built_from
from .verdicts import NO_MAXIMUM, UNDETERMINED_REMEDY, smallest_roots, undetermined_note


def _take_bounds(bounds: Any, start: np.ndarray) -> np.ndarray:
    limits = np.tile([-math.inf, math.inf], (len(start), 1))
    if bounds is not None:
        given, _ = read("bounds", bounds)
        if tuple(given.shape) != limits.shape:
            raise ValueError(
                f"bounds must hold a pair (low, high) for each of the {len(start)} parameters, "
                f"but has shape {tuple(given.shape)}. Write None for no bound."
            )
        given = backend(given).to_numpy(given)
        limits = np.where(np.isnan(given), limits, given)
    for i, (low, high) in enumerate(limits):
        if not low <= start[i] <= high:
            raise ValueError(
                f"start must lie within bounds, but start[{i}] = {start[i]:g} is outside "
                f"[{low:g}, {high:g}]. Move it inside."
            )
    return limits


def _with_labels_of_y(source: Model | Reduced, labels: Labels | None) -> Model | Reduced:
    model = with_learned_sensors(model_of(source), labels)
    return source._replace(model=model) if isinstance(source, Reduced) else model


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
        track of the data from there.
    y : (*batch, T, m)
        The series of a batch share the parameters.
    bounds : sequence of (low, high), optional
        None stands for no bound.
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
        some parameters, or a moving average of `parts.arima` ends up not invertible.
    """
    if not callable(build):
        raise TypeError(
            f"build must be a function of the parameters, but got {type(build).__name__}. "
            "Pass `lambda params: Model(...)`."
        )
    (first,), priority = gather(start=start)
    if first is None or first.ndim > 1 or 0 in first.shape:
        found = None if first is None else f"shape {tuple(first.shape)}"
        raise ValueError(
            f"start must be a vector, but got {found}. Give one number for each parameter."
        )
    table = take("y", y)
    decides_alone = table.priority is not Priority.NOTHING
    beside = (None, Priority.NOTHING) if decides_alone else (first, priority)
    (data, _), _ = unify({"y": (table.array, table.priority), "start": beside})
    params = np.atleast_1d(to_host(first))
    names = getattr(build, "names", None) if names is None and isinstance(build, Record) else names
    names = tuple(f"params[{i}]" for i in range(len(params))) if names is None else tuple(names)
    if len(names) != len(params):
        raise ValueError(
            f"names must hold {len(params)} names, but got {names}. Name each parameter."
        )
    find_gaps(data, True, table.labels)
    limits = _take_bounds(bounds, params)

    # The first model meets y. All later ones are suited to the same steps.
    data = detach(data)
    source = built_from(build, params, data)
    require_method(method)
    met = meet(model_of(source), table._replace(array=data, priority=Priority.DTYPE))
    source = reduced_like(source, met.model)
    series = met.y
    linear = is_linear(met.model)
    kind = Objective if linear else Differenced
    objective = kind(build, namespace(data).astype(met.y, data.dtype), method, limits, met.labels)
    xp, scale = namespace(series), np.where(params == 0, 1.0, np.abs(params))
    has_data = xp.any(~xp.isnan(series), axis=-1)
    copies = math.prod(batch_of(model_of(source), y=series.shape[:-2])) // math.prod(
        series.shape[:-2]
    )
    if (size := int(xp.count_nonzero(has_data)) * copies) == 0:
        raise ValueError("y must hold data to fit, but it is all NaN. Check how it was loaded.")
    point = Evaluation(params, *objective.evaluate(params, scale, central=True))
    if not (math.isfinite(point.value) and np.isfinite(point.slope).all()):
        raise ValueError(
            f"start must give a finite log-likelihood and gradient, but gives {point.value} and "
            f"{point.slope}. Start from variances above zero, and use diffuse= for a vague prior."
        )
    with progress_bar(progress, "evaluations") as advance:
        objective.on_evaluation = lambda value: advance(1, f"log-likelihood {value:.4f}")
        outcome = maximise(
            objective, point, scale, size, count("max_iterations", max_iterations, 1)
        )
    best, failure, message = (
        outcome.point,
        outcome.failure,
        f"converged in {outcome.iterations} iterations",
    )
    model, digit_risk = objective.built(best.params), objective.digit_risks[best.params.tobytes()]
    if digit_risk == NOISE_IS_ROUNDING:
        failure = NO_MAXIMUM
    elif digit_risk or not linear:
        log_likelihood(objective.source(best.params), series, method=method)  # for its warnings
    if failure:
        message = f"NOT converged: {failure}"
        warn(f"fit has not converged: {failure}.")
    elif note := undetermined_note(names, outcome.undetermined):
        message += f"; {note}"
        warn(f"fit has more parameters than it can use: {note}. {UNDETERMINED_REMEDY}")
    if (root := smallest_roots(model_of(model)).min()) < 1.001:
        message += "; a moving average is not invertible"
        warn(
            f"The fitted moving average is not invertible: it has a root of modulus {root:.3f}. "
            + (
                "Start from coefficients whose roots are the inverses, or bound them: that model "
                "has the same likelihood, and shocks that past data reveal."
                if root < 0.999
                else "That is a sign of one difference too many."
            )
        )
    turn = np.eye(len(params)) + objective.shear
    cov = np.where(np.isnan(outcome.cov), math.nan, turn @ np.nan_to_num(outcome.cov) @ turn.T)
    params, cov = (constant(x.tolist(), series) for x in (objective.natural(best.params), cov))
    return Fit(
        params=params,
        model=_with_labels_of_y(model, met.labels),
        log_likelihood=best.value,
        cov=cov,
        converged=not failure,
        message=message,
        _names=names,
        _size=size,
    )
