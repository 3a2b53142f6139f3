"""Users' functions under JAX: tracing them into programs that can be compared, and Jacobians.

As a static argument, a function would be compiled again for each new lambda, as in a fit, and not
again when what it closes over has changed. So it is traced at each call, into a *jaxpr*. What it
closes over becomes an argument, and the jaxpr's equations are the key to what has been compiled.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from ..records import Array, Closure


def closure(function: Callable[..., Array], examples: tuple[Array, ...]) -> Closure:
    """Trace a function at these arguments, and set apart the arrays that it closes over."""
    with jax.default_matmul_precision("highest"):
        # JAX remembers its trace of a function, so a new lambda makes it look again.
        traced = jax.make_jaxpr(lambda *args: function(*args))(*examples)
    program = _TracedFunction(traced.jaxpr, len(examples))
    return Closure(apply=program, held=tuple(jnp.asarray(x) for x in traced.consts))


class _TracedFunction:
    """A jaxpr as a function of its constants and then its arguments, which may gain axes in front.

    Two are equal if they compute the same, so `jit` compiles them only once.
    """

    def __init__(self, jaxpr: Jaxpr, argument_count: int) -> None:
        self.jaxpr = jaxpr
        self.argument_count = argument_count
        self.key = _key_of_jaxpr(jaxpr)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _TracedFunction) and self.key == other.key

    def __call__(self, *arrays: Array) -> Array:
        constants = arrays[: -self.argument_count]
        args = arrays[-self.argument_count :]
        function = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, constants))
        axes_in_front = args[0].ndim - self.jaxpr.invars[0].aval.ndim
        for _ in range(axes_in_front):
            function = jax.vmap(function)
        return function(*args)[0]


def _key_of_jaxpr(jaxpr: Jaxpr) -> tuple[Any, ...]:
    """Return a key that is equal only for jaxprs that compute the same from the same constants."""
    # Each trace has variables of its own, so they are numbered in the order of their first use.
    numbers: dict[Any, int] = {}

    def key_of_variables(variables: Any) -> tuple[Any, ...]:
        keys: list[Any] = []
        for variable in variables:
            if isinstance(variable, Literal):
                keys.append((np.asarray(variable.val).tobytes(), variable.aval))
            else:
                keys.append((numbers.setdefault(variable, len(numbers)), variable.aval))
        return tuple(keys)

    keys = [key_of_variables([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        inputs = key_of_variables(equation.invars)
        outputs = key_of_variables(equation.outvars)
        parameters = _key_of_parameter(tuple(equation.params.items()))
        keys.append((equation.primitive, inputs, outputs, parameters))
    keys.append(key_of_variables(jaxpr.outvars))
    return tuple(keys)


def _key_of_parameter(parameter: Any) -> Any:
    """Return a key for an equation's parameter, which may hold jaxprs, as a loop's body is one."""
    if isinstance(parameter, ClosedJaxpr):
        if len(parameter.consts) > 0:
            return parameter  # its constants are not arguments, so it equals only itself
        parameter = parameter.jaxpr  # from JAX 0.11 on, the two classes are one
    if isinstance(parameter, tuple):
        return tuple(_key_of_parameter(item) for item in parameter)
    if isinstance(parameter, Jaxpr):
        return _key_of_jaxpr(parameter)
    try:
        hash(parameter)
    except TypeError:
        return object()  # which equals no other key
    return parameter


def jacobian(function: Closure, x: Array, others: tuple[Array, ...]) -> tuple[Array, Array] | None:
    """Return `function(x, *others)` and its Jacobians in x, or None if autodiff fails.

    x is (..., n), the value is (..., rows), and the Jacobians are (..., rows, n). Both modes are
    tried, since a `while_loop` has only forward mode, and a `custom_vjp` only reverse mode. A
    callback has neither.
    """

    def of_x(x: Array) -> Array:
        return function(x, *others)

    def unit_vectors(like: Array) -> Array:
        """Return an identity matrix for each vector of `like`."""
        return jnp.zeros_like(like)[..., None, :] + jnp.eye(like.shape[-1], dtype=like.dtype)

    def by_columns() -> tuple[Array, Array]:
        def along(direction: Array) -> Any:
            return jax.jvp(of_x, (x,), (direction,))

        return jax.vmap(along, in_axes=-2, out_axes=(None, -1))(unit_vectors(x))

    def by_rows() -> tuple[Array, Array]:
        value, vjp = jax.vjp(of_x, x)
        (rows,) = jax.vmap(vjp, in_axes=-2, out_axes=-2)(unit_vectors(value))
        return value, rows

    # Forward mode comes first, since it keeps a NaN in one output from reaching the other rows.
    for mode in (by_columns, by_rows):
        try:
            return mode()
        except (TypeError, ValueError, NotImplementedError):
            continue
    return None
