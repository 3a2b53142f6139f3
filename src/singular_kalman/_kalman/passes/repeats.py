"""The factor pass where an exact entry may repeat what is already known.

Such an entry has a zero pivot in S, and is treated as missing. A *static* repeat, such as a
total beside its parts, follows from the entries of its own step, so it shows in N alone.

For the others, no fixed multiple of ε tells a zero pivot, because rounding builds up in
directions that are no longer observed. So a factor R of the rounding error, in units of ε, is
filtered beside L. Such a repeat says nothing about the state, but it does measure that error.
It is used to remove it, without which a model with more exact series than shocks can drift away.
"""

from __future__ import annotations

from ..._backend import Array, namespace, scan
from ..._linalg.chains.definition import Triangles, blocks, lq_step
from ..._linalg.matrices import (
    compress,
    diagonal_matrix,
    epsilon,
    hstack,
    indicator,
    invert_lower,
    mm,
    pad,
    row_norms,
    vstack,
    zeros,
)
from ..._linalg.ranks import eliminate, independent_rows, margin
from ..reduction.plans import Steps, driven_rows, row_sizes
from ..schedule.strategy import Strategy
from .factor_pass import Factors, make_factors, plain_factors


def factors_with_static_repeats(
    L: Array, steps: Steps, observed: Array | None, length: int, strategy: Strategy
) -> Factors:
    """Mask the repeats of all steps at once, and take the plain chain."""
    observed = zeros((1, steps.C.shape[-2], 1), L) + 1 if observed is None else observed.mT
    kept, remainder = driven_rows(steps, observed)
    remainder = (observed - kept) * remainder
    error = mm(namespace(L).abs(remainder), row_sizes(steps)).mT
    return plain_factors(L, steps, kept.mT, length, strategy)._replace(
        remainder=remainder, error=error
    )


def term_sizes(
    L: Array, A: Array, C: Array, process: Array, sensor: Array, blur: float
) -> tuple[Array, Array]:
    """Return the size of what a step sums for each state and each sensor, given the noises'."""
    xp = namespace(L)
    size = mm(xp.abs(A), row_norms(L)) + process
    return blur * size, blur * (mm(xp.abs(C), size) + sensor)


def _gain(lower: Array, used: Array) -> Array:
    m = used.shape[-2]
    return mm(lower[..., m:, :m], invert_lower(lower[..., :m, :m])) * used.mT


def _measure_error(R: Array, C: Array, fresh: Array, dropped: Array) -> tuple[Array, Array, Array]:
    """Update R by the dropped entries. Returns the gain, the new R and the entries' errors."""
    m, seen = C.shape[-2], mm(C, R)
    error = row_norms(seen) + fresh
    used = dropped * indicator(row_norms(error) > 0, R)
    # Part of the error counts as noise, so that two repeats of one thing stay invertible.
    noise = diagonal_matrix(used * (fresh + error / 1024) + (1 - used))
    lower = compress(vstack([hstack([used * seen, noise]), pad(R, right=m)]))
    # An error that has been measured away, or has decayed, is far below the rounding of y. A weak
    # correlation with it repairs little, and would give that rounding a huge gain.
    least = vstack([0 * used + margin(R) * epsilon(R), 0 * R[..., :1] + 1 / 256])
    real = namespace(R).abs(lower) > least * row_norms(lower)
    return _gain(lower * indicator(real, R), used), lower[..., m:, m:], error


def checked_factors(
    L: Array, R: Array | None, steps: Steps, observed: Array | None, length: int, strategy: Strategy
) -> tuple[Factors, Array]:
    """Take `length` steps of an unreduced model. Returns their factors and the last R."""
    xp, (m, n) = namespace(L), steps.C.shape[-2:]

    def step(
        state: tuple[Array, Array], *now: Array
    ) -> tuple[tuple[Array, Array], tuple[Array | None, ...]]:
        (L, R), (G, N, A, C, process, sensor, observed, certain, noiseless, faint) = state, now
        size, fresh = term_sizes(L, A, C, process, sensor, steps.blur)
        R = hstack([mm(A, R), diagonal_matrix(size)])
        error = hstack([mm(C, R), diagonal_matrix(fresh)])
        kept, _ = eliminate(
            hstack([N[..., :m, :m], mm(G[..., :m, :], L)]), error, observed, certain
        )
        lower, B = lq_step(L, G, N, kept.mT, strategy.needs.rotations)
        R = pad(R, right=m) - mm(_gain(lower[..., : m + n, :], kept), error)
        dropped = observed - kept
        remainder = dropped * noiseless  # these combinations of y are known exactly
        fresh = mm(xp.abs(remainder), fresh + mm(faint, row_norms(R)))
        repair, R, error = _measure_error(R, mm(remainder, C), fresh, dropped)
        repair = mm(repair, remainder)
        L = lower[..., m : m + n, m:]
        L = L - mm(repair, mm(C, L))
        return (L, R), (lower, B, L, kept, remainder, repair, error)

    everything = indicator(row_norms(steps.F[..., :1, :, :]) >= 0, L)
    observed = everything if observed is None else observed.mT
    # An entry with noise of its own, from the sensor or the process, repeats nothing.
    noisy, noiseless = independent_rows(steps.F, observed, steps.blur)
    driven, _ = driven_rows(steps, everything)
    stds = row_norms(steps.Q), row_norms(steps.F)
    certain = xp.maximum(noisy, driven)
    # A row that is far fainter than its sensor's others is drowned by the rounding of y.
    faint = epsilon(L) ** 0.5 * xp.max(xp.abs(steps.C), axis=-3, keepdims=True)
    inputs = (steps.G, steps.N, steps.A, steps.C, *stds, observed, certain, noiseless, faint)
    start = (L[..., 0, :, :], 0 * L[..., 0, :, :] if R is None else R[..., 0, :, :])
    (final, R), (lower, B, L, kept, remainder, repair, error) = scan(step, start, inputs, length)
    S, K, _, E, J = blocks(lower, m, strategy.needs.rotations)
    f = Triangles(S=S, K=K, L=L, E=E, J=J, B=B, final=final[..., None, :, :])
    factors = make_factors(f, kept.mT, remainder=remainder, error=error.mT, repair=repair)
    return factors, R[..., None, :, :]
