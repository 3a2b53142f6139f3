"""The leading axes of results: picking series out of a batch, and the shape of a sample."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable
from typing import Any, TypeVar

from ..._backend import Array, Record
from ..._model.batches import select
from ..._model.gaussians.checks import count
from ..._tables.labels import Labels
from .memory import require_room

R = TypeVar("R", bound=Record)


def _position(key: Any, size: int, names: tuple[Any, ...] | None) -> int | slice:
    is_number = isinstance(key, numbers.Integral) and not isinstance(key, bool)
    # Where a name could pass for a position, a number is a name.
    numbered = names not in (None, tuple(range(size))) and not set(names or ()).isdisjoint(
        range(size)
    )
    if isinstance(key, slice):
        if (kept := range(size)[key]) and kept.step > 0:
            return slice(kept.start, kept.stop, kept.step)
    elif is_number and not numbered and -size <= int(key) < size:
        return int(key) % size
    elif names is not None and isinstance(key, Hashable) and key in names:
        return names.index(key)
    ways = [f"its position among the {size}"] * (not numbered) + ["its name"] * bool(names)
    raise IndexError(
        f"A series must be picked by {' or '.join(ways)}, or some by a rising slice, but got "
        f"{key!r}. For a part or a state, use .components or .to_frame()."
    )


def some_series(result: R, key: Any, batch: tuple[int, ...]) -> R:
    """Index the batch axes of a result, all of whose arrays have them."""
    labels: Labels | None = vars(result)["_labels"]
    names = labels.series if labels is not None and len(batch) == 1 else None
    keys = key if isinstance(key, tuple) and not (names and key in names) else (key,)
    if len(keys) > len(batch):
        raise IndexError(
            f"An index must pick series of the batch, which has the shape {tuple(batch)}, but got "
            f"{key!r}. For a step, index .mean; for a part, use .components."
        )
    keys = tuple(_position(k, size, names) for k, size in zip(keys, batch, strict=False))
    if labels is not None and names is not None and keys:
        own = keys[0]
        labels = (
            Labels(labels.index, ("y",), names[own])
            if isinstance(own, slice)
            else Labels(labels.index, (names[own],))
        )
    picked: R = select(result, keys)._replace(_labels=labels)
    return picked


def sample_shape(
    shape: int | tuple[int, ...], each: tuple[int, ...], like: Array, limit: float | None
) -> tuple[tuple[int, ...], int]:
    """Check the `shape` of a sample of arrays like `each`. Returns it, and the number of draws."""
    sizes = shape if isinstance(shape, tuple | list) else [shape]
    shape = tuple(count("shape", size, 0) for size in sizes)
    require_room(".sample", 3 * math.prod((*shape, *each)), like, limit, "Draw fewer at a time.")
    return shape, math.prod(shape)
