"""Users' functions under JAX: tracing them into programs that can be compared, and Jacobians.

As a static argument, a function would be compiled again for each new lambda, as in a fit, and not
again when what it closes over has changed. So it is traced at each call. What it closes over
becomes an argument, and its equations are the key to what has been compiled.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from ..records import Array, Closure


def _described(x: Any) -> Any:
    """Return a key that is equal only for parts of programs that compute the same."""
    if isinstance(x, ClosedJaxpr):
        if len(x.consts):
            return x
        x = x.jaxpr  # from JAX 0.11 on, the two classes are one
    if isinstance(x, tuple):
        return tuple(map(_described, x))
    if not isinstance(x, Jaxpr):
        try:
            hash(x)
        except TypeError:
            return object()
        return x
    return _equations(x)


def _equations(x: Jaxpr) -> tuple[Any, ...]:
    """Return such a key for a program, whatever the values of its constants."""
    numbers: dict[Any, int] = {}

    def names(variables: Any) -> tuple[Any, ...]:
        return tuple(
            (
                np.asarray(v.val).tobytes()
                if isinstance(v, Literal)
                else numbers.setdefault(v, len(numbers)),
                v.aval,
            )
            for v in variables
        )

    given = names([*x.constvars, *x.invars])
    equations = [
        (e.primitive, names(e.invars), names(e.outvars), _described(tuple(e.params.items())))
        for e in x.eqns
    ]
    return given, *equations, names(x.outvars)


class _Program:
    """A traced function of constants and `count` arguments, which may gain axes in front."""

    def __init__(self, jaxpr: Jaxpr, count: int) -> None:
        self.jaxpr, self.count, self.key = jaxpr, count, _equations(jaxpr)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __call__(self, *arrays: Array) -> Array:
        held, args = arrays[: -self.count], arrays[-self.count :]
        function = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, held))
        for _ in range(args[0].ndim - self.jaxpr.invars[0].aval.ndim):
            function = jax.vmap(function)
        return function(*args)[0]


def closure(function: Callable[..., Array], examples: tuple[Array, ...]) -> Closure:
    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(lambda *args: function(*args))(*examples)
    return Closure(
        apply=_Program(traced.jaxpr, len(examples)), held=tuple(map(jnp.asarray, traced.consts))
    )


def jacobian(function: Closure, x: Array, others: tuple[Array, ...]) -> tuple[Array, Array] | None:
    """A `while_loop` has only forward mode, a `custom_vjp` only reverse, and a callback neither."""

    def units(like: Array) -> Array:
        return jnp.zeros_like(like)[..., None, :] + jnp.eye(like.shape[-1], dtype=like.dtype)

    def forward() -> tuple[Array, Array]:
        def along(unit: Array) -> Any:
            return jax.jvp(lambda x: function(x, *others), (x,), (unit,))

        return jax.vmap(along, -2, (None, -1))(units(x))

    def reverse() -> tuple[Array, Array]:
        value, pull = jax.vjp(lambda x: function(x, *others), x)
        return value, jax.vmap(pull, -2, -2)(units(value))[0]

    for mode in (forward, reverse):  # the first keeps one output's NaN from the others
        try:
            return mode()
        except (TypeError, ValueError, NotImplementedError):
            continue
    return None
