"""Replacing many independent noisy sensors by as many summaries as there are states.

Whitened, the sensors say ỹ = C̃ x + noise. With C̃ = U R, the summaries Uᵀ ỹ = R x + noise
hold all that they say about x, and the rest of ỹ is noise alone. A step then costs O(m).
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._backend import Array, backend, compiled, memoised, namespace
from ..._linalg.matrices import (
    LOG_2PI,
    block_diagonal,
    decompose,
    epsilon,
    eye,
    hstack,
    indicator,
    mm,
    pad,
    row_norms,
    row_sums,
    taken,
    total,
    vstack,
)
from ..._linalg.ranks import correlations, shares_no_column
from ..._model.terms import Terms
from .scales import find_scales


@dataclasses.dataclass(frozen=True)
class Pool:
    """Which sensors are summarised, and which stay as they are."""

    pooled: tuple[int, ...]
    others: tuple[int, ...]

    @property
    def places(self) -> np.ndarray:
        """Where each sensor stands, if the others come before the pooled ones."""
        return np.argsort(self.others + self.pooled)


def _in_all(condition: Array) -> Array:
    """Join a column of conditions over all steps and series, into a vector."""
    xp = namespace(condition)
    return xp.all(xp.reshape(condition, (-1, condition.shape[-2])), axis=0)


@compiled
def _independent(F: Array) -> Array:
    xp, everything = namespace(F), F[..., :1] == F[..., :1]

    def uncorrelated() -> Array:
        overlap = xp.abs(correlations(F)) * (1 - eye(F.shape[-2], F))
        return xp.max(overlap, axis=-1, keepdims=True) <= 8 * epsilon(F)

    return _in_all(backend(F).shortcut(shares_no_column(F), lambda: everything, uncorrelated))


@memoised
@compiled
def _noisy(t: Terms) -> Array:
    """A sensor that is almost exact would drown the others in the decomposition."""
    return _in_all(row_norms(t.sensor) > epsilon(t.C) ** (1 / 3) * find_scales(t).sensor)


def _pays(sensors: int, t: Terms) -> bool:
    return bool(sensors > max(2 * t.C.shape[-1], 12))


@memoised
def independent_sensors(t: Terms) -> Array | None:
    """Mark the sensors whose noise is theirs alone, or return None if too few can be."""
    return _independent(t.sensor) if _pays(min(t.sensor.shape[-2:]), t) else None


def pool_among(t: Terms, independent: Array | None) -> Pool | None:
    """Choose which of these sensors to summarise, if that pays and their noise can be read."""
    ops, m = backend(t.C), t.C.shape[-2]
    if (
        independent is None
        or not _pays(m, t)
        or not ops.readable(suited := independent & _noisy(t))
    ):
        return None
    flags = ops.to_numpy(suited)
    pooled, others = (tuple(np.flatnonzero(x).tolist()) for x in (flags, ~flags))
    return Pool(pooled, others) if _pays(len(pooled), t) else None


def find_pool(t: Terms) -> Pool | None:
    return pool_among(t, independent_sensors(t))


@compiled
def summarise(
    t: Terms, y: Array, observed: Array | None, *, pool: Pool
) -> tuple[Terms, Array, Array]:
    """Return the smaller model, its data, and each step's log-density of what is left over.

    `y` is (*batch, T, 1, m). `observed` says where it has no NaN, or is None for everywhere. Of a
    pooled sensor's row of the noise factor, only the length counts.
    """
    xp, n = namespace(y), t.C.shape[-1]
    y = y if t.d is None else y - t.d
    std = taken(row_norms(t.sensor), pool.pooled, -2)
    weight, z = 1 / std, taken(y, pool.pooled, -1)
    cost = xp.log(std) + LOG_2PI / 2
    if observed is not None:
        seen = indicator(taken(observed, pool.pooled, -1), y).mT
        weight, cost, z = weight * seen, cost * seen, xp.where(xp.isnan(z), xp.zeros_like(z), z)
    # The pivots fall on added rows of zeros. On a sensor's row, they would spread the rounding of
    # a precise sensor, or of a large state, over all others.
    U, R = decompose("qr", pad(weight * taken(t.C, pool.pooled, -2), top=n))
    z = pad(z * weight.mT, left=n)
    summaries = mm(z, U)
    left = z - mm(summaries, U.mT)
    log_density = n * LOG_2PI / 2 - total(cost) - row_sums(left * left) / 2
    F = taken(t.sensor, pool.others, -2)
    smaller = t._replace(
        C=vstack([taken(t.C, pool.others, -2), R]),
        d=None,
        sensor=block_diagonal(F, eye(n, F)),
    )
    return smaller, hstack([taken(y, pool.others, -1), summaries]), log_density


def restore_entries(x: Array, pool: Pool) -> Array:
    """Put values that belong to the smaller model's sensors back in the user's order."""
    return taken(pad(x[..., : len(pool.others)], right=len(pool.pooled)), pool.places, -1)
