"""Giving values the derivatives of other computations, through `jax.custom_jvp`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .records import Array, leaves, tree_map


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def graft(twin: Callable[..., Any], value: Any, inputs: Any) -> Any:
    return value


@graft.defjvp
def _graft_jvp(twin: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    value, inputs = primals
    with jax.default_matmul_precision("highest"):
        slope = jax.jvp(lambda x: twin(lax.stop_gradient(value), x), (inputs,), (tangents[1],))[1]
    slope = jax.tree.map(lambda v, s: jnp.broadcast_to(s, v.shape), value, slope)
    return graft(twin, value, inputs), slope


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
    return rules.value(fixed)


def _adjoint_jvp(rules: Any, primals: Any, tangents: Any) -> Any:
    fixed, inputs = lax.stop_gradient(primals[0]), primals[1]
    value, gradient, context = _constant(rules.gradient, fixed)

    def twin(pair: Any, args: Any) -> Any:
        each = tree_map(lambda x, g: jnp.broadcast_to(x, g.shape), args[0], pair[1])
        value, pull = jax.vjp(lambda x: rules.twin(pair[0], (x, *args[1:])), each)
        return value, pull(jnp.ones_like(value))[0]

    value, gradient = graft(twin, (value, gradient), (inputs, fixed, context))
    slope = jnp.zeros_like(value)
    for g, t in zip(leaves(gradient), leaves(tangents[1]), strict=True):
        if not isinstance(t, SymbolicZero):
            slope += jnp.sum(g * t, axis=(-3, -2, -1))
    return value, slope


adjoint.defjvp(_adjoint_jvp, symbolic_zeros=True)


@jax.custom_jvp
def same(value: Array, twin: Array) -> Array:
    """Return the first of two equal arrays, with the derivatives of the second."""
    return value


same.defjvp(lambda primals, tangents: (same(*primals), tangents[1]))
