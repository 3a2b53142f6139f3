"""What a stream carries from one block of data to the next, and how it reads estimates.

An earlier state is x = mean + readout z_t + noise, in terms of the latest whitened state z_t,
which here includes the coefficients of the flat directions.
Each step's backward transition moves that description one step on.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..._backend import Array, Record, all_true, compiled, detach, memoised, scan, tree_map
from ..._kalman.diffuse import moving_anchor
from ..._kalman.diffuse.coefficients import directions, flat_directions, resolve, solve_coefficients
from ..._kalman.diffuse.unknowns import Unknowns
from ..._kalman.likelihood import log_density
from ..._kalman.passes.backward import with_unknowns
from ..._kalman.passes.forward import State, Stretch, opening_state, take_steps
from ..._kalman.passes.repeats import factors_with_static_repeats
from ..._kalman.passes.repeats_rounding import carried_rounding
from ..._kalman.reduction.plans import Plan, Repeats, Steps, plan_for_later_steps
from ..._kalman.reduction.reduced import full_plan
from ..._kalman.reduction.scales import log_jacobian
from ..._kalman.schedule import strategy
from ..._kalman.schedule.strategy import Needs, Strategy
from ..._kalman.schedule.stretches import stretches
from ..._linalg.matrices import (
    broadcast,
    compress,
    diagonal_matrix,
    eye,
    hstack,
    in_sequence,
    indicator,
    mm,
    pad,
    row_norms,
    total,
    vstack,
    zeros,
)
from ..._linalg.timelines import expand, last, window
from ..._model.gaussians.covariance_form import without_derivative
from ..._model.model import Model
from ..._model.series import Gaps
from ..._model.terms import Terms, terms

Earlier = tuple[Array, Array, Array]
"""The mean, read-out and noise factor of an earlier state."""


class Progress(Record):
    state: State
    log_density: Array
    unknowns: Unknowns | None
    scale: Array | None
    """The states' usual spreads, while there are unknowns."""
    recent: tuple[Array, ...] | None
    """For each of the last lag + 1 steps: the mean, its read-out, and the shift, J and B back."""
    anchor: Earlier | None
    surprise: Array = None
    """The squared Mahalanobis distance of the latest observation."""


def _needs(smoothing: bool, tracks_rounding: bool) -> Needs:
    return Needs(states=smoothing or tracks_rounding, rotations=smoothing)


def _described(mean: Array, L: Array, width: int) -> tuple[Array, Array]:
    """Return a state's mean at z = 0, and its read-out with `width` columns."""
    readout = hstack([L, mean[..., :-1, :].mT])
    return mean[..., -1:, :], pad(readout, right=width - readout.shape[-1])


def _backward(stretch: Stretch, width: int, start: int = 0) -> tuple[Array, ...]:
    shift, J, B = with_unknowns(stretch, None if stretch.link is None else stretch.link.backwards())
    J, added = hstack([J, shift[..., :-1, :].mT]), width - J.shape[-2]
    arrays = (
        *_described(stretch.mean, stretch.factors.L, width),
        pad(shift[..., -1:, :], right=added),
        pad(J, right=width - J.shape[-1], bottom=added),
        compress(pad(B, bottom=added)),
    )
    return tuple(expand(x, stretch.length)[..., start:, :, :] for x in arrays)


def _carry_on(earlier: Earlier, shift: Array, J: Array, B: Array) -> Earlier:
    def step(earlier: Earlier, shift: Array, J: Array, B: Array) -> tuple[Earlier, tuple[()]]:
        mean, readout, noise = earlier
        return (mean + mm(shift, readout.mT), mm(readout, J), compress(noise, mm(readout, B))), ()

    moved, _ = scan(step, tree_map(lambda x: x[..., 0, :, :], earlier), (shift, J, B), J.shape[-3])
    return tree_map(lambda x: x[..., None, :, :], moved)


def _misfit(unknowns: Unknowns) -> Array:
    found = directions(unknowns)
    return found.misfit + total((1 - found.pinned.mT) * found.pull**2)


def _surprise(stretch: Stretch, before: Unknowns | None) -> Array:
    """With flat directions, that is what the last step adds to their least-squares misfit.

    `before` counts only for a single step.
    """
    if stretch.link is not None:
        before = last(stretch.link.unknowns)
    if before is None or stretch.unknowns is None:
        return total(last(stretch.white) ** 2)
    change = _misfit(stretch.unknowns) - _misfit(before)
    return change * indicator(change > 0, change)


def absorb(progress: Progress, stretch: Stretch, how: Strategy) -> Progress:
    """Bring the accounts up to the end of a stretch."""
    end, recent, anchor = stretch.end, progress.recent, progress.anchor
    if progress.state.R is not None and how.repeats is not Repeats.ANY:
        steps, link = stretch.steps, stretch.link
        before = progress.state if link is None else State(mean=link.mean, L=link.L, R=link.R)
        end = end._replace(
            R=carried_rounding(before, steps, stretch.factors, stretch.length, how.chains)
        )
    if recent is not None:
        size, _, width = recent[1].shape[-3:]
        pairs = zip(recent, _backward(stretch, width, max(0, stretch.length - size)), strict=True)
        recent = tuple(in_sequence(pair)[..., -size:, :, :] for pair in pairs)
    if anchor is not None:
        anchor = _carry_on(anchor, *_backward(stretch, anchor[1].shape[-1])[2:])
    value = progress.log_density + log_density(stretch)
    surprise = _surprise(stretch, progress.unknowns)
    return Progress(
        state=end,
        log_density=value,
        unknowns=stretch.unknowns,
        scale=progress.scale,
        recent=recent,
        anchor=anchor,
        surprise=surprise,
    )


@compiled
def _first_step(
    t: Terms, plan: Plan, state: State, y: Array, *, lag: int, how: Strategy
) -> tuple[Progress, Array | None]:
    if plan.scales is None:
        stretch = take_steps(state, plan.first, y, how)
        empty = Progress(
            state=state,
            log_density=zeros((1, 1, 1), y),
            unknowns=None,
            scale=None,
            recent=None,
            anchor=None,
        )
    else:
        stretch = moving_anchor.first_step(t, plan, state, y, how)
        empty = Progress(
            state=state,
            log_density=log_jacobian(plan.scales),
            unknowns=None,
            scale=plan.scales.state,
            recent=None,
            anchor=None,
        )
    progress = absorb(empty, stretch, how)
    if lag:  # until the window has filled, it repeats x_0, joined by steps that do nothing
        mean, readout = _described(stretch.end.mean, stretch.end.L, _width(stretch.end))
        J = broadcast(eye(readout.shape[-1], readout), readout.shape[:-2])
        B = broadcast(eye(readout.shape[-1], readout), stretch.end.L.shape[:-2])
        idle = (mean, readout, 0 * mm(mean, readout), J, 0 * B)
        progress = progress._replace(recent=tuple(expand(x, lag + 1) for x in idle))
    return progress, stretch.conflict


def _width(state: State) -> int:
    return int(state.L.shape[-1] + state.mean.shape[-2] - 1)


def _stretches(
    t: Terms, progress: Progress, steps: Steps, y: Array, how: Strategy
) -> Iterator[Stretch]:
    state, unknowns = progress.state, progress.unknowns
    if unknowns is not None:
        return moving_anchor.later_steps(t, progress.scale, state, unknowns, steps, y, how)
    return (
        iter([take_steps(state, steps, y, how)])
        if y.shape[-3] == 1
        else stretches(state, steps, y, how)
    )


@compiled
def advance(
    y: Array, t: Terms, steps: Steps, progress: Progress, *, how: Strategy
) -> tuple[Progress, Array | None]:
    """Take in y, (*batch, T, 1, m). Returns the new progress, and any conflicts."""
    T, conflicts = y.shape[-3], []
    apart = T > 1 and progress.unknowns is not None and how.reads_values  # for `_surprise`
    for start, stop in ((0, T - 1), (T - 1, T)) if apart else ((0, T),):
        block = (steps.during(start, stop), window(y, start, stop)) if apart else (steps, y)
        for stretch in _stretches(t, progress, *block, how):
            progress = absorb(progress, stretch, how)
            conflicts.append(stretch.conflict)
    if T == 1:
        return progress, conflicts[0]
    # Slices would keep the whole block's arrays alive.
    progress = tree_map(lambda x: x * 1, progress)
    return progress, None if conflicts[0] is None else in_sequence(conflicts)


def begin(
    model: Model, y: Array, gaps: Gaps, lag: int, unvarying: bool
) -> tuple[Progress, Array | None]:
    """Do the same for a stream's first block. `unvarying` steps are all its own model's."""
    plan, first = full_plan(terms(model)), y[..., :1, :, :]
    state = opening_state(plan, y, strategy.stream_gaps(y, gaps))
    needs = _needs(bool(lag), not unvarying)
    how = strategy.choose_for_stream(plan, state.mean, state.L, y, needs, gaps)
    if not unvarying:
        state = state._replace(R=state.L)  # both are still zero
    progress, conflict = _first_step(terms(model), plan, state, first, lag=lag, how=how.opening)
    if unvarying and how.repeats is not Repeats.ANY:  # at most that step was checked
        progress = progress._replace(state=progress.state._replace(R=None))
    if y.shape[-3] == 1:
        return progress, conflict
    progress, more = advance(y[..., 1:, :, :], terms(model), plan.rest, progress, how=how)
    return progress, None if conflict is None else in_sequence([conflict, more])


@memoised
def _later_plan(model: Model) -> Plan:
    return plan_for_later_steps(terms(model))


def prepare(model: Model, progress: Progress, y: Array, gaps: Gaps) -> tuple[Steps, Strategy]:
    """Return what `advance` needs for a later block."""
    plan, state = _later_plan(model), progress.state
    needs = _needs(progress.recent is not None or progress.anchor is not None, state.R is not None)
    return plan.rest, strategy.choose_for_stream(plan, state.mean, state.L, y, needs, gaps)


def with_rounding(model: Model, progress: Progress, y: Array, done: int) -> Progress:
    """Make up for the rounding error that `done` steps of a constant model did not carry along.

    That is needed once other steps follow, which may repeat what is known. The error of the
    start and of each step is put through the present gain.
    """
    state = progress.state._replace(R=diagonal_matrix(row_norms(full_plan(terms(model)).first.Q)))
    if done > 1:
        steps, how = prepare(model, progress._replace(state=state), y, Gaps.NONE)
        f = factors_with_static_repeats(state.L, steps, None, 1, how)
        state = state._replace(R=carried_rounding(state, steps, f, done - 1, how.chains))
    return progress._replace(state=state)


def pin(progress: Progress) -> Progress:
    state = progress.state
    mean, readout = _described(state.mean, state.L, _width(state))
    return progress._replace(
        anchor=(mean, *(broadcast(x, mean.shape[:-2]) for x in (readout, 0 * state.L)))
    )


@compiled
def _estimate(progress: Progress, *, which: str) -> tuple[Array, Array, Array | None]:
    state, unknowns, k = progress.state, progress.unknowns, progress.state.L.shape[-1]
    mean, readout, noise = *_described(state.mean, state.L, _width(state)), state.L[..., :0]
    if which == "pinned" and progress.anchor is not None:
        mean, readout, noise = progress.anchor
    elif which == "lagged" and progress.recent is not None:
        mean, readout = (x[..., :1, :, :] for x in progress.recent[:2])
        later = (x[..., 1:, :, :] for x in progress.recent[2:])
        mean, readout, noise = _carry_on((mean, readout, 0 * state.L), *later)
    if unknowns is None:
        return mean, compress(readout[..., :k], noise), None
    rows, found = vstack([readout[..., k : _width(state)].mT, mean]), solve_coefficients(unknowns)
    mean, extra = resolve(rows, found)
    return mean, compress(readout[..., :k], noise, extra), flat_directions(rows, found, unknowns)


def estimate(progress: Progress, which: str) -> tuple[Array, Array, Array | None]:
    """Return the mean, a factor and the flat directions of one of the stream's states."""
    if which == "filtered" and progress.unknowns is None:  # its derivatives are NaN already
        return progress.state.mean, progress.state.L, None
    mean, root, flat = _estimate(detach(progress), which=which)
    flat = None if flat is not None and all_true(flat == 0) else flat
    found: tuple[Array, Array, Array | None] = without_derivative((mean, root, flat), progress)
    return found


@compiled
def log_likelihood(progress: Progress) -> Array:
    progress = detach(progress)
    if progress.unknowns is None:
        return progress.log_density
    return progress.log_density + solve_coefficients(progress.unknowns).log_density
