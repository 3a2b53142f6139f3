"""A forecast from a stream's latest state."""

from __future__ import annotations

import math
from typing import Any

from ..._data.future import Future
from ..._data.meeting import fit_together
from ..._data.stream_labels import StreamLabels
from ..._data.stream_meeting import meet_future, stream_columns
from ..._model.gaussians.distributions import Gaussian
from ..._model.gaussians.reading import take
from ..._model.model import Model, sensor_count
from ..._tables.labels import Labels
from ..estimators import predict
from ..results.forecast import Forecast
from ..sizes import require_room_to_forecast


def forecast_from(
    state: Gaussian,
    model: Model,
    known: StreamLabels,
    done: int | None,
    future: Future,
    inputs: Any,
) -> Forecast:
    """Forecast a series whose only step is the stream's latest, which has no more data.

    `done` counts the stream's steps, or is None if that is traced.
    """
    require_room_to_forecast(model, future.steps)
    ahead = meet_future(model, known, done, future, inputs)
    restarted = Model(state, ahead.model.transition, ahead.model.observation, names=model.names)
    no_data = take("y", [[math.nan] * sensor_count(restarted)])
    restarted, y = fit_together(restarted, no_data, future.steps)

    latest_step = 0 if done is None else done - 1
    labels = stream_columns(model, known)
    result = predict(restarted, y, labels, future.steps, "auto", latest_step)
    if ahead.index is None:
        return result
    return result._replace(_ahead=Labels(index=ahead.index, columns=()))
