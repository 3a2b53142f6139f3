"""A model's equations along a path: by how much each misses, and its linearisation there."""

from __future__ import annotations

import math

from ...._backend import Array, Record, compiled, namespace
from ...._linalg.matrices import constant, indicator, largest, mm, negligible, or_one, zeros
from ...._linalg.ranks import independent_rows
from ...._linalg.timelines import window
from ..diagnostics import require_finite_along
from ..equations import Side, along_path, values_along
from ..point import Around


class Equation(Record):
    """The transitions or the observations, with an entry in time for each. Vectors are rows."""

    miss: Array
    """The next state or y, less the function's value: what the noise must explain. 0 in a gap."""
    matrix: Array
    terms: Array
    """The size of what was summed to form the miss, which sets its rounding."""


class Problem(Record):
    """y is (*batch, T, 1, m). A single step is given a transition that leads nowhere."""

    y: Array
    start: Array
    """A factor of the start's covariance."""
    move: Side
    see: Side

    @property
    def roots(self) -> tuple[Array, ...]:
        return self.start, self.move.noise, self.see.noise

    @property
    def present(self) -> tuple[Array, Array]:
        """Rows with 1 for the entries of the transitions and of y that count."""
        moves = zeros((1, 1, self.start.shape[-2]), self.y) + float(self.y.shape[-3] > 1)
        return moves, indicator(~namespace(self.y).isnan(self.y), self.y)

    def pairs(self, path: Array) -> tuple[tuple[Side, Array, Array], ...]:
        """Return each side, the states that it takes, and what it should map them to."""
        T = path.shape[-3]
        later = window(path, 1, T) if T > 1 else math.nan * path
        return (self.move, window(path, 0, max(1, T - 1)), later), (self.see, path, self.y)


def _miss(side: Side, target: Array, value: Array) -> Array:
    xp, miss = namespace(value), target - value
    miss = miss if side.f is None else side.f.wrapped(miss)
    return xp.where(xp.isnan(target), constant(0.0, miss), miss)


@compiled
def misses(path: Array, problem: Problem) -> tuple[Array, ...]:
    return tuple(
        _miss(side, target, values_along(side, x)) for side, x, target in problem.pairs(path)
    )


@compiled
def _equations(around: Around, problem: Problem) -> tuple[Equation, ...]:
    xp, found = namespace(around.mean), []
    for side, x, target in problem.pairs(around.mean):
        here = Around(*window(tuple(around), 0, x.shape[-3]))
        (value, matrix), present = along_path(side, here), ~xp.isnan(target)
        matrix = xp.where(present.mT | xp.isfinite(matrix), matrix, constant(0.0, value))
        terms = xp.abs(target) + xp.abs(value) + mm(xp.abs(x), xp.abs(matrix.mT))
        terms = xp.where(present, terms, constant(0.0, value))
        found.append(Equation(miss=_miss(side, target, value), matrix=matrix, terms=terms))
    return tuple(found)


def equations(around: Around, problem: Problem) -> tuple[Equation, ...]:
    """Linearise along a path, where all must be finite."""
    found, sides = _equations(around, problem), (problem.move, problem.see)
    require_finite_along(
        *((side, x.terms, around.mean, 0) for side, x in zip(sides, found, strict=True))
    )
    return found


@compiled
def exact_parts(problem: Problem) -> tuple[tuple[Array, Array], ...]:
    """Return rows that mark the entries without noise of their own, and how to cancel the rest."""
    parts = []
    for root, present in zip(problem.roots[1:], problem.present, strict=True):
        noisy, remainder = independent_rows(root, present.mT)
        exact = present.mT - noisy
        parts.append((exact.mT, exact * remainder))
    return tuple(parts)


@compiled
def violation(
    found: tuple[Equation, ...], exact: tuple[tuple[Array, Array], ...], size: Array
) -> tuple[Array, Array]:
    """Return each series' largest miss of an exact equation, and that as a multiple of rounding.

    `size` holds the magnitudes from which the states have been computed, but for the transitions'.
    """
    xp, sizes, shares = namespace(size), [], []
    size = xp.max(size, axis=-3, keepdims=True) + xp.max(found[0].terms, axis=-3, keepdims=True)
    for equation, (_, combine) in zip(found, exact, strict=True):
        miss = mm(equation.miss, combine.mT)
        terms = mm(equation.terms + mm(size, xp.abs(equation.matrix.mT)), xp.abs(combine.mT))
        allowed = negligible(miss) * terms
        sizes.append(largest(miss))
        shares.append(largest(miss / or_one(allowed)))
    return xp.maximum(*sizes), xp.maximum(*shares)
