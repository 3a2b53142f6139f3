"""Jacobians by central differences, in any units and at any level.

A complex step would be exact, but fails silently on `abs`, `hypot` and `arctan2`.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from .._backend import Array, detach, glance, namespace
from .._linalg.matrices import (
    constant,
    epsilon,
    eye,
    finite_or_zero,
    indicator,
    move_axis,
    zero_for_nan,
)
from .._reduction.scales import first_positive
from .around import Around
from .functions import Bound

_RUNGS = ((-1, 1, -2, 2), (-3, 3, -4, 4, -5, -6))
"""The other steps that are tried, as powers of ε^(−1/8). Each group takes one call."""


def in_front(rows: Array) -> Array:
    """Turn the rows of matrices into a stack of rows, so that a function sees one more axis."""
    return move_axis(rows, -2, 0)[..., None, :]


def behind(stack: Array) -> Array:
    """Undo that."""
    return move_axis(stack[..., 0, :], 0, -2)


def _central(f: Bound, x: Array, u: Array | None, steps: Array) -> tuple[Array, Array]:
    """Return the transposed slopes over a row of steps, and their errors.

    A shorter step shows those, whether they come from curvature or from rounding inside f.
    """
    xp, n = namespace(x), x.shape[-1]
    shifts = steps * eye(n, x)
    shifts = xp.concat([shifts, shifts / math.e], axis=-2)
    upper, lower = x + shifts, x - shifts
    values = behind(detach(f(in_front(xp.concat([upper, lower], axis=-2)), u)))
    width = xp.sum(upper - lower, axis=-1, keepdims=True)
    both = f.wrapped(values[..., : 2 * n, :] - values[..., 2 * n :, :]) / width
    slopes, rounding = both[..., :n, :], epsilon(x) * xp.abs(values[..., :n, :]) / width[..., :n, :]
    return slopes, xp.abs(slopes - both[..., n:, :]) + rounding


def _are_good(slopes: Array, error: Array, spread: Array, share: Array) -> Array:
    """A slope needs half the digits. If it adds little to the spread, it may be off by a share."""
    xp, eps, size = namespace(slopes), epsilon(slopes), abs(slopes)
    whole = xp.sum(finite_or_zero(size) * spread, axis=-2, keepdims=True)
    slight = error * spread <= math.sqrt(eps) * whole
    return slight & ((error <= share * size) | (size <= error)) & (whole > 0)


def _searched(
    f: Bound,
    x: Array,
    u: Array | None,
    steps: Array,
    slopes: Array,
    error: Array,
    will_do: Callable[[Array, Array], Array],
) -> Array:
    """Replace the slopes that are not good by those of the step with the least relative error."""
    xp, ratio = namespace(x), epsilon(x) ** (-1 / 8)
    settled = will_do(slopes, error)
    for rungs in _RUNGS:
        if glance(settled):
            break
        lengths = xp.reshape(constant([ratio**k for k in rungs], x), (-1, *(1,) * steps.ndim))
        tried = _central(f, x, u, lengths * steps)
        for i, k in enumerate(rungs):
            new, its = tried[0][i, ...], tried[1][i, ...]
            sure, was_sure = 8 * its < xp.abs(new), 8 * error < xp.abs(slopes)
            # Where no step is sure of a slope it is about zero, as that of x³ is.
            better = xp.where(
                was_sure, its * xp.abs(slopes) < error * xp.abs(new), sure | (its < error)
            )
            if k > 0:  # a long step may see another slope altogether
                better = better & (xp.abs(new - slopes) <= 4 * error) | (sure & (slopes == 0))
            better = (better | (xp.isfinite(its) & ~xp.isfinite(error))) & ~settled
            slopes, error = xp.where(better, new, slopes), xp.where(better, its, error)
        settled = will_do(slopes, error)
    return slopes


def by_differences(f: Bound, around: Around, u: Array | None, search: bool = True) -> Array:
    """Return the Jacobian at the mean, whose error is rounding to about the power 2/3.

    A function is taken to be nearly linear over the spread σ, which gives the step
    ∛(ε σ² (|x| + σ)). Where that proves wrong, as under a vague prior or beside a large value,
    a better step is searched for.
    """
    x, std = around.mean, around.std()
    xp, eps, size, is_known = namespace(x), epsilon(x), around.size(), std == 0
    spread, share = xp.maximum(std, eps**0.25 * size), eps ** (1 / 3)
    if around.flat is not None:
        flat = around.reached()
        share = share * eps ** (indicator(flat.mT, x) / 6)  # the state may be very far off
        spread, is_known = xp.where(flat, xp.maximum(size, around.usual), spread), is_known & ~flat
    spread = first_positive(spread, around.usual)
    steps = spread * (eps * (size / spread + 1)) ** (1 / 3)
    slopes, error = _central(f, x, u, steps)
    # The slope in a state that is known does not count, and it may lie at the domain's edge.
    slopes = xp.where(is_known.mT, zero_for_nan(slopes), slopes)

    def will_do(slopes: Array, error: Array) -> Array:
        return is_known.mT | _are_good(slopes, error, spread.mT, share)

    if search:
        slopes = _searched(f, x, u, steps, slopes, error, will_do)
    return slopes.mT
