"""The estimators that users call on whole series."""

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

_INSTEAD = (
    "log_likelihood and Stream hold one stretch at a time; for a batch, pass fewer series at "
    "once or a Dask array."
)


def _require_room(task: Task, model: Model, y: Array, gaps: Gaps, limit: float | None) -> None:
    """Count what a result holds: y, the means, and the factors unless they may settle."""
    t, (n, m), T = terms(model), sizes_of(model), y.shape[-2]
    name = "smooth" if task.needs.rotations else "filter"
    series = math.prod(batch_of(model, y=y.shape[:-2]))
    held = series * T * (m + n * (1 if t.diffuse is None else 2 + t.diffuse.shape[-1]))
    if gaps is not Gaps.NONE or max(x.shape[-3] for x in (t.A, t.process, t.C, t.sensor)) > 1:
        sharing = series if gaps is Gaps.OWN else math.prod(t.A.shape[:-3])
        held += sharing * T * n * n * (4 if name == "smooth" else 1)
    require_room(f"The result of {name}", held, y, limit, _INSTEAD)


def make_result(
    kind: type[E], solution: Solution, model: Model, y: Array, described: tuple[Any, ...]
) -> E:
    """Give all arrays the same number of batch axes, so that `vmap` can put another in front."""
    y = y if tracked(y) else backend(y).own_copy(y)  # `snapshot` copies the others
    rank, (model, y) = solution.mean.ndim - 3, snapshot((model, y))
    return kind(
        with_rank(solution, rank + 3), aligned(model, rank), with_rank(y, rank + 2), *described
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
    source, y, labels = take_data(source, data, method, inputs=inputs)
    if not is_linear(model := model_of(source)):
        found = find_gaps(y, gaps, labels)
        source, y, _ = linearised(model, y, Use.ESTIMATE, method, found, labels, limit=limit)
        model = source
    _require_room(task, model, y, Gaps.NONE, limit)
    if (found := find_gaps(y, gaps, labels)) in (Gaps.SHARED, Gaps.OWN):
        _require_room(task, model, y, found, limit)
    solution = solve(source, y, task, method, found, labels)
    warn_if_undetermined(solution, model)
    described = (labels, method, found, limit, isinstance(source, Reduced))
    return make_result(kind, solution, model, y, described)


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
    found = find_gaps(y, gaps, labels)
    if isinstance(model, Model) and not is_linear(model):
        model, y, _ = linearised(model, y, Use.LIKELIHOOD, method, found, labels)
    return attach.log_likelihood(model, y, method, found)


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
    """Forecast from a model and a series that fit together, and that begin at step `done`."""
    model, (T, m), gaps = model_of(source), y.shape[-2:], find_gaps(y, True, labels)
    held = math.prod(batch_of(model, y=y.shape[:-2])) * steps * state_count(model)
    require_room("The result of forecast", held, y, None, "Forecast fewer steps.", False)
    if not is_linear(model):
        source, y, _ = linearised(
            model, y, Use.ESTIMATE, method, gaps, labels, ahead=steps, done=done
        )
        model = source
    solution = solve(source, y, Predict(T, T + steps), method, gaps, labels)
    warn_if_undetermined(solution, model)
    padded = vstack([y, zeros((steps, m), y) + math.nan])
    result = make_result(Estimate, solution, model, padded, (None, method, gaps, None, False))
    model, states = result._model, result._states()
    observation = during(model.observation, T, T + steps)
    transition = during(model.transition, T, T + steps - 1)
    ahead = make_model(model.initial, transition, observation, model.names)
    return Forecast(
        states=states,
        observations=push(states, observation),
        _y=result._y[..., :T, :],
        _model=ahead,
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
    labels, ahead = labels_of_forecast(model_of(source), labels, future)
    return result._replace(_labels=labels, _ahead=ahead)


@public
def simulate(
    model: Model | Reduced, T: int, rng: Any, *, memory_limit: float | None = None
) -> tuple[Array, Array]:
    """Draw states (*batch, T, n) and observations (*batch, T, m) from a model.

    `rng` is an integer seed, or the framework's own generator or key. The start must not be
    diffuse.
    """
    require_model(model)
    model, T = model_of(model), count("T", T, 1)
    held = 2 * math.prod(batch_of(model)) * T * sum(sizes_of(model))
    require_room(
        "simulate", held, model.initial._mean, memory_limit, "Simulate fewer steps at a time."
    )
    if not is_linear(model):
        return simulation.draw(model, T, rng)
    return draw(model, T, rng, chains_for_simulation(model))
