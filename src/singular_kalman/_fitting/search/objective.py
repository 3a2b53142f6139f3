"""The log-likelihood as a function of a parameter vector, with its first two derivatives.

This is what `fit` maximises for a linear model. The user's function `build` maps the parameters to
a model, and nothing is asked of it but values. So the gradient is taken in two parts,

    ∂ℓ/∂θᵢ = ⟨∂ℓ/∂arrays, ∂arrays/∂θᵢ⟩,

where the *arrays* are the model's `Terms`, with covariances for the noises. The adjoint gives the
first part exactly, in one pass of the filter. The second is a difference of `build`, which needs no
filter and so is cheap. The Hessian is a difference of gradients.

A parameter *moves* an array if that array changes with it. A `scale` holds a typical size for each
parameter, from which the steps of the differences are made.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._backend import Array, all_true, compiled, detach, leaves, namespace
from ..._data.span import Span
from ..._inference.intake import matched, suited
from ..._inference.nonlinear.user_errors import unless_out_of_range
from ..._kalman.derivatives.adjoint import Adjoint
from ..._kalman.failures import require_pinned
from ..._kalman.passes.solution import Solution
from ..._kalman.reduction.reduced import Reduced, model_of
from ..._kalman.solver import solve_quietly
from ..._linalg import tolerances
from ..._linalg.matrices import constant, epsilon, sum_to
from ..._model.gaussians.reading import Priority, unify
from ..._model.model import Model, snapshot_of
from ..._model.series import find_gaps, steps_of
from ..._model.terms import Terms, parameters
from ..._tables.labels import Labels

T = TypeVar("T")

Build = Callable[[Array], Model | Reduced]
"""The user's function from a parameter vector to a model."""

_BETWEEN_PRECISIONS = 1e-10
"""The ε of float64 is below this, and that of float32 above."""

_SCALE_OVER_LEAST_SIZE = 100
"""For the steps of differences, a parameter at zero is taken to be its scale over this."""

_LEAST_STEP_IN_ROUNDINGS = 4
"""A step is at least so many roundings of its parameter, so that the parameter does change."""

# The step of a row of the Hessian is adjusted until it is near its target, a small share of the
# parameter's standard error. A *ratio* is the step over that target. The values are empirical.

_HESSIAN_STEP_FACTOR = 4
"""The target is this many times ε**FIT_HESSIAN_STEP standard errors."""

_HESSIAN_TRIES = 5
"""The most steps that are tried for one row. Each costs two gradients."""

_LARGEST_RATIO = 10
"""A step with a larger ratio is shortened."""

LEAST_RATIO = 0.03
"""A step with a smaller ratio is lengthened. If the ratio stays below this, the curvature is too
small to be measured, and the standard error is capped at what this ratio would give."""

RATIO_IF_INVALID = 30.0
"""A step that finds no valid model on either side is shortened so many times."""

LEAST_DIVISOR = 0.1
"""A step is divided by its ratio, or by this if that is more. So it grows tenfold at most."""


@dataclasses.dataclass
class Evaluation:
    """A point of the search: a parameter vector, with the objective's value and slope there."""

    params: np.ndarray
    """(p,). They are in the search's coordinates; see `Objective.natural`."""
    value: float
    """The log-likelihood."""
    slope: np.ndarray
    """(p,). Its gradient."""


class ModelArrays(NamedTuple):
    """The arrays of one model, in which derivatives are taken."""

    terms: Terms
    row: Array
    """All their entries in one vector."""


class Secant(NamedTuple):
    """The model's arrays at two nearby values of one parameter."""

    distance: float
    """The parameter at `upper` minus that at `lower`. It is 0 if no neighbour is valid."""
    upper: ModelArrays
    lower: ModelArrays


def in_one_row(t: Terms) -> Array:
    """Return all entries of the arrays as one vector."""
    xp = namespace(t.A)
    return xp.concat([xp.reshape(x, (-1,)) for x in leaves(t)])


def ends_of_difference(neighbours: list[T], centre: T) -> tuple[T, T]:
    """Return the two points of a difference, given the valid ones among two neighbours.

    Two neighbours make a central difference, and one makes a one-sided difference with the centre.
    With none, both points are the centre.
    """
    if len(neighbours) == 2:
        return neighbours[0], neighbours[1]
    if neighbours:
        return neighbours[0], centre
    return centre, centre


@compiled
def _terms_and_row(model: Model) -> tuple[Terms, Array]:
    terms = parameters(model)
    return terms, in_one_row(terms)


def _arrays_of(model: Model) -> ModelArrays:
    terms, row = _terms_and_row(model)
    return ModelArrays(terms=terms, row=row)


@compiled
def _gradient_row(terms: Terms, gradient: Terms) -> Array:
    """Sum the gradient over the series, and lay it out as `in_one_row` lays out `terms`.

    The entries of an array whose gradient was not computed are NaN.
    """
    sums: dict[str, Array | None] = {}
    for name, array in vars(terms).items():
        slope = getattr(gradient, name)
        if array is None:
            sums[name] = None
        elif slope is None:
            sums[name] = array * math.nan
        else:
            sums[name] = sum_to(slope, array.shape)
    return in_one_row(Terms(**sums))


@compiled
def _change_of_value(gradient: Array, upper: Array, lower: Array) -> Array:
    """Return ⟨gradient, upper − lower⟩. Entries that do not move do not count, even if NaN."""
    xp = namespace(gradient)
    return xp.sum(xp.where(upper == lower, constant(0.0, gradient), gradient * (upper - lower)))


def built_from(build: Build, params: np.ndarray, like: Array) -> Model | Reduced:
    """Call the user's `build`, and return its model without derivatives."""
    built = build(constant(params.tolist(), like))
    if not isinstance(built, Model | Reduced):
        remedy = "End it with `return Model(initial, transition, observation)`."
        raise TypeError(
            f"build must return a Model, but returned {type(built).__name__}. "
            f"{getattr(built, '_remedy', remedy)}"
        )
    return detach(snapshot_of(built) if isinstance(built, Model) else built)


class Objective:
    """The log-likelihood of one data set under the models that `build` makes.

    Parameter vectors are NumPy's, for SciPy, whatever the framework of y. `bounds` is (p, 2), with
    each parameter's lower and upper bound.
    """

    def __init__(
        self, build: Build, y: Array, method: str, bounds: np.ndarray, labels: Labels | None
    ) -> None:
        xp = namespace(y)
        p = len(bounds)
        self.build = build
        self.y = y
        self.method = method
        self.bounds = bounds
        self.span = Span(length=steps_of(y), labels=labels)
        self.eps = epsilon(y)
        self.gaps = find_gaps(y, True)
        self.entries = int(xp.count_nonzero(~xp.isnan(y)))
        """How many entries of y are observed."""
        self.moves: list[frozenset[str]] = [frozenset()] * p
        """For each parameter, the names of the arrays that it has been seen to move."""
        self.repeats: int | None = None
        """How many entries of y the start leaves out as redundant."""
        self.digit_risks: dict[bytes, float] = {}
        """The filter's code for why digits may be lost, by the bytes of each vector so far."""
        self.shear = np.zeros((p, p))
        self.shear_origin = np.zeros(p)
        """These two define the search's coordinates; see `natural`."""
        self.on_evaluation: Callable[[float], Any] = lambda value: None
        """It is called with the log-likelihood after each gradient, for a progress bar."""

    @property
    def is_single_precision(self) -> bool:
        return self.eps > _BETWEEN_PRECISIONS

    @property
    def moving(self) -> frozenset[str]:
        """The names of the arrays that any parameter has been seen to move."""
        return frozenset().union(*self.moves)

    # From parameters to a model.

    def natural(self, params: np.ndarray) -> np.ndarray:
        """Map the search's coordinates to the parameters of `build`.

        They are the same unless `starts/rescale.py` has set a shear, which lets a mean follow the
        other parameters along a ridge.
        """
        return params + self.shear @ (params - self.shear_origin)

    def rounded(self, x: float) -> float:
        """Return a parameter as `build` will see it, in the dtype of y."""
        if self.is_single_precision:
            return float(np.float32(x))
        return x

    def clipped(self, params: np.ndarray) -> np.ndarray:
        """Return the nearest parameters within the bounds."""
        return np.clip(params, self.bounds[:, 0], self.bounds[:, 1])

    def built(self, params: np.ndarray) -> Model | Reduced:
        """Return a snapshot of the model that `build` makes, without derivatives."""
        return built_from(self.build, self.natural(params), self.y)

    def source(self, params: np.ndarray) -> Model | Reduced:
        """Build the model for the steps of y. Any error is left to the caller."""
        return suited(self.built(params), self.span)

    def model(self, params: np.ndarray) -> Model:
        """Return the linear model for the steps of y, in their dtype. Errors are the caller's."""
        model = self._linear(model_of(self.source(params)))
        named = {"the model": (model, model._priority), "y": (self.y, Priority.DTYPE)}
        (unified, _), _ = unify(named)
        return unified

    def arrays(self, params: np.ndarray) -> ModelArrays | None:
        """Return the model's arrays in the dtype of y, or None where there is no valid model."""
        model = self._if_valid(self.model, params)
        return None if model is None else _arrays_of(model)

    def _linear(self, model: Model) -> Model:
        """Return the linear model whose arrays stand for `model`, which here is linear itself."""
        return model

    def _if_valid(self, function: Callable[[np.ndarray], T], params: np.ndarray) -> T | None:
        """Return function(params), or None if they are out of bounds or give no valid model."""
        outside = (params < self.bounds[:, 0]) | (params > self.bounds[:, 1])
        if outside.any():
            return None
        with np.errstate(all="ignore"):
            return unless_out_of_range(function, params)

    # Differences of the model's arrays.

    def _difference_steps(self, params: np.ndarray, scale: np.ndarray, central: bool) -> np.ndarray:
        """Return each parameter's step, which balances rounding against curvature.

        Rounding grows with the parameter's size, and with that of any mean that follows it.
        Curvature may show within the parameter's size or its scale, whichever is less.
        """
        order = tolerances.FIT_CENTRAL_STEP if central else tolerances.FIT_ONE_SIDED_STEP
        own_size = np.abs(params) + scale / _SCALE_OVER_LEAST_SIZE
        size_of_followers = scale * ((np.abs(params) / scale) @ (self.shear != 0))
        size = own_size + size_of_followers
        steps = (self.eps * size) ** order * np.minimum(size, scale) ** (1 - order)
        return np.maximum(steps, _LEAST_STEP_IN_ROUNDINGS * self.eps * own_size)

    def secants(
        self,
        params: np.ndarray,
        scale: np.ndarray,
        central: bool,
        here: ModelArrays,
        which: Iterable[int] | None = None,
    ) -> Iterator[Secant]:
        """Yield a secant for each parameter, or for those in `which`.

        `here` holds the arrays at `params`. A neighbour is passed over if it has no valid model,
        or if its arrays have other shapes.
        """
        steps = self._difference_steps(params, scale, central)
        shapes = [x.shape for x in leaves(here.terms)]
        if which is None:
            which = range(len(params))
        for i in which:
            neighbours: list[tuple[float, ModelArrays]] = []
            for sign in (1, -1):
                moved = params.copy()
                moved[i] = self.rounded(params[i] + sign * steps[i])
                arrays = self.arrays(moved)
                if arrays is not None and [x.shape for x in leaves(arrays.terms)] == shapes:
                    neighbours.append((moved[i], arrays))
                    if not central:
                        break
            centre = (self.rounded(params[i]), here)
            (a, upper), (b, lower) = ends_of_difference(neighbours, centre)
            yield Secant(distance=a - b, upper=upper, lower=lower)

    def _notice_moves(
        self, params: np.ndarray, scale: np.ndarray, central: bool, here: ModelArrays
    ) -> bool:
        """Add to `moves` the arrays that the parameters move here. Tell if `moving` has grown."""
        before = self.moving
        for i, secant in enumerate(self.secants(params, scale, central, here)):
            for name, upper in vars(secant.upper.terms).items():
                lower = getattr(secant.lower.terms, name)
                if upper is not None and not all_true(upper == lower):
                    self.moves[i] |= {name}
        return self.moving != before

    # The value and its derivatives.

    def _accept(self, params: np.ndarray, solution: Solution, model: Model, y: Array) -> float:
        """Check a solution, note its risk to the digits, and return its log-likelihood."""
        require_pinned(solution, model, every_series=True)
        repeats = solution.count_repeats(y[..., None, :])
        if self.repeats is None:
            self.repeats = repeats
        # Densities of different entries cannot be compared, so leaving some out is no gain.
        if repeats > self.repeats:
            raise ValueError("These parameters make entries of y repeat others.")
        self.digit_risks[params.tobytes()] = solution.greatest_digit_risk()
        return float(namespace(y).sum(solution.log_likelihood))

    def evaluate(
        self, params: np.ndarray, scale: np.ndarray, central: bool
    ) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, or raise if there is no valid model.

        `central` differences are more accurate than one-sided ones, and call `build` twice as
        often. The adjoint is taken only in the arrays that some parameter has been seen to move.
        """
        source, y = matched(self.source(params), self.y, self.method)
        here = _arrays_of(model_of(source))
        if not self.moving:
            self._notice_moves(params, scale, central=False, here=here)
        solution = solve_quietly(source, y, Adjoint(wanted=self.moving), self.method, self.gaps)
        value = self._accept(params, solution, model_of(source), y)

        slope = np.full(len(params), math.nan)
        if math.isfinite(value):
            assert solution.gradient is not None
            gradient = _gradient_row(here.terms, solution.gradient)
            for i, secant in enumerate(self.secants(params, scale, central, here)):
                if secant.distance == 0:
                    slope[i] = 0.0
                else:
                    change = _change_of_value(gradient, secant.upper.row, secant.lower.row)
                    slope[i] = float(change) / secant.distance
            # A NaN may mean that a parameter now moves an array that the adjoint has left out.
            if np.isnan(slope).any() and self._notice_moves(params, scale, central, here):
                return self.evaluate(params, scale, central)
        self.on_evaluation(value)
        return value, slope

    def attempt(
        self, params: np.ndarray, scale: np.ndarray, central: bool = True
    ) -> Evaluation | None:
        """Evaluate, or return None unless there is a valid model with a finite value and slope."""
        result = self._if_valid(lambda x: self.evaluate(x, scale, central), params)
        if result is None:
            return None
        value, slope = result
        if not (math.isfinite(value) and np.isfinite(slope).all()):
            return None
        return Evaluation(params=params, value=value, slope=slope)

    def refreshed(self, point: Evaluation, scale: np.ndarray) -> Evaluation:
        """Evaluate a point again, with central differences. If that fails, return it as it is."""
        fresh = self.attempt(point.params, scale)
        if fresh is None:
            return point
        return fresh

    def information(self, point: Evaluation, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return minus the Hessian, (p, p), and each parameter's standard error given the others.

        Each step is adjusted to a small share of that error, so that units do not matter. The
        errors are finite even where there is no curvature.
        """
        p = len(point.params)
        target = _HESSIAN_STEP_FACTOR * self.eps**tolerances.FIT_HESSIAN_STEP
        sizes = np.abs(point.params) + scale / _SCALE_OVER_LEAST_SIZE
        steps = self.eps**tolerances.FIT_FIRST_HESSIAN_STEP * sizes
        rows = np.zeros((p, p))
        for i in range(p):
            for tries in range(1, _HESSIAN_TRIES + 1):
                row = self._information_row(point, scale, i, steps[i])
                if row is None:
                    ratio = RATIO_IF_INVALID
                else:
                    rows[i] = row
                    ratio = steps[i] * math.sqrt(abs(row[i])) / target
                if LEAST_RATIO < ratio < _LARGEST_RATIO or tries == _HESSIAN_TRIES:
                    break
                steps[i] /= max(ratio, LEAST_DIVISOR)
        matrix = (rows + rows.T) / 2
        inverse_errors = np.maximum(np.sqrt(np.abs(np.diag(matrix))), LEAST_RATIO * target / steps)
        return matrix, 1 / inverse_errors

    def _information_row(
        self, point: Evaluation, scale: np.ndarray, i: int, step: float
    ) -> np.ndarray | None:
        """Return row i of minus the Hessian, or None if neither neighbour has a valid model."""
        direction = np.eye(len(point.params))[i]
        neighbours: list[tuple[float, np.ndarray]] = []
        for offset in (step, -step):
            neighbour = self.attempt(point.params + offset * direction, scale)
            if neighbour is not None:
                neighbours.append((offset, neighbour.slope))
        if not neighbours:
            return None
        (a, upper), (b, lower) = ends_of_difference(neighbours, (0.0, point.slope))
        return (lower - upper) / (a - b)
