"""The most probable path of a linear model that has bounds, counts or heavy tails.

Re-weighting finds it directly, with no Gauss–Newton steps. With both bounds and laws, each of the
laws' passes is a search within the bounds.
"""

from __future__ import annotations

from typing import NamedTuple

from ...._backend import Array, namespace
from ...._kalman.failures import require_pinned
from ...._kalman.passes.solution import Solution
from ...._kalman.solver import solve
from ...._kalman.tasks import Smooth
from ...._linalg.matrices import row_norms
from ...._model.model import Model, laws_of
from ...._model.series import Gaps
from ...._tables.labels import Labels
from ...results.original import Original
from ...reweighting.approximation import approximate
from ...reweighting.barrier import MOST_PASSES, BoundedPath, Bounds, within_bounds
from ...reweighting.loop import Estimator, Search
from .bounds import require_possible


def _bounded(
    model: Model, y: Array, solution: Solution, bounds: Bounds, labels: Labels | None, limit: int
) -> BoundedPath:
    """Move a smoothed solution into the bounds, or raise if that cannot be done."""
    require_pinned(solution, model, every_series=True)
    found = within_bounds(model, y, solution.mean, row_norms(solution.root()).mT, bounds, limit)
    require_possible(found.blame, bounds, model, labels)
    return found


class _WithinBounds(Estimator):
    """The smoother, with the mode within bounds in the place of its mean."""

    bounds: Bounds

    def solve(self, model: Model, y: Array) -> Solution:
        solution = super().solve(model, y)
        found = _bounded(model, y, solution, self.bounds, self.labels, MOST_PASSES)
        return solution._replace(mean=found.path)


class LinearMode(NamedTuple):
    model: Model
    y: Array
    gaps: Gaps
    """The Gaussian model and its data, with stand-ins for any laws."""
    original: Original | None
    solution: Solution
    """That of the smoother, but its mean is the path."""
    converged: Array
    """(*batch, 1, 1)."""
    passes: int


def linear_mode(
    model: Model, y: Array, bounds: Bounds | None, gaps: Gaps, labels: Labels | None, limit: int
) -> LinearMode:
    """Find the path in at most `limit` passes."""
    searches: list[Search] = []
    original = None
    if laws_of(model) is not None:
        estimator = Estimator(is_filter=False, method="auto", gaps=gaps, labels=labels)
        if bounds is not None:
            estimator = _WithinBounds(**vars(estimator), bounds=bounds)
        found = approximate(model, y, estimator, limit=limit)
        searches.append(found.search)
        original = found.original
        model = found.model
        y = found.y
        gaps = found.gaps

    solution = solve(model, y, Smooth(), "auto", gaps, labels)
    require_pinned(solution, model, every_series=True)
    if bounds is not None:
        bounded = _bounded(model, y, solution, bounds, labels, MOST_PASSES if searches else limit)
        solution = solution._replace(mean=bounded.path)
        searches.append(bounded.search)

    passes = searches[0].passes
    return LinearMode(
        model=model,
        y=y,
        gaps=gaps,
        original=original,
        solution=solution,
        converged=searches[0].has_ended & searches[-1].has_ended,
        passes=max(1, int(namespace(passes).max(passes))),
    )
