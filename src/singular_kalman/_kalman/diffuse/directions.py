"""The evidence about δ in diagonal form, which shows the directions that the data have seen.

With δ = c @ basis, the sum of squares of `unknowns.py` falls apart into one term a direction:

    q(δ) = Σ_j (strength_j c_j + residual_j)² + misfit.

So the c_j are independent given the data, with the mean −residual_j / strength_j and the standard
deviation 1 / strength_j. A flat direction has the strength 0 in exact arithmetic. In floating
point, each strength has to be compared with its own rounding error.
"""

from __future__ import annotations

from ..._backend import Array, Record, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    constant,
    decompose,
    diagonal_matrix,
    epsilon,
    hstack,
    indicator,
    invert_lower,
    least_safe_size,
    log_determinant,
    mm,
    negligible,
    or_one,
    row_norms,
    total,
)
from .unknowns import RoundingEstimate, Unknowns

_SEEN_ABOVE = 2
"""A direction is seen if its strength exceeds so many times its rounding error. It is empirical."""

_FIRST_MARKER = 2
"""The markers of untouched coefficients lie between this and one more, in units of a bound on the
true singular values. They are not far above, since the largest value sets the rounding of all."""

_BELOW_MARKERS = 1.5
"""This lies halfway between the true singular values and the markers, in the same units."""


class Directions(Record):
    """The evidence in diagonal form; see the module's docstring."""

    basis: Array
    """(d, d): each row is a direction of δ."""
    strength: Array
    """(d, 1): the square root of the information about each c_j."""
    residual: Array
    """(1, d): each direction's whitened residual at c = 0."""
    error: Array
    """(d, 1): each strength's rounding error in units of ε, or 0 where no sensor has reached."""
    misfit: Array
    """(1, 1): the sum of squares that no δ explains."""
    log_volume: Array
    """(1, 1): log |det basis|."""
    matrix_error_in_eps: float = 1.0
    """How many roundings the entries of A and C may be off by."""
    _static = ("matrix_error_in_eps",)

    @property
    def pinned(self) -> Array:
        """(d, 1): 1 for the directions whose strength cannot be rounding, and else 0."""
        threshold = negligible(self.error, self.matrix_error_in_eps)
        return indicator(self.strength > threshold * self.error, self.error)

    @property
    def seen(self) -> Array:
        """(d, 1): 1 for the directions whose strength stands above the usual rounding.

        Some of them may be too weak to count as pinned down. Where the model's matrices are
        approximate, such weak evidence may come from their errors, and does not count.
        """
        if self.matrix_error_in_eps > 1:
            return self.pinned
        threshold = _SEEN_ABOVE * epsilon(self.error)
        return indicator(self.strength > threshold * self.error, self.error)


def diagonalise(unknowns: Unknowns) -> Directions:
    """Bring the evidence q(δ) = |δ @ factor + data[:d]|² + data[d]² to diagonal form."""
    factor = unknowns.factor
    d = factor.shape[-1]
    data = unknowns.data[..., :d]
    misfit = unknowns.data[..., d:] ** 2
    if unknowns.rounding is not None:
        return _by_singular_values(factor, data, misfit, unknowns.rounding)

    # The factor is invertible, and c = δ @ factor gives each direction the strength 1.
    ones = namespace(factor).ones_like(factor[..., :1])
    return Directions(
        basis=invert_lower(factor),
        strength=ones,
        residual=data,
        error=ones,
        misfit=misfit,
        log_volume=-log_determinant(factor),
    )


def _units(factor: Array, rounding: RoundingEstimate) -> tuple[Array, Array]:
    """Return the unit of each row of the factor, and 1 for the rows that a sensor has touched.

    Both are (d, 1). In these units no row is longer than 1, or off by more than about ε. An
    untouched row has the unit 1. It is zero, or so faint that its square would underflow.
    """
    xp = namespace(factor)
    size = xp.maximum(rounding.error, row_norms(factor))
    touched = indicator(size > least_safe_size(size), factor)
    least = epsilon(size) ** tolerances.DIFFUSE_SMALLEST_UNIT * xp.max(size, axis=-2, keepdims=True)
    return or_one(touched * xp.maximum(size, least)), touched


def _by_singular_values(
    factor: Array, data: Array, misfit: Array, rounding: RoundingEstimate
) -> Directions:
    """Diagonalise evidence that may be singular.

    With factor / unit = U Σ Vᵀ and δ = c Uᵀ / unitᵀ,

        |δ @ factor + data|² = |c Σ + data V|²,

    and each singular value in Σ is off by about ε. Each row of the basis is then normalised, which
    divides its strength and its error by its length.

    An untouched coefficient must stay a direction of its own. But its singular value is 0, like
    those of other flat directions, with which the decomposition would mix it. So it is given a
    *marker* in an extra column: a singular value above all true ones, and unlike any other.
    """
    xp = namespace(factor)
    d = factor.shape[-1]
    unit, touched = _units(factor, rounding)
    scaled = factor / unit

    # After an overflow the decomposition is given zeros, since it may raise an error on NaN.
    norm = xp.sqrt(total(scaled * scaled))
    finite = xp.isfinite(norm)
    bound = or_one(xp.where(finite, norm, 0 * touched[..., :1, :]))
    levels = constant([[_FIRST_MARKER + j / d] for j in range(d)], factor)
    markers = (1 - touched) * bound * levels
    marked = hstack([xp.where(finite, scaled, 0 * markers), diagonal_matrix(markers)])
    U, values, Vt = decompose("svd", marked, full_matrices=False)

    # A marker's vector is a signed unit vector, and the others are zero at untouched coefficients.
    # Both are made exactly so.
    reached = indicator(values[..., None] < _BELOW_MARKERS * bound, factor)
    basis = xp.where(reached > 0, U.mT * touched.mT, xp.round(U.mT)) / unit.mT
    length = or_one(row_norms(basis))

    right_vectors = reached * Vt[..., :d]
    residual = mm(data, right_vectors.mT)
    unexplained = row_norms(data - mm(residual, right_vectors)) ** 2
    nan_after_overflow = 0 * total(scaled)
    return Directions(
        basis=basis / length,
        strength=reached * values[..., None] / length,
        residual=residual,
        error=reached / length,
        misfit=misfit + unexplained + nan_after_overflow,
        log_volume=-total(xp.log(unit)) - total(xp.log(length)),
        matrix_error_in_eps=rounding.matrix_error_in_eps,
    )
