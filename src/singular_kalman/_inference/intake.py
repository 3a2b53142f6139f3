"""Taking a model and a series from the user, and checking that they fit together."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

from .._backend import Array
from .._data.future import Future
from .._data.meeting import fit_together, meet
from .._data.rebuild import for_span
from .._data.span import Span
from .._kalman.reduction.reduced import Reduced, model_of, reduce
from .._kalman.schedule.strategy import METHODS
from .._model.gaussians.reading import take
from .._model.model import Model
from .._tables.labels import Labels

Method: TypeAlias = Literal["auto", "sequential", "parallel"]


def require_method(method: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f'method must be one of {METHODS}, but got {method!r}. "auto" suits most.')


def require_model(model: object, method: str = "auto") -> None:
    if not isinstance(model, Model | Reduced):
        raise TypeError(
            f"model must be a Model or the result of reduce, but got {type(model).__name__}. "
            + getattr(model, "_remedy", "Build one: Model(initial, transition, observation).")
        )
    require_method(method)


def reduced_like(source: Model | Reduced, model: Model) -> Model | Reduced:
    """Reduce `model` if `source` is reduced. A reduction holds only for its own steps and dtype."""
    if model is model_of(source):
        return source
    return reduce(model) if isinstance(source, Reduced) else model


def suited(source: Model | Reduced, span: Span) -> Model | Reduced:
    """Suit another model to the steps of a series that has been met, as each one of a fit is."""
    return reduced_like(source, for_span(model_of(source), span))


def matched(source: Model | Reduced, y: Any, method: str) -> tuple[Model | Reduced, Array]:
    """Bring a suited model and such a series to one framework and dtype."""
    require_model(source, method)
    model, y = fit_together(model_of(source), take("y", y))
    return reduced_like(source, model), y


def take_data(
    source: Model | Reduced,
    y: Any,
    method: str,
    *,
    inputs: Any = None,
    future: Future | None = None,
) -> tuple[Model | Reduced, Array, Labels | None]:
    """Check the arguments that all estimators share, and `meet` the model with y."""
    require_model(source, method)
    met = meet(model_of(source), y, inputs=inputs, future=future)
    return reduced_like(source, met.model), met.y, met.labels
