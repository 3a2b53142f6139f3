"""Testing whether a constant model's factors are steady: whether only rounding is left to move.

The blocks S, K, L, E, J and B are those of `passes/factor_pass.py`. Each state is judged in units
of its predicted standard deviation, since the filtered one may go to zero. The tests return boolean
arrays and read no values themselves, so they also serve compiled code.
"""

from __future__ import annotations

from ..._backend import Array, backend, namespace, scan
from ..._linalg.matrices import diagonal, epsilon, indicator, mm, or_one, row_norms, solve_lower
from ..._linalg.ranks import align, predicted_std
from ..._linalg.timelines import last, window
from ..passes.factor_pass import Factors
from ..reduction.plans import Steps

_ROUNDINGS_LEFT = 32
"""Steady factors have at most so many roundings left to move. The value is empirical."""

_ROUNDINGS_REMEMBERED = 64
"""The smoother has forgotten its start if so many roundings are left of it. This is empirical."""

_FAR_FROM_STEADY = 0.01
"""If the innovations' spread has moved by this share in the second half of all steps so far, as
many steps again leave about its fourth power, which is still far above rounding."""


def is_far_from_steady(factors: Factors) -> Array:
    """Tell cheaply, from a stretch without gaps, that another one as long will not be steady."""
    xp = namespace(factors.S)
    half = factors.S.shape[-3] // 2
    final = xp.abs(diagonal(last(factors.S)))
    midway = xp.abs(diagonal(window(factors.S, half - 1, half)))
    return xp.any(xp.abs(final - midway) > _FAR_FROM_STEADY * final)


def find_steady_factors(steps: Steps, factors: Factors) -> tuple[Factors, Array]:
    """Return the last step's factors in a form that can repeat, and whether all sets are steady.

    `factors` covers a stretch without gaps, whose length is a power of two. There are two tests:

    1. The last step has moved L by no more than the tolerance.
    2. What is left to move is within the tolerance too. A small last change does not prove that
       where convergence is slow. But if the second half of the stretch shrinks errors by the factor
       p, and has moved L by δ, then about δ (p + p² + …) = δ p / (1 − p) is left.
    """
    xp = namespace(factors.L)
    length = factors.L.shape[-3]
    half = length // 2
    final = last(factors)
    midway_L = window(factors.L, half - 1, half)
    if midway_L.shape[-1] == 0:  # The reduction has left no state that could move.
        return final, xp.all(xp.isfinite(final.S))

    tolerance = _ROUNDINGS_LEFT * epsilon(midway_L)
    scale = predicted_std(final)
    # Factors of one covariance may differ by a rotation, so they are aligned to be compared.
    previous_L = window(factors.L, length - 2, length - 1)
    rotation, last_change = align(final.L, previous_L, scale, tolerance)
    last_change_is_small = xp.all(last_change <= tolerance)

    def little_is_left() -> Array:
        in_scaled_units = _closed_loop(steps, final) * scale.mT / or_one(scale)
        in_scaled_units = in_scaled_units * indicator(scale > 0, scale)
        # The Frobenius norm bounds p. Adding the tolerance to it avoids a division by zero.
        p = row_norms(row_norms(_power(in_scaled_units, half)).mT)
        allowed = tolerance * (1 - p) / (p + tolerance)
        _, moved = align(final.L, midway_L, scale, allowed)
        return xp.all((moved <= allowed) | (moved == 0))

    # The last step began at the previous L. A repeated step begins at the final L instead, so its
    # backward transition is rotated to match.
    repeatable = final.turned(rotation)
    # The second test costs more, and is skipped if the first has failed.
    is_steady = backend(midway_L).shortcut(
        ~last_change_is_small,
        lambda: last_change_is_small,
        lambda: last_change_is_small & little_is_left(),
    )
    return repeatable, is_steady


def forgets_within(steps: Steps, steady: Factors, length: int) -> Array:
    """Tell whether a backward recursion keeps only rounding of its start after `length` steps.

    The smoother's recursion multiplies by J at each step. The adjoint's, for which the factors have
    no J, multiplies by the closed loop. `length` is a power of two.
    """
    xp = namespace(steady.L)
    scale = predicted_std(steady)
    if steady.J is not None:
        remembered = row_norms(mm(steady.L, _power(steady.J, length)))
        return xp.all(remembered <= _ROUNDINGS_REMEMBERED * epsilon(scale) * scale)

    # Entry (i, j) carries an error of state j to state i. It must be zero if either has no spread.
    carried = xp.abs(_power(_closed_loop(steps, steady), length))
    allowed = epsilon(scale) * scale * indicator(scale.mT > 0, scale)
    return xp.all((carried == 0) | (carried * or_one(scale).mT < allowed))


def _closed_loop(steps: Steps, factors: Factors) -> Array:
    """Return the matrix by which a step carries an error in the (reduced) state forward.

    That is G_s − K S⁻¹ G_y, where G_y and G_s are the rows of G for y and for the state. Without a
    reduction it is the familiar (I − gain C) A. A repair by repeats follows it.
    """
    m = factors.S.shape[-1]
    G_y = steps.G[..., :m, :]
    G_s = steps.G[..., m:, :]
    if factors.kept is not None:
        G_y = G_y * factors.kept.mT
    closed_loop = G_s - mm(factors.K, solve_lower(factors.S, G_y))
    if factors.repair is None:
        return closed_loop
    return closed_loop - mm(factors.repair, steps.C, closed_loop)


def _power(matrix: Array, exponent: int) -> Array:
    """Raise a matrix to an exponent that is a power of two, by squaring."""

    def square(power: Array) -> tuple[Array, tuple[()]]:
        return mm(power, power), ()

    squarings = exponent.bit_length() - 1
    power, _ = scan(square, matrix, (), squarings)
    return power
