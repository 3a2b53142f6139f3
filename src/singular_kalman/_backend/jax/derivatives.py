"""Giving values the derivatives of other computations.

Reverse mode drops each `jax.custom_jvp` in the body of a `lax.scan`, after which a further
derivative would silently be zero. So `graft` is a primitive, whose rules are never dropped.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..records import Array, leaves, tree_map
from .meshes import call_with_sharding_of

Twin = Callable[..., list[Array]]


def graft(twin: Callable[..., Any], value: Any, inputs: Any) -> Any:
    """Return `value`, with the derivatives of `twin(value, inputs)`."""
    (arrays, both), own = jax.tree.flatten((value, inputs)), jax.tree.structure(value)

    def flat_twin(*arrays: Array) -> list[Array]:
        value, inputs = jax.tree.unflatten(both, arrays)
        found = jax.tree.leaves(twin(lax.stop_gradient(value), inputs))
        return [jnp.broadcast_to(x, v.shape) for x, v in zip(found, arrays, strict=False)]

    return jax.tree.unflatten(own, _graft.bind(*arrays, twin=flat_twin, count=own.num_leaves))


def _values(*arrays: Any, twin: Twin, count: int) -> list[Any]:
    return list(arrays[:count])


def _graft_jvp(arrays: Sequence[Array], tangents: Sequence[Any], *, twin: Twin, count: int) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def moved(some: dict[int, Array]) -> list[Array]:
        now = [some.get(i, x) for i, x in enumerate(arrays)]
        return call_with_sharding_of(list(arrays[:count]), twin, *now)

    with jax.default_matmul_precision("highest"):
        slopes = jax.jvp(moved, ({i: arrays[i] for i in moving},), (moving,))[1]
    return _graft.bind(*arrays, twin=twin, count=count), slopes


def _graft_mapped(arrays: Sequence[Array], axes: Sequence[Any], *, twin: Twin, count: int) -> Any:
    def mapped(*arrays: Array) -> list[Array]:  # a value that all share has equal twins
        pairs = zip(jax.vmap(twin, tuple(axes))(*arrays), axes, strict=False)
        return [jnp.mean(x, 0) if axis is None else jnp.moveaxis(x, 0, axis) for x, axis in pairs]

    return _graft.bind(*arrays, twin=mapped, count=count), axes[:count]


_graft = Primitive("graft")
_graft.multiple_results = True
_graft.def_impl(_values)
_graft.def_abstract_eval(_values)
mlir.register_lowering(_graft, lambda context, *arrays, **options: _values(*arrays, **options))
ad.primitive_jvps[_graft] = _graft_jvp
batching.primitive_batchers[_graft] = _graft_mapped


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constant(function: Callable[[Any], Any], fixed: Any) -> Any:
    """Call a function where `grad` need not trace it again to find that it has no derivative."""
    return function(fixed)


@_constant.defjvp
def _constant_jvp(function: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    found = _constant(function, *primals)
    return found, jax.tree.map(jnp.zeros_like, found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def adjoint(rules: Any, fixed: Any, inputs: Any) -> Array:
    """Where its rule has been dropped, the graft leads back to it."""
    return graft(lambda _, given: adjoint(rules, *given), rules.value(fixed), (fixed, inputs))


def _adjoint_jvp(rules: Any, primals: Any, tangents: Any) -> Any:
    fixed, inputs = lax.stop_gradient(primals[0]), primals[1]
    value, gradient, context = _constant(rules.gradient, fixed)

    def twin(pair: Any, args: Any) -> Any:
        # Each series, on each device, gets its own copy, or else their gradients would be summed.
        each = tree_map(lambda x, g: x + jnp.zeros_like(g), args[0], pair[1])
        value, pull = jax.vjp(lambda x: rules.twin(pair[0], (x, *args[1:])), each)
        return value, pull(jnp.ones_like(value))[0]

    value, gradient = graft(twin, (value, gradient), (inputs, fixed, context))
    slope = jnp.zeros_like(value)
    for g, t in zip(leaves(gradient), leaves(tangents[1]), strict=True):
        if not isinstance(t, SymbolicZero):
            slope += jnp.sum(g * t, axis=(-3, -2, -1))
    return value, slope


adjoint.defjvp(_adjoint_jvp, symbolic_zeros=True)
