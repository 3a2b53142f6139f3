"""The filter's result, with its predictions and diagnostics."""

from __future__ import annotations

import math

from ..._backend import Array, compiled, detach, namespace, public_members
from ..._linalg.matrices import (
    LOG_2PI,
    constant,
    diagonal_matrix,
    epsilon,
    hstack,
    in_sequence,
    indicator,
    log_determinant,
    lq,
    mm,
    nan_unless,
    or_one,
    pad,
    row_norms,
    solve_lower,
    total,
)
from ..._linalg.ranks import independent_rows
from ..._linalg.timelines import expand
from ..._model.gaussians.checks import count
from ..._model.gaussians.covariance_form import without_derivative
from ..._model.gaussians.distributions import Gaussian, make_gaussian
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.operations import push
from ..._model.model import during
from .base import Estimate
from .signals import signal as signal_of
from .whiteness import Whiteness, ljung_box


def _then(first: Gaussian, later: Gaussian, steps: int) -> Gaussian:
    """Put a Gaussian in front of `steps` others, whose last batch axis is time."""

    def join(a: Array, b: Array) -> Array:
        width = max(a.shape[-1], b.shape[-1])
        a, b = (pad(x, right=width - x.shape[-1]) for x in (a, b))
        return in_sequence([a[..., None, :, :], expand(b, steps)])

    mean = join(first._mean[..., None, :], later._mean[..., None, :])[..., 0, :]
    cov = None if later._noise.cov is None else join(first._noise.covariance(), later._noise.cov)
    noise = Noise(factor=join(first._noise.root(), later._noise.root()), cov=cov)
    return make_gaussian(
        mean, noise, None if first.diffuse is None else join(first.diffuse, later.diffuse)
    )


@compiled
def _exact_log_density(v: Array, root: Array, F: Array, used: Array) -> Array:
    """Evaluate N(v; 0, root rootᵀ) along an orthonormal basis of the null space of Fᵀ."""
    noisy, remainder = independent_rows(F * used, used)
    exact = used - noisy
    rows, filler = exact * remainder, diagonal_matrix(1 - exact)
    lower = lq(hstack([mm(rows, root), filler]))
    white = solve_lower(lower, mm(rows, v))
    volume = log_determinant(lq(hstack([rows, filler])))
    return volume - log_determinant(lower) - (total(white * white) + LOG_2PI * total(exact)) / 2


@public_members
class Filtered(Estimate):
    """p(x_t | y_0, …, y_t) for each step; see `filter`.

    Until the data pin down a diffuse start, the states that it still reaches have infinite
    `std` and `cov`, and a finite `mean` that says nothing. The others are exact.
    """

    @property
    def diffuse(self) -> Array | None:
        """The directions that are still flat, (*batch, T, n, d), or None for a proper start."""
        flat = self._solution.flat
        return None if flat is None else without_derivative(flat, self._model)

    @property
    def increments(self) -> Array:
        """log p(y_t | earlier y), (*batch, T). While a start is diffuse, only their sum counts."""
        return self._moment("increments", self._whole(self._solution.increments))[..., 0, 0]

    @property
    def exact_increments(self) -> Array:
        """log p(y^c_t | earlier y), (*batch, T), for a model from `reduce`: Proposition 2.

        y^c holds the coordinates of y in an orthonormal basis of its noise-free directions. A
        step whose prediction is still diffuse has no such split, and is NaN.
        """
        if not self._reduced:
            raise ValueError(
                "The exact and noisy parts of the likelihood belong to a reduced model, but this "
                "result is from a plain one. For a linear model, call filter(reduce(model), y)."
            )
        xp, plain = namespace(self._y), detach(self)
        predicted, used = plain.predicted_observations, plain._used()
        v = xp.where(used, plain._y - predicted._mean, constant(0.0, self._y))[..., None]
        F, mask = plain._model.observation._noise.root(), indicator(used, v)[..., None]
        value = _exact_log_density(v, predicted._noise.root(), F, mask)
        if predicted.diffuse is not None:
            value = nan_unless(total(xp.abs(predicted.diffuse) * mask) == 0, value)
        return without_derivative(
            value[..., 0, 0], (self._model, xp.where(used, self._y, constant(0.0, v)))
        )

    @property
    def noisy_increments(self) -> Array:
        """log p(y^u_t | y^c_t, earlier y), (*batch, T): the rest of `increments`."""
        return self.increments - self.exact_increments

    def _used(self) -> Array:
        used, dropped = ~namespace(self._y).isnan(self._y), self._solution.dropped
        return used if dropped is None else used & (dropped[..., 0, :] == 0)

    @property
    def predicted(self) -> Gaussian:
        """p(x_t | earlier y); its mean is (*batch, T, n)."""
        steps = self._y.shape[-2] - 1
        earlier = during(self._states(), 0, steps)
        return _then(self._model.initial, push(earlier, self._model.transition), steps)

    @property
    def predicted_observations(self) -> Gaussian:
        """p(y_t | earlier y); its mean is (*batch, T, m)."""
        return push(self.predicted, self._model.observation)

    @property
    def innovations(self) -> Array:
        """Each sensor's one-step error over its own standard deviation, (*batch, T, m).

        NaN where an entry is missing, or where its prediction is diffuse or has no spread.
        """
        xp, predicted, observation = namespace(self._y), self.predicted, self._model.observation
        signal = signal_of(predicted, self._model)
        spread, noise = signal._noise.std()[..., 0], observation._noise.std()[..., 0]
        variance = spread**2 + noise**2
        size = mm(xp.abs(observation.matrix), row_norms(predicted._noise.root()))[..., 0]
        defined = ~xp.isnan(self._y) & (
            detach(variance) > detach(epsilon(size) ** 0.75 * size) ** 2
        )
        if signal.diffuse is not None:
            defined = defined & xp.all(signal.diffuse == 0, axis=-1)
        zero = constant(0.0, variance)
        error = xp.where(defined, self._y, zero) - signal._mean
        scaled = error / xp.sqrt(or_one(xp.where(defined, variance, zero)))
        return xp.where(defined, scaled, constant(math.nan, variance))

    def whiteness(self, lags: int = 10) -> Whiteness:
        """Test whether each sensor's innovations are uncorrelated up to `lags` steps apart.

        Gaps are skipped. The degrees of freedom are `lags`, with no allowance for fitted
        parameters. A sensor with too few innovations gets NaN.
        """
        T = self._y.shape[-2]
        if count("lags", lags, 1) >= T:
            raise ValueError(f"lags must be less than the {T} steps, but got {lags}. Lower it.")
        return Whiteness(*ljung_box(self.innovations, lags=lags))
