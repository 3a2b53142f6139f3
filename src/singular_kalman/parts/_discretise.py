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

from .._backend import (
    Array,
    backend,
    batch_shape,
    compiled,
    detach,
    namespace,
    scan,
    tracked,
    with_derivative,
)
from .._linalg.matrices import (
    broadcast,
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
from .._model.gaussians.covariance_form import agrees
from .._model.gaussians.noise import Noise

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
    """Return A, its diagonal less 1, and the noise factor for steps `h` of up to `unit`."""
    xp, (n, k), terms = namespace(h), diffusion.shape[-2:], drift.shape[-1] + 16
    scaled = drift * unit
    powers = [broadcast(eye(n, h), scaled.shape[:-2])]
    for j in range(1, terms):
        powers.append(mm(powers[-1], scaled) / j)
    share = (h / unit)[..., 0].mT
    weights = [xp.ones_like(share)]
    for _ in range(1, terms):
        weights.append(weights[-1] * share)
    taylor, weight = xp.concat(powers, axis=-3), xp.concat(weights, axis=-2).mT
    degrees = range(n + 7)  # the covariance has the squares of these terms, so half as many do
    legendre = [  # the coefficient of the i-th basis polynomial in uʲ
        [math.sqrt(2 * i + 1) * math.perm(j, i) / math.perm(j + i + 1, i + 1) for i in degrees]
        for j in range(terms)
    ]
    columns = mm(taylor, diffusion)[..., None] * constant(legendre, h)[:, None, None, :]

    def at_each_step(coefficients: Array, width: int) -> Array:
        summed = mm(weight, xp.reshape(coefficients, (*h.shape[:-3], terms, n * width)))
        return xp.reshape(summed, (*h.shape[:-2], n, width))

    moved = mm(weight[..., 1:], xp.linalg.diagonal(taylor)[..., 1:, :])[..., None]
    return at_each_step(taylor, n), moved, at_each_step(columns, k * len(degrees))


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
    return halvings, h, or_one(xp.max(detach(h), axis=-3, keepdims=True))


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

    start = (A, moved, compress(factor) * xp.sqrt(h), halvings)
    stacks = tuple(xp.reshape(x, (-1, *x.shape[-2:])) for x in start)
    ended, _, L, left = backend(dt).iterate(double, stacks, _DOUBLINGS)
    return xp.reshape(nan_unless(left <= 0, ended), A.shape), xp.reshape(L, A.shape)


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

    start = (A, moved, gram(factor) * h, halvings)
    (A, _, cov, _), _ = scan(double, start, (), _DOUBLINGS)
    return A, nan_unless(agrees(cov, value[1], gram(row_norms(root))), cov)


def discretise(drift: Array, diffusion: Array, dt: Array) -> tuple[Array, Noise]:
    """Return the transition matrices and their noise, for steps `dt`, (*batch, T, 1, 1)."""
    batch = batch_shape(drift, diffusion, dt, core=3)
    inputs = (broadcast(drift, (*batch, 1)), diffusion, dt)
    A, root = _sample(*detach(inputs))
    if not tracked(inputs):
        return A, Noise(factor=root, cov=None)
    A, cov = with_derivative((A, gram(root)), _twin, (*inputs, root))
    return A, Noise(factor=root, cov=cov)
