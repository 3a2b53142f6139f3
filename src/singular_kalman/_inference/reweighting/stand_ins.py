"""A model's sensors with Gaussian stand-ins for their laws, and reading their signals.

A sensor with a law has the signal η = C x + d + ε, where ε is the model's own noise, if any. Its
stand-in reads z = point + slope / weight, with a noise of the variance 1 / weight. Weights range
over hundreds of orders of magnitude, so each row is multiplied by a *scale* a:

    a z = a C x + a d + a ε + a × noise.

Usually ε is independent of the other sensors' noises, with a variance r that is often 0. Then

    a = 1 / √(r + 1 / weight)

leaves the row a unit noise. The noise factor is the same at all steps, so memory grows only
linearly with the number of sensors. If ε is correlated with others, a = √weight, and each step has
a factor of its own. Gaussian sensors and gaps have the scale 1.
"""

from __future__ import annotations

from ..._backend import Array, Record, all_true, detach, namespace, tracked
from ..._linalg.matrices import (
    LOG_2PI,
    constant,
    diagonal,
    diagonal_matrix,
    eye,
    indicator,
    mm,
    row_squares,
    taken,
    zero_for_nan,
)
from ..._linalg.ranks import independent_rows
from ..._model.gaussians.covariance_form import condition
from ..._model.gaussians.distributions import Conditional, make_conditional
from ..._model.gaussians.noise import Noise, mix
from ..._model.laws.law import Moments, StandIn
from ..._model.laws.laws import Laws
from ..results.readings import are_independent, variances


def has_independent_signals(observation: Conditional) -> bool:
    """Tell whether the own noise of each sensor with a law is known to be correlated with none."""
    noise = observation._noise
    assert observation._laws is not None
    if noise.given.shape[-1] == 0 or noise.given.shape[-2] == 1:
        return True
    if tracked(noise):  # A correlation of zero may still have a derivative.
        return False
    own = taken(variances(noise), observation._laws.sensors, -2)
    return bool(all_true(own == 0)) or are_independent(noise)


class StandIns(Record):
    """The user's sensors and data, with a stand-in for each entry that has a law."""

    observation: Conditional
    y: Array
    """(*batch, T, m). It is NaN at the gaps."""
    entries: StandIn
    are_independent: bool
    """What `has_independent_signals` has said."""
    _static = ("are_independent",)

    @property
    def laws(self) -> Laws:
        assert self.observation._laws is not None
        return self.observation._laws

    @property
    def is_replaced(self) -> Array:
        """Mark the entries that have a stand-in."""
        return self.laws.marks(self.y) & ~namespace(self.y).isnan(self.y)

    def _own_variance(self) -> Array:
        """Return the r that the scale takes into account."""
        if self.are_independent:
            return variances(self.observation._noise)[..., 0]
        return constant(0.0, self.y)

    def _scale(self) -> Array:
        xp = namespace(self.y)
        weight = self.entries.weight
        scale = xp.sqrt(weight / (1 + self._own_variance() * weight))
        return xp.where(self.is_replaced, scale, constant(1.0, scale))

    def _data(self, scale: Array) -> Array:
        z = self.entries.point + self.entries.slope / self.entries.weight
        return namespace(z).where(self.is_replaced, scale * z, self.y)

    def _noise(self, scale: Array) -> Noise:
        own = self.observation._noise
        if not self.are_independent:
            added = diagonal_matrix(indicator(self.is_replaced, scale)[..., None])
            return mix(
                [(diagonal_matrix(scale[..., None]), own), (None, Noise(factor=added, cov=None))]
            )

        m = scale.shape[-1]
        added = Noise(factor=taken(eye(m, scale), sorted(self.laws.sensors), -1), cov=None)
        if len(self.laws.sensors) == m:
            return added
        is_gaussian = indicator(~self.laws.marks(scale), scale)
        return mix([(diagonal_matrix(is_gaussian[:, None]), own), (None, added)])

    def gaussian(self) -> tuple[Conditional, Array]:
        """Return the scaled observation, and its data."""
        scale = self._scale()
        given = self.observation
        matrix = scale[..., None] * zero_for_nan(given.matrix)
        offset = None if given._offset is None else scale * zero_for_nan(given._offset)
        observation = make_conditional(matrix, offset, self._noise(scale))
        return observation._replace(_approximate=given._approximate), self._data(scale)

    def log_normaliser(self) -> Array:
        """Return log exp(−weight (η − z)² / 2) less the log-density of the scaled row given η."""
        xp = namespace(self.y)
        return (LOG_2PI - xp.log1p(self._own_variance() * self.entries.weight)) / 2

    def signals(self, mean: Array, root: Array | None) -> Moments:
        """Return the moments of η at the replaced entries, from those of the states.

        `mean` is (*batch, T, 1, n). Without a factor `root` of their covariance, the variance is
        None. Given x, the scaled rows' residual e tells that ε has the mean K e, for a gain K.
        """
        given = self.observation
        C = zero_for_nan(given.matrix)
        reading = mm(mean, C.mT)[..., 0, :]
        if given._offset is not None:
            reading = reading + zero_for_nan(given._offset)
        spread = None if root is None else mm(C, root)
        if given._noise.given.shape[-1] == 0:
            variance = None if spread is None else row_squares(spread)[..., 0]
            return Moments(mean=reading, variance=variance)

        scale = self._scale()
        residual = zero_for_nan(self._data(scale) - scale * reading)
        if self.are_independent:
            r = self._own_variance()
            kept = 1 / (1 + r * self.entries.weight)  # This is 1 − K a, for K = r a.
            variance = None
            if spread is not None:
                variance = kept * kept * row_squares(spread)[..., 0] + kept * r
            return Moments(mean=reading + r * scale * residual, variance=variance)

        gain, own_cov = self._gain(scale)
        variance = None
        if spread is not None:
            left = spread - mm(gain, scale[..., None] * spread)
            variance = (row_squares(left) + diagonal(own_cov))[..., 0]
        return Moments(mean=reading + mm(gain, residual[..., None])[..., 0], variance=variance)

    def _gain(self, scale: Array) -> tuple[Array, Array]:
        """Condition ε on the noises of the scaled rows. Return the gain and ε's covariance."""
        is_present = indicator(~namespace(scale).isnan(self.y), scale)[..., None]
        kept, _ = independent_rows(self._noise(scale).root(), is_present)
        update = condition(
            self.observation._noise.covariance(),
            diagonal_matrix(scale[..., None]),
            diagonal_matrix(indicator(self.is_replaced, scale)[..., None]),
            detach(kept),
        )
        return update.gain, update.cov
