"""Ready-made models, and operations that make observations exact.

Each part is a `Model` whose observation has no noise. Add parts with `+`, and `noise` for a
noisy sensor. Parameters may be numbers or arrays of any backend, and are differentiable.
States that have no stationary distribution start diffuse.
"""

from ._autoregressive import arima, var
from ._continuous import continuous, integrated_wiener, matern
from ._exact import aggregate, coloured_noise, constrain
from ._structural import cycle, level, noise, regression, seasonal, trend

__all__ = [
    "aggregate",
    "arima",
    "coloured_noise",
    "constrain",
    "continuous",
    "cycle",
    "integrated_wiener",
    "level",
    "matern",
    "noise",
    "regression",
    "seasonal",
    "trend",
    "var",
]
