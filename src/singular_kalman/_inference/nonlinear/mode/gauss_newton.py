"""The Gauss–Newton step from a path, and its multipliers: one smoothing and one adjoint.

The linear model is that of the *change* of the path, whose offsets are the misses. So each step
also removes the rounding of those before it.

Far from the mode, linearised constraints can contradict each other. So exact rows get a little
noise, the slack s, and their offset is moved by s² λ, as in the method of multipliers. At a fixed
point that leaves them exact.
"""

from __future__ import annotations

from typing import NamedTuple

from ...._backend import Array, compiled, namespace
from ...._kalman.derivatives.adjoint import Adjoint
from ...._kalman.failures import require_pinned
from ...._kalman.solver import solve_quietly
from ...._kalman.tasks import Smooth
from ...._linalg.matrices import diagonal_matrix, epsilon, hstack, mm, row_norms
from ...._model.gaussians.noise import Noise
from ...._model.model import Model, make_model
from ...._model.series import Gaps
from ..equations import as_conditional
from .residuals import Equation, Problem


class Step(NamedTuple):
    change: Array
    std: Array
    multipliers: tuple[Array, ...]
    """The likelihood's gradients in the start's mean and the two offsets."""
    given: Array
    """By how much the step leaves the exact rows unmet."""


@compiled
def slack_of(seen: Equation, exact: Array, std: Array, share: Array) -> Array:
    """Return that share of the spread of each exact row's terms, but more than their rounding.

    A row without spread, which nothing can move, is given its whole miss.
    """
    xp = namespace(std)
    spread = mm(std, xp.abs(seen.matrix.mT))
    slack = xp.where(spread > 0, share * spread, xp.abs(seen.miss))
    return exact * xp.maximum(slack, 4 * epsilon(std) * seen.terms)


def with_slack(noise: Array, slack: Array | None) -> Noise:
    return Noise(
        factor=noise if slack is None else hstack([noise, diagonal_matrix(slack.mT)]), cov=None
    )


def model_of_change(
    model: Model, problem: Problem, path: Array, found: tuple[Equation, ...], slack: Array | None
) -> Model:
    """The slack keeps entries from repeating others, so the matrices need not count as rough."""
    moved, seen = found
    return make_model(
        model.initial._replace(_mean=model.initial._mean - path[..., 0, 0, :]),
        as_conditional(
            moved.matrix, -moved.miss, Noise(factor=problem.move.noise, cov=None), False
        ),
        as_conditional(seen.matrix, -seen.miss, with_slack(problem.see.noise, slack), False),
        model.names,
    )


def newton_step(
    linear: Model, y: Array, slack: Array, shift: Array, gaps: Gaps, first: bool
) -> Step:
    """Solve the model of the change, whose data are the `shift` s² λ where y is present.

    A later step that leaves the start flat is NaN, and ends the search.
    """
    data = (0 * y + shift)[..., 0, :]
    smoothed = solve_quietly(linear, data, Smooth(), "auto", gaps)
    if first:
        require_pinned(smoothed, linear, every_series=True)
    found = solve_quietly(linear, data, Adjoint(frozenset({"mean", "b", "y"})), "auto", gaps)
    assert found.gradient is not None
    multipliers = found.gradient.mean, found.gradient.b, -found.y_gradient
    return Step(
        change=smoothed.mean,
        std=row_norms(smoothed.root()).mT,
        multipliers=multipliers,
        given=slack**2 * multipliers[2] - shift,
    )
