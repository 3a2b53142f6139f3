"""Replacing many independent noisy sensors by as many summaries as there are states.

Divided by their standard deviations, such sensors say ỹ = C̃ x + w, where w has unit covariance.
With the thin QR decomposition C̃ = U R, the n *summaries*

    Uᵀ ỹ = R x + Uᵀ w

have unit noise too, and hold all that the sensors say about x. The *residual* ỹ − U Uᵀ ỹ is noise
alone, and only adds a term to the log-likelihood. So the filter runs on a smaller model, and the
cost of a step grows only linearly with the number m of sensors.

The sensors that are summarised are the *pooled* ones. Those whose noise is correlated with another
sensor's, or is nearly zero, stay as they are.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._backend import Array, backend, compiled, memoised, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    LOG_2PI,
    block_diagonal,
    constant,
    decompose,
    epsilon,
    eye,
    hstack,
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

_CORRELATION_ROUNDINGS = 8
"""A correlation within so many roundings counts as zero. The value is empirical."""

# Pooling saves time only for more sensors than both of these say. The values are empirical.
_FEW_SENSORS = 12
_FEW_SENSORS_PER_STATE = 2


@dataclasses.dataclass(frozen=True)
class Pool:
    """Which sensors are summarised, and which stay as they are."""

    pooled: tuple[int, ...]
    """The indices of the sensors that are summarised, in rising order."""
    others: tuple[int, ...]
    """The indices of all other sensors, in rising order."""

    @property
    def places(self) -> np.ndarray:
        """Where each sensor stands, if the others come before the pooled ones."""
        return np.argsort(self.others + self.pooled)


def _holds_throughout(condition: Array) -> Array:
    """Mark the sensors for which a condition, (..., m, 1), holds in all steps and series."""
    xp = namespace(condition)
    return xp.all(xp.reshape(condition, (-1, condition.shape[-2])), axis=0)


@compiled
def _is_independent(F: Array) -> Array:
    """Mark the rows of a noise factor that are never correlated with another row, (m,)."""
    xp = namespace(F)

    def all_rows() -> Array:
        # The comparison gives a column of True in the shape that the other branch has.
        return F[..., :1] == F[..., :1]

    def uncorrelated_rows() -> Array:
        off_diagonal = xp.abs(correlations(F)) * (1 - eye(F.shape[-2], F))
        strongest = xp.max(off_diagonal, axis=-1, keepdims=True)
        return strongest <= _CORRELATION_ROUNDINGS * epsilon(F)

    return _holds_throughout(backend(F).shortcut(shares_no_column(F), all_rows, uncorrelated_rows))


@memoised
@compiled
def _is_noisy(t: Terms) -> Array:
    """Mark the sensors that are never almost exact, (m,).

    Divided by its noise, an almost exact sensor would drown the others in the decomposition.
    """
    least_noise = epsilon(t.C) ** tolerances.POOLED_SENSOR_NOISE * find_scales(t).sensor
    return _holds_throughout(row_norms(t.sensor) > least_noise)


def _worth_pooling(sensors: int, t: Terms) -> bool:
    """Tell whether summarising so many of the model's sensors saves time."""
    n = t.C.shape[-1]
    return bool(sensors > max(_FEW_SENSORS_PER_STATE * n, _FEW_SENSORS))


@memoised
def independent_sensors(t: Terms) -> Array | None:
    """Mark the sensors whose noise is theirs alone, (m,), or return None if too few can be."""
    # Each noisy independent sensor adds one to the rank of the noise factor.
    most_possible = min(t.sensor.shape[-2:])
    if not _worth_pooling(most_possible, t):
        return None
    return _is_independent(t.sensor)


def pool_among(t: Terms, independent: Array | None) -> Pool | None:
    """Pool those of the `independent` sensors, (m,), that are not almost exact.

    Returns None if they are too few. It does so too where values are traced, since the pool decides
    the shapes of the smaller model.
    """
    ops = backend(t.C)
    if independent is None or not _worth_pooling(t.C.shape[-2], t):
        return None
    suitable = independent & _is_noisy(t)
    if not ops.readable(suitable):
        return None
    is_pooled = ops.to_numpy(suitable)
    pooled = tuple(np.flatnonzero(is_pooled).tolist())
    if not _worth_pooling(len(pooled), t):
        return None
    return Pool(pooled=pooled, others=tuple(np.flatnonzero(~is_pooled).tolist()))


def find_pool(t: Terms) -> Pool | None:
    """Choose the sensors to summarise, or return None if the model should stay as it is."""
    return pool_among(t, independent_sensors(t))


def _weights(t: Terms, observed: Array | None, pool: Pool) -> tuple[Array, Array]:
    """Return 1 / σ and log(σ √(2π)) for each pooled sensor, as columns. Both are 0 at a gap."""
    xp = namespace(t.sensor)
    std = taken(row_norms(t.sensor), pool.pooled, -2)
    weight = 1 / std
    log_normaliser = xp.log(std) + LOG_2PI / 2
    if observed is None:
        return weight, log_normaliser
    present = taken(observed, pool.pooled, -1).mT
    zero = constant(0.0, std)
    return xp.where(present, weight, zero), xp.where(present, log_normaliser, zero)


def _whitened_data(y: Array, weight: Array, has_gaps: bool, pool: Pool) -> Array:
    """Return ỹ, the pooled entries of y times their weights. It is 0 at a gap."""
    xp = namespace(y)
    entries = taken(y, pool.pooled, -1)
    if has_gaps:
        entries = xp.where(xp.isnan(entries), xp.zeros_like(entries), entries)
    return entries * weight.mT


@compiled
def summarise(
    t: Terms, y: Array, observed: Array | None, *, pool: Pool
) -> tuple[Terms, Array, Array]:
    """Replace the pooled sensors by their summaries, in both the model and the data.

    Parameters
    ----------
    t : Terms
        Of a pooled sensor's row of the noise factor, only the length counts.
    y : (*batch, T, 1, m)
    observed : (..., T, 1, m), or None
        Where y has no NaN. None means everywhere.

    Returns
    -------
    model : Terms
        Its sensors are `pool.others`, followed by the n summaries. It has no offset d.
    data : (*batch, T, 1, len(pool.others) + n)
    log_density : (*batch, T, 1, 1)
        What each step adds to the smaller model's log-likelihood to give that of y.
    """
    n = t.C.shape[-1]
    if t.d is not None:
        y = y - t.d
    weight, log_normaliser = _weights(t, observed, pool)

    # The pivots fall on n added rows of zeros. On a sensor's row, they would spread the rounding of
    # a precise sensor, or of a large state, over all others.
    U, R = decompose("qr", pad(weight * taken(t.C, pool.pooled, -2), top=n))
    whitened = pad(_whitened_data(y, weight, observed is not None, pool), left=n)
    summaries = mm(whitened, U)
    residual = whitened - mm(summaries, U.mT)

    # The first term cancels the constant that the smaller model counts for its n summaries.
    log_density = n * LOG_2PI / 2 - total(log_normaliser) - row_sums(residual * residual) / 2

    other_noise = taken(t.sensor, pool.others, -2)
    smaller = t._replace(
        C=vstack([taken(t.C, pool.others, -2), R]),
        d=None,
        sensor=block_diagonal(other_noise, eye(n, other_noise)),
    )
    return smaller, hstack([taken(y, pool.others, -1), summaries]), log_density


def restore_entries(x: Array, pool: Pool) -> Array:
    """Turn rows over the smaller model's sensors into rows over the user's sensors.

    The summaries' entries are dropped, and the pooled sensors get zeros.
    """
    others_first = pad(x[..., : len(pool.others)], right=len(pool.pooled))
    return taken(others_first, pool.places, -1)
