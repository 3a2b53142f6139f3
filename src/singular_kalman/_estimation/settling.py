"""Freezing the factors of a constant model, once all that they have left to move is rounding."""

from __future__ import annotations

from .._backend import Array, backend, namespace, scan
from .._linalg.factors import align
from .._linalg.matrices import epsilon, indicator, mm, or_one, row_norms
from .._linalg.timelines import last, window
from .._reduction.plans import Steps
from .step import Factors, closed_loop

HORIZON = 256
"""In compiled code, the number of steps within which a frozen filter must forget its start."""


def forgets_soon(steps: Steps, frozen: Factors) -> Array:
    """Tell whether, after `HORIZON` steps, a covariance keeps only rounding of its start."""
    xp, scale = namespace(frozen.L), frozen.predicted_std()
    power, _ = scan(
        lambda M: (mm(M, M), ()), closed_loop(steps, frozen), (), HORIZON.bit_length() - 1
    )
    return xp.all(mm(xp.abs(power), scale) < epsilon(scale) ** 0.5 * scale)


def try_to_freeze(steps: Steps, start: Array, f: Factors) -> tuple[Factors, Array]:
    """Return the last step's factors in a form that can repeat, and whether they may.

    `f` covers a stretch that began at the factor `start`, and whose length is a power of two.
    A small last change proves nothing where convergence is slow. But if the stretch shrinks
    errors by p and moved the factor by δ, then about δ p / (1 − p) is left. Each component
    is judged by its predicted spread, since the filtered one may go to zero.
    """
    xp, length, final = namespace(start), f.L.shape[-3], last(f)
    if start.shape[-1] == 0:
        return final, xp.all(xp.isfinite(final.S))
    tolerance, scale = 32 * epsilon(start), final.predicted_std()
    previous = window(f.L, length - 2, length - 1)
    turn, change = align(final.L, previous, scale, tolerance)

    def little_is_left() -> Array:
        M = closed_loop(steps, final) * scale.mT / or_one(scale) * indicator(scale > 0, scale)
        M, _ = scan(lambda M: (mm(M, M), ()), M, (), length.bit_length() - 1)
        shrink = row_norms(row_norms(M).mT)
        allowed = tolerance * (1 - shrink) / (shrink + tolerance)
        moved = align(final.L, start, scale, allowed)[1]
        return xp.all((moved <= allowed) | (moved == 0))

    still = xp.all(change <= tolerance)
    return final.rebased(turn), backend(start).shortcut(
        ~still, lambda: still, lambda: still & little_is_left()
    )
