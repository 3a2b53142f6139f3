"""The path that the search starts from: the user's own, or that of one pass of the smoother."""

from __future__ import annotations

from typing import Any

from ...._backend import Array, all_true, detach, namespace
from ...._kalman.solver import solve_quietly
from ...._kalman.tasks import Smooth
from ...._linalg.matrices import broadcast, finite_or_zero, largest, row_norms
from ...._linalg.timelines import expand
from ...._model.gaussians.nonlinear import Nonlinear
from ...._model.gaussians.reading import Priority, gather, unify
from ...._model.model import Model, batch_of, is_linear, state_count
from ...._model.series import Gaps
from ..linearised import Use, linearised
from ..user_errors import unless_out_of_range
from .residuals import ModeProblem, residuals_along

_SLACK = 0.1
"""In the first pass, exact rows get a noise of this share of their terms' spread.

Otherwise their linearisations could contradict each other. The value is empirical.
"""

_OVERSHOOT = 64
"""A pass is refused if a residual exceeds its sensor's scale by this factor, which is empirical."""


def given_start(start: Any, model: Model, y: Array) -> Array:
    """Read the user's `start` as a path, (*batch, T, 1, n), in the framework and dtype of y."""
    (path,), priority = gather(start=start)
    # The start's dtype has no say, since it is only a guess.
    start_priority = min(priority, Priority.FRAMEWORK)
    (_, path), _ = unify({"y": (y, Priority.DTYPE), "start": (path, start_priority)})

    T = y.shape[-2]
    n = state_count(model)
    if path.ndim == 1 and n == 1:
        path = path[:, None]
    if tuple(path.shape[-2:]) != (T, n):
        raise ValueError(
            f"start must be a path of shape (..., {T}, {n}), but got {tuple(path.shape)}. Give "
            "each state at each step, with zeros for those that you cannot guess."
        )
    batch = batch_of(model, y=y.shape[:-2], start=path.shape[:-2])
    rows = namespace(y).astype(detach(path), y.dtype)[..., None, :]
    return broadcast(rows, batch, 3)


def _smooth_once(model: Model, y: Array, gaps: Gaps) -> tuple[Array, Array] | None:
    """Return the smoothed path and its spread, or None if a diffuse start stays flat."""
    if not is_linear(model):
        model = linearised(model, y, Use.SEARCH, "auto", gaps, slack=_SLACK).model
    smoothed = solve_quietly(model, y, Smooth(), "auto", gaps)
    if smoothed.unpinned is not None and not all_true(smoothed.unpinned == 0):
        return None
    return smoothed.mean, row_norms(smoothed.root()).mT


def _is_plausible(path: Array, problem: ModeProblem, scale: Array) -> bool:
    """Tell whether a path lies in the functions' domains, and overshoots no sensor's `scale`."""
    xp = namespace(path)
    moved, observed = residuals_along(path, problem)
    is_near = xp.abs(observed) <= _OVERSHOOT * scale
    cannot_be_judged = (scale == 0) & xp.isfinite(observed)
    return bool(all_true((is_near | cannot_be_judged) & xp.isfinite(largest(moved))))


def default_start(
    model: Model, problem: ModeProblem, mean: Array, gaps: Gaps
) -> tuple[Array, Array | None]:
    """Return the path of one pass of the smoother, and its spread, each (..., T, 1, n).

    If the pass leaves the functions' domain, or overshoots y by far, an extended observation is
    tried with the iterated rule. Failing that, the path stays at the start's `mean`,
    (*batch, 1, n), and its spread is None.
    """
    xp = namespace(mean)
    y = problem.y
    constant_path = expand(mean[..., None, :, :], y.shape[-3])

    # A sensor's scale is the largest that its data and its residual on the constant path get.
    _, constant_residual = residuals_along(constant_path, problem)
    size = xp.abs(finite_or_zero(constant_residual)) + xp.abs(finite_or_zero(y))
    scale = xp.max(size, axis=-3, keepdims=True)

    candidates = [model]
    observation = model.observation
    if isinstance(observation, Nonlinear) and observation._rule == "extended":
        candidates.append(model._replace(observation=observation._replace(_rule="iterated")))
    for candidate in candidates:
        smoothed = unless_out_of_range(_smooth_once, candidate, y[..., 0, :], gaps)
        if smoothed is None:
            continue
        path, std = smoothed
        if _is_plausible(path, problem, scale):
            return path, std
    return constant_path, None
