"""Kalman filtering, smoothing and likelihoods where some or all observations are exact."""

from . import parts, plot
from ._choosing.choose import choose
from ._evaluation.backtest import backtest
from ._evaluation.backtest_result import Backtest
from ._evaluation.compare import compare
from ._fitting.em.em import em
from ._fitting.em.learned import Learned
from ._fitting.family.family import Family
from ._fitting.family.free import free
from ._fitting.fit import fit
from ._fitting.result import Fit
from ._inference.estimators import filter, forecast, log_likelihood, simulate, smooth
from ._inference.gradient import Gradient, log_likelihood_gradient
from ._inference.nonlinear.mode.mode import Mode, mode
from ._inference.results.compound import Compound
from ._inference.results.filtered import Filtered
from ._inference.results.forecast import Forecast
from ._inference.results.smoothed import Smoothed
from ._inference.results.transformed import Transformed
from ._inference.stream.stream import Stream
from ._kalman.reduction.reduced import Reduced, reduce
from ._linalg.chains.kernels import uses_kernel
from ._model.gaussians.distributions import Conditional, Gaussian
from ._model.gaussians.nonlinear import Nonlinear
from ._model.gaussians.operations import invert, marginal, update
from ._model.gaussians.stationary import stationary
from ._model.model import Model
from ._saving.files import load, save
from ._statsmodels import from_statsmodels

__all__ = [
    "Backtest",
    "Compound",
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
    "Transformed",
    "backtest",
    "choose",
    "compare",
    "em",
    "filter",
    "fit",
    "forecast",
    "free",
    "from_statsmodels",
    "invert",
    "load",
    "log_likelihood",
    "log_likelihood_gradient",
    "marginal",
    "mode",
    "parts",
    "plot",
    "reduce",
    "save",
    "simulate",
    "smooth",
    "stationary",
    "update",
    "uses_kernel",
]
