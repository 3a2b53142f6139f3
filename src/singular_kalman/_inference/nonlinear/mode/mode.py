"""`mode`, and what it returns."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...._backend import Record, all_true, detach, namespace, public
from ...._kalman.failures import require_pinned
from ...._kalman.reduction.reduced import Reduced, model_of
from ...._kalman.solver import solve, solve_quietly
from ...._kalman.tasks import Smooth
from ...._linalg.matrices import broadcast, mm
from ...._model.gaussians.checks import count, first_index, require_values
from ...._model.gaussians.covariance_form import without_derivative
from ...._model.gaussians.distributions import Conditional
from ...._model.model import Model, batch_of, make_model
from ...._model.series import find_gaps
from ...._tables.labels import entry
from ...._warn import warn
from ...estimators import make_result
from ...intake import take_data
from ...results.smoothed import Smoothed
from ..equations import as_conditional, at_the_start, parameters_of, sides_of, values_along
from .descent import Outcome, search
from .first_path import default_start, given_start
from .gauss_newton import with_slack
from .residuals import Problem


class Mode(Record):
    """The most probable path; see `mode`. Its derivatives are NaN.

    Attributes
    ----------
    smoothed : Smoothed
        The smoother of `model`. Its mean is the path, and its spread the Gauss–Newton error bars.
    model : Model
        The linear model at the path.
    converged : bool
        Whether every series has.
    iterations : int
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


def _linear_model(model: Model, problem: Problem, outcome: Outcome, converged: bool) -> Model:
    """Return the model at the path. Its repeats are only as exact as the path's convergence."""
    xp, parts = namespace(outcome.path), [model.transition, model.observation]
    for i, (side, x, target) in enumerate(problem.pairs(outcome.path)):
        miss, matrix = outcome.equations[i].miss, outcome.equations[i].matrix
        if not isinstance(parts[i], Conditional):
            value = xp.where(xp.isnan(target), values_along(side, x), target - miss)
            offset = value - mm(x, matrix.mT)
            parts[i] = as_conditional(matrix + 0 * offset.mT, offset, parts[i]._noise, True)
    if not converged:  # its exact rows may contradict each other
        parts[1] = parts[1]._replace(_noise=with_slack(problem.see.noise, outcome.slack))
    return make_model(model.initial, parts[0], parts[1], model.names)


def _why_not(outcome: Outcome, missed: float, limit: int) -> str:
    failed = ~outcome.converged
    others, series = int(namespace(failed).count_nonzero(failed)) - 1, first_index(failed)[:-3]
    which = f" for {entry('y', series)}" * bool(series) + f" and {others} more" * bool(others)
    how = "no step improves the path" if outcome.iterations < limit else "the path still moves"
    exact = f" An exact equation misses by {missed:.2g}, and there may be no solution." * (
        missed > 0
    )
    return (
        f"mode has not converged{which}: after {outcome.iterations} iterations {how}.{exact} Try "
        "another path as start=, or raise max_iterations."
    )


@public
@np.errstate(all="ignore")  # what the functions return is checked
def mode(model: Model | Reduced, y: Any, *, start: Any = None, max_iterations: int = 100) -> Mode:
    """Find the most probable path of the states, on which exact observations hold to rounding.

    Parameters
    ----------
    model : Model
        Its rules serve only for the default start.
    y : (*batch, T, m)
    start : (*batch, T, n), optional
        A path. The search is local, and by default starts from one pass of the smoother.
    max_iterations : int

    Warns
    -----
    RuntimeWarning
        If it has not converged: that is, unless the path moves by less than about 1e-8 of its
        spread or by rounding alone, and the exact equations hold to rounding.
    """
    limit = count("max_iterations", max_iterations, 1)
    source, data, labels = take_data(model, y, "auto")
    given, gaps = model_of(source), find_gaps(data, True, labels)
    model, y = detach((given, data))
    path = None if start is None else given_start(start, model, y)
    around = at_the_start(
        model, batch_of(model, y=y.shape[:-2]) if path is None else path.shape[:-3]
    )
    near = around if path is None else around._replace(mean=path[..., 0, :, :])
    move, see = sides_of(model, near, 0, y.shape[-2] > 1)
    require_values("mode", (model, y, path, move, see))
    rows = broadcast(y[..., None, :], around.mean.shape[:-2], 3)
    problem, std = (
        Problem(y=rows, start=around.root[..., None, :, :], move=detach(move), see=detach(see)),
        None,
    )
    if path is None:
        path, std = default_start(model, problem, around.mean, gaps)
    elif move.f is not None and move.f.turns is not None:
        path = path + move.f.whole_turns(around.mean - near.mean)[..., None, :, :]
    outcome = search(model, problem, around, path, std, gaps, limit)
    path, converged = outcome.path, bool(all_true(outcome.converged))
    held = parameters_of(move, problem.pairs(path)[0][1]) + parameters_of(see, path)
    linear = _linear_model(model, problem, outcome, converged)
    linear = without_derivative(linear, (given, data, held))
    # The path has had its rounding removed by each step, and so is the better mean.
    found = (solve if converged else solve_quietly)(linear, y, Smooth(), "auto", gaps, labels)
    if converged:
        require_pinned(found, linear, every_series=True)
    smoothed = make_result(
        Smoothed, found._replace(mean=path), linear, data, (labels, "auto", gaps, None, False)
    )
    missed = float(namespace(y).max(outcome.violation))
    if not converged:
        warn(_why_not(outcome, missed, limit))
    return Mode(
        smoothed=smoothed,
        model=linear,
        converged=converged,
        iterations=outcome.iterations,
        violation=missed,
    )
