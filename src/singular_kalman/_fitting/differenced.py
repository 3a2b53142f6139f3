"""The objective of a nonlinear model, whose whole likelihood is differenced.

Its functions may close over the parameters in any way, and these also move the points of
linearisation, which the adjoint of the linear model would miss.
"""

from __future__ import annotations

import math

import numpy as np

from .._estimation.solver import solve_quietly
from .._estimation.tasks import Entries
from .._estimators import matched
from .._model.model import Model
from .._nonlinear.linearised import Use, at_the_mean, linearised
from .._reduction.reduced import model_of
from .objective import Objective


class Differenced(Objective):
    def _linear(self, model: Model) -> Model:
        """This only shows which kind of array each parameter moves, and sizes the noises."""
        return at_the_mean(model_of(matched(model, self.y, self.method)[0]))

    def _value(self, params: np.ndarray) -> float:
        source, y = matched(self.source(params), self.y, self.method)
        model = model_of(source)
        if not model._is_linear:
            model = linearised(model, y, Use.SEARCH, self.method, self.gaps).model
        found = solve_quietly(model, y, Entries(), self.method, self.gaps)
        return self._accept(params, found, model, y)

    def _value_if_valid(self, params: np.ndarray) -> float:
        value = self._if_valid(self._value, params)
        return math.nan if value is None else value

    def evaluate(
        self, params: np.ndarray, scale: np.ndarray, central: bool
    ) -> tuple[float, np.ndarray]:
        """The steps are long, since rough Jacobians cost the likelihood a third of its digits."""
        value, slope = self._value(params), np.full(len(params), math.nan)
        if not self.moving and (here := self.arrays(params)) is not None:
            self._notice_moves(params, scale, False, here)
        steps = np.maximum(
            self.eps ** (1 / 4 if central else 0.4) * scale, 64 * self.eps * np.abs(params)
        )
        for i in range(len(params) * math.isfinite(value)):
            ends: list[tuple[float, float]] = []
            for sign in (1, -1):
                moved = params.copy()
                moved[i] = self.rounded(params[i] + sign * steps[i])
                if (central or not ends) and math.isfinite(found := self._value_if_valid(moved)):
                    ends.append((moved[i], found))
            (a, upper), (b, lower) = [*ends, *[(self.rounded(params[i]), value)] * 2][:2]
            slope[i] = (upper - lower) / (a - b) if ends else 0.0
        self.on_evaluation(value)
        return value, slope
