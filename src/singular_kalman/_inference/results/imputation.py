"""The observations and the sensors' noise given all data, at the gaps of y and elsewhere.

At one step, y = C x + d + ε. Given x, the observed entries of y fix their entries of ε, and so
reveal a part of any other entry that is correlated with them. Write what remains unknown as

    U ε = ε − E[ε | its observed entries],

which is independent of x and of the data. The rows of U are zero for observed entries. If the
sensors are independent, U is diagonal, with 1 for each missing entry. With y₀ for y with zeros in
its gaps,

    y = y₀ + U (C x + d − y₀) + U ε
    ε = (U − I) (C x + d − y₀) + U ε.

Both are linear in x. This module builds them as conditionals, through which the smoothed states
are then pushed.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import Array, all_true, detach, namespace, tracked, with_derivative
from ..._linalg.matrices import (
    eye,
    hstack,
    indicator,
    mm,
    nan_unless,
    or_one,
    row_norms,
    zero_for_nan,
)
from ..._linalg.ranks import correlations, independent_rows
from ..._model.gaussians.covariance_form import agrees, condition
from ..._model.gaussians.distributions import Conditional, Gaussian, make_conditional, make_gaussian
from ..._model.gaussians.noise import Noise, mix
from ..._model.missing_inputs import without_inputs
from ..._model.model import Model


class _ImputationTerms(NamedTuple):
    """The arrays in this module's equations. C and d have zeros where an input is missing."""

    U: Array
    """(*batch, T, m, m)."""
    C: Array
    """(*batch, T or 1, m, n)."""
    d: Array
    """(*batch, T or 1, m), or (m,) if the model has no offset."""
    y0: Array
    """(*batch, T, m)."""


def observation_given_state(model: Model, y: Array) -> Conditional:
    """Return p(y_t | x_t, the observed entries of y_t) for all steps.

    An entry whose regression input is missing gets NaN.
    """
    U, C, d, y0 = _imputation_terms(model, y)
    matrix = mm(U, C)
    offset = y0 + mm(U, (d - y0)[..., None])[..., 0]
    lacks_input = without_inputs(model)
    if lacks_input is not None:
        matrix = nan_unless(~lacks_input[..., None], matrix)
    return make_conditional(matrix, offset, mix([(U, model.observation._noise)]))


def sensor_noise_given_state(model: Model, y: Array) -> Conditional:
    """Return p(ε_t | x_t, the observed entries of y_t) for all steps."""
    U, C, d, y0 = _imputation_terms(model, y)
    weights = U - eye(U.shape[-1], U)
    offset = mm(weights, (d - y0)[..., None])[..., 0]
    return make_conditional(mm(weights, C), offset, mix([(U, model.observation._noise)]))


def impute_independent(signal: Gaussian, sensor_factor: Array, y: Array) -> Gaussian:
    """Fill the gaps of y with the signal plus noise, for sensors whose noises are independent.

    U is not formed, so a step takes O(m) numbers and not O(m²). Each entry has the right mean and
    standard deviation. The covariances between entries are wrong, since their noises share one
    column of the factor.
    """
    xp = namespace(sensor_factor)
    is_missing = xp.isnan(y)
    missing = indicator(is_missing, sensor_factor)[..., None]
    factor = missing * hstack([signal._noise.root(), row_norms(sensor_factor)])
    diffuse = None if signal.diffuse is None else missing * signal.diffuse
    mean = xp.where(is_missing, signal._mean, y)
    return make_gaussian(mean, Noise(factor=factor, cov=None), diffuse)


def _imputation_terms(model: Model, y: Array) -> _ImputationTerms:
    observation = model.observation
    C = zero_for_nan(observation.matrix)
    d = zero_for_nan(observation.offset)
    y0 = zero_for_nan(y)
    observed = indicator(~namespace(y).isnan(y), y0)[..., None]
    return _ImputationTerms(U=_unexplained(observation._noise, observed), C=C, d=d, y0=y0)


def _unexplained(noise: Noise, observed: Array) -> Array:
    """Return U, given a column `observed`, (..., m, 1), with 1 for each observed entry."""
    F = noise.root()
    xp = namespace(F)
    identity = eye(F.shape[-2], F)
    # A correlation that is zero still has a derivative, which this shortcut would lose.
    if not tracked(noise) and all_true(xp.abs(correlations(F)) * (1 - identity) == 0):
        return (1 - observed) * identity
    kept, remainder = independent_rows(F, observed)
    if tracked(noise):
        remainder = with_derivative(remainder, _remainder_twin, (noise, kept))
    return (1 - observed) * remainder


def _remainder_twin(remainder: Array, inputs: tuple[Noise, Array]) -> Array:
    """Recompute I − gain from the noise's covariance, where the gain conditions on the kept rows.

    This supplies the derivatives of `remainder`. They are NaN if the two values disagree.
    """
    noise, kept = inputs
    cov = noise.covariance()
    identity = eye(cov.shape[-1], cov)
    std = or_one(row_norms(noise.root()))
    gain = condition(cov, identity, 0 * identity, detach(kept))[0]
    twin = identity - gain
    # Entry (i, j) turns the units of sensor j into those of sensor i.
    return nan_unless(agrees(twin, remainder, std / std.mT), twin)
