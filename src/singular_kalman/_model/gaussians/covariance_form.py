"""Conditioning in covariance form, which supplies derivatives and never values.

The library computes its values from factors, by QR decompositions. Those have no valid derivative
at deficient rank, whereas covariances are smooth there. So a result has a *twin*: a function that
computes it again from covariances, only for autodiff to differentiate. The backend's
`with_derivative` gives the square-root value the twin's derivatives.

Covariances lose digits sooner than factors. A twin that misses the square-root value is not to be
believed, and its derivatives are made NaN. An eager backward pass then warns, with a remedy.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import Array, backend, leaves, namespace, tree_map, with_derivative
from ..._linalg import tolerances
from ..._linalg.matrices import (
    diagonal_matrix,
    epsilon,
    eye,
    invert_lower,
    log_determinant,
    mm,
    symmetric,
)


def nan_warning(what: str, remedy: str) -> str:
    """Word the warning for a derivative that is NaN. `what` follows "The derivatives of"."""
    return f"The derivatives of {what} are NaN. {remedy}"


class CovarianceUpdate(NamedTuple):
    """The result of conditioning n states on m observations, whose covariance is S Sᵀ."""

    gain: Array
    """(..., n, m), the Kalman gain."""
    cov: Array
    """(..., n, n), the covariance of the state given the observations."""
    whiten: Array
    """(..., m, m), S⁻¹, with zeros in the columns of the observations that are left out."""
    log_det: Array
    """(..., 1, 1), log det S, which is half the log-determinant of the observations' covariance."""


def condition(P: Array, C: Array, R: Array, kept: Array) -> CovarianceUpdate:
    """Condition x, of covariance P, on y = C x + noise of covariance R.

        S Sᵀ = C P Cᵀ + R,    gain = P Cᵀ (S Sᵀ)⁻¹,
        cov = (I − gain C) P (I − gain C)ᵀ + gain R gainᵀ

    The last is Joseph's form, a sum of two covariances and not a difference. `kept`, (..., m, 1),
    is 0 for the entries of y to leave out. Their rows and columns of S Sᵀ become the identity's.
    """
    cross_cov = mm(P, C.mT)
    innovation_cov = kept * (mm(C, cross_cov) + R) * kept.mT + diagonal_matrix(1 - kept)
    S = backend(P).cholesky(symmetric(innovation_cov))
    whiten = invert_lower(S) * kept.mT
    gain = mm(cross_cov, whiten.mT, whiten)
    remaining = eye(P.shape[-1], P) - mm(gain, C)
    cov = symmetric(mm(remaining, P, remaining.mT) + mm(gain, R, gain.mT))
    return CovarianceUpdate(gain=gain, cov=cov, whiten=whiten, log_det=log_determinant(S))


def agrees(twin: Array, value: Array, unit: Array | float) -> Array:
    """Tell, for each matrix, whether a twin is close enough to the value to give its derivatives.

    `unit` is the size by which each entry's error is judged. The result is (..., 1, 1).
    """
    xp = namespace(value)
    close = xp.abs(twin - value) <= epsilon(value) ** tolerances.TWIN_AGREEMENT * unit
    return xp.all(close, axis=(-2, -1), keepdims=True)


def _nan_twin(value: Any, inputs: Any) -> Any:
    """Return arrays shaped like `value` whose derivative in every entry of `inputs` is NaN."""
    xp = namespace(leaves(value)[0])
    sum_of_inputs = sum(xp.sum(x) for x in leaves(inputs))
    return tree_map(lambda x: x + math.nan * sum_of_inputs, value)


def without_derivative(value: Any, inputs: Any, warning: str) -> Any:
    """Return a value that has no twin, such that its derivatives in `inputs` are NaN.

    The value was computed without derivatives, so autodiff would otherwise report a wrong 0. An
    eager backward pass gives the `warning`.
    """
    return with_derivative(value, _nan_twin, inputs, warning)
