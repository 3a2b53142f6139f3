"""A model and its data, evaluated for the equations that EM has reached."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, backend, known, leaves, namespace
from .._derivatives.adjoint import Adjoint
from .._estimation import strategy
from .._estimation.solution import Solution
from .._estimation.solver import prepared
from .._estimation.tasks import Filter, Smooth
from .._model.series import Gaps
from .._model.terms import Terms
from .._reduction.pooling import Pool, independent_sensors, pool_among
from .convergence import basis_is_free
from .expectation import Moments, moments_of
from .groups import TERMS, Equation, with_equations

Equations = tuple[Equation, ...]


class Point(NamedTuple):
    equations: Equations
    found: Solution
    """The adjoint's."""
    value: float
    sums: tuple[tuple[Moments, ...], ...] | None
    """Those of each stack of each equation, or None unless they are all finite."""
    repeats: int
    strain: float
    increments: Array | None = None
    """Each step's log-density, where the states' basis is free."""


class Problem:
    """`t` is the model that EM starts from, and y is (*batch, T, 1, m)."""

    def __init__(self, t: Terms, y: Array, method: str, gaps: Gaps) -> None:
        self.t, self.y, self.method, self.gaps = t, y, method, gaps

    def _pool(self, equations: Equations) -> Pool | None:
        """Choose anew at each step, since a noise may have become too small to be pooled."""
        if self.method == "sequential":
            return None
        sensors = equations[-1]
        # A pool that leaves no others gives the sizes of the noises in O(m) numbers.
        t = with_equations(self.t, equations, pool=Pool((), ()))
        if sensors.name != "observation":
            return pool_among(t, independent_sensors(self.t))
        own = np.isin(np.arange(sensors.size), sensors.singles)
        return pool_among(t, namespace(t.C).asarray(own, device=backend(t.C).device(t.C)))

    @np.errstate(all="ignore")  # each point is checked
    def at(self, equations: Equations, without_data: bool = False) -> Point:
        """Take an E-step. `without_data` puts y at its mean, which leaves the spreads alone."""
        pool = self._pool(equations)
        t, y = with_equations(self.t, equations, pool=pool), self.y
        if without_data:
            t, y = t._replace(mean=0 * t.mean, b=None, d=None), 0 * y
        wanted = frozenset().union(*(equation.wanted for equation in equations))
        solve = prepared(t, y, pool, self.method, self.gaps)
        found = solve(Adjoint(wanted.union(*(TERMS[x.name][1:] for x in equations))))
        value = float(namespace(y).sum(found.log_likelihood))
        health = found.count_repeats(y), found.greatest_strain()
        if not math.isfinite(value) or found.gradient is None:
            return Point(equations, found, value, None, *health)
        pooled = pool is not None and equations[-1].name == "observation"
        smoothed = solve(Smooth()) if pooled or wanted & {"A", "C"} else found
        sums = tuple(
            moments_of(
                y,
                t,
                equation,
                found.gradient,
                smoothed,
                series=math.prod(found.log_likelihood.shape),
                has_gaps=equation.name == "observation" and self.gaps is not Gaps.NONE,
                pool=pool if equation.name == "observation" else None,
                slab=strategy.pooling_slab(t, y, Gaps.OWN),
            )
            for equation in equations
        )
        finite = known(sum(namespace(y).sum(0 * x) for x in leaves(sums)) == 0)
        in_range = smoothed.flat is None or known(smoothed.flat == 0)
        increments = solve(Filter()).increments if basis_is_free(wanted, y.shape[-3]) else None
        sound = finite and in_range
        return Point(equations, found, value, sums if sound else None, *health, increments)
