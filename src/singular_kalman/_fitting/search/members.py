"""The models and the data that the search filters, in the cheapest form for each series.

Three things make a pass cheaper, and leave each series' likelihood as it is:

- A series without inner gaps is differenced, if the family allows; see `family/differences.py`.
- Gaps after a series' last entry are cut off. So are those before its first, if the family's start
  is the same at every step. Each series then begins at step 0, where it pins down a diffuse start.
- Series of very different lengths are filtered in separate passes. So are those of different
  *sorts*: differenced or not, with inner gaps or not, and exactly predictable or not.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend, detach, namespace
from ..._linalg.matrices import broadcast, constant, indicator, nan_where, taken, to_host
from ..._linalg.timelines import from_steps
from ..._model.description import description_of, has_timeless_start
from ..._model.model import Model, make_model, sizes_of, varies_in_time
from ..._model.series import kind_of_gaps
from ..._model.time_axis import along_time, during
from ..family.differences import Differencing, differences, differencing_of, model_of_differences
from ..family.pick import for_rows
from ..family.tree import FamilyTree, member, prototype
from .batch_objective import Member

_COST_OF_A_PASS = 800_000
_COST_OF_A_STEP = 50
"""About the nanoseconds of an empty pass, and of a step of one row without any state. Each entry
of the step's (m + n)² adds one. The values are empirical."""

_FEWEST_STEPS = 2
"""A pass has at least so many steps, since a time axis of length 1 would mark a constant."""


class _Extents(NamedTuple):
    """Where the data lie. All arrays are (series, copies), and a copy without data has 0 steps."""

    start: np.ndarray
    stop: np.ndarray
    has_inner_gaps: np.ndarray


def _find_extents(y: Array) -> _Extents:
    """Examine y, (series, copies, T, m)."""
    xp = namespace(y)
    T, m = y.shape[-2:]
    seen = ~xp.isnan(y)
    has_data = indicator(xp.any(seen, axis=-1), y)
    first = xp.argmax(has_data, axis=-1)
    from_the_end = xp.argmax(xp.flip(has_data, axis=-1), axis=-1)
    counts = xp.stack([first, from_the_end, xp.count_nonzero(seen, axis=(-2, -1))])
    start, after, entries = to_host(counts).astype(int)
    stop = np.where(entries > 0, T - after, 0)
    return _Extents(start=start, stop=stop, has_inner_gaps=entries < m * (stop - start))


class _Form:
    """A family and the data of all series, either as they are or differenced.

    y is (series, copies, T, m). Each copy is filtered from its step `start` to before `stop`.
    """

    def __init__(
        self,
        family: FamilyTree,
        y: Array,
        start: np.ndarray,
        stop: np.ndarray,
        differencing: Differencing | None = None,
    ) -> None:
        self.family = family
        self.differencing = differencing
        self.log_density = 0.0
        if differencing is not None:
            self.family = differencing.family
            self.log_density = differencing.log_density * y.shape[1]
            y = differences(y[..., None], differencing.lags)[..., 0]
            stop = stop - differencing.degree

        self.steps = y.shape[-2]
        self.start = start.min(axis=1)
        """(series,). The step of the model at which each series begins."""
        own_lengths = stop - start
        self.lengths = np.maximum(own_lengths.max(axis=1), min(_FEWEST_STEPS, self.steps))
        """(series,)."""
        self.y = _from_own_starts(y, start, own_lengths, int(self.lengths.max()))
        self.gaps = kind_of_gaps(self.y)
        self.cost_of_a_step = _COST_OF_A_STEP + sum(sizes_of(prototype(self.family))) ** 2

    def cut(self, model: Model, series: np.ndarray, length: int) -> Model:
        """Take `length` steps of a member (..., rows), from the start of each row's series."""
        if self.differencing is not None:
            model = model_of_differences(model, self.differencing)
        if length == self.steps and not self.start.any():
            return model
        if not varies_in_time(model):
            return model
        starts = self.start[series]
        observation = along_time(model.observation, lambda x: from_steps(x, starts, length))
        # A transition that varies in time has no timeless start, and so begins at step 0.
        transition = during(model.transition, 0, length - 1)
        return make_model(model.initial, transition, observation, model.names)


def _from_own_starts(y: Array, start: np.ndarray, lengths: np.ndarray, longest: int) -> Array:
    """Move each copy's data to step 0, with gaps after its own length."""
    series, copies, T, m = y.shape
    if not start.any():
        return y[..., :longest, :]
    xp = namespace(y)
    in_one_row = xp.reshape(y, (series * copies, T, 1, m))
    moved = from_steps(in_one_row, start.ravel(), longest)
    is_beyond = np.arange(longest) >= lengths[..., None]
    marks = xp.asarray(is_beyond[..., None], device=backend(y).device(y))
    return nan_where(marks, xp.reshape(moved, (series, copies, longest, m)))


def _of_like_lengths(rows: np.ndarray, lengths: np.ndarray, cost: float) -> Iterator[np.ndarray]:
    """Cut rows, whose `lengths` fall, wherever the steps that it saves outweigh another pass.

    `cost` is that of one step of one row.
    """
    saved_steps = (lengths[0] - lengths) * np.arange(len(rows), 0, -1)
    cut = int(np.argmax(saved_steps))
    if saved_steps[cut] * cost <= _COST_OF_A_PASS:
        yield rows
        return
    yield from _of_like_lengths(rows[:cut], lengths[:cut], cost)
    yield from _of_like_lengths(rows[cut:], lengths[cut:], cost)


class FamilyMembers:
    """A family's `Members`: it builds the models, and picks the data, for the rows of a pass.

    Parameters
    ----------
    family, y
        They have met, and `batch` is their common batch shape.
    series_count : int
        How many sets of parameters are fitted: 1, or one for each series of the batch.
    is_exact : (series,)
        Marks the series whose differences are nothing but rounding. They stay as they are, so that
        the filter sees their level, and they slow down no other series.
    plain : bool
        Whether to filter y just as it is.
    """

    rows_are_independent = True

    def __init__(
        self,
        family: FamilyTree,
        y: Array,
        batch: tuple[int, ...],
        series_count: int,
        is_exact: np.ndarray,
        plain: bool,
    ) -> None:
        self._batch = batch
        self._shares_parameters = series_count == 1
        self._has_one_shape = backend(y).compiles
        y = namespace(y).reshape(broadcast(y, batch), (series_count, -1, *y.shape[-2:]))
        self.copies = y.shape[1]

        if plain:
            everywhere = np.zeros(y.shape[:2], int)
            self._forms = [_Form(family, y, start=everywhere, stop=everywhere + y.shape[-2])]
            self._form_of = np.zeros(series_count, int)
            self._sorts = np.zeros(series_count, int)
        else:
            self._choose_forms(family, y, is_exact)
        self.largest_model = prototype(self._forms[self._form_of.min()].family)

    def _choose_forms(self, family: FamilyTree, y: Array, is_exact: np.ndarray) -> None:
        """Prepare y, (series, copies, T, m), and note each series' form and sort."""
        start, stop, has_inner_gaps = _find_extents(y)
        own_lengths = stop - start
        if not has_timeless_start(description_of(family)):
            start = np.zeros_like(start)
        elif self._shares_parameters and varies_in_time(prototype(family)):
            start = np.full_like(start, start.min())  # All copies meet one model.
        self._forms = [_Form(family, y, start, stop)]

        is_differenced = np.zeros(len(start), bool)
        differencing = None if has_inner_gaps.all() else differencing_of(family)
        if differencing is not None:
            is_long_enough = own_lengths >= differencing.degree + _FEWEST_STEPS
            is_differenced = (is_long_enough & ~has_inner_gaps).all(axis=1) & ~is_exact
            if is_differenced.any():
                self._forms.append(_Form(family, y, start, stop, differencing))
        self._form_of = is_differenced.astype(int)
        # Gaps in one series would keep all of its pass from the steady state.
        marks = (is_differenced, has_inner_gaps.any(axis=1), is_exact)
        self._sorts = np.ravel_multi_index(marks, (2, 2, 2))

    def in_passes(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the indices of rows, whose `series` are given, that are best filtered together."""
        if self._shares_parameters:
            yield np.arange(len(series))
            return
        sorts = self._sorts[series]
        for sort in np.unique(sorts):
            rows = np.flatnonzero(sorts == sort)
            if self._has_one_shape:
                yield rows
                continue
            form = self._forms[self._form_of[series[rows[0]]]]
            lengths = form.lengths[series[rows]]
            order = np.argsort(-lengths, kind="stable")
            yield from _of_like_lengths(rows[order], lengths[order], form.cost_of_a_step)

    def build(self, params: np.ndarray, series: np.ndarray) -> Member:
        """Return the models for parameters (..., rows, p) of one pass, and their data."""
        form = self._forms[self._form_of[series[0]]]
        length = int(form.lengths.max() if self._has_one_shape else form.lengths[series].max())
        y = form.y[..., :length, :]
        params = constant(params, y)
        if self._shares_parameters:
            # Each row meets the whole batch, whose axes come after that of the rows.
            batch_axes = (None,) * len(self._batch)
            model = member(form.family, params[..., *batch_axes, :])
            y = namespace(y).reshape(y, (*self._batch, *y.shape[-2:]))
        else:
            model = member(for_rows(form.family, self._batch, series), params)
            y = taken(y[:, 0, :, :], series, 0)
        model = form.cut(detach(model), series, length)
        gaps = form.gaps if self._has_one_shape else kind_of_gaps(y)
        return Member(model=model, y=y, gaps=gaps, log_density=form.log_density)
