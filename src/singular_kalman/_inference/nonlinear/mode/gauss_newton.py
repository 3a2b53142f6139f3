"""The Gauss–Newton step from a path, and its multipliers: one smoothing and one adjoint.

The step is the smoothed mean of a linear model for the *change* δ of the path x. With the
Jacobians A and C, and the residuals r of the transitions and e of the observations,

    δ_0 = (start's mean − x_0) + noise
    δ_{t+1} = A δ_t − r_t + noise
    0 = C δ_t − e_t + noise.

So each step also removes the rounding of those before it. An equation's *multiplier* λ is the
gradient of this model's log-likelihood in the equation's offset. For a noise with the factor F,
the smoothed noise is F Fᵀ λ.

Far from the mode, linearised constraints can contradict each other. So exact rows get a little
noise, the *slack* s, and their data are shifted by s² λ, as in the method of multipliers. At a
fixed point that leaves them exact.

With bounds on the states, the step is the mode of that model within them. The bounds are linear, so
any share of such a step keeps them too. Their forces add to the multipliers.
"""

from __future__ import annotations

import operator

from ...._backend import Array, Record, compiled, namespace, tree_map
from ...._kalman.derivatives.adjoint import Adjoint
from ...._kalman.failures import require_pinned
from ...._kalman.solver import solve_quietly
from ...._kalman.tasks import Smooth
from ...._linalg.matrices import diagonal_matrix, epsilon, hstack, mm, row_norms
from ...._model.gaussians.noise import Noise
from ...._model.model import Model, make_model
from ...._model.series import Gaps, kind_of_gaps
from ...reweighting.barrier import Bounds, within_bounds
from ..equations import as_conditional
from .residuals import LinearisedEquation, LinearisedPath, ModeProblem

_LEAST_SLACK_ROUNDINGS = 4
"""A slack is at least so many roundings of its row's terms. The value is empirical."""


class PerEquation(Record):
    """A number for each entry of the start, of the transitions and of the observations."""

    start: Array
    """(*batch, 1, 1, n)."""
    transition: Array
    """(*batch, time, 1, n)."""
    observation: Array
    """(*batch, T, 1, m)."""


class GaussNewtonStep(Record):
    """The solution of the linear model for the change of a path."""

    change: Array
    """(*batch, T, 1, n). The full step."""
    std: Array
    """(..., T, 1, n). The states' smoothed spreads."""
    multipliers: PerEquation
    unmet: Array
    """(*batch, T, 1, m). By how much the slack lets the step leave the exact rows unmet."""
    clipping: Array
    """(*batch, T, 1, n). That of `BoundedPath`, by which exact equations may miss too."""


@compiled
def choose_slack(
    observation: LinearisedEquation, is_exact: Array, std: Array, share: Array
) -> Array:
    """Return the slack, (*batch, T, 1, m): a `share` of the spread of each exact row's terms.

    It always exceeds the row's rounding. A row without spread, which nothing can move, is given
    its whole residual. The rows that are not exact get 0.
    """
    xp = namespace(std)
    spread = mm(std, xp.abs(observation.matrix.mT))
    slack = xp.where(spread > 0, share * spread, xp.abs(observation.residual))
    rounding = _LEAST_SLACK_ROUNDINGS * epsilon(std) * observation.magnitude
    return is_exact * xp.maximum(slack, rounding)


def with_slack(factor: Array, slack: Array | None) -> Noise:
    """Return the noise of a factor, with an independent slack added to each row."""
    if slack is not None:
        factor = hstack([factor, diagonal_matrix(slack.mT)])
    return Noise(factor=factor, cov=None)


def model_of_change(
    model: Model, problem: ModeProblem, path: Array, linear: LinearisedPath, slack: Array | None
) -> Model:
    """Return the linear model for the change of a path, as this module's docstring states it.

    The slack keeps entries from repeating others, so the matrices need not count as approximate.
    """
    start = model.initial._replace(_mean=model.initial._mean - path[..., 0, 0, :])
    transition = as_conditional(
        linear.transition.matrix,
        -linear.transition.residual,
        Noise(factor=problem.transition.noise, cov=None),
        approximate=False,
    )
    observation = as_conditional(
        linear.observation.matrix,
        -linear.observation.residual,
        with_slack(problem.observation.noise, slack),
        approximate=False,
    )
    return make_model(start, transition, observation, model.names)


def _multipliers(model: Model, data: Array, gaps: Gaps, m: int) -> PerEquation:
    """Return the multipliers of a model's start, its transitions and its first m sensors."""
    adjoint = solve_quietly(model, data, Adjoint(frozenset({"mean", "b", "y"})), "auto", gaps)
    assert adjoint.gradient is not None
    return PerEquation(
        start=adjoint.gradient.mean,
        transition=adjoint.gradient.b,
        observation=-adjoint.y_gradient[..., :m],  # The gradient in the offset is minus that in y.
    )


def solve_for_step(
    change_model: Model,
    y: Array,
    slack: Array,
    shift: Array,
    gaps: Gaps,
    bounds: Bounds | None,
    is_first: bool,
) -> GaussNewtonStep:
    """Solve the model of the change, whose data are the `shift` s² λ wherever y is present.

    If the first step leaves a diffuse start flat, that is an error. A later step that does so is
    NaN, and ends the search. `bounds` are those of the change.
    """
    data = (0 * y + shift)[..., 0, :]  # The product keeps the NaN of each gap.
    smoothed = solve_quietly(change_model, data, Smooth(), "auto", gaps)
    if is_first:
        require_pinned(smoothed, change_model, every_series=True)

    change = smoothed.mean
    std = row_norms(smoothed.root()).mT
    multipliers = _multipliers(change_model, data, gaps, y.shape[-1])
    clipping = 0 * change
    if bounds is not None:
        found = within_bounds(change_model, data, change, std, bounds)
        change = found.path
        clipping = found.clipping
        forced_model, forced_data = found.problem.gaussian(found.search)
        of_forces = _multipliers(forced_model, forced_data, kind_of_gaps(forced_data), y.shape[-1])
        multipliers = tree_map(operator.add, multipliers, of_forces)
    return GaussNewtonStep(
        change=change,
        std=std,
        multipliers=multipliers,
        unmet=slack**2 * multipliers.observation - shift,
        clipping=clipping,
    )
