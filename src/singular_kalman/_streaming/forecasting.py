"""A forecast from a stream's latest state."""

from __future__ import annotations

import math
import sys

from .._estimators import matched, predict
from .._gaussians.distributions import Gaussian
from .._gaussians.inputs import Taken
from .._model.future import Future
from .._model.model import Model
from .._model.spans import Span, for_span
from .._results.forecast import Forecast
from .._tables.labels import Labels
from .labelled import Seen


def forecast_from(
    state: Gaussian, model: Model, future: Future, done: int | None, seen: Seen, time: Taken | None
) -> Forecast:
    """Start a series with the latest step, which has no more data. `done` is None if traced."""
    index = sys.modules["pandas"].Index(seen.tail) if seen.tail and seen.until == done else None
    if done is None and model._varies:
        raise ValueError(
            "A stream whose model varies in time must know its step to forecast, but that is "
            "traced. Forecast outside the transformation."
        )
    model = for_span(model, Span(0, Labels(index, ()), future, done or 1, time))
    model = Model(state, model.transition, model.observation, names=model.names)
    source, y = matched(model, [[math.nan] * model._sizes[1]], "auto", None, future.steps)
    labels = Labels(None, seen.columns) if seen.columns else None
    result, ahead = predict(source, y, labels, future.steps, "auto"), future.index(index)
    if ahead is None and done is not None:
        ahead = range(done, done + future.steps)
    return result._replace(_ahead=None if ahead is None else Labels(ahead, ()))
