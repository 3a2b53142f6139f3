"""Judging from the last steps how much log-likelihood is left to gain."""

from __future__ import annotations

import itertools
import math

from ..._backend import Array, namespace


def basis_is_free(wanted: frozenset[str], T: int) -> bool:
    """Tell whether the states may turn or stretch, with only a fixed start to show it.

    EM then creeps for thousands of steps towards the basis in which that start suits the first
    observations best. That raises their density alone, and changes no later prediction.
    """
    return "C" in wanted and bool(wanted & {"A", "process"}) and "start" not in wanted and T >= 16


class Pace:
    """The sizes of the latest steps."""

    def __init__(self, eps: float) -> None:
        self.eps, self.gains = eps, list[float]()
        self.later: Array | None = None
        """The log-densities of all but the first eighth of the series, where the basis is free."""
        self.move = math.inf
        """The length of their last change, which is that of the step in standard errors."""

    def note(self, gain: float, increments: Array | None) -> None:
        """Take what the M-step promises for the next step."""
        self.gains = [*self.gains[-3:], gain]
        if increments is not None:
            later = increments[..., increments.shape[-3] // 8 :, :, :]
            if self.later is not None:
                self.move = math.sqrt(float(namespace(later).sum((later - self.later) ** 2)))
            self.later = later

    @property
    def gain(self) -> float:
        """The likelihood gains up to twice what the M-step promises."""
        return 2 * self.gains[-1]

    @property
    def rate(self) -> float:
        """The slowest of the last three rates at which the gains shrink."""
        rates = [b / a if a else math.inf for a, b in itertools.pairwise(self.gains)]
        return max(rates) if len(rates) == 3 else math.inf

    def left(self) -> float:
        """Sum the gains to come, at that rate.

        That is doubled, since the rate may creep towards 1, as it does where a variance goes to
        zero. Once the start makes the gain, its creep hides the rate of all else. The later steps
        then get the gain of a hundred more moves like the last.
        """
        if len(self.gains) == 4 and len(set(self.gains)) <= 2:
            return self.gain  # the steps repeat, since they are below the parameters' rounding
        left = 2 * self.gain / max(1 - self.rate, math.sqrt(self.eps))
        return min(left, (100 * self.move) ** 2 / 2) if self.move < self.gain else left
