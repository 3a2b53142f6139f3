"""What a stream carries from one block of data to the next, and how it reads estimates.

An earlier state is x = mean + readout z_t + noise, in terms of the latest whitened state z_t.
Each step's backward transition moves that description one step on.
"""

from __future__ import annotations

from .._backend import Array, Record, compiled, detach, known, memoised, scan, tree_map
from .._estimation import diffuse, strategy
from .._estimation.forward import State, Stretch, opening_state, take_steps
from .._estimation.likelihood import log_density
from .._estimation.repeats import factors_with_static_repeats
from .._estimation.schedule import stretches
from .._estimation.strategy import Needs, Strategy
from .._gaussians.conventional import without_derivative
from .._linalg.matrices import (
    broadcast,
    compress,
    diagonal_matrix,
    eye,
    in_sequence,
    mm,
    row_norms,
    zeros,
)
from .._linalg.timelines import expand
from .._model.model import Model
from .._model.series import Gaps
from .._model.terms import terms
from .._reduction.plans import Plan, Repeats, Steps, plan_for_later_steps
from .._reduction.reduced import full_plan
from .._reduction.scales import Scales
from .rounding import carried_rounding

Earlier = tuple[Array, Array, Array]
"""The mean, read-out and noise factor of an earlier state."""


class Progress(Record):
    state: State
    log_density: Array
    evidence: Array | None
    scales: Scales | None
    recent: tuple[Array, ...] | None
    """For each of the last lag + 1 steps: the mean, L, and the backward shift, J and B."""
    anchor: Earlier | None


def _needs(smoothing: bool, tracks_rounding: bool) -> Needs:
    return Needs(states=smoothing or tracks_rounding, rotations=smoothing)


def _backward(stretch: Stretch, start: int = 0) -> tuple[Array, ...]:
    f = stretch.factors
    arrays = (stretch.mean, f.L, mm(stretch.white, f.E.mT), f.J, compress(f.B))
    return tuple(expand(x, stretch.length)[..., start:, :, :] for x in arrays)


def _carry_on(earlier: Earlier, shift: Array, J: Array, B: Array) -> Earlier:
    def step(earlier: Earlier, shift: Array, J: Array, B: Array) -> tuple[Earlier, tuple[()]]:
        mean, readout, noise = earlier
        return (mean + mm(shift, readout.mT), mm(readout, J), compress(noise, mm(readout, B))), ()

    moved, _ = scan(step, tree_map(lambda x: x[..., 0, :, :], earlier), (shift, J, B), J.shape[-3])
    return tree_map(lambda x: x[..., None, :, :], moved)


def absorb(progress: Progress, stretch: Stretch, how: Strategy) -> Progress:
    """Bring the accounts up to the end of a stretch."""
    end, evidence, recent, anchor = stretch.end, progress.evidence, progress.recent, progress.anchor
    if progress.state.R is not None and how.repeats is not Repeats.ANY:
        R = carried_rounding(
            progress.state, stretch.steps, stretch.factors, stretch.length, how.chains
        )
        end = end._replace(R=R)
    if evidence is not None:
        evidence = diffuse.add_evidence(evidence, stretch.white)
    if recent is not None:
        size = recent[0].shape[-3]
        pairs = zip(recent, _backward(stretch, max(0, stretch.length - size)), strict=True)
        recent = tuple(in_sequence(pair)[..., -size:, :, :] for pair in pairs)
    if anchor is not None:
        anchor = _carry_on(anchor, *_backward(stretch)[2:])
    value = progress.log_density + log_density(stretch)
    return Progress(end, value, evidence, progress.scales, recent, anchor)


@compiled
def _first_step(
    plan: Plan, state: State, y: Array, *, lag: int, how: Strategy
) -> tuple[Progress, Array | None]:
    stretch = take_steps(state, plan.first, y, how)
    evidence = None if plan.scales is None else diffuse.no_evidence(plan.scales)
    empty = Progress(state, zeros((1, 1, 1), y), evidence, plan.scales, None, None)
    progress = absorb(empty, stretch, how)
    if lag:  # until the window has filled, it repeats x_0, joined by steps that do nothing
        mean, L = stretch.end.mean, stretch.end.L
        idle = (mean, L, 0 * mean, broadcast(eye(L.shape[-1], L), L.shape[:-2]), 0 * L)
        progress = progress._replace(recent=tuple(expand(x, lag + 1) for x in idle))
    return progress, stretch.conflict


@compiled
def advance(
    y: Array, steps: Steps, progress: Progress, *, how: Strategy
) -> tuple[Progress, Array | None]:
    """Take in y, (*batch, T, 1, m). Returns the new progress, and any conflicts."""
    if y.shape[-3] == 1:
        stretch = take_steps(progress.state, steps, y, how)
        return absorb(progress, stretch, how), stretch.conflict
    conflicts = []
    for stretch in stretches(progress.state, steps, y, how):
        progress = absorb(progress, stretch, how)
        conflicts.append(stretch.conflict)
    # Slices would keep the whole block's arrays alive.
    progress = tree_map(lambda x: x * 1, progress)
    return progress, None if conflicts[0] is None else in_sequence(conflicts)


def begin(
    model: Model, y: Array, gaps: Gaps, lag: int, unvarying: bool
) -> tuple[Progress, Array | None]:
    """Do the same for a stream's first block. `unvarying` steps are all its own model's."""
    plan, first, later = full_plan(model), y[..., :1, :, :], y[..., 1:, :, :]
    state = opening_state(plan, y, strategy.stream_gaps(y, gaps))
    needs = _needs(bool(lag), not unvarying)
    how = strategy.choose_for_stream(plan, state.mean, state.L, y, needs, gaps)
    if not unvarying:
        state = state._replace(R=state.L)  # both are still zero
    progress, conflict = _first_step(plan, state, first, lag=lag, how=how.opening)
    if unvarying and how.repeats is not Repeats.ANY:  # at most that step was checked
        progress = progress._replace(state=progress.state._replace(R=None))
    if y.shape[-3] == 1:
        return progress, conflict
    progress, more = advance(later, plan.rest, progress, how=how)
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
    state = progress.state._replace(R=diagonal_matrix(row_norms(full_plan(model).first.Q)))
    if done > 1:
        steps, how = prepare(model, progress._replace(state=state), y, Gaps.NONE)
        f = factors_with_static_repeats(state.L, steps, None, 1, how)
        state = state._replace(R=carried_rounding(state, steps, f, done - 1, how.chains))
    return progress._replace(state=state)


def pin(progress: Progress) -> Progress:
    mean, L = progress.state.mean, progress.state.L
    return progress._replace(
        anchor=(mean, broadcast(L, mean.shape[:-2]), broadcast(0 * L, mean.shape[:-2]))
    )


@compiled
def _estimate(progress: Progress, *, which: str) -> tuple[Array, Array, Array | None]:
    mean, roots = progress.state.mean, [progress.state.L]
    if which == "pinned" and progress.anchor is not None:
        mean, *roots = progress.anchor
    elif which == "lagged" and progress.recent is not None:
        mean, L = (x[..., :1, :, :] for x in progress.recent[:2])
        mean, *roots = _carry_on((mean, L, 0 * L), *(x[..., 1:, :, :] for x in progress.recent[2:]))
    if progress.evidence is None or progress.scales is None:
        return mean, compress(*roots), None
    found = diffuse.solve_coefficients(progress.evidence)
    flat = diffuse.flat_directions(mean, found, progress.scales)
    mean, extra = diffuse.resolve(mean, found)
    return mean, compress(*roots, extra), flat


def estimate(progress: Progress, which: str) -> tuple[Array, Array, Array | None]:
    """Return the mean, a factor and the flat directions of one of the stream's states."""
    if which == "filtered" and progress.evidence is None:  # its derivatives are NaN already
        return progress.state.mean, progress.state.L, None
    mean, root, flat = _estimate(detach(progress), which=which)
    flat = None if flat is not None and known(flat == 0) else flat
    found: tuple[Array, Array, Array | None] = without_derivative((mean, root, flat), progress)
    return found


@compiled
def log_likelihood(progress: Progress) -> Array:
    progress = detach(progress)
    if progress.evidence is None or progress.scales is None:
        return progress.log_density
    found = diffuse.solve_coefficients(progress.evidence)
    return progress.log_density + found.log_density + diffuse.log_jacobian(progress.scales)
