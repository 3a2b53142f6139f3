"""The iterated rule: linearise again at the updated mean, until that stays where it is.

Let U(x) be the mean after conditioning the prediction on the observation linearised at x. The rule
looks for a fixed point x = U(x), by the damped iteration

    x ← x + s (U(x) − x),

where the *share* s is at most 1. A *residual* is y less the function's value.
"""

from __future__ import annotations

from collections.abc import Callable

from ..._backend import Array, Record, backend, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    constant,
    epsilon,
    finite_or_zero,
    indicator,
    mm,
    or_one,
    row_norms,
    row_sums,
    tree_where,
    zero_for_nan,
)
from .point import LinearisationPoint
from .rules import Linearisation

MAX_ITERATIONS = 50
"""A step that has not converged after so many iterations draws a warning."""

_ROUNDINGS = 16
"""A state or an entry of y is taken to be off by so many roundings. The value is empirical."""

_RESIDUAL_GROWTH = 2
_RESIDUAL_ALLOWANCE = 2
"""A trial is accepted unless its scaled residual exceeds growth × the last one + allowance.

The values are empirical.
"""

_SHARE_GROWTH = 2
"""The share grows by at most this factor in one iteration."""


class _FixedPointSearch(Record):
    """The state of the iteration, for each series."""

    base: Array
    """(*batch, 1, n). The latest point that was accepted."""
    direction: Array
    """(*batch, 1, n). The full step from there, U(base) − base. It is 0 before the first trial."""
    share: Array
    """(*batch, 1, 1). The share of that step to try next."""
    residual: Array
    """(*batch, 1, m). The residual at the base, with 0 where y is missing."""
    residual_scale: Array
    """(*batch, 1, m). The spread of each entry's terms and noise at the base."""
    converged: Array
    """(*batch, 1, 1). 1 once the series has converged, and else 0."""


def _is_acceptable(search: _FixedPointSearch, residual: Array) -> Array:
    """Mark the series whose trial is not much further from y than their base. NaN is refused."""
    unit = or_one(search.residual_scale)
    at_trial = row_norms(residual / unit)
    at_base = row_norms(search.residual / unit)
    is_near = at_trial <= _RESIDUAL_GROWTH * at_base + _RESIDUAL_ALLOWANCE
    # A trial that is the base itself, as the first is, has nothing to fall back on.
    return is_near | (row_norms(search.direction) == 0)


def find_fixed_point(
    linearise: Callable[[LinearisationPoint], Linearisation],
    update: Callable[[Linearisation], LinearisationPoint],
    predicted: LinearisationPoint,
    y: Array,
) -> tuple[LinearisationPoint, Array]:
    """Return where to linearise, and 1 for the series that have not converged, (*batch, 1, 1).

    `linearise` linearises the observation at a point, and `update` conditions the prediction on
    the result. Only the point's mean moves: it keeps the prediction's spread.

    The share is halved if a trial leaves the function's domain, or takes its value much further
    from y. Full steps can also cycle, so the share follows the secant rule. If the share s of the
    step d leads to a new step whose component along d is r d, then that component would vanish at
    the share s / (1 − r). A step that turns back has r < 0, and so is shortened.
    """
    xp = namespace(y)
    eps = epsilon(y)
    spread = xp.maximum(predicted.std(), predicted.usual)
    unit = or_one(spread)
    one = xp.ones_like(predicted.mean[..., :1])
    present = ~xp.isnan(y)

    def iterate(search: _FixedPointSearch) -> tuple[_FixedPointSearch, Array]:
        x = search.base + search.share * search.direction
        C, d, noise = linearise(predicted._replace(mean=x))
        residual = xp.where(present, y - d - mm(x, C.mT), constant(0.0, y))
        residual_scale = mm(spread, xp.abs(C.mT)) + row_norms(noise).mT
        finite = Linearisation(
            matrix=finite_or_zero(C), offset=finite_or_zero(d), noise=finite_or_zero(noise)
        )
        updated = update(finite)
        direction = updated.mean - x

        # A series has converged if its step is tiny beside the updated spread.
        rounding = _ROUNDINGS * eps * (xp.abs(x) + xp.abs(predicted.mean) + spread)
        tolerance = eps**tolerances.ITERATED_CONVERGED * updated.std() + rounding
        at_rest = xp.all(xp.abs(direction) <= tolerance, axis=-1, keepdims=True)

        # It has also converged if its step no longer shrinks, and rounding can explain that step.
        length = row_norms(direction / unit)
        last_length = row_norms(search.direction / unit)
        y_rounding = row_norms(zero_for_nan(_ROUNDINGS * eps * xp.abs(y) / or_one(residual_scale)))
        floor = eps**tolerances.ITERATED_STALLED + row_norms(rounding / unit) + y_rounding
        stalled = (length >= last_length) & (last_length > 0) & (length < floor)

        rate = row_sums(direction * search.direction / unit**2) / or_one(last_length**2)
        secant_share = search.share / xp.maximum(1 - rate, constant(1 / _SHARE_GROWTH, x))
        accepted = _FixedPointSearch(
            base=x,
            direction=direction,
            share=xp.minimum(one, secant_share),
            residual=residual,
            residual_scale=residual_scale,
            converged=indicator(at_rest | stalled, x),
        )
        refused = search._replace(share=search.share / 2)
        advanced = tree_where(_is_acceptable(search, residual), accepted, refused)
        following = tree_where(search.converged > 0, search, advanced)
        return following, following.converged > 0

    first = _FixedPointSearch(
        base=predicted.mean,
        direction=0 * predicted.mean,
        share=one,
        residual=xp.zeros_like(y),
        residual_scale=xp.zeros_like(y),
        converged=0 * one,
    )
    last = backend(y).iterate(iterate, first, MAX_ITERATIONS)

    # Only a series that has converged takes its last step, which no trial has tested.
    mean = last.base + last.converged * last.direction
    return predicted._replace(mean=mean), 1 - last.converged
