"""Moving the stand-ins of counts and of heavy tails until they are at rest.

For counts, one pass is one step of Newton's method on the log-posterior, as in Durbin and Koopman,
*Time Series Analysis by State Space Methods* (2012), section 10.6. Each law says how its entries
are replaced, and how far they then move. This file tells when to stop.

Under a diffuse start there may be no mode. If some flat direction lowers the rate of entries that
are all zero, and moves no other entry, then the posterior rises along it for ever. Newton's method
then lowers a signal by 1 at each pass, for a gain that shrinks by a factor of e.
"""

from __future__ import annotations

import math

from ..._backend import Array, compiled, namespace
from ..._kalman.passes.solution import Solution
from ..._linalg import tolerances
from ..._linalg.matrices import (
    epsilon,
    greatest,
    indicator,
    mm,
    total,
    tree_where,
    zero_for_nan,
)
from ..._model.laws.law import Law, Moments, StandIn
from ..._model.laws.laws import Laws
from ..._model.model import Model, laws_of, make_model
from .loop import Problem, Search
from .stand_ins import StandIns

_ROUNDINGS = 16
"""A signal is taken to be off by so many roundings of its terms. The value is empirical."""

_PATIENCE = 3
"""Tiny moves are rounding, once so many in a row find no smaller one. The value is empirical."""

_PASSES_OF_A_CYCLE = 6
_LEAST_DAMPING = 1 / 4
"""Neighbours that match their moments at once may chase each other. So after each so many passes
without a smaller move, the damping factor is halved, down to this. The values are empirical."""

_NEAR_ONE = 1 / 4
"""The step of a signal without a mode is within this of 1."""


class LawSearch(Search):
    entries: StandIn
    least_size: Array
    """The least that the largest move of a pass has been, in the laws' units."""
    idle_passes: Array
    """How many passes in a row have had no smaller one."""
    damping: Array
    """How much of each change the stand-ins take. It stays 1 unless there are heavy tails."""
    is_adrift: Array
    """(*batch, T, m). Marks the entries that have no mode."""

    @property
    def has_no_mode(self) -> Array:
        """Mark the series that have such an entry."""
        return namespace(self.is_adrift).any(self.is_adrift, axis=(-2, -1), keepdims=True)


class LawProblem(Problem):
    model: Model
    y: Array
    """(*batch, T, m), with all batch axes. It is NaN at the gaps."""
    are_independent: bool
    """What `has_independent_signals` has said."""
    is_filter: bool
    seeks_mode: bool = False
    """Whether heavy tails go towards their mode, as counts always do."""
    has_bounds: bool = False
    """Whether the estimator keeps bounds. Its variances then say nothing of how its means move."""
    _static = ("are_independent", "is_filter", "seeks_mode", "has_bounds")

    @property
    def laws(self) -> Laws:
        laws = laws_of(self.model)
        assert laws is not None
        return laws.filled()

    @property
    def may_cycle(self) -> bool:
        """Whether heavy tails match moments that depend on each other's stand-ins."""
        has_neighbours = not self.is_filter or len(self.laws.sensors) > 1
        return has_neighbours and not (self.laws.are_counts or self.seeks_mode)

    @property
    def filled_y(self) -> Array:
        """y with zeros in its gaps, which every law takes."""
        return zero_for_nan(self.y)

    def units(self) -> Array:
        """Return the `Law.unit` of each entry."""
        y = self.filled_y
        return self.laws.each(lambda law, y: law.unit(y), y, gaussian=namespace(y).ones_like(y))

    def pulls(self) -> Array:
        """Return the `Law.pull` of each entry, and 0 in the gaps."""
        y = self.y
        return self.laws.each(lambda law, y: law.pull(y), y, gaussian=namespace(y).zeros_like(y))

    def tangents_at(self, point: Array, last_step: Array) -> StandIn:
        tangents: StandIn = self.laws.each(
            lambda law, *arrays: law.tangent_at(*arrays),
            self.filled_y,
            point,
            last_step,
            gaussian=self._neutral(),
        )
        return tangents

    def _neutral(self) -> StandIn:
        """Return harmless numbers for the entries that have no stand-in."""
        zero = namespace(self.y).zeros_like(self.y)
        return StandIn(point=zero, slope=zero, weight=zero + 1, last_step=zero)

    def first_search(self, entries: StandIn | None = None) -> LawSearch:
        """Begin with these stand-ins, or else with those that y alone suggests."""
        if entries is None:
            entries = self.laws.each(
                lambda law, y: law.first_stand_in(y), self.filled_y, gaussian=self._neutral()
            )
        zero = namespace(self.y).zeros_like(self.y)
        for_each_series = zero[..., :1, :1]
        return LawSearch(
            has_ended=for_each_series > 0,
            passes=for_each_series,
            entries=entries,
            least_size=for_each_series + math.inf,
            idle_passes=for_each_series,
            damping=for_each_series + 1,
            is_adrift=zero > 0,
        )

    def search_for_mode(self, search: LawSearch) -> LawSearch:
        """Begin at the points where another search has ended, with the laws' own slopes."""
        return self.first_search(self.tangents_at(search.entries.point, self.units()))

    def stand_ins(self, entries: StandIn) -> StandIns:
        return StandIns(
            observation=self.model.observation,
            y=self.y,
            entries=entries,
            are_independent=self.are_independent,
        )

    def gaussian(self, search: LawSearch) -> tuple[Model, Array]:
        return with_stand_ins(self, search.entries)

    def advanced(self, search: LawSearch, solution: Solution) -> LawSearch:
        root = None if self.laws.are_counts or self.has_bounds else solution.root()
        return _advanced(self, search, solution.mean, root)


@compiled
def with_stand_ins(problem: LawProblem, entries: StandIn) -> tuple[Model, Array]:
    """Return the Gaussian model and its data."""
    observation, data = problem.stand_ins(entries).gaussian()
    model = problem.model
    observation = observation._replace(_priority=model._priority)
    return make_model(model.initial, model.transition, observation, model.names), data


def _size_of_pass(
    problem: LawProblem, before: StandIn, after: StandIn, mean: Array, signal: Moments
) -> Array:
    """Return each series' largest move, in the laws' units, less what rounding explains."""
    xp = namespace(mean)
    y = problem.y
    C = zero_for_nan(problem.model.observation.matrix)
    terms = mm(xp.abs(mean), xp.abs(C.mT))[..., 0, :] + xp.abs(after.point)
    unit = problem.units()
    move = xp.abs(after.point - before.point) / unit
    if signal.variance is not None:  # A weight may change even where its point does not.
        move = xp.maximum(move, xp.abs(after.weight - before.weight) * signal.variance)
    return greatest(move - _ROUNDINGS * epsilon(y) * terms / unit)


def _damped(before: StandIn, after: StandIn, damping: Array) -> StandIn:
    """Take only a part of the change of the natural parameters, which are slope and weight."""
    rest = 1 - damping
    return after._replace(
        slope=damping * after.slope + rest * before.slope_at(after.point),
        weight=damping * after.weight + rest * before.weight,
    )


def _adrift(problem: LawProblem, before: StandIn, after: StandIn) -> Array:
    """Mark the entries that have twice moved by 1 towards their pull, for next to no gain."""
    y = problem.y
    xp = namespace(y)
    pull = problem.pulls()
    step = pull * (after.point - before.point)
    keeps_pace = (xp.abs(step - 1) < _NEAR_ONE) & (xp.abs(pull * before.last_step - 1) < _NEAR_ONE)
    gain = total(before.weight * step * step)
    return keeps_pace & (gain < epsilon(y) ** tolerances.NO_MODE_GAIN)


@compiled
def _advanced(problem: LawProblem, search: LawSearch, mean: Array, root: Array | None) -> LawSearch:
    """Move each entry on, given the states' means and factors, and see whether that is the end."""
    xp = namespace(mean)
    before = search.entries
    stand_ins = problem.stand_ins(before)
    signal = stand_ins.signals(mean, root)

    def move(law: Law, y: Array, before: StandIn, signal: Moments) -> StandIn:
        if problem.seeks_mode:
            return law.towards_mode(y, before, signal)
        return law.next_stand_in(y, before, signal)

    moved = problem.laws.each(move, problem.filled_y, before, signal, gaussian=before)
    after = tree_where(stand_ins.is_replaced, moved, before)

    eps = epsilon(mean)
    size = _size_of_pass(problem, before, after, mean, signal)
    idle_passes = (search.idle_passes + 1) * indicator(size >= search.least_size, size)
    is_stalled = (idle_passes >= _PATIENCE) & (size < eps**tolerances.REWEIGHTING_STALLED)
    is_at_rest = (size <= eps**tolerances.REWEIGHTING_CONVERGED) | is_stalled

    damping = search.damping
    if problem.may_cycle:
        is_cycling = (idle_passes > 0) & (idle_passes % _PASSES_OF_A_CYCLE == 0)
        damping = xp.where(is_cycling & (damping > _LEAST_DAMPING), damping / 2, damping)
        after = _damped(before, after, damping)

    is_adrift = search.is_adrift
    if problem.model.initial.diffuse is not None and not problem.is_filter:
        is_adrift = _adrift(problem, before, after)

    has_no_mode = xp.any(is_adrift, axis=(-2, -1), keepdims=True)
    return LawSearch(
        has_ended=is_at_rest | has_no_mode | xp.isnan(size),
        passes=search.passes + 1,
        entries=after,
        least_size=xp.minimum(search.least_size, size),
        idle_passes=idle_passes,
        damping=damping,
        is_adrift=is_adrift,
    )
