"""Refusing the columns of y from which a sensor's parameters cannot be learned."""

from __future__ import annotations

import math

import numpy as np

from .._backend import Array, backend, compiled, namespace
from .._linalg.matrices import constant, epsilon
from .._tables.labels import Labels, shown

_ROUNDINGS = 4
"""Values within so many roundings of each other count as equal. The number is empirical."""


@compiled
def _count_and_variation(y: Array) -> tuple[Array, Array]:
    """Return how many values each column has, and whether they differ by more than rounding."""
    xp = namespace(y)
    rows = xp.reshape(y, (-1, y.shape[-1]))  # The series of a batch count together.
    missing = xp.isnan(rows)
    count = xp.count_nonzero(~missing, axis=0)
    highest = xp.max(xp.where(missing, constant(-math.inf, y), rows), axis=0)
    lowest = xp.min(xp.where(missing, constant(math.inf, y), rows), axis=0)
    varies = highest - lowest > _ROUNDINGS * epsilon(y) * xp.abs(highest)
    return count, varies


def _refuse(wrong: np.ndarray, problem: str, labels: Labels | None) -> None:
    """Raise an error that names the first column that is marked `wrong`, if any is."""
    if not wrong.any():
        return
    first = int(np.argmax(wrong))
    column = first if labels is None else shown(labels.columns[first])
    others = int(wrong.sum()) - 1
    if others > 0:
        problem += f", as are {others} more"
    raise ValueError(
        "y must have values that differ in each column that is learned from, but column "
        f"{column} {problem}. Drop that column."
    )


def require_varying(y: Array, labels: Labels | None, seen: Array, varying: Array) -> None:
    """Check that the columns marked `seen` have a value, and the `varying` ones two that differ.

    Both marks are NumPy vectors of booleans, with an entry for each column.
    """
    count, varies = map(backend(y).to_numpy, _count_and_variation(y))
    _refuse((seen | varying) & (count == 0), "is empty", labels)
    _refuse(varying & ~varies & (count > 1), "is constant", labels)
    _refuse(varying & (count == 1), "is empty but for one value", labels)
