"""A family's way from data to estimates: summarise, choose starts, climb, and keep the best.

From here on, a *series* is whatever has parameters of its own. Where a whole batch shares them, it
counts as one series with many *copies*.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, namespace
from .._linalg.matrices import nan_unless, to_host
from .._linalg.memory import require_bytes
from .._model.model import Model, batch_of, laws_of
from .._model.step_rules import in_the_form_of
from .._model.usable import unusable_series
from .._progress import Advance
from .family.coordinates import Coordinates
from .family.slots import neutral
from .family.tree import FamilyTree, parameter_index, prototype, slots_of
from .search.batch_objective import BatchObjective
from .search.common_scale import is_scale_free
from .search.members import FamilyMembers
from .search.newton import maximise
from .search.newton_state import Searches, Status
from .search.standard_errors import covariances
from .starts.earlier import earlier_starts
from .starts.screen import candidates, choose_starts
from .starts.statistics import Summary
from .starts.summarise import effect_weights, summary_for

_BONUS_IF_CONVERGED = 1e-6
"""A search that has converged is preferred to one that has not, unless that is higher by this."""


_FORMS_OF_THE_VARIANTS = 3
"""They are held as coordinates, as scaled coordinates and as parameters."""


class Estimates(NamedTuple):
    """What has been found for each series, in NumPy arrays."""

    params: np.ndarray
    """(series, p). They give a valid model even where there is no likelihood."""
    value: np.ndarray
    """(series,). The log-likelihood, or NaN if there is none."""
    cov: np.ndarray
    """(series, p, p). NaN for the parameters that are undetermined, or on a bound."""
    errors: np.ndarray
    """(series, p). The standard errors, which are finite even where `cov` overflows."""
    undetermined: np.ndarray
    """(series, p). Marks the parameters that the data do not determine."""
    capped: np.ndarray
    """(series, p). Marks the parameters that have gone as far as the search follows them."""
    status: np.ndarray
    """(series,). The `Status` of the best search. It is DROPPED if no start has a likelihood."""
    iterations: np.ndarray
    """(series,). Those of the best search."""
    gain: np.ndarray
    """(series,). What one more Newton step would add to the log-likelihood."""
    digit_risk: np.ndarray
    """(series,). The filter's code for why digits may be lost, or 0."""
    steps_with_data: np.ndarray
    """(series,). They are counted over all copies."""
    has_infinity: np.ndarray
    """(series,). Such a series is treated as if it had no data."""
    is_not_positive: np.ndarray
    """(series,). So is one that has an entry whose logarithm the family would take."""
    has_no_count: np.ndarray
    """(series,). And so is one with an entry that its law cannot take."""


def _without_unusable(model: Model, y: Array) -> tuple[Array, np.ndarray, np.ndarray]:
    """Make the series of y that the model cannot take all NaN.

    Also return the marks, (*batch,), of those that hold an infinity, and of all of them.
    """
    xp = namespace(y)
    has_infinity = xp.any(xp.isinf(y), axis=(-2, -1))
    is_unusable = unusable_series(model, y)
    marks = to_host(is_unusable)[..., 0, 0] > 0
    if marks.any():
        y = nan_unless(~is_unusable, y)
    return y, to_host(has_infinity) > 0, marks


def _for_starts(model: Model, y: Array) -> Array:
    """Return the data from which the parts guess: y, or a rough estimate of its signal."""
    laws = laws_of(model)
    if laws is None:
        return y
    laws = in_the_form_of(y, laws)
    estimate: Array = laws.each(lambda law, y: law.for_starts(y), y, gaussian=y)
    return estimate


def _require_room(p: int) -> None:
    """Refuse a fit of which not even one search can fit in memory."""
    # A Hessian takes p + 1 points with p + 1 variants each, which exist in a few forms at once.
    numbers = _FORMS_OF_THE_VARIANTS * (p + 1) ** 2 * p
    require_bytes(
        f"A search for the family's {p:,} free parameters",
        numbers * np.dtype(float).itemsize,
        "Free fewer of them, lower the orders, or use em for whole matrices.",
    )


def _informative_entries(model: Model, data: Summary, copies: int) -> np.ndarray:
    """Count each series' entries of y, less those that are spent on pinning down its start."""
    diffuse = model.initial.diffuse
    flat_directions = 0 if diffuse is None else diffuse.shape[-1]
    return np.maximum(0, data.entries - flat_directions * copies)


class _Progress:
    """Keeps a progress bar, which counts the finished series, up to date."""

    def __init__(self, advance: Advance, series: int, limit: int) -> None:
        self._advance = advance
        self._series = series
        self._limit = limit
        self._finished = 0
        self._remark = "choosing starts"

    def after_pass(self) -> None:
        """Keep the bar alive during an iteration that takes many passes."""
        self._advance(0, self._remark)

    def after_iteration(self, searches: Searches) -> None:
        """Count the series that have no running search left."""
        running = (searches.status == Status.RUNNING) & (searches.iterations < self._limit)
        finished = self._series - len(np.unique(searches.series[running]))
        self._remark = f"iteration {searches.iterations.max()}"
        if self._series == 1:
            self._remark += f", log-likelihood {np.fmax.reduce(searches.value):.4f}"
        self._advance(finished - self._finished, self._remark)
        self._finished = finished


def no_estimates(
    placeholder: np.ndarray, steps_with_data: np.ndarray, has_infinity: np.ndarray
) -> Estimates:
    """Return the estimates of series that have no likelihood, to be overwritten where they do."""
    count = len(steps_with_data)
    p = len(placeholder)
    return Estimates(
        params=np.tile(placeholder, (count, 1)),
        value=np.full(count, math.nan),
        cov=np.full((count, p, p), math.nan),
        errors=np.full((count, p), math.nan),
        undetermined=np.zeros((count, p), bool),
        capped=np.zeros((count, p), bool),
        status=np.full(count, Status.DROPPED),
        iterations=np.zeros(count, int),
        gain=np.zeros(count),
        digit_risk=np.zeros(count),
        steps_with_data=steps_with_data,
        has_infinity=has_infinity,
        is_not_positive=np.zeros(count, bool),
        has_no_count=np.zeros(count, bool),
    )


def _best_of_each_series(searches: Searches, objective: BatchObjective) -> Searches:
    """Keep one search for each series, unless all of its searches have been dropped."""
    searches = searches[np.flatnonzero(searches.status != Status.DROPPED)]
    # The merit is the log-likelihood without what it owes to a pole; see `search/overlap.py`.
    merit = searches.merit + _BONUS_IF_CONVERGED * (searches.status == Status.CONVERGED)
    merit -= objective.handicap(searches.x)
    order = np.lexsort((-merit, searches.series))  # By series, and within each the best first.
    _, firsts = np.unique(searches.series[order], return_index=True)
    return searches[order[firsts]]


def _write_results(found: Estimates, best: Searches, objective: BatchObjective) -> None:
    """Write the ends of the `best` searches, and their uncertainty, into `found`."""
    series = best.series
    if not len(series):
        return
    found.params[series] = objective.coordinates.natural(best.x, series)
    cov, errors, undetermined = covariances(objective, best)
    found.cov[series] = cov
    found.errors[series] = errors
    found.undetermined[series] = undetermined
    found.capped[series] = objective.coordinates.capped(best.x)
    found.value[series] = best.value
    found.status[series] = best.status
    found.iterations[series] = best.iterations
    found.gain[series] = best.gain
    found.digit_risk[series] = best.digit_risk


@np.errstate(all="ignore")  # The search checks what it finds.
def estimate(
    family: FamilyTree,
    y: Array,
    start: np.ndarray | None,
    separately: bool,
    limit: int,
    method: str,
    advance: Advance,
) -> Estimates:
    """Fit a family to a y that it has met, with up to `limit` iterations for each search.

    `start` is None, or holds each series' earlier estimates; see `starts/earlier.py`.
    """
    model = prototype(family)
    slots = slots_of(family)
    index = parameter_index(family)
    batch = batch_of(model, y=y.shape[:-2])
    series_count = math.prod(batch) if separately else 1
    copies = math.prod(batch) // series_count
    _require_room(len(index))

    def in_any_copy(marks: np.ndarray) -> np.ndarray:
        return np.count_nonzero(np.broadcast_to(marks, batch).reshape(series_count, copies), 1) > 0

    y, has_infinity, is_unusable = _without_unusable(in_the_form_of(y, model), y)
    data = summary_for(family, _for_starts(model, y), batch, series_count)
    found = no_estimates(neutral(slots, index), data.steps_with_data, in_any_copy(has_infinity))
    found = found._replace(has_no_count=in_any_copy(is_unusable & ~has_infinity))

    guesses = candidates(slots, index, data)
    coordinates = Coordinates(
        slots,
        index,
        data,
        guess=guesses.params[0],
        sizes=guesses.sizes,
        weights=effect_weights(family, data),
    )
    entries = _informative_entries(model, data, copies)
    is_exact = data.is_exact.any(axis=1)
    objective = BatchObjective(
        members=FamilyMembers(family, y, batch, series_count, is_exact, plain=method != "auto"),
        coordinates=coordinates,
        like=y,
        data_rounding=data.data_rounding,
        entries=entries,
        method=method,
        has_poles=any(slot.kind.turns_flat_states and slot.entries for slot in slots),
        is_scale_free=lambda: is_scale_free(family, coordinates, y),
    )
    progress = _Progress(advance, series_count, limit)
    objective.on_pass = progress.after_pass

    series_with_data = np.flatnonzero(data.entries)
    if start is None:
        starts = choose_starts(objective, coordinates, guesses, series_with_data)
    else:
        starts = earlier_starts(family, objective, coordinates, start, series_with_data)
        others = np.setdiff1d(series_with_data, starts.series)
        if others.size:
            chosen = choose_starts(objective, coordinates, guesses, others)
            starts = starts.followed_by(chosen)
    if not len(starts.x):
        return found

    searches = maximise(objective, starts, data.typical, limit, progress.after_iteration)
    _write_results(found, _best_of_each_series(searches, objective), objective)
    return found
