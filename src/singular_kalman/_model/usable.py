"""The entries of y that a model cannot take: infinities, and what has no logs or is no count."""

from __future__ import annotations

from .._backend import Array, namespace
from .._tables.labels import Labels
from .gaussians.checks import require_no_infinity
from .model import Model, laws_of, transform_of


def require_usable(model: Model, y: Array, labels: Labels | None) -> None:
    """Raise for the first such entry."""
    limits = transform_of(model) or laws_of(model)
    if limits is None:
        require_no_infinity(y, labels)
    else:
        limits.require_inside(y, labels)


def unusable_entries(model: Model, y: Array) -> Array:
    """Mark them all."""
    is_infinite = namespace(y).isinf(y)
    limits = transform_of(model) or laws_of(model)
    if limits is None:
        return is_infinite
    return is_infinite | limits.is_outside(y)


def unusable_series(model: Model, y: Array) -> Array:
    """Mark the series that have any, (*batch, 1, 1)."""
    return namespace(y).any(unusable_entries(model, y), axis=(-2, -1), keepdims=True)
