"""JAX: compiled loops and branches, pytrees, and derivatives through `custom_jvp`."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .portable import TINY, Backend
from .records import Array, Record, batch_shape, leaves, tree_map


def register(cls: type[Record]) -> None:
    """Make a record a pytree. Unflattening skips the constructor's checks."""
    dynamic = cls._dynamic

    def flatten(record: Record) -> Any:
        children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in dynamic]
        return children, tuple(getattr(record, name) for name in cls._static)

    def unflatten(static: Any, children: Any) -> Record:
        return cls._make(**dict(zip([*cls._static, *dynamic], [*static, *children], strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


@functools.cache
def _jitted(function: Callable[..., Any], static: tuple[tuple[str, Any], ...]) -> Any:
    @functools.wraps(function)
    def precise(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **dict(static))

    return jax.jit(precise)


@jax.custom_batching.custom_vmap
def _for_all(allowed: Array) -> Array:
    """Return `allowed`, joined across `vmap` so that a branch stays a branch."""
    return allowed


@_for_all.def_vmap
def _for_all_mapped(size: int, batched: Any, allowed: Array) -> tuple[Array, bool]:
    return _for_all(jnp.all(allowed)), False


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _graft(twin: Callable[..., Any], value: Any, inputs: Any) -> Any:
    return value


@_graft.defjvp
def _graft_jvp(twin: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    value, inputs = primals
    with jax.default_matmul_precision("highest"):
        slope = jax.jvp(lambda x: twin(lax.stop_gradient(value), x), (inputs,), (tangents[1],))[1]
    slope = jax.tree.map(lambda v, s: jnp.broadcast_to(s, v.shape), value, slope)
    return _graft(twin, value, inputs), slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _adjoint(rules: Any, fixed: Any, inputs: Any) -> Array:
    return rules.value(fixed)


def _adjoint_jvp(rules: Any, primals: Any, tangents: Any) -> Any:
    fixed, inputs = lax.stop_gradient(primals[0]), primals[1]
    value, gradient, context = rules.gradient(fixed)

    def twin(pair: Any, args: Any) -> Any:
        each = tree_map(lambda x, g: jnp.broadcast_to(x, g.shape), args[0], pair[1])
        value, pull = jax.vjp(lambda x: rules.twin(pair[0], (x, *args[1:])), each)
        return value, pull(jnp.ones_like(value))[0]

    value, gradient = _graft(twin, (value, gradient), (inputs, fixed, context))
    slope = jnp.zeros_like(value)
    for g, t in zip(leaves(gradient), leaves(tangents[1]), strict=True):
        if not isinstance(t, SymbolicZero):
            slope += jnp.sum(g * t, axis=(-3, -2, -1))
    return value, slope


_adjoint.defjvp(_adjoint_jvp, symbolic_zeros=True)


def _in_small_batches(routine: Callable[..., Any], *stacks: Array) -> Any:
    """Apply a LAPACK routine to stacks of one batch shape, a few matrices at a time.

    On a CPU, jaxlib 0.10 shares a large batch out to its thread pool and blocks a thread of
    that pool to wait. With few cores, two such calls at once never return. A small batch is
    not shared out. With several devices the batch may be sharded, and must stay whole.
    """
    batch, (rows, columns) = stacks[-1].shape[:-2], stacks[-1].shape[-2:]
    size = max(1, 4096 // max(rows, columns, 1) ** 3)
    if math.prod(batch) <= size or jax.default_backend() != "cpu" or jax.device_count() > 1:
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
    compiles = differentiates = True

    def device(self, x: Array) -> Any:
        return None  # new arrays follow the arrays that they meet

    def location(self, x: Array) -> Any:
        placed = not self.tracked(x) and x.committed and len(x.devices()) == 1
        return x.device if placed else None

    def snapshot(self, x: Array) -> Array:
        return x

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def readable(self, x: Array) -> bool:
        # Under `grad` alone, stopping the gradient gives a concrete array back.
        return not (self.tracked(x) and self.tracked(lax.stop_gradient(x)))

    def join(self, blocks: Sequence[Array], axis: int) -> Array:
        # With explicit sharding, what the series share must be sharded as they are.
        sharded = [x for x in blocks if any(jax.typeof(x).sharding.spec)]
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
        if b.size == math.prod(b.shape[-2:]) and a.size >= 512:  # one product of many rows
            product = jnp.matmul(a, b.reshape(b.shape[-2:]), precision="highest")
            return product.reshape((1,) * (b.ndim - a.ndim) + product.shape)
        if a.shape[-1] <= TINY and a.shape[-2] * b.shape[-1] <= 2 * TINY**2:
            return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)  # fuses with its neighbours
        return jnp.matmul(a, b, precision="highest")

    def decompose(self, name: str, x: Array, **options: Any) -> Any:
        return _in_small_batches(functools.partial(getattr(jnp.linalg, name), **options), x)

    def qr_triangle(self, x: Array) -> Array:
        return self.decompose("qr", x, mode="r")

    def across_stack(self, batch: tuple[int, ...], size: int) -> bool:
        return size <= TINY

    def reflect_rows(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        def step(x: Array, i: Array) -> tuple[Array, Array]:
            column, x = self.reflect(lax.dynamic_slice_in_dim(triangle, i, 1, -1), x, i)
            return x, column[..., 0]

        p = triangle.shape[-1]
        x = jnp.broadcast_to(x, (*batch_shape(triangle, x), *x.shape[-2:]))
        x, columns = lax.scan(step, x, jnp.arange(p, dtype=jnp.uint32))
        return jnp.tril(jnp.moveaxis(columns, 0, -1)), x[..., p:, :]

    def solve_lower(self, lower: Array, x: Array) -> Array:
        if lower.shape[-1] <= TINY:
            return super().solve_lower(lower, x)
        batch = batch_shape(lower, x)
        lower, x = (jnp.broadcast_to(a, (*batch, *a.shape[-2:])) for a in (lower, x))
        solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
        return _in_small_batches(solve, lower, x)

    def call(self, function: Any, args: tuple[Any, ...], static: Any, like: Array) -> Any:
        return _jitted(function, tuple(static.items()))(*args)

    def scan(
        self,
        step: Callable[..., Any],
        carry: Any,
        inputs: Sequence[Array | None],
        length: int,
        reverse: bool,
    ) -> tuple[Any, tuple[Array, ...]]:
        varies = [x is not None and x.shape[-3] > 1 for x in inputs]
        fixed = tree_map(lambda x: x[..., 0, :, :], tuple(inputs))

        def body(carry: Any, now: Any) -> Any:
            now = iter(now)
            return step(carry, *(next(now) if v else x for v, x in zip(varies, fixed, strict=True)))

        moving = [jnp.moveaxis(x, -3, 0) for v, x in zip(varies, inputs, strict=True) if v]
        carry, outputs = lax.scan(body, carry, moving, length, reverse)
        return carry, tree_map(lambda x: jnp.moveaxis(x, 0, -3), outputs)

    def iterate(self, step: Callable[[Any], tuple[Any, Array]], state: Any, limit: int) -> Any:
        def body(loop: Any) -> Any:
            state, done = step(loop[0])
            return state, jnp.all(done), loop[2] + 1

        return lax.while_loop(lambda s: ~s[1] & (s[2] < limit), body, (state, False, 0))[0]

    def shortcut(self, allowed: Array, fast: Callable[[], Any], general: Callable[[], Any]) -> Any:
        if self.readable(allowed):
            return super().shortcut(allowed, fast, general)
        return lax.cond(_for_all(jnp.all(allowed)), fast, general)

    def tracked(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x) if self.tracked(x) else x

    def with_derivative(self, value: Any, twin: Callable[..., Any], inputs: Any) -> Any:
        return _graft(twin, value, inputs)

    def with_gradient(self, rules: Any, fixed: Any, inputs: Any) -> Array:
        return _adjoint(rules, fixed, inputs)
