"""Keeping some series of a stream's batch, as a tracker does when a target leaves."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backend import backend, is_array, tree_map
from ..._data.stream_labels import StreamLabels
from ..._data.subsets import picked_model
from ..._model.batch_axes import with_rank
from ..._model.description import description_of
from ..._model.gaussians.nonlinear import Nonlinear
from ..._model.model import Model, amended, batch_of, is_linear
from ..._model.picking import Selection
from ..._tables.labels import is_table
from ..results.indexing import positions_of


def _listed(key: Any) -> list[Any] | None:
    """Return a list, an array or a column as a list, and None for any other key."""
    if is_array(key):
        key = backend(key).to_numpy(key)
    if is_table(key) or isinstance(key, np.ndarray | range):
        return list(np.asarray(key).tolist()) if np.ndim(key) else None
    return key if isinstance(key, list) else None


def _places(keys: list[Any], batch: tuple[int, ...], names: tuple[Any, ...] | None) -> list[Any]:
    """Turn a list of positions or names, or a mask, into positions along the first axis."""
    if keys and all(isinstance(key, bool | np.bool_) for key in keys):
        if (len(keys),) != batch[:1]:
            raise IndexError(
                f"A mask must have an entry for each series of the batch of shape {batch}, but has "
                f"{len(keys)}. Take it from the same stream, as in stream[~stream.rejected]."
            )
        places: list[Any] = np.flatnonzero(keys).tolist()
    else:
        places = [positions_of((key,), batch, names)[0] for key in keys]
    if not places:
        raise IndexError(
            "A stream must keep at least one series, but none is picked. Begin a new stream once "
            "there are data again."
        )
    return places


def selection_of(key: Any, batch: tuple[int, ...], model: Model) -> Selection:
    """Read the user's key for a stream of this batch shape."""
    names = description_of(model).series if len(batch) == 1 else None
    keys = _listed(key)
    if keys is not None:
        positions: tuple[Any, ...] = (_places(keys, batch, names),)
    else:
        positions = positions_of(int(key) if is_array(key) else key, batch, names)
    rows = np.arange(math.prod(batch)).reshape(batch)[positions]
    return Selection(batch=batch, rows=np.ravel(rows), shape=np.shape(rows))


def picked(tree: Any, selection: Selection, core: int) -> Any:
    """Pick from each array of a tree, whose batch axes come before `core` others."""
    return tree_map(selection.of_array, with_rank(tree, len(selection.batch) + core))


def _picked_equation(equation: Any, selection: Selection) -> Any:
    if isinstance(equation, Nonlinear):
        return picked(equation, selection, core=3)
    matrices = picked(equation._replace(_offset=None), selection, core=3)
    return matrices._replace(_offset=picked(equation._offset, selection, core=2))


def model_of_selection(model: Model, selection: Selection) -> Model:
    """Return the model of the selected series. What a function closes over stays as it is."""
    if not is_linear(model):
        if not batch_of(model):
            return model
        return model._replace(
            initial=selection.of_gaussian(model.initial),
            transition=_picked_equation(model.transition, selection),
            observation=_picked_equation(model.observation, selection),
        )

    names = description_of(model).series
    own = picked_model(model, selection)
    if names is None or len(selection.shape) != 1 or selection.batch != (len(names),):
        return own
    return amended(own, series=tuple(names[row] for row in selection.rows))


def labels_of_selection(known: StreamLabels, whole: Model, own: Model) -> StreamLabels:
    """Keep only the names of the `own` model's series, if the columns of y are series."""
    if description_of(whole).series is None:
        return known
    return known._replace(columns=description_of(own).series)
