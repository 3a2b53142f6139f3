"""Picking some series out of a batch, and out of a family that holds data for each."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backend import Array, namespace, tree_map
from ..._linalg.matrices import broadcast, taken
from ..._model.batches import aligned, with_rank
from ..._model.gaussians.distributions import Gaussian
from ..._model.gaussians.reading import read
from ..._model.model import Model, batch_of
from ..._tables.labels import Sheet, labels_of, names_of_columns
from .free import holds_free

_CORES = {"inputs": 2, "std": 2, "matrix": 3, "cov": 3, "observed": 3}
"""The arguments of parts that may have batch axes, and how many axes follow those."""


def pick(x: Array, batch: tuple[int, ...], rows: np.ndarray) -> Array:
    """Join the leading `batch` axes into one, and take these rows of it. What all share stays."""
    xp, core = namespace(x), x.shape[len(batch) :]
    if math.prod(x.shape[: len(batch)]) == 1:
        return xp.reshape(x, (1, *core))
    flat = xp.reshape(broadcast(x, batch, len(core)), (math.prod(batch), *core))
    return taken(flat, rows, 0)


def picked(family: Any, batch: tuple[int, ...], rows: np.ndarray) -> Any:
    """Return the family for these rows of the flattened batch."""

    def argument(name: str, value: Any) -> Any:
        if isinstance(value, type(family)):
            return picked(value, batch, rows)
        if isinstance(value, Model):
            whole = aligned(value._following(None), len(batch))
            return tree_map(lambda x: pick(x, batch, rows), whole) if batch_of(value) else value
        if isinstance(value, Gaussian):
            whole = with_rank(value._replace(_mean=value._mean[..., None]), len(batch) + 2)
            taken = tree_map(lambda x: pick(x, batch, rows), whole)
            return taken._replace(_mean=taken._mean[..., 0])
        if name not in _CORES or value is None or holds_free(value):
            return value
        array, priority = read(name, value)
        if array.ndim <= _CORES[name]:
            return value
        array = pick(with_rank(array, len(batch) + _CORES[name]), batch, rows)
        return Sheet(array, priority, labels_of(value), names_of_columns(value))

    recipe = family._recipe
    return recipe.build(**{name: argument(name, x) for name, x in recipe.arguments.items()})
