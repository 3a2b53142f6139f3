"""Picking some series out of a batch, and out of a family that holds data for each.

A family may hold a batch of its own, such as each series' error bars or inputs. When the search
evaluates only some of the series, the family must be cut down with y. `batch` is the shape of the
whole batch, and `rows` are positions in it once it is flattened. They may repeat.
"""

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
from .tree import FamilyTree, prototype, with_arguments


def pick(x: Array, batch: tuple[int, ...], rows: np.ndarray) -> Array:
    """Join the leading `batch` axes into one, and take these rows of it.

    An array that all series share keeps a single row, which broadcasts.
    """
    xp = namespace(x)
    own_batch = x.shape[: len(batch)]
    core = x.shape[len(batch) :]
    if math.prod(own_batch) == 1:
        return xp.reshape(x, (1, *core))
    flattened = xp.reshape(broadcast(x, batch, len(core)), (math.prod(batch), *core))
    return taken(flattened, rows, 0)


def _picked_ingredient(source: Any, batch: tuple[int, ...], rows: np.ndarray) -> Any:
    """Pick from a family or a model that stands among a part's arguments."""
    if isinstance(source, FamilyTree):
        return _picked_family(source, batch, rows)
    if not batch_of(source):
        return source
    # The description is that of the whole batch, and would be wrong for some of its rows.
    whole = aligned(with_description(source, OWN_ARRAYS), len(batch))
    return tree_map(lambda x: pick(x, batch, rows), whole)


def _picked_gaussian(gaussian: Gaussian, batch: tuple[int, ...], rows: np.ndarray) -> Gaussian:
    # With the mean as a column, all its arrays are batches of matrices.
    matrices = gaussian._replace(_mean=gaussian._mean[..., None])
    matrices = with_rank(matrices, len(batch) + 2)
    picked = tree_map(lambda x: pick(x, batch, rows), matrices)
    return picked._replace(_mean=picked._mean[..., 0])


def _picked_numbers(
    name: str, value: Any, core: int, batch: tuple[int, ...], rows: np.ndarray
) -> Any:
    """Pick from an argument whose batch axes, if it has any, come before `core` others."""
    if value is None or holds_free(value):
        return value
    numbers = take(name, value)
    if numbers.array.ndim <= core:
        return value
    whole = with_rank(numbers.array, len(batch) + core)
    return numbers._replace(array=pick(whole, batch, rows))


def _picked_family(family: FamilyTree, batch: tuple[int, ...], rows: np.ndarray) -> Any:
    """Pick from each argument of the family's part, and call the part again."""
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


def for_rows(family: FamilyTree, batch: tuple[int, ...], rows: np.ndarray) -> Any:
    """Return the family for these rows. One that holds no batch suits any rows as it is."""
    if not batch_of(prototype(family)):
        return family
    return _picked_family(family, batch, rows)
