"""The observations and the sensors' noise given all data, at the gaps of y and elsewhere.

At one step, y = C x + d + ε. Given x, the observed entries of y fix their entries of ε, and so
reveal a part of any other entry that is correlated with them. Write what remains unknown as

    U ε = ε − E[ε | its observed entries],

which is independent of x and of the data. The rows of U are zero for observed entries. If the
sensors are independent, U is diagonal, with 1 for each missing entry. With y₀ for y with zeros in
its gaps,

    y = y₀ + U (C x + d − y₀) + U ε
    ε = (U − I) (C x + d − y₀) + U ε.

Both are linear in x, and so are readings of the smoothed states. A diagonal U is never formed, so
that independent sensors take O(m) numbers a step, and not O(m²).
"""

from __future__ import annotations

import math

from ..._backend import Array, batch_shape, detach, namespace, tracked, with_derivative
from ..._linalg.matrices import (
    eye,
    indicator,
    mm,
    nan_unless,
    nan_where,
    or_one,
    row_norms,
    zero_for_nan,
)
from ..._linalg.memory import require_work_space
from ..._linalg.ranks import independent_rows
from ..._model.gaussians.covariance_form import agrees, condition, nan_warning
from ..._model.gaussians.distributions import Gaussian, make_conditional, make_gaussian
from ..._model.gaussians.noise import Noise, mix
from ..._model.gaussians.operations import push
from ..._model.missing_inputs import without_inputs
from ..._model.model import Model
from .readings import are_independent, readings, require_room_for_rows, variances

_MATRICES_TO_CONDITION = 4
"""At least so many m × m matrices a step are held at once, where sensors are correlated."""

_INACCURATE_REMAINDER = nan_warning(
    "these imputations", "The sensors' noises are too strongly correlated for them. Use float64."
)


def imputed(states: Gaussian, model: Model, y: Array) -> Gaussian:
    """Return p(y_t | all data) for all steps, from the smoothed states.

    An entry whose regression input is missing gets NaN.
    """
    observation = model.observation
    noise = observation._noise
    C, shift, missing = _imputation_terms(model, y, ".observations")
    if _has_diagonal_weights(noise):
        matrix = missing * C
        shift = missing * shift
        counted = missing
    else:
        U = _unexplained(noise, 1 - missing, ".observations")
        matrix = mm(U, C)
        shift = mm(U, shift)
        noise = mix([(U, noise)])
        counted = None

    lacks_input = without_inputs(model)
    if lacks_input is not None:
        matrix = nan_where(lacks_input[..., None], matrix)
    given_state = make_conditional(matrix, zero_for_nan(y) + shift[..., 0], noise)
    return readings(states, given_state._replace(_approximate=observation._approximate), counted)


def sensor_noise(states: Gaussian, model: Model, y: Array) -> Gaussian:
    """Return p(ε_t | all data) for all steps, from the smoothed states."""
    noise = model.observation._noise
    C, shift, missing = _imputation_terms(model, y, ".disturbances.sensor")
    # The data determine what their observed entries read, so no diffuse direction reaches ε.
    states = states._replace(_diffuse=None)
    if _has_diagonal_weights(noise):
        weights = (missing - 1) * indicator(variances(noise) > 0, missing)
        given_state = make_conditional(weights * C, (weights * shift)[..., 0], noise)
        return readings(states, given_state, missing)

    U = _unexplained(noise, 1 - missing, ".disturbances.sensor")
    weights = U - eye(U.shape[-1], U)
    given_state = make_conditional(mm(weights, C), mm(weights, shift)[..., 0], mix([(U, noise)]))
    return zero_where_noiseless(push(states, given_state), noise)


def zero_where_noiseless(estimate: Gaussian, prior: Noise) -> Gaussian:
    """Make an estimated noise exactly zero in the entries whose `prior` has no variance.

    Rounding would otherwise leave small numbers there. The entries keep their derivatives, because
    the mean is cancelled by a copy that has none, and the covariance is left as it is.
    """
    mean = estimate._mean
    noisy = indicator(row_norms(prior.root()) > 0, mean)
    cov = estimate._noise.covariance() if tracked(estimate) else None
    factor = noisy * estimate._noise.root()
    cleared_mean = mean - detach(mean) * (1 - noisy[..., 0])
    return make_gaussian(cleared_mean, Noise(factor=factor, cov=cov))


def _imputation_terms(model: Model, y: Array, attribute: str) -> tuple[Array, Array, Array]:
    """Return C, the column d − y₀, and a column with 1 for each missing entry of y.

    C and d have zeros where an input is missing. `attribute` is what the user has asked for, in
    case U C cannot fit.
    """
    observation = model.observation
    require_room_for_rows(attribute, y.shape[:-1], y.shape[-1], observation.matrix)
    shift = zero_for_nan(observation.offset) - zero_for_nan(y)
    missing = indicator(namespace(y).isnan(y), y)
    return zero_for_nan(observation.matrix), shift[..., None], missing[..., None]


def _has_diagonal_weights(noise: Noise) -> bool:
    """Tell whether U is diagonal. A correlation of zero may still have a derivative."""
    return not tracked(noise) and are_independent(noise)


def _unexplained(noise: Noise, observed: Array, attribute: str) -> Array:
    """Return U, given a column `observed`, (..., m, 1), with 1 for each observed entry."""
    m = observed.shape[-2]
    require_work_space(
        f"{attribute} of {m:,} sensors whose noises may be correlated",
        _MATRICES_TO_CONDITION * math.prod(batch_shape(noise.given, observed)) * m * m,
        observed,
        "Read .signal, or smooth a shorter part of the series.",
    )
    kept, remainder = independent_rows(noise.root(), observed)
    if tracked(noise):
        remainder = with_derivative(
            remainder, _remainder_twin, (noise, kept), _INACCURATE_REMAINDER
        )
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
