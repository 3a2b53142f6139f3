"""Picking some series out of a batch: of an array, of a part's argument, or of a model's arrays.

`batch` is the shape of the whole batch, and `rows` are positions in it once it is flattened.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, namespace, tree_map
from .._linalg.matrices import broadcast, taken
from .batch_axes import aligned, with_rank
from .description import (
    OWN_ARRAYS,
)
from .gaussians.distributions import Gaussian
from .gaussians.reading import take
from .model import Model, with_description


def pick(x: Array, batch: tuple[int, ...], rows: np.ndarray) -> Array:
    """Join the leading `batch` axes into one, and take these rows of it. They may repeat.

    An array that all series share keeps a single row, which broadcasts.
    """
    xp = namespace(x)
    own_batch = x.shape[: len(batch)]
    core = x.shape[len(batch) :]
    if math.prod(own_batch) == 1:
        return xp.reshape(x, (1, *core))

    flattened = xp.reshape(broadcast(x, batch, len(core)), (math.prod(batch), *core))
    return taken(flattened, rows, 0)


class Selection(NamedTuple):
    """Some series of a batch, and the shape of the batch that they are to form."""

    batch: tuple[int, ...]
    rows: np.ndarray
    shape: tuple[int, ...]
    """() for a single series that has no batch axis."""

    def of_array(self, x: Array) -> Array:
        """Pick from an array that has all the batch's axes, if only with length 1."""
        picked = pick(x, self.batch, self.rows)
        shape = self.shape if picked.shape[0] > 1 else (1,) * len(self.shape)
        return namespace(x).reshape(picked, (*shape, *picked.shape[1:]))

    def of_arrays_in(self, model: Model) -> Model:
        """Pick from a linear model's arrays. It loses its description, which is the batch's."""
        whole = aligned(with_description(model, OWN_ARRAYS), len(self.batch))
        picked: Model = tree_map(self.of_array, whole)
        return picked

    def of_gaussian(self, gaussian: Gaussian) -> Gaussian:
        # With the mean as a column, all its arrays are batches of matrices.
        matrices = gaussian._replace(_mean=gaussian._mean[..., None])
        picked = tree_map(self.of_array, with_rank(matrices, len(self.batch) + 2))
        return picked._replace(_mean=picked._mean[..., 0])

    def of_numbers(self, name: str, value: Any, core: int) -> Any:
        """Pick from an argument whose batch axes, if it has any, come before `core` others."""
        if value is None:
            return value
        numbers = take(name, value)
        if numbers.array.ndim <= core:
            return value
        whole = with_rank(numbers.array, len(self.batch) + core)
        return numbers._replace(array=self.of_array(whole))
