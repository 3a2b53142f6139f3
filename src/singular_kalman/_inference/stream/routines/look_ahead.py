"""A stream's fast path: one observation after another, all alike, on its own constant model.

Factors do not depend on the values of y. So `look_ahead` finds those of the next steps as one
stretch, on the guess that nothing will be missing. An update then only moves the mean. The
stretch's log-likelihood is added up when it ends, or when it is asked for.
"""

from __future__ import annotations

from typing import NamedTuple

from ...._backend import Array
from ...._kalman.failures import require_no_overflow
from ...._kalman.passes.factor_pass import Factors, plain_factors
from ...._kalman.passes.forward import State, Stretch
from ...._kalman.passes.mean_pass import mean_pass
from ...._kalman.reduction.plans import Steps
from ...._kalman.schedule.strategy import Strategy, steps_ahead
from ...._linalg.matrices import in_sequence
from ...._linalg.timelines import window
from ..state import Progress, absorb

_FIRST_LENGTH = 8
"""How many steps' factors are found ahead at first. It is small, since a gap wastes the rest."""

_GROWTH = 4
"""Each later stretch is so many times as long as what was used of the one before (empirical)."""


class Ahead(NamedTuple):
    """A stretch whose factors are known, and whose data are arriving."""

    before: Progress
    """The stream's progress before the stretch."""
    steps: Steps
    strategy: Strategy
    factors: Factors
    """Those of all steps of the stretch, whether taken or still to come."""
    state: State
    """The filter's state after the steps that have been taken."""
    whites: tuple[Array, ...]
    """The whitened innovation of each step that has been taken, (*batch, 1, 1, m)."""

    @property
    def latest_white(self) -> Array:
        return self.whites[-1]

    @property
    def used_up(self) -> bool:
        """Whether all steps of the stretch have been taken."""
        return len(self.whites) == self.factors.S.shape[-3]

    def take(self, y: Array) -> Ahead:
        """Take in one complete observation, (*batch, 1, 1, m)."""
        taken = len(self.whites)
        this_step = (..., slice(taken, taken + 1), slice(None), slice(None))
        # Only what the mean pass reads is cut out, since each slice costs time at every update.
        factors = Factors(
            S=self.factors.S[this_step],
            K=self.factors.K[this_step],
            final=self.factors.L[this_step],
            L=None,
            E=None,
            J=None,
            B=None,
            log_density=None,
        )
        centred = y if self.steps.d is None else y - self.steps.d
        chains = self.strategy.chains
        _, white, mean = mean_pass(
            self.state.mean, self.steps, factors, centred, chains, keep_means=False
        )
        require_no_overflow(white)
        state = State(mean=mean, L=factors.final, R=self.state.R, peaks=self.state.peaks)
        return Ahead(
            before=self.before,
            steps=self.steps,
            strategy=self.strategy,
            factors=self.factors,
            state=state,
            whites=(*self.whites, white),
        )

    def progress(self) -> Progress:
        """Return the stream's progress after the steps that have been taken."""
        taken = len(self.whites)
        stretch = Stretch(
            steps=self.steps,
            factors=window(self.factors, 0, taken),
            mean=None,
            white=in_sequence(self.whites),
            conflict=None,
            end=self.state,
            length=taken,
            horizon=taken,
        )
        return absorb(self.before, stretch, self.strategy)


def look_ahead(
    progress: Progress, steps: Steps, y: Array, strategy: Strategy, previous: Ahead | None
) -> Ahead | None:
    """Find the factors of the next steps, or return None where that is impossible or does not pay.

    y is the next observation, which is not taken in yet. `previous` is the stretch that has just
    ended, if the stream was looking ahead.
    """
    if progress.unknowns is not None:
        return None
    max_steps = steps_ahead(steps, y, strategy)
    if max_steps == 0:
        return None

    wanted = _FIRST_LENGTH if previous is None else _GROWTH * len(previous.whites)
    # `trying` keeps the factor L after each step, which each update's estimate needs.
    factors = plain_factors(progress.state.L, steps, None, min(max_steps, wanted), strategy.trying)
    return Ahead(
        before=progress,
        steps=steps,
        strategy=strategy,
        factors=factors,
        state=progress.state,
        whites=(),
    )
