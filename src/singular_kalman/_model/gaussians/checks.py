"""Checking arguments that have been read, and finding the entry to blame."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backend import Array, all_true, backend, broadcast_shapes, detach, leaves, namespace
from ..._tables.labels import Labels, entry, labels_of


def require_finite(name: str, x: Array, given: object, gaps: bool = False) -> None:
    wrong = namespace(x).isinf(x) if gaps else ~namespace(x).isfinite(x)
    if all_true(~wrong) is not False:
        return
    where, remedy = (
        first_index(wrong),
        "Correct it; only y, error bars and a regression's inputs may have gaps.",
    )
    if name in ("cov", "factor", "variance"):
        remedy = (
            "To switch a sensor off, put NaN in y; for an unknown start, use "
            "Gaussian(..., diffuse=True)."
        )
    raise ValueError(
        f"{name} must be finite, but {entry(name, where, labels_of(given))} is "
        f"{number_at(x, where)}. {remedy}"
    )


def first_index(condition: Array) -> tuple[int, ...]:
    """Locate the first true entry, for an error message."""
    if condition.ndim == 0:
        return ()
    xp = namespace(condition)
    entries = xp.reshape(backend(condition).gathered(condition), (-1,))
    first = int(xp.argmax(xp.astype(entries, xp.int8)))  # JAX's `nonzero` fails on a mesh
    return tuple(map(int, np.unravel_index(first, tuple(condition.shape))))


def number_at(x: Array, where: tuple[int, ...]) -> float:
    """Read an entry, for an error message."""
    return float(backend(x).gathered(detach(x))[where])


def as_matrix(name: str, x: Array, remedy: str) -> Array:
    """Let a single number stand for a 1 × 1 matrix, and refuse other vectors."""
    if x.ndim >= 2:
        return x
    if math.prod(x.shape) == 1:
        return namespace(x).reshape(x, (1, 1))
    raise ValueError(f"{name} must be a matrix, but got shape {tuple(x.shape)}. {remedy}")


def common_shape(shapes: dict[str, tuple[int, ...]], what: str, remedy: str) -> tuple[int, ...]:
    """Broadcast the leading axes of several arguments."""
    try:
        return broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The {what} must broadcast, but {listed}. {remedy}") from None


def count(name: str, value: Any, least: int) -> int:
    """Check a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, but got {value!r}. Pass int({name}).")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}. Raise it.")
    return int(value)


def expect(name: str, value: object, kind: type, remedy: str) -> None:
    """Check an argument's type. A value that is often mistaken for another has its own remedy."""
    if not isinstance(value, kind):
        remedy = getattr(value, "_remedy", remedy)
        raise TypeError(
            f"{name} must be a {kind.__name__}, but got {type(value).__name__}. {remedy}"
        )


def require_no_infinity(y: Array, labels: Labels | None) -> None:
    xp = namespace(y)
    if all_true(~xp.isinf(y)) is False:
        where = first_index(xp.isinf(y))
        raise ValueError(
            f"y must hold finite numbers or NaN, but {entry('y', where, labels)} is "
            f"{number_at(y, where)}. Mark a missing entry with NaN."
        )


def require_values(name: str, tree: Any) -> None:
    """Refuse traced arrays, for a search that ends when its values say so."""
    if not all(backend(x).readable(x) for x in leaves(tree)):
        raise TypeError(
            f"{name} must read values to know when to stop, but they are traced. Call it outside "
            "jit and vmap; it takes a batch of series itself."
        )
