"""`backtest`: forecasts from rolling origins, none of which sees a later y.

An *origin* is the last row that a forecast has seen. Consecutive origins that have one model form a
*run*, for which one pass of the filter gives all the states to set out from. A model makes a single
run, and a family begins a new one at each fit.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, backend, detach, namespace, public, tree_map
from .._data.meeting import Meeting, meet
from .._fitting.family.family import Family
from .._fitting.family.tree import member
from .._fitting.family_messages import failure_note, listed_series
from .._fitting.fit_family import sensors_of
from .._fitting.held import fitted_parts, warn_of_defaults
from .._fitting.powers import estimate_for_y
from .._fitting.search.newton_state import Status
from .._inference import sizes
from .._inference.estimators import make_result, predict
from .._inference.intake import matched, transformed_data
from .._inference.own_ends import up_to
from .._inference.results.base import Estimate
from .._inference.results.interface import states_in
from .._inference.results.readings import readings
from .._kalman.reduction.reduced import Reduced, model_of
from .._kalman.solver import solve, solve_quietly
from .._kalman.tasks import Filter
from .._linalg.matrices import broadcast, constant, nan_where, taken, to_host
from .._linalg.memory import require_work_space
from .._model.gaussians.box_cox import BoxCox
from .._model.gaussians.checks import count, expect, require_flag, require_values
from .._model.gaussians.distributions import Gaussian
from .._model.gaussians.operations import push, with_square_factor
from .._model.laws.laws import Laws
from .._model.model import Model, batch_of, is_linear, laws_of, sensor_count, transform_of
from .._model.series import kind_of_gaps
from .._model.terms import timed
from .._model.time_axis import during
from .._model.usable import require_usable, unusable_series
from .._progress import Advance, progress_bar
from .._tables.labels import Labels, has_several_columns, row_name
from .._warn import warn
from .backtest_result import Backtest
from .blocks import Block, in_blocks

_MOST_ITERATIONS = 200
"""As by default in `Family.fit`, so that a back-test finds what that would."""

_ARRAYS_OF_A_RESULT = 4
"""The means and the spreads are each held twice while they are joined."""


class _Run(NamedTuple):
    """The forecasts of some origins, (*batch, origins, steps, m), as the Gaussian model reads."""

    centre: Array
    spread: Array
    transform: BoxCox | None
    """With an axis for the origins."""
    laws: Laws | None
    """With an axis for the origins, and with the steps ahead for their time."""


def _readings_of_linear(
    model: Model, z: Array, origins: range, steps: int, labels: Labels | None, is_quiet: bool
) -> Iterator[Gaussian]:
    """Filter up to the last origin, and move the states of all origins on together."""
    seen = up_to(model, origins.stop)
    z = z[..., : origins.stop, :]
    gaps = kind_of_gaps(z)
    if not sizes.surely_fits(seen, z):
        sizes.require_room_for_result(Filter(), seen, z, gaps, "auto", None)
    solver = solve_quietly if is_quiet else solve
    solution = solver(seen, z, Filter(), "auto", gaps, labels)
    filtered = make_result(Estimate, solution, seen, z, method="auto", gaps=gaps)
    states = during(states_in(filtered), origins.start, origins.stop)

    for step in range(1, steps + 1):
        # Entry t of a transition leads from row t to row t + 1.
        first = origins.start + step
        stop = origins.stop + step
        states = with_square_factor(push(states, during(model.transition, first - 1, stop - 1)))
        yield readings(states, during(model.observation, first, stop))


def _readings_ahead(
    model: Model, y: Array, origin: int, steps: int, labels: Labels | None
) -> Gaussian:
    """Forecast from one origin. Counts that have no mode so far give NaN."""
    stop = origin + 1 + steps
    past = y[..., : origin + 1, :]
    forecast = predict(
        up_to(model, stop), past, labels, steps, "auto", is_quiet=laws_of(model) is not None
    )
    return readings(forecast.states, forecast._model.observation)


def _moments(
    block: Block, origins: range, steps: int, labels: Labels | None, is_quiet: bool
) -> tuple[Array, Array]:
    """Return the centres and the spreads of a block's forecasts."""
    model = block.model
    y = block.y
    if is_linear(model) and laws_of(model) is None:
        z = transformed_data(model, y, labels)
        found = _readings_of_linear(model, z, origins, steps, labels, is_quiet)
        axis = -2
    else:  # Each forecast has a linearisation, or a mode, of its own.
        found = (_readings_ahead(model, y, row, steps, labels) for row in origins)
        axis = -3

    xp = namespace(y)
    shape = (*y.shape[:-2], len(origins), steps, y.shape[-1])
    means, stds = zip(*((x.mean, x.std) for x in found), strict=True)
    centre, spread = (broadcast(xp.stack(x, axis=axis), shape, core=0) for x in (means, stds))
    return nan_where(xp.isinf(spread), centre), spread


def _labels_of(block: Block, labels: Labels | None) -> Labels | None:
    """Let messages name a block's series as they stand in the whole batch."""
    if block.rows is None:
        return labels
    if labels is None or labels.series is None:
        return Labels(index=None, columns=("y",) * block.y.shape[-1], series=tuple(block.rows))
    return dataclasses.replace(labels, series=tuple(labels.series[row] for row in block.rows))


def _run(
    model: Model, y: Array, origins: range, steps: int, labels: Labels | None, is_quiet: bool
) -> _Run:
    xp = namespace(y)
    by_block = [
        _moments(block, origins, steps, _labels_of(block, labels), is_quiet)
        for block in in_blocks(model, y)
    ]
    shape = (*y.shape[:-2], len(origins), steps, y.shape[-1])
    centre, spread = (xp.reshape(xp.concat(x), shape) for x in zip(*by_block, strict=True))
    transform = tree_map(lambda x: broadcast(x, (*shape[:-2], 1)), _by_origin(transform_of(model)))
    laws = tree_map(lambda x: _at_targets(x, origins, shape), laws_of(model))
    return _Run(centre=centre, spread=spread, transform=transform, laws=laws)


def _at_targets(parameter: Array, origins: range, shape: tuple[int, ...]) -> Array:
    """Take a law's parameter at the rows that are forecast, (*batch, origins, steps, 1, k)."""
    *_, count, steps, _ = shape
    parameter = timed(parameter)
    *batch, T, _, k = parameter.shape
    rows = np.add.outer(origins, np.arange(1, steps + 1)).clip(max=T - 1)
    at_rows = taken(parameter, rows.ravel(), -3)
    return broadcast(namespace(at_rows).reshape(at_rows, (*batch, count, steps, 1, k)), shape[:-1])


def _by_origin(transform: BoxCox | None) -> BoxCox | None:
    """Put an axis for the origins before that of time, if the transformation has one."""
    with_axis: BoxCox | None = tree_map(
        lambda x: x if x.ndim == 2 else x[..., None, :, :], transform
    )
    return with_axis


def _marks(flags: np.ndarray, shape: tuple[int, ...], like: Array) -> Array:
    return constant(flags.reshape(shape).astype(float), like) > 0


def _runs_of_family(
    met: Meeting,
    y: Array,
    origins: range,
    steps: int,
    refit: int,
    separately: bool,
    advance: Advance,
) -> list[_Run]:
    """Fit at every `refit`-th origin, from the last estimates, and warn of any failures."""
    family = met.source
    batch = tuple(y.shape[:-2]) if separately else ()
    T = y.shape[-2]
    runs = []
    start = None
    failures: dict[int, str] = {}
    for first in origins[::refit]:
        past = nan_where(_marks(np.arange(T) > first, (T, 1), y), y)
        found = estimate_for_y(
            family, past, start, separately, _MOST_ITERATIONS, "auto", lambda *_: advance(0, "")
        )
        has_failed = found.status == Status.DROPPED
        start = np.where((found.status != Status.CONVERGED)[:, None], math.nan, found.params)
        for i in np.flatnonzero(found.status != Status.CONVERGED).tolist():
            failures.setdefault(i, f"at {row_name(first, met.labels)}, {failure_note(found, i)}")

        fitted = member(family, constant(found.params.reshape((*batch, -1)), y))
        model, _ = matched(fitted, y, "auto")
        own_origins = range(first, min(first + refit, origins.stop))
        own_y = nan_where(_marks(has_failed, (*batch, 1, 1), y), y)
        run = _run(detach(model_of(model)), own_y, own_origins, steps, met.labels, is_quiet=True)

        has_no_model = _marks(has_failed, (*batch, 1, 1, 1), y)
        centre = nan_where(has_no_model, run.centre)
        # Data that are reproduced exactly, such as zeros so far, tell nothing of the spread.
        has_no_spread = has_no_model | _marks(
            found.status == Status.UNBOUNDED, (*batch, 1, 1, 1), y
        )
        spread = nan_where(has_no_spread, run.spread)
        runs.append(run._replace(centre=centre, spread=spread))
        advance(len(own_origins), "")

    warn_of_defaults(fitted_parts([family], fitted))
    if failures:
        which = ""
        if batch:
            marks = [i in failures for i in range(math.prod(batch))]
            which = f" for {listed_series(marks, batch, met.labels)}. For the first"
        warn(f"A fit of the backtest has not converged{which}: {failures[min(failures)]}.")
    return runs


def _without_bad_series(model: Model, y: Array, labels: Labels | None) -> Array:
    """Refuse a y that the model cannot take. In a batch, leave such a series out and warn."""
    batch = tuple(y.shape[:-2])
    if not batch:
        require_usable(model, y, labels)
        return y

    is_bad = unusable_series(model, y)
    marks = (to_host(is_bad) > 0).ravel().tolist()
    if not any(marks):
        return y
    fault = "an infinity"
    if transform_of(model) is not None:
        fault += " or a value that is not positive"
    if laws_of(model) is not None:
        fault += " or an entry that is no possible count"
    warn(
        f"backtest leaves out {listed_series(marks, batch, labels)}, since each has {fault}. Mark "
        "such an entry as missing with NaN."
    )
    return nan_where(is_bad, y)


def _warn_of_missing_forecasts(result: Backtest, labels: Labels | None) -> None:
    xp = namespace(result._spread)
    is_missing = xp.isinf(result._spread)
    if result._laws is not None:
        is_missing = is_missing | xp.isnan(result._centre)
    is_diffuse = xp.any(is_missing & ~xp.isnan(result.observed), axis=(-3, -2, -1))
    marks = (to_host(is_diffuse) > 0).ravel().tolist()
    if any(marks):
        batch = tuple(is_diffuse.shape)
        which = f" for {listed_series(marks, batch, labels)}" if batch else ""
        warn(
            f"Some origins give no forecast{which}, since the data up to them do not pin down the "
            "diffuse start, as counts that are all zero do not. Those have a mean of NaN, and are "
            "not scored. Take fewer origins."
        )


def _meet(source: Any, y: Any, inputs: Any) -> Meeting:
    """Meet y. The columns of a table are series, if the model has a single sensor."""
    sensors = sensors_of(source) if isinstance(source, Family) else sensor_count(source)
    return meet(
        source, y, inputs=inputs, separately=has_several_columns(y) and sensors in (1, None)
    )


def _take_origins(origins: int, steps: int, T: int) -> range:
    if origins + steps > T:
        remedy = f"Take at most origins={T - steps}." if steps < T else "Take fewer steps."
        raise ValueError(
            f"origins must each leave steps={steps} rows after them, so {origins} origins need "
            f"{origins + steps} rows of y, but it has {T}. {remedy}"
        )
    return range(T - steps - origins, T - steps)


@public
def backtest(
    model: Model | Reduced | Family,
    y: Any,
    *,
    steps: int,
    origins: int,
    refit: int = 1,
    separately: bool = True,
    inputs: Any = None,
    progress: bool | None = None,
) -> Backtest:
    """Forecast from each of the last rows of y, without seeing any later one.

    Parameters
    ----------
    model : Model or Family
        A model keeps its parameters, so for an honest test it must have been fitted to earlier
        data. If it is linear and Gaussian, all origins take one pass of the filter. A family is
        fitted to the data up to an origin.
    y : (*batch, T, m)
        For a model of one sensor, each column of a table is a series.
    steps : int
        How far each forecast looks ahead.
    origins : int
        How many forecasts are made. They set out from the last rows that leave `steps` after them.
    refit : int
        A family is fitted again at every `refit`-th origin, from the last estimates.
    separately : bool
        Whether a family is fitted to each series of a batch by itself. Otherwise they share it.
    inputs : (T, k), optional
        As for `filter`. A regression's inputs count as known, also at the steps ahead.
    progress : bool, optional
        By default a bar appears after two seconds, if tqdm is installed.

    Warns
    -----
    RuntimeWarning
        If a fit has not converged, or an origin is too early to give a forecast. Also for a series
        of a batch that is left out, because it holds an infinity or has no logs.
    """
    steps = count("steps", steps, 1)
    origins = count("origins", origins, 1)
    refit = count("refit", refit, 1)
    require_flag("separately", separately)
    is_family = isinstance(model, Family)
    source: Any = model
    if not is_family:
        remedy = "Pass a family, or a fitted model such as choose(y[:-24]).model."
        if not isinstance(model, Reduced):
            expect("model", model, Model, remedy)
        source = model_of(source)
        for name, is_given in (("refit", refit != 1), ("separately", not separately)):
            if is_given:
                warn(f"{name} has no effect, since a model is not fitted. Pass its family instead.")

    met = _meet(source, y, inputs)
    require_values("backtest", (met.model, met.y, namespace(met.y).isnan(met.y)))
    rows = _take_origins(origins, steps, met.y.shape[-2])
    data = broadcast(detach(met.y), batch_of(met.model, y=met.y.shape[:-2]))
    require_work_space(
        f"A backtest with origins={origins} and steps={steps}",
        _ARRAYS_OF_A_RESULT * origins * steps * math.prod(data.shape) // data.shape[-2],
        data,
        "Take fewer of either, or fewer series at once.",
    )
    data = _without_bad_series(met.model, data, met.labels)

    with progress_bar(progress, "origins", origins, "backtest") as advance:
        if is_family:
            runs = _runs_of_family(met, data, rows, steps, refit, separately, advance)
        else:
            runs = [_run(detach(met.model), data, rows, steps, met.labels, is_quiet=False)]
            advance(origins, "")

    xp = namespace(data)
    result = Backtest(
        _centre=xp.concat([run.centre for run in runs], axis=-3),
        _spread=xp.concat([run.spread for run in runs], axis=-3),
        _transform=tree_map(lambda *x: xp.concat(x, axis=-4), *(run.transform for run in runs)),
        _laws=tree_map(lambda *x: xp.concat(x, axis=-4), *(run.laws for run in runs)),
        _y=backend(data).own_copy(data),
        _labels=met.labels,
    )
    _warn_of_missing_forecasts(result, met.labels)
    return result
