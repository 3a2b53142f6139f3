"""How much memory each call takes, so that one which cannot fit is refused before it starts.

A count is in numbers, and comes from the shapes alone. It lies somewhat below the true peak, so
that nothing is refused that would have fitted. Its multiples were measured with `tracemalloc`.

Series that have the same model and the same gaps share one *set* of factors. Factors are stored for
each step, until they settle in a steady state. Whether they will is not known beforehand, so a call
that fits only if they do is watched while it runs.

    call                        its guards
    every estimator             `require_room_for_work`, for what the filter needs at any length
    filter, smooth              `require_room_for_result`, which `memory_limit` bounds
    those two, and the gradient `task_that_fits`, for the peak of a task that keeps all steps
    the others                  the functions with their names
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, backend, batch_shape, namespace
from .._kalman.derivatives.adjoint import Adjoint
from .._kalman.reduction.reduced import Reduced, has_full_plan, model_of, reduction_of
from .._kalman.schedule.costs import LEAST_PATIENCE, steps_to_pin_down
from .._kalman.schedule.planning import choose_pool
from .._kalman.schedule.strategy import SHORTEST_SPAN
from .._kalman.tasks import Filter, Smooth, Task
from .._linalg.memory import SURELY_FITS, bytes_of, fits, require_room, require_work_space, room
from .._model.description import facts_of
from .._model.gaussians.reading import Priority
from .._model.model import Model, batch_of, is_linear, laws_of, sizes_of
from .._model.series import Gaps
from .._model.terms import terms
from .watching import watched

_FEW = 16
"""With no more states and sensors than these, the work space is a few copies of y."""

_ROWS_TO_PIN = 8
"""Pinning d diffuse directions down takes so many d × n matrices."""

_ROWS_NEVER_PINNED = 4
"""Data that are too few to pin them down take so many at each step."""

_MATRICES_FOR_A_MODE = 20
"""The search for a mode holds so many matrices of n rows and n + m columns for each step."""

_COPIES_TO_DISCRETISE = 7
"""Building the steps of a continuous part takes so many copies of their matrices."""

_MOST_MATRICES = 16
"""No estimator's count exceeds so many square matrices of n + m rows for each step and series."""

_STREAM_INSTEAD = (
    "log_likelihood and Stream hold one stretch at a time; for a batch, pass fewer series at "
    "once or a Dask array."
)


class _PerStep(NamedTuple):
    """What a task holds at its peak for each step, in arrays of n states and m sensors."""

    name: str
    instead: str
    """What to do if it cannot fit."""
    vectors: int
    """Of n entries, for each series."""
    matrices: int
    """Of n × n entries, for each set of factors that has not settled."""
    rows: int
    """Of d × n entries, for each series, until the d directions of a diffuse start are pinned."""


_PER_STEP: dict[type[Task], _PerStep] = {
    Filter: _PerStep(name="filter", instead=_STREAM_INSTEAD, vectors=2, matrices=1, rows=4),
    Smooth: _PerStep(name="smooth", instead=_STREAM_INSTEAD, vectors=3, matrices=4, rows=2),
    Adjoint: _PerStep(
        name="log_likelihood_gradient",
        instead="Pass fewer series at once, or a shorter part of each.",
        vectors=3,
        matrices=2,
        rows=2,
    ),
}


def _count_series(model: Model, y: Array) -> int:
    return math.prod(batch_of(model, y=y.shape[:-2]))


def _count_diffuse(model: Model) -> int:
    diffuse = model.initial.diffuse
    return 0 if diffuse is None else int(diffuse.shape[-1])


def _count_sets(model: Model, y: Array | None = None, gaps: Gaps = Gaps.NONE) -> int:
    """Return the number of sets of factors. Without y, it is the least that any data need."""
    of_data = () if y is None else y.shape[:-2]
    if gaps is Gaps.OWN or not is_linear(model) or laws_of(model) is not None:
        return math.prod(batch_of(model, y=of_data))
    transition = model.transition
    observation = model.observation
    start = model.initial._noise.given[..., None, :, :]
    noises = (start, transition._noise.given, observation._noise.given)
    return math.prod(batch_shape(transition.matrix, observation.matrix, *noises, core=3))


def _count_sensors(source: Model | Reduced, task: Task, method: str) -> int:
    """Return how many sensors the filter steps through, once it has pooled what it can."""
    t = terms(model_of(source))
    m, n = t.C.shape[-2:]
    laws = laws_of(model_of(source))
    if laws is not None and method != "sequential":  # Their stand-ins can be pooled.
        return int(min(m, n + m - len(laws.sensors)))
    if task.may_pool and method == "auto" and not backend(t.C).readable(t.C):
        return int(min(m, n))  # The host may pool them when the program runs.
    pool = choose_pool(t, reduction_of(source), task.may_pool, method)
    return int(m if pool is None else n + len(pool.others))


def _count_plan(model: Model, m: int) -> int:
    """Return the entries of a plan's G and N for m sensors, if those vary in time.

    G stacks C A on A, and N joins the sensor noise, the process noise, and C times that.
    """
    t = terms(model)
    if has_full_plan(t):  # An earlier call has made it, so it takes no further room.
        return 0
    n = t.A.shape[-1]
    count = 0
    for sources, columns in (((t.A, t.C), n), ((t.process, t.C, t.sensor), t.process.shape[-1])):
        length = max(x.shape[-3] for x in sources)
        if length > 1:
            count += length * math.prod(batch_shape(*sources, core=3)) * (n + m) * columns
    return count


def _may_settle(model: Model, method: str) -> bool:
    if laws_of(model) is not None:  # Its weights differ at each step.
        return False
    t = terms(model)
    return method == "auto" and all(x.shape[-3] == 1 for x in (t.A, t.process, t.C, t.sensor))


def _count_blocks_with_gaps(y: Array, gaps: Gaps, length: int) -> int:
    """Cut time into whole blocks of `length` steps, and count those in which a series has a gap."""
    if gaps not in (Gaps.SHARED, Gaps.OWN):
        return 0
    xp = namespace(y)
    blocks = y.shape[-2] // length
    other_axes = (*range(y.ndim - 2), y.ndim - 1)
    has_gap = xp.any(xp.isnan(y), axis=other_axes)[: blocks * length]
    return int(xp.count_nonzero(xp.any(xp.reshape(has_gap, (blocks, length)), axis=-1)))


def _count_unsettled(model: Model, y: Array, gaps: Gaps, method: str) -> int:
    """Return how many steps, at the least, have factors of their own."""
    T = int(y.shape[-2])
    if not _may_settle(model, method):
        return T
    # After the start, and after each gap, so many steps come before a test for the steady state.
    return min(T, LEAST_PATIENCE * (1 + _count_blocks_with_gaps(y, gaps, LEAST_PATIENCE)))


def _count_trial_steps(model: Model, y: Array, gaps: Gaps, method: str) -> int:
    """Return for how many steps at once the search for the steady state keeps the factors.

    It searches in long runs of complete steps. Those that pin a diffuse start down are all held.
    """
    if not _may_settle(model, method):
        return 0
    d = _count_diffuse(model)
    span = SHORTEST_SPAN * LEAST_PATIENCE + 1
    opening = y[..., : min(y.shape[-2], max(d, span)), :]
    spans = opening.shape[-2] // span - _count_blocks_with_gaps(opening, gaps, span)
    return int(min(spans * span, max(LEAST_PATIENCE, d)))


def _matrices_of_a_step(T: int) -> int:
    """Return in how many square matrices of n + m rows the filter works. Later steps add a plan."""
    return 5 if T > 1 else 3


def _shape_in_words(series: int, T: int, n: int, m: int) -> str:
    of_series = f"{series:,} series of " if series > 1 else ""
    return f"{of_series}{T:,} steps (states={n:,}, sensors={m:,})"


def _like(model: Model) -> Array:
    """Return an array with the narrowest dtype that a model may have once it has met its data."""
    if model._priority is Priority.DTYPE:
        return model.initial._mean
    return np.empty(0, np.float32)


# Whole series


def surely_fits(model: Model, y: Array) -> bool:
    """Tell a call so small that its memory need not be counted."""
    n, m = sizes_of(model)
    steps = _count_series(model, y) * y.shape[-2]
    return fits(_MOST_MATRICES * steps * (n + m) ** 2, y)


def require_room_for_work(source: Model | Reduced, y: Array, method: str, gaps: Gaps) -> None:
    """Refuse a model so large that the filter's work space cannot fit."""
    model = model_of(source)
    n, m = sizes_of(model)
    if n + m <= _FEW:
        return
    sets = _count_sets(model, y, gaps)
    T = y.shape[-2]
    if fits(_MOST_MATRICES * sets * T * (n + m) ** 2, y):
        return

    sensors = m
    for_plan = 0
    trial_steps = 0
    if is_linear(model):
        sensors = _count_sensors(source, Task(), method)
        for_plan = _count_plan(model, sensors)
        trial_steps = _count_trial_steps(model, y, gaps, method)
    steps = min(T, LEAST_PATIENCE)  # The shortest stretch is about so long.
    d = _count_diffuse(model)
    for_each_step = sensors * (n + sensors)
    if T * sensors < d:
        for_each_step += _ROWS_NEVER_PINNED * d * n
    for_one_step = _matrices_of_a_step(T) * (n + sensors) ** 2 + _ROWS_TO_PIN * d * n
    for_stretch = sets * max(for_one_step, steps * for_each_step, trial_steps * n * n)

    what = f"Filtering with this model (states={n:,}, sensors={m:,})"
    instead = "Use a smaller model; a long season needs few states with harmonics=."
    if sensors > n:
        instead = "Use fewer sensors."
    if sets > 1:
        what += f" for {sets:,} series"
        instead = "Pass fewer series at once."
    if for_plan > for_stretch:
        what += f" over {T:,} steps"
        instead = "It varies in time, so pass a shorter part of the series."
    require_work_space(what, for_plan + for_stretch, y, instead)


def require_room_for_result(
    task: Task, model: Model, y: Array, gaps: Gaps, method: str, limit: float | None
) -> None:
    """Refuse a result of `filter` or `smooth` whose data, means and factors exceed `limit` bytes.

    Factors are not counted where they may reach a steady state, and so be stored only once.
    """
    t = terms(model)
    n, m = sizes_of(model)
    T = y.shape[-2]
    per_step = _PER_STEP[type(task)]
    series = _count_series(model, y)

    # A filter keeps, for each step, how every diffuse direction moves the states.
    rows_of_means = 1 + _count_diffuse(model) if task.needs.running else 1
    numbers_held = series * T * (m + n * rows_of_means)

    matrices_vary = any(x.shape[-3] > 1 for x in (t.A, t.process, t.C, t.sensor))
    if matrices_vary or gaps is not Gaps.NONE:
        sets = series if gaps is Gaps.OWN else math.prod(t.A.shape[:-3])
        unsettled = _count_unsettled(model, y, gaps, method)
        numbers_held += sets * unsettled * per_step.matrices * n * n
    require_room(f"The result of {per_step.name}", numbers_held, y, limit, per_step.instead)


def task_that_fits(
    task: Task,
    source: Model | Reduced,
    y: Array,
    gaps: Gaps,
    method: str,
    limit: float | None = None,
    name: str | None = None,
) -> Task:
    """Refuse a task that keeps all steps, if its peak cannot fit.

    Returns the task to run, which watches its factors if they must settle for it to fit. `name` is
    what the user has asked for, if that is not the task's own estimator.
    """
    if not backend(y).readable(y):  # A traced program may be meant for another machine.
        return task
    model = model_of(source)
    n, m = sizes_of(model)
    T = y.shape[-2]
    d = _count_diffuse(model)
    per_step = _PER_STEP[type(task)]
    series = _count_series(model, y)

    for_means = series * T * max(per_step.vectors * n + m, 2 * (n + m))
    for_means += series * min(T, steps_to_pin_down(d)) * per_step.rows * d * n
    if task.needs.running:  # Each step has columns for the spread and for the flat directions.
        for_means += series * T * 2 * d * n

    sensors = _count_sensors(source, task, method)
    unsettled = _count_unsettled(model, y, gaps, method)
    if sensors < m and gaps in (Gaps.SHARED, Gaps.OWN):  # Each step has summaries of its own.
        unsettled = T
    sets = _count_sets(model, y, gaps)
    factors_of_a_step = sets * (per_step.matrices * n * n + sensors * (n + sensors))

    what = f"{name or per_step.name} of {_shape_in_words(series, T, n, m)}"
    for_factors = max(
        unsettled * factors_of_a_step, sets * _matrices_of_a_step(T) * (n + sensors) ** 2
    )
    at_the_peak = for_means + for_factors + _count_plan(model, sensors)
    require_work_space(what, at_the_peak, y, per_step.instead, limit)

    spare = room(limit) - bytes_of(for_means, y)
    is_compiled = backend(y).compiles  # Its loop has room for all steps, and cannot be stopped.
    if is_compiled or unsettled == T or bytes_of(T * factors_of_a_step, y) <= spare:
        return task
    return watched(task, spare, T)


def require_room_for_mode(model: Model, y: Array) -> None:
    """Refuse a search for the most likely path, if the smoothers of its steps cannot fit."""
    n, m = sizes_of(model)
    T = y.shape[-2]
    series = _count_series(model, y)
    per_step = _MATRICES_FOR_A_MODE * n * (n + m)
    what = f"mode of {_shape_in_words(series, T, n, m)}"
    instead = "Pass fewer series at once, or a shorter part of each."
    require_work_space(what, series * T * per_step, y, instead)


# Horizons and lags


def _count_unbuilt(model: Model, steps: int) -> int:
    """Return the entries of one step of the matrices that vary in time, but end within `steps`."""
    count = 0
    for equation in (model.transition, model.observation):
        for x in (equation.matrix, equation._noise.given):
            if x.ndim > 2 and x.shape[-3] != 1 and x.shape[-3] < steps:
                count += math.prod(x.shape[-2:])
    return count


def require_room_to_forecast(
    model: Model, steps: int, y: Array | None = None, gaps: Gaps = Gaps.NONE
) -> None:
    """Refuse a horizon whose forecast cannot fit.

    Without y, the count is the least that any data need. That check can come before the model and
    the index are continued over the horizon.
    """
    n, m = sizes_of(model)
    series = 1 if y is None else _count_series(model, y)
    if _MOST_MATRICES * series * steps * (n + m) ** 2 <= SURELY_FITS:
        return
    # The states and the observations have their means, and y is continued with gaps.
    per_step = series * (n + 2 * m) + _count_sets(model, y, gaps) * n * n
    if y is None and is_linear(model) and facts_of(model).depends_on_steps:
        copies = _COPIES_TO_DISCRETISE if facts_of(model).has_open_times else 1
        per_step += copies * _count_unbuilt(model, steps)
    what = f"A forecast of steps={steps:,}"
    like = _like(model) if y is None else y
    require_work_space(what, steps * per_step, like, "Forecast fewer steps.")


def require_room_for_lag(
    model: Model, lag: int, y: Array | None = None, gaps: Gaps = Gaps.NONE
) -> None:
    """Refuse a stream's lag if its window cannot fit. Without y, the count is the least for any."""
    n, _ = sizes_of(model)
    d = _count_diffuse(model)
    width = n + d
    series = math.prod(batch_of(model, y=() if y is None else y.shape[:-2]))
    sets = _count_sets(model, y, gaps)
    # Each step of the window has a mean, a shift, a readout, J and B. The readout and J hold
    # columns of the means, if the start is diffuse.
    with_means = series if d > 0 else sets
    per_step = series * (n + width) + with_means * (n + width) * width + sets * width**2
    # An update holds the old window and the new.
    what = f"A stream with lag={lag:,}"
    like = _like(model) if y is None else y
    instead = "Lower lag, or follow one earlier state with pin()."
    require_work_space(what, 2 * lag * per_step, like, instead)


def require_room_to_simulate(model: Model, T: int, limit: float | None) -> None:
    """Refuse a simulation whose result exceeds `limit` bytes, or whose peak cannot fit."""
    n, m = sizes_of(model)
    steps = math.prod(batch_of(model)) * T
    like = model.initial._mean
    what = f"simulate with T={T:,}"
    instead = "Simulate fewer steps at a time."
    # The states and the observations are held twice: as their noises, and as the result.
    require_room(what, 2 * steps * (n + m), like, limit, instead)
    # The standard normal numbers come on top, and the terms of the observations.
    draws = model.transition._noise.given.shape[-1] + model.observation._noise.given.shape[-1]
    require_work_space(what, steps * (2 * (n + m) + draws), like, instead, limit)
