"""JAX: compiled loops and branches, and pytrees."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import kernel
from ..portable import TINY, Backend, Shape
from ..records import Array, Closure, batch_shape, tree_map
from ..roles import Role
from . import functions, hosted, views
from .derivatives import adjoint, graft
from .meshes import (
    as_varying,
    call_with_any_sharding,
    call_with_varying,
    explicitly_sharded,
    replicated,
)
from .platforms import on_cpu, tracing_for

_MANY = 64
"""From this many matrices or columns on, a short product is faster written out."""


@functools.cache
def _jitted(function: Callable[..., Any], static: tuple[tuple[str, Any], ...], cpu: bool) -> Any:
    @functools.wraps(function)
    def precise(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"), tracing_for(cpu=cpu):
            return call_with_varying(functools.partial(function, **dict(static)), *args)

    traced_once = jax.jit(precise)
    return jax.jit(
        functools.wraps(function)(lambda *args: call_with_any_sharding(traced_once, *args))
    )


_jacobian = jax.jit(functions.jacobian)


@jax.custom_batching.custom_vmap
def _for_all(allowed: Array) -> Array:
    """Return `allowed`, joined across `vmap` so that a branch stays a branch."""
    return allowed


@_for_all.def_vmap
def _for_all_mapped(size: int, batched: Any, allowed: Array) -> tuple[Array, bool]:
    return _for_all(jnp.all(allowed)), False


def _seeing_vmap(routine: Callable[..., Any], *stacks: Array) -> Any:
    """Apply a routine that chooses its way by the size of a stack, to which `vmap` adds."""
    call = jax.custom_batching.custom_vmap(lambda *stacks: routine(*stacks))

    @call.def_vmap
    def mapped(size: int, batched: list[bool], *stacks: Array) -> Any:
        lifted = [x if given else x[None] for x, given in zip(stacks, batched, strict=True)]
        rank = max(x.ndim for x in lifted)
        lifted = [jnp.expand_dims(x, range(1, 1 + rank - x.ndim)) for x in lifted]
        found = _seeing_vmap(routine, *lifted)
        return found, jax.tree.map(lambda _: True, found)

    return call(*stacks)


def _in_small_batches(routine: Callable[..., Any], *stacks: Array) -> Any:
    """Apply a LAPACK routine to stacks of one batch shape, a few matrices at a time.

    On a CPU, jaxlib 0.10 shares a large batch out to its thread pool and blocks a thread of
    that pool to wait. With few cores, two such calls at once never return. A small batch is
    not shared out. With several devices the batch may be sharded, and must stay whole.
    """
    batch, (rows, columns) = stacks[-1].shape[:-2], stacks[-1].shape[-2:]
    size = max(1, 4096 // max(rows, columns, 1) ** 3)
    if math.prod(batch) <= size or not on_cpu(stacks[-1]) or jax.device_count() > 1:
        return routine(*stacks)
    count = -(-math.prod(batch) // size)

    def cut(x: Array) -> Array:  # the last matrix fills the last batch
        x = x.reshape(math.prod(batch), *x.shape[-2:])
        filler = jnp.broadcast_to(x[-1], (count * size - len(x), *x.shape[1:]))
        return jnp.concat([x, filler]).reshape(count, size, *x.shape[1:])

    def join(x: Array) -> Array:
        core = x.shape[2:]
        return x.reshape(count * size, *core)[: math.prod(batch)].reshape(*batch, *core)

    return jax.tree.map(join, lax.map(lambda xs: routine(*xs), tuple(map(cut, stacks))))


class JaxBackend(Backend):
    compiles = differentiates = adopts_numpy = True
    lends_to_numpy = kernel.is_loaded()  # without it, XLA's loops are the faster ones

    def device(self, x: Array) -> Any:
        return None  # new arrays follow the arrays that they meet

    def location(self, x: Array) -> Any:
        placed = not self.tracked(x) and x.committed and len(x.devices()) == 1
        return x.device if placed else None

    def narrowed(self, dtype: Any) -> Any:
        return jax.dtypes.canonicalize_dtype(dtype)

    def own_copy(self, x: Array) -> Array:
        return x

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def gathered(self, x: Array) -> Array:
        return replicated(x)

    def readable(self, x: Array) -> bool:
        # Under `grad` alone, stopping the gradient gives a concrete array back.
        return not (self.tracked(x) and self.tracked(lax.stop_gradient(x)))

    def on_host(self, x: Array) -> bool:
        return on_cpu(x)

    def uses_kernel(self, x: Array) -> bool:
        return self.lends_to_numpy and on_cpu(x)

    def join(self, blocks: Sequence[Array], axis: int) -> Array:
        # With explicit sharding, what the series share must be sharded as they are.
        sharded = [x for x in blocks if explicitly_sharded(x)]
        if 0 < len(sharded) < len(blocks):
            axes = tuple(range(-max(2, -axis), 0))
            nothing = jnp.sum(jnp.zeros_like(sharded[0]), axis=axes, keepdims=True)
            blocks = [x + nothing for x in blocks]
        return super().join(blocks, axis)

    def for_each(self, x: Array, series: Array) -> Array:
        return x + jnp.zeros_like(series[..., :1, :1, :1])  # sharded as the series are

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        if not isinstance(rng, numbers.Integral | jax.Array):
            raise self.bad_rng(rng, "a jax.random key")
        seed = isinstance(rng, numbers.Integral) or jnp.issubdtype(rng.dtype, jnp.signedinteger)
        return jax.random.normal(jax.random.key(rng) if seed else rng, shape, like.dtype)

    def upper_gamma(self, a: float, x: Array) -> Array:
        return lax.igammac(jnp.full_like(x, a), x)

    def matmul(self, a: Array, b: Array) -> Array:
        inner, many = a.shape[-1], math.prod(batch_shape(a, b)) >= _MANY
        if 0 < inner <= (TINY // 2 if many else 2 * (b.shape[-1] >= _MANY)):
            terms = (a[..., k, None] * b[..., None, k, :] for k in range(a.shape[-1]))
            return functools.reduce(lax.add, terms)  # one long loop
        if b.size == math.prod(b.shape[-2:]) and a.size >= 512:  # one product of many rows
            product = jnp.matmul(a, b.reshape(b.shape[-2:]), precision="highest")
            return product.reshape((1,) * (b.ndim - a.ndim) + product.shape)
        if inner <= TINY and a.shape[-2] * b.shape[-1] <= 2 * TINY**2:
            return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)  # fuses with its neighbours
        return jnp.matmul(a, b, precision="highest")

    def sum_of_squares(self, x: Array) -> Array:
        x = jnp.moveaxis(x, -3, 0)  # as a loop has stored it
        return jnp.sum(jnp.sum(x * x, axis=0), axis=(-2, -1))[..., None, None, None]

    def decompose(self, name: str, x: Array, **options: Any) -> Any:
        # On a GPU, jaxlib chooses its own routines for a stack.
        return _in_small_batches(functools.partial(getattr(jnp.linalg, name), **options), x)

    def qr_triangle(self, x: Array) -> Array:
        return self.decompose("qr", x, mode="r")

    def across_stack(self, size: int, *stacks: Array) -> bool:
        return size <= TINY and math.prod(batch_shape(*stacks)) > 1

    def lq_update(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        def update(triangle: Array, x: Array) -> tuple[Array, Array]:
            lower, rest = Backend.lq_update(self, triangle, x)
            # Branches and `vmap` need both ways to give one shape.
            spare = x.shape[-1] - rest.shape[-1] if triangle.shape[-1] <= TINY else 0
            return lower, self.pad(rest, 0, max(0, spare), 0, 0)

        return _seeing_vmap(update, triangle, x)

    def triangularise(self, x: Array) -> Array:
        return _seeing_vmap(super().triangularise, x)

    def solve_lower(self, lower: Array, x: Array) -> Array:
        if lower.shape[-1] <= (TINY if math.prod(lower.shape[:-2]) >= _MANY else 4):
            return super().solve_lower(lower, x)
        batch = batch_shape(lower, x)
        lower, x = (jnp.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (lower, x))
        solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
        return _in_small_batches(solve, lower, x)

    def call(self, function: Any, args: tuple[Any, ...], static: Any, like: Array) -> Any:
        return _jitted(function, tuple(static.items()), on_cpu(like))(*args)

    def on_views(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        role: Role = Role.USES,
    ) -> Any:
        return views.call_on_views(self, function, args, kwargs, role)

    def can_host(self) -> bool:
        return hosted.works()

    def hosted(
        self,
        function: Callable[..., Mapping[str, Array]],
        arguments: tuple[Any, ...],
        shapes: Mapping[str, Shape],
        options: Mapping[str, Any],
    ) -> dict[str, Array]:
        return hosted.bind(function, arguments, shapes, options)

    def scan(
        self,
        step: Callable[..., Any],
        carry: Any,
        inputs: Sequence[Array | None],
        length: int,
        reverse: bool,
    ) -> tuple[Any, tuple[Array, ...]]:
        # XLA's attribute `xla_cpu_small_call` would fuse a tiny loop into one faster kernel. But it
        # is undocumented, aborts the compiler on some programs, and fails on sharded batches.
        def moves(x: Array | None) -> bool:
            return x is not None and x.shape[-3] > 1

        def body(carry: Any, slices: Any) -> Any:
            now = (x if moving is None else moving for x, moving in zip(first, slices, strict=True))
            carry, output = step(carry, *now)
            return as_varying(carry), output

        first = [None if x is None else x[..., 0, :, :] for x in inputs]
        slices = [jnp.moveaxis(x, -3, 0) if moves(x) else None for x in inputs]
        carry, outputs = lax.scan(body, as_varying(carry), slices, length, reverse)
        return carry, tree_map(lambda x: jnp.moveaxis(x, 0, -3), outputs)

    def each_index(
        self, step: Callable[[Array, Any], tuple[Array, Array]], x: Array, count: int
    ) -> tuple[Array, Array]:
        def body(carry: tuple[Array, Array], _: None) -> Any:
            x, output = step(*carry)
            return (x, carry[1] + 1), output

        (x, _), outputs = lax.scan(body, (as_varying(x), np.uint32(0)), None, count)
        return x, outputs

    def iterate(self, step: Callable[[Any], tuple[Any, Array]], state: Any, limit: int) -> Any:
        def body(loop: Any) -> Any:
            state, done = step(loop[0])
            return *as_varying((state, jnp.all(done))), loop[2] + 1

        return lax.while_loop(
            lambda s: ~s[1] & (s[2] < limit), body, (*as_varying((state, False)), 0)
        )[0]

    def shortcut(self, allowed: Array, fast: Callable[[], Any], general: Callable[[], Any]) -> Any:
        if self.readable(allowed):
            return super().shortcut(allowed, fast, general)
        return lax.cond(
            _for_all(jnp.all(allowed)), lambda: as_varying(fast()), lambda: as_varying(general())
        )

    def closure(self, function: Callable[..., Array], *examples: Array) -> Closure:
        return functions.closure(function, examples)

    def can_differentiate(self, function: Closure, x: Array, *others: Array) -> bool:
        return _jacobian.eval_shape(function, x, others) is not None

    def jacobian(self, function: Closure, x: Array, *others: Array) -> tuple[Array, Array] | None:
        return _jacobian(function, x, others)

    def tracked(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x) if self.tracked(x) else x

    def with_derivative(self, value: Any, twin: Callable[..., Any], inputs: Any) -> Any:
        return graft(twin, value, inputs)

    def with_gradient(self, rules: Any, fixed: Any, inputs: Any) -> Array:
        return adjoint(rules, fixed, inputs)
