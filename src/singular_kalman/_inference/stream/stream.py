"""Filtering as data arrive, with fixed-lag and fixed-point smoothing."""

from __future__ import annotations

import functools
import math
from typing import Any, TypeAlias

from ..._backend import (
    Array,
    Record,
    Role,
    backend,
    detach,
    leaves,
    namespace,
    public,
    public_members,
    tracked,
)
from ..._data.forecast_inputs import Future
from ..._data.label_warnings import warn_if_unfitted
from ..._data.rebuild import Span, for_span
from ..._data.stream_labels import Seen, by_label, by_time, warn_of_rows
from ..._data.stream_times import has_open_times, times_of_block
from ..._data.times import Times
from ..._kalman.failures import require_no_conflict, require_no_overflow
from ..._kalman.reduction.reduced import Reduced, model_of
from ..._linalg.matrices import total
from ..._model.gaussians.checks import count
from ..._model.gaussians.covariance_form import without_derivative
from ..._model.gaussians.distributions import Conditional, Gaussian, make_gaussian
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.nonlinear import Nonlinear
from ..._model.gaussians.reading import Priority, read, unify
from ..._model.model import Model, during, is_linear, sensor_count, time_length
from ..._model.recipes import indexes_of_bars
from ..._model.series import Gaps, find_gaps, steps_of
from ..._model.terms import terms
from ..._tables.labels import Labels, is_table, order_of
from ..intake import require_model
from ..results.forecast import Forecast
from . import state as online
from .admit import admit
from .forecasting import forecast_from
from .linearising import (
    Guess,
    Latest,
    count_sensors,
    filter_state_of,
    for_one_step,
    latest_of,
    linearise_block,
)
from .look_ahead import Ahead, Routine, look_ahead
from .state import Progress

Part: TypeAlias = Conditional | Nonlinear | None


@public_members
class Stream(Record):
    """A filter that takes data as they come, in constant memory.

    A stream is a value: `update`, `extend` and `pin` return a new one. So after an observation
    is rejected, the stream that it was offered to is still good.

    Parameters
    ----------
    model : Model or Reduced
        If it varies in time, the stream walks along it.
    lag : int
        How many steps back `lagged` looks.

    Notes
    -----
    The first observation sees x_0, and each later one follows a transition. Under
    `jax.lax.scan`, take the first outside the loop. Derivatives of a stream are NaN.
    """

    _model: Model
    _lag: int
    _progress: Progress | None
    _steps: Array | None
    _seen: Seen = Seen()
    _time: Times | None = None
    """That of the latest step, where the model's times are open."""
    _guess: Guess | None = None
    _latest: Latest | None = None
    """These two serve nonlinear steps."""
    _static = ("_lag",)
    _aside = ("_seen", "_time", "_latest")
    _stays_for = frozenset(Role)  # it must keep the shapes that a compiled loop can carry

    @public
    def __init__(self, model: Model | Reduced, *, lag: int = 0) -> None:
        require_model(model)
        warn_if_unfitted(model := model_of(model))
        seen = Seen(
            columns=model._series or (model._sensor_names if sensor_count(model) > 1 else None)
        )
        super().__init__(
            _model=model, _lag=count("lag", lag, 0), _progress=None, _steps=None, _seen=seen
        )

    def update(
        self,
        y: Any,
        *,
        transition: Conditional | Nonlinear | None = None,
        observation: Conditional | Nonlinear | None = None,
        time: Any = None,
    ) -> Stream:
        """Take one observation, (*batch, m). All NaN, or None, only predicts.

        `transition` leads into this step and `observation` describes it; by default, they are
        the model's. The number of sensors may change from call to call. Labelled entries of the
        model's own sensors meet those of earlier tables by name.

        `time` is the step's, for a model whose times were left open. By default it is the label of
        a pandas row.

        Raises
        ------
        ValueError
            If y is not valid, or contradicts what is known exactly.
        """
        transition, observation = for_one_step(transition), for_one_step(observation)
        if y is None:
            y = [math.nan] * count_sensors(self._model, observation, self._progress)
        elif hasattr(y, "_fields") and observation is None and self._seen.columns:
            y = [y[i] for i in order_of(y._fields, self._seen.columns) or range(len(y))]
        data, priority = read("y", y)
        data = (data[None] if data.ndim == 0 else data)[..., None, :]
        return self._receive(y, data, priority, True, transition, observation, time)

    def extend(
        self,
        y: Any,
        *,
        transition: Conditional | Nonlinear | None = None,
        observation: Conditional | Nonlinear | None = None,
        times: Any = None,
    ) -> Stream:
        """Take a block of observations, (*batch, T, m), as that many calls of `update` would.

        A `transition` that varies in time has one entry for each step that it leads into: T,
        or T − 1 in a stream's first block. Open `times` are by default the index of y.
        """
        return self._receive(y, *read("y", y), False, transition, observation, times)

    def _receive(
        self,
        given: Any,
        y: Array,
        priority: Priority,
        row: bool,
        transition: Part,
        observation: Part,
        times: Any,
    ) -> Stream:
        """Meet the labels and the times of what the user has `given`, and take its numbers y."""
        model, labels, seen = self._model, None, self._seen
        if not (is_table(given) or times is not None or model._recipe):
            return self._take(y, priority, transition, observation)
        done, T, stamps = self._done(), steps_of(y), times
        timed = transition is None and has_open_times(model)
        if is_table(given):
            own = transition is None and not timed, observation is None
            y, labels, seen = by_label(model, seen, done, given, y, row, *own)
            if model._series is not None and observation is None and y.ndim == 2:
                y, labels = y.mT[..., None], Labels(labels.index, ("y",), labels.columns)
        if timed or times is not None:
            times = times_of_block(model, times, "time" if row else "times", labels, T, self._time)
        if stamps is not None:
            labels, seen = by_time(model, seen, done, labels, stamps)
        if labels and observation is None:
            warn_of_rows(model, labels.index, done)
        bars = observation is None and indexes_of_bars(model)
        unsettled = not time_length(model.observation) or (bars and (labels or seen.tail))
        if timed or (unsettled and done is not None):
            if timed and self.steps and self._time is None:
                raise ValueError(
                    "The step before must have a time too, but was given a transition alone. "
                    "Pass time= beside each transition=."
                )
            span = Span(T, labels, done=self.steps, times=times, anchor=self._seen.anchor)
            made = for_span(model, span)
            transition = transition or made.transition
            observation = observation or during(made.observation, span.lead, span.lead + T)
        stream = self._take(y, priority, transition, observation, labels)
        time = times and times.during(slice(-1, None))
        stream.__dict__.update(_seen=seen, _time=time)  # it is new, and not yet anyone's value
        return stream

    @functools.cached_property  # type: ignore[no-redef]
    def _progress(self) -> Progress | None:
        """Stand in for the field, which a stream leaves out while it looks ahead."""
        return self.__dict__["_ahead"].progress()

    def _sample(self) -> Array | None:
        steps = self.__dict__.get("_steps")
        return super()._sample() if steps is None else steps

    def _parameter_holder(self) -> Record:
        """A stream is as current as its model. Its own estimates never move."""
        return self._model

    def _done(self) -> int | None:
        """Return how many steps have been taken, or None if that is traced."""
        return (
            self.steps
            if self._steps is None or backend(self._steps).readable(self._steps)
            else None
        )

    def _take(
        self,
        y: Array,
        priority: Priority,
        transition: Part,
        observation: Part,
        labels: Labels | None = None,
    ) -> Stream:
        routine, ahead = self.__dict__.get("_routine"), self.__dict__.get("_ahead")
        if routine and transition is None and observation is None and routine.accepts(y):
            return self._routinely(y, routine, ahead, labels)

        given = (self._model, self._progress, self._done, transition, observation)
        model, series, progress, unvarying = admit(*given, y, priority, labels)
        gaps, guess, latest = find_gaps(series, True, labels), self._guess, latest_of(model, series)
        if not is_linear(model):
            model, series, end = linearise_block(
                model, series, gaps, labels, progress, guess, self._done(), self._latest
            )
            unvarying, guess = False, None if is_linear(self._model) else end
        data = detach(series)[..., None, :]
        if progress is None:
            after, conflict = online.begin(model, data, gaps, self._lag, unvarying)
        else:
            earlier = detach(progress)
            if not unvarying and earlier.state.R is None:
                (_, usual), _ = unify(
                    {"y": (series, Priority.DTYPE), "model": (self._model, Priority.NOTHING)}
                )
                earlier = online.with_rounding(usual, earlier, data, self.steps)
            steps, how = online.prepare(model, earlier, data, gaps)
            after, conflict = online.advance(data, terms(model), steps, earlier, how=how)
        inputs = (model, series, progress)
        reusable = unvarying and series is y and progress is not None and not tracked(inputs)
        routine = Routine(y, model) if reusable else None
        after = without_derivative(after, tuple(backend(series).origins(leaves(inputs))))
        stream = self._after(after, conflict, series, routine, labels)
        stream.__dict__.update(_guess=guess, _latest=latest)
        return stream

    def _routinely(
        self, y: Array, routine: Routine, ahead: Ahead | None, labels: Labels | None
    ) -> Stream:
        gaps, data = find_gaps(y, True, labels), y[..., None, :]
        if gaps is not Gaps.NONE or ahead is None or ahead.used_up:
            progress = self._started("update")
            steps, how = routine.prepare(progress, data, gaps)
            if (ahead := look_ahead(progress, steps, data, how, ahead)) is None:
                after = online.advance(data, terms(routine.model), steps, progress, how=how)
                return self._after(*after, y, routine, labels)
        return self._next(y, _routine=routine, _ahead=ahead.take(data))

    def _after(
        self,
        progress: Progress,
        conflict: Array | None,
        y: Array,
        routine: Routine | None,
        labels: Labels | None,
    ) -> Stream:
        """Return the stream that has taken the block y, unless that went wrong."""
        if conflict is not None:
            require_no_conflict(conflict, labels, self._done() or 0)
        require_no_overflow(progress.log_density)
        return self._next(y, _routine=routine, _progress=progress)

    def _next(self, y: Array, **known: Any) -> Stream:
        T, done = y.shape[-2], self._steps
        steps = namespace(y).asarray(T, device=backend(y).device(y)) if done is None else done + T
        stream = Stream._make(_model=self._model, _lag=self._lag, _steps=steps, _seen=self._seen)
        stream.__dict__.update(known)
        return stream

    def _started(self, what: str) -> Progress:
        if self._progress is None:
            raise ValueError(
                f"{what} needs an observation, but the stream has none. Call update first."
            )
        return self._progress

    def _gaussian(self, which: str) -> Gaussian:
        ahead = self.__dict__.get("_ahead")
        if which == "filtered" and ahead:
            mean, root, flat = ahead.state.mean, ahead.state.L, None
        else:
            mean, root, flat = online.estimate(self._started(which), which)
        copy = backend(mean).copy  # so that writing to the result does not reach the stream
        noise = Noise(factor=copy(root[..., 0, :, :]), cov=None)
        return make_gaussian(
            copy(mean[..., 0, 0, :]), noise, None if flat is None else flat[..., 0, :, :]
        )

    @property
    def steps(self) -> int:
        """How many observations the stream has taken."""
        return 0 if self._steps is None else int(self._steps)

    @property
    def log_likelihood(self) -> Array:
        """The log-density of all observations so far, (*batch,).

        It is the sum of the filter's `increments`. While a direction of a diffuse start is still
        flat, it is no likelihood yet, and only its changes mean something.
        """
        progress = self._started("log_likelihood")
        return without_derivative(online.log_likelihood(progress), progress)[..., 0, 0, 0]

    @property
    def distance(self) -> Array:
        """The Mahalanobis distance of the latest observation from its prediction, (*batch,).

        Its square is χ² with a degree of freedom for each entry that counts. Those that are
        missing, that repeat others, or whose prediction is still diffuse do not. To reject an
        outlier, go on with the stream from before it.
        """
        if ahead := self.__dict__.get("_ahead"):
            square = total(ahead.whites[-1] ** 2)
        else:
            square = self._started("distance").surprise
        return without_derivative(namespace(square).sqrt(detach(square)), square)[..., 0, 0, 0]

    def forecast(self, steps: int, *, inputs: Any = None, times: Any = None) -> Forecast:
        """Predict the `steps` steps after the latest, with the stream's own model.

        The arguments are those of `singular_kalman.forecast`.
        """
        progress, state = self._started("forecast"), self.filtered
        if state.diffuse is not None and self._guess is not None:
            guess = filter_state_of(self._model, progress, self._guess, state._batch).point.mean
            state = state._replace(_mean=guess[..., 0, :])
        future = Future(count("steps", steps, 1), inputs, times)
        return forecast_from(state, self._model, future, self._done(), self._seen, self._time)

    @property
    def filtered(self) -> Gaussian:
        """The latest state, given all observations so far."""
        return self._gaussian("filtered")

    @property
    def lagged(self) -> Gaussian:
        """The state `lag` steps before the latest, or x_0 until there is one, given the same."""
        return self._gaussian("lagged" if self._lag else "filtered")

    def pin(self) -> Stream:
        """Return a stream that keeps improving its estimate of the latest state; see `pinned`."""
        return self._replace(_progress=online.pin(self._started("pin")))

    @property
    def pinned(self) -> Gaussian:
        """The state at which `pin` was last called, given all observations so far."""
        if self._started("pinned").anchor is None:
            raise ValueError(
                "pinned needs a pinned step, but there is none. Call pin() at that step."
            )
        return self._gaussian("pinned")

    def __repr__(self) -> str:
        return f"Stream({self._model!r}, lag={self._lag})"
