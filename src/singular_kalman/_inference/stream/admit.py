"""Checking a block of data against the stream that is to take it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._backend import Array
from ..._data.stream_times import walked
from ..._data.total_warnings import warn_of_totals
from ..._model.gaussians.reading import Hold, unify
from ..._model.missing_inputs import require_inputs
from ..._model.model import Model, time_length
from ..._model.series import as_series, steps_of
from ..._tables.labels import Labels
from .state import Progress


def admit(
    own: Model,
    progress: Progress | None,
    count_steps: Callable[[], int | None],
    transition: Any,
    observation: Any,
    y: Array,
    hold: Hold,
    labels: Labels | None,
) -> tuple[Model, Array, Progress | None, bool]:
    """Check a block, and bring it, its model and the stream to one framework and dtype.

    Also tells whether the block's model is the stream's `own`, and constant.
    """
    fresh, T = progress is None, steps_of(y)
    done = count_steps() if time_length(own.transition) != 1 or own._varies else None
    if transition is None:
        transition = walked(own.transition, "transition", 1, done, T)
    if observation is None:
        observation = walked(own.observation, "observation", 0, done, T)
    unvarying = transition is own.transition and observation is own.observation
    model = own if unvarying else Model(own.initial, transition, observation, names=own.names)
    carried = (progress, Hold.NOTHING if fresh else own._hold)
    named = {"the model": (model, model._hold), "y": (y, hold), "the stream": carried}
    (model, y, progress), _ = unify(named)
    y = as_series(y, model, labels)
    model = model._with_sensors(y.shape[-1])
    earlier = () if progress is None else progress.log_density.shape[:-3]
    model._joint_batch(y=y.shape[:-2], stream=earlier)
    model._require_length(T, f"for a block of {T} steps", T - 1 if fresh else T)
    if fresh:
        warn_of_totals(own if unvarying else model, y, labels)
    return model, require_inputs(model, y, labels), progress, unvarying and not model._varies
