"""Judging from EM's last steps how much log-likelihood is left to gain.

Near a maximum, each gain is about a fixed share of the one before, the *rate*. The gains to come
are then a geometric series. They are taken from what the M-step promises, since differences of
log-likelihoods end in rounding. The constants are empirical.
"""

from __future__ import annotations

import itertools
import math

from ..._backend import Array, namespace
from ..._linalg import tolerances

_GAINS_KEPT = 4
"""So many gains give three rates, of which the slowest counts."""

_EARLY_PART = 8
"""The first of so many equal parts of the series is taken to feel the start."""

_SHORTEST_SERIES = 16
"""A shorter series has no later steps that can be told from those that feel the start."""

_FURTHER_MOVES = 100
"""Where the basis is free, the later steps are credited with so many more moves like the last."""


def basis_is_free(wanted: frozenset[str], T: int) -> bool:
    """Tell whether the states may turn or stretch, with only a fixed start to show it.

    `wanted` names the fields of `Terms` that are learned, and T is the length of the series.

    EM then creeps for thousands of steps towards the basis in which that start suits the first
    observations best. That raises their density alone, and changes no later prediction.
    """
    states_can_turn = "C" in wanted and ("A" in wanted or "process" in wanted)
    return states_can_turn and "start" not in wanted and T >= _SHORTEST_SERIES


class Convergence:
    """The sizes of EM's latest steps. A leap breaks their pattern, and so needs a new record."""

    def __init__(self, eps: float) -> None:
        self._eps = eps
        self._promises: list[float] = []
        """The gains that the last few M-steps have promised, the oldest first."""
        self._later_densities: Array | None = None
        """The log-densities of all steps but the early ones, where the basis is free."""
        self._later_move = math.inf
        """The length of their last change, which is that of EM's step in standard errors."""

    def note(self, promise: float, increments: Array | None) -> None:
        """Record the gain that the M-step promises for the next step.

        `increments` holds each step's log-density, (*batch, T, 1, 1), if the basis is free.
        """
        self._promises.append(promise)
        self._promises = self._promises[-_GAINS_KEPT:]
        if increments is None:
            return
        first_later = increments.shape[-3] // _EARLY_PART
        later = increments[..., first_later:, :, :]
        if self._later_densities is not None:
            squared_change = namespace(later).sum((later - self._later_densities) ** 2)
            self._later_move = math.sqrt(float(squared_change))
        self._later_densities = later

    @property
    def gain(self) -> float:
        """About the most that the next step gains, which is twice what the M-step promises."""
        return 2 * self._promises[-1]

    @property
    def rate(self) -> float:
        """The slowest of the last three rates, or infinity while there are fewer."""
        if len(self._promises) < _GAINS_KEPT:
            return math.inf
        rates = []
        for earlier, later in itertools.pairwise(self._promises):
            if earlier == 0:
                rates.append(math.inf)
            else:
                rates.append(later / earlier)
        return max(rates)

    def left(self) -> float:
        """Estimate the sum of the gains to come, as 2 gain / (1 − rate).

        The factor 2 allows for a rate that creeps towards 1, as it does where a variance goes to
        zero.
        """
        # Steps that are below the rounding of the parameters repeat themselves, or alternate.
        if len(self._promises) == _GAINS_KEPT and len(set(self._promises)) <= 2:
            return self.gain
        left = 2 * self.gain / max(1 - self.rate, self._eps**tolerances.EM_SLOWEST_RATE)

        # Once the gain comes from the start alone, its creep hides the rate of all else. What
        # counts then is the later steps, for which a move of z standard errors is worth z² / 2.
        if self._later_move < self.gain:
            return min(left, (_FURTHER_MOVES * self._later_move) ** 2 / 2)
        return left
