"""Lag polynomials 1 − φ₁ B − … − φₚ Bᵖ of autoregressions, in NumPy on the host.

The coefficients φ lie along the last axis, and leading axes are a batch. The *inverse roots* are
the λ in the factorisation Π (1 − λ B). The autoregression is stable if all have a modulus below 1,
which is the case exactly if all its partial autocorrelations do.
"""

from __future__ import annotations

import numpy as np


def from_partials(partials: np.ndarray) -> np.ndarray:
    """Return the coefficients of the autoregression with these partial autocorrelations.

    This is the Durbin–Levinson recursion. With the partial autocorrelation ρ at lag k + 1, it
    raises the order from k by φⱼ ← φⱼ − ρ φₖ₊₁₋ⱼ for j ≤ k, and φₖ₊₁ = ρ.
    """
    ar = partials.copy()
    for k in range(1, ar.shape[-1]):
        reflected = ar[..., k - 1 :: -1].copy()
        ar[..., :k] -= partials[..., k : k + 1] * reflected
    return ar


@np.errstate(all="ignore")
def to_partials(ar: np.ndarray) -> np.ndarray:
    """Return the partial autocorrelations, by running the recursion of `from_partials` backwards.

    A partial autocorrelation of ±1 makes those at shorter lags infinite or NaN, without a warning.
    """
    partials = ar.copy()
    for k in reversed(range(1, ar.shape[-1])):
        last = partials[..., k : k + 1]
        earlier = partials[..., :k]
        partials[..., :k] = (earlier + last * earlier[..., ::-1]) / (1 - last**2)
    return partials


def inverse_roots(top: np.ndarray) -> np.ndarray:
    """Return the n eigenvalues of each companion matrix whose first rows are `top`, (..., m, n).

    For m series, `top` is [Φ₁ … Φₚ]. The rows below it shift the lags down by m places.
    """
    m, n = top.shape[-2:]
    shift = np.broadcast_to(np.eye(n - m, n), (*top.shape[:-2], n - m, n))
    companion = np.concatenate([top, shift], axis=-2)
    return np.linalg.eigvals(companion)


def within(ar: np.ndarray, most: float) -> np.ndarray:
    """Return coefficients like `ar` whose inverse roots have moduli of at most `most`.

    An inverse root outside the unit circle is first mirrored into it, which keeps the shape of the
    spectrum. Any modulus above `most` is then cut to that.
    """
    order = ar.shape[-1]
    roots = inverse_roots(ar[..., None, :])
    modulus = np.maximum(np.abs(roots), np.finfo(float).tiny)
    mirrored = np.minimum(modulus, 1 / modulus)
    new_roots = roots / modulus * np.minimum(mirrored, most)

    # Multiply out Π (1 − λ B), one factor at a time.
    polynomial = np.zeros((*ar.shape[:-1], order + 1), complex)
    polynomial[..., 0] = 1
    for j in range(order):
        polynomial[..., 1:] -= new_roots[..., j : j + 1] * polynomial[..., :-1]
    return -polynomial[..., 1:].real
