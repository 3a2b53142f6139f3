"""Making a model again for the steps at hand: with their times, inputs and error bars."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from .._backend import Array
from .._tables.labels import Labels
from .future import Future
from .model import Model, during, time_length
from .recipes import Recipe, is_ingredient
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


def _cut(model: Model, span: Span) -> Model:
    """Cut a stream's steps out of a model that has no recipe."""
    if span.done is None or not model._varies:
        return model
    moves, sees = time_length(model.transition), time_length(model.observation)
    steps = span.require(
        "What varies in time",
        min(x for x in (moves + 1 if moves > 1 else 0, sees if sees > 1 else 0) if x),
        True,
        "Build the model for more steps.",
    )
    return model._replace(
        transition=during(model.transition, steps.start, max(steps.start + 1, steps.stop - 1)),
        observation=during(model.observation, steps.start, steps.stop),
    )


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
    return made


def for_span(source: Any, span: Span) -> Any:
    """Return a model or a family whose entries in time are those of the span."""
    made = remade(
        source,
        lambda recipe, arguments: recipe.adapt(arguments, span) if recipe.adapt else {},
        lambda model: _cut(model, span),
    )
    if span.future is not None:
        span.future.require_used()
    return made


def rows(x: Array, steps: slice) -> Array:
    return x[..., steps.start : min(steps.stop, x.shape[-2]), :]
