"""`choose`: take the arguments, and have a model chosen for data in memory or for a Dask array."""

from __future__ import annotations

import dataclasses
import math
import sys
from typing import Any

import numpy as np

from .. import parts
from .._backend import Array, backend, detach, is_chunked, namespace, public
from .._data.meeting import Meeting, meet
from .._data.rebuild import for_span
from .._fitting.family.family import Family
from .._fitting.family.free import free
from .._fitting.family.pick import for_rows
from .._fitting.family.tree import prototype
from .._fitting.lazy_fit import run_blocks
from .._fitting.result import Fit
from .._fitting.verdicts import NO_DATA
from .._inference.intake import matched
from .._inference.lazy import blocks_of
from .._linalg.matrices import broadcast, to_host
from .._model.gaussians.checks import require_flag, whole_period
from .._model.gaussians.reading import Input, take
from .._model.model import batch_of
from .._model.picking import Selection
from .._model.usable import require_usable
from .._progress import progress_bar
from .._tables.labels import has_several_columns
from .._tables.seasons import usual_period
from .._warn import warn
from .candidates import fewest_steps
from .chosen import count_inputs, separate_fits, single_fit, warn_of_unlike_sizes
from .stepwise import Choice, search
from .trials import Data, last_resort


def _effect_of(inputs: Input | None) -> Family | None:
    if inputs is None:
        return None
    effect: Family = parts.regression(inputs, coefficients=free(count_inputs(inputs)))
    return effect


def _stand_in(effect: Family | None) -> Family:
    """Return a family that meets y just as every candidate would."""
    return last_resort() if effect is None else last_resort() + effect


def _meet(y: Any, effect: Family | None, separately: bool) -> tuple[Meeting, Family | None]:
    """Read y, and cut the effect to its steps."""
    columns_are_series = separately or has_several_columns(y)
    met = meet(_stand_in(effect), y, separately=columns_are_series, may_be_lazy=True)
    return met, None if effect is None else for_span(effect, met.span)


def _flattened(data: Data, batch: tuple[int, ...], rows: np.ndarray) -> Data:
    """Take these rows of the flattened batch, which then has a single axis."""
    selection = Selection(batch=batch, rows=rows, shape=(len(rows),))
    y = broadcast(selection.of_array(broadcast(data.y, batch)), selection.shape)
    effect = None if data.effect is None else for_rows(data.effect, batch, rows)
    return dataclasses.replace(data, y=y, effect=effect)


def _sharing_data(data: Data, batch: tuple[int, ...]) -> Data:
    """Leave out of a shared model's fit the series that are empty, or raise if all of them are."""
    xp = namespace(data.y)
    steps = np.broadcast_to(to_host(xp.count_nonzero(~xp.isnan(data.y), axis=(-2, -1))), batch)
    rows = np.flatnonzero(steps)
    if not rows.size:
        raise ValueError(NO_DATA)

    shortest = steps.ravel()[rows].min()
    if data.period > 1 and shortest < fewest_steps(data.period) <= steps.max():
        warn(
            f"The series of y share one model, which gets no season, since the shortest has only "
            f"{shortest:.0f} values. Pass separately=True to give each its own."
        )
    return _flattened(data, batch, rows) if batch else data


def _search_block(block: Array, effect: Family | None, period: int) -> list[Choice]:
    """Choose for each series of one block. This is the task that Dask runs."""
    flattened = block.reshape(-1, *block.shape[-2:])
    _, y = matched(prototype(_stand_in(effect)), flattened, "auto")
    data = Data(y=y, separately=True, effect=effect, period=period)
    return search(data, advance=lambda count, remark: None)


def _choose_lazily(
    met: Meeting, effect: Family | None, inputs: Input | None, period: int, progress: bool | None
) -> Fit:
    lazy = blocks_of(met.model, met.y)
    batch = lazy.y.shape[:-2]
    like = lazy.like
    delayed = sys.modules["dask"].delayed

    def task(block: Any, rows: np.ndarray) -> Any:
        own_effect = None if effect is None else for_rows(effect, batch, rows)
        return delayed(_search_block)(block, delayed(own_effect, traverse=False), period)

    def count_series(result: Any) -> int:
        is_of_a_search = isinstance(result, list) and result and isinstance(result[0], Choice)
        return len(result) if is_of_a_search else 0

    by_block, order = run_blocks(lazy, task, count_series, progress, "choose")
    found = [choice for choices in by_block for choice in choices]
    choices = [found[place] for place in order]
    if not batch:
        return single_fit(choices[0], inputs, like, labels=None)
    return separate_fits(choices, inputs, like, batch, labels=None)


@public
def choose(
    y: Any,
    *,
    period: int | None = None,
    inputs: Any = None,
    separately: bool = False,
    progress: bool | None = None,
) -> Fit:
    """Choose a model for forecasting y, and fit it.

    The candidates are levels and trends with seasons, and seasonal ARIMA by a stepwise search, each
    on y and on its logs. They are scored as by `compare`, so the choice does not depend on the
    units. One that extrapolates boldly must lead by a margin, which the manual lists.

    Parameters
    ----------
    y : (T,), a table with a series in each column, or (*batch, T, 1)
        NaN marks a missing entry, and pads a shorter series.
    period : int, optional
        The steps in a season, or 1 for none. By default it is the usual one of a dated index, such
        as 12 for months, and else none. A series gets none unless it has two seasons of
        values, and six beyond the first.
    inputs : (T, k), optional
        Known inputs, on which every candidate is regressed. They go as for `parts.regression`, and
        a forecast needs their future rows.
    separately : bool
        Give each series its own model. Otherwise all share one, with its parameters. y may then be
        a Dask array, which is searched block by block. A series that fails stops no other.
    progress : bool, optional
        By default a bar appears after two seconds, if tqdm is installed.

    Returns
    -------
    Fit
        Its `candidates` lists all that were tried. With `separately`, its `model` is one batch, and
        `fit[name]` is one series' own fit. The batch's `names` are those of all the series, each of
        which has NaN in `params` for those that it lacks.

    Warns
    -----
    RuntimeWarning
        If a series has no data, holds an infinity, or shows no spread, as a constant one does.
        Also if series of very different sizes share a model.
    """
    require_flag("separately", separately)
    if period is not None:
        period = whole_period(period)
    if is_chunked(y) and not separately:
        raise TypeError(
            "y must be held in memory for its series to share a model, but is a Dask array. Pass "
            "separately=True to give each series its own, or y.compute()."
        )

    given_inputs = None if inputs is None else take("inputs", inputs)
    met, effect = _meet(y, _effect_of(given_inputs), separately)
    if period is None:
        period = usual_period(None if met.labels is None else met.labels.index)
    if is_chunked(y):
        return _choose_lazily(met, effect, given_inputs, period, progress)
    if not backend(met.y).readable(met.y):
        raise TypeError(
            "y and inputs must have values to be chosen for, but are traced. Choose outside jit, "
            "vmap and grad."
        )

    batch = batch_of(met.model, y=met.y.shape[:-2])
    are_separate = separately and bool(batch)
    data = Data(y=detach(met.y), separately=are_separate, effect=effect, period=period)
    if are_separate:
        data = _flattened(data, batch, np.arange(math.prod(batch)))
    else:
        require_usable(met.model, met.y, met.labels)
        data = _sharing_data(data, batch)

    with progress_bar(progress, "series", data.count, "choose") as advance:
        choices = search(data, advance)
    if are_separate:
        return separate_fits(choices, given_inputs, data.y, batch, met.labels)
    if batch:
        warn_of_unlike_sizes(data.y, choices[0].trial)
    return single_fit(choices[0], given_inputs, data.y, met.labels)
