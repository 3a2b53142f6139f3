"""Picking some series out of a family that holds data for each.

A family may hold a batch of its own, such as each series' error bars or inputs. When the search
evaluates only some of the series, the family must be cut down with y. `batch` is the shape of the
whole batch, and `rows` are positions in it once it is flattened. They may repeat.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._model.description import PART_TYPES, description_of, with_ingredients
from ..._model.gaussians.distributions import Gaussian
from ..._model.model import batch_of
from ..._model.picking import Selection
from .free import holds_free
from .tree import FamilyTree, prototype, with_arguments


def _picked_ingredient(source: Any, selection: Selection) -> Any:
    """Pick from a family or a model that stands among a part's arguments."""
    if isinstance(source, FamilyTree):
        return _picked_family(source, selection)
    if not batch_of(source):
        return source
    return selection.of_arrays_in(source)


def _picked_family(family: FamilyTree, selection: Selection) -> Any:
    """Pick from each argument of the family's part, and call the part again."""
    description = description_of(family)
    assert description.part is not None
    core_axes = PART_TYPES[description.part].core_axes

    arguments = with_ingredients(description, lambda x: _picked_ingredient(x, selection))
    for name, value in description.arguments.items():
        if isinstance(value, Gaussian):
            arguments[name] = selection.of_gaussian(value)
        elif name in core_axes and not holds_free(value):
            arguments[name] = selection.of_numbers(name, value, core_axes[name])
    return with_arguments(family, arguments)


def for_rows(family: FamilyTree, batch: tuple[int, ...], rows: np.ndarray) -> Any:
    """Return the family for these rows. One that holds no batch suits any rows as it is."""
    if not batch_of(prototype(family)):
        return family
    return _picked_family(family, Selection(batch=batch, rows=rows, shape=(len(rows),)))
