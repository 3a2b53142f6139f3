"""Building a model or a family again from its description, for the steps at hand."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._backend import HOST, backend
from .._linalg.matrices import in_sequence
from .._linalg.timelines import expand, window
from .._model.description import PART_TYPES, Arguments, PartType, description_of, with_ingredients
from .._model.fields import get_field, with_fields
from .._model.gaussians.nonlinear import Nonlinear
from .._model.gaussians.reading import Input, Priority, gather, unify
from .._model.model import Model, with_description, with_priority
from .._model.time_axis import during, time_length
from .._tables.labels import Labels
from .._tables.lookup import are_all_found
from .regression_rows import rows_of_forecast
from .rows import index_of, rows_at, rows_of_data
from .span import Span

Change: TypeAlias = Callable[[PartType, Arguments], Arguments]
"""Returns those arguments of a part that are to change."""


def as_before(made: Model, source: Model) -> Model:
    """Give a model that was just built the dtype, the replaced fields and the labels of `source`.

    The description's arrays may be NumPy's where the model's are not: JAX builds on NumPy's views,
    and EM and `load` convert a whole model.
    """
    description = description_of(source)
    sample = source.initial._mean
    is_plain = backend(sample) is HOST and sample.dtype == np.float64
    if is_plain and not description.is_amended:
        return made

    priority = source._priority if is_plain else Priority.DTYPE
    named = {"the inputs and times": (made, made._priority), "the model": (source, priority)}
    (made, source), _ = unify(named)
    priority = max(made._priority, source._priority)
    made = with_fields(made, {name: get_field(source, name) for name in description.replaced})
    new_call = description_of(made).arguments
    return with_description(
        with_priority(made, priority), dataclasses.replace(description, arguments=new_call)
    )


def rebuilt(source: Any, change: Change, own_arrays: Callable[[Model], Model]) -> Any:
    """Call the parts behind a model or a family again, with the arguments that `change` returns.

    `own_arrays` is applied to the models whose parts hold no data along time, or that no part has
    made. So `change` reaches a part only if that, or a part beside it, declares `for_steps`.
    Whatever nothing changes in stays the same object.
    """
    description = description_of(source)
    if isinstance(source, Model) and not description.facts.depends_on_steps:
        return own_arrays(source)
    assert description.part is not None
    part = PART_TYPES[description.part]

    arguments = with_ingredients(description, lambda x: rebuilt(x, change, own_arrays))
    arguments.update(change(part, arguments))
    if all(value is description.arguments[name] for name, value in arguments.items()):
        return source
    made = part.make(**arguments)
    return as_before(made, source) if isinstance(source, Model) else made


# Arrays and functions of the user's own


def _cut(conditional: Any, shift: int, span: Span) -> Any:
    """Cut a stream's steps out of a conditional, which has `shift` entries fewer than steps."""
    if span.stream is None or time_length(conditional) <= 1:
        return conditional
    available = time_length(conditional) + shift
    steps = span.by_position(
        "What varies in time", available, with_future=True, remedy="Build the model for more steps."
    )
    return during(conditional, steps.start, max(steps.start + 1, steps.stop - shift))


def _given_rows(function: Nonlinear, span: Span) -> Input:
    """Take a function's columns of `inputs=`: a row for each step ahead, or else for each of y."""
    assert span.inputs is not None
    given = span.inputs.take(None, function._inputs.shape[-1])
    if span.future is not None:
        return rows_of_forecast(given, span)
    if given.array.shape[-2] == span.length:
        return given
    places = rows_of_data(index_of(given), span)
    if not are_all_found(places):
        raise ValueError(
            f"inputs must have a row for each of the {span.length} steps of y, but has "
            f"{given.array.shape[-2]}. Row t belongs to step t, and drives the transition into it."
        )
    return rows_at(given, places)


def _with_given_inputs(function: Nonlinear, shift: int, span: Span) -> Nonlinear:
    """Give a function its rows of `inputs=`.

    Row t belongs to step t. An observation has an entry for each step, so its `shift` is 0. A
    transition has one for each step but the first, so its `shift` is 1:

        steps          lead    y_0    y_1        y_0    y_1    ahead
        observation    any     u_0    u_1        own    own    u_0
        transition             u_0    u_1               own    u_0
                       (a stream's block)        (a forecast)

    A whole series is like the block without its lead, so its transition drops u_0.
    """
    (rows,), priority = gather(inputs=_given_rows(function, span))
    named = {"the model": (function, function._priority), "inputs": (rows[..., None, :], priority)}
    (function, rows), priority = unify(named)

    if span.lead:  # a stream's latest step has no more data, so any row will do for it
        earlier = expand(window(rows, 0, 1), 1 - shift)
        inputs = in_sequence([earlier, rows])
    elif span.future is not None:
        count = span.length - shift
        earlier = function._inputs
        if earlier.shape[-3] == 1:
            earlier = expand(earlier, count)
        earlier = earlier[..., : min(count, earlier.shape[-3]), :, :]
        inputs = in_sequence([earlier, rows])
    else:
        inputs = rows[..., min(shift, span.length - 1) :, :, :]

    noise = _cut(function._replace(_inputs=None), shift, span)._noise
    return function._replace(_inputs=inputs, _noise=noise, _priority=priority, _flat_inputs=False)


def _own_arrays_for(model: Model, span: Span) -> Model:
    """Suit a model that is not built again: cut its arrays, and hand its functions their inputs."""
    suited = {}
    takes_inputs = False
    for name, shift in (("transition", 1), ("observation", 0)):
        conditional = getattr(model, name)
        has_inputs = isinstance(conditional, Nonlinear) and conditional._inputs is not None
        if has_inputs and span.inputs is not None:
            suited[name] = _with_given_inputs(conditional, shift, span)
            takes_inputs = True
        else:
            suited[name] = _cut(conditional, shift, span)

    if takes_inputs:  # which may have another framework or dtype
        return Model(model.initial, suited["transition"], suited["observation"], names=model.names)
    if suited["transition"] is model.transition and suited["observation"] is model.observation:
        return model
    return model._replace(**suited)


# The two reasons to build again


def for_span(source: Any, span: Span) -> Any:
    """Return a model or a family whose entries in time are those of the span."""

    def change(part: PartType, arguments: Arguments) -> Arguments:
        return {} if part.for_steps is None else part.for_steps(arguments, span)

    suited = rebuilt(source, change, lambda model: _own_arrays_for(model, span))
    if span.inputs is not None:
        span.inputs.require_used()
    if span.future is not None:
        span.future.require_used()
    return suited


def for_series(source: Any, labels: Labels) -> Any:
    """Return a model or a family for a table with a series in each column. It keeps all rows."""

    def change(part: PartType, arguments: Arguments) -> Arguments:
        return {} if part.for_series is None else part.for_series(arguments, labels)

    return rebuilt(source, change, lambda model: model)
