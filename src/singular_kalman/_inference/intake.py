"""Taking a model and a series from the user, and checking that they fit together."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

from .._backend import Array
from .._data.forecast_inputs import Future
from .._data.label_warnings import warn_if_unfitted, warn_of_mismatch
from .._data.rebuild import Span, for_span
from .._kalman.reduction.reduced import Reduced, model_of, reduce
from .._kalman.schedule.strategy import METHODS
from .._model.gaussians.reading import Input, read, unify
from .._model.missing_inputs import require_inputs
from .._model.model import Model, batch_of, is_linear, require_length, with_sensors
from .._model.series import as_series, by_columns, in_order_of
from .._tables.labels import Labels, labels_of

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


def suited(source: Model | Reduced, span: Span) -> Model | Reduced:
    """Give a model's parts the times, inputs and error bars of these steps."""
    model = for_span(model_of(source), span)
    if model is model_of(source):
        return source
    return reduce(model) if isinstance(source, Reduced) else model


def matched(
    source: Model | Reduced, y: Any, method: str, labels: Labels | None = None, ahead: int = 0
) -> tuple[Model | Reduced, Array]:
    """Bring a model and a series to one framework and dtype, and check that they fit.

    The model must cover `ahead` steps after y.
    """
    require_model(source, method)
    model = model_of(source)
    (taken, y), _ = unify({"the model": (model, model._priority), "y": read("y", y)})
    if taken is not model:  # a reduction holds only for the dtype that it was done in
        source = reduce(taken) if isinstance(source, Reduced) else taken
    y = as_series(y, taken, labels)
    if not is_linear(taken):
        source = taken = with_sensors(taken, y.shape[-1])
    batch_of(taken, y=y.shape[:-2])
    T = y.shape[-2]
    why = f"for {T} steps of y and {ahead} ahead" if ahead else f"for y of shape {tuple(y.shape)}"
    require_length(taken, T + ahead, why)
    return source, require_inputs(taken, y, labels)


def take_data(
    source: Model | Reduced, y: Any, method: str, future: Future | None = None
) -> tuple[Model | Reduced, Array, Labels | None]:
    """Do that for what the user passed, and warn where it looks as if it were not meant."""
    require_model(source, method)
    model, labels = model_of(source), labels_of(y)
    warn_if_unfitted(model)
    if model._series and labels and (len(y.shape) == 2 or labels.columns[0] in model._series):
        y, labels = by_columns(y, model._series)
    elif labels is not None and model._sensor_names:
        y, labels = in_order_of(model._sensor_names, y, labels)
    if model._recipe is not None or future is not None:
        y = Input(*read("y", y))
        length = as_series(y.array, model, labels).shape[-2]
        source = suited(source, Span(length, labels, future))
    source, y = matched(source, y, method, labels, 0 if future is None else future.steps)
    warn_of_mismatch(model_of(source), y, labels)
    return source, y, labels
