"""Jacobians by central differences, in any units and at any level.

A complex step would be exact, but fails silently on `abs`, `hypot` and `arctan2`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._backend import Array, all_true_if_cheap, detach, namespace
from ..._kalman.reduction.scales import first_positive
from ..._linalg.matrices import (
    constant,
    epsilon,
    eye,
    finite_or_zero,
    indicator,
    mm,
    move_axis,
    zero_for_nan,
)
from .point import Around
from .prepared import Bound
from .user_errors import attempt

_RUNGS: tuple[tuple[int, ...], ...] = ((-1, 1, -2, 2), (-3, 3, -4, 4, -5, -6))
"""The other steps that are tried, as powers of ε^(−1/8). Each group takes one call."""


def in_front(rows: Array) -> Array:
    """Turn the rows of matrices into a stack of rows, so that a function sees one more axis."""
    return move_axis(rows, -2, 0)[..., None, :]


def behind(stack: Array) -> Array:
    """Undo that."""
    return move_axis(stack[..., 0, :], 0, -2)


class Slopes(NamedTuple):
    """Transposed Jacobians for each length of step, and the values that they came from."""

    slopes: Array
    rounding: Array
    above: Array
    below: Array


def _central(f: Bound, x: Array, u: Array | None, steps: Array, lengths: Sequence[float]) -> Slopes:
    xp, n = namespace(x), x.shape[-1]
    shifts = xp.reshape(constant(lengths, x), (-1, *(1,) * steps.ndim)) * (steps * eye(n, x))
    upper, lower = x + shifts, x - shifts
    values = behind(detach(f(in_front(xp.concat([upper, lower], axis=-2)), u)))
    above, below = values[..., :n, :], values[..., n:, :]
    width = xp.sum(upper - lower, axis=-1, keepdims=True)
    slopes = f.wrapped(above - below) / width
    # f rounds what it makes of x too, which steps of a few roundings can hide by chance.
    terms = xp.abs(above) + mm(xp.abs(x), xp.abs(finite_or_zero(slopes)))
    return Slopes(slopes=slopes, rounding=epsilon(x) * terms / width, above=above, below=below)


def _with_error(found: Slopes, i: int) -> tuple[Array, Array]:
    """The next, shorter step shows a slope's error, from curvature or from rounding inside f."""
    slopes, rounding, _, _ = found
    return slopes[i, ...], abs(slopes[i, ...] - slopes[i + 1, ...]) + rounding[i, ...]


def _searched(
    over: Callable[[Sequence[float]], Slopes],
    slopes: Array,
    error: Array,
    will_do: Callable[[Array, Array], Array],
) -> Array:
    """Replace the slopes that will not do by those of the step with the least relative error."""
    xp, ratio = namespace(slopes), epsilon(slopes) ** (-1 / 8)

    def on(rungs: tuple[int, ...]) -> Slopes:
        return over([ratio**k / shorter for k in rungs for shorter in (1, math.e)])

    for rungs in _RUNGS:
        if all_true_if_cheap(settled := will_do(slopes, error)):
            break
        if isinstance(found := attempt(on, rungs), Exception):  # a long step has left f's domain
            found = on(rungs := tuple(k for k in rungs if k < 0))
        for i, k in enumerate(rungs):
            new, its = _with_error(found, 2 * i)
            sure, was_sure = 8 * its < xp.abs(new), 8 * error < xp.abs(slopes)
            # Where no step is sure of a slope it is about zero, as that of x³ is.
            finer = its * xp.abs(slopes) < error * xp.abs(new)
            better = xp.where(was_sure, finer, sure | (its < error))
            if k > 0:  # a long step may see another slope altogether
                better = better & (xp.abs(new - slopes) <= 4 * error) | (sure & (slopes == 0))
            better = (better | (xp.isfinite(its) & ~xp.isfinite(error))) & ~settled
            slopes, error = xp.where(better, new, slopes), xp.where(better, its, error)
    return slopes


def by_differences(f: Bound, around: Around, u: Array | None, search: bool = True) -> Array:
    """Return the Jacobian at the mean, whose error is rounding to about the power 2/3.

    A function is taken to be nearly linear over the spread σ, which gives the step
    ∛(ε σ² (|x| + σ)). Where that proves wrong, as under a vague prior or beside a large value,
    a better step is searched for.
    """
    x, std = around.mean, around.std()
    xp, eps, size = namespace(x), epsilon(x), around.size()
    flat = std < 0 if around.flat is None else around.reached()
    spread = xp.where(flat, xp.maximum(size, around.usual), xp.maximum(std, eps**0.25 * size))
    spread, flat, is_known = first_positive(spread, around.usual), flat.mT, ((std == 0) & ~flat).mT
    over = functools.partial(_central, f, x, u, spread * (eps * (size / spread + 1)) ** (1 / 3))
    found = over([1.0, 1 / math.e, eps**-0.25] if search else [1.0])
    # The slope in a state that is known does not count, and it may lie at the domain's edge.
    slopes = xp.where(is_known, zero_for_nan(found.slopes[0, ...]), found.slopes[0, ...])
    if not search:
        return slopes.mT
    # A slope of 0 may be one that rounding has swallowed, unless f stays level over a long step.
    # On one side alone, it is beside a kink.
    up, down = (side[2, ...] == side[0, ...] for side in (found.above, found.below))
    idle = is_known | ((slopes == 0) & ((up != down) | (up & ~flat)))
    share = eps ** (1 / 3 + indicator(flat, x) / 6)  # a flat state may be very far off

    def will_do(slopes: Array, error: Array) -> Array:
        """A slope needs half the digits, or a third if it adds little to its output's spread."""
        whole = xp.sum(finite_or_zero(xp.abs(slopes)) * spread.mT, axis=-2, keepdims=True)
        slight = error * spread.mT <= math.sqrt(eps) * whole
        return idle | (slight & (error < share * xp.abs(slopes)))

    return _searched(over, slopes, _with_error(found, 0)[1], will_do).mT
