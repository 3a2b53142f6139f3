"""The path that the search starts from."""

from __future__ import annotations

from typing import Any

from ...._backend import Array, all_true, detach, namespace
from ...._kalman.solver import solve_quietly
from ...._kalman.tasks import Smooth
from ...._linalg.matrices import broadcast, finite_or_zero, largest, row_norms
from ...._linalg.timelines import expand
from ...._model.gaussians.reading import Priority, gather, unify
from ...._model.model import Model, batch_of, is_linear, state_count
from ...._model.series import Gaps
from ..linearised import Use, linearised
from ..user_errors import unless_out_of_range
from .residuals import Problem, misses


def given_start(start: Any, model: Model, y: Array) -> Array:
    """Return a path, (*batch, T, 1, n), in the framework and dtype of y."""
    (path,), priority = gather(start=start)
    (_, path), _ = unify(
        {"y": (y, Priority.DTYPE), "start": (path, min(priority, Priority.FRAMEWORK))}
    )
    T, n = y.shape[-2], state_count(model)
    path = path[:, None] if path.ndim == 1 == n else path
    if tuple(path.shape[-2:]) != (T, n):
        raise ValueError(
            f"start must be a path of shape (..., {T}, {n}), but got {tuple(path.shape)}. Give "
            "each state at each step, with zeros for those that you cannot guess."
        )
    batch = batch_of(model, y=y.shape[:-2], start=path.shape[:-2])
    return broadcast(namespace(y).astype(detach(path), y.dtype)[..., None, :], batch, 3)


def _one_pass(model: Model, y: Array, gaps: Gaps) -> tuple[Array, Array] | None:
    if not is_linear(model):
        model = linearised(model, y, Use.SEARCH, "auto", gaps, slack=0.1).model
    found = solve_quietly(model, y, Smooth(), "auto", gaps)
    pinned = found.unpinned is None or all_true(found.unpinned == 0)
    return (found.mean, row_norms(found.root()).mT) if pinned else None


def default_start(
    model: Model, problem: Problem, mean: Array, gaps: Gaps
) -> tuple[Array, Array | None]:
    """Return the path of one pass of the smoother, and its spread.

    If the pass leaves the functions' domain, or overshoots y by far, the iterated rule is tried.
    Failing that, the path stays at the start's mean, and its spread is not known.
    """
    xp, y, see = namespace(mean), problem.y, model.observation
    still = expand(mean[..., None, :, :], y.shape[-3])
    worst = xp.abs(finite_or_zero(misses(still, problem)[1])) + xp.abs(finite_or_zero(y))
    worst, models = xp.max(worst, axis=-3, keepdims=True), [model]
    if getattr(see, "_rule", None) == "extended":
        models.append(model._replace(observation=see._replace(_rule="iterated")))
    for tried in models:
        if found := unless_out_of_range(_one_pass, tried, y[..., 0, :], gaps):
            moved, seen = misses(found[0], problem)
            near = (xp.abs(seen) <= 64 * worst) | ((worst == 0) & xp.isfinite(seen))
            if all_true(near & xp.isfinite(largest(moved))):
                return found
    return still, None
