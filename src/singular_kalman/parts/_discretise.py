"""Sampling dx = drift x dt + diffusion dW exactly, in square-root form.

Over a short step h, exp(drift h u) diffusion is a Taylor polynomial in u on [0, 1]. Its
coefficients in the orthonormal Legendre basis are the columns of a factor of the noise, so
no covariance is formed. Longer steps are halved until they are short, and doubled back.

The fastest rate sets the short step, over which a slow state's entry, 1 − tiny, rounds to 1. So
the diagonal's distance from 1 is carried beside the matrix.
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
    diagonal,
    eye,
    gram,
    mm,
    nan_unless,
    or_one,
    row_norms,
    row_sums,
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


def _short_steps(drift: Array, diffusion: Array, h: Array, unit: Array) -> tuple[Array, ...]:
    """Return A, its diagonal less 1, and the noise factor for steps `h`, (T, 1), up to `unit`."""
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
    moved = mm(weight[:, 1:], xp.linalg.diagonal(taylor)[1:, :])[..., None]
    return A, moved, xp.reshape(factor, (h.shape[0], n, k * len(degrees)))


def _squared(A: Array, moved: Array) -> tuple[Array, Array]:
    """Square A, whose diagonal is 1 + `moved`. An entry far from 1 keeps more digits as it is."""
    xp, identity = namespace(A), eye(A.shape[-1], A)
    square, off = mm(A, A), A * (1 - identity)
    moved = moved * (2 + moved) + row_sums(off * off.mT)
    near = xp.abs(moved) < 0.5
    square = xp.where(near & (identity > 0), 1 + moved, square)
    return square, xp.where(near, moved, diagonal(square) - 1)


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
    A, moved, factor = _short_steps(drift, diffusion, h, unit)

    def twice(A: Array, moved: Array, L: Array) -> tuple[Array, ...]:
        return *_squared(A, moved), compress(mm(A, L), L)

    def double(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        *stacks, left = state
        return (*backend(h).where_applied(left[:, 0, 0] > 0, twice, *stacks), left - 1), left <= 1

    start = (A, moved, compress(factor) * xp.sqrt(h)[..., None], halvings)
    A, _, L, left = backend(dt).iterate(double, start, _DOUBLINGS)
    return nan_unless(left <= 0, A), L


@compiled
def _twin(value: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Array, Array]:
    drift, diffusion, dt, root = inputs
    xp = namespace(dt)
    halvings, h, unit = _halved(drift, dt)
    A, moved, factor = _short_steps(drift, diffusion, h, unit)

    def double(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[()]]:
        A, moved, P, left = state
        active, offset = (xp.where(left > 0, x, constant(0.0, x)) for x in (A, moved))
        square, moved = _squared(active, offset)
        return (xp.where(left > 0, square, A), moved, P + mm(active, P, active.mT), left - 1), ()

    start = (A, moved, gram(factor) * h[..., None], halvings)
    (A, _, cov, _), _ = scan(double, start, (), _DOUBLINGS)
    return A, nan_unless(agrees(cov, value[1], gram(row_norms(root))), cov)


def discretise(drift: Array, diffusion: Array, dt: Array) -> tuple[Array, Noise]:
    """Return the transition matrices (T, n, n) and their noise, for steps `dt`, (T, 1)."""
    inputs = (drift, diffusion, dt)
    A, root = _sample(*detach(inputs))
    if not tracked(inputs):
        return A, Noise(root, None)
    A, cov = with_derivative((A, gram(root)), _twin, (*inputs, root))
    return A, Noise(root, cov)
