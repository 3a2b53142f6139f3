"""Arithmetic with twice the digits. A number is a pair: its rounded value, and the rest."""

from __future__ import annotations

import math

from .._backend import Array, namespace, scan
from .matrices import decompose, epsilon, hstack, mm, vstack

Pair = tuple[Array, Array]


def doubled(x: Array) -> Pair:
    return x, namespace(x).zeros_like(x)


def _halves(x: Array) -> Pair:
    """Split x into parts with half the digits each, so that their products are exact."""
    shifted = x * 2.0 ** math.ceil((1 - math.log2(epsilon(x))) / 2) + x
    high = shifted - (shifted - x)
    return high, x - high


def product(left: Pair, right: Pair) -> Pair:
    """Multiply two matrices."""
    xp, (A, rest_of_A), (B, rest_of_B) = namespace(left[0]), left, right
    (high_A, low_A), (high_B, low_B) = _halves(A), _halves(B)
    ceiling = 4 * mm(xp.abs(high_A), xp.abs(high_B))

    def add(sums: Pair, column: Array, row: Array) -> tuple[Pair, tuple[()]]:
        term = column * row
        coarse = (ceiling + term) - ceiling  # on a grid on which sums are exact
        return (sums[0] + coarse, sums[1] + (term - coarse)), ()

    start = xp.zeros_like(ceiling), mm(low_A, low_B) + mm(A, rest_of_B) + mm(rest_of_A, B)
    columns, rows = hstack([high_A, high_A, low_A]).mT, vstack([high_B, low_B, high_B])
    (large, small), _ = scan(add, start, (columns[..., None], rows[..., None, :]), rows.shape[-2])
    value = large + small
    return value, small - (value - large)


def compressed(left: Pair, right: Pair) -> Pair:
    """Return a square factor of the sum of two covariances, given their square factors.

    The rotation needs no more digits: its rounding changes each variance by only its own.
    """
    both = hstack([left[0], right[0]]), hstack([left[1], right[1]])
    return product(both, doubled(decompose("qr", both[0].mT)[0]))
