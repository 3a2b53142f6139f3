"""From a precision matrix to a factor of the covariance, and the flat directions.

A singular precision says nothing along its null space. That space becomes the *flat*, or diffuse,
directions of a `Gaussian`, and the rest is inverted.
"""

from __future__ import annotations

from ..._backend import Array, backend, compiled, namespace
from ..._linalg.matrices import (
    diagonal_matrix,
    epsilon,
    eye,
    gram,
    hstack,
    indicator,
    invert_lower,
    log_determinant,
    lq,
    mm,
    nan_unless,
    or_one,
    row_norms,
    symmetric,
    total,
)
from ..._linalg.ranks import eliminate, margin, spectrum

_PROJECTOR_ROUNDINGS = 8
"""An entry of the projector within so many roundings, for each row, is zero. Empirical."""

_PIVOT_DIVISOR = 1024
"""A column of the projector is a new direction if its pivot exceeds 1 / this. Empirical."""


def _flat_directions(projector: Array, scale: Array) -> Array:
    """Pick a basis of the null space from the columns of its projector, and set the others to zero.

    The projector, (..., n, n), is in coordinates that are multiplied by `scale`, (..., n, 1).
    """
    xp = namespace(projector)
    n = projector.shape[-1]
    eps = epsilon(projector)
    cleaned = projector * indicator(xp.abs(projector) > _PROJECTOR_ROUNDINGS * n * eps, scale)

    # `eliminate` multiplies this error by the margin and by ε, which leaves a fixed least pivot.
    error = eye(n, scale) / (_PIVOT_DIVISOR * margin(scale) * eps)
    chosen, _ = eliminate(cleaned, error, xp.ones_like(scale))
    flat = cleaned * chosen.mT / or_one(scale)

    # The columns get the volume of an orthonormal basis, which fixes the likelihood's constant.
    log_volume = log_determinant(lq(hstack([flat.mT, diagonal_matrix(1 - chosen)])))
    return flat * xp.exp(-log_volume / or_one(total(chosen)))


@compiled
def split_precision(precision: Array) -> tuple[Array, Array, Array]:
    """Split a precision matrix, (..., n, n), into the part that can be inverted and the rest.

    With precision = (s V) diag(λ) (s V)ᵀ from `spectrum`, the columns of s⁻¹ V with λ > 0, divided
    by √λ, are a factor of a generalised inverse. Those with λ = 0 span the null space.

    Returns
    -------
    factor : (..., n, n)
        NaN if the matrix is not symmetric and positive semi-definite.
    flat : (..., n, n)
        A basis of the null space, in some of the columns. The other columns are zero.
    flaws : (..., 1, 2)
        Those of `spectrum`, for `require_covariance`.
    """
    xp = namespace(precision)
    scale, vectors, values, flaws = spectrum(precision)
    has_precision = indicator(scale > 0, scale)
    is_null = indicator(values == 0, scale)
    factor = has_precision * vectors * (1 - is_null) / xp.sqrt(or_one(values)) / or_one(scale)

    # Unlike the null vectors themselves, their projector does not mix unrelated components.
    projector = gram(has_precision * vectors * is_null) + diagonal_matrix(1 - has_precision)
    valid = xp.all(flaws <= 1, axis=-1, keepdims=True)
    return nan_unless(valid, factor), _flat_directions(projector, scale), flaws


def inverse_twin(cov: Array, inputs: tuple[Array, Array]) -> Array:
    """Invert a precision in a way that autodiff can follow. A singular one gives NaN.

    `inputs` are the precision and its flat directions. `covariance_form.py` explains twins.
    """
    precision, flat = inputs
    inverse_factor = invert_lower(backend(cov).cholesky(symmetric(precision)))
    has_no_flat_direction = row_norms(row_norms(flat).mT) == 0
    return nan_unless(has_no_flat_direction, mm(inverse_factor.mT, inverse_factor))
