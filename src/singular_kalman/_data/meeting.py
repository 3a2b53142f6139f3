"""The way in for a whole series: every call that takes a model and y begins with `meet`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, is_chunked
from .._model.description import description_of, facts_of
from .._model.gaussians.reading import Input, take, unify
from .._model.lengths import require_length
from .._model.missing_inputs import require_inputs
from .._model.model import Model, batch_of, with_sensors
from .._model.series import as_series, steps_of
from .._tables.labels import Labels, is_table, names_of_columns
from .columns import as_batch, in_order_of_header, in_order_of_sensors, warn_if_orders_differ
from .future import Future
from .given_inputs import GivenInputs
from .label_warnings import warn_if_unfitted, warn_of_mismatch
from .rebuild import for_span
from .separate import warn_if_one_for_all, without_unusable_entries
from .span import Span
from .subsets import for_columns


class Meeting(NamedTuple):
    """A model and data that fit together."""

    model: Model
    """For the steps of y and any ahead, in the framework and dtype of y. Of a family, a member."""
    y: Array
    """(*batch, T, m), with its columns in the model's order."""
    labels: Labels | None
    """Those of y in that order, if it was a table."""
    span: Span
    """The steps that the call covers."""
    source: Any
    """The user's model or family, cut to those steps, but still in its own framework and dtype."""


def _in_order(source: Any, y: Input, separately: bool) -> Input:
    """Put the columns of a table in the order of the sensors, or of the series of a batch."""
    if y.header is not None and facts_of(source).sensors:
        return in_order_of_header(y, facts_of(source).sensors[0])
    if y.labels is None:
        return y
    series = description_of(source).series
    if series is not None and (not y.is_column or y.labels.columns[0] in series):
        return as_batch(y, series)
    if separately and not y.is_column and y.labels.columns:
        return as_batch(y)
    series = facts_of(source).series  # of a model within a sum, for example
    if series is not None and set(series) == set(y.labels.columns):
        return as_batch(y, series)
    warn_if_orders_differ(source)
    return in_order_of_sensors(y, source)


def _list_in_order(source: Any, y: Input, first_table: Any) -> Input:
    """Put the columns of a list of tables in the order of the sensors. It keeps no labels."""
    names = names_of_columns(first_table)
    if names is None or len(first_table.shape) == 1:
        return y
    named = y._replace(labels=Labels(index=None, columns=names))
    return in_order_of_sensors(named, source)._replace(labels=None)


def _take_series(y: Any) -> Input:
    if not is_chunked(y):
        return take("y", y)
    if np.isnan(y.shape).any():
        raise ValueError(
            f"y must have a known shape, but got {y.shape}. Call y.compute_chunk_sizes() first."
        )
    return Input(array=y, priority=take("y", y._meta).priority)


def fit_together(model: Model, y: Input, ahead: int = 0) -> tuple[Model, Array]:
    """Bring a model and a series to one framework and dtype, and check that their shapes fit.

    The model must cover `ahead` steps after y. A Dask array is left as it is, since each of its
    blocks will meet the model again.
    """
    array = y.array
    is_lazy = is_chunked(array)
    if not is_lazy:
        (model, array), _ = unify({"the model": (model, model._priority), "y": (array, y.priority)})
    array = as_series(array, model, y.labels)
    model = with_sensors(model, array.shape[-1])
    batch_of(model, y=array.shape[:-2])

    T = array.shape[-2]
    if ahead:
        require_length(model, T + ahead, f"for {T} steps of y and {ahead} ahead", is_forecast=True)
    else:
        require_length(model, T, f"for y of shape {tuple(array.shape)}")
    if is_lazy:
        return model, array
    return model, require_inputs(model, array, y.labels)


def meet(
    source: Any,
    y: Any,
    *,
    inputs: Any = None,
    future: Future | None = None,
    separately: bool = False,
    may_be_lazy: bool = False,
) -> Meeting:
    """Bring a model or a family and the user's y together, and warn of what looks unmeant.

    Parameters
    ----------
    inputs
        The call's `inputs=`.
    future
        The steps of a forecast.
    separately
        Whether each column of a table is one series of a batch.
    may_be_lazy
        Whether y may be a Dask array.
    """
    series = _take_series(y) if may_be_lazy else take("y", y)
    if series.labels is not None and isinstance(source, Model):
        source = for_columns(source, series.labels.columns)
    warn_if_unfitted(source)
    if series.labels is not None:  # which results keep
        series = series._replace(labels=series.labels.own_copy())
    series = _in_order(source, series, separately)
    if isinstance(y, list | tuple) and y and is_table(y[0]):
        series = _list_in_order(source, series, y[0])
    is_model = isinstance(source, Model)
    ahead = 0 if future is None else future.steps

    length = steps_of(series.array)
    given = None if inputs is None else GivenInputs(inputs, ahead or length)
    span = Span(length=length, labels=series.labels, future=future, inputs=given)
    suited = source
    if facts_of(source).depends_on_steps or future is not None or given is not None:
        if is_model:  # a y of the wrong shape is blamed before the rows that it cannot meet
            as_series(series.array, source, series.labels)
        suited = for_span(source, span)

    model, array = fit_together(suited if is_model else suited._prototype, series, ahead)
    if not is_chunked(array):
        if is_model:
            warn_if_one_for_all(source, array)
            array = without_unusable_entries(source, model, array, series.labels)
        warn_of_mismatch(source, model, array, series.labels, future)
    return Meeting(model=model, y=array, labels=series.labels, span=span, source=suited)
