"""The time axis of a conditional, which is the last of its leading axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._backend import Array, tree_map
from .._linalg.timelines import window
from .gaussians.distributions import Conditional, Gaussian
from .gaussians.nonlinear import Nonlinear


def time_length(conditional: Conditional | Nonlinear) -> int:
    """Return the number of entries in time: 1 for a constant, and 0 while they are unknown."""
    leading = conditional._batch
    return leading[-1] if leading else 1


def along_time(distribution: Any, cut: Callable[[Array], Array]) -> Any:
    """Apply `cut` to each array that has a time axis, as (..., time, rows, columns)."""

    def cut_unless_constant(x: Array) -> Array:
        return x if x.ndim == 2 else cut(x)

    if isinstance(distribution, Nonlinear):
        return tree_map(cut_unless_constant, distribution)

    # The one vector among the arrays becomes a row for the while.
    if isinstance(distribution, Gaussian):
        name = "_mean"
        changes = {}
    else:
        name = "_offset"
        changes = {"_origin": None}  # the piece is no longer the conditional of any model
    changes[name] = tree_map(lambda x: x[..., None, :], getattr(distribution, name))
    piece = tree_map(cut_unless_constant, distribution._replace(**changes))
    vector = tree_map(lambda x: x[..., 0, :], getattr(piece, name))
    return piece._replace(**{name: vector})


def during(distribution: Any, start: int, stop: int) -> Any:
    """Cut a stretch of time out of a conditional, or out of a Gaussian with a time axis."""
    return along_time(distribution, lambda x: window(x, start, stop))


def at_first_step(distribution: Any) -> Any:
    """Return the first step of a conditional or a Gaussian, without a time axis."""
    return along_time(distribution, lambda x: x[..., 0, :, :])
