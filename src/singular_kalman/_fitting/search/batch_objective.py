"""The log-likelihoods of many parameter vectors at once, and their gradients.

A *row* is one parameter vector for one series, and a *pass* takes many rows through the filter as
one batch. `members.py` gives a pass its models and data, and `information.py` turns the results of
passes into Hessians.

As in `objective.py`, the adjoint gives the gradient in the model's arrays, and only the map from
the parameters to those arrays is differenced. For that, a row has p + 1 *variants*: the vector
itself, and a neighbour along each of its p coordinates. A model is built for every variant, but
only the first is filtered. To first order, the log-likelihood of variant j exceeds that of the
first by

    ⟨gradient in the arrays, arrays of variant j − arrays of variant 0⟩.

The stand-ins for counts and heavy tails move with the parameters, which the adjoint would miss. So
such a family has values alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..._backend import Array, backend, compiled, leaves, namespace
from ..._inference.nonlinear.user_errors import NO_MODEL
from ..._inference.reweighting.approximation import approximate
from ..._inference.reweighting.loop import Estimator
from ..._kalman.derivatives.adjoint import Adjoint
from ..._kalman.passes.solution import Solution
from ..._kalman.solver import solve_quietly
from ..._kalman.tasks import Entries, Misfit, Task
from ..._linalg.matrices import epsilon, sum_to, to_host
from ..._model.batch_axes import aligned, select
from ..._model.model import Model, batch_of, laws_of, sizes_of, with_laws
from ..._model.series import Gaps
from ..._model.terms import Terms, parameters
from ..._model.time_axis import time_length
from ..family.box import Box
from .overlap import HANDICAP, flat_directions_alone

_NUMBERS_IN_A_PASS = 2**24
"""Roughly how many numbers the rows of one pass may hold, which is 128 MiB in float64."""

_STEPS_HELD_BY_THE_FILTER = 32
"""A pass without the adjoint holds the factors of so many steps, or more if it has room."""

COARSEST_ROUNDING_FOR_VALUES = 1e-11
"""With a relative rounding of the data below this, second differences of values keep 3 digits."""

_COARSEST_ROOT_FOR_VALUES = 1e-8
"""The same for the relative rounding of a root's distance from 1."""

_ROUNDINGS_PER_TERM = 10
"""About so many roundings does each term add to a value. It is empirical."""

_FEWEST_COMPILED_ROWS = 16
_MOST_COMPILED_ROWS = 256
"""The range of the number of rows where all passes have one shape, if memory allows.

Fewer rows mean more passes, and more rows mean more padding. The values are empirical.
"""


class Member(NamedTuple):
    """What one pass filters."""

    model: Model
    y: Array
    gaps: Gaps
    log_density: float | np.ndarray = 0.0
    """What must be added to each row's log-likelihood."""


class Members(Protocol):
    """Where the passes get their models and data from."""

    largest_model: Model
    """A single model with the most states that any pass has."""
    copies: int
    """How many series of y share each row's parameters."""
    rows_are_independent: bool
    """False if all rows of a pass serve one point, which is lost if any of them has no model."""

    def in_passes(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the indices of rows, whose `series` are given, that are best filtered together."""

    def build(self, params: np.ndarray, series: np.ndarray) -> Member:
        """Return the models for parameters (..., rows, p) of one pass, and their data."""


class Sample(NamedTuple):
    """The log-likelihood of each row, and what else the filter has found for it."""

    value: np.ndarray
    """(rows,). The log-likelihood, or NaN where there is none."""
    slope: np.ndarray
    """(rows, p). The gradient. From a pass it is the change to each other variant instead, which
    is not yet divided by the step."""
    digit_risk: np.ndarray
    """(rows,). The filter's code for why digits may be lost, or 0."""
    repeats: np.ndarray
    """(rows,). How many entries of y were left out because they are redundant."""
    misfit: np.ndarray
    """(rows,). The Q of `common_scale.py`, from the values of a scale-free family, and else 0."""

    @staticmethod
    def blank(rows: int, p: int) -> Sample:
        """Return a sample in which no row has a likelihood yet."""
        return Sample(
            value=np.full(rows, math.nan),
            slope=np.zeros((rows, p)),
            digit_risk=np.zeros(rows),
            repeats=np.zeros(rows),
            misfit=np.zeros(rows),
        )

    def first(self, count: int) -> Sample:
        """Return the sample of the first `count` rows."""
        return Sample(*(field[:count] for field in self))

    def write(self, rows: np.ndarray, found: Sample) -> None:
        """Overwrite these rows with what has been found for them."""
        for whole, part in zip(self, found, strict=True):
            whole[rows] = part


_Pass = Callable[[np.ndarray, np.ndarray], Sample]
"""Evaluates parameters, (variants, rows, p), for the rows' series."""


@compiled
def _split_variants(model: Model, *, rank: int) -> tuple[Model, Terms]:
    """Return the first variant, and by how much the arrays of the others differ from its arrays.

    The variants are the first of the `rank` batch axes. An array that they share gets None.
    """
    model = aligned(model, rank)
    differences: dict[str, Array | None] = {}
    for name, array in vars(parameters(model)).items():
        if array is None or array.shape[0] == 1:
            differences[name] = None
        else:
            differences[name] = array[1:, ...] - array[:1, ...]
    return select(model, (0,)), Terms(**differences)


@compiled
def _changes_of_value(gradient: Terms, differences: Terms) -> Array:
    """Return how each row's log-likelihood changes with each other variant, (rows, p)."""
    xp = namespace(leaves(differences)[0])
    total = 0
    for name in Terms._fields:
        difference = getattr(differences, name)
        if difference is not None:
            slope = getattr(gradient, name)
            slope_of_row = sum_to(slope, (slope.shape[0], *difference.shape[2:]))
            # A gap has no slope, and its fill value may have overflowed in a covariance.
            product = xp.where(slope_of_row == 0, slope_of_row, difference * slope_of_row)
            total = total + xp.sum(product, axis=tuple(range(2, difference.ndim)))
    return xp.moveaxis(total, 0, 1)


def _by_row(x: Array | None, shape: tuple[int, ...], join: Callable[..., np.ndarray]) -> np.ndarray:
    """Join the numbers of the series that share each row's parameters, on the host.

    x has a number for each series, and broadcasts to `shape`. None stands for zeros.
    """
    if x is None:
        return np.zeros(shape[0])
    return join(np.broadcast_to(to_host(x), shape).reshape(shape[0], -1), axis=1)


class BatchObjective:
    """A family's log-likelihood as a function of the search's coordinates, for many rows at once.

    Parameters
    ----------
    members : Members
        Gives the models and the data of some rows.
    coordinates : Box
        Maps the coordinates to the parameters.
    like : array
        Shows the framework, device and dtype in which the filter runs.
    data_rounding : (series,)
        How far each series of y is rounded, in units of its spread.
    entries : (series,)
        How many entries of y each series has, beyond those that pin down its start.
    method : str
        It goes to the filter.
    has_poles : bool
        Whether the parameters can make two diffuse parts alike; see `overlap.py`.
    is_scale_free : callable
        Tells whether all noise comes from free variances; see `common_scale.py`.
    """

    def __init__(
        self,
        members: Members,
        coordinates: Box,
        like: Array,
        data_rounding: np.ndarray,
        entries: np.ndarray,
        method: str,
        has_poles: bool,
        is_scale_free: Callable[[], bool],
    ) -> None:
        self.coordinates = coordinates
        self.informative_entries = entries
        self.entries = np.maximum(1, entries)
        """The same, but at least 1, so that they can be divided by."""
        self.eps = epsilon(like)
        self.on_pass: Callable[[], object] = lambda: None
        """It is called after each pass, to keep a progress bar alive."""
        self._members = members
        self._like = like
        self._method = method
        self._data_rounding = data_rounding
        self._has_poles = has_poles
        self._least_term = np.full(len(data_rounding), math.inf)
        """For each series, the least −½ log det(Xᵀ X) that `overlap` has met."""

        # The number of rows changes as searches end. A framework that compiles, such as JAX, would
        # take seconds for each new shape, so there it is cheaper to pad every pass to one shape.
        self._one_shape = backend(like).compiles
        self.may_use_values = method == "auto" and not self._one_shape
        """Whether derivatives may come from differences of values alone."""
        self.has_gradients = laws_of(members.largest_model) is None
        self.is_scale_free = self.may_use_values and self.has_gradients and is_scale_free()

    def values(self, x: np.ndarray, series: np.ndarray) -> Sample:
        """Evaluate each row of x, (rows, p), without its slope."""
        variants = 1
        if self._one_shape and self.has_gradients:
            # Idle variants let this pass share the compiled code of those that find gradients.
            variants = x.shape[-1] + 1
        return self._evaluate(self._pass, np.broadcast_to(x, (variants, *x.shape)), series)

    def changes(self, variants: np.ndarray, series: np.ndarray) -> Sample:
        """Evaluate the first of the variants, (p + 1, rows, p), and the changes to the others."""
        return self._evaluate(self._pass, variants, series)

    def overlap(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return what each row of x, (rows, p), gains from a pole; see `overlap.py`.

        It is measured from the least that its series has had. On a pole it is infinite.
        """
        if not self._has_poles:
            return np.zeros(len(x))
        term = self._evaluate(self._pass_without_data, x[None], series).value
        np.fmin.at(self._least_term, series, term)
        least = self._least_term[series]
        overlap = np.where(np.isnan(term), math.inf, term - least)
        return np.where(np.isfinite(least), overlap, 0)

    def handicap(self, x: np.ndarray, within: float = 0) -> np.ndarray:
        """Return what to take off the merit of each row, for a period at or so near its limit."""
        is_longest = self._has_poles & self.coordinates.capped(x, within).any(axis=1)
        return np.where(is_longest, HANDICAP, 0)

    def _root_rounding(self, x: np.ndarray) -> np.ndarray:
        """Return the relative error of 1 − r² = 1 / cosh²(x), for the largest root r = tanh(x)."""
        nearest = np.max(np.abs(x) * self.coordinates.is_root, axis=1)
        rounding: np.ndarray = self.eps * np.cosh(nearest) ** 2
        return rounding

    def rounding(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return, as (rows, 1), the relative error from the data's level or from a root near 1."""
        return np.maximum(self._data_rounding[series], self._root_rounding(x))[:, None]

    def value_noise(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return, as (rows, 1), about how far rounding scatters the values near each row.

        The data's rounding enters with each entry of y, and that of a root only with the start.
        """
        of_the_data = np.maximum(self._data_rounding[series], self.eps) * self.entries[series]
        return _ROUNDINGS_PER_TERM * (of_the_data + self._root_rounding(x))[:, None]

    def values_suffice(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Mark the rows whose values have enough digits to be differenced twice."""
        data_are_fine = self._data_rounding[series] < COARSEST_ROUNDING_FOR_VALUES
        return data_are_fine & (self._root_rounding(x) < _COARSEST_ROOT_FOR_VALUES)

    def _rows_per_pass(self, variants: int) -> int:
        """Return how many rows fit in a pass. The count of their numbers is a rough guide.

        The adjoint holds matrices for each step, and the filter alone for a stretch. Each variant
        holds the model's own arrays, which may vary in time as well.
        """
        model = self._members.largest_model
        n, m = sizes_of(model)
        T = self._like.shape[-2]
        model_steps = max(time_length(model.transition), time_length(model.observation))
        holds_all_steps = variants > 1 or not self.has_gradients
        steps_held = 2 * T if holds_all_steps else min(T, _STEPS_HELD_BY_THE_FILTER)
        numbers = (n + m) ** 2 * (steps_held + 4 * variants * model_steps) + 4 * (n + m) * T
        rows = max(1, _NUMBERS_IN_A_PASS // (numbers * self._members.copies))
        if not self._one_shape:
            return int(rows)
        # This is enough for one Hessian of each series.
        wanted = max(_FEWEST_COMPILED_ROWS, len(self.entries) * (len(self.coordinates.style) + 1))
        return int(min(rows, _MOST_COMPILED_ROWS, wanted))

    def _evaluate(self, run: _Pass, x: np.ndarray, series: np.ndarray) -> Sample:
        """Evaluate x[0], and how the value changes from there to each of the other variants.

        x is (variants, rows, p), with 1 or p + 1 variants. It may take several passes.
        """
        variants, rows, _ = x.shape
        params = self.coordinates.natural(x, series)
        sample = Sample.blank(rows, variants - 1)
        valid = np.flatnonzero(self.coordinates.valid(params).all(axis=0))
        most = self._rows_per_pass(variants)
        for alike in self._members.in_passes(series[valid]):
            for start in range(0, len(alike), most):
                self._fill(run, sample, valid[alike[start : start + most]], params, series)
        finite = np.isfinite(sample.value) & np.isfinite(sample.slope).all(axis=1)
        sample.value[~finite] = math.nan
        return sample

    def _fill(
        self, run: _Pass, sample: Sample, rows: np.ndarray, params: np.ndarray, series: np.ndarray
    ) -> None:
        """Evaluate the rows with these indices, and write the results into `sample`.

        A row that has no model makes the whole pass raise. It is found by halving, and left out.
        """
        padded = rows
        if self._one_shape:
            padded = np.resize(rows, self._rows_per_pass(len(params)))
        try:
            result = run(params[:, padded], series[padded])
            sample.write(rows, result.first(len(rows)))
        except NO_MODEL:
            if len(rows) > 1 and self._members.rows_are_independent:
                for half in np.array_split(rows, 2):
                    self._fill(run, sample, half, params, series)

    def _solve(self, member: Member, task: Task) -> tuple[Sample, Solution]:
        """Filter the rows of a pass, and return their sample without slopes."""
        y = member.y
        solution = solve_quietly(member.model, y, task, self._method, member.gaps)
        self.on_pass()
        repeats = None
        if solution.dropped is not None:
            xp = namespace(y)
            redundant = (solution.dropped > 0) & ~xp.isnan(y[..., None, :])
            repeats = xp.count_nonzero(redundant, axis=(-3, -2, -1), keepdims=True)
        shape = tuple(solution.log_likelihood.shape)
        sample = Sample(
            value=_by_row(solution.log_likelihood, shape, np.sum) + member.log_density,
            slope=np.zeros((shape[0], 0)),
            digit_risk=_by_row(solution.digit_risk, shape, np.max),
            repeats=_by_row(repeats, shape, np.sum),
            misfit=_by_row(solution.misfit, shape, np.sum),
        )
        return sample, solution

    def _pass_without_data(self, params: np.ndarray, series: np.ndarray) -> Sample:
        """Find −½ log det(Xᵀ X) and a constant, for parameters (1, rows, p). y keeps its gaps."""
        member = self._members.build(params[0], series)
        model = flat_directions_alone(with_laws(member.model, None))
        without_data = member._replace(model=model, y=0 * member.y)
        sample, _ = self._solve(without_data, Task())
        return sample

    def _with_stand_ins(self, member: Member) -> Member:
        """Replace any counts and heavy tails by their Gaussian stand-ins."""
        if self.has_gradients:
            return member
        estimator = Estimator(is_filter=False, method=self._method, gaps=member.gaps)
        found = approximate(member.model, member.y, estimator, for_states=False, is_quiet=True)
        correction = found.original.total_correction
        by_row = _by_row(correction, tuple(correction.shape), np.sum)
        return Member(model=found.model, y=found.y, gaps=found.gaps, log_density=by_row)

    def _pass(self, params: np.ndarray, series: np.ndarray) -> Sample:
        """Take parameters, (variants, rows, p), through the filter as one batch."""
        if len(params) == 1:
            member = self._with_stand_ins(self._members.build(params[0], series))
            sample, _ = self._solve(member, Misfit() if self.is_scale_free else Entries())
            return sample

        member = self._members.build(params, series)
        rank = len(batch_of(member.model, y=member.y.shape[:-2]))
        model, differences = _split_variants(member.model, rank=rank)
        moving = frozenset(name for name, x in vars(differences).items() if x is not None)
        sample, solution = self._solve(member._replace(model=model), Adjoint(wanted=moving))
        assert solution.gradient is not None
        return sample._replace(slope=to_host(_changes_of_value(solution.gradient, differences)))
