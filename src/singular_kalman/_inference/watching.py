"""Stopping a task whose factors will not fit, because they do not settle in a steady state."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator

from .._backend import leaves
from .._kalman.derivatives.adjoint import Adjoint
from .._kalman.passes.forward import Stretch
from .._kalman.passes.solution import Solution
from .._kalman.reduction.plans import Plan
from .._kalman.tasks import Filter, Smooth, Task
from .._linalg.chains.definition import Chains
from .._linalg.memory import bytes_of, require_room
from .._model.terms import Terms


class _Watched(Task):
    """A task that stops once its factors are on their way to fill the memory."""

    spare: float
    """The bytes that the factors may take."""
    length: int
    """The steps of the whole series."""

    def collect(
        self, terms: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        return super().collect(terms, plan, chains, self._while_they_fit(stretches))

    def _while_they_fit(self, stretches: Iterable[Stretch]) -> Iterator[Stretch]:
        """Pass the stretches on. Factors get half of the room to settle in."""
        held = 0
        done = 0
        for stretch in stretches:
            held += sum(math.prod(x.shape) for x in leaves(stretch.factors))
            done += stretch.length
            if 2 * bytes_of(held, stretch.white) > self.spare:
                require_room(
                    f"The covariances have not settled after {done:,} of the {self.length:,} steps "
                    "of y, and keeping them",
                    held * self.length // done,
                    stretch.white,
                    self.spare,
                    "Pass a shorter part of the series.",
                    adjustable=False,
                )
            yield stretch


@dataclasses.dataclass(frozen=True, kw_only=True)
class _WatchedFilter(_Watched, Filter):
    spare: float
    length: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class _WatchedSmooth(_Watched, Smooth):
    spare: float
    length: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class _WatchedAdjoint(_Watched, Adjoint):
    spare: float
    length: int


_WATCHED = {Filter: _WatchedFilter, Smooth: _WatchedSmooth, Adjoint: _WatchedAdjoint}


def watched(task: Task, spare: float, length: int) -> Task:
    """Return a task for `length` steps that raises if its factors would exceed `spare` bytes."""
    result: Task = _WATCHED[type(task)](spare=spare, length=length)
    return result
