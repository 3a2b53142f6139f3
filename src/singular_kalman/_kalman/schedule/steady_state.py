"""Freezing the factors of a constant model, once all that they have left to move is rounding."""

from __future__ import annotations

from ..._backend import Array, backend, namespace, scan
from ..._linalg.matrices import epsilon, indicator, mm, or_one, row_norms, solve_lower
from ..._linalg.ranks import align, predicted_std
from ..._linalg.timelines import last, window
from ..passes.factor_pass import Factors
from ..reduction.plans import Steps


def _closed_loop(steps: Steps, f: Factors) -> Array:
    """Return the matrix by which a step carries an error in the (reduced) state forward."""
    m = f.S.shape[-1]
    seen = steps.G[..., :m, :] if f.kept is None else steps.G[..., :m, :] * f.kept.mT
    M = steps.G[..., m:, :] - mm(f.K, solve_lower(f.S, seen))
    return M if f.repair is None else M - mm(f.repair, steps.C, M)


def _power(matrix: Array, exponent: int) -> Array:
    """Raise a matrix to a power of two."""
    return scan(lambda M: (mm(M, M), ()), matrix, (), exponent.bit_length() - 1)[0]


def try_to_freeze(steps: Steps, f: Factors) -> tuple[Factors, Array]:
    """Return the last step's factors in a form that can repeat, and whether they may.

    `f` covers a stretch whose length is a power of two. A small last change proves nothing where
    convergence is slow. But if the stretch's second half shrinks errors by p and moved the factor
    by δ, then about δ p / (1 − p) is left. Each component is judged by its predicted spread,
    since the filtered one may go to zero.
    """
    xp, length, final = namespace(f.L), f.L.shape[-3], last(f)
    midway = window(f.L, length // 2 - 1, length // 2)
    if midway.shape[-1] == 0:
        return final, xp.all(xp.isfinite(final.S))
    tolerance, scale = 32 * epsilon(midway), predicted_std(final)
    previous = window(f.L, length - 2, length - 1)
    turn, change = align(final.L, previous, scale, tolerance)

    def little_is_left() -> Array:
        M = _closed_loop(steps, final) * scale.mT / or_one(scale) * indicator(scale > 0, scale)
        shrink = row_norms(row_norms(_power(M, length // 2)).mT)
        allowed = tolerance * (1 - shrink) / (shrink + tolerance)
        moved = align(final.L, midway, scale, allowed)[1]
        return xp.all((moved <= allowed) | (moved == 0))

    still = xp.all(change <= tolerance)
    return final.turned(turn), backend(midway).shortcut(
        ~still, lambda: still, lambda: still & little_is_left()
    )


def forgets_within(steps: Steps, frozen: Factors, span: int) -> Array:
    """Tell whether a backward recursion keeps only rounding of its start after `span` steps.

    The smoother's runs on J, and the adjoint's on the closed loop. `span` is a power of two.
    """
    xp, scale = namespace(frozen.L), predicted_std(frozen)
    if frozen.J is not None:
        return xp.all(
            row_norms(mm(frozen.L, _power(frozen.J, span))) <= 64 * epsilon(scale) * scale
        )
    power = xp.abs(_power(_closed_loop(steps, frozen), span))
    return xp.all(
        (power == 0)
        | (power * or_one(scale).mT < epsilon(scale) * scale * indicator(scale.mT > 0, scale))
    )
