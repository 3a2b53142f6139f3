"""Ready-made models, and operations that make observations exact.

Each part is a `Model`, which but for `factors` observes exactly. Add parts with `+`, and `noise`
for a noisy sensor. Parameters may be numbers or arrays of any backend, and are differentiable.
A part that is given `singular_kalman.free()` for one returns a `Family`, to be fitted.
States that have no stationary distribution start diffuse.
"""

from ._arima import arima
from ._box_cox import box_cox
from ._coloured_noise import coloured_noise
from ._constraints import constrain
from ._continuous import continuous
from ._factors import factors
from ._gaussian_processes import integrated_wiener, matern
from ._laws import binomial, negative_binomial, poisson, student
from ._noise import error_bars, noise
from ._regression import regression
from ._structural import cycle, level, seasonal, trend
from ._totals import aggregate
from ._var import var

__all__ = [
    "aggregate",
    "arima",
    "binomial",
    "box_cox",
    "coloured_noise",
    "constrain",
    "continuous",
    "cycle",
    "error_bars",
    "factors",
    "integrated_wiener",
    "level",
    "matern",
    "negative_binomial",
    "noise",
    "poisson",
    "regression",
    "seasonal",
    "student",
    "trend",
    "var",
]
