"""A warning that sounds only if a backward pass goes through a tangent.

JAX finds the tangents of all that a function computes, even of what its result does not use. But
it transposes only those that matter. So the warning belongs to the transpose of an identity.
"""

from __future__ import annotations

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._warn import warn
from ..records import Array


def warning_in_reverse(tangent: Array, condition: Array, message: str) -> Array:
    """Return the tangent, such that a backward pass through it warns if any of `condition` holds.

    A condition that is traced, as under `jit`, gives no warning.
    """
    if isinstance(condition, jax.core.Tracer) or not condition.any():
        return tangent
    return _identity.bind(tangent, message=message)


def _unchanged(x: Any, *, message: str) -> Any:
    return x


def _lowering(context: Any, x: Any, *, message: str) -> list[Any]:
    return [x]


def _transpose_rule(cotangent: Array, _: Any, *, message: str) -> list[Array]:
    warn(message)
    return [cotangent]


_identity = Primitive("warning_in_reverse")
_identity.def_impl(_unchanged)
_identity.def_abstract_eval(_unchanged)
mlir.register_lowering(_identity, _lowering)
ad.deflinear2(_identity, _transpose_rule)
batching.defvectorized(_identity)
