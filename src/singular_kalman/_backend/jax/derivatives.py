"""Giving values the derivatives of other computations.

A *twin* is a second computation of a value, which is safe to differentiate. To *graft* is to give
the value the twin's derivatives.

Reverse mode drops each `jax.custom_jvp` in the body of a `lax.scan`, after which a further
derivative would silently be zero. So grafting is a primitive, whose rules are never dropped.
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
from .backward_warnings import warning_in_reverse
from .meshes import call_with_sharding_of

FlatTwin = Callable[..., list[Array]]
"""A twin as a function of the primitive's operands. It returns a list like the value's leaves."""


def graft(twin: Callable[..., Any], value: Any, inputs: Any, if_nan: str | None = None) -> Any:
    """Return the tree `value`, with the derivatives that `twin(value, inputs)` has in `inputs`.

    An eager backward pass warns with the message `if_nan` if the twin alone is NaN.
    """
    operands, structure = jax.tree.flatten((value, inputs))
    value_structure = jax.tree.structure(value)
    count = value_structure.num_leaves

    def flat_twin(*operands: Array) -> list[Array]:
        value, inputs = jax.tree.unflatten(structure, operands)
        twins = jax.tree.leaves(twin(lax.stop_gradient(value), inputs))
        pairs = zip(twins, operands, strict=False)  # the value's leaves come first
        return [jnp.broadcast_to(x, leaf.shape) for x, leaf in pairs]

    grafted = _graft.bind(*operands, twin=flat_twin, count=count, if_nan=if_nan)
    return jax.tree.unflatten(value_structure, grafted)


# The primitive. Its operands are the `count` leaves of the value, and then those of the inputs.


def _graft_values(*operands: Any, twin: FlatTwin, count: int, if_nan: str | None) -> list[Any]:
    """Return the value's leaves. Where no derivative is taken, the twin never runs."""
    return list(operands[:count])


def _graft_lowering(
    context: Any, *operands: Any, twin: FlatTwin, count: int, if_nan: str | None
) -> list[Any]:
    return list(operands[:count])


def _graft_jvp_rule(
    operands: Sequence[Array],
    tangents: Sequence[Any],
    *,
    twin: FlatTwin,
    count: int,
    if_nan: str | None,
) -> Any:
    """Return the value, grafted again for any further derivative, and the twin's tangents."""
    # The twin is differentiated only in the operands whose tangents are not known to be zero.
    active_tangents = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    active_operands = {i: operands[i] for i in active_tangents}

    def twin_of_active(active: dict[int, Array]) -> list[Array]:
        all_operands = [active.get(i, x) for i, x in enumerate(operands)]
        return call_with_sharding_of(list(operands[:count]), twin, *all_operands)

    with jax.default_matmul_precision("highest"):
        twins, value_tangents = jax.jvp(twin_of_active, (active_operands,), (active_tangents,))
    if if_nan is not None:
        for i, of_twin in enumerate(twins):
            lacks_derivative = jnp.isnan(of_twin) & ~jnp.isnan(operands[i])
            value_tangents[i] = warning_in_reverse(value_tangents[i], lacks_derivative, if_nan)
    return _graft.bind(*operands, twin=twin, count=count, if_nan=if_nan), value_tangents


def _graft_vmap_rule(
    operands: Sequence[Array],
    axes: Sequence[Any],
    *,
    twin: FlatTwin,
    count: int,
    if_nan: str | None,
) -> Any:
    """Graft with a mapped twin. Each leaf of the value keeps its own mapped axis, or has none."""

    def mapped_twin(*operands: Array) -> list[Array]:
        twins = []
        for x, axis in zip(jax.vmap(twin, tuple(axes))(*operands), axes, strict=False):
            if axis is None:
                twins.append(jnp.mean(x, 0))  # a value that all share has equal twins
            else:
                twins.append(jnp.moveaxis(x, 0, axis))
        return twins

    return _graft.bind(*operands, twin=mapped_twin, count=count, if_nan=if_nan), axes[:count]


_graft = Primitive("graft")
_graft.multiple_results = True
_graft.def_impl(_graft_values)
_graft.def_abstract_eval(_graft_values)
mlir.register_lowering(_graft, _graft_lowering)
ad.primitive_jvps[_graft] = _graft_jvp_rule
batching.primitive_batchers[_graft] = _graft_vmap_rule


# Values whose gradient has a formula of its own


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def adjoint(rules: Any, fixed: Any, inputs: Any) -> Array:
    """Return one number for each series, with the gradient in `inputs` that the rules give.

    `Backend.with_gradient` explains the arguments. This body runs where no derivative is taken, but
    also where JAX has dropped the custom rule. The graft then leads back to that rule.
    """

    def twin(value: Array, fixed_and_inputs: Any) -> Array:
        return adjoint(rules, *fixed_and_inputs)

    return graft(twin, rules.value(fixed), (fixed, inputs))


def _adjoint_jvp_rule(rules: Any, primals: Any, tangents: Any) -> Any:
    """Return the value, and for each series the sum of gradient × tangent over all inputs.

    The value and the gradient are grafted on the twin's, which gives higher derivatives.
    """
    fixed, inputs = primals
    _, input_tangents = tangents
    fixed = lax.stop_gradient(fixed)
    value, gradient, context = _as_constant(rules.gradient, fixed)

    def twin(value_and_gradient: Any, twin_inputs: Any) -> Any:
        value, gradient = value_and_gradient
        inputs, fixed, context = twin_inputs
        # Each series, on each device, gets its own copy, or else their gradients would be summed.
        copies = tree_map(lambda x, g: x + jnp.zeros_like(g), inputs, gradient)
        twin_value, vjp = jax.vjp(lambda x: rules.twin(value, (x, fixed, context)), copies)
        (twin_gradient,) = vjp(jnp.ones_like(twin_value))
        return twin_value, twin_gradient

    value, gradient = graft(twin, (value, gradient), (inputs, fixed, context), rules.if_twin_is_nan)
    value_tangent = jnp.zeros_like(value)
    for g, tangent in zip(leaves(gradient), leaves(input_tangents), strict=True):
        if not isinstance(tangent, SymbolicZero):
            tangent = warning_in_reverse(tangent, jnp.isnan(g), rules.if_gradient_is_nan)
            value_tangent += jnp.sum(g * tangent, axis=(-3, -2, -1))
    return value, value_tangent


adjoint.defjvp(_adjoint_jvp_rule, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_constant(function: Callable[[Any], Any], fixed: Any) -> Any:
    """Return `function(fixed)`. `grad` need not trace it again to find that it is a constant."""
    return function(fixed)


@_as_constant.defjvp
def _as_constant_jvp_rule(function: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    result = _as_constant(function, *primals)
    return result, jax.tree.map(jnp.zeros_like, result)
