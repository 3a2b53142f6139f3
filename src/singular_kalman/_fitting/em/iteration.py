"""Alternating the E-step and the M-step, until little is left to gain or something has gone wrong.

EM's steps can be tiny while the maximum is still far away. So before it stops, and now and then
while it creeps, it looks for a *leap*: a move with a sure gain that EM itself would not make. A
leap either takes the offsets to their best values (`offsets.py`), or widens a noise that is far too
small (`small_noises.py`).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._kalman.digits import NOISE_IS_ROUNDING
from ..._linalg import tolerances
from ..._linalg.matrices import epsilon
from ..rounding import ROUNDINGS_OF_A_VALUE
from .convergence import Convergence
from .groups import Groups
from .known_start import KnownStart
from .maximisation import maximise
from .offsets import best_offsets
from .problem import Equations, EStep, Problem
from .small_noises import examine

_CREEPING_RATE = 0.96
"""EM creeps if each gain is more than this share of the last. The value is empirical."""

_STEPS_BETWEEN_LEAPS = 8
"""While EM creeps, it looks for a leap this rarely, since a look costs at least one more E-step."""


_NO_MAXIMUM = (
    "a noise has shrunk to the data's rounding, so the likelihood has no maximum or too few "
    "digits; subtract the data's level, check for columns that repeat others, learn fewer fields, "
    "or use float64"
)
_NOT_FINITE = (
    "the next step has no finite likelihood or gradient; start each noise at about the "
    "size of the data, learn fewer fields, use diffuse= for a vague prior, or use float64"
)
_OUT_OF_REACH = (
    "a matrix, an offset or initial_mean is not at its maximum, but its rows have so little noise "
    "that EM cannot move it; start the covariance of those rows larger, or use fit"
)


class Outcome(NamedTuple):
    """Where EM has ended."""

    point: EStep
    """The last point that was accepted."""
    history: list[float]
    """The log-likelihood at the start and after each step."""
    left: float
    """About how much log-likelihood is still to be gained."""
    failure: str | None = None
    """Why EM could not go on, in words for the user. Using up the iterations is no failure."""


class _Leap(NamedTuple):
    """The best move from a point that EM itself would not make."""

    equations: Equations
    """The equations after the move."""
    gain: float
    """What the move gains for sure."""
    out_of_reach: float
    """About what the matrices and offsets could gain in directions in which nothing moves them."""


def _m_step(point: EStep) -> tuple[Equations, float]:
    """Return the next equations, and the least that they will gain."""
    assert point.sums is not None
    equations = []
    gains = []
    for equation, sums in zip(point.equations, point.sums, strict=True):
        moved, gain = maximise(equation, sums)
        equations.append(moved)
        gains.append(gain)
    return tuple(equations), float(sum(gains))


def _with_stack(equations: Equations, i: int, j: int, groups: Groups) -> Equations:
    """Return the equations with `groups` in place of stack j of equation i."""
    stacks = list(equations[i].stacks)
    stacks[j] = groups
    changed = list(equations)
    changed[i] = equations[i]._replace(stacks=tuple(stacks))
    return tuple(changed)


def _best_leap(problem: Problem, point: EStep, tolerance: float) -> _Leap:
    """Compare the best offsets with the best wider noise of each stack, and return the winner."""
    assert point.sums is not None
    best, best_gain = best_offsets(problem, point, tolerance)
    centred = tuple(equation.without_offset() for equation in point.equations)
    sums_without_data = problem.at(centred, without_data=True).sums
    if sums_without_data is None:
        return _Leap(equations=best, gain=best_gain, out_of_reach=0.0)

    out_of_reach = 0.0
    for i, equation in enumerate(point.equations):
        for j, groups in enumerate(equation.stacks):
            wider, sure_gain, unreached = examine(groups, point.sums[i][j], sums_without_data[i][j])
            out_of_reach += float(unreached)
            gain = float(sure_gain)
            if gain > best_gain:
                best = _with_stack(point.equations, i, j, wider)
                best_gain = gain
    return _Leap(equations=best, gain=best_gain, out_of_reach=out_of_reach)


def _why_refused(before: EStep, after: EStep, problem: Problem) -> str | None:
    """Say why the step from `before` to `after` cannot be taken, or return None if it can."""
    if after.digit_risk == NOISE_IS_ROUNDING or after.repeats != before.repeats:
        return _NO_MAXIMUM
    if after.sums is None:
        return _NOT_FINITE
    eps = epsilon(problem.y)
    fall = before.value - after.value
    value_error = ROUNDINGS_OF_A_VALUE * eps * (abs(before.value) + math.prod(problem.y.shape))
    if fall > eps**tolerances.EM_ALLOWED_FALL + value_error:
        return (
            f"the next step would lower the log-likelihood by {fall:.2g}, which only lost digits "
            'can do; learn a covariance that is going to zero or singular as "diagonal" or not at '
            "all, start each noise at about the size of the data, centre y, or use float64"
        )
    return None


def iterate_with_known_start(
    problem: Problem,
    point: EStep,
    known_start: KnownStart,
    limit: int,
    tolerance: float,
    report: Callable[[float], object],
) -> Outcome:
    """Spend the first step on the start's mean alone, and then `iterate` with that at its best.

    A mean that is far off would otherwise blow up the noises first.
    """
    with_best_mean = Problem(problem.t, problem.y, problem.method, problem.gaps, known_start)
    # Later means are measured from this one, since a long way loses digits.
    with_best_mean.t = problem.t._replace(mean=with_best_mean.at(point.equations).mean)
    after = with_best_mean.at(point.equations)
    failure = _why_refused(point, after, problem)
    if failure is not None:
        return Outcome(point=point, history=[point.value], left=math.inf, failure=failure)
    report(after.value)
    outcome = iterate(with_best_mean, after, limit - 1, tolerance, report)
    return outcome._replace(history=[point.value, *outcome.history])


def iterate(
    problem: Problem, point: EStep, limit: int, tolerance: float, report: Callable[[float], object]
) -> Outcome:
    """Take up to `limit` steps from a point whose sums are finite.

    EM stops early once less than `tolerance` is left to gain. With a tolerance of 0 it takes plain
    steps only, and never leaps. `report` gets the log-likelihood after each step.
    """
    eps = epsilon(problem.y)
    entries = math.prod(problem.y.shape)
    history = [point.value]
    convergence = Convergence(eps)
    while True:
        equations, promised = _m_step(point)
        convergence.note(promised, point.increments)
        left = convergence.left()
        next_gain = convergence.gain
        is_last = len(history) > limit

        if tolerance > 0:
            seems_done = left <= tolerance
            creeps = next_gain < tolerance or convergence.rate > _CREEPING_RATE
            leap_is_due = is_last or len(history) % _STEPS_BETWEEN_LEAPS == 0
            if len(history) == 1 and next_gain > entries:
                # A start this far off may have the wrong level, which the states would take over
                # for good. So the offsets move first, if that gains as much.
                levelled, level_gain = best_offsets(problem, point, tolerance)
                if level_gain > entries:
                    equations = levelled
                    convergence = Convergence(eps)
            elif seems_done or (creeps and leap_is_due):
                leap = _best_leap(problem, point, tolerance)
                # A leap takes the place of EM's step, and so must beat it unless EM would stop.
                gain_to_beat = tolerance if seems_done else max(tolerance, next_gain)
                is_stuck = seems_done or (is_last and next_gain < tolerance)
                if leap.gain > gain_to_beat:
                    equations = leap.equations
                    left = leap.gain
                    convergence = Convergence(eps)
                elif is_stuck and leap.out_of_reach > tolerance:
                    return Outcome(
                        point=point, history=history, left=leap.out_of_reach, failure=_OUT_OF_REACH
                    )
                elif seems_done:
                    return Outcome(point=point, history=history, left=left)
        if is_last:
            return Outcome(point=point, history=history, left=left)

        after = problem.at(equations)
        failure = _why_refused(point, after, problem)
        if failure is not None:
            return Outcome(point=point, history=history, left=math.inf, failure=failure)
        point = after
        history.append(point.value)
        report(point.value)
