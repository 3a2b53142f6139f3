"""What a stream carries from one block of data to the next, and how it reads estimates.

An earlier state is x = mean + readout z_t + noise, in terms of the latest whitened state z_t.
Each step's backward transition moves that description one step on.
"""

from __future__ import annotations

from .._backend import Array, Record, compiled, detach, known, memoised, scan, tree_map
from .._linalg.matrices import (
    broadcast,
    compress,
    eye,
    in_sequence,
    mm,
    zeros,
)
from .._linalg.timelines import expand, time_sum
from .._model.model import Model
from .._model.terms import terms
from .._reduction.plans import Plan, Steps, make_steps
from .._reduction.reduced import full_plan
from .._reduction.scales import Scales
from . import diffuse
from .forward import Route, Run, State, opening_state, take_steps
from .schedule import stretches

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


def _backward(run: Run, start: int = 0) -> tuple[Array, ...]:
    f = run.factors
    arrays = (run.mean, f.L, mm(run.white, f.E.mT), f.J, compress(f.B))
    return tuple(expand(x, run.length)[..., start:, :, :] for x in arrays)


def _carry_on(earlier: Earlier, shift: Array, J: Array, B: Array) -> Earlier:
    def step(earlier: Earlier, shift: Array, J: Array, B: Array) -> tuple[Earlier, tuple[()]]:
        mean, readout, noise = earlier
        return (mean + mm(shift, readout.mT), mm(readout, J), compress(noise, mm(readout, B))), ()

    moved, _ = scan(step, tree_map(lambda x: x[..., 0, :, :], earlier), (shift, J, B), J.shape[-3])
    return tree_map(lambda x: x[..., None, :, :], moved)


def _absorb(progress: Progress, state: State, run: Run) -> Progress:
    evidence, recent, anchor = progress.evidence, progress.recent, progress.anchor
    if evidence is not None:
        evidence = diffuse.add_evidence(evidence, run.white)
    if recent is not None:
        size = recent[0].shape[-3]
        pairs = zip(recent, _backward(run, max(0, run.length - size)), strict=True)
        recent = tuple(in_sequence(pair)[..., -size:, :, :] for pair in pairs)
    if anchor is not None:
        anchor = _carry_on(anchor, *_backward(run)[2:])
    log_density = progress.log_density + time_sum(run.log_density, run.length)
    return Progress(state, log_density, evidence, progress.scales, recent, anchor)


def _route(smoothing: bool) -> Route:
    # Always check for repeats: a later call may bring a constraint that is known already.
    return Route("auto", smoothing, masked=True, checked=True)


@compiled
def _begin(plan: Plan, y: Array, *, lag: int) -> tuple[Progress, Array]:
    route = _route(False)
    state, run = take_steps(opening_state(plan, y, route), plan.first, y, route)
    evidence = None if plan.scales is None else diffuse.no_evidence(plan.scales)
    progress = _absorb(
        Progress(state, zeros((1, 1, 1), y), evidence, plan.scales, None, None), state, run
    )
    if lag:  # until the window has filled, it repeats x_0, joined by steps that do nothing
        mean, L = state.mean, state.L
        idle = (mean, L, 0 * mean, broadcast(eye(L.shape[-1], L), L.shape[:-2]), 0 * L)
        progress = progress._replace(recent=tuple(expand(x, lag + 1) for x in idle))
    return progress, run.conflict


@compiled
def _continue(progress: Progress, steps: Steps, y: Array) -> tuple[Progress, Array]:
    route, conflicts = _route(progress.recent is not None or progress.anchor is not None), []
    for state, run in stretches(progress.state, steps, y, route):
        progress = _absorb(progress, state, run)
        conflicts.append(run.conflict)
    # Slices would keep the whole block's arrays alive.
    return tree_map(lambda x: x * 1, progress), in_sequence(conflicts)


@memoised
def _later_steps(model: Model) -> Steps:
    return compiled(make_steps)(terms(model))


def advance(model: Model, progress: Progress | None, y: Array, lag: int) -> tuple[Progress, Array]:
    """Take in y, (*batch, T, m). Returns the new progress and the conflicts."""
    y = detach(y)[..., None, :]
    if progress is not None:
        return _continue(detach(progress), _later_steps(model), y)
    plan = full_plan(model)
    progress, conflict = _begin(plan, y[..., :1, :, :], lag=lag)
    if y.shape[-3] == 1:
        return progress, conflict
    progress, later = _continue(progress, plan.rest, y[..., 1:, :, :])
    return progress, in_sequence([conflict, later])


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
    mean, root, flat = _estimate(detach(progress), which=which)
    return mean, root, None if flat is not None and known(flat == 0) else flat


@compiled
def log_likelihood(progress: Progress) -> Array:
    progress = detach(progress)
    if progress.evidence is None or progress.scales is None:
        return progress.log_density
    found = diffuse.solve_coefficients(progress.evidence)
    return progress.log_density + found.log_density + diffuse.log_jacobian(progress.scales)
