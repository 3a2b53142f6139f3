"""The objective of a nonlinear model, whose whole likelihood is differenced.

A model of counts or with heavy tails is treated alike, with its stand-ins for the linearisation.

The model's functions may close over the parameters in any way. The parameters also move the points
of linearisation, which the adjoint of the linear model would miss. So each derivative here is a
difference of log-likelihoods, and each of those takes a run of the nonlinear filter.

The steps are long, since Jacobians from differences cost the likelihood a third of its digits. The
constants are empirical.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._backend import Array, all_true, namespace
from ..._inference.intake import matched
from ..._inference.nonlinear.linearised import Use, at_the_mean, linearised
from ..._inference.reweighting.approximation import approximate
from ..._inference.reweighting.loop import Estimator
from ..._kalman.reduction.reduced import model_of
from ..._kalman.solver import solve_quietly
from ..._kalman.tasks import Entries
from ..._linalg import tolerances
from ..._model.model import Model, is_linear, laws_of
from ..starts.rescale import MEANS, NOISES, best_means, move_only
from .objective import (
    LEAST_DIVISOR,
    LEAST_RATIO,
    RATIO_IF_INVALID,
    Evaluation,
    Objective,
    ends_of_difference,
)

_LEAST_STEP_IN_ROUNDINGS = 64
"""A step is at least so many roundings of its parameter, so that the parameter does change."""

_PROBE_SHARE = 1 / 64
"""To see which arrays a parameter moves, it is changed by this share of its scale."""

_FIRST_HESSIAN_STEP = 1 / 8
"""Until a standard error has been measured, it is taken to be this share of the scale."""

_HESSIAN_TRIES = 6
"""The most steps that are tried for a second derivative. Each costs two or three likelihoods."""

_RATIO_RANGE = 4
"""The step of a second difference is kept once it is within this factor of its target."""

_NOISE_FACTOR = 16
"""A noise's parameter is multiplied or divided by this, until it has its order of magnitude."""

_LEAST_GAIN_PER_ENTRY = 1 / 8
"""Such a change is made only if it gains this much for each entry of y. Less is for the search."""


class _Neighbour(NamedTuple):
    """The log-likelihood at some steps from a point, along one parameter."""

    steps: int
    """±1, or ±2 beside a bound."""
    value: float


class Differenced(Objective):
    """An `Objective` whose derivatives are differences of its values."""

    def _linear(self, model: Model) -> Model:
        """Linearise at the mean. That serves only to show which arrays each parameter moves."""
        source, _ = matched(model, self.y, self.method)
        matched_model = model_of(source)
        return matched_model if is_linear(matched_model) else at_the_mean(matched_model)

    # The value and its derivatives.

    def _value(self, params: np.ndarray) -> float:
        """Return the log-likelihood, or raise if there is no valid model."""
        source, y = matched(self.source(params), self.y, self.method)
        model = model_of(source)
        if laws_of(model) is not None:
            # The start must show what is wrong. Any later point only needs to be refused.
            estimator = Estimator(
                is_filter=False, method=self.method, gaps=self.gaps, labels=self.span.labels
            )
            found = approximate(
                model, y, estimator, for_states=False, is_quiet=self.repeats is not None
            )
            solution = solve_quietly(found.model, found.y, Entries(), self.method, found.gaps)
            correction = float(namespace(y).sum(found.original.total_correction))
            return self._accept(params, solution, model, found.y) + correction
        if not is_linear(model):
            model = linearised(model, y, Use.SEARCH, self.method, self.gaps).model
        solution = solve_quietly(model, y, Entries(), self.method, self.gaps)
        return self._accept(params, solution, model, y)

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood alone, or NaN where there is no valid model."""
        value = self._if_valid(self._value, params)
        if value is None:
            return math.nan
        return value

    def evaluate(
        self, params: np.ndarray, scale: np.ndarray, central: bool
    ) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, or raise if there is no valid model."""
        value = self._value(params)
        if central:
            share = self.eps**tolerances.NONLINEAR_FIT_CENTRAL_STEP
        else:
            share = self.eps**tolerances.NONLINEAR_FIT_ONE_SIDED_STEP
        steps = np.maximum(share * scale, _LEAST_STEP_IN_ROUNDINGS * self.eps * np.abs(params))

        slope = np.full(len(params), math.nan)
        if math.isfinite(value):
            for i, step in enumerate(steps):
                slope[i] = self._slope(params, value, i, step, central)
        self.on_evaluation(value)
        return value, slope

    def _slope(self, params: np.ndarray, here: float, i: int, step: float, central: bool) -> float:
        """Return the derivative in parameter i, or 0 if neither neighbour has a likelihood.

        `here` is the log-likelihood at `params`.
        """
        neighbours: list[tuple[float, float]] = []
        for sign in (1, -1):
            moved = params.copy()
            moved[i] = self.rounded(params[i] + sign * step)
            value = self.value(moved)
            if math.isfinite(value):
                neighbours.append((moved[i], value))
                if not central:
                    break
        if not neighbours:
            return 0.0
        (a, upper), (b, lower) = ends_of_difference(neighbours, (self.rounded(params[i]), here))
        return (upper - lower) / (a - b)

    def _two_neighbours(self, params: np.ndarray, step: np.ndarray) -> list[_Neighbour]:
        """Return two neighbours along a step that have a likelihood, or else none.

        They lie on both sides, or beside a bound at one and two steps on the same side.
        """
        neighbours = []
        for sign in (1, -1):
            value = self.value(params + sign * step)
            if math.isfinite(value):
                neighbours.append(_Neighbour(steps=sign, value=value))
        if len(neighbours) == 1:
            steps = 2 * neighbours[0].steps
            value = self.value(params + steps * step)
            if not math.isfinite(value):
                return []
            neighbours.append(_Neighbour(steps=steps, value=value))
        return neighbours

    def information(self, point: Evaluation, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return minus the Hessian, (p, p), and each parameter's error given the others."""
        return self._second_differences(point.params, scale)

    def _second_differences(
        self, params: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return minus the Hessian and the standard errors, from values alone.

        Second differences need a quarter of the evaluations that differences of slopes would.
        With ℓ(a, b) the log-likelihood at a steps along parameter i and b steps along j, the
        entries per step are

            (i, i):  2 ((ℓ(a′, 0) − ℓ(0, 0)) / a′ − (ℓ(a, 0) − ℓ(0, 0)) / a) / (a − a′),
            (i, j):  (ℓ(a, 0) + ℓ(0, b) − ℓ(0, 0) − ℓ(a, b)) / (a b),

        where a and a′ are the two neighbours along i. Each step is adjusted to a share of the
        standard error, as in `Objective.information`.
        """
        p = len(params)
        here = self.value(params)
        target = self.eps**tolerances.NONLINEAR_FIT_HESSIAN_STEP
        steps = np.diag(target * scale * _FIRST_HESSIAN_STEP)
        per_step = np.zeros((p, p))

        neighbours = []
        for i in range(p):
            for tries in range(1, _HESSIAN_TRIES + 1):
                pair = self._two_neighbours(params, steps[i])
                if pair:
                    (a, upper), (b, lower) = pair
                    curvature = 2 * ((lower - here) / b - (upper - here) / a) / (a - b)
                    ratio = math.sqrt(abs(curvature)) / target
                else:
                    curvature = 0.0
                    ratio = RATIO_IF_INVALID
                if 1 / _RATIO_RANGE < ratio < _RATIO_RANGE or tries == _HESSIAN_TRIES:
                    break
                steps[i] /= max(ratio, LEAST_DIVISOR)
            per_step[i, i] = curvature
            neighbours.append(pair)

        # A mixed derivative is the mean over two corners, or over those that have a likelihood.
        for i, j in itertools.combinations(range(p), 2):
            estimates = []
            for (a, along_i), (b, along_j) in zip(neighbours[i], neighbours[j], strict=False):
                corner = self.value(params + a * steps[i] + b * steps[j])
                estimate = (along_i + along_j - here - corner) / (a * b)
                if math.isfinite(estimate):
                    estimates.append(estimate)
            per_step[i, j] = sum(estimates) / max(1, len(estimates))
            per_step[j, i] = per_step[i, j]

        lengths = np.diag(steps)
        errors = lengths / np.maximum(np.sqrt(np.abs(np.diag(per_step))), LEAST_RATIO * target)
        return per_step / np.outer(lengths, lengths), errors

    # Moving the start to the data's units.

    def _has_changed(self, name: str, before: Array, after: Array) -> bool:
        """Tell whether the array of `Terms` with this name has changed.

        A Jacobian from differences changes a little with anything, which does not count.
        """
        allowed = 0.0
        if name in ("A", "C"):
            allowed = self.eps**tolerances.NONLINEAR_FIT_MATRIX_CHANGE
        if before.shape != after.shape:
            return True
        return not all_true(abs(before - after) <= allowed * abs(before))

    def _find_moves(self, params: np.ndarray, scale: np.ndarray) -> None:
        """Fill `moves` with the arrays of the linearised model that each parameter moves."""
        here = self.arrays(params)
        if here is None:
            return
        for i, step in enumerate(np.diag(scale * _PROBE_SHARE)):
            there = self.arrays(params + step)
            if there is None:
                there = self.arrays(params - step)
            if there is None:
                continue
            for name, before in vars(here.terms).items():
                after = getattr(there.terms, name)
                if before is not None and self._has_changed(name, before, after):
                    self.moves[i] |= {name}

    def _rescale_noises(self, point: Evaluation) -> tuple[np.ndarray, float]:
        """Bring each noise to its order of magnitude, and return the parameters and their value.

        The functions fix the states' units, so the noises have no common scale. The sensors come
        first: a filter that trusts them far too much loses track, and has no usable slope.
        """
        params = point.params
        best = point.value
        least_gain = self.entries * _LEAST_GAIN_PER_ENTRY
        noises = np.flatnonzero(move_only(self, NOISES) & (params != 0))
        for i in sorted(noises, key=lambda i: "sensor" not in self.moves[i]):
            for factor in (_NOISE_FACTOR, 1 / _NOISE_FACTOR):
                factors = np.where(np.arange(len(params)) == i, factor, 1)
                value = self.value(params * factors)
                while value > best + least_gain:
                    params = params * factors
                    best = value
                    value = self.value(params * factors)
        return params, best

    def in_units(self, point: Evaluation, scale: np.ndarray) -> tuple[Evaluation, np.ndarray]:
        """Return a start that is no worse, and typical sizes for its parameters.

        This takes the place of `in_units_of_the_data`. The noises are rescaled by values alone,
        and then the means are moved to their best values.
        """
        self._find_moves(point.params, scale)
        params, value = self._rescale_noises(point)
        scale = np.where(params == point.params, scale, np.abs(params))

        means = np.flatnonzero(move_only(self, MEANS))
        if len(means):
            _, errors = self._second_differences(params, scale)
            scale[means] = errors[means] * math.sqrt(self.entries)
        if value > point.value or len(means):
            rescaled = self.attempt(params, scale)
            if rescaled is not None:
                point = rescaled
        if len(means):
            point, _ = best_means(self, point, scale, means)
        return point, scale
