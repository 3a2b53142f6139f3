"""The log-likelihoods of many parameter vectors at once, with their first two derivatives.

Each row is one vector for one series, and all rows pass through the filter as one batch. As in
`_fitting/objective.py`, the gradient is the adjoint's, contracted with differences of the model.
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
from ..._linalg.matrices import constant, epsilon, sum_to, to_host
from ..._model.batches import aligned, select
from ..._model.model import Model, batch_of
from ..._model.series import Gaps
from ..._model.terms import Terms, parameters
from ..family.coordinates import Chart

_NUMBERS = 2**24
"""Roughly how many numbers the rows of one pass may hold."""

Members = Callable[[Array, np.ndarray], tuple[Model, Array]]
"""Maps parameters, (variants, rows, p), and the rows' series to a batch of models and its y."""


class Sample(NamedTuple):
    """What is found for each row. The value is NaN where there is no likelihood."""

    value: np.ndarray
    slope: np.ndarray
    digit_risk: np.ndarray
    repeats: np.ndarray


@compiled
def _split(model: Model, *, rank: int) -> tuple[Model, Terms]:
    """Return the first variant, and by how much the arrays of the others differ from its."""
    model = aligned(model, rank)
    arrays = vars(parameters(model)).values()
    moves = (None if x is None or x.shape[0] == 1 else x[1:, ...] - x[:1, ...] for x in arrays)
    return select(model, (0,)), Terms(*moves)


@compiled
def _contract(gradient: Terms, moves: Terms) -> Array:
    """Return the change of each row's log-likelihood under each variant, (rows, variants)."""
    xp, total = namespace(leaves(moves)[0]), 0
    for slope, move in zip(vars(gradient).values(), vars(moves).values(), strict=True):
        if move is not None:
            product = move * sum_to(slope, (slope.shape[0], *move.shape[2:]))
            total = total + xp.sum(product, axis=tuple(range(2, move.ndim)))
    return xp.moveaxis(total, 0, 1)


def _by_row(x: Array | None, shape: tuple[int, ...], join: Callable[..., np.ndarray]) -> np.ndarray:
    """Join the numbers of the series that share each row's parameters."""
    whole = np.broadcast_to(0.0 if x is None else to_host(x), shape)
    return join(whole.reshape(shape[0], -1), axis=1)


class Surface:
    """How far y is rounded, in units of its spread."""

    def __init__(
        self,
        build: Members,
        chart: Chart,
        like: Array,
        data_rounding: np.ndarray,
        held: int,
        method: str,
        gaps: Gaps,
    ) -> None:
        self.build, self.chart, self.like, self.method, self.gaps = build, chart, like, method, gaps
        self.eps, self._grain = epsilon(like), data_rounding
        self.width = max(1, _NUMBERS // held)
        self.one_shape = backend(like).compiles
        """Whether all passes are made alike, since each new kind would take seconds to compile."""
        if self.one_shape:
            self.width = min(self.width, 256, max(16, len(data_rounding) * (len(chart.style) + 1)))
        self.on_pass: Callable[[], object] = lambda: None

    def _pass(self, params: np.ndarray, series: np.ndarray) -> Sample:
        (variants, rows, p), xp = params.shape, namespace(self.like)
        model, y = self.build(constant(params, self.like), series)
        model, moves, task = detach(model), None, Task()
        if variants > 1:
            model, moves = _split(model, rank=len(batch_of(model, y=y.shape[:-2])))
            task = Adjoint(frozenset(name for name, x in vars(moves).items() if x is not None))
        found = solve_quietly(model, y, task, self.method, self.gaps)
        self.on_pass()
        if moves is None:
            value = to_host(found.log_likelihood).reshape(rows, -1).sum(axis=1)
            return Sample(
                value=value,
                slope=np.zeros((rows, p)),
                digit_risk=np.zeros(rows),
                repeats=np.zeros(rows),
            )
        assert found.gradient is not None
        shape, repeats = tuple(found.log_likelihood.shape), found.dropped
        if repeats is not None:
            left_out = (repeats > 0) & ~xp.isnan(y[..., None, :])
            repeats = xp.count_nonzero(left_out, axis=(-3, -2, -1), keepdims=True)
        return Sample(
            value=_by_row(found.log_likelihood, shape, np.sum),
            slope=to_host(_contract(found.gradient, moves)),
            digit_risk=_by_row(found.digit_risk, shape, np.max),
            repeats=_by_row(repeats, shape, np.sum),
        )

    def _fill(
        self, sample: Sample, rows: np.ndarray, params: np.ndarray, series: np.ndarray
    ) -> None:
        """Evaluate some rows. If one of them has no model, it is found by halving."""
        taken = np.resize(rows, self.width) if self.one_shape else rows
        try:
            for whole, part in zip(
                sample, self._pass(params[:, taken], series[taken]), strict=True
            ):
                whole[rows] = part[: len(rows)]
        except NO_MODEL:
            for half in np.array_split(rows, 2) if len(rows) > 1 else ():
                self._fill(sample, half, params, series)

    def _evaluate(self, x: np.ndarray, series: np.ndarray) -> Sample:
        """Evaluate x[0], and how the value changes from there to each of the other variants."""
        params, (_, rows, p) = self.chart.natural(x, series), x.shape
        sample = Sample(
            value=np.full(rows, math.nan),
            slope=np.zeros((rows, p)),
            digit_risk=np.zeros(rows),
            repeats=np.zeros(rows),
        )
        valid = np.flatnonzero(self.chart.valid(params).all(axis=0))
        for start in range(0, len(valid), self.width):
            self._fill(sample, valid[start : start + self.width], params, series)
        sample.value[~(np.isfinite(sample.value) & np.isfinite(sample.slope).all(axis=1))] = (
            math.nan
        )
        return sample

    def values(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        variants = x.shape[-1] + 1 if self.one_shape else 1
        return self._evaluate(np.broadcast_to(x, (variants, *x.shape)), series).value

    def rounding(self, x: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return, as a column, the relative error that the data's level or a root near 1 causes."""
        roots = np.cosh(np.max(np.abs(x) * self.chart.is_root, axis=1)) ** 2
        return np.maximum(self._grain[series], self.eps * roots)[:, None]

    def _around(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x and its neighbours along each coordinate, which keep within the bounds."""
        outside = (x + steps > self.chart.high) | (x + steps < self.chart.low)
        steps = (x + np.where(outside, -steps, steps)) - x
        return x + np.eye(x.shape[-1] + 1, x.shape[-1], -1)[:, None, :] * steps, steps

    def second(
        self, x: np.ndarray, unit: np.ndarray, series: np.ndarray, central: np.ndarray
    ) -> tuple[Sample, np.ndarray]:
        """Also return minus the Hessian, by differences of the gradient, `central` or not."""
        count, again = len(x), np.flatnonzero(central)
        rows = np.append(np.arange(count), again)
        signs = np.where(np.arange(len(rows)) < count, 1.0, -1.0)[:, None]
        sample, information = self._one_sided(x[rows], unit[rows], series[rows], signs)
        sound = ~np.isnan(sample.value[count:])
        information[again[sound]] = (information[again] + information[count:])[sound] / 2
        return Sample(*(field[:count] for field in sample)), information[:count]

    def _one_sided(
        self, x: np.ndarray, unit: np.ndarray, series: np.ndarray, sign: np.ndarray
    ) -> tuple[Sample, np.ndarray]:
        (rows, p), data_rounding = x.shape, self.rounding(x, series)
        points, steps = self._around(
            x, sign * unit * np.maximum(self.eps**0.25, data_rounding**0.3)
        )
        small = unit * np.where(self.chart.is_linear, 1.0, data_rounding**0.4)
        variants, small = self._around(points.reshape(-1, p), np.tile(small, (p + 1, 1)))
        value, change, digit_risk, repeats = self._evaluate(variants, np.tile(series, p + 1))
        slopes, value = (change / small).reshape(p + 1, rows, p), value.reshape(p + 1, rows)
        information = np.moveaxis(slopes[0] - slopes[1:], 0, 1) / steps[..., None]
        value = np.where(
            np.isfinite(information).all(axis=(1, 2)), value[0] + 0 * value.sum(axis=0), math.nan
        )
        return Sample(
            value=value, slope=slopes[0], digit_risk=digit_risk[:rows], repeats=repeats[:rows]
        ), (information + information.mT) / 2
