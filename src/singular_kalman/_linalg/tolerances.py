"""Every threshold that depends on the precision, with the reason for its value.

Each constant is an exponent p, and the threshold is `eps**p`, where ε is the machine epsilon of the
dtype. So it suits both float64 and float32, and it is relative, so that units do not matter. A
relative error of ε**p leaves the share p of the digits. A negative p bounds a growth or a ratio.

Two figures in brackets are a threshold's values in float64 and in float32.
"""


# Linear algebra, single Gaussians and the reduction
# --------------------------------------------------

PIVOT_MARGIN = -1 / 7
"""How many times its estimated rounding error a pivot must be to count as not zero.

The margin is 172 in float64, which has digits to spare, and 10 in float32, which has not. The
exponent is empirical.
"""

NEGLIGIBLE_SHARE = 0.8
"""The share of its terms below which a sum over many steps may be nothing but rounding.

That is 3e-13 in float64, or about 1,350 roundings. The exponent is empirical.
"""

APPROXIMATE_MATRIX_ERROR = -0.42
"""The error, in units of ε, of a matrix that comes from differences or from sigma points.

Central differences lose a third of the digits, which would be the exponent −1/3. The rest is an
empirical margin.
"""

COVARIANCE_FLAW = 0.75
"""The asymmetry or negative eigenvalue, for each row, that a correlation matrix may have.

A covariance that the user has computed may thus have lost a quarter of its digits. The exponent
is empirical.
"""

PLAIN_CHOLESKY_INVERSE = -0.25
"""The bound on the entries of the inverse Cholesky factor of a correlation matrix.

Below it, the matrix's condition number is at most of the order of 1/√ε. The matrix is then far
from singular, and needs no eigenvalues to decide its rank.
"""

CHOLESKY_DERIVATIVE_ERROR = -1 / 2
"""The error, in units of ε, in the rows of a Cholesky factor that is found from a covariance.

An error of ε in a singular covariance is an error of √ε in its factor. A factor that so large an
error could make singular gets no derivative.
"""

TWIN_AGREEMENT = 1 / 3
"""How closely a result in covariance form must match the square-root value to give derivatives.

It must keep a third of the digits: 6e-6 in float64 and 5e-3 in float32. The exponent is empirical.
"""

REPEAT_CONFLICT = 1 / 2
"""The share of its terms by which a redundant observation may miss the value that it must have.

The two must agree in half their digits: 1e-8 in float64 and 3e-4 in float32. The exponent is
empirical.
"""

FLAT_OVERLAP = 1 / 2
"""The cosine between two rows of the flat directions up to which they count as orthogonal.

The covariance of their two states is then reported as finite. The exponent is empirical.
"""

SCALE_BEYOND_BEST_STEPS = -1 / 4
"""How far a sensor's usual noise or loading may be from that of its best steps (8,192, 54).

A scale that is too large by some factor acts as a vague prior, and costs about that many roundings.
One that is too small costs as many, if the best steps leave a state undetermined. So worthless
steps may raise it, but only by a quarter of the digits.
"""

POOLED_SENSOR_NOISE = 1 / 3
"""The least noise, relative to its typical spread, that a sensor must have to be pooled.

Pooling divides each sensor by its noise, so one that is almost exact would drown the others in the
decomposition. The exponent is empirical.
"""

STATIONARY_HORIZON = -0.85
"""The number of steps within which the powers of a transition must fade for it to count as stable.

A modulus of 1 − ε takes more than 1/ε steps to fade, and cannot be told from 1, so the exponent
must lie above −1. How far above is empirical.
"""

STATIONARY_GROWTH = -1.15
"""The growth of a transition's powers beyond which even twice the digits run out.

The exponent is empirical.
"""


# Repeats, and the judgement of lost digits
# -----------------------------------------

FAINT_ROW = 0.5
"""The share of a sensor's largest weights over time that counts as rounding in each of its rows.

A step whose row of C is fainter than that is drowned by the rounding of y, and so must not be used
to repair the state. The value is empirical.
"""

ACCEPTED_ERROR = 0.25
"""The error that passes without a warning: a result must keep a quarter of its digits.

States are held to it, in standard deviations. So is the log-likelihood under a mild digit risk.
"""

ACCEPTED_LIKELIHOOD_ERROR = 0.5
"""The error of the log-likelihood that passes without a warning under a severe digit risk.

Optimisers take differences of the log-likelihood, which is therefore held to half of its digits.
"""

USUAL_LIKELIHOOD_ROUNDING = 0.6
"""The relative change of a log-likelihood between two runs that counts as no change at all.

A sum over many steps is large, and has an absolute error to match. The value is empirical.
"""

COARSE_UPDATE = 1 - ACCEPTED_ERROR
"""The share of a state's size below which its update is too small to be added accurately.

Adding an update u to a state x errs by ε x, which is ε x / u relative to the update. That exceeds
ε**ACCEPTED_ERROR once u < ε**(1 − ACCEPTED_ERROR) x.
"""

INNOVATION_STD_RANGE = -0.3
"""An innovation whose standard deviation varies in time by a larger ratio puts digits at risk.

The threshold only decides whether a second run measures the error. The value is empirical.
"""

HUGE_INNOVATIONS = -0.5
"""A log-likelihood below −ε**p for each entry of y puts digits at risk.

The rounding of each entry's term is then at least ε**(1 + p), which is the order of the error that
`ACCEPTED_LIKELIHOOD_ERROR` allows.
"""

REPAIR_ERROR_RANGE = -0.5
"""A repeat whose rounding error varies in time by a larger ratio puts digits at risk.

The threshold only decides whether a second run measures the error. The value is empirical.
"""

STD_FLOOR = 0.5
"""The share of a state's typical spread that is added to its standard deviation as a unit of error.

It keeps the unit from being zero, and is too small to hide an error otherwise. The value is
empirical.
"""


# Diffuse starts and derivatives
# ------------------------------

DIFFUSE_COLLAPSE_SPREAD = -1 / 6
"""How many times a state's scale the spread of a collapsing direction may be (406, 14).

The adjoint loses the square of that ratio, so at the limit it keeps two thirds of the digits.
"""

DIFFUSE_TOLERABLE_LOSS = -1 / 8
"""By how much the diffuse directions may amplify rounding under one anchor (91, 7).

`evidence.tolerable_loss` multiplies this power by a margin. Both are empirical.
"""

DIFFUSE_SMALLEST_UNIT = 1 / 3
"""The least ratio between the units in which two diffuse coefficients are measured (6e-6, 5e-3).

Units further apart would turn the rounding of a faint coefficient into a direction. The exponent
is empirical.
"""

DIFFUSE_SCALE_HEADROOM = -1 / 5
"""How far an anchor's scale may exceed the model's usual one, if entries of y lack fresh noise.

The power is rounded to a power of two (1,024, 32). The exponent is empirical.
"""

DIFFUSE_WEAK_DIRECTION = 1 / 2
"""Below this power of `negligible`, a direction's strength is weak beside its rounding error.

`negligible` itself is where a direction counts as pinned down, so the weak ones reach halfway
from there to full strength, on a logarithmic scale.
"""

DIFFUSE_LARGEST_LEAK = -1 / 4
"""This power of `negligible` caps the spread that may excuse a flat direction's effect as rounding.

The spread is in units of the state's scale. Beyond the cap, the state is rather reported as
diffuse than given a finite variance. The exponent is empirical.
"""

ADJOINT_LARGEST_CANCELLATION = -0.85
"""How large the terms that cancel in the adjoint's H A P may be, before ∂A and ∂C are made NaN.

The result is of order 1, and its error is about a tenth of the terms' rounding. So at the limit it
is off by about 1e-3, or 1e-2 in float32.
"""

TWIN_WIDENING_OF_SCALE = 1 / 2
"""The share of a state's scale that widens the filtered factor, so that it can whiten the twin.

The twin divides by that much, which magnifies the rounding of a covariance to no more than 1.
"""

TWIN_WIDENING_OF_SPREAD = 3 / 4
"""The share of a state's predicted spread that is added to that, to exceed the factor's rounding.

A larger share would hide an ordinary spread beside a vague one. The exponent is empirical.
"""

TWIN_SEEN_STRENGTH = 0.425
"""Above this strength, the twin takes a direction of δ for seen, however strong the others are.

The coefficients δ are scaled so that ordinary data give them a strength of order 1. The exponent is
empirical (2e-7, 1e-3).
"""

TWIN_MEAN_ROUNDING = 1 / 2
"""The share of a mean's own size that is added to its spread, when a twin's mean is checked.

Without it, the rounding of a large mean with a small spread would fail the check. The exponent is
empirical.
"""

TWIN_ZERO_STD = 1 / 2
"""Below this share of its scale, a standard deviation counts as zero for its derivative.

The twin forms variances, which are rounded by ε times the squared scale. This is the root of that.
"""

DRAW_OF_A_VAGUE_START = 1 / 2
"""A state's start is not drawn if the data shrink its spread to less than this share.

What that leaves out, and the rounding that it avoids, are then equal.
"""

SQUARE_ROOT_RANK = 1 / 2
"""A singular value of a correlation matrix's square root gets no derivative below this.

The correlations' derivatives are rounded by about ε, and are divided by that value. So what is left
out and what is rounded are then equally small.
"""


# Results
# -------

INNOVATION_ROUNDING = 0.75
"""An innovation's standard deviation counts as zero below ε to this power, relative to its terms.

The standard deviation of an exactly predicted sensor is not zero but rounding, a multiple of ε
times the size of the terms that cancel in it. Dividing by it would give a meaningless standardised
innovation, so NaN is reported. The exponent is empirical: it allows about 8,000 roundings in
float64, and about 50 in float32.
"""


# Nonlinear models
# ----------------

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


# Re-weighting: counts, heavy tails and bounds
# --------------------------------------------

REWEIGHTING_CONVERGED = 0.5
"""A search has converged once no signal moves by more than this, in its law's own unit.

Newton's method squares the error, so the next point is right to rounding.
"""

REWEIGHTING_STALLED = 1 / 3
"""Moves below this are the smoother's rounding, if they have stopped shrinking. It is empirical."""

LEAST_WEIGHT_FOR_SLOPE = 0.5
"""A count's weight is at least this share of its slope.

The Gaussian likelihood holds slope² / weight, which its correction takes out again. So this bounds
their rounding by √ε times the slope. It only concerns counts that are all but impossible.
"""

NO_MODE_GAIN = 0.5
"""Counts have no mode if signals still move by whole units, and yet gain less than this.

Their spread would then be above ε^(−1/4), which on a logarithmic scale is as good as infinite.
"""

PROPER_CAVITY = 0.5
"""If the other entries give a signal less than this share of its precision, that is rounding."""

FLAT_BESIDE_OTHERS = 0.5
"""A count reads a flat direction of its own if the others leave this share of its row."""

BARRIER_CONVERGED = 2 / 3
"""An interior point is at the solution once, for each bound, slack or force is below this.

Both are in units of the state's spread. A slack must stay well above rounding (4e-11, 2e-5).
"""


# Fitting
# -------
#
# A few exponents apply to the rounding of the data, which is at least ε. For a function with the
# relative error δ, the step that balances rounding against truncation is about δ^(1/2) for a
# one-sided difference, and δ^(1/3) for a central difference.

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

START_LEAST_FACTOR = 1 / 2
"""The noises of a candidate for a start shrink by at most this factor in one round of scaling.

The factor comes from a difference of two likelihoods, which could not tell a smaller one from 0.
"""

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

NEWTON_VALUE_STEP = 1 / 3
"""The step in second differences of the value, as a power of the value's error.

It is the balance for a one-sided difference, in a coordinate whose curvature is about 1.
"""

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

NEWTON_POLE = 1 / 2
"""A search ends once the volume that the flat directions' effects span has shrunk to this share.

Two diffuse parts have then merged, and the likelihood has lost half of its digits.
"""

SAME_WAVE = 1 / 2
"""Two frequencies that agree to this are named as one wave, where the data leave a start flat.

A period such as 365.25 / 7 has been rounded, and any two that the user means to differ are farther
apart.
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

BOX_COX_SERIES = 1 / 4
"""Below this, (exp x − 1) / x and log(1 + x) / x come from four terms of their series.

The first term that is left out is then below ε.
"""

POWER_STEP = 1 / 6
"""The step by which the profile likelihood of a Box–Cox power is differenced twice.

Each value is the end of a search, and has about half of the digits. The value is empirical.
"""

SAME_LIKELIHOOD = 1 / 3
"""Data count as those of a fit if they give its log-likelihood to within this for each entry.

The fit may have found its value from differences of y, with other roundings. It is empirical.
"""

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
