"""The iterated rule: linearise again at the updated mean, until that stays where it is."""

from __future__ import annotations

from collections.abc import Callable

from ..._backend import Array, backend, namespace, tree_map
from ..._linalg.matrices import (
    constant,
    epsilon,
    finite_or_zero,
    indicator,
    mm,
    or_one,
    row_norms,
    row_sums,
    zero_for_nan,
)
from .equations import Arrays, Linear
from .point import Around

LIMIT = 50


def settle(
    linearise: Callable[[Around], Linear],
    update: Callable[[Linear], Around],
    ahead: Around,
    y: Array,
) -> tuple[Around, Array]:
    """Return where to linearise, and 1 for the series that have not converged.

    `update` conditions the prediction `ahead` on a linearised observation. A step is halved if it
    leaves the function's domain, or takes its value much further from y. Full steps can also
    cycle, so one that turns back on the last is shortened, by the secant rule.
    """
    xp, eps = namespace(y), epsilon(y)
    spread, one = xp.maximum(ahead.std(), ahead.usual), xp.ones_like(ahead.mean[..., :1])
    unit, present = or_one(spread), ~xp.isnan(y)

    def step(carry: Arrays) -> tuple[Arrays, Array]:
        base, earlier, share, was_missed, was_size, done = carry
        x = base + share * earlier
        found = linearise(ahead._replace(mean=x))
        missed = xp.where(present, y - found.offset - mm(x, found.matrix.mT), constant(0.0, y))
        near = (
            row_norms(missed / or_one(was_size)) <= 2 * row_norms(was_missed / or_one(was_size)) + 2
        )
        near = near | (row_norms(earlier) == 0)
        after = update(Linear(*tree_map(finite_or_zero, found)))
        change, rounding = after.mean - x, 16 * eps * (xp.abs(x) + xp.abs(ahead.mean) + spread)
        still = xp.all(xp.abs(change) <= eps**0.6 * after.std() + rounding, axis=-1, keepdims=True)
        now, before = row_norms(change / unit), row_norms(earlier / unit)
        size = mm(spread, xp.abs(found.matrix.mT)) + row_norms(found.noise).mT
        blur = row_norms(zero_for_nan(16 * eps * xp.abs(y) / or_one(size)))
        stalled = (
            (now >= before) & (before > 0) & (now < eps**0.4 + row_norms(rounding / unit) + blur)
        )
        rate = row_sums(change * earlier / unit**2) / or_one(before**2)
        longer = xp.minimum(one, share / xp.maximum(1 - rate, constant(0.5, x)))
        onward = (x, change, longer, missed, size, indicator(still | stalled, x))
        back = (base, earlier, share / 2, was_missed, was_size, done)
        new = tree_map(lambda a, b: xp.where(near, a, b), onward, back)
        new = tree_map(lambda a, b: xp.where(done > 0, b, a), new, carry)
        return new, new[-1] > 0

    start = (ahead.mean, 0 * ahead.mean, one, xp.zeros_like(y), xp.zeros_like(y), 0 * one)
    base, change, *_, done = backend(y).iterate(step, start, LIMIT)
    return ahead._replace(mean=base + done * change), 1 - done
