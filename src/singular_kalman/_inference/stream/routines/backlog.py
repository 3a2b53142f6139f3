"""Single steps that have been filtered, but are not yet part of the stream's progress.

An update must move the mean and the factor at once. The log-likelihood and the rounding error can
wait. They cost as much for a stretch as for one step, so they are found for many steps together.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._backend import Array
from ...._kalman.failures import require_no_overflow
from ...._kalman.passes.factor_pass import Factors, log_density_at_zero
from ...._kalman.passes.forward import State, Stretch
from ...._kalman.reduction.plans import Repeats
from ...._kalman.schedule.strategy import Needs, Strategy, choose_for_one_step
from ...._linalg.matrices import in_sequence
from ...._model.series import Gaps
from ..state import Progress, absorb
from .routine import Standing

_MOST_STEPS = 64
"""A longer backlog saves little more time. The value is empirical."""

_MOST_NUMBERS = 2**14
"""A backlog ends once its steps' factors have so many entries, so that it takes little memory."""


class Backlog(NamedTuple):
    """Plain steps without gaps, each with matrices of its own."""

    before: Progress
    """The stream's progress before the steps."""
    strategy: Strategy
    taken: tuple[Stretch, ...]
    most_steps: int

    @property
    def state(self) -> State:
        """The filter's state after the steps. Its rounding error is still that of `before`."""
        return self.taken[-1].end

    @property
    def latest_white(self) -> Array:
        return self.taken[-1].white

    @np.errstate(all="ignore")  # as in the passes
    def progress(self) -> Progress:
        """Return the stream's progress after the steps."""
        taken = self.taken
        S = in_sequence([x.factors.S for x in taken])
        factors = Factors(
            S=S,
            K=in_sequence([x.factors.K for x in taken]),
            L=in_sequence([x.end.L for x in taken]),
            E=None,
            J=None,
            B=None,
            final=self.state.L,
            log_density=log_density_at_zero(S, None),
        )
        # Only these four matrices are read, by `carried_rounding`.
        steps = taken[0].steps._replace(
            A=in_sequence([x.steps.A for x in taken]),
            Q=in_sequence([x.steps.Q for x in taken]),
            C=in_sequence([x.steps.C for x in taken]),
            F=in_sequence([x.steps.F for x in taken]),
        )
        stretch = Stretch(
            steps=steps,
            factors=factors,
            mean=None,
            white=in_sequence([x.white for x in taken]),
            conflict=None,
            end=self.state,
            length=len(taken),
            horizon=len(taken),
        )
        return absorb(self.before, stretch, self.strategy)


def single_step_strategies(y: Array, smoothing: bool) -> dict[Gaps, Strategy]:
    """Return the strategy of a plain step like y, for each kind of gaps.

    A step that is not `scored` joins the backlog. None does if earlier states are being smoothed.
    """
    unscored = choose_for_one_step(y, "auto", Gaps.NONE, Repeats.NONE)
    scored = unscored._replace(needs=Needs(states=True, rotations=smoothing), scored=True)
    strategies = {gaps: scored._replace(gaps=gaps) for gaps in Gaps}
    if not smoothing:
        strategies[Gaps.NONE] = unscored
    return strategies


def after_step(before: Standing, step: Stretch, strategy: Strategy) -> Standing:
    """Return where a stream stands after a plain step with one of `single_step_strategies`."""
    require_no_overflow(step.white)
    if strategy.scored:
        require_no_overflow(step.end.L)  # At a gap, nothing else would show it.
        return Standing(known=before.known, settled=absorb(before.progress(), step, strategy))

    backlog = before.running
    if not isinstance(backlog, Backlog) or len(backlog.taken) >= backlog.most_steps:
        numbers = math.prod(step.white.shape[:-2]) * step.steps.N.shape[-1] ** 2
        most_steps = min(_MOST_STEPS, _MOST_NUMBERS // numbers)
        backlog = Backlog(
            before=before.progress(), strategy=strategy, taken=(), most_steps=most_steps
        )
    longer = Backlog(
        before=backlog.before,
        strategy=strategy,
        taken=(*backlog.taken, step),
        most_steps=backlog.most_steps,
    )
    return Standing(known=before.known, running=longer)
