"""Checking a block of data against the stream that is to take it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._backend import Array
from ..._data.stream_times import walked
from ..._data.total_warnings import warn_of_totals
from ..._model.gaussians.reading import Priority, unify
from ..._model.missing_inputs import require_inputs
from ..._model.model import (
    Model,
    batch_of,
    require_length,
    time_length,
    varies_in_time,
    with_sensors,
)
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
    priority: Priority,
    labels: Labels | None,
) -> tuple[Model, Array, Progress | None, bool]:
    """Check a block, and bring it, its model and the stream to one framework and dtype.

    Also tells whether the block's model is the stream's `own`, and constant.
    """
    fresh, T = progress is None, steps_of(y)
    done = count_steps() if time_length(own.transition) != 1 or varies_in_time(own) else None
    if transition is None:
        transition = walked(own.transition, "transition", 1, done, T)
    if observation is None:
        observation = walked(own.observation, "observation", 0, done, T)
    unvarying = transition is own.transition and observation is own.observation
    model = own if unvarying else Model(own.initial, transition, observation, names=own.names)
    carried = (progress, Priority.NOTHING if fresh else own._priority)
    named = {"the model": (model, model._priority), "y": (y, priority), "the stream": carried}
    (model, y, progress), _ = unify(named)
    y = as_series(y, model, labels)
    model = with_sensors(model, y.shape[-1])
    earlier = () if progress is None else progress.log_density.shape[:-3]
    batch_of(model, y=y.shape[:-2], stream=earlier)
    require_length(model, T, f"for a block of {T} steps", T - 1 if fresh else T)
    if fresh:
        warn_of_totals(own if unvarying else model, y, labels)
    return (
        model,
        require_inputs(model, y, labels),
        progress,
        unvarying and not varies_in_time(model),
    )
