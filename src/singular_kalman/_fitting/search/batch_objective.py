"""The log-likelihoods of many parameter vectors at once, with their first two derivatives.

A *row* is one parameter vector for one series, and a *pass* takes many rows through the filter as
one batch. As in `objective.py`, the adjoint gives the gradient in the model's arrays, and only the
map from the parameters to those arrays is differenced.

For that, a row has p + 1 *variants*: the vector itself, and a neighbour along each of its p
coordinates. A model is built for every variant, but only the first is filtered. To first order,
the log-likelihood of variant j exceeds that of the first by

    ⟨gradient in the arrays, arrays of variant j − arrays of variant 0⟩.

The Hessian is a difference of such gradients, at p further rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend, compiled, detach, leaves, namespace
from ..._inference.nonlinear.user_errors import NO_MODEL
from ..._kalman.derivatives.adjoint import Adjoint
from ..._kalman.solver import solve_quietly
from ..._kalman.tasks import Task
from ..._linalg import tolerances
from ..._linalg.matrices import constant, epsilon, sum_to, to_host
from ..._model.batch_axes import aligned, select
from ..._model.model import Model, batch_of
from ..._model.series import Gaps
from ..._model.terms import Terms, parameters
from ..family.coordinates import Coordinates
from .overlap import HANDICAP, flat_directions_alone

_NUMBERS_IN_A_PASS = 2**24
"""Roughly how many numbers the rows of one pass may hold, which is 128 MiB in float64."""

_FEWEST_COMPILED_ROWS = 16
_MOST_COMPILED_ROWS = 256
"""The range of the number of rows where all passes have one shape, if memory allows.

Fewer rows mean more passes, and more rows mean more padding. The values are empirical.
"""

Members = Callable[[Array, np.ndarray], tuple[Model, Array]]
"""Maps parameters, (variants, rows, p), and the rows' series to a batch of models and its y."""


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


_Pass = Callable[[np.ndarray, np.ndarray], Sample]
"""Evaluates parameters, (variants, rows, p), for the rows' series."""


def _values_alone(value: np.ndarray, p: int) -> Sample:
    """Return a sample with these values, and with zeros for all else."""
    rows = len(value)
    return Sample(
        value=value, slope=np.zeros((rows, p)), digit_risk=np.zeros(rows), repeats=np.zeros(rows)
    )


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
    on_host = 0.0 if x is None else to_host(x)
    return join(np.broadcast_to(on_host, shape).reshape(shape[0], -1), axis=1)


class BatchObjective:
    """A family's log-likelihood as a function of the search's coordinates, for many rows at once.

    Parameters
    ----------
    build : callable
        Returns the models and the data of some rows.
    coordinates : Coordinates
        Maps the coordinates to the parameters.
    like : array
        Shows the framework, device and dtype in which the filter runs.
    data_rounding : (series,)
        How far each series of y is rounded, in units of its spread.
    held : int
        About how many numbers one row takes up during a pass.
    method, gaps
        They go to the filter.
    has_poles : bool
        Whether the parameters can make two diffuse parts alike; see `overlap.py`.
    """

    def __init__(
        self,
        build: Members,
        coordinates: Coordinates,
        like: Array,
        data_rounding: np.ndarray,
        held: int,
        method: str,
        gaps: Gaps,
        has_poles: bool,
    ) -> None:
        self.coordinates = coordinates
        self.eps = epsilon(like)
        self.on_pass: Callable[[], object] = lambda: None
        """It is called after each pass, to keep a progress bar alive."""
        self._build = build
        self._like = like
        self._method = method
        self._gaps = gaps
        self._data_rounding = data_rounding
        self._has_poles = has_poles
        self._least_term = np.full(len(data_rounding), math.inf)
        """For each series, the least −½ log det(Xᵀ X) that `overlap` has met."""

        # The number of rows changes as searches end. A framework that compiles, such as JAX, would
        # take seconds for each new shape, so there it is cheaper to pad every pass to one shape.
        self._one_shape = backend(like).compiles
        self._rows_per_pass = max(1, _NUMBERS_IN_A_PASS // held)
        if self._one_shape:
            # This is enough for one Hessian of each series.
            wanted = max(_FEWEST_COMPILED_ROWS, len(data_rounding) * (len(coordinates.style) + 1))
            self._rows_per_pass = min(self._rows_per_pass, _MOST_COMPILED_ROWS, wanted)

    def values(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return the log-likelihood at each row of x, (rows, p), or NaN where there is none."""
        variants = 1
        if self._one_shape:
            # Idle variants let this pass share the compiled code of those that find gradients.
            variants = x.shape[-1] + 1
        return self._evaluate(self._pass, np.broadcast_to(x, (variants, *x.shape)), series).value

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

    def with_information(
        self, x: np.ndarray, unit: np.ndarray, series: np.ndarray, central: np.ndarray
    ) -> tuple[Sample, np.ndarray]:
        """Return the sample at each row of x, (rows, p), and minus the Hessian, (rows, p, p).

        The Hessian is a difference of gradients, whose steps are small shares of `unit`. For the
        rows that `central` marks, it is the mean of a forward and a backward difference.
        """
        count = len(x)
        twice = np.flatnonzero(central)
        rows = np.append(np.arange(count), twice)
        signs = np.where(np.arange(len(rows)) < count, 1.0, -1.0)[:, None]
        both, information = self._one_sided(x[rows], unit[rows], series[rows], signs)

        forward = information[:count]
        backward = information[count:]
        has_backward = ~np.isnan(both.value[count:])
        forward[twice[has_backward]] = (forward[twice] + backward)[has_backward] / 2
        sample = Sample(
            value=both.value[:count],
            slope=both.slope[:count],
            digit_risk=both.digit_risk[:count],
            repeats=both.repeats[:count],
        )
        return sample, forward

    def rounding(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return, as (rows, 1), the relative error that the data's level or a root near 1 causes.

        A root r = tanh(x) magnifies rounding by 1 / (1 − r²), which is cosh²(x).
        """
        magnification = np.cosh(np.max(np.abs(x) * self.coordinates.is_root, axis=1)) ** 2
        return np.maximum(self._data_rounding[series], self.eps * magnification)[:, None]

    def _one_sided(
        self, x: np.ndarray, unit: np.ndarray, series: np.ndarray, sign: np.ndarray
    ) -> tuple[Sample, np.ndarray]:
        """Return the sample and minus the Hessian, with each row's steps in the direction `sign`.

        The gradient is found at p + 1 points for each row, and each point has p + 1 variants.
        """
        rows, p = x.shape
        rounding = self.rounding(x, series)
        hessian_share = np.maximum(
            self.eps**tolerances.NEWTON_HESSIAN_STEP,
            rounding**tolerances.NEWTON_HESSIAN_STEP_OF_ROUNDING,
        )
        points, hessian_steps = self._with_neighbours(x, sign * unit * hessian_share)

        # A long step is exact where the model is linear in the coordinate, and loses no digits.
        model_share = np.where(
            self.coordinates.is_linear, 1.0, rounding**tolerances.NEWTON_MODEL_STEP
        )
        wanted_steps = np.tile(unit * model_share, (p + 1, 1))
        variants, model_steps = self._with_neighbours(points.reshape(-1, p), wanted_steps)

        at_points = self._evaluate(self._pass, variants, np.tile(series, p + 1))
        values = at_points.value.reshape(p + 1, rows)
        slopes = (at_points.slope / model_steps).reshape(p + 1, rows, p)
        information = np.moveaxis(slopes[0] - slopes[1:], 0, 1) / hessian_steps[..., None]

        # The product with zero makes a row's value NaN if any of its points has no likelihood.
        value = values[0] + 0 * values.sum(axis=0)
        sample = Sample(
            value=np.where(np.isfinite(information).all(axis=(1, 2)), value, math.nan),
            slope=slopes[0],
            digit_risk=at_points.digit_risk[:rows],
            repeats=at_points.repeats[:rows],
        )
        return sample, (information + information.mT) / 2

    def _with_neighbours(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x and its neighbour along each coordinate, (p + 1, rows, p), and the true steps.

        A step that would leave the box is reversed.
        """
        p = x.shape[-1]
        outside = (x + steps > self.coordinates.high) | (x + steps < self.coordinates.low)
        # Adding and subtracting x leaves the step as rounding will make it.
        true_steps = (x + np.where(outside, -steps, steps)) - x
        directions = np.eye(p + 1, p, -1)[:, None, :]
        return x + directions * true_steps, true_steps

    def _evaluate(self, run: _Pass, x: np.ndarray, series: np.ndarray) -> Sample:
        """Evaluate x[0], and how the value changes from there to each of the other variants.

        x is (variants, rows, p), with 1 or p + 1 variants. It may take several passes.
        """
        _, rows, p = x.shape
        params = self.coordinates.natural(x, series)
        sample = _values_alone(np.full(rows, math.nan), p)
        valid = np.flatnonzero(self.coordinates.valid(params).all(axis=0))
        for start in range(0, len(valid), self._rows_per_pass):
            self._fill(run, sample, valid[start : start + self._rows_per_pass], params, series)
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
            padded = np.resize(rows, self._rows_per_pass)
        try:
            result = run(params[:, padded], series[padded])
            for whole, part in zip(sample, result, strict=True):
                whole[rows] = part[: len(rows)]
        except NO_MODEL:
            if len(rows) > 1:
                for half in np.array_split(rows, 2):
                    self._fill(run, sample, half, params, series)

    def _pass_for_values(self, model: Model, y: Array, rows: int, p: int) -> Sample:
        solution = solve_quietly(model, y, Task(), self._method, self._gaps)
        self.on_pass()
        return _values_alone(to_host(solution.log_likelihood).reshape(rows, -1).sum(axis=1), p)

    def _pass_without_data(self, params: np.ndarray, series: np.ndarray) -> Sample:
        """Find −½ log det(Xᵀ X) and a constant, for parameters (1, rows, p). y keeps its gaps."""
        _, rows, p = params.shape
        model, y = self._build(constant(params, self._like), series)
        return self._pass_for_values(flat_directions_alone(detach(model)), 0 * y, rows, p)

    def _pass(self, params: np.ndarray, series: np.ndarray) -> Sample:
        """Take parameters, (variants, rows, p), through the filter as one batch."""
        variants, rows, p = params.shape
        model, y = self._build(constant(params, self._like), series)
        model = detach(model)
        if variants == 1:
            return self._pass_for_values(model, y, rows, p)

        model, differences = _split_variants(model, rank=len(batch_of(model, y=y.shape[:-2])))
        moving = frozenset(name for name, x in vars(differences).items() if x is not None)
        solution = solve_quietly(model, y, Adjoint(wanted=moving), self._method, self._gaps)
        self.on_pass()
        assert solution.gradient is not None

        repeats = None
        if solution.dropped is not None:
            xp = namespace(self._like)
            redundant = (solution.dropped > 0) & ~xp.isnan(y[..., None, :])
            repeats = xp.count_nonzero(redundant, axis=(-3, -2, -1), keepdims=True)
        shape = tuple(solution.log_likelihood.shape)
        return Sample(
            value=_by_row(solution.log_likelihood, shape, np.sum),
            slope=to_host(_changes_of_value(solution.gradient, differences)),
            digit_risk=_by_row(solution.digit_risk, shape, np.max),
            repeats=_by_row(repeats, shape, np.sum),
        )
