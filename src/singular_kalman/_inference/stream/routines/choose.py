"""Which routine a stream gets for a model that is not both linear and constant."""

from __future__ import annotations

from ...._backend import Array
from ...._kalman.schedule.strategy import always_checked
from ...._model.description import facts_of
from ...._model.model import Model, is_linear
from ...._model.step_rules import template_of
from ..linearising import Guess
from ..state import Progress
from . import nonlinear
from .routine import Routine
from .varying import VaryingRoutine


def routine_for_single_steps(
    model: Model, y: Array, progress: Progress, guess: Guess | None, done: int
) -> Routine | None:
    """Return the routine for steps like y, or None if there is none.

    The `model` is the stream's own, in the form of y. The other arguments are those after y.
    """
    if always_checked(y) or y.shape[-2] != 1:
        return None
    if is_linear(model):
        template = template_of(model, y)
        if template is None:
            return None
        return VaryingRoutine(y, template, facts_of(model), progress.is_smoothing)
    if guess is None or not nonlinear.suits(model, y, progress):
        return None
    return nonlinear.NonlinearRoutine(y, model, guess, progress.is_smoothing, done)
