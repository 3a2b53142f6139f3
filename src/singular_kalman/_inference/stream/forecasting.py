"""A forecast from a stream's latest state."""

from __future__ import annotations

import math

from ..._data.forecast_inputs import Future
from ..._data.label_warnings import ROWS_AHEAD, warn_of_inputs
from ..._data.rebuild import Span, for_span
from ..._data.stream_labels import Seen
from ..._data.times import Times
from ..._model.gaussians.distributions import Gaussian
from ..._model.model import Model, sensor_count, varies_in_time
from ..._tables.labels import Labels
from ..estimators import predict
from ..intake import matched
from ..results.forecast import Forecast


def forecast_from(
    state: Gaussian, model: Model, future: Future, done: int | None, seen: Seen, time: Times | None
) -> Forecast:
    """Start a series with the latest step, which has no more data. `done` is None if traced."""
    index, series = seen.index_until(done), model._series
    if done is None and varies_in_time(model):
        raise ValueError(
            "A stream whose model varies in time must know its step to forecast, but that is "
            "traced. Forecast outside the transformation."
        )
    model = for_span(model, Span(0, Labels(index, ()), future, done or 1, time, seen.anchor))
    if model._inputs and (later := future.after(index)) is not None:
        warn_of_inputs(model, index[-1:].append(later), 0, ROWS_AHEAD)
    model = Model(state, model.transition, model.observation, names=model.names)
    source, y = matched(model, [[math.nan] * sensor_count(model)], "auto", None, future.steps)
    columns = seen.columns or (() if seen.name is None else (seen.name,))
    labels = Labels(None, ("y",) if series else columns, series) if columns else None
    result = predict(source, y, labels, future.steps, "auto", (done or 1) - 1)
    if (ahead := future.index(index)) is None and done is not None:
        ahead = range(done, done + future.steps)
    return result._replace(_ahead=None if ahead is None else Labels(ahead, ()))
