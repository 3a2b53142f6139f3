"""Reading from a family how its data are to be summarised.

The family tells how y must be differenced to be roughly stationary, which inputs it is regressed
on, and whether it has a mean. `statistics.py` then does the arithmetic.
"""

from __future__ import annotations

import math

import numpy as np

from ..._backend import Array, all_true, namespace
from ..._linalg.matrices import broadcast, constant
from ..._model.components import Component
from ..._model.description import PART_TYPES, PartType, calls_in
from ..._model.gaussians.reading import Priority, read, unify
from ..._model.model import Model, components_in
from ..._model.waves import waves_of
from ..family.slots import FIXED, Weighs
from ..family.tree import FamilyTree, parameter_index, parts_of, prototype, slots_of
from .statistics import Summary

_NO_PART = 0
"""The key of inputs that belong to no regression. It is the `id` of no object."""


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
    """Tell whether some part has an offset that stands for the mean of y."""
    for component in components_in(model).parts:
        part = _part_type(component)
        if part is not None and part.offset_is_mean and component.offset is not None:
            return True
    return False


def _differencing_lags(family: FamilyTree) -> tuple[int, ...]:
    """Return the lags of differences that roughly take away the unit roots of all parts.

    They are those of the part that needs most, and any further seasons of the other parts.
    """
    by_part = [part.lags for part in parts_of(family)]
    lags = max(by_part, key=len)
    if not lags:
        return (1,) if _wanders(prototype(family)) else ()

    seasons = {lag for own in by_part for lag in own if lag > 1}
    further_seasons = sorted(seasons - set(lags))
    if further_seasons and lags[0] == 1:
        lags = lags[1:]  # A seasonal difference takes away a level too.
    return (*lags, *further_seasons)


def _inputs_beside(y: Array, name: str, value: object) -> Array:
    """Read a regression's inputs as (..., T, columns), in the framework and dtype of y."""
    given, _ = read(name, value)
    (inputs, _), _ = unify({"inputs": (given, Priority.NOTHING), "y": (y, Priority.DTYPE)})
    if inputs.ndim == 1:
        inputs = inputs[:, None]
    return broadcast(inputs, (*inputs.shape[:-2], y.shape[-2]), core=1)


def _known_waves(family: FamilyTree, lags: tuple[int, ...], y: Array) -> Array | None:
    """Return the waves, (T, columns), that would hide a free period in the periodogram, if any.

    They are those of the other parts that the differences at these `lags` leave in.
    """
    if not any(slot.kind.is_period for slot in slots_of(family)):
        return None
    frequencies = [
        2 * math.pi * j / waves.period
        for waves in waves_of(family)
        if waves.period not in lags
        for j in range(1, waves.harmonics + 1)
    ]
    if not frequencies:
        return None
    angles = np.outer(np.arange(y.shape[-2]), frequencies)
    return constant(np.hstack([np.cos(angles), np.sin(angles)]), y)


def summary_for(family: FamilyTree, y: Array, batch: tuple[int, ...], fits: int) -> Summary:
    """Summarise y for each of so many `fits`: one for the whole batch, or one for each series."""
    xp = namespace(y)

    def by_fit(x: Array) -> Array:
        return xp.reshape(broadcast(x, batch), (fits, math.prod(batch) // fits, *x.shape[-2:]))

    inputs = {}
    for part, arguments in calls_in(family):
        if part.regressors is not None:
            own = _inputs_beside(y, part.regressors, arguments[part.regressors])
            inputs[id(arguments)] = by_fit(own)
    lags = _differencing_lags(family)
    waves = _known_waves(family, lags, y)
    if waves is not None:
        # As further inputs, the waves are taken out of the residuals, in which periods are sought.
        inputs[_NO_PART] = by_fit(waves)
    return Summary(by_fit(y), inputs, lags, has_mean=_has_a_mean(prototype(family)))


def effect_weights(family: FamilyTree, data: Summary) -> np.ndarray:
    """Return the matrix, (effects, p), that maps the parameters to the summary's `effects`.

    An entry counts how often a parameter is the constant, or the coefficient of that input.
    """
    index = parameter_index(family)
    weights = np.zeros((data.effects.shape[-1], len(index)))
    for slot in slots_of(family):
        if slot.kind.weighs is None:
            continue
        is_constant = slot.kind.weighs is Weighs.CONSTANT
        effects = [0] if is_constant else data.columns[id(slot.arguments)]
        for effect, place in zip(effects, slot.places(index).flat, strict=True):
            if place != FIXED:
                weights[effect, place] += 1
    return weights
