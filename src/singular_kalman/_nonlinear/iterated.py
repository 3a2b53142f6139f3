"""The iterated rule: linearise again at the updated mean, until that stays where it is."""

from __future__ import annotations

from collections.abc import Callable

from .._backend import Array, backend, namespace
from .._linalg.matrices import constant, epsilon, indicator, or_one, row_norms
from .around import Around

LIMIT = 50


def settle(update: Callable[[Around], Around], ahead: Around) -> tuple[Around, Array]:
    """Return where to linearise, and 1 for the series that have not converged.

    `update` conditions the prediction `ahead` on the observation as linearised at a point. Full
    steps can cycle, so a step that turns back on the last one is shortened, by the secant rule.
    """
    xp, eps = namespace(ahead.mean), epsilon(ahead.mean)
    spread, one = xp.maximum(ahead.std(), ahead.usual), xp.ones_like(ahead.mean[..., :1])

    def step(carry: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        x, earlier, share, done = carry
        after = update(ahead._replace(mean=x))
        change = after.mean - x
        rounding = 16 * eps * (xp.abs(x) + xp.abs(ahead.mean) + spread)
        still = xp.all(
            ~(xp.abs(change) > eps**0.6 * after.std() + rounding), axis=-1, keepdims=True
        )
        now = change / or_one(spread)
        size, before = row_norms(now), row_norms(earlier)
        stalled = (
            (size >= before)
            & (before > 0)
            & (size < eps**0.4 + row_norms(rounding / or_one(spread)))
        )
        rate = xp.sum(now * earlier, axis=-1, keepdims=True) / or_one(before**2)
        share = xp.minimum(one, share / xp.maximum(1 - rate, constant(0.5, x)))
        x, done = x + (1 - done) * share * change, xp.maximum(done, indicator(still | stalled, x))
        return (x, now, share, done), done > 0

    x, _, _, done = backend(one).iterate(step, (ahead.mean, 0 * ahead.mean, one, 0 * one), LIMIT)
    return ahead._replace(mean=x), 1 - done
