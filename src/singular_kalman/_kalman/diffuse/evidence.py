"""What each stretch of a pass adds to the evidence about δ, and how many digits that costs.

The forward pass knows nothing of δ: it only carries the extra rows M of the augmented mean.
`with_evidence` follows it and adds up the least-squares problem. `estimate_loss` tells the two
schedules whether the stretches under one anchor were accurate enough.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from ..._backend import Array, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import (
    constant,
    diagonal,
    diagonal_matrix,
    epsilon,
    hstack,
    indicator,
    invert_lower,
    largest,
    lq,
    mm,
    row_norms,
    row_sums,
    shared,
    total,
)
from ..._linalg.timelines import last, shifted
from ..passes.factor_pass import full_gain
from ..passes.forward import Stretch
from ..schedule.strategy import Strategy
from .unknowns import RoundingEstimate, Unknowns, add_evidence, evidence_at_each_step

_LOSS_MARGIN = 64
"""The factor on the power of ε in `tolerable_loss`. It is empirical."""


def with_evidence(
    start: Array, unknowns: Unknowns, stretches: Iterable[Stretch], strategy: Strategy
) -> Iterator[Stretch]:
    """Yield each stretch with the evidence up to its end, and up to each step if that is needed.

    `start` is the augmented mean before the first stretch, and `unknowns` the evidence there.
    """
    for stretch in stretches:
        rounding = None
        if unknowns.rounding is not None:
            rounding = _rounding_at_each_step(unknowns.rounding, start, stretch)

        running = None
        if strategy.needs.running and stretch.length > 1:
            running = evidence_at_each_step(unknowns, stretch.white, strategy.chains)
            running = running._replace(rounding=rounding)

        unknowns = add_evidence(unknowns, stretch.white, stretch.end.L)
        unknowns = unknowns._replace(rounding=last(rounding))
        yield stretch._replace(unknowns=unknowns, running=running)
        start = stretch.end.mean


def _rounding_at_each_step(
    rounding: RoundingEstimate, start: Array, stretch: Stretch
) -> RoundingEstimate:
    """Add up, step by step, the rounding error in the whitened innovations of the rows of M.

    With H for C in the step's own rotation, those rows follow

        white_t = −M_{t-1} Aᵀ Hᵀ S⁻ᵀ,        M_t = M_{t-1} Aᵀ + white_t Kᵀ.

    A sum is off by about ε times the size of its terms, which the same products give with absolute
    values. The estimate counts the sums of this step and of the step before:

        size_t = |M_{t-1}| |Aᵀ| + |white_t| |Kᵀ|
        error_t = (size_t + size_{t-1} |Aᵀ|) |Hᵀ| |S⁻ᵀ|

    The errors of different steps add in squares. Older errors can build up where the filter forgets
    slowly, so the squares of a coefficient that is not pinned down are weighted by 1 + age.
    """
    xp = namespace(start)
    factors = stretch.factors
    steps = stretch.steps
    abs_At = xp.abs(steps.A.mT)

    M_before = shared(shifted(start, stretch.mean)[..., :-1, :], factors.final)
    K, lift = full_gain(steps, factors)
    update_sizes = mm(xp.abs(shared(stretch.white[..., :-1, :], factors.final)), xp.abs(K.mT))
    if lift is not None:
        update_sizes = mm(update_sizes, xp.abs(lift.mT))
    term_sizes = mm(xp.abs(M_before), abs_At) + update_sizes

    white_error = mm(
        term_sizes + mm(shifted(rounding.term_sizes, term_sizes), abs_At),
        xp.abs(steps.H.mT),
        xp.abs(invert_lower(factors.S).mT),
    )
    if factors.kept is None:
        squares = row_sums(white_error * white_error)
    else:
        squares = row_sums(white_error * white_error * factors.kept)

    reads_unpinned = indicator(total(rounding.unpinned * squares) > 0, abs_At)
    age = rounding.age + xp.cumulative_sum(reads_unpinned, axis=-3)
    summed_squares = xp.cumulative_sum(squares * (1 + rounding.unpinned * age), axis=-3)
    return rounding._replace(
        error=xp.sqrt(rounding.error**2 + summed_squares),
        term_sizes=term_sizes,
        age=age,
        matrix_error_in_eps=max(rounding.matrix_error_in_eps, steps.error_in_eps),
    )


def tolerable_loss(like: Array) -> float:
    """Return by what factor diffuse directions may amplify rounding: 5,800, or 470 in float32."""
    return float(_LOSS_MARGIN * epsilon(like) ** tolerances.DIFFUSE_TOLERABLE_LOSS)


def estimate_loss(
    M_at_anchor: Array, stretches: Sequence[Stretch], scale: Array, flat: Array | None
) -> Array:
    """Estimate by what factor the stretches under one anchor have amplified rounding, per series.

    This is a kind of condition number: how far the rows of M have grown, times how nearly
    dependent they are. Growth is measured against the states' `scale` at the end, and against the
    spread of the innovations at each step.

    Without `flat`, all directions must be independent in the evidence, so a flat one makes the
    loss infinite or NaN. Otherwise only the directions that the mask `flat`, (d, 1), marks are
    judged, and they may be independent either in the evidence or in the state.
    """
    xp = namespace(M_at_anchor)
    unknowns = stretches[-1].unknowns
    assert unknowns is not None
    triangle = unknowns.factor
    M_at_end = stretches[-1].end.mean[..., :-1, :] / scale
    if flat is not None:
        M_at_anchor = flat * M_at_anchor
        M_at_end = flat * shared(M_at_end, triangle)
        triangle = lq(hstack([flat * triangle, M_at_end, diagonal_matrix(1 - flat)]))

    growth = xp.maximum(largest(M_at_end), constant(1.0, M_at_anchor))
    effect_on_states = xp.max(xp.abs(M_at_anchor), axis=-2, keepdims=True)
    for stretch in stretches:
        factors = stretch.factors
        effect_on_innovations = row_norms(stretch.steps.H * effect_on_states) / diagonal(factors.S)
        if factors.kept is not None:
            effect_on_innovations = effect_on_innovations * factors.kept.mT
        growth = xp.maximum(growth, largest(effect_on_innovations))
    return growth * largest(invert_lower(triangle))
