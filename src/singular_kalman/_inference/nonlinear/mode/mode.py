"""The public function `mode`, which finds the most probable path, and the result `Mode`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...._backend import Array, Record, all_true, detach, namespace, public
from ...._kalman.failures import require_pinned
from ...._kalman.reduction.reduced import Reduced, model_of
from ...._kalman.solver import solve, solve_quietly
from ...._kalman.tasks import Smooth
from ...._linalg.matrices import broadcast, mm
from ...._model.gaussians.checks import count, first_index, require_values
from ...._model.gaussians.covariance_form import nan_warning, without_derivative
from ...._model.gaussians.distributions import Conditional
from ...._model.gaussians.noise import Noise
from ...._model.model import Model, batch_of, is_linear, laws_of, make_model
from ...._model.series import Gaps, find_gaps
from ...._tables.labels import Labels, entry
from ...._warn import warn
from ...estimators import make_result
from ...intake import take_data, transformed_data
from ...results.smoothed import Smoothed
from ...reweighting.barrier import MOST_PASSES, Bounds
from ...sizes import require_room_for_mode
from ..equations import ModelEquation, as_conditional, at_the_start, equations_of
from ..paths import parameters_along, values_along
from ..point import LinearisationPoint
from .bounds import take_bounds
from .descent import ModeSearchResult, search
from .first_path import default_start, given_start
from .gauss_newton import with_slack
from .linear import linear_mode
from .residuals import (
    LinearisedEquation,
    ModeProblem,
    exact_constraints,
    largest_violation,
    linearise_path,
    transition_origins,
    transition_targets,
)

_OF_THE_MODE = nan_warning("mode", "Differentiate smooth.")


class Mode(Record):
    """The most probable path; see `mode`. Its derivatives are NaN.

    Attributes
    ----------
    smoothed : Smoothed
        The smoother of `model`. Its mean is the path, and its spread the Gauss–Newton error bars.
    model : Model
        The linear model at the path, without any bounds.
    converged : bool
        Whether every series has converged.
    iterations : int
        How many Gauss–Newton iterations were begun, or for a linear model with bounds, counts or
        heavy tails, how many passes of the smoother its longest search has taken.
    violation : float
        The largest miss of an exact equation on the path, in that equation's own units.
    """

    smoothed: Smoothed
    model: Model
    converged: bool
    iterations: int
    violation: float
    _static = ("converged", "iterations", "violation")
    _remedy = "Pass mode.smoothed or mode.model."

    def __repr__(self) -> str:
        return (
            f"Mode(converged={self.converged}, iterations={self.iterations}, "
            f"violation={self.violation:.2g})"
        )


def _conditional_at(
    equation: ModelEquation, linear: LinearisedEquation, states: Array, target: Array, noise: Noise
) -> Conditional:
    """Return a nonlinear equation's linearisation at the `states` as a `Conditional`.

    It counts as approximate, since its repeats are only as exact as the path's convergence.
    """
    xp = namespace(states)
    # Going back from the target gives each angle the whole turns that bring it nearest to that.
    value = xp.where(xp.isnan(target), values_along(equation, states), target - linear.residual)
    offset = value - mm(states, linear.matrix.mT)
    # Where the function is NaN in a gap, the row is NaN too, as for a missing input.
    matrix = linear.matrix + 0 * offset.mT
    if equation.has_factor_function:
        noise = Noise(factor=equation.noise, cov=None)
    return as_conditional(matrix, offset, noise, approximate=True)


def _linear_model(model: Model, result: ModeSearchResult, converged: bool) -> Model:
    """Return the linear model at the path where the search has ended."""
    problem = result.problem
    path = result.path
    transition = model.transition
    if not isinstance(transition, Conditional):
        transition = _conditional_at(
            problem.transition,
            result.linear.transition,
            transition_origins(path),
            transition_targets(path),
            transition._noise,
        )
    observation = model.observation
    if not isinstance(observation, Conditional):
        observation = _conditional_at(
            problem.observation, result.linear.observation, path, problem.y, observation._noise
        )
    if not converged:
        # The exact rows may contradict each other, so they keep their slack.
        noise = with_slack(problem.observation.noise, result.slack)
        observation = observation._replace(_noise=noise)
    return make_model(model.initial, transition, observation, model.names)


def _not_converged(result: ModeSearchResult, violation: float, max_iterations: int) -> str:
    """Return the warning for a search that has not converged, which names the first such series."""
    failed = ~result.converged
    others = int(namespace(failed).count_nonzero(failed)) - 1
    series = first_index(failed)[:-3]

    message = "mode has not converged"
    if series:
        message += f" for {entry('y', series)}"
    if others:
        message += f" and {others} more"
    if result.iterations < max_iterations:
        message += f": after {result.iterations} iterations no step improves the path."
    else:
        message += f": after {result.iterations} iterations the path still moves."
    if violation > 0:
        message += f" An exact equation misses by {violation:.2g}, and there may be no solution."
    return message + " Try another path as start=, or raise max_iterations."


class _Request(NamedTuple):
    """A call of `mode` whose arguments have been checked."""

    model: Model
    y: Array
    """As it is filtered. This and the model may have derivatives."""
    gaps: Gaps
    labels: Labels | None
    bounds: Bounds | None
    limit: int


def _problem(y: Array, initial: LinearisationPoint, equations: Any) -> ModeProblem:
    transition, observation = detach(equations)
    return ModeProblem(
        y=broadcast(y[..., None, :], initial.mean.shape[:-2], 3),
        start_factor=initial.root[..., None, :, :],
        transition=transition,
        observation=observation,
    )


def _by_reweighting(request: _Request) -> Mode:
    """Find the mode of a linear model that has bounds, counts or heavy tails."""
    model, y = detach((request.model, request.y))
    require_values("mode", (model, y, request.bounds))
    found = linear_mode(model, y, request.bounds, request.gaps, request.labels, request.limit)
    converged = bool(all_true(found.has_ended))
    if not converged:
        warn(
            f"mode has not converged: after {found.passes} iterations the path still moves. Raise "
            "max_iterations, or use float64."
        )
    if found.original is not None:  # A series without a mode has had its warning.
        converged = converged and bool(all_true(namespace(y).isfinite(found.original.correction)))

    path = found.solution.mean
    initial = at_the_start(found.model, path.shape[:-3])
    problem = _problem(found.y, initial, equations_of(found.model, initial))
    at_path = linearise_path(initial._replace(mean=path, root=None, flat=None, usual=None), problem)
    violation, _ = largest_violation(at_path, exact_constraints(problem), abs(path))

    sources = (request.model, request.y)
    gaussian, original = without_derivative((found.model, found.original), sources, _OF_THE_MODE)
    smoothed = make_result(
        Smoothed,
        found.solution,
        gaussian,
        found.y,
        method="auto",
        gaps=found.gaps,
        labels=request.labels,
        original=original,
    )
    return Mode(
        smoothed=smoothed,
        model=gaussian if original is None else original.model,
        converged=converged,
        iterations=found.passes,
        violation=float(namespace(y).max(violation)),
    )


def _require_bounds_to_suit(
    request: _Request, searched: Callable[[Bounds | None], ModeSearchResult]
) -> None:
    """After a search has got stuck, raise if the bounds are to blame.

    They are if the search succeeds without them, and the linear model there contradicts them too.
    """
    unbounded = searched(None)
    if all_true(unbounded.converged):
        linear = _linear_model(detach(request.model), unbounded, converged=True)
        y = detach(request.y)
        linear_mode(linear, y, request.bounds, request.gaps, request.labels, MOST_PASSES)


def _by_gauss_newton(request: _Request, start: Any) -> Mode:
    given_model, data, gaps, labels, bounds, limit = request
    model, y = detach((given_model, data))

    # The functions are tried out where the search will begin.
    if start is None:
        path = None
        initial = at_the_start(model, batch_of(model, y=y.shape[:-2]))
        first_point = initial
    else:
        path = given_start(start, model, y)
        initial = at_the_start(model, path.shape[:-3])
        first_point = initial._replace(mean=path[..., 0, :, :])
    transition, observation = equations_of(model, first_point, needs_transition=y.shape[-2] > 1)
    require_values("mode", (model, y, path, transition, observation, bounds))
    problem = _problem(y, initial, (transition, observation))

    std = None
    if path is None:
        path, std = default_start(model, problem, initial.mean, gaps)
    elif transition.f is not None and transition.f.turns is not None:
        # The start's equation does not wrap, so the path's angles must begin near the start's mean.
        turns = transition.f.whole_turns(initial.mean - first_point.mean)
        path = path + turns[..., None, :, :]

    def searched(bounds: Bounds | None) -> ModeSearchResult:
        return search(model, problem._replace(bounds=bounds), initial, path, std, gaps, limit)

    result = searched(bounds)
    converged = bool(all_true(result.converged))
    if bounds is not None and not converged and result.iterations < limit:
        _require_bounds_to_suit(request, searched)

    # The search has no derivatives, so those of the result are made NaN, and not left at 0.
    parameters = parameters_along(transition, transition_origins(result.path))
    parameters += parameters_along(observation, result.path)
    linear = _linear_model(model, result, converged)
    linear = without_derivative(linear, (given_model, data, parameters), _OF_THE_MODE)

    if converged:
        solution = solve(linear, y, Smooth(), "auto", gaps, labels)
        require_pinned(solution, linear, every_series=True)
    else:
        solution = solve_quietly(linear, y, Smooth(), "auto", gaps, labels)
    # Each step has removed rounding from the path, which is thus better than the smoother's mean.
    solution = solution._replace(mean=result.path)
    smoothed = make_result(
        Smoothed, solution, linear, data, method="auto", gaps=gaps, labels=labels
    )

    violation = float(namespace(y).max(result.violation))
    if not converged:
        warn(_not_converged(result, violation, limit))
    return Mode(
        smoothed=smoothed,
        model=linear,
        converged=converged,
        iterations=result.iterations,
        violation=violation,
    )


@public
@np.errstate(all="ignore")  # What the functions return is checked.
def mode(
    model: Model | Reduced,
    y: Any,
    *,
    start: Any = None,
    max_iterations: int = 100,
    bounds: Mapping[str, Any] | None = None,
) -> Mode:
    """Find the most probable path of the states, on which exact observations hold to rounding.

    Parameters
    ----------
    model : Model
        Its rules serve only for the default start.
    y : (*batch, T, m)
    start : (*batch, T, n), optional
        A path, for a nonlinear model. The search is local, and by default starts from one pass of
        the smoother.
    max_iterations : int
    bounds : dict, optional
        A pair (lower, upper) for some of the states, by name. An end is None if it is open, or a
        number, or (*batch, T) with NaN where it is open. The result's `mean`, `signal` and
        `components` follow the bounded path. Its spreads, draws, process noise and likelihood are
        those of the model without bounds.

    Warns
    -----
    RuntimeWarning
        If it has not converged: that is, unless the path moves by less than about 1e-8 of its
        spread or by rounding alone, and the exact equations hold to rounding.

    Raises
    ------
    ValueError
        If bounds cross, or contradict what is known exactly.
    """
    limit = count("max_iterations", max_iterations, 1)
    source, data, labels = take_data(model, y, "auto")
    given_model = model_of(source)
    data = transformed_data(given_model, data, labels)
    request = _Request(
        model=given_model,
        y=data,
        gaps=find_gaps(data, True, labels),
        labels=labels,
        bounds=take_bounds(bounds, given_model, detach(data), labels),
        limit=limit,
    )
    require_room_for_mode(given_model, data)

    is_plain = request.bounds is None and laws_of(given_model) is None
    if is_plain or not is_linear(given_model):
        return _by_gauss_newton(request, start)
    if start is not None:
        warn("start has no effect, since the model is linear. Leave it out.")
    return _by_reweighting(request)
