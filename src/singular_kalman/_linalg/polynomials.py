"""Autoregressions 1 − φ₁ B − … on the host, with the coefficients along the last axis."""

from __future__ import annotations

import numpy as np


def from_partials(partials: np.ndarray) -> np.ndarray:
    """Return the coefficients with these partial autocorrelations: stable if those are below 1."""
    ar = partials.copy()
    for k in range(1, ar.shape[-1]):
        ar[..., :k] -= partials[..., k : k + 1] * ar[..., k - 1 :: -1].copy()
    return ar


@np.errstate(all="ignore")
def to_partials(ar: np.ndarray) -> np.ndarray:
    partials = ar.copy()
    for k in reversed(range(1, ar.shape[-1])):
        last, earlier = partials[..., k : k + 1], partials[..., :k]
        partials[..., :k] = (earlier + last * earlier[..., ::-1]) / (1 - last**2)
    return partials


def inverse_roots(top: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of the companion matrices that have these first rows, (..., m, n)."""
    m, n = top.shape[-2:]
    shift = np.broadcast_to(np.eye(n - m, n), (*top.shape[:-2], n - m, n))
    return np.linalg.eigvals(np.concatenate([top, shift], axis=-2))


def within(ar: np.ndarray, most: float) -> np.ndarray:
    """Mirror the inverse roots into the unit circle, and keep their moduli to `most`."""
    roots = inverse_roots(ar[..., None, :])
    size = np.maximum(np.abs(roots), np.finfo(float).tiny)
    roots = roots / size * np.minimum(np.minimum(size, 1 / size), most)
    product = np.zeros((*ar.shape[:-1], ar.shape[-1] + 1), complex)
    product[..., 0] = 1
    for j in range(ar.shape[-1]):
        product[..., 1:] -= roots[..., j : j + 1] * product[..., :-1]
    return -product[..., 1:].real
