"""Moving the offsets and the start's mean straight to their maximum.

EM is very slow to hand a level from the states to an offset. But the log-likelihood is quadratic in
all offsets, so conjugate gradients apply. In units of each offset's standard error with the states
known, its curvature is near 1 in all but a few directions, and so a few steps do.
"""

from __future__ import annotations

from ..._backend import Array, namespace
from ..._linalg.matrices import epsilon, hstack, mm, or_one
from .groups import TERMS, Groups
from .problem import Equations, Point, Problem

_STEPS = 8


def _slope(point: Point) -> Array:
    """Return the gradient in all offsets as one vector, in those units."""
    assert point.sums is not None
    xp = namespace(point.equations[0].stacks[0].F)
    slopes = (
        mm(groups.factor().mT, sums.weights[..., -1:])
        * (groups.free[..., -1:] / xp.sqrt(or_one(sums.count)))
        for equation, all_sums in zip(point.equations, point.sums, strict=True)
        for groups, sums in zip(equation.stacks, all_sums, strict=True)
    )
    return xp.concat([xp.reshape(x, (-1,)) for x in slopes])


def _moved(equations: Equations, point: Point, step: Array) -> Equations:
    """Add a step, in the units of `point`, to the offsets."""
    assert point.sums is not None
    xp, start = namespace(step), 0

    def move(groups: Groups, count: Array) -> Groups:
        nonlocal start
        g, r, _ = groups.shift.shape
        own = xp.reshape(step[start : (start := start + g * r)], (g, r, 1)) / xp.sqrt(or_one(count))
        offset = groups.shift[..., -1:] + mm(groups.mix, own)
        return groups._replace(shift=hstack([groups.shift[..., :-1], offset]))

    return tuple(
        x._replace(stacks=tuple(map(move, x.stacks, (sums.count for sums in all_sums))))
        for x, all_sums in zip(equations, point.sums, strict=True)
    )


def best_offsets(problem: Problem, point: Point, tolerance: float) -> tuple[Equations, float]:
    """Return the equations with better offsets, and what that gains."""
    if not any(TERMS[x.name][1] in x.wanted for x in point.equations):
        return point.equations, 0.0
    xp, least = namespace(problem.y), epsilon(problem.y) ** (2 / 3)  # less may be a flat direction
    centred = tuple(x.without_offset() for x in point.equations)
    slope = direction = _slope(point)
    step, gain, size = 0 * slope, 0.0, float(xp.sum(slope**2))
    for _ in range(_STEPS):
        if size <= least * tolerance:
            break
        unit = direction / (length := float(xp.sum(direction**2)) ** 0.5)
        probe = problem.at(_moved(centred, point, unit), without_data=True)
        bend = 0 * unit if probe.sums is None else _slope(probe)
        if (curvature := -float(xp.sum(unit * bend))) < least:
            break
        distance = size / length / curvature
        step, slope = step + distance * unit, slope + distance * bend
        gain += distance**2 * curvature / 2
        before, size = size, float(xp.sum(slope**2))
        direction = slope + size / before * direction
    return _moved(point.equations, point, step), gain
