"""Searching along a Gauss–Newton step, since full steps can cycle.

An equation with the noise factor F, the miss r and the multiplier a has the noise Fᵀa. It adds
½ |Fᵀa|² + Σ μ |r − F Fᵀa| to the merit, so nothing is inverted, and exact rows are no special case.
The weights μ stay above the multipliers, which makes the step a descent.
"""

from __future__ import annotations

from typing import NamedTuple

from ...._backend import Array, all_true, compiled, namespace, tree_map
from ...._linalg.matrices import epsilon, indicator, mm, summed
from ...._linalg.timelines import window
from .gauss_newton import Step
from .residuals import Equation, Problem, misses

Rows = tuple[Array, ...]
"""One array each for the start, the transitions and the observations."""

_HALVINGS = 30


class Point(NamedTuple):
    path: Array
    multipliers: Rows
    weights: Rows
    start: Array
    """What is unexplained of the start, whose equation is linear."""


class Line(NamedTuple):
    """A step, with the merit at its foot, the change in that which it predicts, and rounding."""

    foot: Point
    step: Step
    merit: Array
    slope: Array
    rounding: Array


def _unexplained(problem: Problem, multipliers: Rows, found: Rows) -> Rows:
    """Return r − F Fᵀa for the transitions and the observations."""
    rows = zip(problem.roots[1:], multipliers[1:], found, problem.present, strict=True)
    return tuple(present * (r - mm(a, F, F.mT)) for F, a, r, present in rows)


def _merit(problem: Problem, multipliers: Rows, weights: Rows, unexplained: Rows) -> Array:
    rows = zip(problem.roots, multipliers, weights, unexplained, strict=True)
    return sum(summed(mm(a, F) ** 2) / 2 + summed(mu * abs(c)) for F, a, mu, c in rows)


@compiled
def line_from(point: Point, step: Step, found: tuple[Equation, ...], problem: Problem) -> Line:
    (moved, seen), (_, before, weights, start), (d, _, after, given) = found, point, step
    xp, eps, T = namespace(d), epsilon(d), d.shape[-3]
    weights = tree_map(
        lambda mu, a: xp.maximum(1.5 * abs(a), (mu + 1.5 * abs(a)) / 2), weights, after
    )
    unexplained = _unexplained(problem, before, (moved.miss, seen.miss))
    merit = _merit(problem, before, weights, (start, *unexplained))
    slope = _merit(problem, after, weights, (0 * start, 0 * moved.miss, given)) - merit
    # What the linear model leaves unexplained, beyond the slack, is the rounding of its solution.
    earlier, later = window(d, 0, max(1, T - 1)), window(d, 1, T)
    linear = (
        moved.miss + later - mm(earlier, moved.matrix.mT),
        seen.miss - mm(d, seen.matrix.mT) - given,
    )
    errors = zip(weights[1:], _unexplained(problem, after, linear), found, strict=True)
    rounding = eps * merit + sum(summed(mu * (abs(c) + eps * x.terms)) for mu, c, x in errors)
    return Line(
        foot=point._replace(weights=weights),
        step=step,
        merit=merit,
        slope=slope,
        rounding=8 * rounding,
    )


@compiled
def go_along(share: Array, line: Line, problem: Problem) -> tuple[Point, Array, Array]:
    """Go a share of the way. Tell where the merit falls about as predicted, and return it."""
    xp, (path, before, weights, start), step = namespace(share), line.foot, line.step

    def moved(x: Array, change: Array) -> Array:
        return xp.where(share > 0, x + share * change, x)

    multipliers = tree_map(lambda a, b: moved(a, b - a), before, step.multipliers)
    path, start = moved(path, step.change), (1 - share) * start
    unexplained = _unexplained(problem, multipliers, misses(path, problem))
    merit = _merit(problem, multipliers, weights, (start, *unexplained))
    allowed = xp.maximum(line.slope / 16, 2 * line.slope)  # the slack may make it rise
    good = (merit <= line.merit + share * allowed + line.rounding) | (share == 0)
    return Point(path=path, multipliers=multipliers, weights=weights, start=start), good, merit


def search_along(line: Line, share: Array, problem: Problem) -> tuple[Point, Array]:
    """Halve each series' share of its step until that is good. If none is, the share is 0."""
    for _ in range(_HALVINGS):
        point, good, _ = go_along(share, line, problem)
        if all_true(good):
            return point, share
        share = namespace(share).where(good, share, share / 2)
    share = share * indicator(good, share)
    return go_along(share, line, problem)[0], share
