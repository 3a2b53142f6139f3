"""Looking over what the pass has collected, for the errors and warnings that users get.

A step can raise only where a look at its values is cheap. These checks come after the pass, and so
also serve a GPU and a compiled loop. Where values are traced, they find nothing. Messages count
the steps from `done`, the number that a stream has taken before.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._backend import Array, all_true, namespace
from ..._linalg import tolerances
from ..._linalg.matrices import epsilon, hstack, mm, move_axis, row_norms, zeros
from ..._linalg.timelines import shifted, window
from ..._model.gaussians.checks import first_index, number_at
from ..._tables.labels import Labels, entry
from ..._warn import warn
from .collected import Collected
from .equations import ModelEquation, at_first_step
from .iterated import MAX_ITERATIONS
from .paths import expansion_along
from .point import LinearisationPoint
from .prepared import require_finite
from .user_errors import AtStep

_PRESERVED = (
    "A nonlinear constraint that the dynamics preserve is at odds with its own earlier "
    'linearisation: use mode, or rule="unscented" with a proper start, or impose it at the first '
    "step alone, with NaN in y after that."
)


class PathValues(NamedTuple):
    """What has been computed from an equation along a path, and must be finite."""

    equation: ModelEquation
    values: Array
    """(*batch, time, 1, rows)."""
    states: Array
    """(*batch, time, 1, n). The states that the equation's function was given."""
    first_step: int
    """The number that messages give to the first of those states."""


def _earliest(marks: Array) -> int | None:
    """Return the first step at which any series has a mark, or None if none is seen."""
    if all_true(~marks) is not False:
        return None
    return first_index(move_axis(marks, -3, 0))[0]


def require_finite_along(paths: Sequence[PathValues]) -> None:
    """Raise for the earliest step at which a function's values are not finite.

    If several fail at that step, the first in the list is named.
    """
    failures = []
    for path in paths:
        if path.equation.f is None:
            continue
        index = _earliest(~namespace(path.values).isfinite(path.values))
        if index is not None:
            arrays = window((path.values, path.states, path.equation.inputs), index, index + 1)
            failures.append((path.first_step + index, path.equation.f, arrays))
    if not failures:
        return
    step, f, arrays = min(failures, key=lambda failure: failure[0])
    values, x, u = at_first_step(arrays)
    with AtStep(step):
        require_finite(f, values, x, u)


def require_finite_steps(
    collected: Collected,
    transition: ModelEquation,
    observation: ModelEquation,
    y: Array,
    T: int,
    done: int,
) -> None:
    """Raise for the earliest linearisation that is not finite.

    y, (*batch, steps, 1, m), has T steps of data, and then NaN for any steps that are forecast. An
    observation may be NaN where the data are missing, but not where it is forecast.
    """
    xp = namespace(y)
    paths = []
    if observation.f is not None:
        missing = xp.isnan(y)
        excused = xp.concat([missing[..., :T, :, :], ~missing[..., T:, :, :]], axis=-3)
        offsets = xp.where(excused, xp.zeros_like(y), collected.observations.offset)
        predicted = collected.observations.predicted
        paths.append(
            PathValues(equation=observation, values=offsets, states=predicted, first_step=done)
        )
    origin = collected.transitions.origin
    if origin is not None:
        # The last transition leads from the last state but one.
        first_step = done + y.shape[-3] - origin.shape[-3] - 1
        offsets = collected.transitions.offset
        paths.append(
            PathValues(equation=transition, values=offsets, states=origin, first_step=first_step)
        )
    require_finite_along(paths)


def describe_conflict(collected: Collected, labels: Labels | None, done: int) -> str | None:
    """Describe the first conflict between exact entries, or return None if none is seen."""
    conflict = collected.observations.conflict
    if conflict is None or all_true(conflict == 0) is not False:
        return None
    where = first_index(conflict[..., 0, :] != 0)
    step = done + where[-2]
    sensor = where[-1]
    message = (
        f"The exact observations contradict each other at step {step}, entry {sensor}: "
        f"{entry('y', where, labels)} is determined by the linearised model and the entries before "
        f"it, but differs from that value by {number_at(conflict[..., 0, :], where):.3g}. "
    )
    if step > 0:
        message += f"{_PRESERVED} "
    return message + (
        "If the function has no slope at the estimate, start from another mean, or use mode. If "
        "the entry is wrong, correct it, or give that sensor some noise."
    )


def warn_if_preserved(
    collected: Collected,
    transition: ModelEquation,
    observation: ModelEquation,
    y: Array,
    previous_y: Array | None,
) -> None:
    """Warn of an exact entry that only repeats the step before, and yet was taken as news.

    Let h be the observation's function, with the Jacobian H, and A the transition's matrix. If the
    dynamics preserve an output of h, then no fresh noise reaches it, and its row satisfies

        H(x_t) A = H(x_{t−1}).

    The filter linearised step t − 1 at another point than the filtered x_{t−1}, and takes that
    difference for information. This need never end in a conflict. `previous_y` is a stream's
    observation before this block, if it was of the same function.
    """
    origin = collected.transitions.origin
    if origin is None or collected.observations.kept is None or observation.f is None:
        return
    if any(f is not None and f.rule == "unscented" for f in (transition.f, observation.f)):
        return

    xp = namespace(y)
    if previous_y is None:
        previous_y = math.nan * window(y, 0, 1)
    was_present = ~xp.isnan(shifted(previous_y, y))

    # Only the steps that a transition leads to can repeat the step before.
    T = y.shape[-3]
    first = T - origin.shape[-3]
    observed, was_present = window((collected.observations, was_present), first, T)
    observation = observation.during(first, T)

    tolerance = epsilon(y) ** tolerances.PRESERVED_CONSTRAINT
    C = observed.matrix
    process = collected.transitions.noise if transition.has_factor_function else transition.noise
    sensor = observed.noise if observation.has_factor_function else observation.noise
    fresh_noise = row_norms(hstack([mm(C, process), sensor]))
    lacks_fresh_noise = fresh_noise <= tolerance * mm(xp.abs(C), row_norms(process))
    suspect = lacks_fresh_noise & (observed.kept > 0).mT & was_present.mT
    if all_true(~suspect) is not False:
        return

    H_now = _jacobians_at(observation, observed.predicted, observed.usual)
    H_before = _jacobians_at(observation, origin, observed.usual)
    A = transition.matrix if transition.f is None else collected.transitions.matrix
    change = mm(H_now, A) - H_before
    state_size = (xp.abs(origin) + observed.usual).mT
    is_preserved = mm(xp.abs(change), state_size) < tolerance * mm(xp.abs(H_before), state_size)
    repeats = suspect & is_preserved
    if all_true(~repeats) is False:
        warn(
            f"The estimates are too certain: the exact entry {first_index(repeats)[-2]} only "
            f"repeats the step before, but was taken as news. {_PRESERVED}"
        )


def _jacobians_at(equation: ModelEquation, path: Array, usual: Array) -> Array:
    """Return an equation's Jacobians along a path of states that have no spread."""
    no_spread = zeros((path.shape[-1], 0), path)
    points = LinearisationPoint(mean=path, root=no_spread, flat=None, usual=usual)
    _, jacobians = expansion_along(equation, points)
    return jacobians


def warn_if_unconverged(unconverged: Array | None, done: int) -> None:
    """Warn of the first step at which the iterated rule has not converged, (*batch, T, 1, 1)."""
    if unconverged is None:
        return
    step = _earliest(unconverged > 0)
    if step is not None:
        warn(
            f"The iterated rule has not converged at step {done + step} within {MAX_ITERATIONS} "
            "iterations. Check that the function can reach y there; else use mode or "
            'rule="unscented".'
        )
