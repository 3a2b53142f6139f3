"""The batch axes of models and records: writing them out, and indexing them."""

from __future__ import annotations

from typing import Any

from .._backend import Array, tree_map
from .model import Model


def with_rank(tree: Any, rank: int) -> Any:
    """Add leading axes of length 1."""
    return tree_map(lambda x: x[(None,) * (rank - x.ndim) + (...,)], tree)


def aligned(model: Model, batch_rank: int) -> Model:
    """Write out every batch and time axis, so that `vmap` can put another in front."""

    def lift(part: Any, vector: str, rank: int) -> Any:
        lifted = with_rank(part._replace(**{vector: None}), rank + 2)
        return lifted._replace(**{vector: with_rank(getattr(part, vector), rank + 1)})

    return model._replace(
        initial=lift(model.initial, "_mean", batch_rank),
        transition=lift(model.transition, "_offset", batch_rank + 1),
        observation=lift(model.observation, "_offset", batch_rank + 1),
    )


def select(tree: Any, key: tuple[int | slice, ...]) -> Any:
    """Index the leading axes of arrays that all have them, though some with length 1."""

    def cut(x: Array) -> Array:
        sizes = zip(key, x.shape, strict=False)
        own = (k if size > 1 else slice(None) if isinstance(k, slice) else 0 for k, size in sizes)
        return x[(*own, ...)]

    return tree_map(cut, tree)
