"""JAX's backend: compiled loops and branches, and linear algebra that XLA can fuse.

The borders between the ways to compute a product or a solve are empirical.
"""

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
from ..portable.arrays import Variate
from ..records import Array, Closure, batch_shape, tree_map
from ..roles import Role
from . import functions, hosted, hosted_set_up, views
from .batches import across_vmap, in_small_batches, seeing_vmap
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
"""From this many matrices or columns on, a short product or solve is faster written out."""

_TERMS_FOR_MANY_MATRICES = TINY // 2
_TERMS_FOR_MANY_COLUMNS = 2
"""The longest sums over the inner index that are written out term by term, in those two cases."""

_ROWS_FOR_FEW_SOLVES = 4
"""Forward substitution is written out up to this size, however few the triangles are."""

_FEWEST_FOR_ONE_PRODUCT = 512
"""From so many entries on, a stack times a single matrix is one product of many rows."""

_LARGEST_FUSED_PRODUCT = 2 * TINY**2
"""Up to so many entries in each result, a short product is an elementwise product and a sum."""


@functools.cache
def _jitted(function: Callable[..., Any], static: tuple[tuple[str, Any], ...], cpu: bool) -> Any:
    """Return `function` under `jit`, with the options in `static`, for a CPU or another device."""

    @functools.wraps(function)
    def at_full_precision(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"), tracing_for(cpu=cpu):
            return call_with_varying(functools.partial(function, **dict(static)), *args)

    # Sharded arguments make two calls of this, one for its shapes alone. So it has its own `jit`.
    traced_once = jax.jit(at_full_precision)

    @functools.wraps(function)
    def with_any_sharding(*args: Any) -> Any:
        return call_with_any_sharding(traced_once, *args)

    return jax.jit(with_any_sharding)


_jacobian = jax.jit(functions.jacobian)


def _most_terms_written_out(a: Array, b: Array) -> int:
    """Return the largest inner size at which a b is computed as a sum of outer products."""
    if math.prod(batch_shape(a, b)) >= _MANY:
        return _TERMS_FOR_MANY_MATRICES
    if b.shape[-1] >= _MANY:
        return _TERMS_FOR_MANY_COLUMNS
    return 0


_LARGEST_POISSON_RATE = 1e4
"""`jax.random.poisson` computes in float32, and is off at rates that are much larger."""


@jax.jit
def _poisson(key: Array, rate: Array) -> Array:
    """Draw Poisson counts. A large rate takes a normal number, corrected for the skew.

    That is the Cornish–Fisher expansion, whose probabilities are off by less than 0.02 / rate.
    """
    is_large = rate > _LARGEST_POISSON_RATE
    small = jax.random.poisson(key, jnp.where(is_large, 0, rate))
    z = jax.random.normal(key, rate.shape, rate.dtype)
    large = jnp.round(rate + jnp.sqrt(rate) * z + (z * z - 1) / 6)
    return jnp.where(is_large, large, small)


class JaxBackend(Backend):
    """The backend of JAX's arrays and tracers. `Backend` says what each method does."""

    compiles = True
    differentiates = True
    adopts_numpy = True
    lends_to_numpy = kernel.is_loaded()  # without the kernel, XLA's loops are faster than NumPy's

    # Arrays

    def device(self, x: Array) -> Any:
        return None  # new arrays follow the arrays that they meet

    def location(self, x: Array) -> Any:
        if self.tracked(x) or not x.committed or len(x.devices()) != 1:
            return None
        return x.device

    def on_host(self, x: Array) -> bool:
        return on_cpu(x)

    def narrowed(self, dtype: Any) -> Any:
        return jax.dtypes.canonicalize_dtype(dtype)

    def own_copy(self, x: Array) -> Array:
        return x  # JAX's arrays are immutable

    def readable(self, x: Array) -> bool:
        # Under `grad` alone, stopping the gradient gives an array with values back.
        return not (self.tracked(x) and self.tracked(lax.stop_gradient(x)))

    def to_numpy(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def gathered(self, x: Array) -> Array:
        return replicated(x)

    def for_each(self, x: Array, series: Array) -> Array:
        """Add zeros, since unlike a broadcast that also shards `x` as the series are."""
        return x + jnp.zeros_like(series[..., :1, :1, :1])

    def join(self, blocks: Sequence[Array], axis: int) -> Array:
        # With explicit sharding, what the series share must first be sharded as they are.
        sharded = [x for x in blocks if explicitly_sharded(x)]
        if 0 < len(sharded) < len(blocks):
            core = max(2, -axis)
            core_axes = tuple(range(-core, 0))
            sharded_zeros = jnp.sum(jnp.zeros_like(sharded[0]), axis=core_axes, keepdims=True)
            blocks = [x + sharded_zeros for x in blocks]
        return super().join(blocks, axis)

    def generator(self, rng: Any, like: Array) -> Any:
        if not isinstance(rng, numbers.Integral | jax.Array):
            raise self.bad_rng(rng, "a jax.random key")
        # Under `jit` a seed is an array too. A raw key differs from it by being unsigned.
        is_seed = isinstance(rng, numbers.Integral) or jnp.issubdtype(rng.dtype, jnp.signedinteger)
        return jax.random.key(rng) if is_seed else rng

    def generators(self, rng: Any, count: int, like: Array) -> list[Any]:
        return list(jax.random.split(self.generator(rng, like), count))

    def normal(self, rng: Any, shape: tuple[int, ...], like: Array) -> Array:
        return jax.random.normal(self.generator(rng, like), shape, like.dtype)

    def draw(self, rng: Any, name: Variate, *parameters: Array) -> Array:
        samplers: dict[str, Callable[..., Array]] = {
            "poisson": _poisson,
            "gamma": jax.random.gamma,
            "binomial": jax.random.binomial,
        }
        like = parameters[0]
        return samplers[name](self.generator(rng, like), *parameters).astype(like.dtype)

    def log_gamma(self, x: Array) -> Array:
        return lax.lgamma(x)

    def normal_cdf(self, x: Array) -> Array:
        return lax.erfc(-x / math.sqrt(2)) / 2

    def upper_gamma(self, a: float, x: Array) -> Array:
        return lax.igammac(jnp.full_like(x, a), x)

    # Linear algebra

    def across_stack(self, size: int, *stacks: Array) -> bool:
        """Compiled elementwise work costs no calls, so two matrices are enough."""
        return size <= TINY and math.prod(batch_shape(*stacks)) > 1

    def matmul(self, a: Array, b: Array) -> Array:
        inner = a.shape[-1]
        if 0 < inner <= _most_terms_written_out(a, b):
            terms = (a[..., k, None] * b[..., None, k, :] for k in range(inner))
            return functools.reduce(lax.add, terms)  # XLA makes one long loop of these
        if b.size == math.prod(b.shape[-2:]) and a.size >= _FEWEST_FOR_ONE_PRODUCT:
            product = jnp.matmul(a, b.reshape(b.shape[-2:]), precision="highest")
            axes_of_b_alone = (1,) * (b.ndim - a.ndim)
            return product.reshape(axes_of_b_alone + product.shape)
        if inner <= TINY and a.shape[-2] * b.shape[-1] <= _LARGEST_FUSED_PRODUCT:
            return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)  # fuses with its neighbours
        return jnp.matmul(a, b, precision="highest")

    def sum_of_squares(self, x: Array) -> Array:
        time_first = jnp.moveaxis(x, -3, 0)  # as a loop has stored it
        over_time = jnp.sum(time_first * time_first, axis=0)
        return jnp.sum(over_time, axis=(-2, -1))[..., None, None, None]

    def decompose(self, name: str, x: Array, **options: Any) -> Any:
        # On a GPU, jaxlib chooses its own routines for a stack.
        return in_small_batches(functools.partial(getattr(jnp.linalg, name), **options), x)

    def qr_triangle(self, x: Array) -> Array:
        return self.decompose("qr", x, mode="r")

    def triangularise(self, x: Array) -> Array:
        return seeing_vmap(super().triangularise, x)

    def lq_update(self, triangle: Array, x: Array) -> tuple[Array, Array]:
        def update(triangle: Array, x: Array) -> tuple[Array, Array]:
            lower, B = Backend.lq_update(self, triangle, x)
            # A tiny triangle may go across the stack, where B is as wide as x. Branches and `vmap`
            # need both ways to give one shape.
            if triangle.shape[-1] <= TINY:
                missing_columns = max(0, x.shape[-1] - B.shape[-1])
                B = self.pad(B, left=0, right=missing_columns, top=0, bottom=0)
            return lower, B

        return seeing_vmap(update, triangle, x)

    def solve_lower(self, lower: Array, x: Array) -> Array:
        are_many = math.prod(lower.shape[:-2]) >= _MANY
        largest_written_out = TINY if are_many else _ROWS_FOR_FEW_SOLVES
        if lower.shape[-1] <= largest_written_out:
            return super().solve_lower(lower, x)
        batch = batch_shape(lower, x)
        lower = jnp.broadcast_to(lower, (*batch, *lower.shape[-2:]))
        x = jnp.broadcast_to(x, (*batch, *x.shape[-2:]))
        solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
        return in_small_batches(solve, lower, x)

    # Control flow. Under a mesh, `as_varying` keeps a carry's type the same at each step.

    def call(self, function: Any, args: tuple[Any, ...], static: Any, like: Array) -> Any:
        return _jitted(function, tuple(static.items()), on_cpu(like))(*args)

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
        at_first_step = [None if x is None else x[..., 0, :, :] for x in inputs]
        # `lax.scan` runs along the first axis. The body closes over the constant inputs.
        sequences: list[Array | None] = []
        for x in inputs:
            if x is None or x.shape[-3] <= 1:
                sequences.append(None)
            else:
                sequences.append(jnp.moveaxis(x, -3, 0))

        def body(carry: Any, slices: Any) -> Any:
            step_inputs = []
            for constant, current in zip(at_first_step, slices, strict=True):
                step_inputs.append(constant if current is None else current)
            carry, outputs = step(carry, *step_inputs)
            return as_varying(carry), outputs

        carry, time_first = lax.scan(body, as_varying(carry), sequences, length, reverse)
        return carry, tree_map(lambda x: jnp.moveaxis(x, 0, -3), time_first)

    def each_index(
        self, step: Callable[[Array, Any], tuple[Array, Array]], x: Array, count: int
    ) -> tuple[Array, Array]:
        def body(carry: tuple[Array, Array], _: None) -> Any:
            x, i = carry
            x, output = step(x, i)
            return (x, i + 1), output

        # JAX need not allow for a negative index if the index is unsigned.
        (last, _), outputs = lax.scan(body, (as_varying(x), np.uint32(0)), None, count)
        return last, outputs

    def iterate(self, step: Callable[[Any], tuple[Any, Array]], state: Any, limit: int) -> Any:
        def goes_on(carry: Any) -> Array:
            _, all_done, count = carry
            return ~all_done & (count < limit)

        def body(carry: Any) -> Any:
            state, _, count = carry
            state, done = step(state)
            state, all_done = as_varying((state, jnp.all(done)))
            return state, all_done, count + 1

        state, all_done = as_varying((state, False))
        last, _, _ = lax.while_loop(goes_on, body, (state, all_done, 0))
        return last

    def shortcut(self, allowed: Array, fast: Callable[[], Any], general: Callable[[], Any]) -> Any:
        if self.readable(allowed):
            return super().shortcut(allowed, fast, general)
        all_allowed = across_vmap(jnp.all(allowed))
        return lax.cond(all_allowed, lambda: as_varying(fast()), lambda: as_varying(general()))

    # Lending arrays to NumPy

    def uses_kernel(self, x: Array) -> bool:
        return self.lends_to_numpy and on_cpu(x)

    def on_views(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        role: Role = Role.USES,
    ) -> Any:
        return views.call_on_views(self, function, args, kwargs, role)

    def can_host(self) -> bool:
        return hosted_set_up.works()

    def hosted(
        self,
        function: Callable[..., Mapping[str, Array]],
        arguments: tuple[Any, ...],
        shapes: Mapping[str, Shape],
        options: Mapping[str, Any],
    ) -> dict[str, Array]:
        return hosted.bind(function, arguments, shapes, options)

    # Users' functions

    def closure(self, function: Callable[..., Array], *examples: Array) -> Closure:
        return functions.closure(function, examples)

    def can_differentiate(self, function: Closure, x: Array, *others: Array) -> bool:
        return _jacobian.eval_shape(function, x, others) is not None

    def jacobian(self, function: Closure, x: Array, *others: Array) -> tuple[Array, Array] | None:
        return _jacobian(function, x, others)

    # Derivatives

    def tracked(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x) if self.tracked(x) else x

    def with_derivative(
        self, value: Any, twin: Callable[..., Any], inputs: Any, if_nan: str | None
    ) -> Any:
        return graft(twin, value, inputs, if_nan)

    def with_gradient(self, rules: Any, fixed: Any, inputs: Any) -> Array:
        return adjoint(rules, fixed, inputs)
