"""What each estimator needs from the forward pass, and what it makes of the stretches."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

from .._backend import Array, all_true
from .._linalg.chains.definition import Chains, LqChain, SolveChain
from .._linalg.matrices import compress, in_sequence, pad, total, zeros
from .._linalg.timelines import expand, shifted, window
from .._model.terms import Terms
from .diffuse import undetermined
from .diffuse.coefficients import flat_directions, resolve, solve_coefficients
from .likelihood import increments, score
from .passes.backward import piece_of, reverse, smoothed_means, smoothed_pieces
from .passes.factor_pass import in_user_coordinates
from .passes.forward import Stretch
from .passes.solution import Piece, Solution
from .reduction.plans import Plan
from .reduction.scales import log_jacobian
from .schedule.strategy import Needs

Sizes = dict[str, tuple[int, int, int]]
"""The time, rows and columns of each of a task's outputs; see `outputs.py`."""


def _of_states(t: Terms, length: int, width: int) -> Sizes:
    """Those of so many states, whose factors have `width` columns."""
    n = t.A.shape[-1]
    sizes = {
        "mean": (length, 1, n),
        "L": (length, n, width),
        "std": (length, n, 1),
        "cov": (length, n, n),
    }
    if t.diffuse is not None:
        sizes["extra"] = sizes["flat"] = (length, n, t.diffuse.shape[-1])
    return sizes


def _joined(stretches: Sequence[Stretch], field: Callable[[Stretch], Array]) -> Array:
    return in_sequence([expand(field(stretch), stretch.length) for stretch in stretches])


def _resolved(stretch: Stretch, d: int) -> tuple[Array, ...]:
    """Return each step's mean, the factor's extra columns, flat directions, and running density."""
    mean, unknowns = stretch.mean, stretch.running or stretch.unknowns
    nothing = zeros((1, mean.shape[-1], d), mean)
    if unknowns is None:
        return mean, nothing, nothing, zeros((1, 1, 1), mean)
    found = solve_coefficients(unknowns)
    flat, (mean, extra) = flat_directions(mean, found, unknowns), resolve(mean, found)
    flat = nothing if flat is None else pad(flat, right=d - flat.shape[-1])
    return mean, pad(extra, right=d - extra.shape[-1]), flat, found.log_density


@dataclasses.dataclass(frozen=True)
class Task:
    """The log-likelihood alone, and the base of the other tasks."""

    with_entries: ClassVar[bool] = False
    """Whether the solution lists the conflicts, and the entries that were left out."""
    may_pool: ClassVar[bool] = True

    @property
    def needs(self) -> Needs:
        return Needs()

    def outputs(self, t: Terms, T: int) -> Sizes:
        """List what a solution holds for T steps. What only a message would need is left out."""
        sizes = {"log_likelihood": (1, 1, 1)}
        if self.with_entries:
            sizes["dropped"] = (T, 1, t.C.shape[-2])
        return sizes

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        return score(plan, stretches, self.with_entries)[0]


class Entries(Task):
    """The log-likelihood, and which entries it has left out."""

    with_entries = True


class Filter(Task):
    with_entries = True
    needs = Needs(states=True, running=True)

    def outputs(self, t: Terms, T: int) -> Sizes:
        return super().outputs(t, T) | _of_states(t, T, t.A.shape[-1]) | {"increments": (T, 1, 1)}

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        stretches = list(stretches)
        solution = score(plan, stretches, True)[0]._replace(
            pieces=tuple(map(piece_of, stretches)), increments=_joined(stretches, increments)
        )
        if plan.scales is None or not (d := plan.origin.shape[-2] - 1):
            return solution._replace(mean=_joined(stretches, lambda stretch: stretch.mean))
        parts = [[expand(x, s.length) for x in _resolved(s, d)] for s in stretches]
        mean, extra, flat, density = map(in_sequence, zip(*parts, strict=True))
        change = density - shifted(-log_jacobian(plan.scales), density)
        return solution._replace(
            mean=mean, extra=extra, flat=flat, increments=solution.increments + change
        )


class Smooth(Task):
    with_entries = True
    needs = Needs(states=True, rotations=True, backward=True)

    def outputs(self, t: Terms, T: int) -> Sizes:
        width = t.A.shape[-1] + (0 if t.diffuse is None else t.diffuse.shape[-1])
        backward = dict.fromkeys(("Z", "J", "B"), (T, width, width))
        return super().outputs(t, T) | _of_states(t, T, width) | backward

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        stretches = list(stretches)
        (solution, found, latest), flat = score(plan, stretches, True), None
        if found is None or found.free is None or all_true(found.unpinned == 0):
            backs = [None if s.link is None else s.link.backwards() for s in stretches]
        else:
            flat, backs = undetermined.in_the_past(stretches, found)
        turned = reverse(stretches, backs)
        mean, extra = in_sequence(smoothed_means(turned, chains)), None
        if found is not None:
            mean, extra = resolve(mean, found)
        pieces = smoothed_pieces(turned, latest.end.L.shape[-1], chains)
        solution = solution._replace(mean=mean, extra=extra, flat=flat, pieces=pieces)
        return solution if stretches[0].link is None else undetermined.beyond_range(solution)


@dataclasses.dataclass(frozen=True)
class Predict(Task):
    """The states from step `start`, the first without data, to the one before `stop`."""

    start: int
    stop: int
    with_entries = True

    def outputs(self, t: Terms, T: int) -> Sizes:
        return super().outputs(t, T) | _of_states(t, self.stop - self.start, t.A.shape[-1])

    def collect(
        self, t: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        solution, found, latest = score(plan, stretches, True)
        steps = latest.steps.during(latest.length - 1, latest.length)
        length = self.stop - self.start
        mean, roots = latest.end.mean, [in_user_coordinates(steps, latest.end.L)]
        A, b, process = window((t.A, t.b, t.process), self.start - 1, self.stop - 1)
        if found is not None and latest.unknowns is not None:
            flat = flat_directions(mean, found, latest.unknowns)
            if flat is not None and not all_true(flat == 0):
                solution = solution._replace(flat=undetermined.in_the_future(flat, A, length))
            mean, extra = resolve(mean, found)
            roots.append(extra)
        mean, _, final = chains.solve(
            SolveChain(start=mean, A=A, length=length, states="after", b=b)
        )
        ahead = chains.lq(
            LqChain(start=compress(*roots), G=A, N=process, length=length, states="after")
        )
        overflow = total(0 * final) + total(0 * ahead.final)
        return solution._replace(
            log_likelihood=solution.log_likelihood + overflow,
            unpinned=None if solution.unpinned is None else solution.unpinned + overflow,
            mean=mean,
            pieces=(Piece(basis=None, L=ahead.L, Z=None, J=None, B=None, length=length),),
        )
