"""Kalman filtering, smoothing and likelihoods where some or all observations are exact."""

from ._estimators import filter, forecast, log_likelihood, simulate, smooth
from ._gaussians.distributions import Conditional, Gaussian
from ._gaussians.operations import invert, marginal, update
from ._gaussians.stationary import stationary
from ._model.model import Model
from ._reduction.reduced import Reduced, reduce
