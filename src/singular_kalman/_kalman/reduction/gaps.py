"""Taking out of a model whatever it says about entries of y that are missing.

The filter leaves a missing entry out of its step, so the entry's loading and noise have no effect
in exact arithmetic. But they would still enter the scales and the decompositions of a plan, and
users may have anything there, such as a fill value of 1e20. So such a row is replaced first:

    y_i = C_i x + F_i w        becomes        y_i = 0 x + w_i,

with a unit noise w_i of its own. That row tells nothing about the state, and is never a repeat.
"""

from __future__ import annotations

from ..._backend import Array, all_true, batch_shape, namespace
from ..._linalg.matrices import (
    constant,
    diagonal_matrix,
    hstack,
    in_sequence,
    indicator,
    shared,
    zeros,
)
from ..._model.series import Gaps
from ..._model.terms import Terms

_STEPS_TO_GLANCE_AT = 64
"""So many steps of a long series mostly show that each sensor of a constant model is in use."""


def _unused_rows(t: Terms, y: Array) -> Array:
    """Mark the rows of [C F] that no entry of y uses, (..., time, m, 1).

    A row that several steps or series share is used if any of them has its entry. So the result
    has no batch or time axis that the observation lacks, and what was shared stays shared.
    """
    xp = namespace(y)
    missing = xp.isnan(y).mT
    *own_batch, own_length = batch_shape(t.C, t.sensor)
    if own_length == 1:
        missing = xp.all(missing, axis=-3, keepdims=True)
    observed = indicator(~missing, y)
    observed = shared(observed, zeros((*own_batch, 1, 0, 0), y))

    # The model of a forecast goes on beyond y, where the filter takes no observations.
    steps_beyond = own_length - observed.shape[-3]
    if steps_beyond > 0:
        observed = in_sequence([observed, zeros((steps_beyond, *observed.shape[-2:]), y)])
    return observed == 0


def without_unused_rows(t: Terms, y: Array, gaps: Gaps) -> Terms:
    """Replace the rows of the observation that belong only to gaps of y, (*batch, T, 1, m).

    If there are none, the result is `t` itself, with the plans that it keeps.
    """
    if gaps is Gaps.NONE:
        return t
    is_constant = t.C.shape[-3] == 1 and t.sensor.shape[-3] == 1
    if is_constant and gaps is Gaps.UNKNOWN:
        # Only a sensor that never reports would go. That does not repay a second traced plan.
        return t
    stride = y.shape[-3] // _STEPS_TO_GLANCE_AT
    if is_constant and stride > 1 and all_true(~_unused_rows(t, y[..., ::stride, :, :])):
        return t
    unused = _unused_rows(t, y)
    if all_true(~unused):
        return t
    xp = namespace(y)
    zero = constant(0.0, y)
    own_noise = diagonal_matrix(indicator(unused, y))
    sensor = hstack([xp.where(unused, zero, t.sensor), own_noise])
    return t._replace(C=xp.where(unused, zero, t.C), sensor=sensor)
