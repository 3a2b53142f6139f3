"""The way in for a stream: a block of data meets the stream's model, and what it has seen so far.

A stream walks along a model that varies in time, and simply cuts out the entries of the steps at
hand. The model is built again only where that will not do: for open times, for `inputs=`, and
where labels point to other rows than the steps' numbers. `single_steps.py` spares most single steps
that as well.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array
from .._model.description import Facts, description_of, facts_of
from .._model.gaussians.distributions import Gaussian
from .._model.gaussians.reading import Input, take
from .._model.model import Model, awaits_steps, varies_in_time
from .._model.series import steps_of
from .._model.time_axis import during, time_length
from .._tables.continue_index import is_row_numbers
from .._tables.labels import Labels, is_table, order_of
from .columns import as_batch, in_order_of_header
from .future import FORGOTTEN, Future
from .given_inputs import GivenInputs
from .label_warnings import (
    ROWS_AHEAD,
    warn_of_clocks,
    warn_of_dates,
    warn_of_inputs,
    warn_of_spelt_dates,
)
from .rebuild import for_span
from .rows import index_of, rows_of_data
from .span import Calendar, Position, Span
from .stream_labels import (
    StreamLabels,
    after_block,
    in_order_of_stream,
    labels_of_row,
    times_as_index,
)
from .time_rows import indexes_of_times
from .times import Times, join_times, take_times


class Offer(NamedTuple):
    """The arguments of `Stream.update` or `Stream.extend`."""

    y: Any
    is_row: bool
    """Whether y is a single step, as for `update`."""
    transition: Any
    observation: Any
    times: Any
    inputs: Any


class Block(NamedTuple):
    """A block whose labels have been met. A distribution that is None is the model's own."""

    y: Input
    """(*batch, T, m), or flat for a single sensor."""
    is_row: bool
    """Whether the user gave y as a single step."""
    known: StreamLabels
    """The stream's labels after the block."""
    transition: Any
    observation: Any
    initial: Gaussian | None = None
    """The start, for a first block whose model has been built again."""
    span: Span | None = None
    """Its steps, or None if it had no labels, times or inputs to meet."""


def as_one_step(row: Array) -> Array:
    """Make one observation, (*batch, m) or a single number, a block of shape (*batch, 1, m)."""
    return row[None, None] if row.ndim == 0 else row[..., None, :]


def _take_y(offer: Offer, known: StreamLabels) -> Input:
    """Read y as a block of steps, with the labels of a table or of a pandas row."""
    y = offer.y
    if offer.is_row and hasattr(y, "_fields") and offer.observation is None and known.columns:
        order = order_of(y._fields, known.columns)  # a named tuple, as from `itertuples`
        if order is not None:
            y = [y[i] for i in order]
    block = take("y", y)
    if block.header is not None and offer.observation is None:
        block = in_order_of_header(block, known.columns)
    if not offer.is_row:
        return block
    row = as_one_step(block.array)
    labels = labels_of_row(y, row, known.calendar) if is_table(y) else None
    return Input(array=row, priority=block.priority, labels=labels)


def _times_of_block(model: Model, offer: Offer, index: Any, T: int, latest: Times | None) -> Times:
    """Return the time of the stream's latest step, if it has one, and those of the T new ones."""
    name = "time" if offer.is_row else "times"
    given = offer.times
    if not facts_of(model).has_open_times:
        raise ValueError(
            f"{name} is for a model whose times were left open, but this one's were not. "
            f"Build its continuous parts with times=None. {FORGOTTEN}"
        )
    if given is None:
        if is_row_numbers(index):
            raise ValueError(
                f"{name} must be given, since the model's times were left open, but is None. "
                f"Pass {name}=, or a pandas table whose index holds the times."
            )
        given = index
        name = "y.index"
    times = take_times(name, given)
    count = times.array.shape[0]
    if count != T:
        raise ValueError(
            f"{name} must hold one time for each of the {T} steps of y, but has {count}. "
            "Correct one of them."
        )
    joined = join_times(latest, times, name)
    _warn_of_spelt_dates(model, joined)
    return joined


def _warn_of_spelt_dates(model: Model, times: Times) -> None:
    for clock in facts_of(model).clocks:
        if clock.times is None and warn_of_spelt_dates(times, clock.unit):
            return


def _is_in_step(model: Model, span: Span) -> bool:
    """Tell whether the model's entries for these steps are those at the steps' own numbers."""
    if awaits_steps(model):
        return False
    assert span.stream is not None
    if span.labels is None and not span.stream.calendar.tail:
        return True
    facts = facts_of(model)
    if facts.error_bars or facts.laws:  # whose tables may have to be put in order, too
        return False

    indexes = [labels.index for labels in facts.inputs]
    for clock in facts.clocks:
        if clock.times is not None:
            indexes += indexes_of_times(clock.times, span)
    numbers = np.arange(span.done, span.stop())
    for index in indexes:
        places = rows_of_data(index, span)
        if places is not None and not np.array_equal(places, numbers):
            return False
    return True


def warn_of_rows(facts: Facts, span: Span, first_row: int) -> None:
    """Warn where the inputs or the dates that the stream walks along are not those of y."""
    if not is_row_numbers(span.index):
        warn_of_inputs(facts.inputs, span.index, first_row)
        warn_of_dates(facts.clocks, span.index, first_row)


def _labels_of_steps(
    model: Model, offer: Offer, y: Input, given: GivenInputs | None, calendar: Calendar, done: int
) -> tuple[Any, Calendar]:
    """Return the index of a block, if it has one, and the stream's calendar after it.

    The labels are those of y, or else its times, or else the dates of its inputs.
    """
    has_own_steps = offer.transition is not None or facts_of(model).has_open_times
    index = index_of(y)
    if is_row_numbers(index) and offer.times is not None:
        stamps = times_as_index(model, offer.times)
        if stamps is not None:
            return stamps, Calendar(tail=(stamps[-1],), until=done + len(stamps))
    if is_row_numbers(index) and given is not None and given.dates() is not None:
        index = given.dates()

    if not is_row_numbers(index) and len(index) > 0:
        return index, after_block(calendar, done, index, model, has_own_steps)
    if has_own_steps:
        return index, calendar._replace(counts_on=False)
    return index, calendar


def _needs_meeting(model: Model, known: StreamLabels, offer: Offer, y: Input) -> bool:
    """Tell whether there are any labels, times or inputs to meet. Most updates have none."""
    if y.labels is not None or offer.times is not None or offer.inputs is not None:
        return True
    interrupts_calendar = offer.transition is not None and bool(known.calendar.tail)
    return interrupts_calendar or facts_of(model).depends_on_steps


def meet_block(
    model: Model, known: StreamLabels, count_steps: Callable[[], int | None], offer: Offer
) -> Block:
    """Meet the labels, times and inputs of a block.

    `count_steps` returns the number of earlier steps, or None if that is traced.
    """
    y = _take_y(offer, known)
    if not _needs_meeting(model, known, offer, y):
        return Block(
            y=y,
            is_row=offer.is_row,
            known=known,
            transition=offer.transition,
            observation=offer.observation,
        )

    done = count_steps()
    T = steps_of(y.array)
    before = known
    if y.labels is not None and offer.observation is None:
        y, known = in_order_of_stream(y, known, model)
        if description_of(model).series is not None and y.array.ndim == 2:
            y = as_batch(y)

    times = None
    needs_times = offer.transition is None and facts_of(model).has_open_times
    if needs_times or offer.times is not None:
        times = _times_of_block(model, offer, index_of(y), T, before.time)
    known = known._replace(time=None if times is None else times.latest())

    given = None if offer.inputs is None else GivenInputs(offer.inputs, T)
    if done is not None:
        index, calendar = _labels_of_steps(model, offer, y, given, known.calendar, done)
        known = known._replace(calendar=calendar)
        if index is not index_of(y):
            labels = y.labels or stream_columns(model, known) or Labels(index=None, columns=("y",))
            y = y._replace(labels=dataclasses.replace(labels, index=index))
    if needs_times and done and before.time is None:
        raise ValueError(
            "The step before must have a time too, but was given a transition alone. "
            "Pass time= beside each transition=."
        )

    position = Position(
        done=1 if done is None else done,
        calendar=before.calendar,
        times=times,
        is_traced=done is None,
    )
    labels_of_y = y.labels or stream_columns(model, known)
    span = Span(length=T, labels=labels_of_y, inputs=given, stream=position)
    return Block(
        y=y,
        is_row=offer.is_row,
        known=known,
        transition=offer.transition,
        observation=offer.observation,
        span=span,
    )


def with_model(block: Block, model: Model) -> Block:
    """Give a block the distributions that it has not brought, if the model must be built again."""
    span = block.span
    if span is None:
        return block
    needs_times = block.transition is None and facts_of(model).has_open_times
    brings_both = block.transition is not None and block.observation is not None
    if brings_both and span.inputs is not None:
        raise ValueError(
            "inputs is for the model's own transition or observation, but both have been given for "
            "these steps. Leave inputs out."
        )
    if brings_both:
        return block
    assert span.stream is not None
    if not needs_times and span.inputs is None:
        if span.stream.is_traced or not facts_of(model).depends_on_steps:
            return block
        if block.observation is not None and time_length(model.transition) == 1:
            return block
        if _is_in_step(model, span):
            warn_of_rows(facts_of(model), span, span.done)
            return block

    suited = for_span(model, span)
    if block.observation is None:
        warn_of_rows(facts_of(suited), span, span.lead)
        block = block._replace(
            observation=during(suited.observation, span.lead, span.lead + span.length)
        )
    if block.transition is None:
        block = block._replace(transition=suited.transition)
    return block._replace(initial=None if span.lead else suited.initial)


def stream_columns(model: Model, known: StreamLabels) -> Labels | None:
    """Return the labels of a block that has none: the columns of earlier ones, without an index."""
    series = description_of(model).series
    if series is not None:
        return Labels(index=None, columns=("y",), series=series)
    if known.columns is not None:
        return Labels(index=None, columns=known.columns)
    if known.name is not None:
        return Labels(index=None, columns=(known.name,))
    return None


def walked(conditional: Any, name: str, shift: int, done: int | None, T: int) -> Any:
    """Cut the entries of the next T steps out of a conditional of the stream's own model.

    It has `shift` entries fewer than steps. `done` is None if it is traced.
    """
    length = time_length(conditional)
    if length == 1:
        return conditional
    if done is None or done + T - shift > length:
        message = (
            f"The model's {name} varies in time and has {length} entries, but this step lies "
            "beyond them or is traced. Build it with inputs, error bars and times for more steps, "
            f"or pass inputs= or {name}= for the steps at hand."
        )
        raise ValueError(f"{message} {FORGOTTEN}" if length == 0 else message)
    return during(conditional, max(0, done - shift), max(1, done + T - shift))


class StreamForecast(NamedTuple):
    """A stream's model for a forecast, whose first step is the stream's latest."""

    model: Model
    index: Any
    """The labels of the steps ahead, or None."""


def meet_future(
    model: Model, known: StreamLabels, done: int | None, future: Future, inputs: Any
) -> StreamForecast:
    """Suit a stream's model to the steps of a forecast."""
    if done is None and varies_in_time(model):
        raise ValueError(
            "A stream whose model varies in time must know its step to forecast, but that is "
            "traced. Forecast outside the transformation."
        )
    position = Position(done=done or 1, calendar=known.calendar, times=known.time)
    given = None if inputs is None else GivenInputs(inputs, future.steps)
    span = Span(
        length=0, labels=stream_columns(model, known), future=future, inputs=given, stream=position
    )
    suited = for_span(model, span)
    if future.times is not None:
        warn_of_clocks(suited, future)

    later = future.labels_after(span.past) if facts_of(suited).inputs else None
    if later is not None:
        warn_of_inputs(facts_of(suited).inputs, later, span.lead, ROWS_AHEAD)
    index = future.index_of_result(span.past)
    if index is None and done is not None:
        index = range(done, done + future.steps)
    return StreamForecast(model=suited, index=index)
