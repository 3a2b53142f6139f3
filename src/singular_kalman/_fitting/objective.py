"""The log-likelihood as a function of a parameter vector, with its first two derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Array, compiled, detach, leaves, namespace
from .._derivatives.adjoint import Adjoint
from .._estimation.solver import solve
from .._estimators import matched
from .._gaussians.inputs import Hold, unify
from .._linalg.matrices import constant, epsilon
from .._model.model import Model
from .._model.series import find_gaps
from .._model.terms import Terms, parameters
from .._reduction.reduced import Reduced, model_of

Build = Callable[[Array], Model | Reduced]
_NO_MODEL = (ValueError, ArithmeticError, np.linalg.LinAlgError)


@compiled
def _contract(gradient: Terms, upper: Terms, lower: Terms) -> Array:
    """Return ⟨gradient, upper − lower⟩. Entries that do not move do not count, even if NaN."""
    xp, pairs = namespace(gradient.A), zip(*map(leaves, (gradient, upper, lower)), strict=True)
    return sum(xp.sum(xp.where(a == b, constant(0.0, g), g * (a - b))) for g, a, b in pairs)


_parameters = compiled(parameters)


class Objective:
    """Evaluates a model family on one data set. Parameter vectors are NumPy's, for SciPy.

    Only `build` is differenced, which is cheap and asks nothing of it; the filter's part of
    the derivative is the adjoint.
    """

    def __init__(self, build: Build, y: Array, method: str, bounds: np.ndarray) -> None:
        self.build, self.y, self.method, self.bounds = build, y, method, bounds
        self.eps, self.gaps = epsilon(y), find_gaps(y, True)
        self.on_evaluation: Callable[[float], Any] = lambda value: None

    def source(self, params: np.ndarray) -> Model | Reduced:
        """Build a model; errors are the caller's."""
        built = self.build(constant(params.tolist(), self.y))
        if not isinstance(built, Model | Reduced):
            raise TypeError(
                f"build must return a Model, but returned {type(built).__name__}. "
                "End it with `return Model(initial, transition, observation)`."
            )
        return detach(built)

    def _arrays(self, params: np.ndarray) -> Terms | None:
        if np.any(params < self.bounds[:, 0]) or np.any(params > self.bounds[:, 1]):
            return None
        try:
            model = model_of(self.source(params))
        except _NO_MODEL:
            return None
        return _parameters(
            unify({"the model": (model, model._hold), "y": (self.y, Hold.DTYPE)})[0][0]
        )

    def evaluate(
        self, params: np.ndarray, scale: np.ndarray, central: bool
    ) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient. `scale` holds typical sizes."""
        source, y = matched(self.source(params), self.y, self.method)
        found = solve(source, y, Adjoint(frozenset(Terms._fields)), self.method, self.gaps)
        value, here = float(namespace(y).sum(found.log_likelihood)), _parameters(model_of(source))
        assert found.gradient is not None
        slope = np.full(len(params), math.nan)
        steps = self.eps ** (1 / 3 if central else 1 / 2) * (np.abs(params) + scale / 100)
        for i in range(len(params) if math.isfinite(value) else 0):
            ends: list[tuple[float, Terms]] = []
            for sign in (1, -1):
                moved = params.copy()
                moved[i] = self.rounded(params[i] + sign * steps[i])
                arrays = self._arrays(moved) if central or not ends else None
                if arrays is not None and _same_shapes(arrays, here):
                    ends.append((moved[i], arrays))
            (a, upper), (b, lower) = [*ends, *[(self.rounded(params[i]), here)] * 2][:2]
            slope[i] = 0.0 if a == b else float(_contract(found.gradient, upper, lower)) / (a - b)
        self.on_evaluation(value)
        return value, slope

    def rounded(self, x: float) -> float:
        """Return the value that `build` will see."""
        return float(np.float32(x)) if self.eps > 1e-10 else x

    def attempt(
        self, params: np.ndarray, scale: np.ndarray, central: bool = True
    ) -> tuple[float, np.ndarray] | None:
        """Evaluate, or return None where the parameters give no valid model."""
        if np.any(params < self.bounds[:, 0]) or np.any(params > self.bounds[:, 1]):
            return None
        try:
            with np.errstate(all="ignore"):
                value, slope = self.evaluate(params, scale, central)
        except _NO_MODEL:
            return None
        return (value, slope) if math.isfinite(value) and np.isfinite(slope).all() else None

    def information(
        self, params: np.ndarray, slope: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return minus the Hessian, and for each parameter about one standard error.

        Each step is adjusted to a small fraction of that error, so that units do not matter.
        """
        fraction = 4 * self.eps ** (1 / 5)
        steps, rows = self.eps ** (1 / 4) * (np.abs(params) + scale / 100), []
        for i, unit in enumerate(np.eye(len(params))):
            row = np.zeros(len(params))
            for remaining in reversed(range(5)):
                ends = [(s, self.attempt(params + s * unit, scale)) for s in (steps[i], -steps[i])]
                valid = [(s, end[1]) for s, end in ends if end is not None]
                if valid:
                    (a, upper), (b, lower) = [*valid, (0.0, slope)][:2]
                    row = (lower - upper) / (a - b)
                ratio = steps[i] * math.sqrt(abs(row[i])) / fraction if valid else 30.0
                if 0.03 < ratio < 10 or not remaining:
                    break
                steps[i] /= max(ratio, 0.1)
            rows.append(row)
        matrix = (np.array(rows) + np.array(rows).T) / 2
        return matrix, 1 / np.maximum(np.sqrt(np.abs(np.diag(matrix))), 0.03 * fraction / steps)


def _same_shapes(a: Terms, b: Terms) -> bool:
    return [x.shape for x in leaves(a)] == [x.shape for x in leaves(b)]
