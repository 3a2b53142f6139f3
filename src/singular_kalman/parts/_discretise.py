"""Sampling dx = drift x dt + diffusion dW exactly, in square-root form.

Over a short step h, exp(drift h u) diffusion is a Taylor polynomial in u on [0, 1]. Its
coefficients in the orthonormal Legendre basis are the columns of a factor of the noise, so
no covariance is formed. Longer steps are halved until they are short, and doubled back.
"""

from __future__ import annotations

import math
from typing import Any

from .._backend import Array, backend, compiled, detach, namespace, scan, tracked, with_derivative
from .._gaussians.conventional import agrees
from .._gaussians.noise import Noise
from .._linalg.matrices import (
    compress,
    constant,
    eye,
    gram,
    mm,
    nan_unless,
    or_one,
    row_norms,
    total,
)

_DOUBLINGS = 48


def _rate(drift: Array) -> Array:
    """Estimate the spectral radius of |drift| from a high power, which units barely affect."""
    power, rate = namespace(drift).abs(drift), 1.0
    for i in range(6):
        size = total(power)
        rate, power = rate * size ** (0.5**i), power / or_one(size)
        power = mm(power, power)
    return rate


def _short_steps(drift: Array, diffusion: Array, h: Array, unit: Array) -> tuple[Array, Array]:
    """Return the matrices and noise factors for steps `h`, (T, 1), of at most `unit`."""
    xp, (n, k), terms = namespace(h), diffusion.shape, drift.shape[-1] + 16
    powers, scaled = [eye(n, h)], drift * unit
    for j in range(1, terms):
        powers.append(mm(powers[-1], scaled) / j)
    weights, share = [xp.ones_like(h.mT)], h.mT / unit
    for _ in range(1, terms):
        weights.append(weights[-1] * share)
    taylor, weight = xp.stack(powers), xp.concat(weights).mT
    degrees = range(n + 7)  # the covariance has the squares of these terms, so half as many do
    legendre = [  # the coefficient of the i-th basis polynomial in uʲ
        [math.sqrt(2 * i + 1) * math.perm(j, i) / math.perm(j + i + 1, i + 1) for i in degrees]
        for j in range(terms)
    ]
    columns = mm(taylor, diffusion)[..., None] * constant(legendre, h)[:, None, None, :]
    A = xp.reshape(mm(weight, xp.reshape(taylor, (terms, n * n))), (h.shape[0], n, n))
    factor = mm(weight, xp.reshape(columns, (terms, n * k * len(degrees))))
    return A, xp.reshape(factor, (h.shape[0], n, k * len(degrees)))


def _halved(drift: Array, dt: Array) -> tuple[Array, Array, Array]:
    """Return how often each step is halved, the short steps, and the longest of them."""
    xp = namespace(dt)
    speed = detach(2 * _rate(drift) * dt)
    halvings = xp.ceil(xp.log2(xp.maximum(speed, constant(1.0, dt))))
    h = dt / 2.0**halvings
    return halvings[..., None], h, or_one(xp.max(detach(h)))


@compiled
def _sample(drift: Array, diffusion: Array, dt: Array) -> tuple[Array, Array]:
    xp = namespace(dt)
    halvings, h, unit = _halved(drift, dt)
    A, factor = _short_steps(drift, diffusion, h, unit)

    def twice(A: Array, L: Array) -> tuple[Array, Array]:
        return mm(A, A), compress(mm(A, L), L)

    def double(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        A, L, left = state
        return (*backend(A).where_applied(left[:, 0, 0] > 0, twice, A, L), left - 1), left <= 1

    start = (A, compress(factor) * xp.sqrt(h)[..., None], halvings)
    A, L, left = backend(dt).iterate(double, start, _DOUBLINGS)
    return nan_unless(left <= 0, A), L


@compiled
def _twin(value: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Array, Array]:
    drift, diffusion, dt, root = inputs
    xp = namespace(dt)
    halvings, h, unit = _halved(drift, dt)
    A, factor = _short_steps(drift, diffusion, h, unit)

    def double(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[()]]:
        A, P, left = state
        active = xp.where(left > 0, A, constant(0.0, A))
        return (
            xp.where(left > 0, mm(active, active), A),
            P + mm(active, P, active.mT),
            left - 1,
        ), ()

    (A, cov, _), _ = scan(double, (A, gram(factor) * h[..., None], halvings), (), _DOUBLINGS)
    return A, nan_unless(agrees(cov, value[1], gram(row_norms(root))), cov)


def discretise(drift: Array, diffusion: Array, dt: Array) -> tuple[Array, Noise]:
    """Return the transition matrices (T, n, n) and their noise, for steps `dt`, (T, 1)."""
    inputs = (drift, diffusion, dt)
    A, root = _sample(*detach(inputs))
    if not tracked(inputs):
        return A, Noise(root, None)
    A, cov = with_derivative((A, gram(root)), _twin, (*inputs, root))
    return A, Noise(root, cov)
