"""A model and its data, evaluated for the equations that EM has reached."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._backend import Array, all_true, backend, leaves, namespace
from ..._kalman.derivatives.adjoint import Adjoint
from ..._kalman.passes.solution import Solution
from ..._kalman.reduction.pooling import Pool, independent_sensors, pool_among
from ..._kalman.runs import prepared
from ..._kalman.schedule import strategy
from ..._kalman.tasks import Filter, Smooth
from ..._linalg.matrices import block_diagonal, row_norms, taken
from ..._model.series import Gaps
from ..._model.terms import Terms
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
    digit_risk: float
    increments: Array | None = None
    """Each step's log-density, where the states' basis is free."""


class FixedSensors:
    """The noise of sensors that are not learned, which is read once and not at every step."""

    def __init__(self, t: Terms) -> None:
        self.std, self.independent = row_norms(t.sensor), independent_sensors(t)
        self._factors: dict[Pool | None, Array] = {None: t.sensor}

    def factor(self, pool: Pool | None) -> Array:
        """Pooled sensors share one column, as in `Equation.factor`."""
        if pool is not None and pool not in self._factors:
            xp, own = namespace(self.std), taken(whole := self._factors[None], pool.others, -2)
            used = xp.any(own != 0, axis=tuple(range(own.ndim - 1)))
            own = taken(own, np.flatnonzero(backend(own).to_numpy(used)), -1)
            rows = block_diagonal(own, taken(self.std, pool.pooled, -2))
            self._factors = {None: whole, pool: taken(rows, pool.places, -2)}
        return self._factors[pool]


class Problem:
    """`t` is the model that EM starts from, and y is (*batch, T, 1, m)."""

    def __init__(self, t: Terms, y: Array, method: str, gaps: Gaps) -> None:
        self.t, self.y, self.method, self.gaps = t, y, method, gaps

    @functools.cached_property
    def _fixed(self) -> FixedSensors:
        return FixedSensors(self.t)

    def _model(self, start: Terms, equations: Equations) -> tuple[Terms, Pool | None]:
        """Pool anew at each step, since a noise may have become too small to be pooled."""
        if self.method == "sequential":
            return with_equations(start, equations, pool=None), None
        if not (sensors := equations[-1]).observes:
            t = with_equations(start._replace(sensor=self._fixed.std), equations, pool=None)
            pool = pool_among(t, self._fixed.independent)
            return t._replace(sensor=self._fixed.factor(pool)), pool
        # A pool that leaves no others gives the sizes of the noises in O(m) numbers.
        t = with_equations(start, equations, pool=Pool((), ()))
        own = np.isin(np.arange(sensors.size), sensors.singles)
        pool = pool_among(t, namespace(t.C).asarray(own, device=backend(t.C).device(t.C)))
        return with_equations(start, equations, pool=pool), pool

    @np.errstate(all="ignore")  # each point is checked
    def at(self, equations: Equations, without_data: bool = False) -> Point:
        """Take an E-step. `without_data` sets y and the offsets that EM started from to zero."""
        t, y = self.t, self.y
        if without_data:
            t, y = t._replace(mean=0 * t.mean, b=None, d=None), 0 * y
        t, pool = self._model(t, equations)
        wanted = frozenset().union(*(equation.wanted for equation in equations))
        solve = prepared(t, y, pool, self.method, self.gaps)
        found = solve(Adjoint(wanted.union(*(TERMS[x.name][1:] for x in equations))))
        value = float(namespace(y).sum(found.log_likelihood))
        health = found.count_repeats(y), found.greatest_digit_risk()
        if not math.isfinite(value) or found.gradient is None:
            return Point(equations, found, value, None, *health)
        pooled = pool is not None and equations[-1].observes
        smoothed = solve(Smooth()) if pooled or wanted & {"A", "C"} else found
        sums = tuple(
            moments_of(
                y,
                t,
                equation,
                found.gradient,
                smoothed,
                series=math.prod(found.log_likelihood.shape),
                has_gaps=equation.observes and self.gaps is not Gaps.NONE,
                pool=pool if equation.observes else None,
                slab=strategy.pooling_slab(t, y, Gaps.OWN),
            )
            for equation in equations
        )
        finite = all_true(sum(namespace(y).sum(0 * x) for x in leaves(sums)) == 0)
        in_range = smoothed.flat is None or all_true(smoothed.flat == 0)
        paced = basis_is_free(wanted, y.shape[-3]) and not without_data
        increments = solve(Filter()).increments if paced else None
        sound = finite and in_range
        return Point(equations, found, value, sums if sound else None, *health, increments)
