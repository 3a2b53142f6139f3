"""Replacing a block's counts or heavy tails by Gaussian stand-ins, from the stream's own state.

The stand-ins are those that `filter` finds, and their model is then filtered like any other.
"""

from __future__ import annotations

from ..._backend import Array, detach, namespace
from ..._kalman.passes.solution import Solution
from ..._linalg.matrices import total
from ..._linalg.timelines import window
from ..._model.gaussians.operations import carried
from ..._model.model import Model
from ..._model.series import Gaps
from ..._model.terms import timed
from ..._tables.labels import Labels
from ..reweighting.approximation import Approximation, approximate
from ..reweighting.loop import Estimator
from . import state as online
from .state import Progress


class _LaterBlock(Estimator):
    """The filter of a block that follows others."""

    before: Progress
    own_model: Model
    """The stream's."""

    def solve(self, model: Model, y: Array) -> Solution:
        rows = y[..., None, :]
        t = online.terms_of_block(model, rows, self.gaps, unvarying=False)
        before = self.before
        if before.unknowns is not None:
            before = online.with_scale_of_first_data(before, model, t, self.own_model)
        return online.states_of_block(t, before, rows, self.gaps)

    def first_flat(self, model: Model) -> Array | None:
        _, _, flat = online.estimate(self.before, "filtered")
        if flat is None:
            return None
        return carried(window(timed(model.transition.matrix), 0, 1), flat)


def approximate_block(
    model: Model,
    y: Array,
    gaps: Gaps,
    labels: Labels | None,
    before: Progress | None,
    own_model: Model,
) -> Approximation:
    """Find the stand-ins of a block, given the stream's progress `before` it and its own model."""
    if before is None:
        return approximate(
            model, y, Estimator(is_filter=True, method="auto", gaps=gaps, labels=labels)
        )
    estimator = _LaterBlock(
        is_filter=True,
        method="auto",
        gaps=gaps,
        labels=labels,
        before=before,
        own_model=detach(own_model),
    )
    return approximate(model, y, estimator, batch=before.log_density.shape[:-3])


def with_laws_restored(progress: Progress, found: Approximation) -> Progress:
    """Turn the stand-ins' log-density and latest distance into those of the laws."""
    correction, excess = detach((found.original.correction, found.excess_distance))
    square = progress.squared_distance + excess[..., -1:, None, :]
    xp = namespace(square)
    return progress._replace(
        log_density=progress.log_density + total(correction)[..., None, :, :],
        squared_distance=xp.maximum(square, xp.zeros_like(square)),
    )
