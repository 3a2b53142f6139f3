"""Refusing the columns of y from which a sensor's parameters cannot be learned."""

from __future__ import annotations

import math

import numpy as np

from .._backend import Array, backend, compiled, namespace
from .._linalg.matrices import constant, epsilon
from .._tables.labels import Labels, shown


@compiled
def _extent(y: Array) -> tuple[Array, Array]:
    """Return how many values each column has, and whether they differ by more than rounding."""
    xp = namespace(y)
    y = xp.reshape(y, (-1, y.shape[-1]))
    high, low = (xp.max(xp.where(xp.isnan(y), constant(-math.inf, y), x), axis=0) for x in (y, -y))
    return xp.count_nonzero(~xp.isnan(y), axis=0), high + low > 4 * epsilon(y) * xp.abs(high)


def require_varying(y: Array, labels: Labels | None, seen: Array, varying: Array) -> None:
    """Check that the columns marked `seen` have a value, and the `varying` ones two that differ."""
    count, varies = map(backend(y).to_numpy, _extent(y))
    for wrong, found in (
        ((seen | varying) & (count == 0), "is empty"),
        (varying & ~varies & (count > 1), "is constant"),
        (varying & (count == 1), "is empty but for one value"),
    ):
        if wrong.any():
            i, more = int(np.argmax(wrong)), int(wrong.sum()) - 1
            raise ValueError(
                "y must have values that differ in each column that is learned from, but column "
                f"{i if labels is None else shown(labels.columns[i])} {found}"
                f"{f', as are {more} more' * bool(more)}. Drop that column."
            )
