"""Judging from the last steps how much log-likelihood is left to gain."""

from __future__ import annotations

import itertools
import math

from .._backend import Array, namespace


def _slack(sizes: list[float], least: float) -> float:
    """Return 1 less the slowest rate at which the last few have shrunk, or `least` if unknown."""
    rates = [b / a if a else math.inf for a, b in itertools.pairwise(sizes[-4:])]
    return max(1 - max(rates), least) if len(rates) == 3 else least


def basis_is_free(wanted: frozenset[str], T: int) -> bool:
    """Tell whether the states may turn or stretch, with only a fixed start to show it.

    EM then creeps for thousands of steps towards the basis in which that start suits the first
    observations best. That raises their density alone, and changes nothing that the model predicts.
    """
    return "C" in wanted and bool(wanted & {"A", "process"}) and "start" not in wanted and T >= 16


class Pace:
    """The sizes of the latest steps."""

    def __init__(self, eps: float) -> None:
        self.eps, self.gains, self.moves = eps, list[float](), list[float]()
        self.later: Array | None = None

    def note(self, gain: float, increments: Array | None) -> None:
        """Take the next step's gain, and where the basis is free each step's log-density."""
        self.gains.append(gain)
        if increments is not None:
            later = increments[..., increments.shape[-3] // 8 :, :, :]
            if self.later is not None:
                self.moves.append(math.sqrt(float(namespace(later).sum((later - self.later) ** 2))))
            self.later = later

    def left(self) -> float:
        """Sum the gains to come.

        The likelihood gains up to twice what the M-step promises. That is doubled again, since the
        rate may creep towards 1, as it does where a variance goes to zero.

        Once the first eighth of the series makes the gain, the rest decides. The squared changes of
        its log-densities add up to the squared length of a step, in standard errors.
        """
        gain, moves = 2 * self.gains[-1], self.moves
        left = 2 * gain / _slack(self.gains, math.sqrt(self.eps))
        if len(moves) > 3 and moves[-1] < gain:
            return min(left, (moves[-1] / _slack(moves, 0.01)) ** 2 / 2)
        return left
