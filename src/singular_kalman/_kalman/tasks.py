"""The tasks: what each estimator needs from the forward pass, and what it makes of the stretches.

All estimators share one forward pass, and differ only in their `Task`. A task is hashable, since a
compiled program is specialised to it. The gradient's task is in `derivatives/`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple

from .._backend import Array, all_true
from .._linalg.chains.definition import Chains, LqChain, SolveChain
from .._linalg.matrices import compress, in_sequence, pad, total, zeros
from .._linalg.timelines import expand, shifted, window
from .._model.terms import Terms
from .diffuse import undetermined
from .diffuse.coefficients import flat_directions, resolve, solve_coefficients
from .likelihood import increments, misfit, score
from .passes.backward import (
    backward_pieces,
    crossing_of,
    piece_of,
    smoothed_means,
    smoothed_pieces,
)
from .passes.factor_pass import in_user_coordinates
from .passes.forward import Stretch, count_diffuse
from .passes.solution import Piece, Solution
from .reduction.plans import Plan
from .reduction.scales import log_jacobian
from .schedule.strategy import Needs

Sizes = dict[str, tuple[int, int, int]]
"""The time, rows and columns of each of a task's outputs; see `outputs.py`."""


@dataclasses.dataclass(frozen=True)
class Task:
    """The log-likelihood alone, and the base of the other tasks."""

    with_entries: ClassVar[bool] = False
    """Whether the solution lists the conflicts, and the entries of y that were left out."""
    may_pool: ClassVar[bool] = True
    """Whether many independent sensors may be replaced by their summaries."""

    @property
    def needs(self) -> Needs:
        """What the forward pass must keep for `collect`."""
        return Needs()

    def outputs(self, terms: Terms, T: int) -> Sizes:
        """List what a solution holds for T steps. What only a message would need is left out."""
        sizes = {"log_likelihood": (1, 1, 1)}
        if self.with_entries:
            m = terms.C.shape[-2]
            sizes["dropped"] = (T, 1, m)
        return sizes

    def collect(
        self, terms: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        """Make a solution of the forward pass, whose stretches may be computed on demand."""
        solution, _, _ = score(plan, stretches, self.with_entries)
        return solution


class Entries(Task):
    """The log-likelihood, and the entries of y that it has left out."""

    with_entries = True


class Misfit(Entries):
    """The same, with the `misfit` that tells how the likelihood depends on the noises' scale."""

    may_pool = False

    def collect(
        self, terms: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        parts = []

        def noted(stretch: Stretch) -> Stretch:
            parts.append(misfit(stretch))
            return stretch

        solution, _, last_stretch = score(plan, map(noted, stretches), self.with_entries)
        if last_stretch.unknowns is not None:
            parts.append(last_stretch.unknowns.data[..., -1:] ** 2)
        return solution._replace(misfit=sum(parts[1:], start=parts[0]))


class Filter(Task):
    """The distribution of each x_t given y_0 … y_t, and each step's part of the log-likelihood."""

    with_entries = True
    needs = Needs(states=True, running=True)

    def outputs(self, terms: Terms, T: int) -> Sizes:
        sizes = super().outputs(terms, T)
        sizes |= _sizes_of_states(terms, T, width=terms.A.shape[-1])
        sizes["increments"] = (T, 1, 1)
        return sizes

    def collect(
        self, terms: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        stretches = list(stretches)
        solution, _, _ = score(plan, stretches, self.with_entries)
        step_densities = _over_time([increments(stretch) for stretch in stretches], stretches)
        diffuse_count = 0 if plan.scales is None else count_diffuse(plan)
        solution, running_total = with_filtered_states(solution, stretches, diffuse_count)
        if plan.scales is None or running_total is None:
            return solution._replace(increments=step_densities)

        # The least-squares problem gives a running total, of which each step gets its change.
        # The first step also gets the constant that comes from scaling the diffuse directions.
        total_before = shifted(-log_jacobian(plan.scales), running_total)
        return solution._replace(increments=step_densities + (running_total - total_before))


class Smooth(Task):
    """The distribution of each x_t given all data, with the backward transitions between them."""

    with_entries = True
    needs = Needs(states=True, rotations=True, backward=True)

    def outputs(self, terms: Terms, T: int) -> Sizes:
        width = terms.A.shape[-1]
        if terms.diffuse is not None:  # Under an earlier anchor, z includes the coefficients.
            width += terms.diffuse.shape[-1]
        sizes = super().outputs(terms, T)
        sizes |= _sizes_of_states(terms, T, width)
        for name in ("Z", "J", "B"):
            sizes[name] = (T, width, width)
        return sizes

    def collect(
        self, terms: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        stretches = list(stretches)
        solution, coefficients, last_stretch = score(plan, stretches, self.with_entries)

        if (
            coefficients is None
            or coefficients.free is None
            or all_true(coefficients.unpinned == 0)
        ):  # No direction is left flat.
            flat = None
            crossings = [crossing_of(stretch) for stretch in stretches]
        else:
            flat, crossings = undetermined.in_the_past(stretches, coefficients)

        backward = backward_pieces(stretches, crossings)
        mean = in_sequence(smoothed_means(backward, chains))
        extra = None
        if coefficients is not None:
            mean, extra = resolve(mean, coefficients)
        pieces = smoothed_pieces(backward, last_stretch.end.L.shape[-1], chains)
        solution = solution._replace(mean=mean, extra=extra, flat=flat, pieces=pieces)

        # Only a moving anchor follows directions that decay unseen. It begins with a reanchoring.
        # Looking back, those may overflow.
        if stretches[0].reanchoring is not None:
            solution = undetermined.beyond_range(solution)
        return solution


@dataclasses.dataclass(frozen=True)
class Predict(Task):
    """The states from step `start`, the first without data, to the one before `stop`.

    From the last filtered state, the mean and the factor follow the transition alone:

        mean_t = A mean_{t-1} + b        L_t L_tᵀ = A L_{t-1} L_{t-1}ᵀ Aᵀ + process processᵀ
    """

    start: int
    stop: int
    with_entries = True

    def outputs(self, terms: Terms, T: int) -> Sizes:
        sizes = super().outputs(terms, T)
        sizes |= _sizes_of_states(terms, self.stop - self.start, width=terms.A.shape[-1])
        return sizes

    def collect(
        self, terms: Terms, plan: Plan, chains: Chains, stretches: Iterable[Stretch]
    ) -> Solution:
        solution, coefficients, last_stretch = score(plan, stretches, self.with_entries)
        length = self.stop - self.start
        # Entry t of a transition's arrays leads from step t to step t + 1.
        A, b, process = window((terms.A, terms.b, terms.process), self.start - 1, self.stop - 1)

        last_step = last_stretch.steps.during(last_stretch.length - 1, last_stretch.length)
        last_mean = last_stretch.end.mean
        last_L = in_user_coordinates(last_step, last_stretch.end.L)
        if coefficients is None or last_stretch.unknowns is None:
            start_factor = compress(last_L)
        else:
            flat = flat_directions(last_mean, coefficients, last_stretch.unknowns)
            if flat is not None and not all_true(flat == 0):
                solution = solution._replace(flat=undetermined.in_the_future(flat, A, length))
            last_mean, extra = resolve(last_mean, coefficients)
            start_factor = compress(last_L, extra)

        mean, _, final_mean = chains.solve(
            SolveChain(start=last_mean, A=A, length=length, states="after", b=b)
        )
        factors = chains.lq(
            LqChain(start=start_factor, G=A, N=process, length=length, states="after")
        )
        piece = Piece(basis=None, L=factors.L, Z=None, J=None, B=None, length=length)

        # This is 0, or NaN after an overflow. It goes where `require_success` looks for one.
        overflow = total(0 * final_mean) + total(0 * factors.final)
        unpinned = solution.unpinned
        if unpinned is not None:
            unpinned = unpinned + overflow
        return solution._replace(
            log_likelihood=solution.log_likelihood + overflow,
            unpinned=unpinned,
            mean=mean,
            pieces=(piece,),
        )


def _sizes_of_states(terms: Terms, length: int, width: int) -> Sizes:
    """List the outputs that describe `length` states, whose factors have `width` columns."""
    n = terms.A.shape[-1]
    sizes = {
        "mean": (length, 1, n),
        "L": (length, n, width),
        "std": (length, n, 1),
        "cov": (length, n, n),
    }
    if terms.diffuse is not None:
        diffuse_count = terms.diffuse.shape[-1]
        sizes["extra"] = (length, n, diffuse_count)
        sizes["flat"] = (length, n, diffuse_count)
    return sizes


def _over_time(arrays: Sequence[Array], stretches: Sequence[Stretch]) -> Array:
    """Join one array for each stretch along time. A constant gets the length of its stretch."""
    pairs = zip(arrays, stretches, strict=True)
    return in_sequence([expand(array, stretch.length) for array, stretch in pairs])


class _ResolvedSteps(NamedTuple):
    """A filtered stretch, in which each step has estimated the diffuse directions' coefficients."""

    mean: Array
    """(*batch, time, 1, n)."""
    extra: Array
    """(*batch, time, n, diffuse_count): the columns that the coefficients add to the factor."""
    flat: Array
    """(*batch, time, n, diffuse_count): the directions that are still flat, padded with zeros."""
    log_density: Array
    """(*batch, time, 1, 1): the innovations' part of the log-likelihood since the last anchor."""


def with_filtered_states(
    solution: Solution, stretches: Sequence[Stretch], diffuse_count: int
) -> tuple[Solution, Array | None]:
    """Add each step's filtered state to a solution, from stretches that have `Filter.needs`.

    With diffuse directions, also return the `log_density` of their evidence at each step.
    """
    pieces = tuple(piece_of(stretch) for stretch in stretches)
    if diffuse_count == 0:
        mean = _over_time([stretch.mean for stretch in stretches], stretches)
        return solution._replace(mean=mean, pieces=pieces), None

    parts = [_resolve_each_step(stretch, diffuse_count) for stretch in stretches]
    solution = solution._replace(
        mean=_over_time([part.mean for part in parts], stretches),
        pieces=pieces,
        extra=_over_time([part.extra for part in parts], stretches),
        flat=_over_time([part.flat for part in parts], stretches),
    )
    return solution, _over_time([part.log_density for part in parts], stretches)


def _resolve_each_step(stretch: Stretch, diffuse_count: int) -> _ResolvedSteps:
    """Estimate the diffuse directions' coefficients at each step, from the data up to that step."""
    rows = stretch.mean
    no_columns = zeros((1, rows.shape[-1], diffuse_count), rows)
    evidence = stretch.running
    if evidence is None:  # The stretch is a single step, or carries no diffuse directions.
        evidence = stretch.unknowns
    if evidence is None:
        return _ResolvedSteps(
            mean=rows, extra=no_columns, flat=no_columns, log_density=zeros((1, 1, 1), rows)
        )

    coefficients = solve_coefficients(evidence)
    flat = flat_directions(rows, coefficients, evidence)
    if flat is None:
        flat = no_columns
    mean, extra = resolve(rows, coefficients)
    return _ResolvedSteps(
        mean=mean,
        extra=pad(extra, right=diffuse_count - extra.shape[-1]),
        flat=pad(flat, right=diffuse_count - flat.shape[-1]),
        log_density=coefficients.log_density,
    )
