"""Looking over what the pass has collected, where values can be read."""

from __future__ import annotations

import math

from ..._backend import Array, all_true, namespace, tree_map
from ..._linalg.matrices import epsilon, hstack, mm, move_axis, row_norms, zeros
from ..._linalg.timelines import shifted, window
from ..._model.gaussians.checks import first_index, number_at
from ..._tables.labels import Labels, entry
from ..._warn import warn
from .collect import Collected
from .equations import Side, along_path
from .iterated import LIMIT
from .point import Around
from .prepared import require_finite
from .user_errors import AtStep

_PRESERVED = (
    "A nonlinear constraint that the dynamics preserve is at odds with its own earlier "
    'linearisation: use mode, or rule="unscented" with a proper start, or impose it at the first '
    "step alone, with NaN in y after that."
)


def require_finite_along(*sides: tuple[Side, Array, Array, int]) -> None:
    """Raise for the earliest NaN. Each side comes with its rows, its states and its first step."""
    failed = []
    for side, rows, states, start in sides:
        if side.f is not None and (t := _earliest(~namespace(rows).isfinite(rows))) is not None:
            failed.append((start + t, side.f, window((rows, states, side.inputs), t, t + 1)))
    if failed:
        step, f, now = min(failed, key=lambda x: x[0])
        with AtStep(step):
            require_finite(f, *tree_map(lambda x: x[..., 0, :, :], now))


def _earliest(marks: Array) -> int | None:
    """Return the first step at which any series has a mark, if that is known."""
    if all_true(~marks) is not False:
        return None
    return first_index(move_axis(marks, -3, 0))[0]


def require_finite_steps(
    collected: Collected, move: Side, see: Side, y: Array, T: int, done: int
) -> None:
    """An observation may be NaN where y is, but not from step T on, where it is forecast."""
    xp, seen, sides = namespace(y), collected.seen, []
    if see.f is not None:
        missing = xp.isnan(y)
        idle = xp.concat([missing[..., :T, :, :], ~missing[..., T:, :, :]], axis=-3)
        sides.append((see, xp.where(idle, xp.zeros_like(y), seen.offset), seen.predicted, done))
    if (left := collected.left) is not None:
        sides.append((move, collected.move[1], left, done + y.shape[-3] - left.shape[-3] - 1))
    require_finite_along(*sides)


def conflict_in(collected: Collected, labels: Labels | None, done: int) -> str | None:
    """Describe the first conflict between exact entries, if there is one."""
    if (conflict := collected.seen.conflict) is None or all_true(conflict == 0) is not False:
        return None
    *_, step, sensor = where = first_index(conflict[..., 0, :] != 0)
    return (
        f"The exact observations contradict each other at step {done + step}, entry {sensor}: "
        f"{entry('y', where, labels)} is determined by the linearised model and the entries before "
        f"it, but differs from that value by {number_at(conflict[..., 0, :], where):.3g}. "
        + f"{_PRESERVED} "
        * (done + step > 0)
        + "If the function has no slope at the estimate, start from another mean, or use mode. If "
        "the entry is wrong, correct it, or give that sensor some noise."
    )


def warn_if_preserved(
    collected: Collected, move: Side, see: Side, y: Array, earlier: Array | None
) -> None:
    """Warn of an exact entry that only repeats the step before, and yet was taken as news.

    It has no fresh noise, and its Jacobian, times the transition's, is that at the state before.
    This need never end in a conflict. `earlier` is a stream's previous observation.
    """
    xp, T, left = namespace(y), y.shape[-3], collected.left
    if left is None or collected.seen.kept is None or see.f is None:
        return
    if any(f is not None and f.rule == "unscented" for f in (move.f, see.f)):
        return
    first = T - left.shape[-3]
    present = ~xp.isnan(shifted(math.nan * window(y, 0, 1) if earlier is None else earlier, y))
    (seen, present), see = window((collected.seen, present), first, T), see.during(first, T)
    tolerance, C = epsilon(y) ** (1 / 3), seen.matrix
    fresh = row_norms(hstack([mm(C, move.noise), see.noise]))
    suspect = (fresh <= tolerance * mm(xp.abs(C), row_norms(move.noise))) & (seen.kept > 0).mT
    if all_true(~(suspect := suspect & present.mT)) is not False:
        return
    now, before = (
        along_path(
            see, Around(mean=x, root=zeros((x.shape[-1], 0), x), flat=None, usual=seen.usual)
        )[1]
        for x in (seen.predicted, left)
    )
    change = mm(now, move.matrix if move.f is None else collected.move[0]) - before
    size = (xp.abs(left) + seen.usual).mT
    repeats = suspect & (mm(xp.abs(change), size) < tolerance * mm(xp.abs(before), size))
    if all_true(~repeats) is False:
        warn(
            f"The estimates are too certain: the exact entry {first_index(repeats)[-2]} only "
            f"repeats the step before, but was taken as news. {_PRESERVED}"
        )


def warn_if_unsettled(collected: Collected, done: int) -> None:
    unsettled = collected.seen.unsettled
    if unsettled is not None and (step := _earliest(unsettled > 0)) is not None:
        warn(
            f"The iterated rule has not converged at step {done + step} within {LIMIT} iterations. "
            'Check that the function can reach y there; else use mode or rule="unscented".'
        )
