"""What the sensors read of estimated states, in memory that is linear in their number m.

A reading is C x + d + U ε, where the sensor noise ε is independent of the state x, and the diagonal
U picks the sensors whose noise counts. With the factors L of x and F of ε, it has the factor
[C L, U F]. That is m × m at each step, even where F is one matrix for all. So the terms are kept
apart, and joined only for `.factor` and `.cov`. The variance of reading i needs no such matrix:

    |row i of C L|² + U_ii |row i of F|².
"""

from __future__ import annotations

import math

from ..._backend import (
    Array,
    all_true,
    batch_shape,
    detach,
    leaves,
    namespace,
    tracked,
    with_derivative,
)
from ..._linalg import tolerances
from ..._linalg.matrices import (
    diagonal,
    epsilon,
    indicator,
    mm,
    nan_where,
    plus,
    row_norms,
    row_squares,
    row_sums,
    zero_for_nan,
)
from ..._linalg.memory import require_work_space
from ..._linalg.ranks import shares_no_column
from ..._model.gaussians.distributions import Conditional, Gaussian, make_gaussian
from ..._model.gaussians.noise import Noise, mix, std_twin
from ..._model.gaussians.operations import carried


def variances(noise: Noise) -> Array:
    """Return a noise's variances as a column, with derivatives. No matrix is formed."""
    if noise.cov is None:
        return row_squares(noise.factor)
    given = diagonal(noise.cov)
    # Rounding may have left the variance of an exact sensor below zero.
    return given - detach(given) * indicator(given < 0, given)


def are_independent(noise: Noise) -> bool:
    """Tell whether a noise's entries are known to be uncorrelated. Traced ones are not."""
    if noise.factor is not None:
        return bool(all_true(shares_no_column(noise.factor)))
    xp = namespace(noise.cov)
    return bool(all_true(xp.count_nonzero(noise.cov) == xp.count_nonzero(diagonal(noise.cov))))


def require_room_for_rows(attribute: str, leading: tuple[int, ...], m: int, like: Array) -> None:
    """Refuse an attribute that needs, at each step, a row like those of `like` for each sensor."""
    require_work_space(
        f"{attribute} of {m:,} sensors at each step",
        math.prod(leading) * m * like.shape[-1],
        like,
        "Estimate fewer steps or series at once.",
    )


class ReadingNoise(Noise):
    """The noise C w + U ε of a reading, where w is that of the state.

    Its `factor` and `cov` are not fields. They are formed when they are read, if they fit.
    """

    _fields = ()

    C: Array
    """(..., m, n)."""
    of_state: Noise
    of_sensors: Noise | None
    """None if the reading has no noise of its own."""
    counted: Array | None
    """(..., m, 1): the diagonal of U, in zeros and ones. None means all ones."""

    @property  # type: ignore[misc]
    def factor(self) -> Array:
        return self._joined(".factor").factor

    @property  # type: ignore[misc]
    def cov(self) -> Array | None:
        return self._joined(".cov").cov

    @property
    def arrays(self) -> list[Array]:
        return leaves(self)

    def covariance(self) -> Array:
        return self._joined(".cov", is_squared=True).covariance()

    def public_factor(self) -> Array:
        return self._joined(".factor").public_factor()

    def std(self) -> Array:
        root = self.of_state.root()
        require_room_for_rows(".std", batch_shape(self.C, root), self.C.shape[-2], root)
        variance = row_squares(mm(self.C, root))
        variance = plus(variance, self._sensor_variance())
        return with_derivative(namespace(variance).sqrt(variance), _std_twin, self)

    def _sensor_variance(self) -> Array | None:
        """Return the variances of U ε as a column, with derivatives."""
        if self.of_sensors is None:
            return None
        variance = variances(self.of_sensors)
        if self.counted is None:
            return variance
        return self.counted * variance

    def _joined(self, attribute: str, *, is_squared: bool = False) -> Noise:
        """Return this noise with one factor, unless that, or else its square, cannot fit."""
        m = self.C.shape[-2]
        noise = self.of_sensors
        columns = self.of_state.given.shape[-1]
        if noise is not None:
            columns += noise.given.shape[-1]
        if is_squared:
            columns += m
        require_work_space(
            f"{attribute} of {m:,} sensors at each step",
            math.prod(batch_shape(*self.arrays)) * m * columns,
            self.C,
            "Read .std, which forms no matrix of the sensors.",
        )

        terms: list[tuple[Array | None, Noise]] = [(self.C, self.of_state)]
        if noise is not None:
            terms.append((None, _only_in(self.counted, noise)))
        return mix(terms)


def _only_in(counted: Array | None, noise: Noise) -> Noise:
    """Return U ε."""
    if counted is None:
        return noise
    if noise.cov is None:
        return Noise(factor=counted * noise.factor, cov=None)
    cov = None
    if tracked(noise):
        cov = counted * noise.cov * counted.mT
    return Noise(factor=counted * noise.root(), cov=cov)


def _std_twin(std: Array, noise: ReadingNoise) -> Array:
    """Compute the spreads again from the diagonal of C Cov(w) Cᵀ, for their derivatives.

    Where an exact sensor has fixed a reading, its variance is the rounding of terms that cancel.
    """
    xp = namespace(std)
    C = zero_for_nan(noise.C)
    variance = row_sums(mm(C, noise.of_state.covariance()) * C)
    uncancelled = mm(xp.abs(detach(C)), row_norms(noise.of_state.root()))
    floor = epsilon(std) ** tolerances.TWIN_ZERO_STD * uncancelled
    own = noise._sensor_variance()
    if own is not None:
        variance = variance + own
        floor = floor * indicator(own == 0, std)
    return std_twin(xp.where(std > floor, std, xp.zeros_like(std)), variance)


def _read_means(C: Array, mean: Array) -> Array:
    """Return C mean. A missing input gives NaN, but must not spoil the other derivatives."""
    if not tracked(mean):
        return mm(mean[..., None, :], C.mT)[..., 0, :]
    xp = namespace(C)
    finite_part = mm(mean[..., None, :], zero_for_nan(C).mT)[..., 0, :]
    return nan_where(xp.any(xp.isnan(C), axis=-1), finite_part)


def readings(states: Gaussian, sensors: Conditional, counted: Array | None = None) -> Gaussian:
    """Return the distribution of what `sensors` read of `states`, as `push` does.

    `counted`, (..., m, 1), has 1 for the sensors whose noise is added. By default all have.
    """
    C = sensors.matrix
    flat = None
    if states.diffuse is not None:
        flat = carried(C, states.diffuse, sensors._approximate)
    mean = plus(_read_means(C, states._mean), sensors._offset)
    has_noise = sensors._noise.given.shape[-1] > 0
    noise = ReadingNoise._make(
        C=C,
        of_state=states._noise,
        of_sensors=sensors._noise if has_noise else None,
        counted=counted,
    )
    return make_gaussian(mean, noise, flat)
