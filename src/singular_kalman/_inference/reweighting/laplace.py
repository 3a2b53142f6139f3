"""The search for the mode of the signals, under the laws of counts and of heavy tails.

For counts, one pass is one step of Newton's method on the log-posterior, as in Durbin and Koopman,
*Time Series Analysis by State Space Methods* (2012), section 10.6. Each law says how its entries
are replaced, and how far they then move. This file tells when to stop.

Under a diffuse start there may be no mode. If some flat direction lowers the rate of entries that
are all zero, and moves no other entry, then the posterior rises along it for ever. Newton's method
then lowers a signal by 1 at each pass, for a gain that shrinks by a factor of e.
"""

from __future__ import annotations

import math

from ..._backend import Array, compiled, namespace, tree_map
from ..._kalman.passes.solution import Solution
from ..._linalg import tolerances
from ..._linalg.matrices import (
    epsilon,
    indicator,
    least_safe_size,
    mm,
    total,
    zero_for_nan,
)
from ..._model.laws.law import Expansion, Iterate, Law, Laws, Moments
from ..._model.model import Model, laws_of, make_model
from .loop import Problem, Search
from .stand_ins import StandIns

_ROUNDINGS = 16
"""A signal is taken to be off by so many roundings of its terms. The value is empirical."""

_PATIENCE = 3
"""Tiny moves are rounding, once so many in a row find no smaller one. The value is empirical."""

_NEAR_ONE = 1 / 4
"""The step of a signal without a mode is within this of 1."""

_JUMPS_OF_A_SMOOTHER = 2
_JUMPS_OF_A_FILTER = 16
"""How often an entry may change between two modes. Neighbours that wait for each other would do so
for ever. In a filter, an entry must also follow each change before it. The values are empirical."""


class LaplaceSearch(Search):
    iterate: Iterate
    least_size: Array
    """The least that the largest move of a pass has been, in the laws' units."""
    idle_passes: Array
    """How many passes in a row have had no smaller one."""
    is_adrift: Array
    """(*batch, T, m). Marks the entries that have no mode."""


def _greatest(x: Array) -> Array:
    return namespace(x).max(x, axis=(-2, -1), keepdims=True)


class LaplaceProblem(Problem):
    model: Model
    y: Array
    """(*batch, T, m), with all batch axes. It is NaN at the gaps."""
    are_independent: bool
    """What `has_independent_signals` has said."""
    is_filter: bool
    _static = ("are_independent", "is_filter")

    @property
    def laws(self) -> Laws:
        laws = laws_of(self.model)
        assert laws is not None
        return laws.filled()

    @property
    def filled_y(self) -> Array:
        """y with zeros in its gaps, which every law takes."""
        return zero_for_nan(self.y)

    def first_search(self) -> LaplaceSearch:
        xp = namespace(self.y)
        zero = xp.zeros_like(self.y)
        at_zero = Iterate(point=zero, last_step=zero, jumps=zero)
        iterate = self.laws.each(
            lambda law, y: law.first_iterate(y), self.filled_y, gaussian=at_zero
        )
        for_each_series = zero[..., :1, :1]
        return LaplaceSearch(
            has_ended=for_each_series > 0,
            passes=for_each_series,
            iterate=iterate,
            least_size=for_each_series + math.inf,
            idle_passes=for_each_series,
            is_adrift=zero > 0,
        )

    def stand_ins(self, iterate: Iterate) -> StandIns:
        xp = namespace(self.y)
        zero = xp.zeros_like(self.y)
        neutral = Expansion(point=zero, slope=zero, weight=zero + 1)

        def expand(law: Law, y: Array, iterate: Iterate) -> Expansion:
            expansion = law.expansion(y, iterate)
            if not law.is_count:
                return expansion
            for_slope = epsilon(y) ** tolerances.LEAST_WEIGHT_FOR_SLOPE * xp.abs(expansion.slope)
            least = for_slope + least_safe_size(y)
            return expansion._replace(
                weight=xp.where(expansion.weight < least, least, expansion.weight)
            )

        return StandIns(
            observation=self.model.observation,
            y=self.y,
            expansion=self.laws.each(expand, self.filled_y, iterate, gaussian=neutral),
            are_independent=self.are_independent,
        )

    def with_stand_ins(self, stand_ins: StandIns) -> tuple[Model, Array]:
        """Return the Gaussian model and its data."""
        observation, data = stand_ins.gaussian()
        model = self.model
        observation = observation._replace(_priority=model._priority)
        return make_model(model.initial, model.transition, observation, model.names), data

    def gaussian(self, search: LaplaceSearch) -> tuple[Model, Array]:
        return _gaussian(self, search.iterate)

    def advanced(self, search: LaplaceSearch, solution: Solution) -> LaplaceSearch:
        root = None if self.laws.are_counts else solution.root()
        return _advanced(self, search, solution.mean, root)


@compiled
def _gaussian(problem: LaplaceProblem, iterate: Iterate) -> tuple[Model, Array]:
    return problem.with_stand_ins(problem.stand_ins(iterate))


@compiled
def _advanced(
    problem: LaplaceProblem, search: LaplaceSearch, mean: Array, root: Array | None
) -> LaplaceSearch:
    """Move each entry on, given the states' means and factors, and see whether that is the end."""
    xp = namespace(mean)
    laws = problem.laws
    y = problem.filled_y
    before = search.iterate
    stand_ins = problem.stand_ins(before)
    is_replaced = stand_ins.is_replaced
    most_jumps = _JUMPS_OF_A_FILTER if problem.is_filter else _JUMPS_OF_A_SMOOTHER

    def move(law: Law, y: Array, iterate: Iterate, signal: Moments) -> Iterate:
        return law.next_iterate(y, iterate, signal, most_jumps)

    moved = laws.each(move, y, before, stand_ins.signals(mean, root), gaussian=before)
    after = tree_map(lambda new, old: xp.where(is_replaced, new, old), moved, before)
    step = after.point - before.point

    # The size of the pass is that of its largest move, less what rounding explains.
    eps = epsilon(y)
    C = zero_for_nan(problem.model.observation.matrix)
    terms = mm(xp.abs(mean), xp.abs(C.mT))[..., 0, :] + xp.abs(after.point)
    unit = laws.each(lambda law, y: law.unit(y), y, gaussian=xp.ones_like(y))
    size = _greatest((xp.abs(step) - _ROUNDINGS * eps * terms) / unit)
    is_idle = (size >= search.least_size) & (size < eps**tolerances.REWEIGHTING_STALLED)
    idle_passes = (search.idle_passes + 1) * indicator(is_idle, size)
    is_at_rest = (size <= eps**tolerances.REWEIGHTING_CONVERGED) | (idle_passes >= _PATIENCE)

    is_adrift = search.is_adrift
    if problem.model.initial.diffuse is not None and not problem.is_filter:
        pull = laws.each(lambda law, y: law.pull(y), y, gaussian=xp.zeros_like(y))
        keeps_pace = (xp.abs(pull * step - 1) < _NEAR_ONE) & (
            xp.abs(pull * before.last_step - 1) < _NEAR_ONE
        )
        gain = total(stand_ins.expansion.weight * (pull * step) ** 2)
        is_adrift = keeps_pace & (gain < eps**tolerances.NO_MODE_GAIN)

    has_no_mode = xp.any(is_adrift, axis=(-2, -1), keepdims=True)
    return LaplaceSearch(
        has_ended=is_at_rest | has_no_mode | xp.isnan(size),
        passes=search.passes + 1,
        iterate=after,
        least_size=xp.minimum(search.least_size, size),
        idle_passes=idle_passes,
        is_adrift=is_adrift,
    )
