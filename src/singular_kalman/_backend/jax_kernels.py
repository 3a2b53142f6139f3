"""Compiling a JAX loop over tiny matrices into a single CPU kernel.

XLA otherwise compiles and schedules each operation of a step by itself, which takes several
times as long as the arithmetic. It marks its own very smallest loops with the attribute used
here. That attribute is not documented, so only the release of JAX that it was tested on gets
it, and only loops that such a kernel is known to handle.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from .records import Array

_TESTED = jax.__version_info__[:2] == (0, 10)
_LARGEST = 1000
"""XLA hands operations on larger arrays to libraries, which such a kernel cannot call."""
_LIBRARY_CALLS = {"qr", "geqrf", "svd", "eigh", "cholesky", "triangular_solve", "dot_general"}

_allowed = contextvars.ContextVar("single kernels", default=False)


@contextlib.contextmanager
def single_kernels(allowed: bool) -> Iterator[None]:
    """Allow them while tracing work that is never differentiated."""
    token = _allowed.set(allowed and _TESTED and jax.default_backend() == "cpu")
    try:
        yield
    finally:
        _allowed.reset(token)


def _suits(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        large = name.startswith("reduce") and equation.invars[0].aval.size > _LARGEST
        if (
            large
            or name in _LIBRARY_CALLS
            or not all(map(_suits, jaxprs_in_params(equation.params)))
        ):
            return False
    return True


def run_loop(loop: Callable[[], Any]) -> Any:
    """Run a loop, as a single kernel where that is allowed and safe."""
    if not _allowed.get():
        return loop()
    with single_kernels(False):
        closed, shapes = jax.make_jaxpr(loop, return_shape=True)()
    types = [(x.shape, x.dtype) for x in closed.consts]

    def plain(*inputs: Array) -> list[Array]:
        given = iter(inputs)
        consts = [jnp.zeros(*kind) if 0 in kind[0] else next(given) for kind in types]
        return jax.core.eval_jaxpr(closed.jaxpr, consts)

    @jax.custom_batching.custom_vmap
    def kernel(*inputs: Array) -> list[Array]:
        # XLA cannot emit such a kernel with an unused argument, so each leaves a witness.
        called = jax.jit(lambda *xs: (plain(*xs), [x.ravel()[0] > 0 for x in xs]))(*inputs)
        outputs, witness = set_xla_metadata(called, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier((outputs, witness))[0]

    @kernel.def_vmap
    def mapped(size: int, batched: list[bool], *inputs: Array) -> Any:  # no longer tiny
        outputs = jax.vmap(plain, tuple(0 if b else None for b in batched))(*inputs)
        return outputs, [True] * len(outputs)

    outputs = (kernel if _suits(closed.jaxpr) else plain)(*(x for x in closed.consts if x.size))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
