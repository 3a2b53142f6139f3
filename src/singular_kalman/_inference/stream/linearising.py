"""A stream's block whose model is nonlinear: making it linear, from the stream's own state."""

from __future__ import annotations

from typing import Any

from ..._backend import Array, backend, detach, tree_map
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

Guess = tuple[Array, Array]
"""The mean along flat directions, and the usual spreads; see `LinearisationPoint`."""

Latest = tuple[Any, Array]
"""The function of the latest observation, and its data."""


def for_one_step(part: Any) -> Any:
    """A flat array of inputs that is given for a single step is its row."""
    if not isinstance(part, Nonlinear) or not part._flat_inputs:
        return part
    return part._replace(_inputs=part._inputs[None, :, 0, :].mT, _flat_inputs=False)


def count_sensors(model: Model, observation: Any, progress: Progress | None) -> int:
    """Return the length of an observation that is wholly missing."""
    if observation is not None:
        model = Model(model.initial, model.transition, observation)
    if not sensor_count(model):
        named = {"the model": (model, model._priority), "the stream": (progress, Priority.DTYPE)}
        model = with_sensors_counted(unify(named)[0][0])
    return sensor_count(model)


def filter_state_of(
    model: Model, progress: Progress, guess: Guess | None, batch: tuple[int, ...]
) -> FilterState:
    """Describe the stream's state for a rule. Only a nonlinear model's stream keeps a guess."""
    progress = detach(progress)
    held = (progress.state, progress.unknowns)
    if guess is None:
        start = at_the_start(model, batch)
        guess = start.mean, start.usual
    else:
        guess = unify({"it": (guess, Priority.NOTHING), "the stream": (progress, Priority.DTYPE)})[
            0
        ][0]
    if batch:
        held = tree_map(lambda x: broadcast(x, batch, 3), held)
    mean, usual = (broadcast(x, batch) for x in guess)
    return read_filter_state(
        *held, progress.scale, LinearisationPoint(mean=mean, root=None, flat=None, usual=usual)
    )


def linearise_block(
    model: Model,
    y: Array,
    gaps: Gaps,
    labels: Labels | None,
    progress: Progress | None,
    guess: Guess | None,
    done: int | None,
    latest: Latest | None,
) -> Linearised:
    past = None
    if progress is not None:
        batch = batch_of(model, y=y.shape[:-2], stream=progress.state.mean.shape[:-3])
        alike = latest is not None and latest[0] is getattr(model.observation, "_function", None)
        earlier = latest[1] if latest and alike and backend(latest[1]) is backend(y) else None
        past = Past(filter_state_of(model, progress, guess, batch), earlier)
    return linearised(model, y, Use.STREAM, "auto", gaps, labels, done=done or 0, past=past)


def latest_of(model: Model, y: Array) -> Latest | None:
    see = model.observation
    if not isinstance(see, Nonlinear) or not backend(y).readable(y):
        return None
    return see._function, detach(y)[..., -1:, None, :] * 1.0
