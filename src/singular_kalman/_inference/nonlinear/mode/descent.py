"""The iteration, and knowing when to stop."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ...._backend import Array, all_true, compiled, namespace, tree_map
from ...._kalman.reduction.scales import find_scales
from ...._linalg.matrices import (
    constant,
    epsilon,
    eye,
    indicator,
    largest,
    or_one,
    summed,
    zero_for_nan,
    zeros,
)
from ...._model.model import Model
from ...._model.series import Gaps
from ...._model.terms import terms
from ..point import Around, across
from ..user_errors import unless_out_of_range
from .gauss_newton import Step, model_of_change, newton_step, slack_of
from .merit import Line, Point, go_along, line_from, search_along
from .residuals import Equation, Problem, equations, exact_parts, violation

_LOOKS = 8
"""In so many iterations a step may be longer than the merit allows; see `_bolder`."""

_PATIENCE = 3
"""Moves that are too small to show in the merit are rounding, once so many find no smaller."""


class Outcome(NamedTuple):
    path: Array
    equations: tuple[Equation, ...]
    slack: Array
    converged: Array
    violation: Array
    iterations: int


@compiled
def _moves(path: Array, step: Step) -> Array:
    """Return the step in units of the spread, less what rounding explains."""
    xp, eps = namespace(path), epsilon(path)
    rounding = 4 * eps * xp.max(xp.abs(path), axis=-3, keepdims=True)
    beyond = step.change - xp.maximum(-rounding, xp.minimum(step.change, rounding))
    return beyond / or_one(step.std + rounding * eps**-0.25)


@compiled
def _next_share(share: Array, moves: Array, earlier: Array) -> Array:
    """Apply the secant rule, which shortens a step that turns back where the merit is blind."""
    xp = namespace(moves)
    rate = summed(moves * earlier) / or_one(summed(earlier * earlier))
    share = share / xp.maximum(1 - rate, constant(1 / 4, rate))
    return zero_for_nan(xp.minimum(share, constant(1.0, rate)))


def _around(path: Array, std: Array | None, usual: Array) -> Around:
    peak, n = namespace(path).max(abs(path), axis=-3, keepdims=True), path.shape[-1]
    if std is None:  # nothing is known of any spread
        return Around(
            mean=path,
            root=zeros((1, n, 0), path),
            flat=eye(n, path)[None, ...],
            usual=usual,
            peak=peak,
        )
    return Around(mean=path, root=std.mT, flat=None, usual=usual, peak=peak)


def _first_point(path: Array, start: Around, found: tuple[Equation, ...]) -> Point:
    miss = path[..., 0, :, :] - start.mean
    miss = miss if start.flat is None else across(miss, start.flat, start.usual)
    nothing = (0 * miss[..., None, :, :], *(0 * x.miss for x in found))
    return Point(path=path, multipliers=nothing, weights=nothing, start=miss[..., None, :, :])


def _bolder(
    line: Line, point: Point, timid: Array, problem: Problem, step_at: Callable[[Point], Step]
) -> tuple[Point, Array]:
    """Take a few full steps, and keep them if they end at a lower merit and a shorter step.

    Under a smooth prior the multipliers are huge and cancel, so that the merit allows only a
    fraction of steps that converge quickly as they are. Returns the series that are still `timid`.
    """
    size = summed(_moves(line.foot.path, line.step) ** 2)
    ahead, trying = line, timid
    for _ in range(6):
        trial, _, merit = go_along(indicator(trying, size), ahead, problem)
        if all_true(~(trying := trying & (merit <= line.merit / epsilon(size) ** 0.5))):
            break
        trial = _either(trying, trial, point)
        if (step := unless_out_of_range(step_at, trial)) is None:
            break
        ahead = line._replace(foot=trial, step=step)
        moves = _moves(line.foot.path, line.step._replace(change=ahead.step.change))
        better = trying & (summed(moves**2) <= size / 4) & (merit <= line.merit)
        point, timid, trying = _either(better, trial, point), timid & ~better, trying & ~better
    return point, timid


def _either(which: Array, a: Point, b: Point) -> Point:
    return Point(*tree_map(lambda x, y: namespace(x).where(which, x, y), a, b))


def search(
    model: Model,
    problem: Problem,
    start: Around,
    path: Array,
    std: Array | None,
    gaps: Gaps,
    limit: int,
) -> Outcome:
    """Iterate from a path, (*batch, T, 1, n), whose spread is `std` if that is known."""
    xp, eps, usual = namespace(path), epsilon(path), start.usual[..., None, :, :]
    found, exact = equations(_around(path, std, usual), problem), exact_parts(problem)
    if std is None:
        linear = model_of_change(model, problem, path, found, None)
        std = find_scales(terms(linear), rounded=False).state.mT
    prior = abs(start.mean[..., None, :, :]) + usual
    point, share = _first_point(path, start, found), xp.ones_like(largest(path))
    earlier, least, idle, converged = 0 * path, math.inf * share, 0 * share, share < 0
    slack, floor, looks = 0 * found[1].miss, None, 0 * share

    def step_at(point: Point, found: tuple[Equation, ...] = (), first: bool = False) -> Step:
        found = found or equations(_around(point.path, std, usual), problem)
        shift = xp.minimum(slack, before) ** 2 * point.multipliers[2]
        linear = model_of_change(model, problem, point.path, found, slack)
        return newton_step(linear, problem.y, slack, shift, gaps, first)

    for iteration in range(1, limit + 1):
        given, before = constant(max(eps ** (1 / 3), 0.1**iteration), path), slack
        slack = slack_of(found[1], exact[1][0], std, given)
        step = (
            step_at(point, found, True)
            if iteration == 1
            else unless_out_of_range(step_at, point, found)
        )
        if step is None:
            break
        line, moves = line_from(point, step, found, problem), _moves(point.path, step)
        size, blind = largest(moves), abs(line.slope) <= line.rounding
        idle, least = (idle + 1) * indicator(blind & (size >= least), path), xp.minimum(least, size)
        still = (size <= math.sqrt(eps)) | (idle >= _PATIENCE)
        # The last step is a full one, which leaves nothing of the exact equations' misses.
        share = xp.where(still, xp.ones_like(share), _next_share(share, moves, earlier))
        point, share = search_along(line, share * indicator(~converged, path), problem)
        if not all_true(~(timid := (share > 0) & (share <= 1 / 4) & ~blind & (looks < _LOOKS))):
            looks = looks + indicator(timid, share)
            point, still_timid = _bolder(line, point, timid, problem, step_at)
            share = xp.maximum(share, indicator(timid & ~still_timid, share))
        # An exactly observed state's spread is the slack, which must not shrink for ever.
        floor = step.std / 1024 if floor is None else floor
        std, earlier = xp.where(share > 0, xp.maximum(step.std, floor), std), moves
        found = equations(_around(point.path, std, usual), problem)
        missed, roundings = violation(found, exact, abs(point.path) + std + prior)
        converged = converged | (still & (roundings <= 1))
        if all_true(converged | (share == 0)):
            break
    return Outcome(
        path=point.path,
        equations=found,
        slack=slack,
        converged=converged,
        violation=missed,
        iterations=iteration,
    )
