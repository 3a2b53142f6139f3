"""Importing a fitted state-space model from statsmodels.

statsmodels writes a model as

    x_{t+1} = transition x_t + state_intercept + selection η_t,    Cov(η_t) = state_cov
    y_t     = design x_t + obs_intercept + ε_t,                    Cov(ε_t) = obs_cov

Its results hold these arrays in `filter_results`, called `source` below. Time is their last axis,
and has length 1 for a constant. This module only reads attributes, and never imports statsmodels.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ._linalg.matrices import or_one, row_norms
from ._model.components import distinct
from ._model.gaussians.distributions import Conditional, Gaussian
from ._model.gaussians.operations import marginal
from ._model.gaussians.reading import Priority
from ._model.model import Model

_VARIANCE_ROUNDING = 1e-12
"""The share of a state's usual variance that statsmodels' covariances may be off by (empirical)."""

_STD_ROUNDING = _VARIANCE_ROUNDING**0.5
"""The same share for a standard deviation or a singular value."""

_CLEARLY_REGULAR = 100 * _VARIANCE_ROUNDING
"""A correlation matrix whose eigenvalues all exceed this is not singular, whatever the rounding."""

_CLEARLY_NEGATIVE = -_STD_ROUNDING
"""An eigenvalue of a scaled covariance below this is an error in the model, and not rounding."""

_ALL_STEPS = slice(None)
_FIRST_STEP = slice(1)


def from_statsmodels(results: Any) -> Model:
    """Return the model behind a statsmodels state-space result, such as `SARIMAX(...).fit()`.

    Parameters
    ----------
    results : statsmodels result
        What `fit()`, `filter(params)` or `smooth(params)` returns for ARIMA, or for a model from
        `statsmodels.tsa.statespace`, such as SARIMAX, VARMAX or UnobservedComponents.

    Returns
    -------
    Model
        It has the result's matrices, intercepts, initial state and state names. Run it on
        `results.model.endog`, since statsmodels may have standardised or differenced the data.
        Like a model made of lists, it adopts the array framework of y.

    Raises
    ------
    TypeError
        If `results` is not a state-space result, or its matrices are complex.
    ValueError
        If a matrix is not finite, or a covariance is not positive semi-definite.

    Notes
    -----
    `log_likelihood` equals `results.llf` unless statsmodels leaves out a burn-in. It does so
    for its approximate diffuse start, a variance of 1e6, which is imported as it stands. Then
    `results.llf` is `filter(model, y).increments[results.loglikelihood_burn:].sum()`.
    """
    source = getattr(results, "filter_results", results)
    _require_convertible(results, source)

    sensor_factor = _factor("obs_cov", _read(source, "obs_cov"))
    observation = Conditional(
        _read(source, "design"), factor=sensor_factor, offset=_read(source, "obs_intercept")
    )
    # statsmodels has T transitions, where T − 1 are needed. Entry t leads out of step t by
    # default, and into step t if `filter_timing` is set.
    between_data = slice(1, None) if source.filter_timing else slice(None, -1)
    transition = _transition(source, between_data)
    initial = _initial(source, sensor_factor)

    # The lowest priority lets y choose the framework and the dtype.
    return Model(
        initial._replace(_priority=Priority.NOTHING),
        transition._replace(_priority=Priority.NOTHING),
        observation._replace(_priority=Priority.NOTHING),
        names=_state_names(results, len(source.initial_state_cov)),
    )


def _require_convertible(results: Any, source: Any) -> None:
    if not all(hasattr(source, name) for name in ("design", "initial_state", "filter_timing")):
        raise TypeError(
            f"results must be a statsmodels state-space result, but got {type(results).__name__}. "
            "Pass what `fit()`, `filter(params)` or `smooth(params)` returns for a model from "
            "statsmodels.tsa.statespace, or for ARIMA."
        )
    if np.iscomplexobj(source.design):
        raise TypeError(
            "results must hold real matrices, but they are complex. Filter with real parameters."
        )


def _read(source: Any, name: str, steps: slice = _ALL_STEPS) -> np.ndarray:
    """Return an array of `source` at these steps. Time comes first, unless it is constant."""
    array = np.moveaxis(getattr(source, name), -1, 0)
    if len(array) > 1:
        array = array[steps]
    if not np.isfinite(array).all():
        raise ValueError(
            f"results must hold finite matrices, but its {name} has NaN or infinity. Check the "
            "fitted parameters, and fill in missing exog."
        )
    is_constant = (array == array[0]).all()
    return array[0] if is_constant else array


def _factor(name: str, cov: np.ndarray) -> np.ndarray:
    """Return a factor of a covariance. An error calls the matrix by its `name` in statsmodels."""
    try:
        return Gaussian(np.zeros(cov.shape[-1]), cov=cov)._noise.root()
    except ValueError as error:
        raise ValueError(
            f"results must describe a Gaussian model, but its {name} is not a covariance. "
            f"Check the fitted parameters. ({error})"
        ) from None


def _transition(source: Any, steps: slice) -> Conditional:
    selection = _read(source, "selection", steps)
    process_factor = selection @ _factor("state_cov", _read(source, "state_cov", steps))
    return Conditional(
        _read(source, "transition", steps),
        factor=process_factor,
        offset=_read(source, "state_intercept", steps),
    )


def _state_names(results: Any, n: int) -> Any:
    """Return statsmodels' names for the n states, made distinct, or None if it has no such list."""
    names = getattr(getattr(results, "model", None), "state_names", None)
    if names and len(names) == n:
        return distinct(names)
    return None


def _initial(source: Any, sensor_factor: np.ndarray) -> Gaussian:
    """Return the distribution of the state that the first observation sees."""
    first_transition = _transition(source, _FIRST_STEP)
    diffuse = getattr(source, "initial_diffuse_state_cov", None)
    if diffuse is not None:
        # This matrix is diagonal, with 1 for each diffuse state.
        diffuse = diffuse[:, np.diag(diffuse) > 0]
    factor = _initial_factor(
        source.initial_state_cov,
        process_factor=first_transition.factor,
        C=_read(source, "design", _FIRST_STEP),
        sensor_factor=sensor_factor if sensor_factor.ndim == 2 else sensor_factor[0],
    )
    initial = Gaussian(source.initial_state, factor=factor, diffuse=diffuse)
    if source.filter_timing:  # The given state is that of the step before the data.
        return marginal(initial, first_transition)
    return initial


def _initial_factor(
    cov: np.ndarray, process_factor: np.ndarray, C: np.ndarray, sensor_factor: np.ndarray
) -> np.ndarray:
    """Return a factor of the initial covariance (n, n), cleared of rounding if that is singular.

    statsmodels' EM starts from a smoothed state, which already knows the first exact observations.
    Its covariance is then singular but for rounding. That rounding must not pass for a real
    variance, from which those observations would seem to bring new information.

    Rounding is judged against each state's usual standard deviation, which includes one step of
    process noise. The other arguments belong to the first step: C is (m, n), and the factors have
    n and m rows.
    """
    if _is_clearly_regular(cov):
        return _factor("initial_state_cov", cov)
    usual_variance = np.abs(np.diag(cov)) + np.sum(process_factor**2, axis=1)
    scale = or_one(np.sqrt(usual_variance))[:, None]
    values, vectors = np.linalg.eigh(cov / scale / scale.T)
    if values[0] < _CLEARLY_NEGATIVE:
        return _factor("initial_state_cov", cov)  # This refuses the matrix by its name.
    scaled_factor = vectors * np.sqrt(values * (values > _VARIANCE_ROUNDING))
    return scale * _without_known_directions(scaled_factor, C * scale.T, sensor_factor)


def _is_clearly_regular(cov: np.ndarray) -> bool:
    """Tell whether the correlations are far from singular, leaving out states of variance 0."""
    variance = np.diag(cov)
    std = np.sqrt(np.where(variance > 0, variance, 1))
    correlation = cov / np.outer(std, std) + np.diag(variance == 0)
    return bool(np.linalg.eigvalsh(correlation)[0] > _CLEARLY_REGULAR)


def _without_known_directions(L: np.ndarray, C: np.ndarray, F: np.ndarray) -> np.ndarray:
    """Make exact the combinations of the first observation whose variance is only rounding.

    The state has the factor L, and y = C x + F z has the factor [C L, F]. Let the columns of W be
    its left singular vectors whose singular values are negligible, once each sensor is scaled.
    Then K = Wᵀ C holds the combinations of the state that are known, and the result is the
    projection L − K⁺ K L, which gives them no variance.
    """
    sensor_scale = or_one(row_norms(np.hstack([C, F])))
    left, singular_values, _ = np.linalg.svd(np.hstack([C @ L, F]) / sensor_scale)
    rank = np.count_nonzero(singular_values**2 > _VARIANCE_ROUNDING)
    K = left[:, rank:].T @ (C / sensor_scale)
    return L - np.linalg.pinv(K, _STD_ROUNDING) @ (K @ L)
