"""A regression's inputs for the steps at hand: from its own rows, and from a call's `inputs=`.

Where both have a row for a step:

- For a new step, which is a forecast's or a stream's, the given row is used.
- For a step of a whole series, the model's own is used, and a difference gives a warning. Given
  inputs without labels cannot be met row by row, and take the place of all the model's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Array, all_true, namespace
from .._linalg.matrices import negligible, taken, vstack, zeros
from .._model.gaussians.checks import first_index
from .._model.gaussians.reading import Input, take, unify
from .._tables.continue_index import is_row_numbers, regular_continuation
from .._tables.labels import Labels, row_name, shown
from .._tables.lookup import ABSENT, are_all_found, in_one_form
from .._tables.pandas_compat import appended
from .._warn import warn
from .given_inputs import GivenInputs, as_columns
from .rows import (
    are_all_rows,
    index_of,
    row_of_lead,
    rows_ahead,
    rows_at,
    rows_of_data,
    rows_of_span,
    with_index,
)
from .span import Span

_OWN = "The regression's inputs"
_GIVE_MORE = (
    "Build it with a row for each step of y, or pass those that it lacks as inputs=. "
    "Give a forecast the later ones as inputs=."
)
_NO_STEP = (
    "The labels of y have no regular step that could tell which rows come next. Give just those "
    "rows as inputs=."
)


def _length(table: Input) -> int:
    return int(table.array.shape[-2])


def _unified(own: Input, given: Input) -> tuple[Input, Input]:
    named = {
        "the regression's inputs": (own.array, own.priority),
        "inputs": (given.array, given.priority),
    }
    (own_array, given_array), priority = unify(named)
    return (
        own._replace(array=own_array, priority=priority),
        given._replace(array=given_array, priority=priority),
    )


def _in_place_of(own: Input, rows: Input) -> Input:
    """Give some rows the column names of the regression's own."""
    return with_index(own._replace(array=rows.array, priority=rows.priority), index_of(rows))


def _followed_by(earlier: Input, later: Input) -> Input:
    earlier, later = _unified(earlier, later)
    index = None
    if index_of(earlier) is not None and index_of(later) is not None:
        indexes = (index_of(earlier), index_of(later))
        if indexes[0].dtype != indexes[1].dtype:
            indexes = in_one_form(*indexes) or indexes
        index = appended(*indexes)
    return with_index(earlier._replace(array=vstack([earlier.array, later.array])), index)


def _with_lead(rows: Input, span: Span) -> Input:
    """Add a row for a stream's latest step. That has no more data, so any row will do."""
    if not span.lead:
        return rows
    return rows_at(rows, np.concatenate([[0], np.arange(_length(rows))]))


def _name_of_step(step: int, span: Span) -> str:
    """Name one of the steps with data or ahead, by its label if it has one."""
    if step < span.length:
        return row_name(step, span.labels) if span.index is not None else f"step {span.done + step}"
    later = span.future.labels_after(span.past) if span.future is not None else None
    return f"step {span.done + step}" if later is None else shown(later[step - span.length])


def _remedy_for_own(places: np.ndarray, span: Span) -> str:
    """Advise on rows that the model lacks, or that cannot be told because y has no regular step."""
    lacks_a_label_of_y = span.index is not None and not are_all_found(places[: span.length])
    if lacks_a_label_of_y:
        return _GIVE_MORE
    if span.past is None or regular_continuation(span.past, 1) is None:
        return _NO_STEP
    return _GIVE_MORE


def _lacks_a_row(name: str, places: np.ndarray, span: Span, remedy: str) -> ValueError:
    step = int(np.argmax(places == ABSENT))
    return ValueError(
        f"{name} must cover {span.stop()} steps, but have no row for {_name_of_step(step, span)}. "
        f"{remedy}"
    )


# The model's own rows alone


def _may_go_by_position(own: Input, span: Span) -> bool:
    """Tell whether inputs that lack some labels still have a row for each step.

    They may have been shifted on purpose, so the call goes on with a warning.
    """
    if span.stream is not None:
        return _length(own) >= span.stop() and not _has_skipped_rows(own, span)
    return _length(own) in (1, span.stop())  # a single row is a constant


def _has_skipped_rows(own: Input, span: Span) -> bool:
    """Tell whether a stream's latest step has been found at a later row than its number."""
    if not span.lead:
        return False
    latest = row_of_lead(index_of(own), span)
    return are_all_found(latest) and bool(latest[0] >= span.done)


def _own_rows(own: Input, span: Span) -> Input:
    places = rows_of_span(index_of(own), span)
    if are_all_found(places):
        if span.stream is None and are_all_rows(places, _length(own)):
            return own
        return _with_lead(rows_at(own, places), span)
    if places is not None and not _may_go_by_position(own, span):
        raise _lacks_a_row(_OWN, places, span, _remedy_for_own(places, span))

    ends_early = span.ahead and 1 < _length(own) < span.stop()
    if span.stream is None and not ends_early:
        return own  # the check of the whole model will tell if it does not fit
    return rows_at(own, span.by_position(_OWN, _length(own), with_future=True, remedy=_GIVE_MORE))


# The steps of a whole series


def _warn_of_differences(own_rows: Array, given_rows: Array, span: Span) -> None:
    xp = namespace(own_rows)
    differs = xp.abs(own_rows - given_rows) > negligible(own_rows) * xp.abs(own_rows)
    if all_true(~differs) is False:
        step = _name_of_step(first_index(differs)[-2], span)
        warn(
            f"inputs differs from the regression's own at {step}, and its own are used: inputs= "
            "supplies only the rows that it lacks. To change them, build the model again."
        )


def _merged(
    own: Input, own_places: np.ndarray, given: Input, given_places: np.ndarray, span: Span
) -> Input:
    """Take each entry from the model's own inputs, or else from the given ones."""
    own, given = _unified(own, given)

    def rows_or_nan(table: Input, places: np.ndarray) -> Array:
        blank = zeros((1, table.array.shape[-1]), table.array) + math.nan
        padded = vstack([table.array, blank])
        return taken(padded, np.where(places == ABSENT, _length(table), places), -2)

    own_rows = rows_or_nan(own, own_places)
    given_rows = rows_or_nan(given, given_places)
    _warn_of_differences(own_rows, given_rows, span)
    xp = namespace(own_rows)
    array = xp.where(xp.isnan(own_rows), given_rows, own_rows)
    return with_index(own._replace(array=array), span.index)


def _rows_by_label(own: Input, given: Input, span: Span) -> Input | None:
    """Complete the model's rows from labelled inputs, or return None if those have none of y's."""
    # Row numbers are labels only in a table that is longer than the call needs.
    counts_own_rows = _length(given) <= (span.ahead or span.length) or index_of(own) is None
    if is_row_numbers(index_of(given)) and counts_own_rows:
        return None
    given_places = rows_of_data(index_of(given), span)
    if given_places is None or (given_places == ABSENT).all():
        return None
    own_places = rows_of_data(index_of(own), span)
    are_covered = own_places is not None and are_all_found(np.maximum(own_places, given_places))
    if span.ahead and _length(own) >= span.length and not are_covered:
        return None  # the model's rows go by position, and the given ones are for the forecast
    if own_places is None:
        steps = np.arange(span.length)
        own_places = np.where((given_places == ABSENT) & (steps < _length(own)), steps, ABSENT)

    either = np.maximum(own_places, given_places)
    if not are_all_found(either):
        raise _lacks_a_row("The regression's inputs and inputs=", either, span, "Add it to inputs.")
    return _merged(own, own_places, given, given_places, span)


def _rows_of_series(own: Input, given: Input, span: Span) -> Input:
    rows = _rows_by_label(own, given, span)
    if rows is not None:
        return rows

    T = span.length
    if span.ahead:  # the given rows are first of all for the forecast
        own_places = rows_of_data(index_of(own), span)
        if are_all_found(own_places):
            return rows_at(own, own_places)
        if _length(own) >= T:
            return rows_at(own, slice(0, T))

    given_places = rows_of_data(index_of(given), span)
    if are_all_found(given_places):
        return _in_place_of(own, rows_at(given, given_places))
    if _length(given) == span.stop():
        return _in_place_of(own, rows_at(given, slice(0, T)))
    if span.ahead:
        remedy = f"{_GIVE_MORE} Rows meet by the index of y."
        span.by_position(_OWN, _length(own), with_future=False, remedy=remedy)  # which raises
    raise ValueError(
        f"inputs must have a row for each of the {T} steps of y, but has {_length(given)}. Give "
        "them all, or give y and inputs an index, by whose labels they meet."
    )


# New steps: those of a stream's block, or of a forecast


def _new_rows(
    own: Input | None,
    given: Input,
    span: Span,
    find: Callable[[Any], np.ndarray | None],
    *,
    completes_past: bool = False,
) -> Input:
    """Return a row for each new step, in the first of these ways that works.

    1. The given inputs have all the steps' labels.
    2. They have some, or are there to complete the past, and the model's own have the rest.
    3. They have one row for each step, and go by position. The caller warns of other labels.

    `find` locates the steps in an index.
    """
    count = span.ahead or span.length
    may_go_by_position = _length(given) == count and not completes_past
    if may_go_by_position and is_row_numbers(index_of(given)):
        return with_index(given, None)

    places = find(index_of(given))
    if are_all_found(places):
        return rows_at(given, places)

    if places is not None and (completes_past or (places != ABSENT).any()):
        own_places = None if own is None else find(index_of(own))
        if own is not None and own_places is not None:
            own_places = np.where(places == ABSENT, own_places, ABSENT)
            either = np.maximum(own_places, places)
            if are_all_found(either):
                return with_index(_merged(own, own_places, given, places, span), None)
            places = either

    if may_go_by_position:
        return given
    raise _lacks_new_rows(given, places, span)


def _lacks_new_rows(given: Input, places: np.ndarray | None, span: Span) -> ValueError:
    if span.ahead:
        message = f"inputs must have a row for each of the {span.ahead} steps ahead"
        remedy = "Give the future rows alone, or change steps."
    else:
        message = f"inputs must have a row for each of the {span.length} new steps"
        remedy = "Give those rows alone, or give y and inputs an index, by whose labels they meet."
    message += f", but has {_length(given)}"
    if places is None:
        return ValueError(f"{message}. {remedy}")
    step = int(np.argmax(places == ABSENT))
    if span.ahead:
        step += span.length
    return ValueError(f"{message}, and none for {_name_of_step(step, span)}. Add it to inputs.")


def rows_of_forecast(given: Input, span: Span, own: Input | None = None) -> Input:
    """Return the rows for the steps ahead, which continue the labels of y or of a stream."""
    return _new_rows(own, given, span, lambda index: rows_ahead(index, span, span.past))


def rows_of_block(given: Input, span: Span, own: Input | None = None) -> Input:
    """Return the rows for the steps with data, as those of a stream's block are found."""
    return _new_rows(own, given, span, lambda index: rows_of_data(index, span))


def _rows_after_series(own: Input, given: Input, span: Span, past: Any) -> Input:
    """Return the rows for a forecast from a whole series, whose rows have the labels `past`."""
    own_places = rows_of_data(index_of(own), span)
    lacks_past = not are_all_found(own_places) and _length(own) < span.length
    if lacks_past and _length(given) == span.stop() and index_of(given) is None:
        return rows_at(given, slice(span.length, span.stop()))

    given_places = rows_of_data(index_of(given), span)
    completes_past = (
        own_places is not None
        and given_places is not None
        and not is_row_numbers(index_of(given))
        and bool(((own_places == ABSENT) & (given_places != ABSENT)).any())
    )
    return _new_rows(
        own, given, span, lambda index: rows_ahead(index, span, past), completes_past=completes_past
    )


def _with_given_rows(own: Input, given: Input, span: Span) -> Input:
    if span.stream is not None:
        if span.future is None:
            rows = rows_of_block(given, span, own)
        else:
            rows = rows_of_forecast(given, span, own)
        return _with_lead(_in_place_of(own, rows), span)
    if span.future is None:
        return _rows_of_series(own, given, span)

    rows = _rows_of_series(own, given, span)
    past = index_of(rows)
    if is_row_numbers(past) and (past is None or not is_row_numbers(index_of(given))):
        past = span.index  # the given rows have labels, and those of the model have none
    later = _rows_after_series(own, given, span, past)
    if index_of(later) is None and index_of(rows) is not None:
        labels = span.future.labels_after(index_of(rows))
        later = later._replace(labels=Labels(index=labels, columns=()))
    return _followed_by(rows, later)


def _needs_none_of(inputs: GivenInputs, own: Input, span: Span) -> bool:
    """Tell whether inputs are for other regressions alone, and this one has all its rows."""
    return inputs.are_for_others(own.names) and are_all_found(rows_of_span(index_of(own), span))


def inputs_for(inputs: Any, span: Span) -> Any:
    """Return a regression's inputs for the span: the same object, if they suit it as they are."""
    own = as_columns(take("inputs", inputs))
    if span.inputs is None or _needs_none_of(span.inputs, own, span):
        rows = _own_rows(own, span)
    else:
        given = span.inputs.take(own.names, own.array.shape[-1], own.header)
        rows = _with_given_rows(own, given, span)
    return inputs if rows is own else rows
