"""Taking a model and a series from the user, and checking that they fit together.

A *source* is what the user passed as the model: a `Model`, or the `Reduced` that `reduce` made of
one. The package `_data` brings a `Model` and its data together. The functions here add the checks
of the other arguments, and keep a reduced source reduced.
"""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

from .._backend import Array
from .._data.future import Future
from .._data.meeting import fit_together, meet
from .._data.rebuild import for_span
from .._data.span import Span
from .._kalman.reduction.reduced import Reduced, model_of, reduce
from .._kalman.schedule.strategy import METHODS
from .._linalg.matrices import to_host, zeros
from .._model.gaussians.reading import take
from .._model.model import Model, batch_of, transform_of
from .._tables.labels import Labels

Method: TypeAlias = Literal["auto", "sequential", "parallel"]


def require_method(method: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f'method must be one of {METHODS}, but got {method!r}. "auto" suits most.')


def require_model(model: object, method: str = "auto") -> None:
    """Check the arguments `model` and `method`."""
    if not isinstance(model, Model | Reduced):
        # Classes that are easily taken for a model bring their own advice.
        remedy = getattr(model, "_remedy", "Build one: Model(initial, transition, observation).")
        raise TypeError(
            f"model must be a Model or the result of reduce, but got {type(model).__name__}. "
            f"{remedy}"
        )
    require_method(method)


def reduced_like(source: Model | Reduced, model: Model) -> Model | Reduced:
    """Return a new version of the source's model, reduced if the source is.

    A reduction holds only for its own steps and dtype, so any change needs a new one.
    """
    if model is model_of(source):
        return source
    return reduce(model) if isinstance(source, Reduced) else model


def suited(source: Model | Reduced, span: Span) -> Model | Reduced:
    """Cut or build a model for the steps of a series that `take_data` has seen before.

    This and `matched` are the two halves of `take_data` for a fit, which tries many models on one
    series, and need not look at its labels again.
    """
    return reduced_like(source, for_span(model_of(source), span))


def matched(source: Model | Reduced, y: Any, method: str) -> tuple[Model | Reduced, Array]:
    """Bring a model from `suited` and its series to one framework and dtype."""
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
    """Check the arguments that all estimators share, and bring the model and y together.

    Returns the source for the steps of y and of any `future`, y as an array (*batch, T, m) in the
    same framework and dtype, and the labels of y if it was a table.
    """
    require_model(source, method)
    met = meet(model_of(source), y, inputs=inputs, future=future)
    return reduced_like(source, met.model), met.y, met.labels


def transformed_data(model: Model, y: Array, labels: Labels | None) -> Array:
    """Return what the filter takes for y: y itself, unless the model transforms it."""
    transform = transform_of(model)
    if transform is None:
        return y
    transform.require_inside(y, labels)
    return transform.forward(y)


def in_density_of_y(log_density: Array, model: Model, y: Array) -> Array:
    """Turn the log-density of `transformed_data`, (*batch,), into that of y."""
    transform = transform_of(model)
    if transform is None:
        return log_density
    return log_density + transform.log_jacobian(y)


def total_log_jacobian(model: Model, y: Array) -> float:
    """Return what `in_density_of_y` adds, summed over the batch of the model and y."""
    if transform_of(model) is None:
        return 0.0
    of_each_series = in_density_of_y(zeros(batch_of(model, y=y.shape[:-2]), y), model, y)
    return float(to_host(of_each_series).sum())
