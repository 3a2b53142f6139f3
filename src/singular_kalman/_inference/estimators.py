"""The estimators that users call on whole series.

They all take the same way: `take_data` brings the model and y together, a nonlinear model is
replaced by its linearisation along y, `solve` runs the passes, and a result wraps the solution.
"""

from __future__ import annotations

import math
from typing import Any, TypeVar

from .._backend import Array, backend, is_chunked, public, snapshot, tracked
from .._data.future import Future
from .._data.label_warnings import labels_of_forecast
from .._kalman.derivatives import attach
from .._kalman.failures import warn_if_undetermined
from .._kalman.passes.solution import Solution
from .._kalman.reduction.reduced import Reduced, model_of
from .._kalman.schedule.strategy import chains_for_simulation
from .._kalman.solver import solve
from .._kalman.tasks import Filter, Predict, Smooth, Task
from .._linalg.matrices import vstack, zeros
from .._linalg.memory import require_room
from .._model.batch_axes import aligned, with_rank
from .._model.gaussians.checks import count
from .._model.gaussians.operations import push
from .._model.model import Model, batch_of, is_linear, make_model, sizes_of, state_count
from .._model.series import Gaps, find_gaps
from .._model.simulation import draw
from .._model.terms import terms
from .._model.time_axis import during
from .._tables.labels import Labels
from .intake import Method, require_model, take_data
from .lazy import estimate_lazily
from .nonlinear import simulate as simulation
from .nonlinear.linearised import Use, linearised
from .results.base import Estimate
from .results.filtered import Filtered
from .results.forecast import Forecast
from .results.smoothed import Smoothed

E = TypeVar("E", bound=Estimate)

_MEMORY_REMEDY = (
    "log_likelihood and Stream hold one stretch at a time; for a batch, pass fewer series at "
    "once or a Dask array."
)

_MATRICES_TO_SMOOTH = 4
"""About how many n × n matrices the smoother holds for each step. The filter holds one."""


def _require_room_for_result(
    task: Task, model: Model, y: Array, gaps: Gaps, limit: float | None
) -> None:
    """Raise a `MemoryError` if y, the means and the factors would not fit into `limit` bytes.

    Factors are not counted where they may reach a steady state, and so be stored only once.
    """
    t = terms(model)
    n, m = sizes_of(model)
    T = y.shape[-2]
    smooths = task.needs.rotations
    series = math.prod(batch_of(model, y=y.shape[:-2]))

    # A diffuse start also holds an augmented mean, with a further row for each direction.
    rows_of_means = 1 if t.diffuse is None else 2 + t.diffuse.shape[-1]
    numbers_held = series * T * (m + n * rows_of_means)

    matrices_vary = any(x.shape[-3] > 1 for x in (t.A, t.process, t.C, t.sensor))
    if matrices_vary or gaps is not Gaps.NONE:
        sets_of_factors = series if gaps is Gaps.OWN else math.prod(t.A.shape[:-3])
        matrices_per_step = _MATRICES_TO_SMOOTH if smooths else 1
        numbers_held += sets_of_factors * T * matrices_per_step * n * n

    name = "smooth" if smooths else "filter"
    require_room(f"The result of {name}", numbers_held, y, limit, _MEMORY_REMEDY)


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
) -> E:
    """Wrap a solution in a result of the class `kind`. The keywords are fields of `Estimate`.

    A result computes much on demand, so it must not see later changes to y or to the parameters.
    All its arrays get the same number of batch axes, so that `vmap` can put another in front.
    """
    if not tracked(y):  # `snapshot` copies only the arrays that have derivatives.
        y = backend(y).own_copy(y)
    model, y = snapshot((model, y))
    batch_rank = solution.mean.ndim - 3
    return kind(
        _solution=with_rank(solution, batch_rank + 3),
        _model=aligned(model, batch_rank),
        _y=with_rank(y, batch_rank + 2),
        _labels=labels,
        _method=method,
        _gaps=gaps,
        _limit=limit,
        _reduced=reduced,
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
    if not is_linear(model):
        found_gaps = find_gaps(y, gaps, labels)
        model, y, _ = linearised(model, y, Use.ESTIMATE, method, found_gaps, labels, limit=limit)
        source = model

    # The search for gaps needs memory itself, so a hopeless size is refused before it.
    _require_room_for_result(task, model, y, Gaps.NONE, limit)
    found_gaps = find_gaps(y, gaps, labels)
    if found_gaps in (Gaps.SHARED, Gaps.OWN):
        _require_room_for_result(task, model, y, found_gaps, limit)

    solution = solve(source, y, task, method, found_gaps, labels)
    warn_if_undetermined(solution, model)
    return make_result(
        kind,
        solution,
        model,
        y,
        method=method,
        gaps=found_gaps,
        labels=labels,
        limit=limit,
        reduced=isinstance(source, Reduced),
    )


@public
def log_likelihood(
    model: Model | Reduced,
    y: Any,
    *,
    method: Method = "auto",
    gaps: bool = True,
    inputs: Any = None,
) -> Array:
    """Return log p(y), of shape (*batch,). For a linear model, memory grows with y alone.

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
    as their coefficients' variance κ grows.
    """
    if is_chunked(y):
        require_model(model, method)
        return estimate_lazily(log_likelihood, model, y, inputs, method=method, gaps=gaps)
    model, y, labels = take_data(model, y, method, inputs=inputs)
    found_gaps = find_gaps(y, gaps, labels)
    if isinstance(model, Model) and not is_linear(model):
        model, y, _ = linearised(model, y, Use.LIKELIHOOD, method, found_gaps, labels)
    return attach.log_likelihood(model, y, method, found_gaps)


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

    `memory_limit` is the most that the result may need, in bytes; by default, the machine's
    memory. The other arguments are those of `log_likelihood`.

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
        If the result cannot fit.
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


def predict(
    source: Model | Reduced, y: Array, labels: Labels | None, steps: int, method: str, done: int = 0
) -> Forecast:
    """Forecast from a model and a series that fit together.

    The model covers the T steps of y and the `steps` after them. Messages count steps from `done`,
    which is above 0 for a stream.
    """
    model = model_of(source)
    T, m = y.shape[-2:]
    gaps = find_gaps(y, gaps=True, labels=labels)
    series = math.prod(batch_of(model, y=y.shape[:-2]))
    require_room(
        "The result of forecast",
        series * steps * state_count(model),
        y,
        limit=None,
        instead="Forecast fewer steps.",
        adjustable=False,
    )
    if not is_linear(model):
        model, y, _ = linearised(
            model, y, Use.ESTIMATE, method, gaps, labels, ahead=steps, done=done
        )
        source = model

    stop = T + steps
    solution = solve(source, y, Predict(start=T, stop=stop), method, gaps, labels)
    warn_if_undetermined(solution, model)

    # A forecast is the filter's estimate at steps without data, and takes its derivatives from it.
    no_data = zeros((steps, m), y) + math.nan
    estimate = make_result(
        Estimate, solution, model, vstack([y, no_data]), method=method, gaps=gaps
    )
    states = estimate._states()
    model = estimate._model
    observation = during(model.observation, T, stop)
    transition = during(model.transition, T, stop - 1)
    return Forecast(
        states=states,
        observations=push(states, observation),
        _y=estimate._y[..., :T, :],
        _model=make_model(model.initial, transition, observation, model.names),
        _labels=labels,
    )


@public
def forecast(
    model: Model | Reduced,
    y: Any,
    steps: int,
    *,
    method: Method = "auto",
    inputs: Any = None,
    times: Any = None,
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

    Notes
    -----
    Whatever else varies in time must cover those steps too, so T + `steps` in all. The other
    arguments and the errors are those of `filter`.
    """
    future = Future(count("steps", steps, 1), times)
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
    n, m = sizes_of(model)
    # The states and the observations are held twice: as their noises, and as the result.
    numbers_held = 2 * math.prod(batch_of(model)) * T * (n + m)
    remedy = "Simulate fewer steps at a time."
    require_room("simulate", numbers_held, model.initial._mean, memory_limit, remedy)
    if not is_linear(model):
        return simulation.draw(model, T, rng)
    return draw(model, T, rng, chains_for_simulation(model))
