"""Running the E-step: a model and its data, evaluated at the equations that EM has reached.

This file builds the present model and runs the adjoint and the smoother on it. `expectation.py`
turns their results into sums.

Where there are many independent sensors, the filter *pools* them: it replaces them by a few
summaries, and reads only the sizes of their noises (see `_kalman/reduction/pooling.py`).
"""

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
from .expectation import GroupSums, sums_of
from .groups import TERMS, Equation, with_equations
from .known_start import KnownStart

Equations = tuple[Equation, ...]
"""Those in which something is learned, in the order initial, transition, observation."""

Sums = tuple[tuple[GroupSums, ...], ...]
"""The sums of each stack of each equation."""


class EStep(NamedTuple):
    """The result of an E-step, at one point of EM's path."""

    equations: Equations
    """Those at which it was taken."""
    found: Solution
    """The solution that the adjoint has returned."""
    value: float
    """The log-likelihood, summed over all series."""
    mean: Array
    """(1, 1, n). The start's mean, which may have moved outside the equations."""
    repeats: int
    """How many entries of y the filter has left out because they are redundant."""
    digit_risk: float
    """The filter's code for why digits may be lost, or 0."""
    sums: Sums | None = None
    """None unless they are all finite, and the smoother has left no state diffuse."""
    increments: Array | None = None
    """Each step's log-density, where the states' basis is free; see `basis_is_free`."""


class FixedSensors:
    """The noise of sensors that are not learned, which is read once and not at every step."""

    def __init__(self, t: Terms) -> None:
        self.std = row_norms(t.sensor)
        """Each sensor's standard deviation, as a column."""
        self.independent = independent_sensors(t)
        """Marks the sensors whose noise is their own, or is None if pooling is ruled out."""
        self._whole_factor = t.sensor
        self._last_pool: Pool | None = None
        self._last_factor: Array = None

    def factor(self, pool: Pool | None) -> Array:
        """Return the noise's factor, in which pooled sensors share one column.

        That is the form of `Equation.factor`. The pool rarely changes, so the last is remembered.
        """
        if pool is None:
            return self._whole_factor
        if pool != self._last_pool:
            self._last_factor = self._pooled_factor(pool)
            self._last_pool = pool
        return self._last_factor

    def _pooled_factor(self, pool: Pool) -> Array:
        others = taken(self._whole_factor, pool.others, -2)
        is_used = namespace(others).any(others != 0, axis=tuple(range(others.ndim - 1)))
        used_columns = np.flatnonzero(backend(others).to_numpy(is_used))
        others = taken(others, used_columns, -1)
        others_first = block_diagonal(others, taken(self.std, pool.pooled, -2))
        return taken(others_first, pool.places, -2)


def _learns_observation(equations: Equations) -> bool:
    return any(equation.is_observation for equation in equations)


def _all_finite(sums: Sums, like: Array) -> bool:
    """Tell whether all sums are finite, with a single read from the device."""
    xp = namespace(like)
    # Zero times an entry is NaN unless the entry is finite.
    return not sums or bool(all_true(sum(xp.sum(0 * x) for x in leaves(sums)) == 0))


class Problem:
    """What stays fixed while EM runs.

    `t` is the model that EM starts from, and y is (*batch, T, 1, m). `method` and `gaps` go to the
    filter. With a `known_start`, each E-step is taken at the best mean of the start.
    """

    def __init__(
        self, t: Terms, y: Array, method: str, gaps: Gaps, known_start: KnownStart | None = None
    ) -> None:
        self.t = t
        self.y = y
        self.method = method
        self.gaps = gaps
        self.known_start = known_start

    @np.errstate(all="ignore")
    def solve(self, t: Terms, y: Array, task: Adjoint, pool: Pool | None = None) -> Solution:
        """Run the adjoint on a model for the same steps."""
        return prepared(t, y, pool, self.method, self.gaps)(task)

    @functools.cached_property
    def _fixed_sensors(self) -> FixedSensors:
        return FixedSensors(self.t)

    def _model(self, start: Terms, equations: Equations) -> tuple[Terms, Pool | None]:
        """Return the present model, and which of its sensors to pool.

        The pool is chosen anew at each step, since a noise may have become too small to be pooled.
        That choice needs only the sizes of the noises, and so is made on a model in which they
        share a column.
        """
        if self.method == "sequential":
            return with_equations(start, equations, pool=None), None

        if not _learns_observation(equations):
            fixed = self._fixed_sensors
            t = with_equations(start._replace(sensor=fixed.std), equations, pool=None)
            pool = pool_among(t, fixed.independent)
            return t._replace(sensor=fixed.factor(pool)), pool

        last = equations[-1]
        # A pool that leaves no others puts the noises of all singles into one column.
        t = with_equations(start, equations, pool=Pool(pooled=(), others=()))
        is_single = np.isin(np.arange(last.size), last.single_rows)
        independent = namespace(t.C).asarray(is_single, device=backend(t.C).device(t.C))
        pool = pool_among(t, independent)
        return with_equations(start, equations, pool=pool), pool

    @np.errstate(all="ignore")  # Each point is checked.
    def at(self, equations: Equations, without_data: bool = False) -> EStep:
        """Take an E-step.

        `without_data` sets y, and the offsets that EM started from, to zero. The gaps stay. The
        gradients then show the likelihood's curvature, which `offsets.py` and `small_noises.py`
        need.
        """
        start = self.t
        y = self.y
        if without_data:
            start = start._replace(mean=0 * start.mean, b=None, d=None)
            y = 0 * y
        t, pool = self._model(start, equations)
        if self.known_start is not None:
            solve_pooled = functools.partial(self.solve, pool=pool)
            t = t._replace(mean=self.known_start.best_mean(solve_pooled, t, y))
        solve = prepared(t, y, pool, self.method, self.gaps)

        # The sums need the gradients in an equation's offset and noise, even if those are fixed.
        learned: frozenset[str] = frozenset()
        needed = frozenset(() if equations else {"mean"})
        for equation in equations:
            names = TERMS[equation.name]
            learned |= equation.wanted
            needed |= {names.offset, names.noise}
        adjoint = solve(Adjoint(wanted=learned | needed))
        point = EStep(
            equations=equations,
            found=adjoint,
            value=float(namespace(y).sum(adjoint.log_likelihood)),
            mean=t.mean,
            repeats=adjoint.count_repeats(y),
            digit_risk=adjoint.greatest_digit_risk(),
        )
        if not math.isfinite(point.value) or adjoint.gradient is None:
            return point

        # Only a matrix, or sensors that the adjoint has not seen, need the smoothed states.
        smoothed = adjoint
        learns_pooled = pool is not None and _learns_observation(equations)
        if learns_pooled or "A" in learned or "C" in learned:
            smoothed = solve(Smooth())
        sums = tuple(
            sums_of(
                y,
                t,
                equation,
                adjoint.gradient,
                smoothed,
                series=math.prod(adjoint.log_likelihood.shape),
                has_gaps=equation.is_observation and self.gaps is not Gaps.NONE,
                pool=pool if equation.is_observation else None,
                max_steps=strategy.pooling_slab(t, y, Gaps.OWN),
            )
            for equation in equations
        )
        finite = _all_finite(sums, y)
        determined = smoothed.flat is None or all_true(smoothed.flat == 0)
        if finite and determined:
            point = point._replace(sums=sums)
        if basis_is_free(learned, y.shape[-3]) and not without_data:
            point = point._replace(increments=solve(Filter()).increments)
        return point
