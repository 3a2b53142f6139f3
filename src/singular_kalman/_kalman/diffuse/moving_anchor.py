"""The schedule for any diffuse start: a new anchor before the flat directions can cost digits.

It serves leading gaps, directions that decay, and inputs that come late or are nearly collinear.
Streams and nonlinear filters always take it, since they cannot start again.

Where values can be read, the steps under one anchor are as many as their loss of digits allows.
Once all directions are pinned down, `one_anchor.once_pinned` takes over. In compiled code, the
anchor moves before every step.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from ..._backend import Array, all_true, namespace, tree_map
from ..._linalg import tolerances
from ..._linalg.matrices import broadcast, epsilon, eye, indicator, lq, row_norms, shared, zeros
from ..._linalg.timelines import each_step, window
from ..._model.terms import Terms
from ..passes.forward import State, Stretch, take_steps
from ..reduction.plans import Plan, Repeats, Steps, is_regular, make_steps
from ..reduction.scales import find_scales
from ..schedule.strategy import Strategy
from .anchors import Reanchoring, re_anchor, without_collapsed
from .directions import Directions, diagonalise
from .evidence import estimate_loss, tolerable_loss, with_evidence
from .one_anchor import once_pinned, step_after_reanchoring, under_one_anchor
from .unknowns import Unknowns, no_evidence


def stretches(
    t: Terms, plan: Plan, state: State, y: Array, strategy: Strategy
) -> Iterator[Stretch]:
    """Filter a whole series, (*batch, T, 1, m), from the diffuse start of the model `t`."""
    assert plan.scales is not None
    first = first_step(t, plan, state, y[..., :1, :, :], strategy)
    later_y = y[..., 1:, :, :]
    if first.unknowns is None:  # All directions were redundant.
        later = under_one_anchor(first.end, None, plan.rest, later_y, strategy)
    else:
        usual_scale = plan.scales.state
        later = later_steps(t, usual_scale, first.end, first.unknowns, plan.rest, later_y, strategy)
    return itertools.chain([first], later)


def first_step(t: Terms, plan: Plan, state: State, y: Array, strategy: Strategy) -> Stretch:
    """Anchor the start, and observe it. `state` is the opening state, which sets batch shapes.

    The plan's own first step is not used, since it has the diffuse directions in its noise already.
    Here the reanchoring puts them into L, and the step that follows it has no transition.
    """
    assert plan.scales is not None
    n = t.A.shape[-1]
    # The rounding estimate reads the augmented mean after each step, which `trying` keeps.
    with_states = strategy.opening.trying

    C, d, sensor = window((t.C, t.d, t.sensor), 0, 1)
    observation_alone = t._replace(
        A=eye(n, y)[None, ...], b=None, process=zeros((1, n, 0), y), C=C, d=d, sensor=sensor
    )
    steps = make_steps(observation_alone)

    L = broadcast(lq(t.start), state.L.shape[:-2])
    R = state.R
    if with_states.repeats is Repeats.ANY:
        R = 0 * L
    start = state._replace(L=L, R=R)

    # The anchor's scale must also suit the first transition.
    A, process = window((t.A, t.process), 0, 1)
    with_transition = make_steps(t._replace(A=A, process=process, C=C, sensor=sensor))
    scale = _local_scale(t, plan.scales.state, with_transition)

    unknowns = no_evidence(plan.origin, plan.scales, estimates_rounding=True)
    reanchoring = _new_anchor(start, unknowns, diagonalise(unknowns), scale, with_states)
    return step_after_reanchoring(reanchoring, start, steps, y, with_states)


def later_steps(
    t: Terms,
    usual_scale: Array,
    state: State,
    unknowns: Unknowns,
    steps: Steps,
    y: Array,
    strategy: Strategy,
) -> Iterator[Stretch]:
    """Filter y from a state that has unknowns. `usual_scale`, (n, 1), suits the whole model `t`.

    The steps under each anchor are taken on trial. If they lose too many digits, half as many are
    tried. A single step is always accepted, since nothing could be done with less.
    """
    T = y.shape[-3]
    with_states = strategy.trying
    if not strategy.reads_values:
        if T > 0:
            steps = steps.during(0, T)
            yield _anchor_at_each_step(t, usual_scale, state, unknowns, steps, y, with_states)
        return

    start = 0
    length = min(strategy.head, strategy.max_steps)
    while start < T:
        stop = min(T, start + length)
        directions = diagonalise(unknowns)
        scale = _local_scale(t, usual_scale, steps.during(start, stop))
        if unknowns.rounding is None or all_true(directions.pinned > 0):
            remaining = steps.during(start, T)
            yield from once_pinned(
                state, unknowns, remaining, y[..., start:, :, :], strategy, scale
            )
            return

        reanchoring = _new_anchor(state, unknowns, directions, scale, strategy)
        trial = _steps_after_reanchoring(reanchoring, state, steps, y, start, stop, with_states)
        loss = _loss_of_flat_directions(reanchoring, trial, scale)
        if stop > start + 1 and not all_true(loss <= tolerable_loss(y)):
            length = (stop - start) // 2
            continue

        yield from trial
        assert trial[-1].unknowns is not None
        state = trial[-1].end
        unknowns = trial[-1].unknowns
        start = stop
        # Where the loss grows exponentially, twice as many steps would square it.
        if all_true(loss**2 <= tolerable_loss(y)):
            length = min(2 * length, strategy.max_steps)


def _local_scale(t: Terms, usual_scale: Array, steps: Steps) -> Array:
    """Return the scale, (1, n), for an anchor before these steps of the model `t`.

    Too large a scale acts as a vague prior, and costs digits. Too small a scale harms only the
    entries of y that have no fresh noise, which could then pass for repeats. So the steps' own
    scale is capped by the usual one, with some headroom if there are such entries.
    """
    same_transition = steps.A is t.A and steps.Q is t.process
    same_observation = steps.C is t.C and steps.F is t.sensor
    if same_transition and same_observation:
        return usual_scale.mT

    xp = namespace(usual_scale)
    local_terms = t._replace(A=steps.A, process=steps.Q, C=steps.C, sensor=steps.F)
    local_scale = find_scales(local_terms, usual_scale).state
    headroom = 2.0 ** round(math.log2(epsilon(usual_scale) ** tolerances.DIFFUSE_SCALE_HEADROOM))
    cap = xp.where(is_regular(steps), usual_scale, headroom * usual_scale)
    return xp.minimum(local_scale, cap).mT


def _new_anchor(
    state: State, unknowns: Unknowns, directions: Directions, scale: Array, strategy: Strategy
) -> Reanchoring:
    """Move the anchor to this state, and drop the collapsed unknowns if values can be read."""
    reanchoring = re_anchor(state.mean, state.L, state.R, unknowns, directions, scale)
    if strategy.reads_values:
        return without_collapsed(reanchoring)

    # A compiled loop needs the unknowns in the batch shapes that they will keep. Those are the
    # mean's for the data, and the factor's for all else.
    assert reanchoring.unknowns is not None
    shared_shape = (*reanchoring.L.shape[:-3], 1)
    common = tree_map(
        lambda x: broadcast(x, shared_shape), reanchoring.unknowns._replace(data=None)
    )
    data = broadcast(reanchoring.unknowns.data, reanchoring.mean.shape[:-2])
    return reanchoring._replace(unknowns=common._replace(data=data))


def _steps_after_reanchoring(
    reanchoring: Reanchoring,
    state: State,
    steps: Steps,
    y: Array,
    start: int,
    stop: int,
    strategy: Strategy,
) -> list[Stretch]:
    """Take the steps from `start` to before `stop` under the new anchor.

    The first step is a stretch of its own, since a stretch's reanchoring stands before each of its
    steps.
    """
    second = start + 1
    first_y = window(y, start, second)
    first = step_after_reanchoring(
        reanchoring, state, steps.during(start, second), first_y, strategy
    )
    if stop <= second:
        return [first]
    assert first.unknowns is not None
    others = take_steps(first.end, steps.during(second, stop), window(y, second, stop), strategy)
    (others,) = with_evidence(first.end.mean, first.unknowns, [others], strategy)
    return [first, others]


def _loss_of_flat_directions(reanchoring: Reanchoring, trial: list[Stretch], scale: Array) -> Array:
    """Estimate a trial's loss in the directions that were flat at its anchor and move the state."""
    assert reanchoring.unknowns is not None
    M = shared(reanchoring.mean[..., :-1, :], reanchoring.L)
    without_evidence = row_norms(reanchoring.unknowns.factor) == 0
    flat = indicator(without_evidence & (row_norms(M) > 0), M)
    return estimate_loss(M, trial, scale, flat)


def _anchor_at_each_step(
    t: Terms,
    usual_scale: Array,
    state: State,
    unknowns: Unknowns,
    steps: Steps,
    y: Array,
    strategy: Strategy,
) -> Stretch:
    """Filter y in a loop that can be compiled, as one stretch that is reanchored at each step."""

    def step(
        carry: tuple[State, Unknowns], inputs: tuple[Steps, Array]
    ) -> tuple[tuple[State, Unknowns | None], Stretch]:
        state, unknowns = carry
        this_step, this_y = inputs
        # The loop hands out copies, by which `_local_scale` would not recognise the model's own.
        scale = _local_scale(t, usual_scale, steps if steps.constant else this_step)
        reanchoring = _new_anchor(state, unknowns, diagonalise(unknowns), scale, strategy)
        stretch = step_after_reanchoring(reanchoring, state, this_step, this_y, strategy)
        return (stretch.end, stretch.unknowns), stretch._replace(steps=None, end=None)

    T = y.shape[-3]
    (end, final_unknowns), stacked = each_step(step, (state, unknowns), (steps, y), T)
    return stacked._replace(
        steps=steps,
        end=end,
        unknowns=final_unknowns,
        running=stacked.unknowns,
        length=T,
        horizon=T,
    )
