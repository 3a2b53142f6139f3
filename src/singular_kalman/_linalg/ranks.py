"""Deciding, to within rounding, the rank of a covariance or a factor, and whether two agree.

Every decision compares a quantity with an estimate of its own rounding error, row by row, so that
the units of the rows do not matter. A *pivot* is the length of what is left of a row once the
earlier rows are projected out. For a factor, that is a conditional standard deviation.

Decisions come back as masks of zeros and ones, and shapes never depend on them. So each series of
a batch can have a rank of its own, and the values may be traced.
"""

from __future__ import annotations

from typing import NamedTuple

from .._backend import Array, backend, batch_shape, compiled, namespace, scan
from . import tolerances
from .chains.definition import Triangles
from .matrices import (
    broadcast,
    decompose,
    diagonal,
    diagonal_matrix,
    epsilon,
    eye,
    finite_or_zero,
    gram,
    hstack,
    indicator,
    invert_lower,
    mm,
    negligible,
    or_one,
    row_norms,
    row_sums,
    signs,
    symmetric,
    total,
)

_STRAY_ROUNDINGS = 16
"""How many roundings, for each row, a covariance may have beside a variance of zero. Empirical."""

_EIGENVALUE_ROUNDINGS = 4
"""An eigenvalue within n + this many roundings of the largest counts as zero. Empirical."""

_CLEAR_MARGINS = 4
"""A triangle is *clearly* invertible with so many times the `margin` of a pivot. Empirical."""


def margin(like: Array) -> float:
    """Return how many times its estimated rounding error a pivot must be to count as not zero."""
    return float(epsilon(like) ** tolerances.PIVOT_MARGIN)


def correlations(factor: Array) -> Array:
    """Return the correlation matrix of a factor's covariance.

    A row of zeros has the correlation 0 with every row, even with itself.
    """
    return gram(factor / or_one(row_norms(factor)))


def shares_no_column(factor: Array) -> Array:
    """Tell whether no column, in the whole stack, has more than one entry that is not zero.

    The rows are then uncorrelated, which this shows without the cost of multiplying them.
    """
    xp = namespace(factor)
    # Counting within each column would take an array of the factor's size.
    return xp.count_nonzero(factor) == xp.count_nonzero(xp.any(factor, axis=-2))


class CovarianceSpectrum(NamedTuple):
    """The decomposition cov = (s V) diag(λ) (s V)ᵀ, where s multiplies the rows of V."""

    scale: Array
    """(..., n, 1), the standard deviations s. They are 0 where a variance is not positive."""
    vectors: Array
    """(..., n, n), the eigenvectors V of the correlation matrix, as columns."""
    values: Array
    """(..., 1, n), its eigenvalues λ in rising order. Those within rounding are exactly 0."""
    flaws: Array
    """(..., 1, 2), how asymmetric and how negative the matrix is.

    Each is a multiple of what rounding explains, so the matrix is a covariance if both are ≤ 1.
    """


@compiled
def spectrum(cov: Array) -> CovarianceSpectrum:
    """Decompose a covariance through its correlation matrix, so that units do not matter.

    Nothing is raised for a matrix that is no covariance: its `flaws` tell.
    """
    xp = namespace(cov)
    eps = epsilon(cov)
    n = cov.shape[-1]

    # A matrix that is not finite could make `eigh` raise. In its place, −I is reported as negative.
    finite = xp.all(xp.isfinite(cov), axis=(-2, -1), keepdims=True)
    cov = xp.where(finite, cov, -eye(n, cov))

    # A variance that is not positive has no scale of its own, and is judged by the largest entry.
    variance = diagonal(cov)
    positive = indicator(variance > 0, cov)
    largest_entry = xp.max(xp.abs(cov), axis=(-2, -1), keepdims=True)
    scale = or_one(xp.sqrt(xp.where(variance > 0, variance, largest_entry)))
    correlation = cov / scale / scale.mT

    both_positive = positive * positive.mT
    eigenvalues, vectors = decompose("eigh", symmetric(correlation) * both_positive)
    values = eigenvalues[..., None, :]

    allowed = n * eps**tolerances.COVARIANCE_FLAW
    asymmetry = xp.max(xp.abs(correlation - correlation.mT), axis=(-2, -1), keepdims=True) / allowed
    # The row and column of a variance that is not positive must be zero, and `eigh` saw neither.
    stray = xp.max(xp.abs(correlation) * (1 - both_positive), axis=(-2, -1), keepdims=True)
    negativity = xp.maximum(-values[..., :1] / allowed, stray / (_STRAY_ROUNDINGS * n * eps))

    # Only clipping at zero would keep eigenvalues of size ε, and so noise of size √ε in a factor.
    rounding = (_EIGENVALUE_ROUNDINGS + n) * eps * values[..., -1:]
    return CovarianceSpectrum(
        scale=scale * positive,
        vectors=vectors,
        values=values * indicator(values > rounding, cov),
        flaws=hstack([asymmetry, negativity]),
    )


@compiled
def eliminate(
    x: Array, error: Array, allowed: Array, certain: Array | None = None
) -> tuple[Array, Array]:
    """Find, in order, the rows of `x` that the earlier ones do not determine.

    This is modified Gram–Schmidt on the rows of x, with the same row operations applied to all of
    [x error I]. So the middle block follows the rounding error of what is left of each row, and the
    last block records the operations. A row is kept if its pivot exceeds `margin` times its error,
    and only kept rows are projected out of the others.

    Parameters
    ----------
    x : (..., m, w)
    error : (..., m, v)
        A factor of the rounding error in the rows, in units of ε.
    allowed : (..., m, 1)
        1 for rows that may be kept.
    certain : (..., m, 1)
        1 for rows that are known to be independent, however small they look.

    Returns
    -------
    kept : (..., m, 1)
        1 for the rows that are kept.
    remainder : (..., m, m)
        U such that U x is what the kept rows leave unexplained of each row.
    """
    xp = namespace(x)
    m, width = x.shape[-2:]
    error_end = width + error.shape[-1]
    threshold = margin(x) * epsilon(x)
    if certain is None:
        certain = 0 * allowed

    def project_out(
        augmented: Array, selector: Array, is_allowed: Array, is_certain: Array
    ) -> tuple[Array, tuple[Array]]:
        row = mm(selector, augmented)
        pivot = row_norms(row[..., :width])
        least_pivot = (1 - is_certain) * threshold * row_norms(row[..., width:error_end])
        keep = is_allowed * indicator(pivot > least_pivot, x)
        direction = row * (keep / or_one(pivot))
        overlaps = row_sums(augmented[..., :width] * direction[..., :width])
        return augmented - overlaps * direction, (keep,)

    # The loop runs over the rows, and step i selects its row with row i of the identity.
    identity = eye(m, x)
    inputs = (xp.reshape(identity, (m, 1, m)), allowed[..., None], certain[..., None])
    augmented, (kept,) = scan(project_out, hstack([x, error, identity]), inputs, m)
    return kept[..., 0], augmented[..., error_end:]


def independent_rows(x: Array, allowed: Array, error_in_eps: float = 1.0) -> tuple[Array, Array]:
    """Run `eliminate` on rows whose errors are `error_in_eps` roundings of their own lengths."""
    return eliminate(x, diagonal_matrix(error_in_eps * row_norms(x)), allowed)


def clearly_invertible(triangle: Array, size: Array) -> Array:
    """Tell whether a lower triangle stays invertible when each row i moves by about ε `size[i]`.

    With its rows divided by their sizes, a triangle T is 1 / ‖T⁻¹‖∞ away from the nearest singular
    matrix. That distance must exceed ε by a margin. `size` is (..., m, 1), and the result is
    (..., 1, 1). A zero pivot gives False.
    """
    xp = namespace(triangle)
    least_distance = _CLEAR_MARGINS * margin(size) * epsilon(size)
    if triangle.shape[-1] == 1:
        return xp.abs(triangle) > least_distance * or_one(size)
    inverse = invert_lower(triangle / or_one(size))
    limit = 1 / least_distance
    return xp.all(row_sums(xp.abs(inverse)) < limit, axis=-2, keepdims=True)


def pseudo_inverse(x: Array) -> Array:
    """Return a generalised inverse of `x` that leaves out directions of the size of rounding.

    It is the Moore–Penrose inverse for columns that are scaled to length 1, so that their units do
    not affect the rank. Entries that are not finite after that scaling count as zero.
    """
    column_norms = or_one(row_norms(x.mT))
    U, values, Vt = decompose("svd", finite_or_zero(x / column_norms.mT), full_matrices=False)
    significant = indicator(values > negligible(x), x)
    reciprocals = significant / or_one(values)
    return mm(Vt.mT * reciprocals[..., None, :], U.mT) / column_norms


def predicted_std(f: Triangles) -> Array:
    """Return the state's standard deviations before each step's update, as columns.

    They are the lengths of the rows of [K L], since the step's rotation keeps each row's length.
    """
    return row_norms(hstack([f.K, f.L]))


def _longest_row(x: Array) -> Array:
    """Return the length of each matrix's longest row, (..., 1, 1)."""
    return namespace(x).max(row_norms(x), axis=-2, keepdims=True)


def _align_by_rotation(a: Array, b: Array) -> tuple[Array, Array]:
    """Return an orthogonal Θ with a Θ ≈ b, also for singular factors, and the distance left.

    Let a = U Σ Vᵀ. If b has the same covariance, then Uᵀ b = Σ Qᵀ for some orthogonal Q, and
    Θ = V Qᵀ. The rows of Uᵀ b are orthogonal and sorted by length, so that an LQ decomposition
    finds their directions without squaring the condition number.
    """
    xp = namespace(a)
    finite = xp.isfinite(total(a) + total(b))
    U, _, Vt = decompose("svd", xp.where(finite, a, xp.zeros_like(a)))
    Q, R = decompose("qr", mm(U.mT, b).mT)
    rotation = mm(Vt.mT, signs(diagonal(R)) * Q.mT)
    return rotation, _longest_row(mm(a, rotation) - b)


def align(a: Array, b: Array, scale: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Find an orthogonal Θ with a Θ ≈ b, for triangular factors of nearly the same covariance.

    An invertible triangular factor is unique up to the signs of its columns, so signs are tried
    first. A singular one is unique only up to a rotation. That is looked for only if it could bring
    the distance within `tolerance`, and not in compiled code, where it would double the time to
    compile.

    Returns Θ, (..., k, k), and the largest distance between a row of a Θ and that of b,
    (..., 1, 1). Each row's distance is relative to its entry of `scale`, (..., k, 1).
    """
    ops = backend(a)
    xp = namespace(a)
    unit = or_one(scale)
    a = a / unit
    b = b / unit

    flips = signs(diagonal(a)) * signs(diagonal(b))
    flip_matrix = broadcast(diagonal_matrix(flips), batch_shape(a, b))
    distance = _longest_row(a * flips.mT - b)
    if ops.compiles:  # the rare rotation would be compiled into every program
        return flip_matrix, distance

    # No rotation changes the length of a row.
    lengths_differ = xp.any(_longest_row(row_norms(a) - row_norms(b)) > tolerance)
    signs_suffice = xp.all(distance <= tolerance)
    return ops.shortcut(
        signs_suffice | lengths_differ,
        lambda: (flip_matrix, distance),
        lambda: _align_by_rotation(a, b),
    )
