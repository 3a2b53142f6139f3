"""Newton's method for `fit`, whose function `build` makes one model at a time.

The models around a point are built one by one, stacked into a batch, and filtered in one pass. With
few parameters, that takes fewer calls of `build` than L-BFGS-B and a Hessian after it do. It is
tried first, and its end counts only if that is a plain maximum. Otherwise `lbfgs.py` goes on from
there, since it also copes with invalid models nearby and with parameters that have no effect.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend, namespace, tree_map
from ..._inference.intake import matched
from ..._kalman.reduction.reduced import model_of
from ..._linalg.matrices import finite_or_zero, largest
from ..._model.batch_axes import with_rank
from ..._model.gaussians.distributions import make_conditional, make_gaussian
from ..._model.gaussians.noise import Noise
from ..._model.model import Model, batch_of, make_model
from ..._model.terms import Terms, terms
from ..family.box import Box
from ..family.regions import Style
from .batch_objective import COARSEST_ROUNDING_FOR_VALUES, BatchObjective, Member
from .newton import maximise, take_last_step
from .newton_state import Starts, Status
from .objective import Evaluation, Objective
from .standard_errors import plain_covariance

_MOST_PARAMETERS = 8
"""With more, L-BFGS-B is about as fast. The value is empirical."""

_MOST_ITERATIONS = 20
"""A plain maximum is reached in fewer. The value is empirical."""

_NEARLY_DONE = 1e-3
"""A step that gains less is likely the last, whose Hessian gives the standard errors."""


class NewtonEnd(NamedTuple):
    """Where Newton's method has ended."""

    point: Evaluation
    iterations: int
    cov: np.ndarray | None
    """(p, p), or None unless the point is a plain maximum."""


def _layout(t: Terms) -> list[tuple[int, ...] | None]:
    return [None if x is None else tuple(x.shape) for x in vars(t).values()]


def _stacked(models: list[Model], rank: int) -> Model:
    """Return the batch of these models, along a new axis before `rank` others."""
    first, *others = (terms(model) for model in models)
    if any(_layout(other) != _layout(first) for other in others):
        raise ValueError("The models differ in their shapes.")
    xp = namespace(first.A)
    t = tree_map(lambda *x: xp.stack(x), *(with_rank(x, rank + 3) for x in (first, *others)))
    at_start = tree_map(lambda x: x[..., 0, :, :], (t.mean, t.start, t.diffuse))
    mean, start, diffuse = at_start
    b, d = tree_map(lambda x: x[..., 0, :], (t.b, t.d))
    return make_model(
        initial=make_gaussian(mean[..., 0, :], Noise(factor=start, cov=None), diffuse),
        transition=make_conditional(t.A, b, Noise(factor=t.process, cov=None)),
        observation=make_conditional(t.C, d, Noise(factor=t.sensor, cov=None)),
        names=models[0].names,
    )


class _BuiltMembers:
    """The `Members` of an objective's `build`, for parameters in units of `scale`."""

    rows_are_independent = False

    def __init__(self, objective: Objective, start: np.ndarray, scale: np.ndarray) -> None:
        self._objective = objective
        self._scale = scale
        source, self.y = matched(objective.source(start), objective.y, objective.method)
        self.largest_model = model_of(source)
        self._batch = batch_of(self.largest_model, y=self.y.shape[:-2])
        self.copies = math.prod(self._batch)

    def in_passes(self, series: np.ndarray) -> Iterator[np.ndarray]:
        yield np.arange(len(series))

    def build(self, params: np.ndarray, series: np.ndarray) -> Member:
        objective = self._objective
        models = [objective.model(row) for row in objective.clipped(params * self._scale)]
        return Member(model=_stacked(models, len(self._batch)), y=self.y, gaps=objective.gaps)


def _data_rounding(y: Array, value: float, entries: int, eps: float) -> float:
    """Return the rounding of y, in units of the innovations' spread that the `value` implies."""
    level = float(namespace(y).max(largest(finite_or_zero(y[..., None]))))
    spread = np.exp(-value / entries) / math.sqrt(2 * math.pi * math.e)
    return float(eps * max(1, level / spread))


def try_newton(
    objective: Objective, point: Evaluation, scale: np.ndarray, limit: int
) -> NewtonEnd | None:
    """Climb from a point by differences of values, or return None where those do not suit."""
    p = len(scale)
    if p > _MOST_PARAMETERS or objective.method != "auto" or backend(objective.y).compiles:
        return None
    members = _BuiltMembers(objective, point.params, scale)
    entries = objective.entries * members.copies // math.prod(members.y.shape[:-2])
    rounding = _data_rounding(members.y, point.value, entries, objective.eps)
    if not rounding < COARSEST_ROUNDING_FOR_VALUES:
        return None

    low, high = objective.bounds.T / scale
    none = np.zeros(p, bool)
    batch_objective = BatchObjective(
        members=members,
        coordinates=Box(np.full(p, Style.OPEN), low, high, is_root=none, is_capped=none),
        like=members.y,
        data_rounding=np.array([rounding]),
        entries=np.array([entries]),
        method=objective.method,
        has_poles=False,
        is_scale_free=lambda: False,
    )
    start = Starts(
        x=point.params[None] / scale, series=np.zeros(1, int), is_unbounded=np.zeros(1, bool)
    )
    end = maximise(
        batch_objective,
        start,
        typical=np.array([point.value]),
        limit=min(limit, _MOST_ITERATIONS),
        report=lambda searches: objective.on_evaluation(float(searches.value[0])),
        central_below=_NEARLY_DONE,
    )
    if end.status[0] == Status.DROPPED:
        return None

    cov = plain_covariance(batch_objective, end)
    if cov is not None:
        cov = cov[0] * np.outer(scale, scale)
        take_last_step(end, batch_objective)

    # A parameter on a bound must lie exactly on it, whatever the scale has done to its rounding.
    x = end.x[0]
    params = np.select([x <= low, x >= high], objective.bounds.T, objective.clipped(x * scale))
    reached = Evaluation(params=params, value=float(end.value[0]), slope=end.slope[0] / scale)
    objective.digit_risks[params.tobytes()] = float(end.digit_risk[0])
    return NewtonEnd(point=reached, iterations=int(end.iterations[0]), cov=cov)
