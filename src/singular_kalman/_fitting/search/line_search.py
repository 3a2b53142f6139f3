"""Two searches along a line, with which `lbfgs.py` goes on where L-BFGS-B has stopped.

One shortens a Newton step until it is no worse. The other looks far along a parameter that has no
effect nearby. Both treat a point without a valid model as worse. The constants are empirical.
"""

from __future__ import annotations

import math

import numpy as np

from .objective import Evaluation, Objective

_BACKTRACKS = 8
_BACKTRACK_FACTOR = 4
"""So many lengths of a step are tried, each shorter by this factor, down to 1 / 16,384 of it.

Each costs a gradient, so the factor is larger than the customary 2.
"""

# On a plateau, distances are the natural logarithms of multiples of the parameter's scale.

_NEAREST = -2.0
"""The likelihood is taken to be flat up to this distance, about a seventh of the scale."""

_GROWTH = 2
_HEAD_START = 4.5
"""While all is flat, the next distance is _GROWTH times the last plus _HEAD_START.

That gives 0.5, 5.5, 15.5, 35.5, 75.5 and 155.5, so six tries span any choice of units.
"""

_FARTHEST = 100
"""If the likelihood is still flat beyond this distance, the parameter has no effect at all."""

_RESOLUTION = 0.25
"""The bisection ends once the flat and the worse distance are this close: a factor of 1.3."""


def backtrack(
    objective: Objective, point: Evaluation, step: np.ndarray, scale: np.ndarray, slack: float
) -> Evaluation:
    """Take a step, shortened until it loses no more than `slack`. If no length does, stay."""
    for tries in range(_BACKTRACKS):
        params = objective.clipped(point.params + step / _BACKTRACK_FACTOR**tries)
        trial = objective.attempt(params, scale)
        if trial is not None and trial.value >= point.value - slack:
            return trial
    return point


def leave_plateau(
    objective: Objective, point: Evaluation, scale: np.ndarray, i: int, least_gain: float
) -> Evaluation | None:
    """Look far uphill along parameter i for a point that gains `least_gain`, or return None.

    A noise has no effect on the likelihood while another noise dwarfs it, and yet a far larger
    value may be better. So the distance grows until the likelihood changes. If it has fallen, the
    distance is bisected, since a rise may lie between the plateau and the fall.
    """
    sign = -1.0 if point.slope[i] < 0 else 1.0
    uphill = np.eye(len(scale))[i] * math.copysign(scale[i], sign)
    flat_until = _NEAREST
    worse_from = math.inf
    while worse_from - flat_until > _RESOLUTION and flat_until < _FARTHEST:
        if math.isinf(worse_from):
            distance = _GROWTH * flat_until + _HEAD_START
        else:
            distance = (flat_until + worse_from) / 2
        params = point.params + math.exp(distance) * uphill
        trial = objective.attempt(params, np.maximum(scale, np.abs(params - point.params)))
        if trial is not None and trial.value > point.value + least_gain:
            return trial
        if trial is not None and trial.value > point.value - least_gain:
            flat_until = distance
        else:
            worse_from = distance
    return None
