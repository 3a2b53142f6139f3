"""Matrix products with about twice the digits of the dtype.

A *doubled* matrix is the unevaluated sum of two ordinary ones: its rounded value, and what the
rounding has left out. The additions and subtractions here that look as if they cancel recover
rounding errors, so they must not be simplified or reordered.
"""

from __future__ import annotations

import math

from .._backend import Array, Record, namespace, scan
from .matrices import decompose, epsilon, hstack, mm, vstack


class Doubled(Record):
    """The stack of matrices `value + rest`."""

    value: Array
    """(..., rows, columns), rounded to the dtype."""
    rest: Array
    """(..., rows, columns), what the rounding of `value` has left out."""


def doubled(x: Array) -> Doubled:
    """Take an ordinary matrix as exact."""
    return Doubled(value=x, rest=namespace(x).zeros_like(x))


def side_by_side(left: Doubled, right: Doubled) -> Doubled:
    """Return the matrix [left right]."""
    return Doubled(value=hstack([left.value, right.value]), rest=hstack([left.rest, right.rest]))


def _halves(x: Array) -> tuple[Array, Array]:
    """Split x into high + low, with half the bits each, so that products of halves are exact."""
    bits = 1 - math.log2(epsilon(x))
    shifted = x * 2.0 ** math.ceil(bits / 2) + x
    high = shifted - (shifted - x)
    return high, x - high


def product(left: Doubled, right: Doubled) -> Doubled:
    """Multiply two doubled matrices.

    With each value split into halves, the product is

        A_high B_high + A_high B_low + A_low B_high + (A_low B_low + A B_rest + A_rest B).

    The bracket is about ε times the whole, so ordinary arithmetic is enough for it. The other three
    are summed one outer product at a time. Each such term is exact, and is cut into a coarse part,
    which is summed without error, and a tiny remainder, which joins the bracket.
    """
    A = left.value
    B = right.value
    xp = namespace(A)
    A_high, A_low = _halves(A)
    B_high, B_low = _halves(B)

    # Adding and subtracting a number that exceeds all partial sums rounds a term to that number's
    # last bit. On so coarse a grid, the sums are exact.
    ceiling = 4 * mm(xp.abs(A_high), xp.abs(B_high))

    def add_outer_product(
        sums: tuple[Array, Array], column: Array, row: Array
    ) -> tuple[tuple[Array, Array], tuple[()]]:
        large, small = sums
        term = column * row
        coarse = (ceiling + term) - ceiling
        return (large + coarse, small + (term - coarse)), ()

    bracket = mm(A_low, B_low) + mm(A, right.rest) + mm(left.rest, B)
    columns = hstack([A_high, A_high, A_low]).mT
    rows = vstack([B_high, B_low, B_high])
    (large, small), _ = scan(
        add_outer_product,
        (xp.zeros_like(ceiling), bracket),
        (columns[..., None], rows[..., None, :]),
        rows.shape[-2],
    )
    value = large + small
    return Doubled(value=value, rest=small - (value - large))


def factor_of_sum(left: Doubled, right: Doubled) -> Doubled:
    """Return a square factor of the sum of two covariances, given their square factors.

    The result is [left right] Q, with Q from the QR decomposition of [left right]ᵀ. Q needs no
    extra digits, since its rounding changes each variance by only a rounding of that variance.
    """
    both = side_by_side(left, right)
    Q, _ = decompose("qr", both.value.mT)
    return product(both, doubled(Q))
