"""Filtering as data arrive, with fixed-lag and fixed-point smoothing."""

from __future__ import annotations

import functools
import math
from typing import Any

from .._backend import (
    Array,
    Record,
    backend,
    detach,
    leaves,
    namespace,
    public,
    public_members,
    tracked,
)
from .._estimation.failures import require_no_conflict, require_no_overflow
from .._estimators import require_model
from .._gaussians.conventional import without_derivative
from .._gaussians.distributions import Conditional, Gaussian, make_gaussian
from .._gaussians.inputs import Hold, count, read, unify
from .._gaussians.noise import Noise
from .._model.demands import require_inputs, warn_of_totals
from .._model.model import Model, during, time_length
from .._model.series import Gaps, as_series, find_gaps
from .._model.terms import terms
from .._reduction.reduced import Reduced, model_of
from .._tables.labels import Labels, is_table, order_of
from . import progress as online
from .labelled import Seen, by_label
from .progress import Progress
from .routine import Ahead, Routine, look_ahead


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
    _static = ("_lag",)
    _aside = ("_seen",)

    @public
    def __init__(self, model: Model | Reduced, *, lag: int = 0) -> None:
        require_model(model)
        super().__init__(model_of(model), count("lag", lag, 0), None, None)

    def update(
        self,
        y: Any,
        *,
        transition: Conditional | None = None,
        observation: Conditional | None = None,
    ) -> Stream:
        """Take one observation, (*batch, m). All NaN, or None, only predicts.

        `transition` leads into this step and `observation` describes it; by default, they are
        the model's. The number of sensors may change from call to call. Labelled entries of the
        model's own sensors meet those of earlier tables by name.

        Raises
        ------
        ValueError
            If y is not valid, or contradicts what is known exactly.
        """
        if y is None:
            sensors = (
                observation if isinstance(observation, Conditional) else self._model.observation
            )
            y = [math.nan] * sensors.matrix.shape[-2]
        elif hasattr(y, "_fields") and observation is None and self._seen.columns:
            y = [y[i] for i in order_of(y._fields, self._seen.columns) or range(len(y))]
        data, hold = read("y", y)
        data = (data[None] if data.ndim == 0 else data)[..., None, :]
        if is_table(y):
            return self._take_table(y, data, True, transition, observation)
        return self._take(data, hold, transition, observation)

    def extend(
        self,
        y: Any,
        *,
        transition: Conditional | None = None,
        observation: Conditional | None = None,
    ) -> Stream:
        """Take a block of observations, (*batch, T, m), as that many calls of `update` would.

        A `transition` that varies in time has one entry for each step that it leads into: T,
        or T − 1 in a stream's first block.
        """
        data, hold = read("y", y)
        if is_table(y):
            return self._take_table(y, data, False, transition, observation)
        return self._take(data, hold, transition, observation)

    def _take_table(
        self,
        table: Any,
        y: Array,
        row: bool,
        transition: Conditional | None,
        observation: Conditional | None,
    ) -> Stream:
        own = transition is None, observation is None
        y, labels, seen = by_label(self._model, self._seen, self._done(), table, y, row, *own)
        stream = self._take(y, Hold.NOTHING, transition, observation, labels)
        stream.__dict__["_seen"] = seen  # it is new, and not yet anyone's value
        return stream

    @functools.cached_property  # type: ignore[no-redef]
    def _progress(self) -> Progress | None:
        """Stand in for the field, which a stream leaves out while it looks ahead."""
        return self.__dict__["_ahead"].progress()

    def _sample(self) -> Array | None:
        steps = self.__dict__.get("_steps")
        return super()._sample() if steps is None else steps

    def _done(self) -> int | None:
        """Return how many steps have been taken, or None if that is traced."""
        return (
            self.steps
            if self._steps is None or backend(self._steps).readable(self._steps)
            else None
        )

    def _own(self, part: Conditional, name: str, shift: int, T: int) -> Conditional:
        """Cut out of the stream's model the entries that the next T steps need."""
        if time_length(part) == 1:
            return part
        done = self._done()
        if done is None or done + T - shift > time_length(part):
            raise ValueError(
                f"The model's {name} varies in time and has {time_length(part)} entries, but this "
                f"step lies beyond them or is traced. Pass {name}= for the steps at hand."
            )
        return during(part, max(0, done - shift), max(1, done + T - shift))

    def _take(
        self,
        y: Array,
        hold: Hold,
        transition: Conditional | None,
        observation: Conditional | None,
        labels: Labels | None = None,
    ) -> Stream:
        routine, ahead = self.__dict__.get("_routine"), self.__dict__.get("_ahead")
        if routine and transition is None and observation is None and routine.accepts(y):
            return self._routinely(y, routine, ahead, labels)

        model, series, progress, unvarying = self._admit(y, hold, transition, observation, labels)
        gaps, data = find_gaps(series, True, labels), detach(series)[..., None, :]
        if progress is None:
            after, conflict = online.begin(model, data, gaps, self._lag, unvarying)
        else:
            earlier = detach(progress)
            if not unvarying and earlier.state.R is None:
                (_, usual), _ = unify(
                    {"y": (series, Hold.DTYPE), "model": (self._model, Hold.NOTHING)}
                )
                earlier = online.with_rounding(usual, earlier, data, self.steps)
            steps, how = online.prepare(model, earlier, data, gaps)
            after, conflict = online.advance(data, terms(model), steps, earlier, how=how)
        inputs = (model, series, progress)
        reusable = unvarying and series is y and progress is not None and not tracked(inputs)
        routine = Routine(y, model) if reusable else None
        after = without_derivative(after, tuple(backend(series).origins(leaves(inputs))))
        return self._after(after, conflict, series, routine, labels)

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

    def _admit(
        self,
        y: Array,
        hold: Hold,
        transition: Conditional | None,
        observation: Conditional | None,
        labels: Labels | None,
    ) -> tuple[Model, Array, Progress | None, bool]:
        """Check a block, and bring it, its model and the stream to one framework and dtype.

        Also tells whether the block's model is the stream's own, and constant.
        """
        model, fresh = self._model, self._progress is None
        T = y.shape[-2] if y.ndim > 1 else sum(y.shape)
        if transition is None:
            transition = self._own(model.transition, "transition", 1, T)
        if observation is None:
            observation = self._own(model.observation, "observation", 0, T)
        unvarying = transition is model.transition and observation is model.observation
        if not unvarying:
            model = Model(model.initial, transition, observation, names=model.names)
        carried = (self._progress, Hold.NOTHING if fresh else self._model._hold)
        named = {"the model": (model, model._hold), "y": (y, hold), "the stream": carried}
        (model, y, progress), _ = unify(named)
        y = as_series(y, model, labels)
        earlier = () if progress is None else progress.log_density.shape[:-3]
        model._joint_batch(y=y.shape[:-2], stream=earlier)
        model._require_length(T, f"for a block of {T} steps", T - 1 if fresh else T)
        if fresh:
            warn_of_totals(self._model if unvarying else model, y, labels)
        return model, require_inputs(model, y, labels), progress, unvarying and not model._varies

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
        return Stream._make(
            _model=self._model, _lag=self._lag, _steps=steps, _seen=self._seen, **known
        )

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
        # Copies, so that writing to them does not reach the stream.
        noise = Noise(root[..., 0, :, :] * 1.0, None)
        return make_gaussian(
            mean[..., 0, 0, :] * 1.0, noise, None if flat is None else flat[..., 0, :, :]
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
