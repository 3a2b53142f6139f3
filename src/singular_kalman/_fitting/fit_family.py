"""`Family.fit`: taking y, and telling what became of each series."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, backend, detach, is_chunked
from .._data.columns import with_learned_sensors
from .._data.meeting import meet
from .._data.rebuild import for_series
from .._inference.estimators import log_likelihood
from .._inference.intake import Method, require_method
from .._linalg.matrices import constant
from .._model.gaussians.checks import count
from .._model.model import Model, amended, batch_of, sensor_count, snapshot_of
from .._model.series import find_gaps
from .._progress import progress_bar
from .._tables.labels import Labels, shown
from .._warn import warn
from .family.tree import FamilyTree, member, parameter_index, parameter_names, prototype
from .lazy_fit import estimate_blocks
from .result import Fit, Fits
from .run import Estimates, estimate
from .search.newton_state import Status
from .verdicts import NO_MAXIMUM, UNDETERMINED_REMEDY, smallest_roots, undetermined_note


def _sensors(family: FamilyTree) -> int | None:
    """Return how many there are, or None if error bars have a column for each of many series."""
    with contextlib.suppress(ValueError):
        return sensor_count(prototype(family))
    return None


def _failure(found: Estimates, i: int) -> str:
    if found.status[i] == Status.CONVERGED:
        return ""
    rises = "the likelihood still rises" + f" by about {found.gain[i]:.2g}" * math.isfinite(
        found.gain[i]
    )
    if found.has_infinity[i]:
        return "the series holds an infinity; mark a missing value with NaN"
    if found.status[i] == Status.DROPPED and not found.steps_with_data[i]:
        return "the series has no data"
    return {
        Status.RUNNING: f"{rises} after {found.iterations[i]} iterations; raise max_iterations",
        Status.STALLED: f"{rises}, but no step finds it; give starts, or fix a parameter",
        Status.UNBOUNDED: NO_MAXIMUM,
        Status.DROPPED: "no start gives a finite likelihood; check for too few data to pin down "
        "a diffuse start, for exact observations that conflict, and for starts of 0",
    }[found.status[i]]


def _listed(marks: Sequence[Any], batch: tuple[int, ...], labels: Labels | None) -> str:
    """Count the marked series, and name the first few."""
    names, marked = labels and labels.series, [i for i, mark in enumerate(marks) if mark]
    listed = [
        shown(names[i]) if names else ", ".join(map(str, np.unravel_index(i, batch)))
        for i in marked[:5]
    ]
    return (
        f"{len(marked)} of {len(marks)} series, "
        f"{', '.join(f'y[{x}]' for x in listed)}{' and more' * (len(marked) > 5)}"
    )


def _tell(
    what: str, notes: list[str], remedy: str, batch: tuple[int, ...], labels: Labels | None
) -> None:
    """Warn once for all series that have a note, with that of the first."""
    if not (first := next(filter(None, notes), "")):
        return
    if batch:
        what += f" for {_listed(notes, batch, labels)}. For the first, {first}. "
        warn(f"{what}Each has its own message. {remedy}".strip())
    else:
        warn(f"{what}: {first}. {remedy}".strip())


def _messages(
    found: Estimates,
    model: Model,
    names: tuple[str, ...],
    batch: tuple[int, ...],
    labels: Labels | None,
) -> list[str]:
    series = range(len(found.value))
    failures = [_failure(found, i) for i in series]
    loose = ["" if failures[i] else undetermined_note(names, found.undetermined[i]) for i in series]
    roots = np.broadcast_to(smallest_roots(model), batch or (1,)).ravel()
    edges = ["a moving average has a root on the unit circle" * bool(x < 1.001) for x in roots]
    _tell("fit has not converged", failures, "", batch, labels)
    _tell("fit has more parameters than it can use", loose, UNDETERMINED_REMEDY, batch, labels)
    remedy = "That is a sign of one difference too many, or of too high an order."
    _tell("fit has ended on the edge of invertibility", edges, remedy, batch, labels)
    capped = [", ".join(itertools.compress(names, marks)) for marks in found.capped]
    capped = [x and f"{x} would go further" for x in capped]
    remedy = "That is a sign of a trend or an undamped wave that the model lacks."
    _tell("fit has ended at the limit of its search", capped, remedy, batch, labels)
    verdicts = (
        f"NOT converged: {failures[i]}"
        if failures[i]
        else f"converged in {found.iterations[i]} iterations"
        for i in series
    )
    notes = zip(verdicts, loose, edges, capped, strict=True)
    return ["; ".join(filter(None, own)) for own in notes]


@np.errstate(over="ignore")  # a variance's variance may be out of range
def _result(
    family: FamilyTree, found: Estimates, like: Array, batch: tuple[int, ...], labels: Labels | None
) -> Fit:
    def beside_y(x: np.ndarray) -> Array:
        return constant(x.reshape((*batch, *x.shape[1:])), like)

    model, names = (
        detach(snapshot_of(member(family, beside_y(found.params)))),
        parameter_names(family),
    )
    model = with_learned_sensors(model, labels)
    messages = _messages(found, model, names, batch, labels)
    converged, lost = found.status == Status.CONVERGED, found.status == Status.DROPPED
    params = beside_y(np.where(lost[:, None], math.nan, found.params))
    cov, errors, size = beside_y(found.cov), beside_y(found.errors), found.steps_with_data
    if not batch:
        value, done = float(found.value[0]), bool(converged[0])
        return Fit(
            params=params,
            model=model,
            log_likelihood=value,
            cov=cov,
            converged=done,
            message=messages[0],
            _names=names,
            _size=int(size[0]),
            _errors=errors,
        )
    unfitted = _listed(list(lost), batch, labels) if lost.any() else None
    model = amended(model, series=None if labels is None else labels.series, unfitted=unfitted)
    text: Any = np.array(messages, object).reshape(batch)
    value, done, size = beside_y(found.value), beside_y(converged) > 0, np.maximum(size, 1)
    return Fits(
        params=params,
        model=model,
        log_likelihood=value,
        cov=cov,
        converged=done,
        message=text,
        _names=names,
        _size=beside_y(size),
        _errors=errors,
    )


def fit_family(
    family: FamilyTree, y: Any, separately: bool, limit: int, method: Method, progress: bool | None
) -> Fit:
    require_method(method)
    if not isinstance(separately, bool):
        raise TypeError(f"separately must be True or False, but got {separately!r}. Pass one.")
    if not parameter_index(family):
        raise ValueError(
            "family must have a parameter to fit, but each free() has size 0. Add one."
        )
    limit = count("max_iterations", limit, 1)
    if is_chunked(y):
        found, like, batch = estimate_blocks(family, y, separately, limit, method, progress)
        return _result(family, found, like, batch, None)
    sensors = _sensors(family)
    model, data, labels, _, bound = meet(family, y, separately=separately and sensors in (1, None))
    if not backend(data).readable(data):
        raise TypeError(
            "y and the family must have values to be fitted, but are traced. Fit outside jit, vmap "
            "and grad; inside, call the family with parameters."
        )
    if not (batch := batch_of(model, y=data.shape[:-2]) if separately else ()):
        find_gaps(data, True, labels)
    with progress_bar(progress, "series", math.prod(batch)) as advance:
        found = estimate(bound, detach(data), separately, limit, method, advance)
    if not batch and not found.steps_with_data[0]:
        raise ValueError("y must hold data to fit, but it is all NaN. Check how it was loaded.")
    if (
        not batch
        and found.status[0] != Status.UNBOUNDED
        and (found.status[0] == Status.DROPPED or found.digit_risk[0])
    ):
        # This raises if the start is not pinned down, and warns if digits are gone.
        log_likelihood(member(bound, constant(found.params[0], data)), data, method=method)
        if found.status[0] == Status.DROPPED:
            raise ValueError(f"y must be possible under the family, but {_failure(found, 0)}.")
    if sensors is None and labels is not None:
        family = for_series(family, labels)
    return _result(family, found, data, batch, labels)
