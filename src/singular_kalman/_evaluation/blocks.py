"""Filtering a large batch in blocks of series, for callers that keep little of each result."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend import Array
from .._linalg.matrices import broadcast
from .._model.model import Model, batch_of, is_linear, state_count
from .._model.picking import Selection

_NUMBERS_AT_ONCE = 2**23
"""The factors of a block have about so many entries: 64 MiB in float64."""


class Block(NamedTuple):
    model: Model
    y: Array
    rows: np.ndarray | None
    """Its series in the flattened batch, or None if it is the whole batch in its own shape."""


def in_blocks(model: Model, y: Array) -> Iterator[Block]:
    """Cut a model and its y into consecutive blocks. A function may need the whole batch."""
    batch = batch_of(model, y=y.shape[:-2])
    count = math.prod(batch)
    most = max(1, _NUMBERS_AT_ONCE // (y.shape[-2] * state_count(model) ** 2))
    if count <= most or not is_linear(model):
        yield Block(model=model, y=y, rows=None)
        return

    y = broadcast(y, batch)
    for rows in np.array_split(np.arange(count), math.ceil(count / most)):
        selection = Selection(batch=batch, rows=rows, shape=(len(rows),))
        yield Block(model=selection.of_arrays_in(model), y=selection.of_array(y), rows=rows)
