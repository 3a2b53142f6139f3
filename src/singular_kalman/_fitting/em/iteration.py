"""Alternating the two steps, until little is left to gain or something has gone wrong."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._kalman.digits import NOISE_IS_ROUNDING
from ..._linalg.matrices import epsilon
from .convergence import Pace
from .maximisation import maximise
from .offsets import best_offsets
from .problem import Equations, Point, Problem
from .small_noises import examine

_NO_MAXIMUM = (
    "a noise has shrunk to the data's rounding, so the likelihood has no maximum or too few "
    "digits; subtract the data's level, check for columns that repeat others, learn fewer fields, "
    "or use float64"
)
_OUT_OF_REACH = (
    "a matrix, an offset or initial_mean is not at its maximum, but its rows have so little noise "
    "that EM cannot move it; start the covariance of those rows larger, or use fit"
)


class Outcome(NamedTuple):
    point: Point
    history: list[float]
    left: float
    """About how much log-likelihood is still to be gained."""
    failure: str | None = None


def _leap(problem: Problem, point: Point, tolerance: float) -> tuple[Equations, float, float]:
    """Return the best move that EM would not make, its sure gain, and all that is out of reach."""
    (best, most), beyond = best_offsets(problem, point, tolerance), 0.0
    centred = tuple(x.without_offset() for x in point.equations)
    spreads = problem.at(centred, without_data=True).sums
    for i, sums in enumerate(zip(point.sums or (), spreads or (), strict=False)):
        equation = point.equations[i]
        for j, given in enumerate(zip(equation.stacks, *sums, strict=True)):
            groups, gain, unreached = examine(*given)
            beyond += float(unreached)
            if float(gain) > most:
                stacks = (*equation.stacks[:j], groups, *equation.stacks[j + 1 :])
                wider = equation._replace(stacks=stacks)
                best, most = (*point.equations[:i], wider, *point.equations[i + 1 :]), float(gain)
    return best, most, beyond


def _failure(before: Point, after: Point, problem: Problem) -> str | None:
    """Say why a step cannot be taken, if it cannot."""
    eps, fall = epsilon(problem.y), before.value - after.value
    if after.digit_risk == NOISE_IS_ROUNDING or after.repeats != before.repeats:
        return _NO_MAXIMUM
    if after.sums is None:
        return (
            "the next step has no finite likelihood or gradient; start each noise at about the "
            "size of the data, learn fewer fields, use diffuse= for a vague prior, or use float64"
        )
    if fall > eps**0.25 + 16 * eps * (abs(before.value) + math.prod(problem.y.shape)):
        return (
            f"the next step would lower the log-likelihood by {fall:.2g}, which only lost digits "
            'can do; learn a covariance that is going to zero or singular as "diagonal" or not at '
            "all, start each noise at about the size of the data, centre y, or use float64"
        )
    return None


def iterate(
    problem: Problem, point: Point, limit: int, tolerance: float, report: Callable[[float], object]
) -> Outcome:
    """Take up to `limit` steps from a point that has its sums."""
    history, pace = [point.value], Pace(epsilon(problem.y))
    entries = math.prod(problem.y.shape)
    while True:
        assert point.sums is not None
        equations, shares = zip(*map(maximise, point.equations, point.sums), strict=True)
        pace.note(float(sum(shares)), point.increments)
        done, last = (left := pace.left()) <= tolerance > 0, len(history) > limit
        creeps = tolerance > 0 and (pace.gain < tolerance or pace.rate > 0.96)
        if tolerance > 0 and len(history) == 1 and pace.gain > entries:
            # A start this far off may have the wrong level, which the states would take for good.
            better, sure = best_offsets(problem, point, tolerance)
            if sure > entries:
                equations, pace = better, Pace(pace.eps)
        elif done or (creeps and (last or len(history) % 8 == 0)):
            better, sure, beyond = _leap(problem, point, tolerance)
            if sure > max(tolerance, 0 if done else pace.gain):
                equations, left, pace = better, sure, Pace(pace.eps)
            elif beyond > tolerance and (done or (last and pace.gain < tolerance)):
                return Outcome(point=point, history=history, left=beyond, failure=_OUT_OF_REACH)
            elif done:
                return Outcome(point=point, history=history, left=left)
        if last:
            return Outcome(point=point, history=history, left=left)
        after = problem.at(equations)
        if failure := _failure(point, after, problem):
            return Outcome(point=point, history=history, left=math.inf, failure=failure)
        point = after
        history.append(point.value)
        report(point.value)
