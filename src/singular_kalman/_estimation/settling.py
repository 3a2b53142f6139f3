"""Freezing the factors of a constant model, once all that they have left to move is rounding."""

from __future__ import annotations

from typing import Any

from .._backend import Array, backend, namespace, scan, tree_map
from .._linalg.factors import align, predicted_std
from .._linalg.matrices import epsilon, indicator, mm, or_one, row_norms, solve_lower
from .._linalg.timelines import expand, last, merge, split, window
from .._reduction.plans import Steps
from .factors import Factors, plain_factors
from .strategy import Strategy


def _closed_loop(steps: Steps, f: Factors) -> Array:
    """Return the matrix by which a step carries an error in the (reduced) state forward."""
    m = f.S.shape[-1]
    seen = steps.G[..., :m, :] if f.kept is None else steps.G[..., :m, :] * f.kept.mT
    M = steps.G[..., m:, :] - mm(f.K, solve_lower(f.S, seen))
    return M if f.repair is None else M - mm(f.repair, steps.C, M)


def _power(matrix: Array, exponent: int) -> Array:
    """Raise a matrix to a power of two."""
    return scan(lambda M: (mm(M, M), ()), matrix, (), exponent.bit_length() - 1)[0]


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
    tolerance, scale = 32 * epsilon(start), predicted_std(final)
    previous = window(f.L, length - 2, length - 1)
    turn, change = align(final.L, previous, scale, tolerance)

    def little_is_left() -> Array:
        M = _closed_loop(steps, final) * scale.mT / or_one(scale) * indicator(scale > 0, scale)
        shrink = row_norms(row_norms(_power(M, length)).mT)
        allowed = tolerance * (1 - shrink) / (shrink + tolerance)
        moved = align(final.L, start, scale, allowed)[1]
        return xp.all((moved <= allowed) | (moved == 0))

    still = xp.all(change <= tolerance)
    return final.turned(turn), backend(start).shortcut(
        ~still, lambda: still, lambda: still & little_is_left()
    )


def freeze_in_loop(
    L: Array, steps: Steps, kept: Array | None, length: int, strategy: Strategy
) -> tuple[Factors, Factors, Array]:
    """Find the factors of `length` steps without reading values, in a loop over short slabs.

    A complete slab copies the factors of the one before it, if those had settled. Also returns
    the last slab's outcome of `try_to_freeze`.
    """
    ops, xp = backend(L), namespace(L)
    width, trying = 2 ** min(9, max(4, length.bit_length() // 2)), strategy.trying
    shapes = plain_factors(L, steps, window(kept, 0, 1), 1, trying)

    def slab(carry: tuple[Factors, Array], kept: Array | None) -> tuple[Any, tuple[Factors]]:
        (latest, settled), kept = carry, tree_map(lambda x: x[..., None, :], kept)
        complete = xp.asarray(True) if kept is None else xp.all(kept == 1)

        def compute() -> tuple[Any, ...]:
            f = plain_factors(latest.final, steps, kept, width, trying)
            candidate, still = try_to_freeze(steps, latest.final, f)
            return f._replace(final=None), candidate, still & complete

        def copy() -> tuple[Any, ...]:
            return tree_map(lambda x: expand(x, width), latest._replace(final=None)), *carry

        f, latest, settled = ops.shortcut(settled & complete, copy, compute)
        return (latest, settled), tree_map(lambda x: xp.reshape(x, (*x.shape[:-2], -1)), f)

    slabs = tree_map(lambda x: x[..., 0, :], split(kept, width))
    start = (tree_map(xp.zeros_like, shapes)._replace(final=L), xp.asarray(False))
    (frozen, settled), f = ops.scan(slab, start, (slabs,), -(-length // width), False)
    f = merge(
        tree_map(lambda x, like: xp.reshape(x, (*x.shape[:-1], *like.shape[-2:])), f, shapes),
        length,
    )
    return f._replace(final=last(f.L)), frozen, settled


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
