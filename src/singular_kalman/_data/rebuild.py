"""Making a model again for the steps at hand: with their times, inputs and error bars."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from .._backend import backend
from .._linalg.matrices import in_sequence
from .._linalg.timelines import expand, window
from .._model.gaussians.reading import gather, unify
from .._model.model import Model, during, time_length
from .._model.recipes import Recipe, is_ingredient
from .._tables.labels import Labels
from .forecast_inputs import Future
from .times import Times


@dataclasses.dataclass(frozen=True)
class Span:
    """The `length` steps that have data, and those of a forecast after them."""

    length: int
    labels: Labels | None = None
    future: Future | None = None
    done: int | None = None
    """How many steps a stream has taken before. The latest of them is then part of the span."""
    times: Times | None = None
    """A stream's times for that step and for the data."""
    anchor: tuple[Any, int] | None = None
    """The latest label that a stream has seen, and its step."""

    @property
    def lead(self) -> int:
        return 1 if self.done else 0

    @property
    def ahead(self) -> int:
        return 0 if self.future is None else self.future.steps

    @property
    def start(self) -> int:
        return (self.done or 0) - self.lead

    @property
    def index(self) -> Any:
        return None if self.labels is None else self.labels.index

    def stop(self, with_future: bool = True) -> int:
        return (self.done or 0) + self.length + self.ahead * with_future

    def require(self, name: str, available: int, with_future: bool, remedy: str) -> slice:
        """Return where the span lies among so many steps, or raise if they end before it."""
        if available < (stop := self.stop(with_future)):
            raise ValueError(f"{name} must cover {stop} steps, but cover {available}. {remedy}")
        return slice(self.start, stop)


def _cut(part: Any, shift: int, span: Span) -> Any:
    """Cut a stream's steps out of a conditional. A transition's entries are `shift`ed by 1."""
    if span.done is None or time_length(part) <= 1:
        return part
    remedy = "Build the model for more steps."
    steps = span.require("What varies in time", time_length(part) + shift, True, remedy)
    return during(part, steps.start, max(steps.start + 1, steps.stop - shift))


def _continued(part: Any, shift: int, span: Span) -> Any:
    """Give a function a forecast's inputs, or return None if there are none for it."""
    future = span.future
    if future is None or future.inputs is None or getattr(part, "_inputs", None) is None:
        return None
    (later,), priority = gather(
        inputs=future.take_inputs(None, part._inputs.shape[-1], span.index)[0]
    )
    (part, later), priority = unify(
        {"the model": (part, part._priority), "inputs": (later[..., None, :], priority)}
    )
    # A stream's latest step has no more data, so any row will do for it.
    past, own = span.lead + span.length - shift, window(later, 0, 1) if span.done else part._inputs
    own = expand(own, past) if own.shape[-3] == 1 else own[..., : min(past, own.shape[-3]), :, :]
    noise = _cut(part._replace(_inputs=None), shift, span)._noise
    return part._replace(_inputs=in_sequence([own, later]), _noise=noise, _priority=priority)


def _plain(model: Model, span: Span) -> Model:
    """Suit a model that has no recipe to the span."""
    pairs = ((model.transition, 1), (model.observation, 0))
    continued = [_continued(*pair, span) for pair in pairs]
    move, see = (x or _cut(*pair, span) for x, pair in zip(continued, pairs, strict=True))
    if any(continued):
        return Model(model.initial, move, see, names=model.names)
    unchanged = move is model.transition and see is model.observation
    return model if unchanged else model._replace(transition=move, observation=see)


def remade(
    source: Any,
    change: Callable[[Recipe, dict[str, Any]], dict[str, Any]],
    plain: Callable[[Model], Model] = lambda model: model,
) -> Any:
    """Follow a model's or a family's recipes again, with the arguments that `change` returns.

    `plain` is applied to the models that have none.
    """
    if (recipe := source._recipe) is None:
        return plain(source)
    given = recipe.arguments
    arguments = {k: remade(x, change, plain) if is_ingredient(x) else x for k, x in given.items()}
    arguments |= change(recipe, arguments)
    if all(x is given.get(name) for name, x in arguments.items()):
        return source
    made = recipe.build(**arguments)
    if isinstance(source, Model) and source._restarted:
        restarted = Model(source.initial, made.transition, made.observation, names=source.names)
        return restarted._with_notes_of(made)
    if isinstance(source, Model) and backend(source._sample()).adopts_numpy:
        # A model that was built on NumPy's views has those in its recipe.
        return unify({"it": (made, made._priority), "the model": (source, source._priority)})[0][0]
    return made


def for_span(source: Any, span: Span) -> Any:
    """Return a model or a family whose entries in time are those of the span."""
    made = remade(
        source,
        lambda recipe, arguments: recipe.adapt(arguments, span) if recipe.adapt else {},
        lambda model: _plain(model, span),
    )
    if span.future is not None:
        span.future.require_used()
    return made
