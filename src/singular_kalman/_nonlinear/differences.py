"""Jacobians by central differences, in any units and at any level.

A complex step would be exact, but fails silently on `abs`, `hypot` and `arctan2`.
"""

from __future__ import annotations

import math

from .._backend import Array, detach, glance, namespace
from .._linalg.matrices import constant, epsilon, eye, indicator, or_one, zero_for_nan
from .._reduction.scales import first_positive
from .around import Around
from .functions import Bound

_RUNGS = 9


def in_front(rows: Array) -> Array:
    """Turn the rows of matrices into a stack of rows, so that a function sees one more axis."""
    return namespace(rows).moveaxis(rows, -2, 0)[..., None, :]


def behind(stack: Array) -> Array:
    """Undo that."""
    return namespace(stack).moveaxis(stack[..., 0, :], 0, -2)


def _central(f: Bound, x: Array, u: Array | None, steps: Array) -> tuple[Array, Array]:
    """Return the transposed slopes over a row of steps, and their rounding error."""
    xp, n = namespace(x), x.shape[-1]
    shifts = steps * eye(n, x)
    ends = xp.concat([x + shifts, x - shifts], axis=-2)
    values = behind(detach(f(in_front(ends), u)))
    upper, lower, width = values[..., :n, :], values[..., n:, :], ((x + steps) - (x - steps)).mT
    return f.wrapped(upper - lower) / width, epsilon(x) * xp.abs(upper) / width


def _on_a_ladder(f: Bound, x: Array, u: Array | None, top: Array) -> Array:
    """Take ever smaller steps, and for each slope the one that the next confirms best."""
    xp, ratio = namespace(x), epsilon(x) ** (1 / 8)
    rungs = constant([ratio**k for k in range(_RUNGS)], x)
    slopes, rounding = _central(f, x, u, top * xp.reshape(rungs, (_RUNGS, *(1,) * top.ndim)))
    own = slopes[:-1, ...]
    error = (xp.abs(own - slopes[1:, ...]) + rounding[:-1, ...]) / xp.abs(own)
    error = xp.where(error < 1 / 8, error, constant(math.inf, x))
    best = (error == xp.min(error, axis=0)) & xp.isfinite(error)
    chosen = xp.sum(xp.where(best, own, constant(0.0, x)), axis=0)
    # A slope that no two steps agree on is zero, as that of x³ is, unless no step gives one.
    nowhere = xp.where(xp.any(xp.isfinite(slopes), axis=0), constant(0.0, x), constant(math.nan, x))
    return chosen / or_one(xp.sum(indicator(best, x), axis=0)) + nowhere


def by_differences(f: Bound, around: Around, u: Array | None) -> Array:
    """Return the Jacobian at the mean, whose error is rounding to about the power 2/3.

    A function is taken to be nearly linear over the spread σ, which gives the step
    ∛(ε σ² (|x| + σ)). Where that is not small beside both x and the true spread, or where the
    state is flat, the function may bend sooner or later, and the step is searched for.
    """
    x, std = around.mean, around.std()
    xp, eps, size = namespace(x), epsilon(x), around.size()
    spread = first_positive(xp.maximum(std, eps**0.25 * size), around.usual)
    steps = spread * (eps * (size / spread + 1)) ** (1 / 3)
    is_known = std == 0
    safe = (steps <= eps**0.22 * xp.minimum(xp.abs(x), 32 * std)) | is_known
    if around.flat is not None:
        flat, guessed = around.reached(), size > around.usual
        top = eps ** (1 / 3) * xp.where(
            guessed, size, first_positive(around.usual) / math.sqrt(eps)
        )
        steps, safe, is_known = xp.where(flat, top, steps), safe & ~flat, is_known & ~flat
    slopes = _central(f, x, u, steps)[0]
    # The slope in a state that is known does not count, and it may lie at the domain's edge.
    slopes = xp.where(is_known.mT, zero_for_nan(slopes), slopes)
    safe = safe.mT & xp.isfinite(slopes)
    return (slopes if glance(safe) else xp.where(safe, slopes, _on_a_ladder(f, x, u, steps))).mT
