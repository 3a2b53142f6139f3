"""The iteration towards the most probable path, and knowing when to stop.

Each iteration linearises along the path, solves for a Gauss–Newton step, and takes the *share* of
it that the merit accepts. A *move* is a step in units of the states' spreads. A series has
converged once its path is at rest and its exact equations hold to rounding.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...._backend import Array, all_true, compiled, namespace
from ...._kalman.reduction.scales import find_scales
from ...._linalg import tolerances
from ...._linalg.matrices import (
    constant,
    epsilon,
    eye,
    indicator,
    largest,
    negligible,
    or_one,
    summed,
    tree_where,
    zero_for_nan,
    zeros,
)
from ...._model.model import Model
from ...._model.series import Gaps
from ...._model.terms import terms
from ..point import LinearisationPoint, without_flat_part
from ..user_errors import unless_out_of_range
from .gauss_newton import (
    GaussNewtonStep,
    PerEquation,
    choose_slack,
    model_of_change,
    solve_for_step,
)
from .merit import MeritLine, PathIterate, backtrack, line_from, try_share
from .residuals import (
    LinearisedPath,
    ModeProblem,
    exact_constraints,
    largest_violation,
    linearise_path,
)

# All of these values are empirical.

_PATH_ROUNDINGS = 4
"""A state is taken to be off by so many roundings of its largest magnitude along the path."""

_PATIENCE = 3
"""Moves too small to show in the merit are rounding, once so many in a row find no smaller one."""

_BLOCKED = 1e-6
"""Bounds block an exact equation if its residual changes by less than this share, as often."""

_SHARE_GROWTH = 4
"""The share grows by at most this factor in one iteration."""

_SLACK_DECAY = 0.1
"""The slack, as a share of the spread, shrinks by this factor in each iteration."""

_SPREAD_FLOOR = 1 / 1024
"""A state's spread is taken to be at least this share of that which the first step has found."""

_TIMID_SHARE = 1 / 4
"""If the merit accepts no more than this share of a step, full steps are tried."""

_MAX_TRIAL_RUNS = 8
"""A series tries full steps in at most so many iterations."""

_MAX_TRIAL_STEPS = 6
"""One such run of full steps is at most so long."""

_TRIAL_SHRINKAGE = 1 / 4
"""Full steps are kept only if they shrink the squared length of the move to this share."""


class ModeSearchResult(NamedTuple):
    """Where the search has ended."""

    path: Array
    """(*batch, T, 1, n)."""
    linear: LinearisedPath
    """The equations, linearised at that path."""
    problem: ModeProblem
    """With the noises at that path."""
    slack: Array
    """(*batch, T, 1, m). The slack of the last iteration."""
    converged: Array
    """(*batch, 1, 1, 1). Whether each series has converged."""
    violation: Array
    """(*batch, 1, 1, 1). The largest residual of an exact equation, in its own units."""
    iterations: int


def _points_along(path: Array, std: Array | None, usual: Array) -> LinearisationPoint:
    """Return the points of linearisation on a path. Without `std`, every state counts as flat."""
    peak = namespace(path).max(abs(path), axis=-3, keepdims=True)
    if std is not None:
        # Only the lengths of a factor's rows are read, so one column of spreads will do.
        return LinearisationPoint(mean=path, root=std.mT, flat=None, usual=usual, peak=peak)
    n = path.shape[-1]
    return LinearisationPoint(
        mean=path, root=zeros((1, n, 0), path), flat=eye(n, path)[None, ...], usual=usual, peak=peak
    )


class _StepSolver(NamedTuple):
    """Finds Gauss–Newton steps, with the spreads and the slack of one iteration."""

    model: Model
    problem: ModeProblem
    gaps: Gaps
    std: Array
    usual: Array
    slack: Array
    previous_slack: Array

    def step_from(
        self, iterate: PathIterate, linear: LinearisedPath, is_first: bool = False
    ) -> GaussNewtonStep:
        """Return the step from an iterate, given the linearisation at its path."""
        # The multipliers were found with the previous slack, so a larger one must not scale them.
        least_slack = namespace(self.slack).minimum(self.slack, self.previous_slack)
        shift = least_slack**2 * iterate.multipliers.observation
        change_model = model_of_change(self.model, self.problem, iterate.path, linear, self.slack)
        bounds = self.problem.bounds
        if bounds is not None:
            bounds = bounds.for_changes_of(iterate.path)
        return solve_for_step(
            change_model, self.problem.y, self.slack, shift, self.gaps, bounds, is_first
        )

    def linearise_and_step_from(self, iterate: PathIterate) -> GaussNewtonStep:
        """Return the step from an iterate whose path has not been linearised yet."""
        points = _points_along(iterate.path, self.std, self.usual)
        return self.step_from(iterate, linearise_path(points, self.problem))


class _RestDetector:
    """Tells from the sizes of each series' successive moves when its path is at rest."""

    def __init__(self, ones: Array) -> None:
        self.smallest_size = math.inf * ones
        self.idle_iterations = 0 * ones

    def update(self, size: Array, merit_is_blind: Array) -> Array:
        """Take the size of a new move, and mark the series that are at rest.

        A series is at rest if its move is tiny, or if it has been idle for some iterations. It is
        idle if the merit cannot see its move, and an earlier move was no larger.
        """
        is_idle = merit_is_blind & (size >= self.smallest_size)
        self.idle_iterations = (self.idle_iterations + 1) * indicator(is_idle, size)
        self.smallest_size = namespace(size).minimum(self.smallest_size, size)
        is_tiny = size <= epsilon(size) ** tolerances.MODE_CONVERGED
        return is_tiny | (self.idle_iterations >= _PATIENCE)


@compiled
def _as_move(path: Array, change: Array, std: Array) -> Array:
    """Return a change of the path in units of the spreads, less what rounding explains."""
    xp = namespace(path)
    eps = epsilon(path)
    rounding = _PATH_ROUNDINGS * eps * xp.max(xp.abs(path), axis=-3, keepdims=True)
    within_rounding = xp.maximum(-rounding, xp.minimum(change, rounding))
    unit = or_one(std + rounding * eps**tolerances.MODE_LEAST_SPREAD)
    return (change - within_rounding) / unit


@compiled
def _secant_share(share: Array, move: Array, previous_move: Array) -> Array:
    """Return the share to try first, which is smaller for a step that turns back on the last.

    If the share s of the previous move d has led to a move whose component along d is r d, then
    that component would have vanished at the share s / (1 − r). This damps a cycle even where the
    moves are too small for the merit to see.
    """
    xp = namespace(move)
    rate = summed(move * previous_move) / or_one(summed(previous_move * previous_move))
    secant = share / xp.maximum(1 - rate, constant(1 / _SHARE_GROWTH, rate))
    return zero_for_nan(xp.minimum(secant, constant(1.0, rate)))


def _first_iterate(path: Array, start: LinearisationPoint, linear: LinearisedPath) -> PathIterate:
    """Return the iterate at a path with all multipliers 0, so that no residual is explained."""
    residual = path[..., 0, :, :] - start.mean
    if start.flat is not None:
        residual = without_flat_part(residual, start.flat, start.usual)
    start_residual = residual[..., None, :, :]
    all_zero = PerEquation(
        start=0 * start_residual,
        transition=0 * linear.transition.residual,
        observation=0 * linear.observation.residual,
    )
    return PathIterate(
        path=path, multipliers=all_zero, weights=all_zero, start_unexplained=start_residual
    )


def _try_full_steps(
    line: MeritLine, iterate: PathIterate, timid: Array, solver: _StepSolver
) -> tuple[PathIterate, Array]:
    """Try a few full steps, and keep them if they end at a lower merit and a shorter step.

    Under a smooth prior the multipliers are huge and cancel, so that the merit allows only a small
    share of steps that would converge quickly as they are. The series marked `timid` set out from
    the line's origin. `iterate` is where the line search has led, and stands wherever they fail.

    Returns the new iterate, and marks the series whose full steps were kept.
    """
    path = line.origin.path
    std = line.step.std
    first_length = summed(_as_move(path, line.step.change, std) ** 2)
    hopeless_merit = line.merit / epsilon(first_length) ** tolerances.MODE_TRIAL_MERIT

    trial_line = line
    trying = timid
    still_timid = timid
    for _ in range(_MAX_TRIAL_STEPS):
        trial, _, merit = try_share(indicator(trying, first_length), trial_line, solver.problem)
        trying = trying & (merit <= hopeless_merit)
        if all_true(~trying):
            break
        trial = tree_where(trying, trial, iterate)
        step = unless_out_of_range(solver.linearise_and_step_from, trial)
        if step is None:
            break
        trial_line = line._replace(origin=trial, step=step)

        # All moves are measured in the units of the first, so that their lengths compare.
        length = summed(_as_move(path, step.change, std) ** 2)
        better = trying & (length <= _TRIAL_SHRINKAGE * first_length) & (merit <= line.merit)
        iterate = tree_where(better, trial, iterate)
        still_timid = still_timid & ~better
        trying = trying & ~better
    return iterate, timid & ~still_timid


def search(
    model: Model,
    problem: ModeProblem,
    start: LinearisationPoint,
    path: Array,
    std: Array | None,
    gaps: Gaps,
    max_iterations: int,
) -> ModeSearchResult:
    """Iterate from a path, (*batch, T, 1, n), until each series has converged or is stuck.

    `std` is the spread of the path's states, or None if that is not known. `start` is the model's
    state before any data.
    """
    xp = namespace(path)
    usual = start.usual[..., None, :, :]
    if problem.bounds is not None:  # On a bound, a function may be singular or have no slope.
        path = problem.bounds.reflected(path)
    problem = problem.at(path)
    linear = linearise_path(_points_along(path, std, usual), problem)
    constraints = exact_constraints(problem)
    _, observation_constraints = constraints
    if std is None:
        change_model = model_of_change(model, problem, path, linear, None)
        std = find_scales(terms(change_model), rounded=False).state.mT
    start_size = abs(start.mean[..., None, :, :]) + usual
    least_slack_share = epsilon(path) ** tolerances.MODE_LEAST_SLACK

    iterate = _first_iterate(path, start, linear)
    share = xp.ones_like(largest(path))
    rest = _RestDetector(share)
    converged = share < 0  # This is all False, in the right shape.
    trial_runs = 0 * share
    previous_move = 0 * path
    slack = 0 * linear.observation.residual
    least_std = None
    blocked_iterations = 0 * share
    violation = math.inf + share

    for iteration in range(1, max_iterations + 1):
        # Find the step.
        previous_slack = slack
        slack_share = constant(max(least_slack_share, _SLACK_DECAY**iteration), path)
        slack = choose_slack(linear.observation, observation_constraints.is_exact, std, slack_share)
        solver = _StepSolver(
            model=model,
            problem=problem,
            gaps=gaps,
            std=std,
            usual=usual,
            slack=slack,
            previous_slack=previous_slack,
        )
        step: GaussNewtonStep | None
        if iteration == 1:
            # A failure of the first step is the user's to see. A later one only ends the search.
            step = solver.step_from(iterate, linear, is_first=True)
        else:
            step = unless_out_of_range(solver.step_from, iterate, linear)
        if step is None:
            break

        # Judge it.
        line = line_from(iterate, step, linear, problem)
        move = _as_move(iterate.path, step.change, step.std)
        merit_is_blind = abs(line.predicted_change) <= line.rounding
        at_rest = rest.update(largest(move), merit_is_blind)

        # Go along it. The last step is a full one, which leaves nothing of the exact residuals.
        share = xp.where(at_rest, xp.ones_like(share), _secant_share(share, move, previous_move))
        iterate, share = backtrack(line, share * indicator(~converged, path), problem)
        is_short = (share > 0) & (share <= _TIMID_SHARE)
        timid = is_short & ~merit_is_blind & (trial_runs < _MAX_TRIAL_RUNS)
        if not all_true(~timid):
            trial_runs = trial_runs + indicator(timid, share)
            iterate, took_full_steps = _try_full_steps(line, iterate, timid, solver)
            share = xp.maximum(share, indicator(took_full_steps, share))
        previous_move = move

        # An exactly observed state's spread is the slack, which is in turn a share of that spread.
        # Without a floor, both would shrink for ever.
        if least_std is None:
            least_std = _SPREAD_FLOOR * step.std
        std = xp.where(share > 0, xp.maximum(step.std, least_std), std)

        # Linearise at the new path, and see whether the exact equations hold there.
        if problem.bounds is not None:  # The step has kept them but for its rounding.
            iterate = iterate._replace(path=problem.bounds.clipped(iterate.path))
        if problem.noise_depends_on_state:
            problem = problem.at(iterate.path)
            constraints = exact_constraints(problem)
            _, observation_constraints = constraints
        linear = linearise_path(_points_along(iterate.path, std, usual), problem)
        # The clipping counts as the rounding of a larger state.
        state_size = abs(iterate.path) + std + start_size + 2 * step.clipping / negligible(path)
        previous_violation = violation
        violation, roundings = largest_violation(linear, constraints, state_size)
        converged = converged | (at_rest & (roundings <= 1))
        is_stuck = share == 0
        if problem.bounds is not None:
            is_blocked = (roundings > 1) & (
                abs(violation - previous_violation) < _BLOCKED * violation
            )
            blocked_iterations = (blocked_iterations + 1) * indicator(is_blocked, share)
            is_stuck = is_stuck | (blocked_iterations >= _PATIENCE)
        if all_true(converged | is_stuck):
            break

    return ModeSearchResult(
        path=iterate.path,
        linear=linear,
        problem=problem,
        slack=slack,
        converged=converged,
        violation=violation,
        iterations=iteration,
    )
