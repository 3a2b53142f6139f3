"""The batch axes of models and records: writing them out, and indexing them.

An array of a model may leave out leading axes, and let broadcasting supply them. But to index a
batch, or to let `vmap` put another axis in front, each array must have them all.
"""

from __future__ import annotations

from typing import Any

from .._backend import Array, tree_map
from .model import Model


def with_rank(tree: Any, rank: int) -> Any:
    """Add leading axes of length 1, until each array of a tree has `rank` axes."""

    def expand(x: Array) -> Array:
        new_axes = (None,) * (rank - x.ndim)
        return x[(*new_axes, ...)]

    return tree_map(expand, tree)


def _with_leading_axes(distribution: Any, vector_field: str, count: int) -> Any:
    """Give each array `count` leading axes. All are matrices, but for the one named field."""
    vector = getattr(distribution, vector_field)
    matrices = distribution._replace(**{vector_field: None})
    expanded = with_rank(matrices, count + 2)
    return expanded._replace(**{vector_field: with_rank(vector, count + 1)})


def aligned(model: Model, batch_rank: int) -> Model:
    """Write out `batch_rank` batch axes in a linear model, and each conditional's time axis."""
    return model._replace(
        initial=_with_leading_axes(model.initial, "_mean", batch_rank),
        transition=_with_leading_axes(model.transition, "_offset", batch_rank + 1),
        observation=_with_leading_axes(model.observation, "_offset", batch_rank + 1),
    )


def _broadcasting_index(index: int | slice, length: int) -> int | slice:
    """Adapt an index to an axis, which stands for all positions if its length is 1."""
    if length > 1:
        return index
    if isinstance(index, slice):
        return slice(None)
    return 0


def select(tree: Any, key: tuple[int | slice, ...]) -> Any:
    """Index the leading axes of a tree. Each array must have them all, if only with length 1."""

    def cut(x: Array) -> Array:
        own_key = map(_broadcasting_index, key, x.shape)
        return x[(*own_key, ...)]

    return tree_map(cut, tree)
