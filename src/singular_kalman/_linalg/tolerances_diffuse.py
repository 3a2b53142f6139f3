"""The powers of the machine precision ε that diffuse starts and derivatives use as thresholds.

Each constant is an exponent. The figures in brackets are the powers in float64 and in float32.
"""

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

ADJOINT_LARGEST_CANCELLATION = -0.75
"""How large the terms that cancel in the adjoint's H A P may be, before ∂A and ∂C are made NaN.

The result is of order 1, so at the limit about a quarter of its digits are left.
"""

TWIN_ZERO_INFORMATION = 0.85
"""Below this power, the covariance form takes an eigenvalue of δ's information matrix for zero.

The coefficients δ are scaled so that ordinary data give them information of order 1. The matrix
is a sum of squares, whose rounding is then a multiple of ε. The margin over ε is empirical.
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
