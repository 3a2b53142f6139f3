"""JAX's device meshes, under which a loop's carry and a branch's result must keep their types.

With explicit sharding a type says how an array is sharded, and under `shard_map` whether it
differs between devices. A carry that starts from zeros would change in both.
"""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ..records import Array

_varying: contextvars.ContextVar[Array | None] = contextvars.ContextVar("varying", default=None)
"""True, in a type that differs between devices wherever an argument of the present call does."""


def explicitly_sharded(x: Array) -> bool:
    return any(jax.typeof(x).sharding.spec)


def replicated(x: Array) -> Array:
    if not explicitly_sharded(x):
        return x
    return jax.device_put(x, NamedSharding(x.sharding.mesh, PartitionSpec()))


def call_with_varying(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function, in whose loops and branches `as_varying` may be used."""
    flag = None
    if AxisType.Manual in jax.sharding.get_abstract_mesh().axis_types:
        flags = (lax.full_like(x, True, bool, ()) for x in jax.tree.leaves(args))
        flag = functools.reduce(jnp.logical_and, flags)
    token = _varying.set(flag)
    try:
        return function(*args)
    finally:
        _varying.reset(token)


def as_varying(tree: Any) -> Any:
    """Give arrays the type that anything computed in the present call can have."""
    flag = _varying.get()
    return tree if flag is None else jax.tree.map(lambda x: jnp.where(flag, x, x), tree)


def call_with_any_sharding(function: Callable[..., Any], *args: Any) -> Any:
    """Let the compiler shard a call's insides. Its results' batch axes follow its arguments'."""
    sharded = [x for x in jax.tree.leaves(args) if explicitly_sharded(x)]
    if not sharded:
        return function(*args)
    mesh = jax.typeof(sharded[0]).sharding.mesh
    axes = {
        (axis - x.ndim, x.shape[axis]): name
        for x in sharded
        for axis, name in enumerate(jax.typeof(x).sharding.spec[: x.ndim - 2])
        if name is not None
    }

    def sharding(x: Array) -> NamedSharding:
        names = [axes.get((axis - x.ndim, size)) for axis, size in enumerate(x.shape)]
        once = (None if name in names[:axis] else name for axis, name in enumerate(names))
        return NamedSharding(mesh, PartitionSpec(*once))

    def run(out_sharding: Any) -> Any:
        return jax.sharding.auto_axes(function, out_sharding=out_sharding)

    shapes = jax.eval_shape(run(NamedSharding(mesh, PartitionSpec())), *args)
    return run(jax.tree.map(sharding, shapes))(*args)


def call_with_sharding_of(results: Any, function: Callable[..., Any], *args: Any) -> Any:
    """Let the compiler shard a call's insides, where the types of its results are known."""
    if not any(map(explicitly_sharded, jax.tree.leaves(results))):
        return function(*args)
    shardings = jax.tree.map(lambda x: jax.typeof(x).sharding, results)
    return jax.sharding.auto_axes(function, out_sharding=shardings)(*args)
