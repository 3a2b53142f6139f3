"""Kalman filtering, smoothing and likelihoods where some or all observations are exact."""

from . import parts, plot
from ._backend import uses_kernel
from ._estimators import filter, forecast, log_likelihood, simulate, smooth
from ._families.family import Family
from ._families.free import free
from ._fitting.fit import fit
from ._fitting.gradient import Gradient, log_likelihood_gradient
from ._fitting.result import Fit
from ._gaussians.distributions import Conditional, Gaussian
from ._gaussians.nonlinear import Nonlinear
from ._gaussians.operations import invert, marginal, update
from ._gaussians.stationary import stationary
from ._learning.em import em
from ._learning.result import Learned
from ._mode.mode import Mode, mode
from ._model.model import Model
from ._reduction.reduced import Reduced, reduce
from ._results.filtered import Filtered
from ._results.forecast import Forecast
from ._results.smoothed import Smoothed
from ._statsmodels import from_statsmodels
from ._streaming.stream import Stream

__all__ = [
    "Conditional",
    "Family",
    "Filtered",
    "Fit",
    "Forecast",
    "Gaussian",
    "Gradient",
    "Learned",
    "Mode",
    "Model",
    "Nonlinear",
    "Reduced",
    "Smoothed",
    "Stream",
    "em",
    "filter",
    "fit",
    "forecast",
    "free",
    "from_statsmodels",
    "invert",
    "log_likelihood",
    "log_likelihood_gradient",
    "marginal",
    "mode",
    "parts",
    "plot",
    "reduce",
    "simulate",
    "smooth",
    "stationary",
    "update",
    "uses_kernel",
]
