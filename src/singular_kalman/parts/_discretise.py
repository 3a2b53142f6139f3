"""The exact transitions of dx = drift x dt + diffusion dW between given times, in square-root form.

Over a step of length h, the transition has the matrix A = exp(drift h) and the noise covariance

    h ∫ g(u) g(u)ᵀ du    over 0 ≤ u ≤ 1,    where g(u) = exp(drift h u) diffusion.

If the step is *short* beside the fastest rate of the drift, g is a Taylor polynomial in u. Its
coefficients in the orthonormal Legendre basis on [0, 1] are then the columns of a factor of that
integral, so no covariance is formed. A longer step is halved until it is short, and doubled back
by A ← A² and L ← a factor of [A L  L].

Over a step that is short for the fastest state, a slow state's entry of A is 1 − tiny, which rounds
to 1. So the *excess*, diag(A) − 1, is carried beside the matrix.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

from .._backend import (
    Array,
    Record,
    backend,
    batch_shape,
    compiled,
    detach,
    namespace,
    scan,
    tracked,
    tree_map,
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
from .._model.gaussians.covariance_form import agrees, nan_warning
from .._model.gaussians.noise import Noise

_MOST_DOUBLINGS = 48
"""A step that would need more doublings than this gets a matrix of NaN. The value is empirical."""

_RATE_SQUARINGS = 5
"""The drift's rate is estimated from its 32nd power. The value is empirical."""

_EXTRA_TAYLOR_TERMS = 16
"""How many Taylor terms are taken beyond the number n of states.

An entry's series may begin as late as the power n − 1, as in a chain of integrators. A short step
has rate × h ≤ 1/2, and (1/2)¹⁶ / 16! is below the rounding of float64.
"""

_EXTRA_LEGENDRE_TERMS = 7
"""How many Legendre polynomials are taken beyond n.

The covariance has the squares of their coefficients, so about half as many extra terms do as in the
Taylor series.
"""

_NEAR_ONE = 0.5
"""Within this distance of 1, a diagonal entry is computed from its excess."""

_KEPT_EXPANSIONS = 8
"""A stream keeps the Taylor terms for so many lengths of a step. The value is empirical."""

_INACCURATE_STEPS = nan_warning(
    "this continuous-time model", "Its steps are too ill-conditioned for them. Use float64."
)


class _Doubling(Record):
    """Transitions on their way from short steps back to whole ones. Leading axes are a stack."""

    A: Array
    """(..., n, n), the matrix of the step so far."""
    excess: Array
    """(..., n, 1), the diagonal of A less 1."""
    noise: Array
    """(..., n, n), the step's noise: a factor for the values, and a covariance in the twin."""
    remaining: Array
    """(..., 1, 1), how many doublings are still to come. It is 0 or less once there are none."""


def _fastest_rate(drift: Array) -> Array:
    """Estimate the spectral radius of |drift|, as the p-th root of the sum of its p-th power.

    Unlike a norm of the drift itself, this barely depends on the units of the states. Each power is
    normalised before it is squared, so that none overflows.
    """
    power = namespace(drift).abs(drift)
    size = total(power)
    rate = size
    for squarings in range(1, _RATE_SQUARINGS + 1):
        normalised = power / or_one(size)
        power = mm(normalised, normalised)
        size = total(power)
        rate = rate * size ** (0.5**squarings)
    return rate


def _halve(drift: Array, dt: Array) -> tuple[Array, Array]:
    """Halve each step until rate × h ≤ 1/2. Returns the number of halvings, and the lengths h."""
    xp = namespace(dt)
    short_steps_needed = detach(2 * _fastest_rate(drift) * dt)
    halvings = xp.ceil(xp.log2(xp.maximum(short_steps_needed, constant(1.0, dt))))
    return halvings, dt / 2.0**halvings


def _taylor_terms(x: Array, count: int) -> Array:
    """Return xʲ / j! for j below `count`, (*batch, count, n, n), given x as (*batch, 1, n, n)."""
    terms = [broadcast(eye(x.shape[-1], x), x.shape[:-2])]
    for j in range(1, count):
        terms.append(mm(terms[-1], x) / j)
    return namespace(x).concat(terms, axis=-3)


def _powers(x: Array, count: int) -> Array:
    """Return xʲ for j below `count`, (*batch, T, count), given numbers x as (*batch, T, 1, 1)."""
    xp = namespace(x)
    row = x[..., 0].mT
    powers = [xp.ones_like(row)]
    for _ in range(1, count):
        powers.append(powers[-1] * row)
    return xp.concat(powers, axis=-2).mT


@functools.cache
def _legendre_coefficients(powers: int, degrees: int) -> list[list[float]]:
    """Return ∫ uʲ pᵢ(u) du over [0, 1] in row j and column i.

    pᵢ is the orthonormal Legendre polynomial of degree i on that interval.
    """
    return [
        [
            math.sqrt(2 * i + 1) * (math.perm(j, i) / math.perm(j + i + 1, i + 1))
            for i in range(degrees)
        ]
        for j in range(powers)
    ]


class _Expansion(Record):
    """The Taylor terms of a short step, each flattened into a row: (*batch, term, entries)."""

    A: Array
    excess: Array
    """These lack the first term, which is the identity, so that the excess does not cancel."""
    factor: Array
    """Those of a wide factor of the noise covariance, divided by the step's length."""


def _expansion(drift: Array, diffusion: Array, h: Array) -> _Expansion:
    """Return the Taylor terms of a short step of the length h, (*batch, 1, 1, 1)."""
    xp = namespace(h)
    n = drift.shape[-1]
    term_count = n + _EXTRA_TAYLOR_TERMS
    taylor = _taylor_terms(drift * h, term_count)
    legendre = constant(_legendre_coefficients(term_count, n + _EXTRA_LEGENDRE_TERMS), h)
    # The axes are (*batch, Taylor term, state, shock, degree).
    factor = mm(taylor, diffusion)[..., None] * legendre[:, None, None, :]
    return _Expansion(
        A=xp.reshape(taylor, (*taylor.shape[:-2], n * n)),
        excess=xp.linalg.diagonal(taylor)[..., 1:, :],
        factor=xp.reshape(factor, (*factor.shape[:-3], math.prod(factor.shape[-3:]))),
    )


def _summed(expansion: _Expansion, weights: Array) -> tuple[Array, Array, Array]:
    """Sum the terms with each step's weights, (*batch, T, term), in one product for all steps."""
    n = expansion.excess.shape[-1]

    def weighted_sum(terms: Array) -> Array:
        sums = mm(weights, terms)
        return namespace(sums).reshape(sums, (*sums.shape[:-1], n, sums.shape[-1] // n))

    excess = mm(weights[..., 1:], expansion.excess)[..., None]
    return weighted_sum(expansion.A), excess, weighted_sum(expansion.factor)


def _short_steps(drift: Array, diffusion: Array, h: Array) -> tuple[Array, Array, Array]:
    """Discretise over short steps h, (*batch, T, 1, 1).

    The Taylor terms are computed once, for the longest step. Any other step weights term j by the
    j-th power of its share of that length.

    Returns A, its excess, and a wide factor of the noise covariance divided by h.
    """
    longest = or_one(namespace(h).max(detach(h), axis=-3, keepdims=True))
    expansion = _expansion(drift, diffusion, longest)
    return _summed(expansion, _powers(h / longest, expansion.A.shape[-2]))


def _square(A: Array, excess: Array) -> tuple[Array, Array]:
    """Return A² and its excess.

    With the excess e of A, entry i of the new excess is eᵢ (2 + eᵢ) + Σ Aᵢⱼ Aⱼᵢ over j ≠ i. That
    keeps more digits for a diagonal entry near 1. Any other entry keeps more in A² itself.
    """
    xp = namespace(A)
    identity = eye(A.shape[-1], A)
    square = mm(A, A)
    off_diagonal = A * (1 - identity)
    new_excess = excess * (2 + excess) + row_sums(off_diagonal * off_diagonal.mT)
    near_one = xp.abs(new_excess) < _NEAR_ONE
    square = xp.where(near_one & (identity > 0), 1 + new_excess, square)
    return square, xp.where(near_one, new_excess, diagonal(square) - 1)


def _double_step(A: Array, excess: Array, factor: Array) -> tuple[Array, Array, Array]:
    """Return the matrix, the excess and the noise factor of two such steps in a row."""
    square, new_excess = _square(A, excess)
    return square, new_excess, compress(mm(A, factor), factor)


@compiled
def _transitions(drift: Array, diffusion: Array, dt: Array) -> tuple[Array, Array]:
    """Return the matrices and square noise factors, (*batch, T, n, n), without derivatives."""
    ops = backend(dt)
    xp = namespace(dt)
    halvings, h = _halve(drift, dt)
    A, excess, wide_factor = _short_steps(drift, diffusion, h)
    short = _Doubling(
        A=A, excess=excess, noise=compress(wide_factor) * xp.sqrt(h), remaining=halvings
    )

    def double_unfinished(state: _Doubling) -> tuple[_Doubling, Array]:
        unfinished = state.remaining[:, 0, 0] > 0
        A, excess, factor = ops.where_applied(
            unfinished, _double_step, state.A, state.excess, state.noise
        )
        finished = state.remaining <= 1
        return _Doubling(A=A, excess=excess, noise=factor, remaining=state.remaining - 1), finished

    # `where_applied` takes stacks that have a single leading axis.
    stacked = tree_map(lambda x: xp.reshape(x, (-1, *x.shape[-2:])), short)
    whole = ops.iterate(double_unfinished, stacked, _MOST_DOUBLINGS)
    matrices = nan_unless(whole.remaining <= 0, whole.A)
    return xp.reshape(matrices, A.shape), xp.reshape(whole.noise, A.shape)


@compiled
def _transitions_twin(value: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[Array, Array]:
    """Compute the matrices and the noise again in covariance form, for their derivatives.

    The number of doublings is fixed, as reverse mode cannot follow a traced loop that ends early.
    """
    _, value_cov = value
    drift, diffusion, dt, factor = inputs
    xp = namespace(dt)
    halvings, h = _halve(drift, dt)
    A, excess, wide_factor = _short_steps(drift, diffusion, h)
    short = _Doubling(A=A, excess=excess, noise=gram(wide_factor) * h, remaining=halvings)
    zero = constant(0.0, dt)

    def double_unfinished(state: _Doubling) -> tuple[_Doubling, tuple[()]]:
        # A finished step takes part with a matrix of zeros, which adds nothing to its covariance
        # and cannot overflow.
        unfinished = state.remaining > 0
        active = xp.where(unfinished, state.A, zero)
        square, excess = _square(active, xp.where(unfinished, state.excess, zero))
        doubled = _Doubling(
            A=xp.where(unfinished, square, state.A),
            excess=excess,
            noise=state.noise + mm(active, state.noise, active.mT),
            remaining=state.remaining - 1,
        )
        return doubled, ()

    whole, _ = scan(double_unfinished, short, (), _MOST_DOUBLINGS)
    valid = agrees(whole.noise, value_cov, gram(row_norms(factor)))
    return whole.A, nan_unless(valid, whole.noise)


def numbers_held(n: int, shocks: int, steps: int) -> int:
    """Return about the most numbers that `discretise` holds for one model. It has been measured."""
    terms = n + _EXTRA_TAYLOR_TERMS
    wide_factor = n * shocks * (n + _EXTRA_LEGENDRE_TERMS)
    for_all_steps = terms * (n * n + wide_factor) + 16 * n * n
    for_each_step = terms + 3 * wide_factor // 2 + 13 * n * n
    return for_all_steps + steps * for_each_step


def discretise(
    drift: Array, diffusion: Array, dt: Array, closed_form: tuple[Array, Array] | None = None
) -> tuple[Array, Noise]:
    """Return the transition matrices, (*batch, T, n, n), and their noise.

    Parameters
    ----------
    drift : (n, n) or (*batch, 1, n, n)
    diffusion : (n, shocks) or (*batch, 1, n, shocks)
    dt : (*batch, T, 1, 1)
        The lengths of the steps.
    closed_form
        The matrices and the noise factors, if a closed form has given them. They then only get
        their derivatives.
    """
    batch = batch_shape(drift, diffusion, dt, core=3)
    drift = broadcast(drift, (*batch, 1))
    if closed_form is None:
        A, factor = _transitions(detach(drift), detach(diffusion), detach(dt))
    else:
        A, factor = closed_form
    if not tracked((drift, diffusion, dt)):
        return A, Noise(factor=factor, cov=None)
    inputs = (drift, diffusion, dt, factor)
    A, cov = with_derivative((A, gram(factor)), _transitions_twin, inputs, _INACCURATE_STEPS)
    return A, Noise(factor=factor, cov=cov)


def series_for_one_step(drift: Array, diffusion: Array) -> Callable[[float], tuple[Array, Array]]:
    """Return a function that gives the matrix and a noise factor for one step of any length.

    It keeps the Taylor terms from call to call, for lengths that are powers of 2. A batch takes the
    halvings of its fastest member.
    """
    drift = broadcast(drift, (*batch_shape(drift, diffusion, core=3), 1))
    rate = float(namespace(drift).max(_fastest_rate(drift)))

    @functools.lru_cache(maxsize=_KEPT_EXPANSIONS)
    def expansion_for(exponent: int) -> _Expansion:
        return _expansion(drift, diffusion, constant(math.ldexp(1.0, exponent), drift))

    def one_step(dt: float) -> tuple[Array, Array]:
        halvings = math.ceil(math.log2(max(2 * rate * dt, 1.0)))
        if halvings > _MOST_DOUBLINGS:
            raise OverflowError("The step is too long for the drift.")
        h = dt / 2**halvings
        share, exponent = math.frexp(h)  # h = share × 2^exponent
        expansion = expansion_for(exponent)
        weights = [share**j for j in range(expansion.A.shape[-2])]
        A, excess, wide_factor = _summed(expansion, constant([weights], drift))
        factor = compress(wide_factor) * math.sqrt(h)
        for _ in range(halvings):
            A, excess, factor = _double_step(A, excess, factor)
        return A, factor

    return one_step
