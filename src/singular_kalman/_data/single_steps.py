"""Reading the length and the inputs of a stream's single step, for the rules of its model's parts.

Nothing here raises an error of its own. Whatever is unusual gives None, and the step then takes the
general way, which builds the model again and names any fault.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, all_true, backend, is_array, namespace, tracked
from .._model.description import Facts
from .._model.gaussians.reading import Input, Priority, read, take, unify
from .._model.step_rules import ClockRule, StepRule
from .._tables.labels import labels_of
from .given_inputs import as_columns
from .regression_rows import inputs_for
from .span import Span
from .stream_labels import StreamLabels
from .stream_meeting import warn_of_rows
from .time_rows import times_for
from .times import Times, intervals


def _suited(given: Input, like: Array) -> Array | None:
    """Convert numbers to the form of y. Returns None if they are not finite, or would change y."""
    named = {"y": (like, Priority.DTYPE), "the step": (given.array, given.priority)}
    (y, array), _ = unify(named)
    if y is not like or tracked(array) or not all_true(namespace(array).isfinite(array)):
        return None
    return array


def row_of_inputs(inputs: Any, count: int, like: Array) -> Array | None:
    """Return a bare number, list or array of `count` inputs as a new row, (1, 1, count)."""
    if not (is_array(inputs) or type(inputs) in (list, tuple) or isinstance(inputs, float)):
        return None
    try:
        array, priority = read("inputs", inputs)
        row = _suited(Input(array=array, priority=priority), like)
    except (TypeError, ValueError):
        return None
    if row is None or math.prod(row.shape) != count or row.ndim > 1:
        return None
    row = backend(row).copy(row)  # The user may write to the original.
    return namespace(row).reshape(row, (1, 1, count))


class BareSteps:
    """Reads the updates that bring a float for `time=`, bare `inputs=`, and no labels."""

    def __init__(self, rules: Sequence[StepRule], facts: Facts) -> None:
        self.rules = rules
        self.input_count = sum(x.width for x in rules if not isinstance(x, ClockRule))
        self.has_clock = bool(facts.clocks)
        clocks_are_plain = all(x.times is None and x.unit is None for x in facts.clocks)
        # Labelled inputs may be looked up by the time, so they need the general way.
        self.applies = clocks_are_plain and not (self.has_clock and facts.inputs)

    def read(
        self, time: Any, inputs: Any, known: StreamLabels, like: Array
    ) -> tuple[list[Any], StreamLabels] | None:
        """Return a value for each rule, and the stream's labels after the step."""
        if not self.applies or known.calendar.tail:
            return None
        has_time = time is not None
        has_inputs = inputs is not None
        if has_time != self.has_clock or has_inputs != (self.input_count > 0):
            return None

        length = None
        if self.has_clock:
            length = _time_since(known.time, time)
            if length is None:
                return None
            known = known._replace(time=Times(array=np.array([time]), priority=Priority.NOTHING))
        row: Array = None
        if inputs is not None:
            row = row_of_inputs(inputs, self.input_count, like)
            if row is None:
                return None

        values = []
        taken = 0
        for rule in self.rules:
            if isinstance(rule, ClockRule):
                values.append(length)
            else:
                values.append(row[..., taken : taken + rule.width])
                taken += rule.width
        return values, known


def _time_since(latest: Times | None, time: Any) -> float | None:
    """Return the step's length, if both times are plain floats and in the right order."""
    if latest is None or not isinstance(time, float) or latest.priority is not Priority.NOTHING:
        return None
    if type(latest.array) is not np.ndarray or latest.array.dtype != np.float64:
        return None
    length = float(time) - latest.array.item()
    return length if 0 <= length < math.inf else None


def values_in_span(rules: Sequence[StepRule], span: Span, like: Array) -> list[Any] | None:
    """Return a value for each rule, for a single step whose labels have been met."""
    if span.inputs is not None:
        span = dataclasses.replace(span, inputs=span.inputs.afresh())
    values = []
    facts = Facts()
    try:
        for rule in rules:
            if isinstance(rule, ClockRule):
                times = times_for(rule.clock.times, rule.clock.unit, span, may_start_later=True)
                length = _suited(intervals(times, rule.clock.unit), like)
                values.append(None if length is None else float(length[-1, 0]))
                facts = facts._replace(clocks=(*facts.clocks, rule.clock._replace(times=times)))
                continue
            rows = as_columns(take("inputs", inputs_for(rule.inputs, span)))
            values.append(_last_row(rows, like))
            labels = labels_of(rows)
            if labels is not None and labels.index is not None:
                facts = facts._replace(inputs=(*facts.inputs, labels))
        if span.inputs is not None:
            span.inputs.require_used()
    except (TypeError, ValueError):
        return None
    if any(value is None for value in values):
        return None
    warn_of_rows(facts, span, span.lead)
    return values


def _last_row(rows: Input, like: Array) -> Array | None:
    if rows.array.ndim > 2:
        return None
    row = _suited(rows._replace(array=rows.array[None, -1:, :]), like)
    if row is None:
        return None
    return backend(row).copy(row)  # The user may write to the original.
