"""The estimators that users call on whole series.

They all take the same way. `take_data` brings the model and y together. A nonlinear model is
replaced by its linearisation along y, and counts or heavy tails by their Gaussian stand-ins. Then
`solve` runs the passes, and a result wraps the solution.
"""

from __future__ import annotations

import math
from typing import Any, Literal, TypeVar

from .._backend import Array, backend, is_chunked, public, snapshot, tracked, tree_map
from .._data.future import Future
from .._data.label_warnings import labels_of_forecast
from .._kalman.derivatives import attach
from .._kalman.failures import warn_if_undetermined
from .._kalman.passes.solution import Solution
from .._kalman.reduction.reduced import Reduced, model_of
from .._kalman.schedule.strategy import chains_for_simulation
from .._kalman.solver import solve
from .._kalman.tasks import Filter, Predict, Smooth, Task
from .._linalg.matrices import in_sequence, vstack, zeros
from .._linalg.timelines import expand, window
from .._model.batch_axes import aligned, with_rank
from .._model.gaussians.checks import count
from .._model.model import Model, is_linear, laws_of, make_model
from .._model.series import Gaps, find_gaps, kind_of_gaps
from .._model.simulation import as_data, draw, generators_for
from .._model.time_axis import during, time_length
from .._tables.labels import Labels
from . import sizes
from .intake import Method, in_density_of_y, require_model, take_data, transformed_data
from .lazy import estimate_lazily
from .nonlinear import simulate as simulation
from .nonlinear.linearised import Use, linearised
from .own_ends import forecast_from_own_ends
from .results.base import Estimate
from .results.compound import Compound, warn_of_wild_means
from .results.filtered import Filtered
from .results.forecast import Forecast, forecast_of
from .results.original import Original
from .results.smoothed import Smoothed
from .reweighting.approximation import approximate
from .reweighting.loop import Estimator

E = TypeVar("E", bound=Estimate)


def make_result(
    kind: type[E],
    solution: Solution,
    model: Model,
    y: Array,
    *,
    method: str,
    gaps: Gaps,
    labels: Labels | None = None,
    limit: float | None = None,
    reduced: bool = False,
    original: Original | None = None,
) -> E:
    """Wrap a solution in a result of the class `kind`. The keywords are fields of `Estimate`.

    A result computes much on demand, so it must not see later changes to y or to the parameters.
    All its arrays get the same number of batch axes, so that `vmap` can put another in front.
    """
    batch_rank = solution.mean.ndim - 3

    def kept(model: Model, y: Array) -> tuple[Model, Array]:
        if not tracked(y):  # `snapshot` copies only the arrays that have derivatives.
            y = backend(y).own_copy(y)
        model, y = snapshot((model, y))
        return aligned(model, batch_rank), with_rank(y, batch_rank + 2)

    model, y = kept(model, y)
    if original is not None:
        given_model, given_y = kept(original.model, original.y)
        original = original._replace(model=given_model, y=given_y)
    return kind(
        _solution=with_rank(solution, batch_rank + 3),
        _model=model,
        _y=y,
        _labels=labels,
        _method=method,
        _gaps=gaps,
        _limit=limit,
        _reduced=reduced,
        _original=original,
    )


def _estimate(
    kind: type[E],
    task: Task,
    source: Model | Reduced,
    data: Any,
    method: str,
    gaps: bool,
    limit: float | None,
    inputs: Any,
) -> E:
    """Filter or smooth data that are held in memory."""
    source, y, labels = take_data(source, data, method, inputs=inputs)
    model = model_of(source)
    y = transformed_data(model, y, labels)
    if not is_linear(model):
        found_gaps = find_gaps(y, gaps, labels)
        model, y, _ = linearised(model, y, Use.ESTIMATE, method, found_gaps, labels, limit=limit)
        source = model

    is_counted = limit is not None or not sizes.surely_fits(model, y)
    if is_counted:  # The search for gaps needs memory itself, so a hopeless size goes before it.
        sizes.require_room_for_result(task, model, y, Gaps.NONE, method, limit)
    found_gaps = find_gaps(y, gaps, labels)
    if is_counted:
        if found_gaps in (Gaps.SHARED, Gaps.OWN):
            sizes.require_room_for_result(task, model, y, found_gaps, method, limit)
        task = sizes.task_that_fits(task, source, y, found_gaps, method, limit)

    original = None
    if laws_of(model) is not None:
        estimator = Estimator(
            is_filter=kind is Filtered, method=method, gaps=found_gaps, labels=labels
        )
        found = approximate(model, y, estimator)
        source = found.model
        y = found.y
        found_gaps = found.gaps
        original = found.original

    solution = solve(source, y, task, method, found_gaps, labels)
    warn_if_undetermined(solution, model)
    return make_result(
        kind,
        solution,
        model_of(source),
        y,
        method=method,
        gaps=found_gaps,
        labels=labels,
        limit=limit,
        reduced=isinstance(source, Reduced),
        original=original,
    )


def _smoother_for(
    model: Model, y: Array, method: str, gaps: Gaps, labels: Labels | None
) -> Estimator:
    """Return the smoother whose passes find the stand-ins for counts or heavy tails, if it fits."""
    if not sizes.surely_fits(model, y):
        sizes.task_that_fits(Smooth(), model, y, gaps, method, name="The approximation")
    return Estimator(is_filter=False, method=method, gaps=gaps, labels=labels)


@public
def log_likelihood(
    model: Model | Reduced,
    y: Any,
    *,
    method: Method = "auto",
    gaps: bool = True,
    inputs: Any = None,
) -> Array:
    """Return log p(y), of shape (*batch,). For a linear Gaussian model, memory grows with y alone.

    Parameters
    ----------
    model : Model or Reduced
    y : (*batch, T, m)
        `y[0]` observes x_0, and NaN marks a missing entry. With one sensor y may be flat. A
        Dask array, chunked along its batch axes, gives a lazy result.
    method : {"auto", "sequential", "parallel"}
        "sequential" takes one plain step at a time, and "parallel" is parallel in time.
        "auto" also freezes settled factors. All give the same answer, to rounding.
    gaps : bool
        False promises that y has no NaN, which saves work where y is traced.
    inputs : (T, k), optional
        Inputs for the model's regressions, whose columns go as for `forecast`. A table with an
        index like that of y supplies the rows that the model lacks, and may be longer than y.
        Anything else has a row for each step of y, and takes the place of the model's own. For
        a `Nonlinear`, row t belongs to step t, and drives the transition into it.

    Notes
    -----
    An exact entry that earlier ones determine is left out. If it contradicts them, the result
    is −inf. A diffuse start with d directions gives the limit of log p(y) + (d / 2) log κ,
    as their coefficients' variance κ grows. For counts and heavy tails the result is an
    approximation, which takes the time and the memory of several calls of `smooth`.
    """
    if is_chunked(y):
        require_model(model, method)
        return estimate_lazily(log_likelihood, model, y, inputs, method=method, gaps=gaps)
    model, given, labels = take_data(model, y, method, inputs=inputs)
    y = transformed_data(model_of(model), given, labels)
    found_gaps = find_gaps(y, gaps, labels)
    sizes.require_room_for_work(model, y, method, found_gaps)
    if isinstance(model, Model) and not is_linear(model):
        model, y, _ = linearised(model, y, Use.LIKELIHOOD, method, found_gaps, labels)
    if isinstance(model, Model) and laws_of(model) is not None:
        smoother = _smoother_for(model, y, method, found_gaps, labels)
        found = approximate(model, y, smoother, for_states=False)
        value = attach.log_likelihood(found.model, found.y, method, found.gaps)
        return value + found.original.total_correction
    value = attach.log_likelihood(model, y, method, found_gaps)
    return in_density_of_y(value, model_of(model), given)


@public
def filter(
    model: Model | Reduced,
    y: Any,
    *,
    method: Method = "auto",
    gaps: bool = True,
    memory_limit: float | None = None,
    inputs: Any = None,
) -> Filtered:
    """Estimate each state from the observations up to its own step.

    `memory_limit` is the most that the result may need, in bytes; by default, what the
    process can have. The other arguments are those of `log_likelihood`.

    Counts and heavy tails are approximated a step at a time, from the data so far. So the
    result's `log_likelihood` differs from that of `smooth`.

    Warns
    -----
    RuntimeWarning
        If the data never pin down a diffuse start. What it reaches gets an infinite spread, and
        the result's `log_likelihood` is NaN. Also if the labels of a table do not fit the model.

    Raises
    ------
    ValueError
        If exact observations contradict each other. Where values are traced, the result's
        `log_likelihood` is −inf instead.
    MemoryError
        If the result or the work space cannot fit.
    """
    if is_chunked(y):
        require_model(model, method)
        lazy: Filtered = estimate_lazily(
            filter, model, y, inputs, method=method, gaps=gaps, memory_limit=memory_limit
        )
        return lazy
    return _estimate(Filtered, Filter(), model, y, method, gaps, memory_limit, inputs)


@public
def smooth(
    model: Model | Reduced,
    y: Any,
    *,
    method: Method = "auto",
    gaps: bool = True,
    memory_limit: float | None = None,
    inputs: Any = None,
) -> Smoothed:
    """Estimate each state from all observations. Arguments and errors are those of `filter`."""
    if is_chunked(y):
        require_model(model, method)
        lazy: Smoothed = estimate_lazily(
            smooth, model, y, inputs, method=method, gaps=gaps, memory_limit=memory_limit
        )
        return lazy
    return _estimate(Smoothed, Smooth(), model, y, method, gaps, memory_limit, inputs)


def _without_later_sensors(model: Model, T: int, steps: int) -> Model:
    """Hide from the filter the sensor noises of the `steps` steps after the first T.

    It never uses them, but would judge the sensors by them. Error bars are zero there, and sensors
    that are ever exact are not pooled, which costs O(m²) numbers a step.
    """
    observation = model.observation
    given = observation._noise.given
    if given.ndim == 2 or given.shape[-3] == 1:
        return model
    if T == 1 or time_length(model.transition) == 1:
        return model._replace(observation=during(observation, 0, T))

    def continued(x: Array) -> Array:  # The observation must stay as long as the transition.
        return in_sequence([window(x, 0, T), expand(window(x, T - 1, T), steps)])

    noise = tree_map(continued, observation._noise)
    return model._replace(observation=observation._replace(_noise=noise))


def predict(
    source: Model | Reduced,
    y: Array,
    labels: Labels | None,
    steps: int,
    method: str,
    done: int = 0,
    *,
    is_quiet: bool = False,
) -> Forecast:
    """Forecast from a model and a series that fit together.

    The model covers the T steps of y and the `steps` after them. Messages count steps from `done`,
    which is above 0 for a stream. If `is_quiet`, counts without a mode or an exposure give NaN.
    """
    model = model_of(source)
    y = transformed_data(model, y, labels)
    T, m = y.shape[-2:]
    gaps = find_gaps(y, gaps=True, labels=labels)
    sizes.require_room_to_forecast(model, steps, y, gaps)
    sizes.require_room_for_work(source, y, method, gaps)
    if not is_linear(model):
        model, y, _ = linearised(
            model, y, Use.ESTIMATE, method, gaps, labels, ahead=steps, done=done
        )
        source = model

    stop = T + steps
    no_data = zeros((steps, m), y) + math.nan
    original = None
    laws = laws_of(model)
    if laws is not None:
        if not is_quiet:
            laws.require_known_ahead(T, done)
        padded = vstack([y, no_data])
        smoother = _smoother_for(model, padded, method, Gaps.OWN, labels)
        found = approximate(model, padded, smoother, is_quiet=is_quiet)
        source = found.model
        y = found.y[..., :T, :]
        gaps = kind_of_gaps(y)
        original = found.original

    solved = model_of(source)
    if isinstance(source, Model):
        source = _without_later_sensors(source, T, steps)
    solution = solve(source, y, Predict(start=T, stop=stop), method, gaps, labels)
    warn_if_undetermined(solution, model)

    # A forecast is the filter's estimate at steps without data, and takes its derivatives from it.
    estimate = make_result(
        Estimate,
        solution,
        solved,
        vstack([y, no_data]),
        method=method,
        gaps=gaps,
        original=original,
    )
    states = estimate._states("states")
    model = estimate._given_model
    observation = during(model.observation, T, stop)
    transition = during(model.transition, T, stop - 1)
    ahead = make_model(model.initial, transition, observation, model.names)
    data = estimate._y if estimate._original is None else estimate._original.y
    result = forecast_of(states, ahead, data[..., :T, :], labels)
    if isinstance(result.observations, Compound) and not is_quiet:
        warn_of_wild_means(result.observations, data)
    return result


@public
def forecast(
    model: Model | Reduced,
    y: Any,
    steps: int,
    *,
    method: Method = "auto",
    inputs: Any = None,
    times: Any = None,
    origin: Literal["end", "last"] = "end",
) -> Forecast:
    """Predict states and observations for `steps` steps after y.

    Parameters
    ----------
    inputs : (steps, k), optional
        The future inputs of the model's regressions. A table or a dict meets them by name, and an
        array by position, in the order of the parts. Those of a `Nonlinear` go by position too.
        A longer table is cut by its index, and also supplies past rows that the model lacks. If the
        model's own inputs reach far enough, none need be given.
    times : (steps,), optional
        The future times of its continuous parts. If theirs were left open, the default is to
        continue the index of y.
    origin : {"end", "last"}
        With "end", the forecast follows the last row of y. With "last", each series' forecast
        follows its own last value, and so may cover rows of y. `inputs` and `times` are then for
        the steps that lie beyond those rows.

    Notes
    -----
    Whatever else varies in time must cover those steps too, so T + `steps` in all. The other
    arguments and the errors are those of `filter`.
    """
    steps = count("steps", steps, 1)
    require_model(model, method)
    sizes.require_room_to_forecast(model_of(model), steps)
    future = Future(steps, times)
    if not isinstance(origin, str) or origin not in ("end", "last"):
        raise ValueError(
            f'origin must be "end" or "last", but got {origin!r}. To forecast from an earlier row, '
            "cut y there."
        )
    if origin == "last":
        return forecast_from_own_ends(model_of(model), y, future, inputs, method, predict)

    source, data, labels = take_data(model, y, method, inputs=inputs, future=future)
    result = predict(source, data, labels, future.steps, method)
    past_labels, future_labels = labels_of_forecast(model_of(source), labels, future)
    return result._replace(_labels=past_labels, _ahead=future_labels)


@public
def simulate(
    model: Model | Reduced, T: int, rng: Any, *, memory_limit: float | None = None
) -> tuple[Array, Array]:
    """Draw states (*batch, T, n) and observations (*batch, T, m) from a model.

    `rng` is an integer seed, or the framework's own generator or key. The start must not be
    diffuse.
    """
    require_model(model)
    model = model_of(model)
    T = count("T", T, 1)
    sizes.require_room_to_simulate(model, T, memory_limit)
    if not is_linear(model):
        return simulation.draw(model, T, rng)

    for_readings, for_laws = generators_for(model, rng)
    x, readings = draw(model, T, for_readings, chains_for_simulation(model))
    return x, as_data(readings, model, for_laws)
