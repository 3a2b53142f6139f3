"""The one re-weighting loop: make Gaussian rows, estimate the states, and repeat."""

from __future__ import annotations

from typing import Any, TypeVar

from ..._backend import Array, Record, all_true, backend, compiled, leaves
from ..._kalman.passes.solution import Solution
from ..._kalman.solver import solve_quietly
from ..._kalman.tasks import Filter, Smooth
from ..._linalg.matrices import tree_where
from ..._model.model import Model
from ..._model.series import Gaps
from ..._tables.labels import Labels


class Search(Record):
    """Where a search stands. Its arrays have all batch axes, and keep their shapes."""

    has_ended: Array
    """(*batch, 1, 1). Such a series stays as it is, so that it does not depend on the others."""
    passes: Array
    """(*batch, 1, 1). How many it has taken."""


S = TypeVar("S", bound=Search)


class Problem(Record):
    """What is to be replaced by stand-ins."""

    def gaussian(self, search: Any) -> tuple[Model, Array]:
        """Return the Gaussian model and its data, with the stand-ins of this stage."""
        raise NotImplementedError

    def advanced(self, search: Any, solution: Solution) -> Any:
        """Return the next stage, given the states that have been estimated for this one."""
        raise NotImplementedError


class Estimator(Record):
    """The filter or the smoother of a whole series."""

    is_filter: bool
    method: str
    gaps: Gaps
    labels: Labels | None = None
    _static = ("is_filter", "method", "gaps")
    _aside = ("labels",)

    def solve(self, model: Model, y: Array) -> Solution:
        """Return a solution that has the states' means, factors and flat directions."""
        task = Filter() if self.is_filter else Smooth()
        return solve_quietly(model, y, task, self.method, self.gaps, self.labels)

    def first_flat(self, model: Model) -> Array | None:
        """Return the flat directions of the first step's prediction, (..., 1, n, d), if any."""
        flat = model.initial.diffuse
        return None if flat is None else flat[..., None, :, :]


def _one_pass(search: S, problem: Problem, estimator: Estimator) -> S:
    solution = estimator.solve(*problem.gaussian(search))
    return tree_where(search.has_ended, search, problem.advanced(search, solution))


@compiled
def _traced_passes(search: S, problem: Problem, estimator: Estimator, *, limit: int) -> S:
    def step(search: S) -> tuple[S, Array]:
        following = _one_pass(search, problem, estimator)
        return following, following.has_ended

    last: S = backend(search.has_ended).iterate(step, search, limit)
    return last


def reweight(search: S, problem: Problem, estimator: Estimator, limit: int) -> S:
    """Take up to `limit` passes, until the search of each series has ended."""
    if not all(backend(x).readable(x) for x in leaves((search, problem, estimator))):
        return _traced_passes(search, problem, estimator, limit=limit)
    # With values, each pass takes the quickest route, and raises its own errors.
    for _ in range(limit):
        search = _one_pass(search, problem, estimator)
        if all_true(search.has_ended):
            break
    return search
