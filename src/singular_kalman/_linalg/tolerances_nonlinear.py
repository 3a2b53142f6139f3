"""The exponents of ε in the tolerances of nonlinear models, used as `eps**EXPONENT`.

ε is the machine precision of the dtype. An exponent of ½ asks for half the digits, and a larger
exponent gives a tighter tolerance.
"""

# The point of linearisation

SPREAD_IS_ROUNDING = 0.85
"""A standard deviation below this share of its state's size counts as 0.

The value is empirical. It allows about 220 roundings in float64, and 11 in float32.
"""

SIGMA_POINT_PIVOT = 0.5
"""A state gets no sigma points of its own if those before it leave this share of its spread.

The unscented rule divides by each pivot of the Cholesky factor. A pivot above this share costs
that quotient at most half the digits.
"""

# Jacobians by central differences

DIFFERENCE_STEP = 1 / 3
"""The relative length of the step of a central difference.

The error from curvature grows as h², and the error from rounding as ε / h. They balance at h = ∛ε.
"""

DIFFERENCE_LEAST_SPREAD = 0.25
"""When a step is chosen, a state's spread is taken to be at least this share of its magnitude.

With a spread of ε^¼ |x|, the step is about √ε |x|, so x + h still has half the digits of h.
"""

DIFFERENCE_LONG_STEP = -0.25
"""How many times longer the step is that checks whether a slope of exactly 0 is real.

The value is empirical.
"""

DIFFERENCE_LADDER = -1 / 8
"""The ratio between neighbouring lengths in the search for a better step.

The value is empirical. The ratio is about 90 in float64, and 7 in float32.
"""

SLOPE_ERROR = 1 / 3
"""The relative error that any slope may have: half the digits that a difference keeps at best."""

SLOPE_ERROR_EXTRA_IF_FLAT = 1 / 6
"""What is added to `SLOPE_ERROR` for a flat state, whose guess may be very far from the truth.

The sum asks for half the digits.
"""

SLOPE_ERROR_IN_OUTPUT = 0.5
"""The share of an output's spread by which one slope's error may move that output.

This is the half of the digits that the manual promises for differences.
"""

# Trying a user's function out

BATCH_MISMATCH = 1 / 3
"""How far a function's value for a state may differ between a batch and a call of its own.

The value is empirical. It is far above rounding, which may well depend on the size of a batch.
"""

AUTODIFF_MISMATCH = 0.25
"""The share by which autodiff may miss a central difference, beyond the difference's own error.

The value is empirical. It is loose, since the test looks for whole terms that autodiff misses.
"""

# The filter's pass

ITERATED_CONVERGED = 0.6
"""The iterated rule has converged once the mean moves by this share of its updated spread.

The value is empirical.
"""

ITERATED_STALLED = 0.4
"""The iterated rule also stops at moves of this share of the predicted spread that do not shrink.

The value is empirical.
"""

PRESERVED_CONSTRAINT = 1 / 3
"""How closely an exact entry must repeat the step before to draw a warning.

The value is empirical. It is looser than the error of Jacobians from differences.
"""

LINEARISED_TWIN_DRIFT = 1 / 3
"""The share of a state's spread by which the twin's mean may miss that of the filter.

Beyond that, the derivatives are NaN. The value is empirical.
"""

LINEARISED_TWIN_ROUNDING = 0.75
"""The share of a state's magnitude by which the twin's mean may miss in addition.

It allows for rounding in a state that has little or no spread. The value is empirical.
"""

# The most probable path

MODE_CONVERGED = 0.5
"""The path is at rest once a step moves it by this share of its spread.

Near a minimum, a move of √ε changes the objective by about ε.
"""

MODE_LEAST_SPREAD = -0.25
"""Moves are measured in a state's spread plus this multiple of the path's rounding.

That gives a unit to a state that has no spread. The value is empirical.
"""

MODE_LEAST_SLACK = 1 / 3
"""The slack of an exact row stops shrinking at this share of the spread of the row's terms.

The value is empirical.
"""

MODE_TRIAL_MERIT = 0.5
"""Full steps on trial are given up once the merit has grown by the inverse of this power of ε.

The value is empirical.
"""
