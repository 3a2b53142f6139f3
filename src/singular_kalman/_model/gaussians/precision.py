"""From a precision matrix to a factor of the covariance, and the flat directions."""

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


@compiled
def split_precision(precision: Array) -> tuple[Array, Array, Array]:
    """Return a factor of a generalised inverse, the null space, and the matrix's flaws."""
    xp, n, eps = namespace(precision), precision.shape[-1], epsilon(precision)
    scale, vectors, values, flaws = spectrum(precision)
    seen, null = indicator(scale > 0, scale), indicator(values == 0, scale)
    root = seen * vectors * (1 - null) / xp.sqrt(or_one(values)) / or_one(scale)
    # Unlike the null vectors, their projector does not mix unrelated components.
    projector = gram(seen * vectors * null) + diagonal_matrix(1 - seen)
    projector = projector * indicator(xp.abs(projector) > 8 * n * eps, scale)
    coarse = eye(n, scale) / (1024 * margin(scale) * eps)
    chosen, _ = eliminate(projector, coarse, xp.ones_like(scale))
    flat = projector * chosen.mT / or_one(scale)
    # Give the columns the volume of an orthonormal basis, which fixes the likelihood's constant.
    volume = log_determinant(lq(hstack([flat.mT, diagonal_matrix(1 - chosen)])))
    valid = xp.all(flaws <= 1, axis=-1, keepdims=True)
    return nan_unless(valid, root), flat * xp.exp(-volume / or_one(total(chosen))), flaws


def inverse_twin(cov: Array, inputs: tuple[Array, Array]) -> Array:
    precision, flat = inputs
    inverse = invert_lower(backend(cov).cholesky(symmetric(precision)))
    return nan_unless(row_norms(row_norms(flat).mT) == 0, mm(inverse.mT, inverse))
