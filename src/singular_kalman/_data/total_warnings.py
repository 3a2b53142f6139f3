"""Warning of totals that do not stand at the ends of their periods."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._backend import Array, all_true, namespace
from .._linalg.matrices import constant, indicator
from .._model.description import Total
from .._model.gaussians.checks import first_index
from .._tables.labels import Labels, entry
from .._warn import warn


def _warn_of_calendar(
    missing: Array, sensor: int, lengths: tuple[int, ...], labels: Labels | None, y: Array
) -> None:
    """Warn of a total within its period, unless it is the latest, as the period so far may be."""
    within = [[i < length - 1] for length in lengths for i in range(length)][: y.shape[-2] - 1]
    if not within:
        return
    early = ~missing[..., : len(within), :] & (constant(within, y) > 0)
    if all_true(~early) is False:
        where = (*first_index(early)[:-1], sensor)
        warn(
            f"{entry('y', where, labels)} lies within a period, and so counts as the total of that "
            "period so far. Put each total at the last step of its period, and start y with the "
            "first period's first step."
        )


def _warn_of_spacing(
    missing: Array, sensor: int, period: int, labels: Labels | None, y: Array
) -> None:
    """Warn of totals out of step with the first, unless they are as close as moving totals are."""
    xp, half = namespace(y), period // 2 + 1
    if not half < y.shape[-2]:
        return
    so_far = xp.cumulative_sum(indicator(~missing, y), axis=-2, include_initial=True)
    moving = xp.any(so_far[..., half:, :] - so_far[..., :-half, :] > 1, axis=-2, keepdims=True)
    phase = constant(np.arange(y.shape[-2])[:, None] % period, y)
    first = xp.sum(phase * indicator(~missing & (so_far[..., 1:, :] == 1), y), axis=-2)
    astray = ~missing & ~moving & (phase != first[..., None, :])
    if all_true(~astray) is False:
        warn(
            f"{entry('y', (*first_index(astray)[:-1], sensor), labels)} is a total over the latest "
            f"{period} steps, but the totals are not a multiple of that apart. For periods of "
            "different lengths, give aggregate each length, such as months.days_in_month."
        )


def warn_of_totals(totals: Sequence[Total], y: Array, labels: Labels | None) -> None:
    """Warn of totals that do not stand at the ends of their periods."""
    xp = namespace(y)
    for sensor, period, steps in totals:
        missing = xp.isnan(y[..., sensor : sensor + 1])
        if isinstance(period, tuple):
            _warn_of_calendar(missing, sensor, period, labels, y)
            continue
        early, rest = ~missing[..., : steps - 1, :], missing[..., : min(steps, y.shape[-2]), :]
        early = early & (xp.count_nonzero(~rest, axis=-2, keepdims=True) == 1)  # else they overlap
        if y.shape[-2] >= steps and all_true(~early) is False:
            where = (*first_index(early)[:-1], sensor)
            warn(
                f"{entry('y', where, labels)} is a total over {steps} steps, but only "
                f"{where[-2] + 1} have passed, and earlier ones count as zero. Put each total at "
                "the last step of its period, and start y with the first period's first step."
            )
        elif period == steps:
            _warn_of_spacing(missing, sensor, period, labels, y)
