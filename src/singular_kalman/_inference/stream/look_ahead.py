"""A stream's routine: one observation after another, of one kind, on its own constant model.

Such a step would spend nearly all its time in calls from Python. So its checks and its strategy
are kept from the step before. And since factors do not depend on the values of y, those of the
next steps are found as one stretch, on the guess that nothing will be missing. An update then
only moves the mean, and the stretch is scored when it ends, or when its score is asked for.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._backend import Array, backend, tracked
from ..._kalman.failures import require_no_overflow
from ..._kalman.passes.factor_pass import Factors, plain_factors
from ..._kalman.passes.forward import State, Stretch, take_steps
from ..._kalman.reduction.plans import Steps
from ..._kalman.schedule.strategy import Strategy, steps_ahead
from ..._linalg.matrices import in_sequence
from ..._linalg.timelines import window
from ..._model.model import Model
from ..._model.series import Gaps
from .state import Progress, absorb, prepare


def _kind(y: Array) -> tuple[Any, ...]:
    return type(y), y.dtype, y.shape, backend(y).location(y)


class Routine:
    """A kind of y that has passed all checks, so that more of its kind need none."""

    def __init__(self, y: Array, model: Model) -> None:
        self.kind, self.model = _kind(y), model
        self.prepared: dict[Gaps, tuple[Steps, Strategy]] = {}

    def accepts(self, y: Array) -> bool:
        return self.kind == _kind(y) and not tracked(y)

    def prepare(self, progress: Progress, y: Array, gaps: Gaps) -> tuple[Steps, Strategy]:
        if gaps not in self.prepared:
            self.prepared[gaps] = prepare(self.model, progress, y, gaps)
        return self.prepared[gaps]


class Ahead(NamedTuple):
    """A stretch whose factors are known, and whose data are arriving."""

    before: Progress
    steps: Steps
    how: Strategy
    factors: Factors
    state: State
    whites: tuple[Array, ...]
    """The whitened innovations of the steps that have been taken."""

    @property
    def used_up(self) -> bool:
        return len(self.whites) == self.factors.S.shape[-3]

    def take(self, y: Array) -> Ahead:
        """Take in one complete observation, (*batch, 1, 1, m)."""
        before, steps, how, f, state, whites = self
        now = (..., slice(len(whites), len(whites) + 1), slice(None), slice(None))
        unused = dict.fromkeys(("L", "E", "J", "B", "log_density"))
        factors = Factors._make(S=f.S[now], K=f.K[now], final=f.L[now], **unused)
        step = take_steps(state, steps, y, how, factors)
        require_no_overflow(step.white)
        return Ahead(
            before=before,
            steps=steps,
            how=how,
            factors=f,
            state=step.end,
            whites=(*whites, step.white),
        )

    def progress(self) -> Progress:
        length, white = len(self.whites), in_sequence(self.whites)
        f = window(self.factors, 0, length)
        stretch = Stretch(
            steps=self.steps,
            factors=f,
            mean=None,
            white=white,
            conflict=None,
            end=self.state,
            length=length,
            horizon=length,
        )
        return absorb(self.before, stretch, self.how)


def look_ahead(
    progress: Progress, steps: Steps, y: Array, how: Strategy, previous: Ahead | None
) -> Ahead | None:
    """Begin a stretch where that pays. It is a few times as long as the one that it follows."""
    if progress.unknowns is not None or not (most := steps_ahead(steps, y, how)):
        return None
    length = min(most, 4 * (len(previous.whites) if previous else 2))
    f = plain_factors(progress.state.L, steps, None, length, how.trying)
    return Ahead(before=progress, steps=steps, how=how, factors=f, state=progress.state, whites=())
