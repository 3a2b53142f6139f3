"""Exponents of ε, the dtype's machine epsilon, for linear algebra and single Gaussians.

Each is used as `eps**EXPONENT`, so that the threshold suits both float64 and float32.
"""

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
