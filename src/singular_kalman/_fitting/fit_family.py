"""`Family.fit`: take y, have the estimates found, and build the result.

Here `batch` is the shape of the batch of *fits*. It is () where all series share their parameters.
A single fit raises if it finds no likelihood at all. In a batch, one series must not stop the
others, so its failure is only marked in the result.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import Array, backend, detach, is_chunked
from .._data.columns import with_learned_sensors
from .._data.meeting import meet
from .._data.rebuild import for_series
from .._inference.estimators import log_likelihood
from .._inference.intake import Method, require_method
from .._inference.reweighting.approximation import approximate
from .._inference.reweighting.loop import Estimator
from .._linalg.matrices import constant
from .._model.gaussians.checks import count, require_flag
from .._model.model import amended, batch_of, laws_of, sensor_count, snapshot_of
from .._model.series import Gaps
from .._model.usable import require_usable
from .._progress import progress_bar
from .._tables.labels import Labels
from .family.tree import FamilyTree, member, parameter_index, parameter_names, prototype
from .family_messages import failure_note, listed_series, report
from .held import fitted_parts, held_fixed, warn_of_defaults
from .lazy_fit import estimate_blocks
from .powers import estimate_for_y
from .result import Fit, Fits
from .run import Estimates
from .search.newton_state import Status
from .starts.earlier import read_start
from .verdicts import NO_DATA


def sensors_of(family: FamilyTree) -> int | None:
    """Return the number of sensors, or None if error bars have a column for each of many series."""
    try:
        return sensor_count(prototype(family))
    except ValueError:
        return None


def _check_single_fit(
    family: FamilyTree, found: Estimates, y: Array, labels: Labels | None, method: Method
) -> None:
    """Raise if a single fit has found no likelihood, and warn if its digits may be lost."""
    if not found.steps_with_data[0]:
        raise ValueError(NO_DATA)
    status = found.status[0]
    if status == Status.UNBOUNDED:
        return
    if status == Status.DROPPED or found.digit_risk[0]:
        # The search runs the filter quietly. This call raises if the start is not pinned down, and
        # warns if digits are gone.
        model = member(family, constant(found.params[0], y))
        if laws_of(model) is not None:  # Counts without a mode are named by their labels.
            smoother = Estimator(is_filter=False, method=method, gaps=Gaps.OWN, labels=labels)
            approximate(meet(model, y).model, y, smoother, for_states=False)
        log_likelihood(model, y, method=method)
    if status == Status.DROPPED:
        raise ValueError(f"y must be possible under the family, but {failure_note(found, 0)}.")


@np.errstate(over="ignore")  # The variance of an estimated variance may be out of range.
def _result(
    family: FamilyTree, found: Estimates, like: Array, batch: tuple[int, ...], labels: Labels | None
) -> Fit:
    """Build the result, with arrays of the framework and dtype of `like`, and give its warnings."""

    def as_array(by_series: np.ndarray) -> Array:
        return constant(by_series.reshape((*batch, *by_series.shape[1:])), like)

    model = detach(snapshot_of(member(family, as_array(found.params))))
    model = with_learned_sensors(model, labels)
    names = parameter_names(family)
    parts = fitted_parts([family], model)
    warn_of_defaults(parts)
    messages = report(found, model, parts, names, batch, labels)

    converged = found.status == Status.CONVERGED
    # A series without a likelihood has placeholders for parameters, which only its model keeps.
    unfitted = found.status == Status.DROPPED
    params = as_array(np.where(unfitted[:, None], math.nan, found.params))
    if not batch:
        return Fit(
            params=params,
            model=model,
            log_likelihood=float(found.value[0]),
            cov=as_array(found.cov),
            converged=bool(converged[0]),
            message=messages[0],
            _names=names,
            _size=int(found.steps_with_data[0]),
            _errors=as_array(found.errors),
            _held=held_fixed(parts),
        )

    series_names = None if labels is None else labels.series
    unfitted_names = listed_series(list(unfitted), batch, labels) if unfitted.any() else None
    message_array: Any = np.array(messages, object).reshape(batch)
    return Fits(
        params=params,
        model=amended(model, series=series_names, unfitted=unfitted_names),
        log_likelihood=as_array(found.value),
        cov=as_array(found.cov),
        converged=as_array(converged) > 0,
        message=message_array,
        _names=names,
        _size=as_array(np.maximum(found.steps_with_data, 1)),  # BIC takes its logarithm.
        _errors=as_array(found.errors),
        _held=held_fixed(parts),
    )


def _fit_in_memory(
    family: FamilyTree,
    y: Any,
    start: Any,
    separately: bool,
    limit: int,
    method: Method,
    progress: bool | None,
) -> Fit:
    sensors = sensors_of(family)
    # The columns of a table can be separate series only if the family has a single sensor.
    columns_are_series = separately and sensors in (1, None)
    met = meet(family, y, separately=columns_are_series)
    if not backend(met.y).readable(met.y):
        raise TypeError(
            "y and the family must have values to be fitted, but are traced. Fit outside jit, vmap "
            "and grad; inside, call the family with parameters."
        )
    batch = batch_of(met.model, y=met.y.shape[:-2]) if separately else ()
    if not batch:
        require_usable(met.model, met.y, met.labels)

    rows = read_start(start, family, batch, met.labels)

    with progress_bar(progress, "series", math.prod(batch)) as advance:
        found = estimate_for_y(met.source, detach(met.y), rows, separately, limit, method, advance)
    if not batch:
        _check_single_fit(met.source, found, met.y, met.labels, method)

    # The result's model is a member of the family as it was given, so that it can meet other steps.
    # Only error bars or exposures with a column for each series are first matched to those of y.
    if met.labels is not None and (sensors is None or met.labels.series):
        family = for_series(family, met.labels)
    return _result(family, found, met.y, batch, met.labels)


def fit_family(
    family: FamilyTree,
    y: Any,
    *,
    start: Any,
    separately: bool,
    max_iterations: int,
    method: Method,
    progress: bool | None,
) -> Fit:
    """Do the work of `Family.fit`, which describes the arguments."""
    require_method(method)
    require_flag("separately", separately)
    if not parameter_index(family):
        raise ValueError(
            "family must have a parameter to fit, but each free() has size 0. Add one."
        )
    limit = count("max_iterations", max_iterations, 1)
    if not is_chunked(y):
        return _fit_in_memory(family, y, start, separately, limit, method, progress)

    if not separately:
        raise TypeError(
            "y must be held in memory for its series to share parameters, but is a Dask array. "
            "Pass y.compute(), or separately=True to give each series its own."
        )
    joined = estimate_blocks(family, y, start, limit, method, progress)
    return _result(family, joined.estimates, joined.like, joined.batch, labels=None)
