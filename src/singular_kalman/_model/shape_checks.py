"""Checking that a conditional or a function can be a transition or an observation of n states."""

from __future__ import annotations

from .gaussians.checks import expect
from .gaussians.distributions import Conditional
from .gaussians.nonlinear import Nonlinear

_WRAP_IT = "Wrap it: Conditional(matrix, cov=...), or Nonlinear(function, cov=...)."


def as_transition(part: Conditional | Nonlinear, n: int) -> Conditional | Nonlinear:
    if isinstance(part, Nonlinear):
        if part._rule == "iterated":
            raise ValueError(
                'transition must have the rule "extended" or "unscented", but has "iterated", '
                "which is for observations. To iterate on the whole path, use mode."
            )
        if part._rows not in (0, n):
            raise ValueError(
                f"transition must have noise with a row for each of the {n} states of initial, "
                f"but has {part._rows}. Correct one of them."
            )
        return part._with_rows(n)
    expect("transition", part, Conditional, _WRAP_IT)
    if tuple(part.matrix.shape[-2:]) != (n, n):
        raise ValueError(
            f"transition must have a matrix of shape (..., {n}, {n}) for the {n} states of "
            f"initial, but got {tuple(part.matrix.shape)}. Correct one of them."
        )
    return part


def as_observation(part: Conditional | Nonlinear, n: int) -> Conditional | Nonlinear:
    if isinstance(part, Nonlinear):
        return part
    expect("observation", part, Conditional, _WRAP_IT)
    if part.matrix.shape[-1] != n or part.matrix.shape[-2] == 0:
        raise ValueError(
            f"observation must have a matrix of shape (..., m, {n}), with a row for each "
            f"sensor, but got {tuple(part.matrix.shape)}. Check if it is transposed."
        )
    return part
