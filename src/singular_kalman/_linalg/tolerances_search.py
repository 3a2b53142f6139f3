"""The exponents of ε with which `fit`, a family's fit and `em` make their tolerances.

ε is the machine epsilon of the data's dtype, so ε**0.5 stands for half of the digits. A few
exponents apply to the rounding of the data instead, which is at least ε.

For a function with the relative error δ, the step that balances rounding against truncation is
about δ^(1/2) for a one-sided difference, and δ^(1/3) for a central difference.
"""

# Differences in `fit`, for a linear model.

FIT_CENTRAL_STEP = 1 / 3
"""The relative step of a central difference of the model's arrays, which are exact to ε."""

FIT_ONE_SIDED_STEP = 1 / 2
"""The relative step of a one-sided difference of the model's arrays, which are exact to ε."""

FIT_FIRST_HESSIAN_STEP = 1 / 4
"""The first step that is tried in differences of the gradient, relative to the parameter.

The gradient comes from central differences, and so has an error of about ε^(2/3). The cube root
of that error is ε^(2/9), which is near this step.
"""

FIT_HESSIAN_STEP = 1 / 5
"""The step that differences of the gradient aim at, in standard errors. It too is near ε^(2/9)."""

# Differences in `fit`, for a nonlinear model. Its Jacobians may come from differences themselves,
# which leaves the log-likelihood with an error of about ε^(2/3).

NONLINEAR_FIT_CENTRAL_STEP = 1 / 4
"""The relative step of a central difference of the log-likelihood. The balance is at ε^(2/9)."""

NONLINEAR_FIT_ONE_SIDED_STEP = 0.4
"""The relative step of a one-sided difference of the log-likelihood.

It lies between the balance for exact Jacobians, ε^(1/2), and that for differenced ones, ε^(1/3).
"""

NONLINEAR_FIT_HESSIAN_STEP = 1 / 9
"""The step that second differences of the log-likelihood aim at, in standard errors.

It is long, because their error is divided by the square of the step. The value is empirical.
"""

NONLINEAR_FIT_MATRIX_CHANGE = 1 / 4
"""A parameter counts as moving a Jacobian if it changes an entry by more than this share.

The share lies well above the error of a differenced Jacobian. The value is empirical.
"""

# The search of `fit`.

FIT_LEAST_CURVATURE = 0.4
"""An eigenvalue of the information, in units of standard errors, counts as zero below this.

The error of a central difference is about the square of its step, which is ε**FIT_HESSIAN_STEP.
"""

RESCALE_STEP_FACTOR = 1 / 4
"""How fast the steps that measure the curvature in the means may change.

A step that shows no curvature is divided by this power. After a move, the next step is at least
this share of the move. The value is empirical.
"""

RESCALE_RANK = 1 / 2
"""The small least-squares problems that rescale a start ignore singular values below this share.

Their matrices come from one-sided differences, which keep half of the digits at best.
"""

RESCALE_LEAST_FACTOR = 1 / 2
"""The smallest factor by which one step may shrink the variances of a start.

The factor is 1 plus a slope from differences, so a much smaller one would be that slope's error.
"""

RESCALE_LEAST_STEP = 0.4
"""The common factor of a start's noises is final once its logarithm would move by less than this.

It is small, or the units of y could decide which maximum is found. The value is empirical.
"""

# Newton's method for a family.

NEWTON_MODEL_STEP = 0.4
"""The step in one-sided differences of the model's arrays, as a power of the data's rounding.

It is a little longer than the balance at 1/2. The value is empirical.
"""

NEWTON_HESSIAN_STEP = 1 / 4
"""The least step in differences of the gradient, in the search's units.

It is the balance for a one-sided difference of a gradient that has half of the digits.
"""

NEWTON_HESSIAN_STEP_OF_ROUNDING = 0.3
"""The step in differences of the gradient where the data's rounding is large, as a power of that
rounding. The value is empirical."""

NEWTON_LEAST_CURVATURE = 0.3
"""An eigenvalue of the scaled information counts as zero below about this. It is empirical."""

NEWTON_LEAST_CURVATURE_OF_ROUNDING = 1 / 2
"""The least eigenvalue of the scaled information where the data's rounding is large, as a power of
that rounding. The value is empirical."""

NEWTON_LEAST_UNIT = 0.45
"""The smallest unit of a coordinate in which the model is not linear.

The steps of differences are small shares of the unit, and must still change a coordinate of size
1. The value is empirical.
"""

NEWTON_STALLED_RADIUS = 1 / 3
"""A search has stalled once its trust region is narrower than this.

Such steps are shorter than those from which the Hessian is found. The value is empirical.
"""

# The edges of the regions in which a family's parameters are valid.

REGION_STATIONARY_MARGIN = 0.75
"""How near to 1 a partial autocorrelation or a damping may come.

`stationary` must still be able to tell the root from 1. The value is empirical.
"""

REGION_INVERTIBLE_MARGIN = 1 / 2
"""How near to 1 a partial autocorrelation of a moving average may come.

The likelihood has no slope on that edge, so what the margin costs is of the order of its square, ε.
"""

REGION_LOWER_BOUND_MARGIN = 1 / 4
"""The share by which a parameter, such as a period, stays above a strict bound. It is empirical."""

# EM.

EM_ALLOWED_FALL = 1 / 4
"""A step of EM may lower the log-likelihood by this much, beyond the rounding of its sum.

In exact arithmetic no step lowers it, so a larger fall shows lost digits. The value is empirical.
"""

EM_SUMS_ERROR = 2 / 3
"""The relative error that is assumed of the E-step's sums: a third of their digits may be lost.

It limits how far one step shrinks a variance, and a scaled curvature below it counts as zero. The
value is empirical.
"""

EM_SLOWEST_RATE = 1 / 2
"""The rate at which EM's gains shrink is taken to be below 1 by at least this.

That keeps the sum of the gains to come finite. The value is empirical.
"""
