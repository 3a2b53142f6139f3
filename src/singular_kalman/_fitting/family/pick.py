"""Picking some series out of a batch, and out of a family that holds data for each."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backend import Array, namespace, tree_map
from ..._linalg.matrices import broadcast, taken
from ..._model.batch_axes import aligned, with_rank
from ..._model.description import OWN_ARRAYS, PART_TYPES, description_of, with_ingredients
from ..._model.gaussians.distributions import Gaussian
from ..._model.gaussians.reading import take
from ..._model.model import batch_of, with_description
from .free import holds_free
from .tree import FamilyTree, with_arguments


def pick(x: Array, batch: tuple[int, ...], rows: np.ndarray) -> Array:
    """Join the leading `batch` axes into one, and take these rows of it. What all share stays."""
    xp, core = namespace(x), x.shape[len(batch) :]
    if math.prod(x.shape[: len(batch)]) == 1:
        return xp.reshape(x, (1, *core))
    flat = xp.reshape(broadcast(x, batch, len(core)), (math.prod(batch), *core))
    return taken(flat, rows, 0)


def _picked_ingredient(source: Any, batch: tuple[int, ...], rows: np.ndarray) -> Any:
    if isinstance(source, FamilyTree):
        return picked(source, batch, rows)
    if not batch_of(source):
        return source
    whole = aligned(with_description(source, OWN_ARRAYS), len(batch))
    return tree_map(lambda x: pick(x, batch, rows), whole)


def _picked_gaussian(gaussian: Gaussian, batch: tuple[int, ...], rows: np.ndarray) -> Gaussian:
    with_column = gaussian._replace(_mean=gaussian._mean[..., None])
    some = tree_map(lambda x: pick(x, batch, rows), with_rank(with_column, len(batch) + 2))
    return some._replace(_mean=some._mean[..., 0])


def _picked_numbers(
    name: str, value: Any, core: int, batch: tuple[int, ...], rows: np.ndarray
) -> Any:
    """Pick from an argument whose batch axes, if it has any, come before `core` others."""
    if value is None or holds_free(value):
        return value
    numbers = take(name, value)
    if numbers.array.ndim <= core:
        return value
    return numbers._replace(array=pick(with_rank(numbers.array, len(batch) + core), batch, rows))


def picked(family: FamilyTree, batch: tuple[int, ...], rows: np.ndarray) -> Any:
    """Return the family for these rows of the flattened batch."""
    description = description_of(family)
    assert description.part is not None
    core_axes = PART_TYPES[description.part].core_axes

    arguments = with_ingredients(description, lambda x: _picked_ingredient(x, batch, rows))
    for name, value in description.arguments.items():
        if isinstance(value, Gaussian):
            arguments[name] = _picked_gaussian(value, batch, rows)
        elif name in core_axes:
            arguments[name] = _picked_numbers(name, value, core_axes[name], batch, rows)
    return with_arguments(family, arguments)
