"""The Box–Cox transformation, for a model that holds for z and is given the data y:

    z = (y^λ − 1) / λ,        y = (1 + λ z)^(1 / λ),        dz / dy = y^(λ − 1).

In the limit λ = 0 these are z = log y and y = exp z. The filter sees only z.
"""

from __future__ import annotations

import math

from ..._backend import Array, Record, all_true, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import constant, epsilon, nan_where
from ..._tables.labels import Labels, entry
from .checks import first_index, number_at, require_no_infinity


def _is_small(x: Array) -> Array:
    return abs(x) < epsilon(x) ** tolerances.BOX_COX_SERIES


def _expm1_ratio(x: Array) -> Array:
    """Return (exp x − 1) / x. Near 0 a series gives its value and its derivatives."""
    xp = namespace(x)
    is_small = _is_small(x)
    away_from_zero = xp.where(is_small, constant(1.0, x), x)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x / 24))
    return xp.where(is_small, series, xp.expm1(away_from_zero) / away_from_zero)


def _log1p_ratio(x: Array) -> Array:
    """Return log(1 + x) / x for x > −1, likewise."""
    xp = namespace(x)
    is_small = _is_small(x)
    away_from_zero = xp.where(is_small, constant(1.0, x), x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x / 4))
    return xp.where(is_small, series, xp.log1p(away_from_zero) / away_from_zero)


class BoxCox(Record):
    """The transformation of each series of a batch.

    Its arrays have the leading axes of an observation, and are constant in time. Its methods take
    and return arrays like y, (*batch, T, m), in which NaN stays NaN.
    """

    power: Array
    """λ, as (..., 1, 1)."""
    applies: Array | None = None
    """(..., 1, 1): 1 for a series that is transformed, and 0 where z is y. None means all."""

    @property
    def row(self) -> Array:
        """λ, in a shape that broadcasts against y."""
        return self.power[..., 0]

    def select(self, transformed: Array, plain: Array) -> Array:
        """Take the first array for the series that are transformed, and else the second."""
        if self.applies is None:
            return transformed
        return namespace(plain).where(self.applies[..., 0] > 0, transformed, plain)

    def is_outside(self, y: Array) -> Array:
        """Mark the entries that cannot be transformed."""
        return self.select(y, namespace(y).ones_like(y)) <= 0

    def require_inside(self, y: Array, labels: Labels | None) -> None:
        require_no_infinity(y, labels)
        is_outside = self.is_outside(y)
        if all_true(~is_outside) is not False:
            return
        where = first_index(is_outside)
        value = number_at(namespace(y).broadcast_to(y, is_outside.shape), where)
        raise ValueError(
            f"y must be positive for its logs or its Box–Cox transformation, but "
            f"{entry('y', where[-y.ndim :], labels)} is {value:g}. Add a constant to y, mark "
            "that entry as missing with NaN, or model y itself."
        )

    def _logs(self, y: Array) -> Array:
        """Return log y, with 0 where there is none, so that derivatives stay finite."""
        xp = namespace(y)
        return xp.log(xp.where((y > 0) & (y < math.inf), y, constant(1.0, y)))

    def forward(self, y: Array) -> Array:
        """Return z. An entry that is not positive gives −inf, and so cannot pass for a gap."""
        xp = namespace(y)
        logs = self._logs(y)
        z = logs * _expm1_ratio(self.row * logs)
        z = xp.where(y <= 0, constant(-math.inf, z), z)
        return self.select(xp.where(xp.isfinite(y), z, y), y)

    def log_slopes(self, y: Array) -> Array:
        """Return log dz / dy for each entry, and 0 in the gaps."""
        return self.select((self.row - 1) * self._logs(y), namespace(y).zeros_like(y))

    def log_jacobian(self, y: Array) -> Array:
        """Return log p(y) − log p(z) for each series, (*batch,)."""
        return namespace(y).sum(self.log_slopes(y), axis=(-2, -1))

    def backward(self, z: Array) -> Array:
        """Return y. Beyond the range of the transformation it is 0 if λ > 0, and else infinite."""
        xp = namespace(z)
        zero = constant(0.0, z)
        infinity = constant(math.inf, z)

        # The series that are not transformed may be large, and must not overflow here.
        own = self.select(z, xp.zeros_like(z))
        finite = xp.where(xp.isfinite(own), own, zero)
        is_beyond = xp.isinf(own) | (self.row * finite <= -1)
        inside = xp.where(is_beyond, zero, finite)

        y = xp.exp(inside * _log1p_ratio(self.row * inside))
        y = xp.where(is_beyond, xp.where(own > 0, infinity, zero), y)
        return self.select(nan_where(xp.isnan(z), y), z)
