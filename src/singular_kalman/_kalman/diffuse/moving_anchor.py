"""The schedule for any diffuse start: a new anchor before the flat directions can cost digits.

Where values can be read, a stretch is as long as its loss allows. In compiled code it is one step.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from ..._backend import Array, all_true, namespace, tree_map
from ..._linalg.matrices import broadcast, epsilon, eye, indicator, lq, row_norms, shared, zeros
from ..._linalg.timelines import each_step, window
from ..._model.terms import Terms
from ..passes.forward import State, Stretch, take_steps
from ..reduction.plans import Plan, Repeats, Steps, is_regular, make_steps
from ..reduction.scales import find_scales
from ..schedule.strategy import Strategy
from .anchors import Link, re_anchor, without_collapsed
from .coefficients import Directions, directions
from .evidence import loss, tolerable_loss, with_evidence
from .one_anchor import once_pinned, ride, step_from
from .unknowns import Unknowns, no_evidence


def _scale(t: Terms, usual: Array, steps: Steps) -> Array:
    """Return, as a row, the spreads that suit these steps. `usual` suit the whole model.

    Too large a scale acts as a vague prior. Too small a one harms only entries that have no
    fresh noise, which could then pass for repeats.
    """
    xp = namespace(usual)
    here = t._replace(A=steps.A, process=steps.Q, C=steps.C, sensor=steps.F)
    if all(getattr(here, name) is getattr(t, name) for name in ("A", "process", "C", "sensor")):
        return usual.mT
    local = find_scales(here, usual).state
    more = 2.0 ** round(-math.log2(epsilon(usual)) / 5)
    return xp.minimum(local, xp.where(is_regular(steps), usual, more * usual)).mT


def _link(state: State, unknowns: Unknowns, found: Directions, scale: Array, how: Strategy) -> Link:
    link = re_anchor(state.mean, state.L, state.R, unknowns, found, scale)
    if how.reads_values:
        return without_collapsed(link)
    assert link.unknowns is not None  # a compiled loop needs the shapes that they will keep
    common = tree_map(
        lambda x: broadcast(x, (*link.L.shape[:-3], 1)), link.unknowns._replace(data=None)
    )
    data = broadcast(link.unknowns.data, link.mean.shape[:-2])
    return link._replace(unknowns=common._replace(data=data))


def first_step(t: Terms, plan: Plan, state: State, y: Array, strategy: Strategy) -> Stretch:
    """Anchor the start, and observe it. `state` gives the batch shapes."""
    assert plan.scales is not None
    n, how, (C, d, F) = t.A.shape[-1], strategy.opening.trying, window((t.C, t.d, t.sensor), 0, 1)
    still = t._replace(A=eye(n, y)[None, ...], b=None, process=zeros((1, n, 0), y))
    steps = make_steps(still._replace(C=C, d=d, sensor=F))
    L = broadcast(lq(t.start), state.L.shape[:-2])
    state = state._replace(L=L, R=0 * L if how.repeats is Repeats.ANY else state.R)
    unknowns = no_evidence(plan.origin, plan.scales, True)
    A, Q = window((t.A, t.process), 0, 1)
    ahead = make_steps(t._replace(A=A, process=Q, C=C, sensor=F))
    link = _link(state, unknowns, directions(unknowns), _scale(t, plan.scales.state, ahead), how)
    return step_from(link, state, steps, y, how)


def _step_by_step(
    t: Terms, usual: Array, state: State, unknowns: Unknowns, steps: Steps, y: Array, how: Strategy
) -> Stretch:
    def step(carry: tuple[State, Unknowns], now: tuple[Steps, Array]) -> tuple[object, Stretch]:
        (state, unknowns), (here, y) = carry, now
        scale = _scale(t, usual, steps if steps.constant else here)
        link = _link(state, unknowns, directions(unknowns), scale, how)
        stretch = step_from(link, state, here, y, how)
        return (stretch.end, stretch.unknowns), stretch._replace(steps=None, end=None)

    T = y.shape[-3]
    (end, unknowns), stretch = each_step(step, (state, unknowns), (steps, y), T)
    return stretch._replace(
        steps=steps, end=end, unknowns=unknowns, running=stretch.unknowns, length=T, horizon=T
    )


def later_steps(
    t: Terms, usual: Array, state: State, unknowns: Unknowns, steps: Steps, y: Array, how: Strategy
) -> Iterator[Stretch]:
    """Filter y from a state that has unknowns. `t` are the model's terms."""
    T, start, length, watching = y.shape[-3], 0, min(how.head, how.slab), how.trying
    if not how.reads_values:
        if T:
            yield _step_by_step(t, usual, state, unknowns, steps.during(0, T), y, watching)
        return
    while start < T:
        found, stop = directions(unknowns), min(T, start + length)
        scale = _scale(t, usual, steps.during(start, stop))
        if unknowns.watch is None or all_true(found.pinned > 0):
            rest = steps.during(start, T), y[..., start:, :, :]
            yield from once_pinned(state, unknowns, *rest, how, scale)
            return
        link = _link(state, unknowns, found, scale, how)
        assert link.unknowns is not None
        now = steps.during(start, start + 1), window(y, start, start + 1)
        taken = [step_from(link, state, *now, watching)]
        assert taken[0].unknowns is not None
        if stop > start + 1:
            now = steps.during(start + 1, stop), window(y, start + 1, stop)
            stretch = take_steps(taken[0].end, *now, watching)
            taken += with_evidence(taken[0].end.mean, taken[0].unknowns, [stretch], watching)
        rows = shared(link.mean[..., :-1, :], link.L)
        flat = indicator((row_norms(link.unknowns.block) == 0) & (row_norms(rows) > 0), y)
        lost = loss(rows, taken, scale, flat)
        if stop > start + 1 and not all_true(lost <= tolerable_loss(y)):
            length = (stop - start) // 2
            continue
        yield from taken
        assert taken[-1].unknowns is not None
        state, unknowns, start = taken[-1].end, taken[-1].unknowns, stop
        length = min(2 * length, how.slab) if all_true(lost**2 <= tolerable_loss(y)) else length


def stretches(
    t: Terms, plan: Plan, state: State, y: Array, strategy: Strategy
) -> Iterator[Stretch]:
    """Filter a whole series."""
    assert plan.scales is not None
    first = first_step(t, plan, state, y[..., :1, :, :], strategy)
    rest = plan.rest, y[..., 1:, :, :], strategy
    if first.unknowns is None:  # all directions were redundant
        return itertools.chain([first], ride(first.end, None, *rest))
    return itertools.chain(
        [first], later_steps(t, plan.scales.state, first.end, first.unknowns, *rest)
    )
