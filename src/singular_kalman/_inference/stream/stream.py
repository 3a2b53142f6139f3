"""`Stream`: filtering as data arrive, with fixed-lag and fixed-point smoothing.

`update` and `extend` wrap their arguments in an `Offer`, which `meet_block` turns into a `Block` of
arrays. A block then takes one of two ways:

- `_take` checks it against the model, linearises if need be, and filters it.
- A routine skips the checks, for a block that is just like the one before; see `routines/`.
  `update` sends bare arrays and numbers straight there, since they have no labels to meet.
"""

from __future__ import annotations

import functools
import math
from typing import Any, cast

from ..._backend import (
    Array,
    Record,
    Role,
    all_true,
    backend,
    detach,
    is_array,
    leaves,
    namespace,
    public,
    public_members,
    tracked,
)
from ..._data.future import Future
from ..._data.label_warnings import warn_if_unfitted
from ..._data.stream_labels import StreamLabels, first_labels
from ..._data.stream_meeting import Block, Offer, as_one_step, meet_block, with_model
from ..._kalman.reduction.reduced import Reduced, model_of
from ..._kalman.schedule.strategy import always_checked
from ..._linalg.matrices import total
from ..._model.gaussians.checks import count
from ..._model.gaussians.covariance_form import without_derivative
from ..._model.gaussians.distributions import Conditional, Gaussian, make_gaussian
from ..._model.gaussians.noise import Noise
from ..._model.gaussians.nonlinear import Nonlinear
from ..._model.gaussians.reading import read
from ..._model.model import Model, is_linear, laws_of, transform_of
from ..._model.series import Gaps, find_gaps
from ..._model.step_rules import in_the_form_of
from .. import sizes
from ..intake import require_model
from ..results.forecast import Forecast
from . import state as online
from .admit import admit
from .approximating import approximate_block, with_laws_restored
from .forecasting import forecast_from
from .gate import exceeds, without_series
from .linearising import (
    Guess,
    LatestObservation,
    count_sensors,
    filter_state_of,
    for_one_step,
    latest_of,
    linearise_block,
)
from .picking import labels_of_selection, model_of_selection, picked, selection_of
from .routines.choose import routine_for_single_steps
from .routines.constant import ConstantRoutine
from .routines.routine import Routine, Running, Standing
from .state import Progress


@public_members
class Stream(Record):
    """A filter that takes data as they come, in constant memory.

    A stream is a value: `update`, `extend` and `pin` return a new one. So after an observation
    raises an error, the stream that it was offered to is still good.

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
    """The filter's state, or None before the first observation."""
    _steps: Array | None
    """How many steps have been taken, or None. It is an array, for a compiled loop to carry."""
    _known: StreamLabels = StreamLabels()
    """The column names, dates and times that the data have had so far."""
    _guess: Guess | None = None
    """Where to linearise along flat directions, if the stream's own model is nonlinear."""
    _latest: LatestObservation | None = None
    """The latest observation, if it was nonlinear."""
    _rejected: Array | None = None
    """(*batch,): where the latest update's gate has closed. None stands for nowhere."""
    _static = ("_lag",)
    _aside = ("_known", "_latest")

    # A stream must keep the shapes that a compiled loop can carry, so it is never lent to NumPy.
    _stays_for = frozenset(Role)

    # These two make routine updates quick; see `routines/`. They have no annotation, and so are
    # not fields: a copy of the stream does without them.
    _routine = cast(Routine | None, None)
    _running = cast(Running | None, None)

    @public
    def __init__(self, model: Model | Reduced, *, lag: int = 0) -> None:
        require_model(model)
        model = model_of(model)
        warn_if_unfitted(model)
        lag = count("lag", lag, 0)
        if lag > 0:
            sizes.require_room_for_lag(model, lag)
        super().__init__(
            _model=model,
            _lag=lag,
            _progress=None,
            _steps=None,
            _known=first_labels(model),
        )

    # Taking data

    def update(
        self,
        y: Any,
        *,
        transition: Conditional | Nonlinear | None = None,
        observation: Conditional | Nonlinear | None = None,
        time: Any = None,
        inputs: Any = None,
        gate: Any = None,
    ) -> Stream:
        """Take one observation, (*batch, m). All NaN, or None, only predicts.

        `transition` leads into this step and `observation` describes it; by default, they are
        the model's. The first observation sees x_0, so the first call does not use `transition`.
        The number of sensors may change from call to call. Labelled entries of the model's own
        sensors meet those of earlier tables by name. A given `observation` takes the place of the
        model's laws too: a plain `Conditional` is Gaussian, and `parts.poisson(m).observation` not.

        `time` is the step's, for a model whose times were left open. By default it is the label of
        a pandas row.

        `inputs` are the step's, for the model's regressions or its `Nonlinear`: one row, or a table
        in which the step is found by its label. They take the place of any that the model has.

        `gate` is the greatest `distance` that is accepted, for all series or for each. A series
        whose observation lies further from its prediction takes the step as a gap, and is marked
        in `rejected`.

        Raises
        ------
        ValueError
            If y is not valid, or contradicts what is known exactly.
        """
        if gate is None:
            return self._update(y, transition, observation, time, inputs)

        tried = self._update(y, transition, observation, time, inputs)
        rejected = exceeds(tried.distance, gate)
        if all_true(~rejected):
            return tried
        gated = self._update(y, transition, observation, time, inputs, rejected)
        vars(gated)["_rejected"] = rejected  # `_replace` would drop its routine.
        return gated

    def _update(
        self,
        y: Any,
        transition: Any,
        observation: Any,
        time: Any,
        inputs: Any,
        rejected: Array | None = None,
    ) -> Stream:
        """Do the work of `update`, with gaps in the series that are `rejected`."""
        is_bare = isinstance(y, float) or is_array(y)  # so that it has no labels to meet
        routine = self._routine
        if is_bare and routine is not None and transition is None and observation is None:
            row = as_one_step(read("y", y)[0])
            if rejected is not None:
                row = without_series(row, rejected)
            if routine.accepts(row):
                before = self._standing(self._known)
                after = routine.take_bare(before, row, time, inputs, self._steps)
                if after is not None:
                    return self._after_routine(after, row)

        observation = for_one_step(observation)
        if y is None:
            y = [math.nan] * count_sensors(self._model, observation, self._progress)
        offer = Offer(
            y=y,
            is_row=True,
            transition=for_one_step(transition),
            observation=observation,
            times=time,
            inputs=inputs,
        )
        return self._receive(offer, rejected)

    def extend(
        self,
        y: Any,
        *,
        transition: Conditional | Nonlinear | None = None,
        observation: Conditional | Nonlinear | None = None,
        times: Any = None,
        inputs: Any = None,
    ) -> Stream:
        """Take a block of observations, (*batch, T, m), as that many calls of `update` would.

        A `transition` that varies in time has one entry for each step that it leads into: T,
        or T − 1 in a stream's first block. Open `times` are by default the index of y. `inputs`
        has a row for each step, or is a longer table in which they are found by their labels.
        """
        offer = Offer(
            y=y,
            is_row=False,
            transition=transition,
            observation=observation,
            times=times,
            inputs=inputs,
        )
        return self._receive(offer)

    def _receive(self, offer: Offer, rejected: Array | None = None) -> Stream:
        """Take the arguments of `update` or `extend` by the quickest way that is open."""
        block = meet_block(self._model, self._known, self._done, offer)
        if rejected is not None:
            block = block._replace(
                y=block.y._replace(array=without_series(block.y.array, rejected))
            )
        routine = self._routine
        y = block.y.array
        uses_own_model = offer.transition is None and offer.observation is None
        if uses_own_model and routine is not None and routine.accepts(y):
            after = routine.take_met(self._standing(block.known), block, self._steps)
            if after is not None:
                return self._after_routine(after, y)
        return self._take(with_model(block, self._model), uses_own_model)

    def _take(self, block: Block, uses_own_model: bool) -> Stream:
        """Check a block, make its model linear, and filter it."""
        labels = block.y.labels
        model, y, before, is_unvarying = admit(self._model, self._progress, self._done, block)

        # An observation that is given for these steps is of the transformed y, like the stream's.
        transform = transform_of(model) or in_the_form_of(y, transform_of(self._model))
        log_jacobian = None
        if transform is not None:
            transform.require_inside(y, labels)
            log_jacobian = detach(transform.log_jacobian(y))[..., None, None, None]
            y = transform.forward(y)

        gaps = find_gaps(y, gaps=True, labels=labels)
        if before is None:
            sizes.require_room_for_work(model, y, "sequential", gaps)  # A stream pools no sensors.
            if self._lag > 0:
                sizes.require_room_for_lag(model, self._lag, y, gaps)
        latest = latest_of(model, y)
        guess = self._guess
        if not is_linear(model):
            model, y, (last_mean, last_usual) = linearise_block(
                model, y, gaps, labels, before, guess, self._done(), self._latest
            )
            is_unvarying = False
            guess = None if is_linear(self._model) else Guess(mean=last_mean, usual=last_usual)

        laws = laws_of(model)
        is_unvarying = is_unvarying and laws is None
        ready = None if before is None else self._ready(before, y, is_unvarying)
        found = None
        if laws is not None:
            found = approximate_block(model, y, gaps, labels, ready, self._own_model_like(y))
            model = found.model
            y = found.y
            gaps = found.gaps

        after, conflict = self._filter(model, y, gaps, ready, is_unvarying=is_unvarying)
        if found is not None:
            after = with_laws_restored(after, found)
        if log_jacobian is not None:
            after = after._replace(log_density=after.log_density + log_jacobian)
        # The filter ran on values alone. Its derivatives are made NaN, lest they pass for zero.
        sources = (model, y, before)
        origins = tuple(backend(y).origins(leaves(sources)))
        after = without_derivative(after, origins, online.NO_DERIVATIVES)
        online.require_success(after, conflict, gaps, labels, self._steps)

        # Later blocks may skip the checks if those had nothing to do for this one.
        needed_no_change = y is block.y.array
        routine: Routine | None = None
        if uses_own_model and needed_no_change and before is not None and not tracked(sources):
            routine = (
                ConstantRoutine(y, model) if is_unvarying else self._routine_after(y, after, guess)
            )
        return self._next(
            block.known, y, _progress=after, _routine=routine, _guess=guess, _latest=latest
        )

    def _ready(self, before: Progress, y: Array, is_unvarying: bool) -> Progress:
        """Give the progress all that the steps of a later block need."""
        before = detach(before)
        is_compiled = always_checked(y)
        if before.state.R is None and (is_compiled or not is_unvarying):
            # So far the stream has kept to its own constant model, and needed no checks for
            # repeats. Those take the factor R of the rounding error.
            rows = detach(y)[..., None, :]
            before = online.with_rounding(self._own_model_like(y), before, rows, self._done() or 1)
        if is_compiled:
            before = online.in_lasting_shapes(before)
        return before

    def _filter(
        self, model: Model, y: Array, gaps: Gaps, before: Progress | None, *, is_unvarying: bool
    ) -> tuple[Progress, Array | None]:
        """Filter a block with a linear model. Returns the progress, and any possible conflicts."""
        rows = detach(y)[..., None, :]
        if before is None:
            own_model = model if is_unvarying else self._own_model_like(y)
            return online.begin(model, own_model, rows, gaps, self._lag, unvarying=is_unvarying)

        t = online.terms_of_block(model, rows, gaps, is_unvarying)
        if not is_unvarying and before.unknowns is not None:
            before = online.with_scale_of_first_data(before, model, t, self._own_model_like(y))
        steps, strategy = online.prepare(t, before, rows, gaps)
        return online.advance(rows, t, steps, before, strategy=strategy)

    def _own_model_like(self, y: Array) -> Model:
        """Return the stream's own model in the framework and dtype of y."""
        own_model: Model = in_the_form_of(y, self._model)
        return own_model

    def _routine_after(self, y: Array, progress: Progress, guess: Guess | None) -> Routine | None:
        """Return the routine for more steps like y, after which the stream has this progress."""
        routine = self._routine
        if routine is not None and routine.accepts(y) and not isinstance(routine, ConstantRoutine):
            return routine  # It has declined only this step.
        done = self._done()
        if done is None:
            return None
        return routine_for_single_steps(self._own_model_like(y), y, progress, guess, done + 1)

    def _standing(self, known: StreamLabels) -> Standing:
        """Return what a routine needs, without working out the progress of a running stretch."""
        settled = vars(self).get("_progress")
        return Standing(known=known, settled=settled, running=self._running, guess=self._guess)

    def _after_routine(self, after: Standing, y: Array) -> Stream:
        attributes = {"_routine": self._routine, "_running": after.running, "_guess": after.guess}
        settled = {} if after.settled is None else {"_progress": after.settled}
        return self._next(after.known, y, **attributes, **settled)

    def _next(self, known: StreamLabels, y: Array, **attributes: Any) -> Stream:
        """Return the stream after a block. `attributes` must hold `_progress`, or `_running`."""
        T = y.shape[-2]
        if self._steps is None:
            steps = namespace(y).asarray(T, device=backend(y).device(y))
        else:
            steps = self._steps + T
        stream = Stream._make(_model=self._model, _lag=self._lag, _steps=steps, _known=known)
        vars(stream).update(attributes)  # Not all of them are fields, which `_make` would refuse.
        if backend(y).compiles:  # A compiled loop must carry the same arrays, gated or not.
            vars(stream)["_rejected"] = stream.rejected
        return stream

    # The stream's state

    @functools.cached_property  # type: ignore[no-redef]
    def _progress(self) -> Progress | None:
        """Work out the field of this name on demand, for a stream with a `_running` stretch.

        Any other stream has the field in its `__dict__`, which hides this property.
        """
        return self._settle()

    @public  # Pickling comes here outside any other public call, and needs the arrays' device.
    def _settle(self) -> Progress:
        assert self._running is not None
        return self._running.progress()

    def _started(self, what: str) -> Progress:
        """Return the progress, or raise an error which says that `what` needs some."""
        if self._progress is None:
            raise ValueError(
                f"{what} needs an observation, but the stream has none. Call update first."
            )
        return self._progress

    def _done(self) -> int | None:
        """Return how many steps have been taken, or None if that is traced."""
        if self._steps is None:
            return 0
        if not backend(self._steps).readable(self._steps):
            return None
        return int(self._steps)

    def _sample(self) -> Array | None:
        """Return an array in the framework of the data so far, which the model's need not be."""
        steps = self.__dict__.get("_steps")  # A stream that is being constructed has no fields.
        return super()._sample() if steps is None else steps

    def _parameter_holder(self) -> Record:
        """Return the model, since only that can go out of date. Past estimates never change."""
        return self._model

    # Reading estimates

    def _gaussian(self, which: str) -> Gaussian:
        """Return the "filtered", "lagged" or "pinned" state."""
        if which == "filtered" and self._running is not None:
            # This spares working out the progress. A running stretch has no flat direction.
            mean = self._running.state.mean
            factor = self._running.state.L
            flat = None
        else:
            mean, factor, flat = online.estimate(self._started(which), which)

        # The result gets copies, so that writing to it does not reach the stream.
        copy = backend(mean).copy
        noise = Noise(factor=copy(factor[..., 0, :, :]), cov=None)
        diffuse = None if flat is None else flat[..., 0, :, :]
        return make_gaussian(copy(mean[..., 0, 0, :]), noise, diffuse)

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
        value = online.log_likelihood(progress)
        return without_derivative(value, progress, online.NO_DERIVATIVES)[..., 0, 0, 0]

    @property
    def distance(self) -> Array:
        """The Mahalanobis distance of the latest observation from its prediction, (*batch,).

        Its square is χ² with a degree of freedom for each entry that counts. Those that are
        missing, that repeat others, or whose prediction is still diffuse do not. For counts and
        heavy tails, the square is that of the estimated signal, plus the deviance of y from that.
        """
        if self._running is not None:
            square = total(self._running.latest_white**2)
        else:
            square = self._started("distance").squared_distance
        distance = namespace(square).sqrt(detach(square))
        return without_derivative(distance, square, online.NO_DERIVATIVES)[..., 0, 0, 0]

    @property
    def rejected(self) -> Array:
        """Whether the `gate` of the latest update has rejected its observation, (*batch,)."""
        if self._rejected is not None:
            return backend(self._rejected).own_copy(self._rejected)
        if self._steps is None:
            self._started("rejected")
        return self.distance < 0  # which is False, in the shape of the batch

    # Without this, Python would iterate over a stream by calling `__getitem__`.
    __iter__ = None

    @public
    def __getitem__(self, key: Any) -> Stream:
        """Keep some series of a batch: by position, name, slice, list of those, or mask."""
        progress = self._started("Picking series")
        selection = selection_of(key, tuple(progress.log_density.shape[:-3]), self._model)
        model = model_of_selection(self._model, selection)
        return self._replace(
            _model=model,
            _progress=picked(progress, selection, core=3),
            _known=labels_of_selection(self._known, self._model, model),
            _guess=picked(self._guess, selection, core=2),
            _latest=None,
            _rejected=picked(self._rejected, selection, core=0),
        )

    def forecast(self, steps: int, *, inputs: Any = None, times: Any = None) -> Forecast:
        """Predict the `steps` steps after the latest, with the stream's own model.

        The arguments are those of `singular_kalman.forecast`.
        """
        progress = self._started("forecast")
        state = self.filtered
        if state.diffuse is not None and self._guess is not None:
            # The filter's mean says nothing along flat directions, but a function is linearised
            # at the mean. So the forecast starts from the point that the next update would use.
            point = filter_state_of(self._model, progress, self._guess, state._batch).point
            state = state._replace(_mean=point.mean[..., 0, :])
        future = Future(count("steps", steps, 1), times)
        return forecast_from(state, self._model, self._known, self._done(), future, inputs)

    @property
    def filtered(self) -> Gaussian:
        """The latest state, given all observations so far."""
        return self._gaussian("filtered")

    @property
    def lagged(self) -> Gaussian:
        """The state `lag` steps before the latest, or x_0 until there is one, given the same."""
        return self._gaussian("lagged" if self._lag > 0 else "filtered")

    def pin(self) -> Stream:
        """Return a stream that keeps improving its estimate of the latest state; see `pinned`."""
        return self._replace(_progress=online.pin(self._started("pin")))

    @property
    def pinned(self) -> Gaussian:
        """The state at which `pin` was last called, given all observations so far."""
        if self._started("pinned").pinned is None:
            raise ValueError(
                "pinned needs a pinned step, but there is none. Call pin() at that step."
            )
        return self._gaussian("pinned")

    def __repr__(self) -> str:
        return f"Stream({self._model!r}, lag={self._lag})"
