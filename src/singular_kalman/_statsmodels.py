"""Importing a fitted statsmodels state-space model."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._linalg.matrices import or_one, row_norms
from ._model.components import distinct
from ._model.gaussians.distributions import Conditional, Gaussian
from ._model.gaussians.operations import marginal
from ._model.gaussians.reading import Priority
from ._model.model import Model

_ROUNDING = 1e-12
"""The share of a state's usual variance that statsmodels' covariances may be off by."""


def _noise(source: str, cov: np.ndarray) -> np.ndarray:
    """Return a factor of one of statsmodels' covariances, or refuse it by its own name."""
    try:
        return Gaussian(np.zeros(cov.shape[-1]), cov=cov)._noise.root()
    except ValueError as error:
        raise ValueError(
            f"results must describe a Gaussian model, but its {source} is not a covariance. "
            f"Check the fitted parameters. ({error})"
        ) from None


def _start(cov: np.ndarray, process: np.ndarray, C: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    """Return a factor of the start. Of a singular one, what is only rounding is removed.

    statsmodels' EM starts from a smoothed state, which already knows the first exact observations.
    Its rounding must not pass for a spread that those could narrow.
    """
    variance = np.diag(cov)
    own = np.sqrt(np.where(variance > 0, variance, 1))
    if np.linalg.eigvalsh(cov / np.outer(own, own) + np.diag(variance == 0))[0] > 100 * _ROUNDING:
        return _noise("initial_state_cov", cov)
    size = or_one(np.sqrt(np.abs(variance) + np.sum(process**2, axis=1)))[:, None]
    values, vectors = np.linalg.eigh(cov / size / size.T)
    if values[0] < -(_ROUNDING**0.5):
        return _noise("initial_state_cov", cov)
    root, seen = vectors * np.sqrt(values * (values > _ROUNDING)), C * size.T
    unit = or_one(row_norms(np.hstack([seen, sensor])))
    left, spreads, _ = np.linalg.svd(np.hstack([seen @ root, sensor]) / unit)
    known = left[:, np.count_nonzero(spreads**2 > _ROUNDING) :].T @ (seen / unit)
    return size * (root - np.linalg.pinv(known, _ROUNDING**0.5) @ (known @ root))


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


def from_statsmodels(results: Any) -> Model:
    """Return the model behind a statsmodels state-space result, such as `SARIMAX(...).fit()`.

    Run it on `results.model.endog`. Like a model made of lists, it adopts the framework of y.

    Notes
    -----
    `log_likelihood` equals `results.llf` unless statsmodels leaves out a burn-in. It does so
    for its approximate diffuse start, a variance of 1e6, which is imported as it stands. Then
    `results.llf` is `filter(model, y).increments[results.loglikelihood_burn:].sum()`.
    """
    source = getattr(results, "filter_results", results)
    _require_convertible(results, source)
    # Entry t of a transition leads out of step t, or with the other timing into it.
    moves = slice(1, None) if source.filter_timing else slice(None, -1)

    def timed(name: str, steps: slice = slice(None)) -> np.ndarray:
        x = np.moveaxis(getattr(source, name), -1, 0)
        x = x[steps] if len(x) > 1 else x
        if not np.isfinite(x).all():
            raise ValueError(
                f"results must hold finite matrices, but its {name} has NaN or infinity. Check the "
                "fitted parameters, and fill in missing exog."
            )
        return x[0] if (x == x[0]).all() else x

    def move(steps: slice) -> Conditional:
        shocks = timed("selection", steps) @ _noise("state_cov", timed("state_cov", steps))
        return Conditional(
            timed("transition", steps), factor=shocks, offset=timed("state_intercept", steps)
        )

    sensor = _noise("obs_cov", timed("obs_cov"))
    observation = Conditional(timed("design"), factor=sensor, offset=timed("obs_intercept"))
    transition, first = move(moves), move(slice(1))
    flat = getattr(source, "initial_diffuse_state_cov", None)
    if flat is not None:
        flat = flat[:, np.diag(flat) > 0]  # it is diagonal, with 1 for each diffuse state
    opening = timed("design", slice(1)), sensor if sensor.ndim == 2 else sensor[0]
    root = _start(source.initial_state_cov, first.factor, *opening)
    initial = Gaussian(source.initial_state, factor=root, diffuse=flat)
    if source.filter_timing:  # the start is that of the step before the data
        initial = marginal(initial, first)
    names = getattr(getattr(results, "model", None), "state_names", None)
    parts: list[Any] = [
        x._replace(_priority=Priority.NOTHING) for x in (initial, transition, observation)
    ]
    return Model(*parts, names=distinct(names) if names and len(names) == len(root) else None)
