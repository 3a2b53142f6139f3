"""Replacing many independent noisy sensors by as many summaries as there are states.

Whitened, the sensors say ỹ = C̃ x + noise. With C̃ = U R, the summaries Uᵀ ỹ = R x + noise
hold all that they say about x, and the rest of ỹ is noise alone. A step then costs O(m).
"""

from __future__ import annotations

import dataclasses

from .._backend import Array, backend, compiled, memoised, namespace
from .._linalg.matrices import (
    LOG_2PI,
    block_diagonal,
    decompose,
    epsilon,
    eye,
    gram,
    hstack,
    indicator,
    mm,
    or_one,
    pad,
    row_norms,
    row_sums,
    total,
    vstack,
)
from .._model.terms import Terms
from .scales import find_scales


@dataclasses.dataclass(frozen=True)
class Pool:
    """Which sensors are summarised, and which stay as they are."""

    pooled: tuple[int, ...]
    others: tuple[int, ...]


def _take(x: Array, indices: tuple[int, ...], axis: int) -> Array:
    ops = backend(x)
    if not indices:
        return x[..., :0] if axis == -1 else x[..., :0, :]
    if indices == tuple(range(x.shape[axis])):
        return x
    return ops.xp.take(x, ops.xp.asarray(indices, device=ops.device(x)), axis=x.ndim + axis)


@compiled
def _poolable(t: Terms) -> Array:
    xp, F = namespace(t.C), t.sensor
    std = row_norms(F)
    overlap = xp.abs(gram(F / or_one(std))) * (1 - eye(F.shape[-2], F))
    alone = xp.max(overlap, axis=-1, keepdims=True) <= 8 * epsilon(F)
    # A sensor that is almost exact would drown the others in the decomposition.
    noisy = std > epsilon(F) ** (1 / 3) * find_scales(t).sensor
    suited = alone & noisy
    return xp.all(xp.reshape(suited, (-1, F.shape[-2])), axis=0)


@memoised
def _suited(t: Terms) -> Array:
    return _poolable(t)


def find_pool(t: Terms) -> Pool | None:
    """Choose the sensors to summarise, if that pays and their noise can be read."""
    (m, n), ops = t.C.shape[-2:], backend(t.C)
    enough = max(2 * n, 12)
    if min(m, t.sensor.shape[-1]) <= enough or not ops.readable(suited := _suited(t)):
        return None
    flags = ops.to_numpy(suited).tolist()
    pooled, others = (tuple(i for i in range(m) if flags[i] is flag) for flag in (True, False))
    return Pool(pooled, others) if len(pooled) > enough else None


@compiled
def summarise(
    t: Terms, y: Array, observed: Array | None, *, pool: Pool
) -> tuple[Terms, Array, Array]:
    """Return the smaller model, its data, and each step's log-density of what is left over.

    `y` is (*batch, T, 1, m). `observed` says where it has no NaN, or is None for everywhere.
    """
    xp, n = namespace(y), t.C.shape[-1]
    y = y if t.d is None else y - t.d
    std = _take(row_norms(t.sensor), pool.pooled, -2)
    weight, z = 1 / std, _take(y, pool.pooled, -1)
    cost = xp.log(std) + LOG_2PI / 2
    if observed is not None:
        seen = indicator(_take(observed, pool.pooled, -1), y).mT
        weight, cost, z = weight * seen, cost * seen, xp.where(xp.isnan(z), xp.zeros_like(z), z)
    # The pivots fall on added rows of zeros. On a sensor's row, they would spread the rounding of
    # a precise sensor, or of a large state, over all others.
    U, R = decompose("qr", pad(weight * _take(t.C, pool.pooled, -2), top=n))
    z = pad(z * weight.mT, left=n)
    summaries = mm(z, U)
    left = z - mm(summaries, U.mT)
    log_density = n * LOG_2PI / 2 - total(cost) - row_sums(left * left) / 2
    F = _take(t.sensor, pool.others, -2)
    smaller = t._replace(
        C=vstack([_take(t.C, pool.others, -2), R]),
        d=None,
        sensor=block_diagonal(F, eye(n, F)),
    )
    return smaller, hstack([_take(y, pool.others, -1), summaries]), log_density


def restore_entries(x: Array, pool: Pool) -> Array:
    """Put values that belong to the smaller model's sensors back in the user's order."""
    order = pool.others + pool.pooled
    inverse = tuple(sorted(range(len(order)), key=order.__getitem__))
    return _take(pad(x[..., : len(pool.others)], right=len(pool.pooled)), inverse, -1)
