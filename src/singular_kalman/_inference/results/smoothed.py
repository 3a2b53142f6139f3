"""The smoother's result."""

from __future__ import annotations

from typing import Any

from ..._backend import (
    Array,
    all_true,
    backend,
    detach,
    namespace,
    public_members,
    tracked,
    with_derivative,
)
from ..._linalg.matrices import (
    eye,
    hstack,
    indicator,
    mm,
    nan_unless,
    or_one,
    row_norms,
    zero_for_nan,
    zeros,
)
from ..._linalg.ranks import correlations, independent_rows, shares_no_column
from ..._model.gaussians.covariance_form import agrees, condition, without_derivative
from ..._model.gaussians.distributions import Gaussian, exact_map, make_conditional, make_gaussian
from ..._model.gaussians.noise import Noise, mix
from ..._model.gaussians.operations import push
from ..._model.missing_inputs import without_inputs
from .base import Estimate
from .disturbances import Disturbances
from .indexing import sample_shape
from .posterior import Chain, chain_of, lag_one_cov, sample_paths


def _unexplained(noise: Noise, observed: Array) -> Array:
    """Return U such that U ε is what the observed entries of ε leave open of each entry."""
    F = noise.root()
    xp, identity = namespace(F), eye(F.shape[-2], F)
    if not tracked(noise) and all_true(xp.abs(correlations(F)) * (1 - identity) == 0):
        return (1 - observed) * identity
    kept, remainder = independent_rows(F, observed)
    if tracked(noise):
        remainder = with_derivative(remainder, _unexplained_twin, (noise, kept))
    return (1 - observed) * remainder


def _unexplained_twin(value: Array, inputs: tuple[Noise, Array]) -> Array:
    cov, kept = inputs[0].covariance(), detach(inputs[1])
    identity, size = eye(cov.shape[-1], cov), or_one(row_norms(inputs[0].root()))
    twin = identity - condition(cov, identity, 0 * identity, kept)[0]
    return nan_unless(agrees(twin, value, size / size.mT), twin)


@public_members
class Smoothed(Estimate):
    """p(x_t | all of y) for each step; see `smooth`."""

    @property
    def cross_cov(self) -> Array:
        """Cov(x_t, x_{t+1}), (*batch, T − 1, n, n). NaN for states of infinite spread."""
        self._require_matrices("cross_cov")
        return self._moment("cross_cov", self._whole(lag_one_cov(self._solution)))

    @property
    def disturbances(self) -> Disturbances:
        """The noises, given all of y: Gaussians in `.process` and `.sensor`."""
        return Disturbances(_result=self)

    def _opaque(self, value: Any) -> Any:
        return without_derivative(value, (self._model, self._y))

    @property
    def chain(self) -> Chain:
        """The joint posterior in Gauss–Markov form."""
        self._require_matrices("chain")
        J, B, readout = self._opaque(tuple(map(self._whole, chain_of(self._solution))))
        size = readout.shape[-1]
        return Chain(
            final=make_gaussian(zeros((size,), J), Noise(factor=eye(size, J), cov=None)),
            backward=make_conditional(
                J[..., 1:, :, :], None, Noise(factor=B[..., 1:, :, :], cov=None)
            ),
            readout=exact_map(readout, self.mean),
        )

    def sample(self, rng: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw whole paths, (*shape, *batch, T, n), that satisfy the exact observations.

        `rng` is an integer seed, or the framework's own generator or key. A state of infinite
        spread cannot be drawn, and is NaN. So are the derivatives of samples.
        """
        solution, xp = self._solution, namespace(self._y)
        *batch, T, _, n = solution.mean.shape
        self._require_matrices("sample")
        shape, draws = sample_shape(shape, (*batch, T, n), self._y, self._limit)
        width = solution.width + (0 if solution.extra is None else solution.extra.shape[-1])
        noise = backend(self._y).normal(rng, (*batch, T + 1, draws, width), self._y)
        paths = xp.moveaxis(sample_paths(solution, noise, method=self._method), -2, 0)
        return self._opaque(xp.reshape(paths, (*shape, *batch, T, n)))

    def _gaps_filled_by(self) -> tuple[Array, ...]:
        """Return the U of `_unexplained`, and C, d and y with zeros for what is missing."""
        xp, observation = namespace(self._y), self._model.observation
        C, d, y = map(zero_for_nan, (observation.matrix, observation.offset, self._y))
        return (
            _unexplained(observation._noise, indicator(~xp.isnan(self._y), y)[..., None]),
            C,
            d,
            y,
        )

    @property
    def observations(self) -> Gaussian:
        """p(y_t | all of y), which fills the gaps; its mean is (*batch, T, m).

        An observed entry is its own value, with no spread. A missing one includes its
        sensor's noise, less what correlated sensors reveal of it.
        """
        U, C, d, y = self._gaps_filled_by()
        C, offset = mm(U, C), y + mm(U, (d - y)[..., None])[..., 0]
        if (unknown := without_inputs(self._model)) is not None:
            C = nan_unless(~unknown[..., None], C)
        return push(
            self._states(), make_conditional(C, offset, mix([(U, self._model.observation._noise)]))
        )

    def _each_observation(self) -> Gaussian:
        """Return the means and spreads of those, for independent sensors in O(m) numbers a step."""
        F = self._model.observation._noise.root()
        if not all_true(shares_no_column(F)):
            return self.observations
        xp, signal = namespace(F), self.signal
        missing = indicator(xp.isnan(self._y), F)[..., None]
        root = missing * hstack([signal._noise.root(), row_norms(F)])
        flat = None if signal.diffuse is None else missing * signal.diffuse
        mean = xp.where(xp.isnan(self._y), signal._mean, self._y)
        return make_gaussian(mean, Noise(factor=root, cov=None), flat)
