"""Batches in traced code: seeing the axes that `vmap` hides, and keeping LAPACK's batches small."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..records import Array
from .platforms import on_cpu

_WORK_OF_A_SMALL_BATCH = 4096
"""A batch counts as small while its number of matrices times their size³ is at most this."""


@jax.custom_batching.custom_vmap
def across_vmap(flag: Array) -> Array:
    """Return a scalar flag. Under `vmap`, tell instead whether it holds for all that is mapped.

    With a mapped condition, `lax.cond` would run both of its branches.
    """
    return flag


@across_vmap.def_vmap
def _across_vmap_rule(size: int, is_mapped: Any, flags: Array) -> tuple[Array, bool]:
    result_is_mapped = False
    return across_vmap(jnp.all(flags)), result_is_mapped


def seeing_vmap(routine: Callable[..., Any], *stacks: Array) -> Any:
    """Apply a routine that chooses its way by the size of a stack, to which `vmap` adds.

    Under `vmap` the routine is called again, with the mapped axis as one more batch axis.
    """
    call = jax.custom_batching.custom_vmap(lambda *stacks: routine(*stacks))

    @call.def_vmap
    def vmap_rule(size: int, is_mapped: list[bool], *stacks: Array) -> Any:
        with_axis = []
        for x, has_axis in zip(stacks, is_mapped, strict=True):
            with_axis.append(x if has_axis else x[None])
        # The mapped axes come first, and line up only if all stacks have the same rank.
        rank = max(x.ndim for x in with_axis)
        aligned = [jnp.expand_dims(x, range(1, 1 + rank - x.ndim)) for x in with_axis]
        results = seeing_vmap(routine, *aligned)
        results_are_mapped = jax.tree.map(lambda _: True, results)
        return results, results_are_mapped

    return call(*stacks)


def in_small_batches(routine: Callable[..., Any], *stacks: Array) -> Any:
    """Apply a LAPACK routine to stacks of one batch shape, a few matrices at a time.

    On a CPU, jaxlib 0.10 shares a large batch out to its thread pool and blocks a thread of
    that pool to wait. With few cores, two such calls at once never return. A small batch is
    not shared out. With several devices the batch may be sharded, and must stay whole.
    """
    *batch, rows, columns = stacks[-1].shape
    matrices = math.prod(batch)
    batch_size = max(1, _WORK_OF_A_SMALL_BATCH // max(rows, columns, 1) ** 3)
    if matrices <= batch_size or not on_cpu(stacks[-1]) or jax.device_count() > 1:
        return routine(*stacks)
    batch_count = math.ceil(matrices / batch_size)
    padded_count = batch_count * batch_size

    def cut(x: Array) -> Array:
        """Cut a stack into batches. Copies of its last matrix fill the last batch."""
        core = x.shape[-2:]
        flat = x.reshape(matrices, *core)
        filler = jnp.broadcast_to(flat[-1], (padded_count - matrices, *core))
        return jnp.concat([flat, filler]).reshape(batch_count, batch_size, *core)

    def join(x: Array) -> Array:
        core = x.shape[2:]
        flat = x.reshape(padded_count, *core)[:matrices]
        return flat.reshape(*batch, *core)

    batches = tuple(cut(x) for x in stacks)
    results = lax.map(lambda small_stacks: routine(*small_stacks), batches)
    return jax.tree.map(join, results)
