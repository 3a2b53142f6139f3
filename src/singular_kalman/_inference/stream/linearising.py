"""Linearising a stream's block whose model is nonlinear, from the stream's own state.

The linear model that comes out is filtered like any other. Besides its `Progress`, a stream carries
two things from one such block to the next: a `Guess`, and its `LatestObservation`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._backend import Array, Record, backend, detach, tree_map
from ..._linalg.matrices import broadcast
from ..._model.gaussians.nonlinear import Nonlinear
from ..._model.gaussians.reading import Priority, unify
from ..._model.model import Model, batch_of, sensor_count
from ..._model.series import Gaps
from ..._tables.labels import Labels
from ..nonlinear.equations import at_the_start, with_sensors_counted
from ..nonlinear.filter_state import FilterState, read_filter_state
from ..nonlinear.linearised import Linearised, Past, Use, linearised
from ..nonlinear.point import LinearisationPoint
from .state import Progress


class Guess(Record):
    """What it takes to linearise where the filter's own state says nothing.

    That is so along the directions of a diffuse start that are still flat. The fields are those of
    `LinearisationPoint`.
    """

    mean: Array
    """(*batch, 1, n): the latest mean, which along flat directions is the start's, carried on."""
    usual: Array
    """(*batch, 1, n): the usual spread of each state."""


class LatestObservation(NamedTuple):
    """A stream's latest nonlinear observation, for `diagnostics.warn_if_preserved`."""

    function: Any
    """The user's function that described it."""
    y: Array
    """(*batch, 1, 1, m)."""


def for_one_step(part: Any) -> Any:
    """Adapt the `transition` or `observation` of a single update.

    A `Nonlinear` reads flat inputs as a column, with one entry for each step. For a single step,
    they are its row.
    """
    if not isinstance(part, Nonlinear) or not part._flat_inputs:
        return part
    row = part._inputs[None, :, 0, :].mT  # From (k, 1, 1) to (1, 1, k).
    return part._replace(_inputs=row, _flat_inputs=False)


def count_sensors(model: Model, observation: Any, progress: Progress | None) -> int:
    """Return the length of an observation that is wholly missing.

    `observation` is the one that was passed to the update, or None for the model's own.
    """
    if observation is not None:
        model = Model(model.initial, model.transition, observation)
    if sensor_count(model) == 0:
        # A function without noise must be called to count its outputs, in the stream's framework.
        named = {"the model": (model, model._priority), "the stream": (progress, Priority.DTYPE)}
        (model, _), _ = unify(named)
        model = with_sensors_counted(model)
    return sensor_count(model)


def filter_state_of(
    model: Model, progress: Progress, guess: Guess | None, batch: tuple[int, ...]
) -> FilterState:
    """Return the stream's state in the form that the rules of linearisation take.

    Only the stream of a nonlinear model keeps a guess. Any other takes one from the model's start.
    """
    progress = detach(progress)
    if guess is None:
        start = at_the_start(model, batch)
        mean = start.mean
        usual = start.usual
    else:
        named = {"it": (guess, Priority.NOTHING), "the stream": (progress, Priority.DTYPE)}
        (converted, _), _ = unify(named)
        mean = converted.mean
        usual = converted.usual
    point = LinearisationPoint(
        mean=broadcast(mean, batch), root=None, flat=None, usual=broadcast(usual, batch)
    )

    state = progress.state
    unknowns = progress.unknowns
    if batch:  # Each series has its own linearisation, and so its own factors from here on.
        state, unknowns = tree_map(lambda x: broadcast(x, batch, core=3), (state, unknowns))
    return read_filter_state(state, unknowns, progress.scale, point)


def linearise_block(
    model: Model,
    y: Array,
    gaps: Gaps,
    labels: Labels | None,
    progress: Progress | None,
    guess: Guess | None,
    done: int | None,
    latest: LatestObservation | None,
) -> Linearised:
    """Linearise a block's model along y. The last four arguments are the stream's, before it.

    `done` counts the stream's steps, or is None if that is traced.
    """
    past = None
    if progress is not None:
        batch = batch_of(model, y=y.shape[:-2], stream=progress.state.mean.shape[:-3])
        past = Past(
            filter_state=filter_state_of(model, progress, guess, batch),
            y=_comparable_data(latest, model, y),
        )
    return linearised(model, y, Use.STREAM, "auto", gaps, labels, done=done or 0, past=past)


def _comparable_data(latest: LatestObservation | None, model: Model, y: Array) -> Array | None:
    """Return the latest observation's data, if it had this block's function and framework."""
    observation = model.observation
    if latest is None or not isinstance(observation, Nonlinear):
        return None
    if latest.function is observation._function and backend(latest.y) is backend(y):
        return latest.y
    return None


def latest_of(model: Model, y: Array) -> LatestObservation | None:
    """Keep the last step of a block, if its observation is nonlinear and y can be read."""
    observation = model.observation
    if not isinstance(observation, Nonlinear) or not backend(y).readable(y):
        return None
    # The product is a copy, which neither keeps the block alive nor follows the user's array.
    last_step = detach(y)[..., -1:, None, :] * 1.0
    return LatestObservation(function=observation._function, y=last_step)
