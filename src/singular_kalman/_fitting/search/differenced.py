"""The objective of a nonlinear model, whose whole likelihood is differenced.

Its functions may close over the parameters in any way, and these also move the points of
linearisation, which the adjoint of the linear model would miss.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..._backend import all_true
from ..._inference.intake import matched
from ..._inference.nonlinear.linearised import Use, at_the_mean, linearised
from ..._kalman.reduction.reduced import model_of
from ..._kalman.solver import solve_quietly
from ..._kalman.tasks import Entries
from ..._model.model import Model, is_linear
from ..starts.rescale import MEANS, NOISES, centred, move_only
from .objective import Objective, Point

Ends = list[tuple[int, float]]


class Differenced(Objective):
    def _linear(self, model: Model) -> Model:
        """This only shows which kind of array each parameter moves, and sizes the noises."""
        return at_the_mean(model_of(matched(model, self.y, self.method)[0]))

    def _sort_parameters(self, params: np.ndarray, scale: np.ndarray) -> None:
        """Fill `moves`. A matrix from differences moves a little with anything."""
        here = self.arrays(params)
        for i, step in enumerate(np.diag(scale / 64)):
            if here and (there := self.arrays(params + step) or self.arrays(params - step)):
                for name, a in vars(here[0]).items():
                    b, share = getattr(there[0], name), self.eps ** (1 / 4) * (name in ("A", "C"))
                    if a is not None and not (
                        a.shape == b.shape and all_true(abs(a - b) <= share * abs(a))
                    ):
                        self.moves[i] |= {name}

    def _value(self, params: np.ndarray) -> float:
        source, y = matched(self.source(params), self.y, self.method)
        model = model_of(source)
        if not is_linear(model):
            model = linearised(model, y, Use.SEARCH, self.method, self.gaps).model
        found = solve_quietly(model, y, Entries(), self.method, self.gaps)
        return self._accept(params, found, model, y)

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood alone, or NaN where there is no valid model."""
        value = self._if_valid(self._value, params)
        return math.nan if value is None else value

    def evaluate(
        self, params: np.ndarray, scale: np.ndarray, central: bool
    ) -> tuple[float, np.ndarray]:
        """The steps are long, since rough Jacobians cost the likelihood a third of its digits."""
        value, slope = self._value(params), np.full(len(params), math.nan)
        steps = np.maximum(
            self.eps ** (1 / 4 if central else 0.4) * scale, 64 * self.eps * np.abs(params)
        )
        for i in range(len(params) * math.isfinite(value)):
            ends: list[tuple[float, float]] = []
            for sign in (1, -1):
                moved = params.copy()
                moved[i] = self.rounded(params[i] + sign * steps[i])
                if (central or not ends) and math.isfinite(found := self.value(moved)):
                    ends.append((moved[i], found))
            (a, upper), (b, lower) = [*ends, *[(self.rounded(params[i]), value)] * 2][:2]
            slope[i] = (upper - lower) / (a - b) if ends else 0.0
        self.on_evaluation(value)
        return value, slope

    def _bend(self, params: np.ndarray, here: float, step: np.ndarray) -> tuple[float, Ends]:
        """Return minus the second derivative along a step, and the two points that it came from."""
        ends = [(k, self.value(params + k * step)) for k in (1, -1)]
        if len(ends := [end for end in ends if math.isfinite(end[1])]) == 1:  # beside a bound
            ends.append((2 * ends[0][0], self.value(params + 2 * ends[0][0] * step)))
        if not ends or not math.isfinite(ends[1][1]):
            return math.nan, []
        (a, upper), (b, lower) = ends
        return 2 * ((lower - here) / b - (upper - here) / a) / (a - b), ends

    def information(
        self, params: np.ndarray, slope: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take second differences, in a quarter of the evaluations that differenced slopes need."""
        fraction, p, here = self.eps ** (1 / 9), len(params), self.value(params)
        steps, bends, ends = np.diag(fraction * scale / 8), np.zeros((p, p)), []
        for i in range(p):
            for remaining in reversed(range(6)):
                bend, found = self._bend(params, here, steps[i])
                ratio = math.sqrt(abs(bend)) / fraction if found else 30.0
                if 1 / 4 < ratio < 4 or not remaining:
                    break
                steps[i] /= max(ratio, 0.1)
            bends[i, i] = bend if found else 0.0
            ends.append(found)
        for i, j in itertools.combinations(range(p), 2):
            corners = [
                (one + other - here - self.value(params + a * steps[i] + b * steps[j])) / (a * b)
                for (a, one), (b, other) in zip(ends[i], ends[j], strict=False)
            ]
            corners = list(filter(math.isfinite, corners))
            bends[i, j] = bends[j, i] = sum(corners) / max(1, len(corners))
        sizes = np.diag(steps)
        errors = sizes / np.maximum(np.sqrt(np.abs(np.diag(bends))), 0.03 * fraction)
        return bends / np.outer(sizes, sizes), errors

    def in_units(self, point: Point, scale: np.ndarray) -> tuple[Point, np.ndarray]:
        """Bring each noise to its order of magnitude by values alone, and then move the means.

        The functions fix the states' units, so the noises have no common scale. The sensors come
        first: a filter that trusts them far too much loses track, and has no usable slope.
        """
        self._sort_parameters(point.params, scale)
        noises = np.flatnonzero(move_only(self, NOISES) & (point.params != 0))
        means, params, best = np.flatnonzero(move_only(self, MEANS)), point.params, point.value
        for i in sorted(noises, key=lambda i: "sensor" not in self.moves[i]):
            for factor in (16, 1 / 16):
                stride = np.where(np.arange(len(params)) == i, factor, 1)
                while (value := self.value(params * stride)) > best + self.entries / 8:
                    params, best = params * stride, value
        scale = np.where(params == point.params, scale, np.abs(params))
        if len(means):
            scale[means] = self.information(params, point.slope, scale)[1][means] * math.sqrt(
                self.entries
            )
        if (best > point.value or len(means)) and (found := self.attempt(params, scale)):
            point = Point(params, *found)
        return centred(self, point, scale, means)[0] if len(means) else point, scale
