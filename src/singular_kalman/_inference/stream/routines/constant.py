"""The routine of a constant linear model, which keeps its steps and its strategy."""

from __future__ import annotations

from typing import Any

from ...._backend import Array
from ...._data.stream_meeting import Block, with_model
from ...._kalman.reduction.plans import Steps
from ...._kalman.schedule.strategy import Strategy
from ...._model.model import Model
from ...._model.series import Gaps, find_gaps
from ...._model.terms import terms
from ...._tables.labels import Labels
from ..state import advance, prepare, require_success
from .look_ahead import Ahead, look_ahead
from .routine import Routine, Standing


class ConstantRoutine(Routine):
    def __init__(self, y: Array, model: Model) -> None:
        super().__init__(y)
        self.model = model
        self.prepared: dict[Gaps, tuple[Steps, Strategy]] = {}
        """The steps and the strategy, which are found once for each kind of gaps."""

    def take_bare(
        self, before: Standing, y: Array, time: Any, inputs: Any, done: Array
    ) -> Standing | None:
        if time is not None or inputs is not None:
            return None
        return self._take(before, y, None, done)

    def take_met(self, before: Standing, block: Block, done: Array) -> Standing | None:
        if with_model(block, self.model) is not block:  # Its labels or inputs change the model.
            return None
        return self._take(before, block.y.array, block.y.labels, done)

    def _take(self, before: Standing, y: Array, labels: Labels | None, done: Array) -> Standing:
        gaps = find_gaps(y, gaps=True, labels=labels)
        rows = y[..., None, :]

        ahead = before.running if isinstance(before.running, Ahead) else None
        if gaps is Gaps.NONE and ahead is not None and not ahead.used_up:
            # This step's factors are known already, so only the mean moves.
            return Standing(known=before.known, running=ahead.take(rows))

        progress = before.progress()
        if gaps not in self.prepared:
            self.prepared[gaps] = prepare(terms(self.model), progress, rows, gaps)
        steps, strategy = self.prepared[gaps]
        ahead = look_ahead(progress, steps, rows, strategy, previous=ahead)
        if ahead is not None:
            return Standing(known=before.known, running=ahead.take(rows))

        after, conflict = advance(rows, terms(self.model), steps, progress, strategy=strategy)
        require_success(after, conflict, gaps, labels, done)
        return Standing(known=before.known, settled=after)
