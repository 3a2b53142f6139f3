"""Collecting the stretches of a pass into a likelihood, or into filtered or smoothed states."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence

from .._backend import Array, Record, namespace
from .._linalg.matrices import (
    broadcast,
    compress,
    constant,
    eye,
    in_sequence,
    indicator,
    mm,
    pad,
    total,
    zeros,
)
from .._linalg.recurrences import chunks_pay, quadratic
from .._linalg.timelines import expand, shifted, time_sum
from .._model.terms import Terms
from .._reduction.plans import Plan
from . import diffuse
from .backward import smoothed_means, smoothed_spreads
from .forward import Run


class Piece(Record):
    """The uncertainty of `length` consecutive states: x_t = mean_t + basis L z_t.

    z_t has the factor Z, and z_{t-1} = J z_t + B noise. The filter has none of these three.
    A settled stretch is stored once, whatever its length.
    """

    basis: Array | None
    L: Array
    Z: Array | None
    J: Array | None
    B: Array | None
    length: int
    _static = ("length",)

    def readout(self) -> Array:
        return self.L if self.basis is None else mm(self.basis, self.L)

    def root(self) -> Array:
        """Return a factor of each state's covariance, with n rows."""
        return self.readout() if self.Z is None else mm(self.readout(), self.Z)


class Solution(Record):
    """What an estimator found, in the layout (*batch, time, rows, columns).

    Whatever the task or the model does not give is None.
    """

    log_likelihood: Array
    unpinned: Array = None
    """How many flat directions are left after the last step."""
    conflict: Array | None = None
    dropped: Array | None = None
    """1 for entries that are missing or repeat others, where repeats were looked for."""
    mean: Array = None
    pieces: tuple[Piece, ...] = ()
    extra: Array | None = None
    """The columns that the flat directions' coefficients add to each factor."""
    flat: Array | None = None
    increments: Array | None = None
    gradient: Terms | None = None
    y_gradient: Array = None

    def over_time(self, function: Callable[[Piece], Array]) -> Array:
        """Apply a function to each piece, and only then give it its full length."""
        return in_sequence([expand(function(piece), piece.length) for piece in self.pieces])

    def padded(self, field: Callable[[Piece], Array], n: int) -> Array:
        """Return a block of each step as n × n. One that is too wide must be a factor."""

        def square(piece: Piece) -> Array:
            x = field(piece)
            x = compress(x) if x.shape[-1] > n else x
            return pad(x, right=n - x.shape[-1], bottom=n - x.shape[-2])

        return self.over_time(square)


def joined(runs: Sequence[Run], field: Callable[[Run], Array]) -> Array:
    return in_sequence([expand(field(run), run.length) for run in runs])


def score(plan: Plan, runs: Iterable[Run]) -> tuple[Solution, diffuse.Coefficients | None]:
    """Add up the log-likelihood, holding on to one stretch at a time."""
    scales = plan.scales if plan.origin.shape[-2] > 1 else None
    triangle = None if scales is None else diffuse.no_evidence(scales)
    parts = []
    for run in runs:
        parts.append(time_sum(run.log_density, run.length))
        if triangle is not None:
            triangle = diffuse.add_evidence(triangle, run.white)
    value = functools.reduce(operator.add, parts)
    if scales is None:
        return Solution(value), None
    found, xp = diffuse.solve_coefficients(triangle), namespace(value)
    unpinned = xp.round(total(found.free**2))
    value = value + found.log_density + diffuse.log_jacobian(scales)
    return Solution(xp.where(unpinned > 0, constant(math.nan, value), value), unpinned), found


def with_repeats(solution: Solution, runs: Sequence[Run]) -> Solution:
    if runs[0].conflict is None:
        return solution
    dropped = joined(runs, lambda run: indicator(run.factors.kept == 0, run.mean))
    return solution._replace(conflict=joined(runs, lambda run: run.conflict), dropped=dropped)


def _piece(run: Run, length: int, Z: Array | None = None) -> Piece:
    frame, f = run.steps.frame, run.factors
    return Piece(None if frame is None else frame.basis, f.L, Z, f.J, f.B, length)


def likelihood(plan: Plan, runs: Iterable[Run], method: str) -> Solution:
    return score(plan, runs)[0]


def filtered(plan: Plan, stream: Iterable[Run], method: str) -> Solution:
    runs = list(stream)
    solution = with_repeats(score(plan, runs)[0], runs)._replace(
        mean=joined(runs, lambda run: run.mean),
        pieces=tuple(_piece(run, run.length) for run in runs),
        increments=joined(runs, lambda run: run.log_density),
    )
    if plan.scales is None or plan.origin.shape[-2] == 1:
        return solution
    white, start = joined(runs, lambda run: run.white), diffuse.no_evidence(plan.scales)
    T, identity = white.shape[-3], eye(white.shape[-2], white)[None, ...]
    chunked = method == "parallel" or (
        method == "auto" and T >= 1024 and chunks_pay(identity, white, T)
    )
    before, final = quadratic(start, identity, white, T, chunked)
    found = diffuse.solve_coefficients(in_sequence([before[..., 1:, :, :], final]))
    mean, extra = diffuse.resolve(solution.mean, found)
    change = found.log_density - shifted(-diffuse.log_jacobian(plan.scales), found.log_density)
    flat = diffuse.flat_directions(solution.mean, found, plan.scales)
    return solution._replace(
        mean=mean, extra=extra, flat=flat, increments=solution.increments + change
    )


def smoothed(plan: Plan, stream: Iterable[Run], method: str) -> Solution:
    runs = list(stream)
    solution, found = score(plan, runs)
    mean, extra = in_sequence(smoothed_means(runs, method)), None
    if found is not None:
        mean, extra = diffuse.resolve(mean, found)
        mean = namespace(mean).where(solution.unpinned > 0, constant(math.nan, mean), mean)
    pieces = [_piece(*spread) for spread in smoothed_spreads(runs, method)]
    return with_repeats(solution, runs)._replace(mean=mean, extra=extra, pieces=tuple(pieces[::-1]))


def uniform(solution: Solution, y: Array, n: int, with_entries: bool) -> Solution:
    """Give a solution the shapes that any route's would have, for a branch at run time."""
    batch, (T, _, m) = solution.log_likelihood.shape[:-3], y.shape[-3:]

    def whole(x: Array) -> Array:
        return broadcast(x, (*batch, T))

    def square(field: Callable[[Piece], Array]) -> Array | None:
        return None if field(solution.pieces[0]) is None else whole(solution.padded(field, n))

    if solution.pieces:
        Z, J, B = (square(operator.attrgetter(name)) for name in "ZJB")
        solution = solution._replace(pieces=(Piece(None, square(Piece.readout), Z, J, B, T),))
    if with_entries:
        entries = {"conflict": solution.conflict, "dropped": solution.dropped}
        nothing = zeros((1, 1, m), y)
        solution = solution._replace(
            **{k: whole(nothing if x is None else x) for k, x in entries.items()}
        )
    return solution
