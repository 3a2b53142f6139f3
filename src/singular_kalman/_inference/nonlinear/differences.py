"""Jacobians by central differences, in any units and at any level of the states.

The *slope* of output j in state i is (f_j(x + h e_i) − f_j(x − h e_i)) / 2h. Within this file,
slopes are held as the transposed Jacobian, (..., n, rows), since the shifted states are rows.

A complex step would be exact, but fails silently on `abs`, `hypot` and `arctan2`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._backend import Array, all_true_if_cheap, detach, namespace
from ..._kalman.reduction.scales import first_positive
from ..._linalg import tolerances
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
from .point import LinearisationPoint, flat_states
from .prepared import PreparedFunction
from .user_errors import attempt

_RUNGS: tuple[tuple[int, ...], ...] = ((-1, 1, -2, 2), (-3, 3, -4, 4, -5, -6))
"""The ladder of other steps to try. Rung k multiplies the first step by the k-th power of a ratio.

Each group takes one call of the function. The choice of rungs is empirical.
"""

_SHORTER = math.e
"""Each step is paired with one that is shorter by this factor, which shows the slope's error."""

_SIGNIFICANT = 8
"""A slope is significant if it exceeds its error by this factor. The value is empirical."""

_CONSISTENT = 4
"""A longer step may change a slope by so many times that slope's error. The value is empirical."""


def evaluate_at_rows(f: PreparedFunction, points: Array, u: Array | None) -> Array:
    """Map several points of each series, (*batch, k, n), to their values, (*batch, k, rows).

    The function sees the k points along a new first axis. So the batch axes stay next to the last,
    where they meet those of the inputs and of any array that the function closes over.
    """
    stack = move_axis(points, -2, 0)[..., None, :]
    return move_axis(f(stack, u)[..., 0, :], 0, -2)


class DifferenceQuotients(NamedTuple):
    """Central differences for several lengths of step. Each array is (lengths, ..., n, rows)."""

    slopes: Array
    rounding: Array
    """An estimate of each slope's error from rounding."""
    above: Array
    """The values f(x + h e_i)."""
    below: Array
    """The values f(x − h e_i)."""

    def error(self, index: int) -> Array:
        """Estimate the error of the slopes at `index` from those of the next, shorter step.

        The two differ through curvature, and through rounding inside the function.
        """
        change = abs(self.slopes[index, ...] - self.slopes[index + 1, ...])
        return change + self.rounding[index, ...]


def _central_differences(
    f: PreparedFunction, x: Array, u: Array | None, steps: Array, lengths: Sequence[float]
) -> DifferenceQuotients:
    """Take differences at x with each state's step, (..., 1, n), times each of the `lengths`."""
    xp = namespace(x)
    n = x.shape[-1]
    multiples = xp.reshape(constant(lengths, x), (-1,) + (1,) * steps.ndim)
    shifts = multiples * (steps * eye(n, x))
    upper = x + shifts
    lower = x - shifts
    values = detach(evaluate_at_rows(f, xp.concat([upper, lower], axis=-2), u))
    above = values[..., :n, :]
    below = values[..., n:, :]

    # The width is measured between the rounded points, so their rounding adds no error.
    width = xp.sum(upper - lower, axis=-1, keepdims=True)
    slopes = f.wrapped(above - below) / width

    # The function also rounds the terms that it makes of x, which may be larger than its value.
    # Steps of only a few roundings can hide that by chance.
    magnitude = xp.abs(above) + mm(xp.abs(x), xp.abs(finite_or_zero(slopes)))
    rounding = epsilon(x) * magnitude / width
    return DifferenceQuotients(slopes=slopes, rounding=rounding, above=above, below=below)


def _is_better(new: Array, new_error: Array, old: Array, old_error: Array, longer: bool) -> Array:
    """Mark the new slopes that should replace the old. `longer` says that their step is longer."""
    xp = namespace(old)
    new_is_significant = _SIGNIFICANT * new_error < xp.abs(new)
    old_is_significant = _SIGNIFICANT * old_error < xp.abs(old)
    has_less_relative_error = new_error * xp.abs(old) < old_error * xp.abs(new)

    # A slope that no step finds significant is about zero, as that of x³ is at 0. Its relative
    # error means nothing, so the absolute errors decide.
    better = xp.where(
        old_is_significant, has_less_relative_error, new_is_significant | (new_error < old_error)
    )
    if longer:
        # A long step may see another slope altogether. So it must agree with the old slope, unless
        # that was exactly 0, as when rounding has swallowed it.
        agrees = xp.abs(new - old) <= _CONSISTENT * old_error
        better = (better & agrees) | (new_is_significant & (old == 0))
    return better | (xp.isfinite(new_error) & ~xp.isfinite(old_error))


def _search_steps(
    differences: Callable[[Sequence[float]], DifferenceQuotients],
    slopes: Array,
    error: Array,
    is_accurate: Callable[[Array, Array], Array],
) -> Array:
    """Replace each slope that is not accurate by the best one on a ladder of other steps.

    `differences` takes multiples of the first step, and `is_accurate` takes slopes and errors.
    """
    xp = namespace(slopes)
    ratio = epsilon(slopes) ** tolerances.DIFFERENCE_LADDER

    def differences_on(rungs: tuple[int, ...]) -> DifferenceQuotients:
        lengths = []
        for rung in rungs:
            lengths += [ratio**rung, ratio**rung / _SHORTER]
        return differences(lengths)

    for group in _RUNGS:
        accurate = is_accurate(slopes, error)
        if all_true_if_cheap(accurate):
            break
        rungs = group
        quotients = attempt(differences_on, rungs)
        if isinstance(quotients, Exception):
            # A long step has left the function's domain, so only the short ones are tried.
            rungs = tuple(rung for rung in group if rung < 0)
            quotients = differences_on(rungs)
        for i, rung in enumerate(rungs):
            new = quotients.slopes[2 * i, ...]
            new_error = quotients.error(2 * i)
            replace = _is_better(new, new_error, slopes, error, longer=rung > 0) & ~accurate
            slopes = xp.where(replace, new, slopes)
            error = xp.where(replace, new_error, error)
    return slopes


def _is_really_zero(slopes: Array, quotients: DifferenceQuotients, is_flat: Array) -> Array:
    """Mark the slopes of exactly 0 that are not a small slope which rounding has swallowed.

    `quotients` has the first step at index 0, and a far longer one at index 2. A zero is real if
    the function stays level over the long step. If it does so on one side alone, the state is
    beside a kink. Level on both sides does not convince for a flat state, which may be very far
    from its guess.
    """
    level_above = quotients.above[2, ...] == quotients.above[0, ...]
    level_below = quotients.below[2, ...] == quotients.below[0, ...]
    beside_kink = level_above != level_below
    return (slopes == 0) & (beside_kink | (level_above & ~is_flat))


def jacobian_by_differences(
    f: PreparedFunction, point: LinearisationPoint, u: Array | None, search: bool = True
) -> Array:
    """Return the Jacobian at the point's mean, (..., rows, n), with an error of about ε^⅔ at best.

    The function is taken to be nearly linear over a state's spread σ. A step h then has the
    relative errors (h / σ)² from curvature and ε (|x| + σ) / h from rounding, which balance at

        h = ∛(ε σ² (|x| + σ)).

    That can prove wrong, as under a vague prior or beside a large value. With `search`, each
    slope's error is estimated, and a better step is looked for where the error is too large.
    """
    x = point.mean
    xp = namespace(x)
    eps = epsilon(x)
    std = point.std()
    magnitude = point.magnitude()
    # No spread is negative, so `std < 0` marks no state.
    is_flat = std < 0 if point.flat is None else flat_states(point.flat)

    spread_if_flat = xp.maximum(magnitude, point.usual)
    spread_if_proper = xp.maximum(std, eps**tolerances.DIFFERENCE_LEAST_SPREAD * magnitude)
    spread = first_positive(xp.where(is_flat, spread_if_flat, spread_if_proper), point.usual)
    steps = spread * (eps * (magnitude / spread + 1)) ** tolerances.DIFFERENCE_STEP
    differences = functools.partial(_central_differences, f, x, u, steps)

    lengths = [1.0]
    if search:
        lengths += [1 / _SHORTER, eps**tolerances.DIFFERENCE_LONG_STEP]
    quotients = differences(lengths)

    # The slope in an exactly known state does not count, and such a state may lie at the edge of
    # the function's domain.
    is_known = ((std == 0) & ~is_flat).mT
    first_slopes = quotients.slopes[0, ...]
    slopes = xp.where(is_known, zero_for_nan(first_slopes), first_slopes)
    if not search:
        return slopes.mT

    needs_no_search = is_known | _is_really_zero(slopes, quotients, is_flat.mT)
    extra_digits = indicator(is_flat.mT, x) * tolerances.SLOPE_ERROR_EXTRA_IF_FLAT
    relative_tolerance = eps ** (tolerances.SLOPE_ERROR + extra_digits)

    def is_accurate(slopes: Array, error: Array) -> Array:
        """A slope needs half the digits, or a third if it adds little to its output's spread."""
        output_spread = xp.sum(finite_or_zero(xp.abs(slopes)) * spread.mT, axis=-2, keepdims=True)
        harmless = error * spread.mT <= eps**tolerances.SLOPE_ERROR_IN_OUTPUT * output_spread
        return needs_no_search | (harmless & (error < relative_tolerance * xp.abs(slopes)))

    return _search_steps(differences, slopes, quotients.error(0), is_accurate).mT
