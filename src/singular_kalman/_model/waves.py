"""The waves of a model that never fade, and parts that have one in common.

Two waves of one frequency add up to a third. So where both start diffuse, no data can tell how much
of it belongs to each.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from .._linalg import tolerances
from .description import Waves, calls_in, description_of


def waves_of(source: Any) -> list[Waves]:
    """List the waves that the parts of a model or a family have, if those start as they do."""
    if "initial" in description_of(source).replaced:
        return []
    found = (part.waves(arguments) for part, arguments in calls_in(source) if part.waves)
    return [waves for waves in found if waves is not None]


def _shared_harmonics(own: Waves, other: Waves) -> np.ndarray:
    """Return the numbers of those harmonics of `own` that are harmonics of `other` too."""
    numbers = np.arange(1, own.harmonics + 1)
    in_other = numbers * other.period / own.period
    nearest = np.round(in_other)
    is_whole = np.abs(in_other - nearest) <= np.finfo(float).eps ** tolerances.SAME_WAVE * in_other
    return numbers[is_whole & (nearest <= other.harmonics)]


def _remedy(short: Waves, long: Waves, shared: np.ndarray) -> str:
    """Say how to part two sets of waves, given the harmonics of `long` that they share."""
    if len(shared) == short.harmonics:
        return f"Drop {short.owner}, since the other has all of its waves."
    for own, other in ((long, short), (short, long)):
        if own.can_have_fewer:
            most = _shared_harmonics(own, other)[0] - 1
            return f"Give the season of period {own.period:g} harmonics={most} or fewer."
    return f"Replace {short.owner} by a parts.seasonal that has fewer harmonics."


def shared_wave_note(source: Any) -> str | None:
    """Name the first wave that two parts share, and the remedy. Return None if there is none."""
    by_period = sorted(waves_of(source), key=lambda waves: (waves.period, waves.harmonics))
    for short, long in itertools.combinations(by_period, 2):
        shared = _shared_harmonics(long, short)
        if shared.size:
            period = long.period / shared[0]
            return (
                f"Harmonic {shared[0]} of {long.owner} and harmonic {round(short.period / period)} "
                f"of {short.owner} are one wave, of period {period:g}, which no data can share "
                f"out between them. {_remedy(short, long, shared)}"
            )
    return None
