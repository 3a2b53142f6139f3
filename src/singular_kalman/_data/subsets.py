"""The model of some series of a batch, with a description of its own.

Each part is called again with the arguments of those series. So the result can meet other steps,
and be saved, as the whole can.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from .._model.batch_axes import aligned
from .._model.description import PART_TYPES, Names, PartType, description_of, with_ingredients
from .._model.gaussians.distributions import Gaussian
from .._model.gaussians.reading import Input
from .._model.model import Model, amended, batch_of, with_description
from .._model.picking import Selection
from .._tables.labels import may_be_listed
from .rebuild import as_before


def _as_for_one_series(part: PartType, name: str, picked: Input) -> Input:
    """Drop the axes that a parameter has only in a batch: that of time, and a vector's row."""
    array = picked.array
    if name in part.parameters and array.shape[0] == 1:
        array = array[0, ...]
        if name in part.vectors:
            array = array[0, ...]
    return picked._replace(array=array)


def _built_again(model: Model, selection: Selection) -> Model:
    """Call the model's part with the arguments of the selected series."""
    description = description_of(model)
    assert description.part is not None
    part = PART_TYPES[description.part]
    pick_from = functools.partial(_picked, selection=selection)
    if part.for_selection is not None:
        own: Model = part.for_selection(description.arguments, selection, pick_from)
        return own

    arguments = with_ingredients(description, pick_from)
    for name, value in description.arguments.items():
        if isinstance(value, Gaussian):
            arguments[name] = selection.of_gaussian(value)
        elif name in part.core_axes:
            picked = selection.of_numbers(name, value, part.core_axes[name])
            if picked is not value and not selection.shape:
                picked = _as_for_one_series(part, name, picked)
            arguments[name] = picked
    made: Model = part.make(**arguments)
    return made


def _picked(model: Model, selection: Selection) -> Model:
    description = description_of(model)
    if not batch_of(model):
        return model if description.series is None else amended(model, series=None)

    arrays = selection.of_arrays_in(model)
    if description.part is None:
        return arrays
    made = _built_again(model, selection)
    if description.replaced and made.initial._mean.shape[-1] != len(model.names):
        return arrays  # The replaced fields do not suit the states that the part now has.

    own = dataclasses.replace(
        description_of(made), replaced=description.replaced, sensors=description.sensors
    )
    return as_before(made, with_description(arrays, own))


def picked_model(model: Model, selection: Selection) -> Model:
    """Return the model of the selected series. It knows no names of series."""
    is_batch_of_one = len(selection.shape) > 0 and len(selection.rows) == 1
    if not (is_batch_of_one and batch_of(model)):
        return _picked(model, selection)

    # The parts cannot tell a batch of one from a plain argument, so its axes are added afterwards.
    alone = _picked(model, selection._replace(shape=()))
    return aligned(alone, len(selection.shape))


def for_columns(model: Model, columns: Names) -> Model:
    """Cut the model of a separate fit down to these columns, if they are some of its series."""
    description = description_of(model)
    series = description.series
    if series is None or not columns or not set(columns) < set(series):
        return model
    if len(set(series)) < len(series) or len(batch_of(model)) > 1:
        return model

    wanted = set(columns)
    rows = np.array([row for row, name in enumerate(series) if name in wanted])
    picked = picked_model(model, Selection(batch=(len(series),), rows=rows, shape=(len(rows),)))
    unfitted = description.unfitted
    if unfitted is not None and not may_be_listed(columns, unfitted):
        unfitted = None
    return amended(picked, series=tuple(series[row] for row in rows), unfitted=unfitted)
