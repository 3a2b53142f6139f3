"""Factors of covariances: finding them, comparing them, and their dependent rows."""

from __future__ import annotations

from .._backend import Array, backend, batch_shape, compiled, namespace, scan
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


def margin(like: Array) -> float:
    """Return how many times its estimated rounding error a pivot must be to count.

    That is 172 in float64, which has digits to spare, and 10 in float32, which has not.
    """
    return float(epsilon(like) ** (-1 / 7))


def correlations(factor: Array) -> Array:
    """Return those of a factor's covariance. A row of zeros has none, even with itself."""
    return gram(factor / or_one(row_norms(factor)))


def shares_no_column(factor: Array) -> Array:
    """Tell whether the rows are plainly uncorrelated, without the cost of multiplying them."""
    xp = namespace(factor)
    return xp.all(xp.count_nonzero(factor, axis=-2) <= 1)


@compiled
def spectrum(cov: Array) -> tuple[Array, Array, Array, Array]:
    """Decompose cov = (s V) diag(λ) (s V)ᵀ, in a way that units do not affect.

    Returns the scales s as a column, V, λ as a row with rounding set to exactly zero, and
    two flaws side by side: the asymmetry and the most negative eigenvalue, each as a
    multiple of what rounding explains.
    """
    xp, eps, size = namespace(cov), epsilon(cov), cov.shape[-1]
    finite = xp.all(xp.isfinite(cov), axis=(-2, -1), keepdims=True)
    cov = xp.where(finite, cov, -eye(size, cov))
    variance = diagonal(cov)
    positive = indicator(variance > 0, cov)
    # A variance that is not positive has no scale of its own to be judged by.
    largest = xp.max(xp.abs(cov), axis=(-2, -1), keepdims=True)
    scale = or_one(xp.sqrt(xp.where(variance > 0, variance, largest)))
    scaled = cov / scale / scale.mT
    inside = positive * positive.mT
    values, vectors = decompose("eigh", symmetric(scaled) * inside)
    values = values[..., None, :]
    allowed = size * eps**0.75
    asymmetry = xp.max(xp.abs(scaled - scaled.mT), axis=(-2, -1), keepdims=True) / allowed
    stray = xp.max(xp.abs(scaled) * (1 - inside), axis=(-2, -1), keepdims=True)
    negative = xp.maximum(-values[..., :1] / allowed, stray / (16 * size * eps))
    # Clipping at zero would leave noise of size √ε in a factor.
    values = values * indicator(values > (4 + size) * eps * values[..., -1:], cov)
    return scale * positive, vectors, values, hstack([asymmetry, negative])


@compiled
def eliminate(
    x: Array, error: Array, allowed: Array, certain: Array | None = None
) -> tuple[Array, Array]:
    """Find, in order, the rows of `x` that the earlier ones do not determine.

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
    xp, (m, w), v = namespace(x), x.shape[-2:], error.shape[-1]
    threshold = margin(x) * epsilon(x)
    certain = 0 * allowed if certain is None else certain

    def step(
        work: Array, pick: Array, allowed: Array, certain: Array
    ) -> tuple[Array, tuple[Array]]:
        row = mm(pick, work)
        pivot = row_norms(row[..., :w])
        floor = (1 - certain) * threshold * row_norms(row[..., w : w + v])
        keep = allowed * indicator(pivot > floor, x)
        row = row * (keep / or_one(pivot))
        return work - row_sums(work[..., :w] * row[..., :w]) * row, (keep,)

    picks = xp.reshape(eye(m, x), (m, 1, m))
    inputs = (picks, allowed[..., None], certain[..., None])
    work, (kept,) = scan(step, hstack([x, error, eye(m, x)]), inputs, m)
    return kept[..., 0], work[..., w + v :]


def independent_rows(x: Array, allowed: Array, blur: float = 1.0) -> tuple[Array, Array]:
    """Run `eliminate` on rows that are each accurate to `blur` roundings of their own length."""
    return eliminate(x, diagonal_matrix(blur * row_norms(x)), allowed)


def clearly_invertible(triangle: Array, size: Array) -> Array:
    """Tell whether a triangle stays invertible when row i moves by rounding of `size[i]`."""
    xp = namespace(triangle)
    reach = row_sums(xp.abs(invert_lower(triangle / or_one(size))))
    return xp.all(reach < 1 / (4 * margin(size) * epsilon(size)), axis=-2, keepdims=True)


def pseudo_inverse(x: Array) -> Array:
    """Return a generalised inverse that skips rounding, whatever the columns' units."""
    size = or_one(row_norms(x.mT))
    U, values, Vt = decompose("svd", finite_or_zero(x / size.mT), full_matrices=False)
    real = indicator(values > negligible(x), x)
    return mm(Vt.mT * (real / or_one(values))[..., None, :], U.mT) / size


def predicted_std(f: Triangles) -> Array:
    """Return the lengths of the rows of [K L], which the decomposition did not change."""
    return row_norms(hstack([f.K, f.L]))


def align(a: Array, b: Array, scale: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """Find an orthogonal Θ with a Θ ≈ b, for triangular factors of nearly one covariance.

    Also returns the largest distance between rows, each relative to its `scale`.
    Signs suffice for a regular triangle; a singular one is unique only up to a rotation,
    which is looked for only if it could bring the distance within `tolerance`, and not
    in compiled code, where it would double the time to compile.
    """
    ops, xp = backend(a), namespace(a)
    a, b = a / or_one(scale), b / or_one(scale)
    batch = batch_shape(a, b)

    def distance(x: Array) -> Array:
        return xp.max(row_norms(x), axis=-2, keepdims=True)

    def rotate() -> tuple[Array, Array]:
        # In the singular basis of a, the rows of b are orthogonal and sorted by length, so
        # that an LQ finds their directions without squaring the condition number.
        finite = xp.isfinite(total(a) + total(b))
        left, _, right = decompose("svd", xp.where(finite, a, xp.zeros_like(a)))
        q, r = decompose("qr", mm(left.mT, b).mT)
        turn = mm(right.mT, signs(diagonal(r)) * q.mT)
        return turn, distance(mm(a, turn) - b)

    flips = signs(diagonal(a)) * signs(diagonal(b))
    flipped = broadcast(diagonal_matrix(flips), batch), distance(a * flips.mT - b)
    if ops.compiles:
        return flipped
    hopeless = xp.any(distance(row_norms(a) - row_norms(b)) > tolerance)
    return ops.shortcut(xp.all(flipped[1] <= tolerance) | hopeless, lambda: flipped, rotate)
