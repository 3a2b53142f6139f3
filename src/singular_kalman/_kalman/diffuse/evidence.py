"""What each stretch adds to the evidence about the flat directions, and what it loses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from ..._backend import Array, namespace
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
from .unknowns import Unknowns, Watch, add_evidence, evidence_at_each_step


def _watched(watch: Watch, start: Array, stretch: Stretch) -> Watch:
    """Add up, step by step, the rounding error in the whitened innovations of the rows of M.

    It comes from this step's sums and from those of the step before. Older errors can build up
    where the filter forgets slowly, so a doubtful coefficient's error grows with its age.
    """
    xp, f, steps = namespace(start), stretch.factors, stretch.steps
    before = shared(shifted(start, stretch.mean)[..., :-1, :], f.final)
    (K, lift), A = full_gain(steps, f), xp.abs(steps.A.mT)
    change = mm(xp.abs(shared(stretch.white[..., :-1, :], f.final)), xp.abs(K.mT))
    size = mm(xp.abs(before), A) + (change if lift is None else mm(change, xp.abs(lift.mT)))
    error = mm(size + mm(shifted(watch.size, size), A), xp.abs(steps.H.mT))
    error = mm(error, xp.abs(invert_lower(f.S).mT))
    squares = row_sums(error * error if f.kept is None else error * error * f.kept)
    age = watch.age + xp.cumulative_sum(indicator(total(watch.doubtful * squares) > 0, A), axis=-3)
    squares = xp.cumulative_sum(squares * (1 + watch.doubtful * age), axis=-3)
    error, blur = xp.sqrt(watch.error**2 + squares), max(watch.blur, steps.blur)
    return watch._replace(error=error, size=size, age=age, blur=blur)


def with_evidence(
    start: Array, unknowns: Unknowns, stretches: Iterable[Stretch], strategy: Strategy
) -> Iterator[Stretch]:
    """Give each stretch its unknowns. `start` holds the rows of the mean before the first."""
    for stretch in stretches:
        watch, running = unknowns.watch and _watched(unknowns.watch, start, stretch), None
        if strategy.needs.running and stretch.length > 1:
            running = evidence_at_each_step(unknowns, stretch.white, strategy.chains)
            running = running._replace(watch=watch)
        unknowns = add_evidence(unknowns, stretch.white, stretch.end.L)._replace(watch=last(watch))
        yield stretch._replace(unknowns=unknowns, running=running)
        start = stretch.end.mean


def tolerable_loss(like: Array) -> float:
    """Return by what factor flat directions may amplify rounding: 5,800, or 470 in float32."""
    return float(64 * epsilon(like) ** (-1 / 8))


def loss(start: Array, stretches: Sequence[Stretch], scale: Array, flat: Array | None) -> Array:
    """Estimate that factor for the directions whose rows at the anchor were `start`.

    They must keep to the state's `scale`, and to that of the innovations. Those that `flat`
    marks must stay independent, in the evidence or in the state; without it, all in the evidence.
    """
    xp, unknowns = namespace(start), stretches[-1].unknowns
    assert unknowns is not None
    block, end = unknowns.block, stretches[-1].end.mean[..., :-1, :] / scale
    if flat is not None:
        start, end = flat * start, flat * shared(end, block)
        block = lq(hstack([flat * block, end, diagonal_matrix(1 - flat)]))
    growth = xp.maximum(largest(end), constant(1.0, start))
    reach = xp.max(xp.abs(start), axis=-2, keepdims=True)
    for stretch in stretches:
        f = stretch.factors
        seen = row_norms(stretch.steps.H * reach) / diagonal(f.S)
        growth = xp.maximum(growth, largest(seen if f.kept is None else seen * f.kept.mT))
    return growth * largest(invert_lower(block))
