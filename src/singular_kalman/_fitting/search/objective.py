"""The log-likelihood as a function of a parameter vector, with its first two derivatives."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from ..._backend import Array, all_true, compiled, detach, leaves, namespace, snapshot
from ..._data.rebuild import Span
from ..._inference.intake import matched, suited
from ..._inference.nonlinear.user_errors import unless_out_of_range
from ..._kalman.derivatives.adjoint import Adjoint
from ..._kalman.failures import require_pinned
from ..._kalman.passes.solution import Solution
from ..._kalman.reduction.reduced import Reduced, model_of
from ..._kalman.solver import solve_quietly
from ..._linalg.matrices import constant, epsilon, sum_to
from ..._model.gaussians.reading import Priority, unify
from ..._model.model import Model
from ..._model.series import find_gaps, steps_of
from ..._model.terms import Terms, parameters
from ..._tables.labels import Labels

T = TypeVar("T")
Build = Callable[[Array], Model | Reduced]


@dataclasses.dataclass
class Point:
    params: np.ndarray
    value: float
    slope: np.ndarray


def in_one_row(t: Terms) -> Array:
    xp = namespace(t.A)
    return xp.concat([xp.reshape(x, (-1,)) for x in leaves(t)])


@compiled
def _entries(model: Model) -> tuple[Terms, Array]:
    """Return the arrays that derivatives are taken in, and all their entries in one row."""
    arrays = parameters(model)
    return arrays, in_one_row(arrays)


@compiled
def _slopes(arrays: Terms, gradient: Terms) -> Array:
    """Sum the series' gradients into such a row. What was not computed is NaN."""
    fields = zip(vars(arrays).values(), vars(gradient).values(), strict=True)
    sums = [
        x if x is None else x * math.nan if g is None else sum_to(g, x.shape) for x, g in fields
    ]
    return in_one_row(Terms(*sums))


@compiled
def _contract(slopes: Array, upper: Array, lower: Array) -> Array:
    """Return ⟨slopes, upper − lower⟩. Entries that do not move do not count, even if NaN."""
    xp = namespace(slopes)
    return xp.sum(xp.where(upper == lower, constant(0.0, slopes), slopes * (upper - lower)))


class Objective:
    """Evaluates a model family on one data set. Parameter vectors are NumPy's, for SciPy.

    Only `build` is differenced, which is cheap and asks nothing of it; the filter's part of
    the derivative is the adjoint, in those arrays that some parameter has been seen to move.
    """

    def __init__(
        self, build: Build, y: Array, method: str, bounds: np.ndarray, labels: Labels | None
    ) -> None:
        self.span = Span(steps_of(y), labels)
        self.build, self.y, self.method, self.bounds = build, y, method, bounds
        self.eps, self.gaps = epsilon(y), find_gaps(y, True)
        self.entries = int(namespace(y).count_nonzero(~namespace(y).isnan(y)))
        self.moves: list[frozenset[str]] = [frozenset()] * len(bounds)
        """For each parameter, the arrays that it has been seen to move."""
        self.repeats: int | None = None
        """How many entries the start leaves out as repeats."""
        self.digit_risks: dict[bytes, float] = {}
        """The strain on the digits at each point so far."""
        self.shear, self.anchor = np.zeros((len(bounds),) * 2), np.zeros(len(bounds))
        """The search's own coordinates; see `natural`."""
        self.on_evaluation: Callable[[float], Any] = lambda value: None

    def natural(self, params: np.ndarray) -> np.ndarray:
        """Return the parameters of `build`, in which a mean may follow the others along a ridge."""
        return params + self.shear @ (params - self.anchor)

    def source(self, params: np.ndarray) -> Model | Reduced:
        """Build a model that suits the steps of y; errors are the caller's."""
        return suited(self.built(params), self.span)

    def built(self, params: np.ndarray) -> Model | Reduced:
        built = self.build(constant(self.natural(params).tolist(), self.y))
        if not isinstance(built, Model | Reduced):
            raise TypeError(
                f"build must return a Model, but returned {type(built).__name__}. "
                + getattr(
                    built,
                    "_remedy",
                    "End it with `return Model(initial, transition, observation)`.",
                )
            )
        return detach(snapshot(built))

    def _within_bounds(self, params: np.ndarray) -> bool:
        return not ((params < self.bounds[:, 0]) | (params > self.bounds[:, 1])).any()

    def _if_valid(self, function: Callable[[np.ndarray], T], params: np.ndarray) -> T | None:
        """Return None where the parameters give no valid model."""
        if not self._within_bounds(params):
            return None
        with np.errstate(all="ignore"):
            return unless_out_of_range(function, params)

    def _linear(self, model: Model) -> Model:
        return model

    def arrays(self, params: np.ndarray) -> tuple[Terms, Array] | None:
        model = self._if_valid(lambda x: self._linear(model_of(self.source(x))), params)
        if model is None:
            return None
        return _entries(
            unify({"the model": (model, model._priority), "y": (self.y, Priority.DTYPE)})[0][0]
        )

    def neighbours(
        self,
        params: np.ndarray,
        scale: np.ndarray,
        central: bool,
        here: tuple[Terms, Array],
        which: Iterable[int] | None = None,
    ) -> Iterator[tuple[float, tuple[Terms, Array], tuple[Terms, Array]]]:
        """Yield for each parameter a small distance, and the arrays at its two ends."""
        # Rounding grows with a parameter's size, or that of a mean that follows it. Curvature
        # may show within its scale.
        size, order = np.abs(params) + scale / 100, 1 / 3 if central else 1 / 2
        dragged = scale * ((np.abs(params) / scale) @ (self.shear != 0))
        steps = (self.eps * (size + dragged)) ** order * np.minimum(size + dragged, scale) ** (
            1 - order
        )
        steps = np.maximum(steps, 4 * self.eps * size)
        shapes = [x.shape for x in leaves(here[0])]
        for i in range(len(params)) if which is None else which:
            ends: list[tuple[float, tuple[Terms, Array]]] = []
            for sign in (1, -1):
                moved = params.copy()
                moved[i] = self.rounded(params[i] + sign * steps[i])
                found = self.arrays(moved) if central or not ends else None
                if found is not None and [x.shape for x in leaves(found[0])] == shapes:
                    ends.append((moved[i], found))
            (a, upper), (b, lower) = [*ends, *[(self.rounded(params[i]), here)] * 2][:2]
            yield a - b, upper, lower

    def _notice_moves(
        self, params: np.ndarray, scale: np.ndarray, central: bool, here: tuple[Terms, Array]
    ) -> bool:
        """Add to `moves` the arrays that the parameters move here, and tell if any is new."""
        before = self.moving
        for i, (_, (upper, _), (lower, _)) in enumerate(
            self.neighbours(params, scale, central, here)
        ):
            pairs = ((name, x, getattr(lower, name)) for name, x in vars(upper).items())
            self.moves[i] |= {
                name for name, a, b in pairs if a is not None and not all_true(a == b)
            }
        return self.moving != before

    @property
    def moving(self) -> frozenset[str]:
        return frozenset().union(*self.moves)

    def _accept(self, params: np.ndarray, found: Solution, model: Model, y: Array) -> float:
        """Check a solution, note its strain, and return its log-likelihood."""
        require_pinned(found, model, every_series=True)
        repeats = found.count_repeats(y[..., None, :])
        self.repeats = repeats if self.repeats is None else self.repeats
        if repeats > self.repeats:  # densities of different entries cannot be compared
            raise ValueError("These parameters make entries of y repeat others.")
        self.digit_risks[params.tobytes()] = found.greatest_digit_risk()
        return float(namespace(y).sum(found.log_likelihood))

    def evaluate(
        self, params: np.ndarray, scale: np.ndarray, central: bool
    ) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient. `scale` holds typical sizes."""
        source, y = matched(self.source(params), self.y, self.method)
        here = _entries(model_of(source))
        if not self.moving:
            self._notice_moves(params, scale, False, here)
        found = solve_quietly(source, y, Adjoint(self.moving), self.method, self.gaps)
        value, slope = (
            self._accept(params, found, model_of(source), y),
            np.full(len(params), math.nan),
        )
        if math.isfinite(value):
            assert found.gradient is not None
            slopes = _slopes(here[0], found.gradient)
            for i, (distance, upper, lower) in enumerate(
                self.neighbours(params, scale, central, here)
            ):
                slope[i] = distance and float(_contract(slopes, upper[1], lower[1])) / distance
            if np.isnan(slope).any() and self._notice_moves(params, scale, central, here):
                return self.evaluate(params, scale, central)
        self.on_evaluation(value)
        return value, slope

    def rounded(self, x: float) -> float:
        """Return the value that `build` will see."""
        return float(np.float32(x)) if self.eps > 1e-10 else x

    def attempt(
        self, params: np.ndarray, scale: np.ndarray, central: bool = True
    ) -> tuple[float, np.ndarray] | None:
        """Evaluate, or return None where the parameters give no valid model."""
        found = self._if_valid(lambda x: self.evaluate(x, scale, central), params)
        return found if found and math.isfinite(found[0]) and np.isfinite(found[1]).all() else None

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
