"""The steps of integrated Wiener and Matérn processes with few states, in closed form.

As in `_discretise.py`, a step of length h has the matrix exp(drift h), and the noise covariance
∫ g(s) g(s)ᵀ ds over 0 ≤ s ≤ h, where g(s) = exp(drift s) diffusion. Powers of h multiply the
noise's factor from outside, so a short step keeps all its digits. The factor is lower triangular,
so the observed state has a single entry. After a long step, that cancels exactly in the update.

Each formula is written entry by entry. A *number* in it is either an array, which holds that entry
for all steps, or a Python float, which is much quicker for a stream's single step.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._backend import Array, batch_shape, compiled, namespace
from .._linalg.matrices import constant, zeros

Number: TypeAlias = Any
Entries: TypeAlias = list[Number]
"""A square matrix, row by row."""

MOST_WIENER_STATES = 6
"""Beyond this, the array calls for each entry take longer than the general method."""

MOST_MATERN_STATES = 3
"""The noise's factor comes from a Cholesky decomposition of a matrix like Hilbert's. Its last pivot
loses up to 5 bits with 3 states, and more with each further one."""

FORGOTTEN_AFTER = 1000.0
"""Over a step with rate × h beyond this, a Matérn process keeps nothing that a float could hold."""


class Step(NamedTuple):
    A: Entries
    factor: Entries


Formula: TypeAlias = Callable[..., Step]
"""Takes the number n of states, the step's length h, and then the process's parameters."""


# Functions of a number


def _exp(x: Number) -> Number:
    return math.exp(x) if isinstance(x, float) else namespace(x).exp(x)


def _where(condition: Any, a: Number, b: Number) -> Number:
    """Choose between two numbers. Beside an array b, a may still be a float."""
    if isinstance(b, float):
        return a if condition else b
    if isinstance(a, float):
        a = constant(a, b)
    return namespace(b).where(condition, a, b)


def _polynomial(coefficients: Sequence[float], x: Number) -> Number:
    """Return Σ cₖ xᵏ, by Horner's rule."""
    value: Number = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


# Integrated Wiener


@functools.cache
def _wiener_factor(n: int) -> list[list[float]]:
    """Return the rows, up to the diagonal, of the Cholesky factor of [1 / (pᵢ + pⱼ + 1)].

    The powers p fall from n − 1 to 0. This is a Cauchy matrix, whose factor has the closed form

        Lᵢⱼ = √(2 pⱼ + 1) / (pᵢ + pⱼ + 1)  Π (pₖ − pᵢ) / (pₖ + pᵢ + 1),    over k < j.
    """
    powers = range(n - 1, -1, -1)

    def entry(i: int, j: int) -> float:
        p = powers[i]
        product = math.prod(Fraction(q - p, q + p + 1) for q in powers[:j])
        return math.sqrt(2 * powers[j] + 1) * float(Fraction(product, p + powers[j] + 1))

    return [[entry(i, j) for j in range(i + 1)] for i in range(n)]


def wiener_step(n: int, h: Number, std: Number) -> Step:
    """Return the step of a Wiener process that has been integrated n − 1 times.

    State i has been integrated p = n − 1 − i times, so that

        Aᵢⱼ = hʲ⁻ⁱ / (j − i)!,        gᵢ(h u) = std (hᵖ / p!) uᵖ.

    So the noise has the factor std √h diag(hᵖ / p!) L, with the L of `_wiener_factor`.
    """
    taylor = [1.0]
    for p in range(1, n):
        taylor.append(taylor[-1] * (h / p))
    lower = _wiener_factor(n)
    size = std * h**0.5

    A: Entries = []
    factor: Entries = []
    for i in range(n):
        p = n - 1 - i
        A += [0.0] * i + taylor[: p + 1]
        row_size = size * taylor[p]
        factor += [row_size * entry for entry in lower[i]] + [0.0] * p
    return Step(A=A, factor=factor)


# Matérn


@functools.cache
def _matern_polynomials(n: int) -> list[list[list[float]]]:
    """Return the coefficients of the polynomials Pᵢⱼ in exp(drift x) = e⁻ˣ P(x), at a rate of 1.

    That drift has the single eigenvalue −1. So (drift + I)ⁿ = 0, and P is a finite Taylor series.
    """
    shifted = np.eye(n) + np.eye(n, k=1)
    shifted[-1] -= [math.comb(n, j) for j in range(n)]
    terms = [np.linalg.matrix_power(shifted, k) / math.factorial(k) for k in range(n)]
    return np.stack(terms, axis=-1).tolist()


@functools.cache
def _series_of_moment(k: int) -> list[float]:
    """Return k! / (k + 1 + i)! for i = 0, 1, …, as far as those terms count for z ≤ k + 1."""
    series = [1 / (k + 1)]
    while series[-1] * (k + 1) ** len(series) > math.ulp(1.0) / 4:
        series.append(series[-1] / (k + 1 + len(series)))
    return series


def _moments(highest: int, z: Number, decay: Number) -> list[Number]:
    """Return Jₖ = ∫ uᵏ exp(−z u) du over [0, 1], for k up to `highest`, given decay = exp(−z).

    These are incomplete gamma functions. None of the three formulas cancels where it is used:

        Jₖ   = decay Σᵢ zⁱ k! / (k + 1 + i)!                    for z ≤ k + 1
        Jₖ   = (1 − decay Σᵢ zⁱ / i!) k! / zᵏ⁺¹, with i ≤ k     otherwise
        Jₖ₋₁ = (z Jₖ + decay) / k
    """
    border = highest + 1.0
    is_long = z > border
    # Both formulas are evaluated, so each gets a z at which it stays finite.
    short_z = _where(is_long, border, z)
    long_z = _where(z <= border, border, z)
    if_short = decay * _polynomial(_series_of_moment(highest), short_z)
    head = _polynomial([1 / math.factorial(i) for i in range(highest + 1)], long_z)
    power = math.prod([long_z] * (highest + 1))
    if_long = (1 - decay * head) * math.factorial(highest) / power

    moments = [_where(is_long, if_long, if_short)]
    for k in range(highest, 0, -1):
        moments.append((z * moments[-1] + decay) / k)
    return moments[::-1]


def _cholesky_of_moments(moments: list[Number], n: int) -> list[list[Number]]:
    """Return the rows, up to the diagonal, of the Cholesky factor of the matrix [Jⱼ₊ₖ].

    Its rows and columns are in the order of falling powers, j, k = n − 1, …, 0.
    """
    lower: list[list[Number]] = []
    for i in range(n):
        row: list[Number] = []
        lower.append(row)
        for j in range(i + 1):
            rest = moments[2 * n - 2 - i - j]
            for k in range(j):
                rest = rest - row[k] * lower[j][k]
            row.append(rest**0.5 if i == j else rest / lower[j][j])
    return lower


def matern_step(n: int, h: Number, rate: Number, std: Number) -> Step:
    """Return the step of a Matérn process with n states, whose stationary spread is `std`.

    With x = rate h, and state i in units of rateⁱ,

        A = e⁻ˣ P(x),        gᵢ(s) = c std e⁻ˢ Σₖ Mᵢₖ sᵏ,

    where M holds the coefficients of P's last column, and c² = 2²ⁿ⁻¹ / binomial(2 n − 2, n − 1).
    The integral of sʲ⁺ᵏ e⁻²ˢ up to x is xʲ⁺ᵏ⁺¹ Jⱼ₊ₖ(2 x). So the noise has the factor

        c std √x  M  diag(xᵏ)  cholesky [Jⱼ₊ₖ].
    """
    x = rate * h
    x = _where(x > FORGOTTEN_AFTER, FORGOTTEN_AFTER, x)
    decay = _exp(-x)
    P = _matern_polynomials(n)
    units = [1.0]
    for _ in range(1, n):
        units.append(units[-1] * rate)
    A = [
        units[i] / units[j] * (decay * _polynomial(P[i][j], x)) for i in range(n) for j in range(n)
    ]

    lower = _cholesky_of_moments(_moments(2 * n - 2, 2 * x, decay * decay), n)
    size = math.sqrt(2 ** (2 * n - 1) / math.comb(2 * n - 2, n - 1)) * std * x**0.5
    sizes = [size]
    for _ in range(1, n):
        sizes.append(sizes[-1] * x)
    scaled = [[size * entry for entry in row] for size, row in zip(sizes[::-1], lower, strict=True)]

    factor: Entries = []
    for i in range(n):
        M = P[i][n - 1][::-1]  # With falling powers, M is lower triangular.
        row = [sum(M[k] * scaled[k][j] for k in range(j, i + 1)) for j in range(i + 1)]
        factor += [units[i] * entry for entry in row] + [0.0] * (n - 1 - i)
    return Step(A=A, factor=factor)


# From entries to arrays


@compiled
def all_steps(
    dt: Array, parameters: tuple[Array, ...], *, formula: Formula, n: int
) -> tuple[Array, Array]:
    """Return the matrices and the noise factors, (*batch, T, n, n), for dt of (*batch, T, 1, 1).

    Each of the `parameters` is (1, 1), or (*batch, 1, 1, 1).
    """
    xp = namespace(dt)
    shape = batch_shape(dt, *parameters)
    zero = zeros(shape, dt)

    def as_matrices(entries: Entries) -> Array:
        return xp.reshape(xp.stack([zero + x for x in entries], axis=-1), (*shape, n, n))

    step = formula(n, dt[..., 0, 0], *(x[..., 0, 0] for x in parameters))
    return as_matrices(step.A), as_matrices(step.factor)


def formula_for_one_step(
    parameters: tuple[Array, ...], formula: Formula, n: int
) -> Callable[[float], tuple[Array, Array]]:
    """Return a function that gives the matrix and the noise factor for one step of any length."""
    like = parameters[0]
    if any(math.prod(x.shape) > 1 or x.ndim > 2 for x in parameters):
        return lambda h: all_steps(constant([[[h]]], like), parameters, formula=formula, n=n)

    xp = namespace(like)
    floats = [float(x[0, 0]) for x in parameters]

    def one_step(h: float) -> tuple[Array, Array]:
        step = formula(n, h, *floats)
        both = xp.reshape(constant(step.A + step.factor, like), (2, n, n))
        return both[:1, :, :], both[1:, :, :]

    return one_step
