"""How the parts that hold data of their own suit them to the steps at hand; see `Span`."""

from __future__ import annotations

import dataclasses
import math
import sys
from typing import Any

import numpy as np

from .._backend import Array
from .._linalg.matrices import pad, taken, vstack, zeros
from .._model.gaussians.reading import unify
from .._tables.continue_index import continued, is_row_numbers
from .._tables.dates import read_times
from .._tables.index_checks import first_difference
from .._tables.labels import Labels, Sheet, labels_of, names_of_columns, order_of, shown
from .._warn import warn
from .forecast_inputs import as_columns
from .rebuild import Span
from .times import Times, take_times, then

Arguments = dict[str, Any]


def inputs_for(arguments: Arguments, span: Span) -> Arguments:
    """Let the future's rows follow a regression's own."""
    future = span.future if span.future and span.future.inputs is not None else None
    if span.future is None and span.done is None:
        return {}
    given = arguments["inputs"]
    array, priority = as_columns("inputs", given)
    if future is None and span.done is None and not 1 < array.shape[-2] < span.stop():
        return {}
    labels, names = labels_of(given), names_of_columns(given)
    steps = span.require(
        "The regression's inputs",
        array.shape[-2],
        future is None,
        "Build it with a row for each step of y, and give a forecast the later ones as inputs=.",
    )
    array = rows(array, steps)
    index = None if labels is None or labels.index is None else labels.index[steps]
    if future is not None:
        past = span.index if index is None else index
        later, ahead = future.take_inputs(names, array.shape[-1], past)
        (array, more), priority = unify(
            {"the regression's inputs": (array, priority), "inputs": later}
        )
        array = vstack([array, more])
        if index is not None:
            ahead = future.after(index) if ahead is None else ahead
            index = None if ahead is None else index.append(ahead)
    labels = labels and Labels(index, labels.columns)
    return {"inputs": Sheet(array, priority, labels, names, getattr(given, "columns", None))}


def _times_of_y(span: Span, unit: Any) -> Times:
    if span.times is not None:
        return span.times
    if span.index is None or (
        unit is not None and is_row_numbers(span.index) and span.index[-1] == span.length - 1
    ):
        raise ValueError(
            "times were left open, so y must have them as its index, but it has none. Pass a "
            "pandas table with that index, or give the times to the part."
        )
    return take_times("y.index", span.index)


def times_for(arguments: Arguments, span: Span) -> Arguments:
    """Take open times from the data, and let the future's follow them."""
    future, given = span.future, arguments["times"]
    later = None if future is None else future.times
    if given is None:
        times = _times_of_y(span, arguments["unit"])
        if future is not None and later is None:
            later = None if span.index is None else continued(span.index, future.steps)
            if later is None or later.name == "step":
                raise ValueError(
                    f"times must be given for the {future.steps} steps ahead, since those of the "
                    "data have no regular step to continue. Pass times=."
                )
    elif later is None and span.done is None:
        return {}
    else:
        times = take_times("times", given)
        remedy = "Give one for each step of y, and a forecast the later ones as times=."
        count = times.array.shape[0]
        times = times.during(span.require("The part's times", count, later is None, remedy))
    if future is not None and later is not None:
        times = then(times, future.take_times(later), "times")
    return {"times": times}


def _by_column(std: Array, names: tuple[Any, ...] | None, labels: Labels | None) -> Array:
    """Put the bars' columns in the order of y's, and make them a batch if those are."""
    wanted = () if labels is None else labels.series or labels.columns
    if names is not None and names != wanted and len(names) == len(wanted) > 1:
        if (order := order_of(names, wanted)) is not None:
            std = taken(std, order, -1)
        else:
            warn(
                f"std meets y by position, because its columns {list(names)} are not "
                f"{list(wanted)}. Rename them, or pass std.to_numpy()."
            )
    apart = labels is not None and labels.series and std.ndim == 2 and std.shape[-1] == len(wanted)
    return std.mT[..., None] if apart else std


def _by_row(std: Array, own: Any, span: Span) -> Array | None:
    """Return the bars for y's labels and those after them, or None if they go by position."""
    if own is None or span.index is None or (span.done and is_row_numbers(span.index)):
        return None
    wanted = sys.modules["pandas"].Index(span.index)
    if (
        span.future
        and not is_row_numbers(wanted)
        and (ahead := span.future.after(wanted)) is not None
    ):
        wanted = wanted[: span.length].append(ahead)  # a stream's index is that of its past
    elif not span.length:
        return None
    if first_difference(own[span.done or 0 :], wanted) is None and len(own) >= span.stop(False):
        return None
    if not own.is_unique:
        raise ValueError(
            f"std must have y's index, or each label once, but {shown(own[own.duplicated()][0])} "
            "comes twice. Give it the index of y, or pass std.to_numpy()."
        )
    places = own.get_indexer(wanted)
    if (places < 0).all() and is_row_numbers(own) != is_row_numbers(span.index):
        return None
    with_blank = vstack([std, zeros((1, std.shape[-1]), std) + math.nan])
    return taken(with_blank, [int(i) % (len(own) + 1) for i in places], -2)


def _from_anchor(std: Array, own: Any, span: Span) -> tuple[Array, Span]:
    """Let a stream's steps that have no labels take the bars that follow its latest label."""
    if span.anchor is None or own is None or not own.is_unique or span.anchor[0] not in own:
        return std, span
    (label, step), found = span.anchor, read_times(own)
    order = np.arange(len(own)) if found is None else found.times.argsort()
    skipped = own[order].get_indexer([label])[0] - step
    return taken(std, order, -2), dataclasses.replace(span, done=(span.done or 0) + int(skipped))


def bars_for(arguments: Arguments, span: Span) -> Arguments:
    """Let error bars meet y by label. Beyond the last, a forecast has no noise."""
    given = arguments["std"]
    (before, priority), labels = as_columns("std", given), labels_of(given)
    own = None if labels is None else labels.index
    std = _by_column(before, names_of_columns(given), span.labels)
    if (found := _by_row(std, own, span)) is None:
        std, span = _from_anchor(std, own, span)
        matched = (
            own is not None
            and span.index is not None
            and is_row_numbers(own) == is_row_numbers(span.index)
        )
        longer = span.done is None and not (span.ahead or matched) and std.shape[-2] > span.length
        if span.done is not None:
            span.require("The error bars", std.shape[-2], False, "Build the model with more.")
        if longer or std.shape[-2] < span.stop(False):
            raise ValueError(
                f"std must have a row for each of the {span.stop(False)} steps of y, but has "
                f"{std.shape[-2]}. Give it the shape of y, or give both an index."
            )
        if std is before and span.done is None and std.shape[-2] == span.stop():
            return {}
        found = rows(std, slice(span.done or 0, span.stop()))
    found = pad(found, top=span.lead, bottom=span.length + span.ahead - found.shape[-2])
    index = span.index if span.done is None and not span.ahead else None
    return {"std": Sheet(found, priority, Labels(index, tuple(range(found.shape[-1]))))}


def rows(x: Array, steps: slice) -> Array:
    return x[..., steps.start : min(steps.stop, x.shape[-2]), :]
