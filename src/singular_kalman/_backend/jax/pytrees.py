"""Making records pytrees, so that they pass through JAX's transformations."""

from __future__ import annotations

from typing import Any

import jax


def register(cls: Any) -> None:
    """Make a class of records a pytree. Unflattening skips the constructor's checks."""
    dynamic = cls._dynamic

    def flatten(record: Any) -> Any:
        children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in dynamic]
        return children, tuple(getattr(record, name) for name in cls._static)

    def unflatten(static: Any, children: Any) -> Any:
        return cls._make(**dict(zip([*cls._static, *dynamic], [*static, *children], strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
