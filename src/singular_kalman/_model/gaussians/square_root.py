"""A factor that depends smoothly on its covariance, so that draws can be differentiated.

A draw is a factor times standard normal numbers. With those numbers fixed, it has a derivative only
if the factor has. Cholesky's factor has none where the covariance is singular, as most process
noises are. The symmetric square root has one wherever the rank stays the same. It is taken of the
correlation matrix, so that units do not matter:

    factor = D √(D⁻¹ cov D⁻¹),        with the standard deviations on the diagonal of D.
"""

from __future__ import annotations

from ..._backend import (
    Array,
    all_true,
    backend,
    compiled,
    detach,
    namespace,
    tracked,
    with_derivative,
)
from ..._linalg import tolerances
from ..._linalg.matrices import (
    decompose,
    diagonal,
    diagonal_matrix,
    epsilon,
    finite_or_zero,
    gram,
    indicator,
    mm,
    or_one,
    pad,
    row_norms,
    safe_row_norms,
    zeros,
)
from ..._linalg.ranks import shares_no_column
from .noise import Noise


def smooth_factor(noise: Noise, scale: Array, *, is_computed: bool = False) -> Array:
    """Return a square factor of the noise, with first and second derivatives.

    `scale`, (..., n, 1), holds typical spreads. It stands in D for a standard deviation of zero.
    If the noise `is_computed`, as an estimate's is, one far below its scale may be only rounding,
    and is treated alike.
    """
    root = noise.root()
    if root.shape[-1] == 0:
        return zeros((root.shape[-2], root.shape[-2]), root)
    if _is_its_own_root(root) and not tracked(noise):
        return root
    least_std = 0 * scale
    if is_computed:
        least_std = epsilon(root) ** tolerances.TWIN_ZERO_STD * scale
    factor = _symmetric_factor(root, scale, least_std)
    return with_derivative(factor, _twin, (noise, scale, least_std))


def _is_its_own_root(root: Array) -> bool:
    """Tell whether a factor is seen to be diagonal and not negative, so that it needs no copy."""
    if root.shape[-1] != root.shape[-2]:
        return False
    xp = namespace(root)
    return bool(all_true(xp.count_nonzero(root) == xp.count_nonzero(diagonal(root) > 0)))


def _units(root: Array, scale: Array, least_std: Array) -> tuple[Array, Array]:
    """Return the diagonal of D as a column, and where that is the standard deviation."""
    std = safe_row_norms(root)
    is_std = std > least_std
    return namespace(root).where(is_std, std, scale), is_std


def _singular_vectors(scaled_root: Array) -> tuple[Array, Array]:
    """Return U and the row σ, such that U diag(σ) Uᵀ is the square root of the covariance."""
    rows, columns = scaled_root.shape[-2:]
    # Columns of zeros make U square. A decomposition may raise an error on NaN.
    padded = pad(finite_or_zero(scaled_root), right=max(0, rows - columns))
    U, values, _ = decompose("svd", padded, full_matrices=False)
    return U, values[..., None, :]


@compiled
def _symmetric_factor(root: Array, scale: Array, least_std: Array) -> Array:
    """Compute the module's factor from any other, without derivatives."""

    def of_independent_entries() -> Array:
        return diagonal_matrix(safe_row_norms(root) + 0 * scale)

    def of_any() -> Array:
        unit, _ = _units(root, scale, least_std)
        U, values = _singular_vectors(root / unit)
        nan_if_undefined = 0 * row_norms(root / unit)
        return unit * mm(U * values, U.mT) + nan_if_undefined

    return backend(root).shortcut(shares_no_column(root), of_independent_entries, of_any)


@compiled
def _twin(factor: Array, inputs: tuple[Noise, Array, Array]) -> Array:
    """Compute the factor again, as its expansion to second order in the correlations.

    In the basis U, the square root is diag(σ) + X, and the correlations are diag(σ²) + Δ. Here Δ
    has the value 0, but not the derivatives. Squaring the root gives

        (σ_i + σ_j) X_ij = (Δ − X²)_ij,

    and each iteration of that gains one order. Where σ_i and σ_j are both zero it says nothing.
    That block follows from the rank, which stays the same: it is X diag(σ)⁺ X.
    """
    noise, scale, least_std = inputs
    xp = namespace(factor)
    unit, is_std = _units(factor, detach(scale), detach(least_std))
    U, values = _singular_vectors(factor / unit)

    if noise.cov is None:
        scaled_cov = gram(noise.factor / unit)
    else:
        scaled_cov = noise.covariance() / unit / unit.mT
    # This has the value 1. It carries the derivatives of D.
    growth = xp.sqrt(xp.where(is_std, diagonal(scaled_cov), xp.ones_like(unit)))
    correlations = scaled_cov / growth / growth.mT
    change = mm(U.mT, correlations - detach(correlations), U)

    in_range = indicator(values > epsilon(values) ** tolerances.SQUARE_ROOT_RANK, values)
    in_null_block = (1 - in_range) * (1 - in_range.mT)
    weights = (1 - in_null_block) / or_one(values + values.mT)
    first_order = weights * change
    second_order = weights * (change - mm(first_order, first_order))
    from_rank = in_null_block * mm(first_order * in_range / or_one(values), first_order)
    return growth * (factor + unit * mm(U, second_order + from_rank, U.mT))
