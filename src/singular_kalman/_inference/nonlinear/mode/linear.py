"""The most probable path of a linear model that has bounds, counts or heavy tails.

Re-weighting finds it directly, with no Gauss–Newton steps. With both bounds and laws, the model is
first approximated without its bounds, which gives the spreads and the likelihood. A further search
for the laws' mode gives the path, and each of its passes is a search within the bounds.
"""

from __future__ import annotations

from typing import NamedTuple

from ...._backend import Array, all_true, namespace
from ...._kalman.failures import require_pinned
from ...._kalman.passes.solution import Solution
from ...._kalman.solver import solve
from ...._kalman.tasks import Smooth
from ...._linalg.matrices import row_norms, tree_where
from ...._model.model import Model, laws_of
from ...._model.series import Gaps
from ...._model.usable import require_usable
from ...._tables.labels import Labels
from ...results.original import Original
from ...reweighting.approximation import Approximation, approximate
from ...reweighting.barrier import MOST_PASSES, BoundedPath, Bounds, within_bounds
from ...reweighting.law_search import LawSearch
from ...reweighting.loop import Estimator, Search, reweight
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
    has_ended: Array
    """(*batch, 1, 1). Whether all searches of a series have come to an end."""
    passes: int
    """The most that any search has taken."""


def _laws_within_bounds(
    model: Model, y: Array, estimator: Estimator, bounds: Bounds, limit: int
) -> tuple[Approximation, LawSearch]:
    """Return the approximation without bounds, and the search for the mode within them."""
    require_usable(model, y, estimator.labels)
    free = approximate(model, y, estimator, is_quiet=True, limit=limit)
    problem = free.problem
    within = reweight(
        problem.search_for_mode(free.search),
        problem._replace(seeks_mode=True, has_bounds=True),
        _WithinBounds(**vars(estimator._replace(gaps=free.gaps)), bounds=bounds),
        limit,
    )
    if not all_true(~free.search.has_no_mode):
        # Counts that have a mode only within the bounds are approximated there.
        first = tree_where(free.search.has_no_mode, within, problem.first_search())
        free = approximate(model, y, estimator, limit=limit, first=first)
    return free, within


def _smoothed(model: Model, y: Array, gaps: Gaps, labels: Labels | None) -> Solution:
    solution = solve(model, y, Smooth(), "auto", gaps, labels)
    require_pinned(solution, model, every_series=True)
    return solution


def _gaussian_mode(
    model: Model, y: Array, bounds: Bounds, gaps: Gaps, labels: Labels | None, limit: int
) -> LinearMode:
    solution = _smoothed(model, y, gaps, labels)
    found = _bounded(model, y, solution, bounds, labels, limit)
    return LinearMode(
        model=model,
        y=y,
        gaps=gaps,
        original=None,
        solution=solution._replace(mean=found.path),
        has_ended=found.search.has_ended,
        passes=_most_passes([found.search]),
    )


def _most_passes(searches: list[Search]) -> int:
    return max(1, *(int(namespace(x.passes).max(x.passes)) for x in searches))


def linear_mode(
    model: Model, y: Array, bounds: Bounds | None, gaps: Gaps, labels: Labels | None, limit: int
) -> LinearMode:
    """Find the path, by searches of at most `limit` passes each."""
    if laws_of(model) is None:
        assert bounds is not None
        return _gaussian_mode(model, y, bounds, gaps, labels, limit)

    estimator = Estimator(is_filter=False, method="auto", gaps=gaps, labels=labels)
    if bounds is None:
        found = approximate(model, y, estimator, limit=limit)
    else:
        found, within = _laws_within_bounds(model, y, estimator, bounds, limit)
    solution = _smoothed(found.model, found.y, found.gaps, labels)
    has_ended = found.search.has_ended
    searches: list[Search] = [found.search]

    if bounds is not None:
        at_mode = found.problem.gaussian(within)
        bounded = _gaussian_mode(*at_mode, bounds, found.gaps, labels, MOST_PASSES)
        solution = solution._replace(mean=bounded.solution.mean)
        has_ended = has_ended & within.has_ended & bounded.has_ended
        searches.append(within)

    return LinearMode(
        model=found.model,
        y=found.y,
        gaps=found.gaps,
        original=found.original,
        solution=solution,
        has_ended=has_ended,
        passes=_most_passes(searches),
    )
