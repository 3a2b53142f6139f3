"""Checking that a conditional or a function can be a transition or an observation of n states."""

from __future__ import annotations

from .gaussians.checks import expect
from .gaussians.distributions import Conditional
from .gaussians.nonlinear import Nonlinear

_WRAP_IT = "Wrap it: Conditional(matrix, cov=...), or Nonlinear(function, cov=...)."


def _as_nonlinear_transition(part: Nonlinear, n: int) -> Nonlinear:
    if part._rule == "iterated":
        raise ValueError(
            'transition must have the rule "extended" or "unscented", but has "iterated", '
            "which is for observations. To iterate on the whole path, use mode."
        )
    if part._rows not in (0, n):  # A function without noise has 0 rows so far.
        raise ValueError(
            f"transition must have noise with a row for each of the {n} states of initial, "
            f"but has {part._rows}. Correct one of them."
        )
    return part._with_rows(n)


def as_transition(part: Conditional | Nonlinear, n: int) -> Conditional | Nonlinear:
    """Check that `part` maps n states to n states. A function comes back with n outputs set."""
    if isinstance(part, Nonlinear):
        return _as_nonlinear_transition(part, n)
    expect("transition", part, Conditional, _WRAP_IT)
    if tuple(part.matrix.shape[-2:]) != (n, n):
        raise ValueError(
            f"transition must have a matrix of shape (..., {n}, {n}) for the {n} states of "
            f"initial, but got {tuple(part.matrix.shape)}. Correct one of them."
        )
    return part


def as_observation(part: Conditional | Nonlinear, n: int) -> Conditional | Nonlinear:
    """Check that `part` maps n states to at least one sensor. A function is checked when called."""
    if isinstance(part, Nonlinear):
        return part
    expect("observation", part, Conditional, _WRAP_IT)
    sensors, states = part.matrix.shape[-2:]
    if states != n or sensors == 0:
        raise ValueError(
            f"observation must have a matrix of shape (..., m, {n}), with a row for each "
            f"sensor, but got {tuple(part.matrix.shape)}. Check if it is transposed."
        )
    return part
