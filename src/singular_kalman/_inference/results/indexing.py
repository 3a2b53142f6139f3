"""The leading axes of results: picking series out of a batch, and the shape of a sample.

The series of a batch have names if each was a column of a table.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable
from typing import Any, TypeVar

from ..._backend import Array, Record
from ..._linalg.memory import require_room
from ..._model.batch_axes import select
from ..._model.gaussians.checks import count
from ..._tables.labels import Labels

AnyResult = TypeVar("AnyResult", bound=Record)

_COPIES_OF_A_SAMPLE = 3
"""A rough count of the arrays of a sample's size that are held while it is drawn."""


def positions_of(
    key: Any, batch: tuple[int, ...], names: tuple[Any, ...] | None
) -> tuple[int | slice, ...]:
    """Turn the user's key into a position or a slice for each of the first axes of the batch."""
    # A tuple has a key for each axis, unless it is itself the name of a series.
    keys = (key,)
    if isinstance(key, tuple) and not (names and key in names):
        keys = key
    if len(keys) > len(batch):
        raise IndexError(
            f"An index must pick series of the batch, which has the shape {tuple(batch)}, but got "
            f"{key!r}. For a step, index .mean; for a part, use .components."
        )
    return tuple(_position(k, size, names) for k, size in zip(keys, batch, strict=False))


def pick_series(result: AnyResult, key: Any, batch: tuple[int, ...]) -> AnyResult:
    """Return `result[key]`, for a result whose arrays all begin with the axes of `batch`."""
    labels: Labels | None = vars(result)["_labels"]
    names = None
    if labels is not None and len(batch) == 1:
        names = labels.series

    positions = positions_of(key, batch, names)
    if labels is not None and names is not None and positions:
        labels = _labels_of_picked(labels.index, names, positions[0])
    picked: AnyResult = select(result, positions)._replace(_labels=labels)
    return picked


def _labels_of_picked(index: Any, names: tuple[Any, ...], position: int | slice) -> Labels:
    """Keep the names of a slice of the series. A single series gives its name to its sensor."""
    if isinstance(position, slice):
        return Labels(index=index, columns=("y",), series=names[position])
    return Labels(index=index, columns=(names[position],))


def _position(key: Any, size: int, names: tuple[Any, ...] | None) -> int | slice:
    """Turn the key for one batch axis into a position, or a rising slice that is not empty."""
    by_position = not _names_look_like_positions(names, size)
    is_integer = isinstance(key, numbers.Integral) and not isinstance(key, bool)
    if isinstance(key, slice):
        kept = range(size)[key]
        if len(kept) > 0 and kept.step > 0:
            return slice(kept.start, kept.stop, kept.step)
    elif is_integer and by_position and -size <= int(key) < size:
        return int(key) % size
    elif names is not None and isinstance(key, Hashable) and key in names:
        return names.index(key)

    ways = []
    if by_position:
        ways.append(f"its position among the {size}")
    if names:
        ways.append("its name")
    raise IndexError(
        f"A series must be picked by {' or '.join(ways)}, or some by a rising slice, but got "
        f"{key!r}. For a part or a state, use .components or .to_frame()."
    )


def _names_look_like_positions(names: tuple[Any, ...] | None, size: int) -> bool:
    """Tell whether a number could be read as a name or a position, as with the names 1, 2, 3.

    A number is then always taken for a name. The names 0, 1, 2, … are the positions themselves.
    """
    if names is None or names == tuple(range(size)):
        return False
    return not set(names).isdisjoint(range(size))


def sample_shape(
    shape: int | tuple[int, ...], one_draw: tuple[int, ...], like: Array, limit: float | None
) -> tuple[int, ...]:
    """Check the user's `shape` of a sample, and return it as a tuple.

    The sample must fit within `limit` bytes, if each draw has the shape `one_draw` and the dtype
    of `like`.
    """
    sizes = shape if isinstance(shape, tuple | list) else [shape]
    checked = tuple(count("shape", size, 0) for size in sizes)
    numbers_held = _COPIES_OF_A_SAMPLE * math.prod((*checked, *one_draw))
    what = f".sample with shape={shape}"
    require_room(what, numbers_held, like, limit, "Draw fewer at a time.", adjustable=False)
    return checked
