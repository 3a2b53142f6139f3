"""Conditioning in covariance form. It supplies derivatives, and never values.

QR has no right derivative at deficient rank, while covariances are smooth there. A *twin*
recomputes a result in covariance form for autodiff. Where it misses the square-root value,
it has lost too many digits to be believed, and the derivative is made NaN.
"""

from __future__ import annotations

import math
from typing import Any

from ..._backend import Array, backend, leaves, namespace, tree_map, with_derivative
from ..._linalg.matrices import (
    diagonal_matrix,
    epsilon,
    eye,
    invert_lower,
    log_determinant,
    mm,
    symmetric,
)


def condition(P: Array, C: Array, R: Array, kept: Array) -> tuple[Array, Array, Array, Array]:
    """Condition x with covariance P on the `kept` rows of y = C x + noise of covariance R.

    Returns the gain, the new covariance, the matrix that whitens y, and ½ log det Cov(y).
    """
    cross = mm(P, C.mT)
    joint = kept * (mm(C, cross) + R) * kept.mT + diagonal_matrix(1 - kept)
    lower = backend(P).cholesky(symmetric(joint))
    whiten = invert_lower(lower) * kept.mT
    gain = mm(cross, whiten.mT, whiten)
    rest = eye(P.shape[-1], P) - mm(gain, C)
    return (
        gain,
        symmetric(mm(rest, P, rest.mT) + mm(gain, R, gain.mT)),
        whiten,
        log_determinant(lower),
    )


def agrees(twin: Array, value: Array, unit: Array | float) -> Array:
    """Tell, for each matrix, whether a twin kept a third of the digits."""
    xp = namespace(value)
    close = xp.abs(twin - value) <= epsilon(value) ** (1 / 3) * unit
    return xp.all(close, axis=(-2, -1), keepdims=True)


def _poisoned(value: Any, inputs: Any) -> Any:
    xp = namespace(leaves(value)[0])
    link = sum(xp.sum(x) for x in leaves(inputs))
    return tree_map(lambda x: x + math.nan * link, value)


def without_derivative(value: Any, inputs: Any) -> Any:
    """Return a value that has no twin, so that its derivatives in `inputs` are NaN, not 0."""
    return with_derivative(value, _poisoned, inputs)
