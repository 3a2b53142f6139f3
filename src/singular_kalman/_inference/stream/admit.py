"""Checking a block of data against the stream that is to take it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._backend import HOST, Array, all_true, backend, broadcast_shapes, namespace
from ..._data.stream_meeting import Block, walked
from ..._data.total_warnings import warn_of_totals
from ..._model.description import facts_of
from ..._model.gaussians.reading import Priority, unify
from ..._model.lengths import require_length
from ..._model.missing_inputs import require_inputs
from ..._model.model import Model, batch_of, varies_in_time, with_sensors
from ..._model.series import as_series, steps_of
from ..._model.time_axis import time_length
from ..._warn import warn
from .state import Progress


class Admitted(NamedTuple):
    """A block, its model and the stream's progress, in one framework and dtype."""

    model: Model
    y: Array
    progress: Progress | None
    is_unvarying: bool
    """Whether the block's model is the stream's own, and constant."""


def _model_of_block(own: Model, block: Block, count_steps: Callable[[], int | None]) -> Model:
    """Take from the stream's `own` model whatever the block has not brought."""
    T = steps_of(block.y.array)
    is_constant = time_length(own.transition) == 1 and not varies_in_time(own)
    done = None if is_constant else count_steps()  # counting reads from the device

    transition = block.transition
    if transition is None:
        transition = walked(own.transition, "transition", 1, done, T)
    observation = block.observation
    if observation is None:
        observation = walked(own.observation, "observation", 0, done, T)
    if transition is own.transition and observation is own.observation:
        return own
    initial = own.initial if block.initial is None else block.initial
    return Model(initial, transition, observation, names=own.names)


def _check_series(own: Model, y: Array, earlier: tuple[int, ...]) -> None:
    """Check a block whose batch is not the `earlier` one, which the stream has had so far."""
    batch = tuple(y.shape[:-2])
    remedy = "Keep every series in its place, with NaN where it has no data."
    try:
        broadcast_shapes(batch, earlier)
    except ValueError:
        raise ValueError(
            f"y must have data for each of the stream's {_counted(earlier)} series, but has "
            f"{_counted(batch)}. {remedy}"
        ) from None

    # A batch of models shares its data as a matter of course, and so does a y without batch axes.
    has_shrunk = len(batch) == len(earlier) and math.prod(batch) == 1 < math.prod(earlier)
    if has_shrunk and math.prod(batch_of(own)) == 1 and all_true(namespace(y).isnan(y)) is False:
        warn(
            f"y has data for one series, and each of the stream's {_counted(earlier)} series takes "
            f"them as its own. {remedy} If they are meant for all, pass y without batch axes."
        )


def _counted(batch: tuple[int, ...]) -> str:
    return " × ".join(map(str, batch))


def admit(
    own: Model, progress: Progress | None, count_steps: Callable[[], int | None], block: Block
) -> Admitted:
    """Check a block against the stream's `own` model, and its `progress` if it has begun."""
    model = _model_of_block(own, block, count_steps)
    is_own = model is own
    labels = block.y.labels

    if progress is None:
        carried = Priority.NOTHING
    elif backend(progress.log_density) is HOST:
        carried = own._priority
    else:  # plain numbers must not bring the framework's default dtype back
        carried = Priority.DTYPE
    named = {
        "the model": (model, model._priority),
        "y": (block.y.array, block.y.priority),
        "the stream": (progress, carried),
    }
    (model, y, progress), _ = unify(named)

    y = as_series(y, model, labels, block.is_row)
    T = y.shape[-2]
    model = with_sensors(model, y.shape[-1])
    earlier_batch = () if progress is None else progress.log_density.shape[:-3]
    if earlier_batch and earlier_batch != y.shape[:-2]:
        _check_series(own, y, tuple(earlier_batch))
    batch_of(model, y=y.shape[:-2], stream=earlier_batch)
    transitions = T - 1 if progress is None else T
    require_length(model, T, f"for a block of {T} steps", transitions=transitions)
    if progress is None and is_own:
        warn_of_totals(facts_of(own).totals, y, labels)
    return Admitted(
        model=model,
        y=require_inputs(model, y, labels),
        progress=progress,
        is_unvarying=is_own and not varies_in_time(model),
    )
