"""One run from data to estimates: summarise, choose starts, climb, and keep each series' best."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, all_true, namespace
from .._linalg.matrices import broadcast, nan_unless, to_host
from .._model.components import Component
from .._model.description import PART_TYPES, PartType, calls_in
from .._model.gaussians.reading import Priority, read, unify
from .._model.model import Model, batch_of, components_in, sizes_of
from .._model.series import find_gaps
from .._model.time_axis import time_length
from .._progress import Advance
from .family.coordinates import Coordinates
from .family.pick import pick, picked
from .family.slots import Weighs, neutral
from .family.tree import FamilyTree, member, parameter_index, parts_of, prototype, slots_of
from .search.batch_objective import BatchObjective, Members
from .search.newton import maximise
from .search.newton_state import Searches, Status
from .search.standard_errors import covariances
from .starts.screen import candidates, choose_starts
from .starts.statistics import Summary


class Estimates(NamedTuple):
    """NumPy arrays with the series along their first axis."""

    params: np.ndarray
    """Valid even where the status is DROPPED, which here means that there is no likelihood."""
    value: np.ndarray
    cov: np.ndarray
    errors: np.ndarray
    undetermined: np.ndarray
    capped: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    gain: np.ndarray
    digit_risk: np.ndarray
    steps_with_data: np.ndarray
    has_infinity: np.ndarray
    """Such a series is fitted as if it had no data."""


def _part_type(component: Component) -> PartType | None:
    """Return what the part behind a component declares. The user's own arrays have no part."""
    return PART_TYPES.get(component.name)


def _wanders(model: Model) -> bool:
    """Tell whether a part starts diffuse, other than one whose effect keeps to its range."""
    diffuse = model.initial.diffuse
    if diffuse is None:
        return False
    for component in components_in(model).parts:
        part = _part_type(component)
        may_wander = part is None or part.wanders
        if may_wander and not all_true(diffuse[..., component.start : component.stop, :] == 0):
            return True
    return False


def _has_a_mean(model: Model) -> bool:
    for component in components_in(model).parts:
        part = _part_type(component)
        if part is not None and part.offset_is_mean and component.offset is not None:
            return True
    return False


def _lags(family: FamilyTree) -> tuple[int, ...]:
    """Return the differences that take away the unit roots of all parts, or about that."""
    own = [part.lags for part in parts_of(family)]
    if not (lags := max(own, key=len)):
        return (1,) if _wanders(prototype(family)) else ()
    seasons = sorted({lag for x in own for lag in x if lag > 1} - set(lags))
    # A seasonal difference takes away a level too.
    return (*(lags[1:] if seasons and lags[0] == 1 else lags), *seasons)


def _summarise(family: FamilyTree, y: Array, batch: tuple[int, ...], series: int) -> Summary:
    xp = namespace(y)

    def laid_out(x: Array) -> Array:
        return xp.reshape(broadcast(x, batch), (series, -1, *x.shape[-2:]))

    inputs = {}
    for part, arguments in calls_in(family):
        if part.regressors is not None:
            given = read(part.regressors, arguments[part.regressors])[0], Priority.NOTHING
            x = unify({"inputs": given, "y": (y, Priority.DTYPE)})[0][0]
            x = x[:, None] if x.ndim == 1 else x
            inputs[id(arguments)] = laid_out(broadcast(x, (*x.shape[:-2], y.shape[-2]), 1))
    centred = _has_a_mean(prototype(family))
    return Summary(laid_out(y), inputs, _lags(family), centred)


def _weights(family: FamilyTree, data: Summary) -> np.ndarray:
    """Return how much each parameter weighs on the constant and on each input."""
    weights = np.zeros((data.effects.shape[-1], len(parameter_index(family))))
    for slot in slots_of(family):
        if slot.kind.weighs is not None:
            is_constant = slot.kind.weighs is Weighs.CONSTANT
            columns = [0] if is_constant else data.columns[id(slot.arguments)]
            for column, place in zip(
                columns, slot.places(parameter_index(family)).flat, strict=True
            ):
                weights[column, place] += place >= 0
    return weights


def _members(family: FamilyTree, y: Array, batch: tuple[int, ...], separately: bool) -> Members:
    def shared(params: Array, series: np.ndarray) -> tuple[Model, Array]:
        return member(family, params[(slice(None), slice(None), *(None,) * len(batch), ...)]), y

    def own(params: Array, series: np.ndarray) -> tuple[Model, Array]:
        those = picked(family, batch, series) if batch_of(prototype(family)) else family
        return member(those, params), pick(broadcast(y, batch), batch, series)

    return own if separately and batch else shared


def _without_infinities(y: Array, batch: tuple[int, ...]) -> tuple[Array, np.ndarray]:
    """Empty the series that hold one, and mark them."""
    xp = namespace(y)
    spoilt = xp.any(xp.isinf(y), axis=(-2, -1), keepdims=True)
    marks = np.broadcast_to(to_host(spoilt)[..., 0, 0] > 0, batch)
    return nan_unless(~spoilt, y) if marks.any() else y, marks


def _best(s: Searches) -> Searches:
    s = s[np.flatnonzero(s.status != Status.DROPPED)]
    order = np.lexsort((-(s.value + 1e-6 * (s.status == Status.CONVERGED)), s.series))
    return s[order[np.unique(s.series[order], return_index=True)[1]]]


@np.errstate(all="ignore")  # the search checks what it finds
def estimate(
    family: FamilyTree, y: Array, separately: bool, limit: int, method: str, advance: Advance
) -> Estimates:
    """Fit a family that suits y, which has been checked."""
    model, slots, index = prototype(family), slots_of(family), parameter_index(family)
    batch, (n, m), T, p = batch_of(model, y=y.shape[:-2]), sizes_of(model), y.shape[-2], len(index)
    count = math.prod(batch) if separately else 1
    y, has_infinity = _without_infinities(y, batch if separately else y.shape[:-2])
    data = _summarise(family, y, batch, count)
    params, sizes = candidates(slots, index, data)
    coordinates = Coordinates(slots, index, data, params[0], sizes, _weights(family, data))
    flat = 0 if model.initial.diffuse is None else model.initial.diffuse.shape[-1]
    copies = math.prod(batch) // count
    varying = max(map(time_length, (model.transition, model.observation)))
    held = (n + m) ** 2 * (2 * T + 4 * (p + 1) * varying) * copies
    build = _members(family, y, batch, separately)
    objective = BatchObjective(
        build, coordinates, y, data.data_rounding, held, method, find_gaps(y, True)
    )
    objective.on_pass = lambda: advance(0, "choosing starts")
    entries, finished = np.maximum(1, data.entries - flat * copies), 0
    given = np.array([entry.start is not None for entry in index])
    x, series = choose_starts(
        objective, coordinates, params, given, np.flatnonzero(data.entries), entries
    )

    def report(s: Searches) -> None:
        nonlocal finished
        running = (s.status == Status.RUNNING) & (s.iterations < limit)
        before, finished = finished, count - len(np.unique(s.series[running]))
        remark = f"iteration {s.iterations.max()}"
        remark += f", log-likelihood {np.fmax.reduce(s.value):.4f}" * (count == 1)
        objective.on_pass = lambda: advance(0, remark)
        advance(finished - before, remark)

    found = Estimates(
        params=np.tile(neutral(slots, index), (count, 1)),
        value=np.full(count, math.nan),
        cov=np.full((count, p, p), math.nan),
        errors=np.full((count, p), math.nan),
        undetermined=np.zeros((count, p), bool),
        capped=np.zeros((count, p), bool),
        status=np.full(count, Status.DROPPED),
        iterations=np.zeros(count, int),
        gain=np.zeros(count),
        digit_risk=np.zeros(count),
        steps_with_data=data.steps_with_data,
        has_infinity=np.count_nonzero(has_infinity.reshape(count, -1), axis=1) > 0,
    )
    if not len(x):
        return found
    if len((s := _best(maximise(objective, x, series, entries, data.typical, limit, report))).x):
        values = (
            coordinates.natural(s.x, s.series),
            s.value,
            *covariances(objective, s),
            coordinates.capped(s.x),
        )
        ends = s.status, s.iterations, s.gain, s.digit_risk
        for whole, part in zip(found, values + ends, strict=False):
            whole[s.series] = part
    return found
