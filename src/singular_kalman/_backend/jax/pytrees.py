"""Making records pytrees, so that they pass through JAX's transformations."""

from __future__ import annotations

from typing import Any

import jax


def register(cls: Any) -> None:
    """Make a class of records a pytree, whose children are its dynamic fields.

    Unflattening skips the constructor's checks, since JAX may put any objects in the arrays' place.
    The fields that are set aside take their defaults.
    """
    dynamic = cls._dynamic

    def flatten(record: Any) -> Any:
        children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in dynamic]
        static_values = tuple(getattr(record, name) for name in cls._static)
        return children, static_values

    def unflatten(static_values: Any, children: Any) -> Any:
        fields = dict(zip(cls._static, static_values, strict=True))
        fields.update(zip(dynamic, children, strict=True))
        return cls._make(**fields)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
