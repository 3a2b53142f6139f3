"""What each estimator needs from the forward pass, and what it makes of the stretches."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

from .._backend import Array, Chains, LqChain, SolveChain, namespace
from .._linalg.matrices import compress, constant, eye, in_sequence, total
from .._linalg.timelines import expand, shifted, window
from .._model.terms import Terms
from .._reduction.plans import Plan
from . import diffuse
from .backward import piece_of, smoothed_means, smoothed_pieces
from .factors import in_user_coordinates
from .forward import Stretch
from .likelihood import increments, score
from .solution import Piece, Solution
from .strategy import Needs


def _joined(stretches: Sequence[Stretch], field: Callable[[Stretch], Array]) -> Array:
    return in_sequence([expand(field(stretch), stretch.length) for stretch in stretches])


def _unless_unpinned(solution: Solution, mean: Array) -> Array:
    return namespace(mean).where(solution.unpinned > 0, constant(math.nan, mean), mean)


@dataclasses.dataclass(frozen=True)
class Task:
    """The log-likelihood alone, and the base of the other tasks."""

    with_entries: ClassVar[bool] = False
    """Whether the solution lists the conflicts, and the entries that were left out."""
    may_pool: ClassVar[bool] = True

    @property
    def needs(self) -> Needs:
        return Needs()

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        return score(plan, stretches, False)[0]


class Filter(Task):
    with_entries = True
    needs = Needs(states=True)

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        stretches = list(stretches)
        solution = score(plan, stretches, True)[0]._replace(
            mean=_joined(stretches, lambda stretch: stretch.mean),
            pieces=tuple(piece_of(stretch, stretch.length) for stretch in stretches),
            increments=_joined(stretches, increments),
        )
        if plan.scales is None or solution.unpinned is None:
            return solution
        white = _joined(stretches, lambda stretch: stretch.white)
        start, identity = diffuse.no_evidence(plan.scales), eye(white.shape[-2], white)[None, ...]
        evidence = chains.lq(LqChain(start, identity, white, white.shape[-3], "after")).L
        found = diffuse.solve_coefficients(evidence)
        mean, extra = diffuse.resolve(solution.mean, found)
        change = found.log_density - shifted(-diffuse.log_jacobian(plan.scales), found.log_density)
        flat = diffuse.flat_directions(solution.mean, found, plan.scales)
        return solution._replace(
            mean=mean, extra=extra, flat=flat, increments=solution.increments + change
        )


class Smooth(Task):
    with_entries = True
    needs = Needs(states=True, rotations=True, backward=True)

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        stretches = list(stretches)
        solution, found, _ = score(plan, stretches, True)
        mean, extra = in_sequence(smoothed_means(stretches, chains)), None
        if found is not None:
            mean, extra = diffuse.resolve(mean, found)
            mean = _unless_unpinned(solution, mean)
        return solution._replace(mean=mean, extra=extra, pieces=smoothed_pieces(stretches, chains))


@dataclasses.dataclass(frozen=True)
class Predict(Task):
    """The states from step `start`, the first without data, to the one before `stop`."""

    start: int
    stop: int
    with_entries = True

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        solution, found, latest = score(plan, stretches, True)
        steps = latest.steps.during(latest.length - 1, latest.length)
        length = self.stop - self.start
        mean, roots = latest.end.mean, [in_user_coordinates(steps, latest.end.L)]
        if found is not None:
            mean, extra = diffuse.resolve(mean, found)
            mean, roots = _unless_unpinned(solution, mean), [*roots, extra]
        A, b, process = window((t.A, t.b, t.process), self.start - 1, self.stop - 1)
        mean, _, final = chains.solve(SolveChain(mean, A, length, "after", b))
        ahead = chains.lq(LqChain(compress(*roots), A, process, length, "after"))
        overflow = total(0 * final) + total(0 * ahead.final)
        return solution._replace(
            log_likelihood=solution.log_likelihood + overflow,
            mean=mean,
            pieces=(Piece(None, ahead.L, None, None, None, length),),
        )
