"""Meeting by name: putting the columns of a table in the order that something else expects."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any

from .._linalg.matrices import taken
from .._model.description import Names, facts_of
from .._model.gaussians.reading import Input
from .._model.model import Model, amended
from .._tables.labels import Labels, are_positions, order_of, shown
from .._warn import warn

_MOST_LISTED = 8


def listed(names: Names) -> str:
    """Write the first few names, for a message."""
    words = [shown(name) for name in names[:_MOST_LISTED]]
    if len(names) > _MOST_LISTED:
        words.append("…")
    return ", ".join(words)


def align(name: str, given: Names | None, wanted: Names | None, whose: str) -> list[int] | None:
    """Return the order in which to take the columns of the argument `name`, or None to leave them.

    Columns that have the `wanted` names go by name. Columns without names go by position, and so
    do those with other names, with a warning in which `whose` is a phrase like "y has". A wrong
    number of columns is left to the checks of shapes.
    """
    if given is None or wanted is None or given == wanted:
        return None
    order = order_of(given, wanted)
    if order is None and len(given) == len(wanted) and not are_positions(given):
        own, other = next(pair for pair in zip(given, wanted, strict=True) if pair[0] != pair[1])
        warn(
            f"{name} goes by position, because its labels [{listed(given)}] are not the columns "
            f"that are expected: it has {shown(own)} where {whose} {shown(other)}. Rename them, "
            f"or pass {name}.to_numpy()."
        )
    return order


def in_order_of_header(given: Input, wanted: Names | None) -> Input:
    """Put first the `wanted` columns, if the header has each of them once."""
    header = given.header
    if header is None or wanted is None:
        return given
    names = (*wanted, *(name for name in header if name not in wanted))
    order = order_of(header, names)
    if order is None or names == header:
        return given
    return given._replace(array=taken(given.array, order, -1), header=names)


def warn_if_orders_differ(source: Any) -> None:
    """Parts that are added share their sensors by position, whatever each has been fitted to."""
    for sensors, others in itertools.pairwise(facts_of(source).sensors):
        for own, other in zip(sensors, others, strict=False):
            if own != other:
                warn(
                    f"The model's parts were added by position, but one has {shown(own)} where "
                    f"another has learned {shown(other)}. Fit them to tables that have the same "
                    "columns, in the same order."
                )
                return


def in_order_of_sensors(y: Input, source: Any) -> Input:
    """Put first the columns of y that a model or a family has learned. Constraints may follow."""
    learned = facts_of(source).sensors
    if not learned:
        return y
    sensors = learned[0]

    labels = y.labels
    if labels is None or y.is_column or len(labels.columns) < max(2, len(sensors)):
        return y
    columns = labels.columns
    others = tuple(name for name in columns if name not in sensors)
    if len(sensors) + len(others) != len(columns):  # some sensor has no column of its name
        others = columns[len(sensors) :]
    order = align("y", columns, (*sensors, *others), "the model has learned")
    if order is None:
        return y
    labels = dataclasses.replace(labels, columns=(*sensors, *others))
    return y._replace(array=taken(y.array, order, -1), labels=labels)


def as_batch(y: Input, series: Names | None = None) -> Input:
    """Make each column of a table one series of a batch, (columns, T, 1).

    `series` names those that the model was fitted to, whose order the batch then has.
    """
    assert y.labels is not None
    columns = y.labels.columns
    array = y.array[:, None] if y.array.ndim == 1 else y.array
    if series is not None and series != columns:
        order = order_of(columns, series)
        if order is None:
            unknown = tuple(name for name in columns if name not in series)
            raise ValueError(
                f"y must have the columns that the model was fitted to, {listed(series)}, or some "
                f"of them, but has {listed(unknown or columns)}. Pass each at most once, and fit "
                "any new series first."
            )
        array = taken(array, order, -1)
        columns = series
    labels = Labels(index=y.labels.index, columns=("y",), series=columns)
    return Input(array=array.mT[..., None], priority=y.priority, labels=labels)


def sensors_to_remember(labels: Labels | None) -> Names | None:
    """Return the names of y's columns, for the description of a model that is fitted to them."""
    if labels is None or labels.series is not None:
        return None
    if are_positions(labels.columns):
        return None
    return labels.columns


def with_learned_sensors(model: Model, labels: Labels | None) -> Model:
    """Let a fitted model remember the columns of y, if there are several."""
    sensors = sensors_to_remember(labels)
    if sensors is None or len(sensors) == 1:
        return model
    return amended(model, sensors=sensors)
