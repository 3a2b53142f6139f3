"""Importing a fitted statsmodels state-space model."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._gaussians.distributions import Conditional, Gaussian
from ._gaussians.inputs import Hold
from ._gaussians.operations import marginal
from ._model.model import Model, distinct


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
    if not all(hasattr(source, name) for name in ("design", "initial_state", "filter_timing")):
        raise TypeError(
            f"results must be a statsmodels state-space result, but got {type(results).__name__}. "
            "Pass what `fit()`, `filter(params)` or `smooth(params)` returns."
        )

    def timed(name: str, leads_out: bool = False) -> np.ndarray:
        x = np.moveaxis(getattr(source, name), -1, 0)
        x = x[:-1] if leads_out and len(x) > 1 else x  # its last transition leads past the data
        return x[0] if (x == x[0]).all() else x

    A = timed("transition", True)
    shocks = Conditional(timed("selection", True).mT, cov=timed("state_cov", True))
    transition = Conditional(
        A, factor=shocks.matrix.mT @ shocks.factor, offset=timed("state_intercept", True)
    )
    observation = Conditional(timed("design"), cov=timed("obs_cov"), offset=timed("obs_intercept"))
    flat = getattr(source, "initial_diffuse_state_cov", None)
    if flat is not None:
        flat = flat[:, np.diag(flat) > 0]  # it is diagonal, with 1 for each diffuse state
    initial = Gaussian(source.initial_state, cov=source.initial_state_cov, diffuse=flat)
    if source.filter_timing:  # the start is that of the step before the data
        first = [
            getattr(source, name)[..., 0]
            for name in ("transition", "selection", "state_cov", "state_intercept")
        ]
        initial = marginal(
            initial, Conditional(first[0], cov=first[1] @ first[2] @ first[1].T, offset=first[3])
        )
    names = getattr(getattr(results, "model", None), "state_names", None)
    parts: list[Any] = [x._replace(_hold=Hold.NOTHING) for x in (initial, transition, observation)]
    return Model(*parts, names=distinct(names) if names and len(names) == A.shape[-1] else None)
