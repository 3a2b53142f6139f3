"""Moving the offsets and the initial mean straight to their maximum.

EM is very slow to hand a level from the states to an offset. But the log-likelihood is quadratic in
all offsets together, so conjugate gradients apply. The product of its Hessian with a vector is the
gradient at that vector for data of zeros, and so costs one E-step.

The offsets of all groups stand in one vector, in *scaled units*: those of their standard errors if
the states were known. For a group with the noise factor F that is used N times, the scaled step z
moves the offset by F z / √N. The curvature is then near 1 in all but a few directions, and so a few
steps are enough.
"""

from __future__ import annotations

from ..._backend import Array, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import epsilon, hstack, mm, or_one
from .groups import TERMS
from .problem import Equations, EStep, Problem

_MOST_STEPS = 8
"""The most steps of conjugate gradients, each of which costs an E-step. The value is empirical."""


def _scaled_slope(point: EStep) -> Array:
    """Return the gradient in all offsets in scaled units, with zeros for those that are fixed."""
    assert point.sums is not None
    xp = namespace(point.equations[0].stacks[0].basis)
    slopes = []
    for equation, equation_sums in zip(point.equations, point.sums, strict=True):
        for groups, sums in zip(equation.stacks, equation_sums, strict=True):
            whitened = mm(groups.factor().mT, sums.gradient[..., -1:])
            weight = groups.free[..., -1:] / xp.sqrt(or_one(sums.count))
            slopes.append(xp.reshape(whitened * weight, (-1,)))
    return xp.concat(slopes)


def _with_step(equations: Equations, point: EStep, step: Array) -> Equations:
    """Add a step to the offsets of `equations`. It is laid out as `_scaled_slope(point)` is."""
    assert point.sums is not None
    xp = namespace(step)
    start = 0
    moved = []
    for equation, equation_sums in zip(equations, point.sums, strict=True):
        stacks = []
        for groups, sums in zip(equation.stacks, equation_sums, strict=True):
            g, r, _ = groups.shift.shape
            stop = start + g * r
            whitened = xp.reshape(step[start:stop], (g, r, 1)) / xp.sqrt(or_one(sums.count))
            offset = groups.shift[..., -1:] + mm(groups.mix, whitened)
            stacks.append(groups._replace(shift=hstack([groups.shift[..., :-1], offset])))
            start = stop
        moved.append(equation._replace(stacks=tuple(stacks)))
    return tuple(moved)


def _hessian_times(problem: Problem, point: EStep, centred: Equations, vector: Array) -> Array:
    """Return the scaled Hessian in the offsets times a vector, or zeros if the E-step fails.

    `centred` holds the equations of `point`, with their offsets back at the start.
    """
    probe = problem.at(_with_step(centred, point, vector), without_data=True)
    if probe.sums is None:
        return 0 * vector
    return _scaled_slope(probe)


def best_offsets(problem: Problem, point: EStep, tolerance: float) -> tuple[Equations, float]:
    """Return the equations of a point with better offsets, and what those gain.

    The steps end early once the slope is so small that even the least curvature that counts would
    leave less than `tolerance` to gain.
    """
    if not any(TERMS[equation.name].offset in equation.wanted for equation in point.equations):
        return point.equations, 0.0
    xp = namespace(problem.y)
    # A direction with less curvature may have none, and the step along it would have no end.
    least_curvature = epsilon(problem.y) ** tolerances.EM_SUMS_ERROR
    centred = tuple(equation.without_offset() for equation in point.equations)

    slope = _scaled_slope(point)
    squared_slope = float(xp.sum(slope**2))
    direction = slope
    step = 0 * slope
    gain = 0.0
    for _ in range(_MOST_STEPS):
        if squared_slope <= least_curvature * tolerance:
            break
        length = float(xp.sum(direction**2)) ** 0.5
        unit = direction / length
        slope_change = _hessian_times(problem, point, centred, unit)
        curvature = -float(xp.sum(unit * slope_change))
        if curvature < least_curvature:
            break

        # Go to the maximum along this direction, and make the next direction conjugate to it.
        distance = squared_slope / length / curvature
        step = step + distance * unit
        slope = slope + distance * slope_change
        gain += distance**2 * curvature / 2
        earlier_squared_slope = squared_slope
        squared_slope = float(xp.sum(slope**2))
        direction = slope + squared_slope / earlier_squared_slope * direction
    return _with_step(point.equations, point, step), gain
