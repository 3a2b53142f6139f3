"""Sensors that read counts, or whose noise has heavy tails.

Each part takes a model, and gives some of its sensors a law; see `_model/laws`. The states and the
matrices stay as they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backend import Array, all_true, namespace
from .._data.exposure_rows import as_table, exposure_for, exposure_for_series
from .._data.span import Span
from .._fitting.family import regions
from .._fitting.family.free import as_cells, holds_free
from .._fitting.family.slots import Kind, Slot
from .._fitting.family.tree import FamilyTree, prototype
from .._fitting.starts.statistics import Summary
from .._linalg.matrices import nan_unless
from .._model.description import Arguments, Facts
from .._model.gaussians.checks import first_index, number_at
from .._model.gaussians.reading import Input, gather, take, unify
from .._model.laws.counts import Binomial, NegativeBinomial, Poisson
from .._model.laws.law import Law
from .._model.laws.laws import Laws
from .._model.laws.student import Student
from .._model.model import (
    Model,
    batch_of,
    laws_of,
    sensor_count,
    with_laws,
    with_priority,
    without_steps,
)
from .._model.time_axis import time_length
from .._tables.labels import Labels, entry
from ._arguments import DISTRIBUTION, SETTING, TABLE
from ._checks import expect_model, number, require_above, require_sensors, vector
from ._guesses import for_all_series
from ._making import Fitting, part

# The starts of a fit. The values are empirical.
_DISPERSIONS = (10.0, 1.0, 100.0)
_DEGREES = (4.0,)
_SHARES_OF_THE_SPREAD = (1 / 2, 1 / 8)

_ABOVE_ZERO = regions.Above(0.0)


# Reading the arguments


def _free_sensors(model: Model | FamilyTree, sensors: Any) -> list[int]:
    """Return the chosen sensors. By default they are all that have no law yet."""
    member = prototype(model) if isinstance(model, FamilyTree) else model
    m = sensor_count(member)
    laws = laws_of(member)
    taken = [] if laws is None else laws.sensors
    if sensors is None:
        chosen = [i for i in range(m) if i not in taken] or list(range(m))
    else:
        chosen = require_sensors(
            "sensors", sensors if isinstance(sensors, Sequence) else [sensors], m
        )

    twice = [i for i in chosen if i in taken]
    if twice:
        raise ValueError(
            f"sensors must still be Gaussian, but sensor {twice[0]} already reads counts or has "
            "heavy tails. Give each of these parts its own with sensors=."
        )
    return chosen


def _parameter(name: str, x: Array, k: int) -> Array:
    """Check a positive number, or one for each of k sensors. Return it as (..., 1, 1 or k)."""
    if x is None or k == 1 or math.prod(x.shape[-2:]) == 1:
        as_row = number(name, x)
    else:
        as_row = vector(name, x).mT
        if as_row.shape[-1] != k:
            raise ValueError(
                f"{name} must be one number, or one for each of the {k} sensors, but has "
                f"{as_row.shape[-1]}. Pick the sensors with sensors=."
            )
    require_above(name, as_row, 0)
    return nan_unless(as_row > 0, as_row)  # A traced value has passed the check.


def _require_valid_table(name: str, x: Array, labels: Labels | None) -> Array:
    """Refuse an exposure or trials that cannot be. Where those are traced, make them NaN."""
    xp = namespace(x)
    if name == "exposure":
        is_wrong = x <= 0
        need = "positive"
        remedy = "Where nothing was exposed, put NaN, and in y too. Pass the exposure, not its log."
    else:
        is_wrong = (x < 0) | (xp.abs(x - xp.round(x)) > 0)
        need = "whole numbers from 0 up"
        remedy = "Mark missing ones with NaN, and y there too."
    if all_true(~is_wrong) is False:
        where = first_index(is_wrong)
        raise ValueError(
            f"{name} must be {need}, but {entry(name, where, labels)} is "
            f"{number_at(x, where):.12g}. {remedy}"
        )
    return nan_unless(~is_wrong, x)


def _table(name: str, given: Input, x: Array, k: int) -> Array:
    """Check an exposure or trials for k sensors. Return it as (..., time, 1, 1 or k)."""
    if 0 in x.shape:
        raise ValueError(f"{name} must be a number, or be shaped like y, but is empty. Fill it in.")
    x = _require_valid_table(name, x, given.labels)
    if x.ndim == 0:
        return x[None, None]

    x = as_table(given._replace(array=x), k).array
    has_column_for_each_series = k == 1 and x.ndim == 2 and given.labels is not None
    if x.shape[-1] > 1 and has_column_for_each_series:
        x = x.mT[..., None]
    if x.shape[-1] not in (1, k):
        raise ValueError(
            f"{name} must have one column, or one for each of the {k} sensors that it is for, but "
            f"has shape {tuple(x.shape)}. For a batch of series it is (series, T, 1), like y."
        )
    return x[..., None, :]


def _with_law(model: Model, kind: type[Law], sensors: Any, **values: Any) -> Model:
    """Give the sensors a law of this kind, whose parameters have the names of `values`."""
    expect_model(model)
    chosen = _free_sensors(model, sensors)
    for name, value in values.items():
        if value is None:
            raise TypeError(f"{name} must be a number or an array, but got None. Give its value.")
    arrays, priority = gather([kind.known or ""], **values)
    parameters = {
        name: _table(name, take(name, values[name]), x, len(chosen))
        if name == kind.known
        else _parameter(name, x, len(chosen))
        for name, x in zip(values, arrays, strict=True)
    }
    law = kind(sensors=tuple(chosen), **parameters)
    (model, law), priority = unify({"model": (model, model._priority), kind.name: (law, priority)})

    if kind.known is not None:
        known = getattr(law, kind.known)
        steps = 1 if known.ndim == 2 else known.shape[-3]
        if len({steps, time_length(model.observation)} - {1}) > 1:
            # Both are cut to the steps of y once those are known.
            model = without_steps(model)
            law = law._replace(**{kind.known: known[..., :0, :, :]})

    earlier = laws_of(model)
    groups = (law,) if earlier is None else (*earlier.groups, law)
    made = with_laws(with_priority(model, priority), Laws(groups=groups))
    batch_of(made)
    return made


# What the parts declare


def _positive(
    name: str, arguments: Arguments, options: Callable[[Summary, list[int]], np.ndarray]
) -> Kind:
    """Describe a positive parameter. `options` gives (series, options, k) for the k sensors."""
    value = arguments[name]
    is_for_each_sensor = holds_free(value) and as_cells(name, value).ndim > 0

    def guess(slot: Slot, data: Summary) -> np.ndarray:
        by_sensor = options(data, _free_sensors(arguments["model"], arguments["sensors"]))
        if slot.shape == by_sensor.shape[-1:]:
            return by_sensor
        common = np.exp(np.log(by_sensor).mean(axis=-1))
        return common[..., None] if is_for_each_sensor else common

    return Kind(rank=1 if is_for_each_sensor else 0, region=_ABOVE_ZERO, guess=guess)


def _usual(values: Sequence[float]) -> Callable[[Summary, list[int]], np.ndarray]:
    return lambda data, sensors: for_all_series(np.outer(values, np.ones(len(sensors))), data)


def _likely_scales(data: Summary, sensors: list[int]) -> np.ndarray:
    return np.sqrt(data.spread[:, None, sensors]) * np.array(_SHARES_OF_THE_SPREAD)[:, None]


def _law_part(kind: type[Law], **options: Callable[[Summary, list[int]], np.ndarray]) -> Any:
    """Return the decorator of a law's part. `options` has the starts of each free parameter."""
    known = kind.known

    def fitting(arguments: Arguments) -> Fitting:
        kinds = {name: _positive(name, arguments, own) for name, own in options.items()}
        remedy = "It is data. For an unknown level, give the model a level or a mean."
        return Fitting(kinds=kinds, remedies={} if known is None else {known: remedy})

    def facts(arguments: Arguments, facts: Facts) -> Facts:
        return facts._replace(laws=(*facts.laws, kind.name))

    def for_steps(arguments: Arguments, span: Span) -> Arguments:
        assert known is not None
        sensors = _free_sensors(arguments["model"], arguments["sensors"])
        return {known: exposure_for(known, arguments[known], sensors, span)}

    def for_series(arguments: Arguments, labels: Labels) -> Arguments:
        assert known is not None
        return {known: exposure_for_series(known, arguments[known], labels)}

    roles = {"model": DISTRIBUTION, "sensors": SETTING}
    declared: dict[str, Any] = {}
    if known is not None:
        roles[known] = TABLE
        declared = {"for_steps": for_steps, "for_series": for_series}
    return part(
        fitting,
        arguments=roles,
        is_component=False,
        takes_laws=True,
        facts=facts,
        vectors=tuple(options),
        has_timeless_start=True,
        **declared,
    )


# The parts


@_law_part(Poisson)
def poisson(model: Model, *, exposure: Any = 1.0, sensors: Sequence[int] | None = None) -> Model:
    """Let sensors read Poisson counts, whose mean is `exposure` × exp(what they read in `model`).

    Estimates are Laplace's approximation. The `observations` of results, their tables and plots,
    and draws of y are counts. States, signals and components stay on the scale of logs. Any noise
    of the model's sensors is part of the log of the rate, and so spreads the counts further.

    Apply this part last. Only those that give other sensors a law can follow it.

    Parameters
    ----------
    exposure : number, or (*batch, T, k)
        The population, time or area at risk, for the k sensors. A flat array runs along time,
        unless it has an entry for each of several sensors. A table meets y by label. A forecast
        needs its later rows, from here or from its `inputs=`.
    sensors : sequence of int, optional
        Their positions. By default they are all that are still Gaussian.
    """
    return _with_law(model, Poisson, sensors, exposure=exposure)


@_law_part(NegativeBinomial, dispersion=_usual(_DISPERSIONS))
def negative_binomial(
    model: Model, dispersion: Any, *, exposure: Any = 1.0, sensors: Sequence[int] | None = None
) -> Model:
    """Let sensors read counts with the mean μ of `poisson`, and the variance μ + μ² / `dispersion`.

    `dispersion` is one number, or one for each of the sensors, and may be `free()`. It is 1 / α in
    statsmodels. All else is as for `poisson`, which is the limit of a large dispersion.
    """
    return _with_law(model, NegativeBinomial, sensors, exposure=exposure, dispersion=dispersion)


@_law_part(Binomial)
def binomial(model: Model, trials: Any, *, sensors: Sequence[int] | None = None) -> Model:
    """Let sensors count the successes in so many `trials`. In `model` they read the log-odds.

    `trials` takes the forms of `poisson`'s exposure, and all else is as there too. It is 1 for
    yes-or-no data. An entry with 0 trials counts as missing.
    """
    return _with_law(model, Binomial, sensors, trials=trials)


@_law_part(Student, degrees=_usual(_DEGREES), scale=_likely_scales)
def student(
    model: Model, degrees: Any, scale: Any, *, sensors: Sequence[int] | None = None
) -> Model:
    """Add Student's t noise to sensors, whose heavy tails let the estimates pass over outliers.

    The noise is `scale` times a t with so many `degrees` of freedom, of which 4 is a usual choice.
    Each is one number, or one for each of the sensors, and may be `free()`. The noise comes on top
    of any that the model has, so leave `parts.noise` out.

    Estimates are approximations around a local mode. `sensors` and the order of parts are as for
    `poisson`.
    """
    return _with_law(model, Student, sensors, degrees=degrees, scale=scale)
