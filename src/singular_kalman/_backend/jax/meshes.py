"""JAX's device meshes, under which a loop's carry and a branch's result must keep their types.

With explicit sharding a type says how an array is sharded, and under `shard_map` whether it
*varies*, or differs between devices. A carry that starts from zeros has neither property, and would
gain them from its first step. JAX refuses such a loop.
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
"""The value True, in a type that varies wherever an argument of the present call does.

It is None outside `shard_map`.
"""


def explicitly_sharded(x: Array) -> bool:
    """Tell whether the type of `x` names a mesh axis for any of its own axes."""
    return any(jax.typeof(x).sharding.spec)


def replicated(x: Array) -> Array:
    """Return `x` without explicit sharding, and so whole on each device."""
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
    """Make arrays vary as much as anything that is computed in the present call can."""
    flag = _varying.get()
    if flag is None:
        return tree
    return jax.tree.map(lambda x: jnp.where(flag, x, x), tree)


def call_with_any_sharding(function: Callable[..., Any], *args: Any) -> Any:
    """Let the compiler shard a call's insides, where some arguments are explicitly sharded.

    JAX must then be told how the results are sharded. An axis of a result follows a batch axis of
    an argument that has the same length, and the same place counted from the end.
    """
    sharded = [x for x in jax.tree.leaves(args) if explicitly_sharded(x)]
    if not sharded:
        return function(*args)
    mesh = jax.typeof(sharded[0]).sharding.mesh

    mesh_axes = {}  # by an axis's place from the end, and its length
    for x in sharded:
        batch_spec = jax.typeof(x).sharding.spec[: x.ndim - 2]
        for axis, mesh_axis in enumerate(batch_spec):
            if mesh_axis is not None:
                mesh_axes[axis - x.ndim, x.shape[axis]] = mesh_axis

    def sharding_of(result: Array) -> NamedSharding:
        spec: list[Any] = []
        for axis, size in enumerate(result.shape):
            mesh_axis = mesh_axes.get((axis - result.ndim, size))
            spec.append(None if mesh_axis in spec else mesh_axis)  # each may be named only once
        return NamedSharding(mesh, PartitionSpec(*spec))

    not_sharded = NamedSharding(mesh, PartitionSpec())
    shapes = jax.eval_shape(jax.sharding.auto_axes(function, out_sharding=not_sharded), *args)
    shardings = jax.tree.map(sharding_of, shapes)
    return jax.sharding.auto_axes(function, out_sharding=shardings)(*args)


def call_with_sharding_of(results: Any, function: Callable[..., Any], *args: Any) -> Any:
    """Let the compiler shard a call's insides, and shard its results as `results` are."""
    if not any(map(explicitly_sharded, jax.tree.leaves(results))):
        return function(*args)
    shardings = jax.tree.map(lambda x: jax.typeof(x).sharding, results)
    return jax.sharding.auto_axes(function, out_sharding=shardings)(*args)
