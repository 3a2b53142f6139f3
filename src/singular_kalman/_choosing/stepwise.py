"""The search: each series walks from its best candidates to their neighbours, until none is new.

A series follows two paths, one among the structural models and one among the ARIMA models. In each
round, a candidate is fitted to all the series that want it at once. They are then ranked as by
`compare`, on the steps that none of a series' candidates spends on its diffuse start.
"""

from __future__ import annotations

import collections
import math
from typing import NamedTuple

import numpy as np

from .._backend import namespace
from .._fitting.ranking import Rank, Ranking, best_first, rank_of
from .._linalg.matrices import to_host
from .._progress import Advance
from .candidates import Arima, Candidate, Scope, Structural, first_candidates, neighbours, scope_of
from .trials import Data, Trial, try_candidate, try_last_resort

_MOST_ROUNDS = 8
"""That is enough to walk from the first candidates to the highest orders."""

_HOPELESS = 4
"""A path that is this far behind the other in AICc ends, once it has taken its first step."""

_MOST_SERIES = 1024
_MOST_STEPS = 2**18
"""One search takes at most so many series and steps in all, since it keeps each trial's steps."""

_LAST_RESORT = "random walk"


class Choice(NamedTuple):
    """What has been chosen for one series."""

    trial: Trial
    ranking: Ranking


class _Series:
    """One series' search."""

    def __init__(self, scope: Scope, has_data: np.ndarray) -> None:
        self.scope = scope
        self.trials: dict[Candidate, Trial] = {}
        self._has_data = has_data

    def _ranks(self, trials: list[Trial]) -> list[Rank]:
        """Score the trials on their common steps. Those that are ruled out get no criteria."""
        is_common = self._has_data & ~np.any([x.steps.is_spent for x in trials], axis=0)
        entries = int(np.count_nonzero(is_common))
        ranks = []
        for trial in trials:
            name = _LAST_RESORT if trial.candidate is None else trial.candidate.name
            value = trial.steps.log_density[is_common].sum()
            rank = rank_of(name, value, len(trial.names), entries, trial.converged)
            ranks.append(rank if trial.is_eligible else _ruled_out(rank))
        return ranks

    def _handicapped(self) -> dict[Candidate, float]:
        """Return the AICc of the candidates that have one, with their handicaps added."""
        ranks = self._ranks(list(self.trials.values()))
        return {
            candidate: rank.aicc + candidate.handicap
            for candidate, rank in zip(self.trials, ranks, strict=True)
            if rank.aicc < math.inf
        }

    def has_room(self, coefficients: int) -> bool:
        """Tell whether even a candidate with a single parameter of its own could have an AICc."""
        return bool(np.count_nonzero(self._has_data) > coefficients + 2)

    @property
    def is_reproduced(self) -> bool:
        """Whether a candidate fits exactly, so that no other can do better."""
        return any(trial.is_exact for trial in self.trials.values())

    def winner(self) -> Trial | None:
        for trial in self.trials.values():
            if trial.is_exact:
                return trial
        scores = self._handicapped() if self.trials else {}
        return self.trials[min(scores, key=scores.__getitem__)] if scores else None

    def wanted(self, round_: int) -> list[Candidate]:
        """List the candidates to try in this round, of which the first is 0."""
        if round_ == 0:
            return first_candidates(self.scope)
        scores = self._handicapped()
        if not scores or self.is_reproduced:
            return []

        least = min(scores.values())
        found = []
        for kind in (Structural, Arima):
            own = [candidate for candidate in scores if isinstance(candidate, kind)]
            best = min(own, key=scores.__getitem__, default=None)
            if best is not None and (round_ == 1 or scores[best] < least + _HOPELESS):
                found += neighbours(best, self.scope)
        return [x for x in dict.fromkeys(found) if x not in self.trials]

    def choice(self, winner: Trial) -> Choice:
        """Rank all trials, with the winner first. Those that lead it too narrowly are ruled out."""
        if math.isnan(winner.log_likelihood):
            return Choice(trial=winner, ranking=())
        others = [trial for trial in self.trials.values() if trial is not winner]
        first, *rest = self._ranks([winner, *others])
        rest = [_ruled_out(rank) if rank.aicc < first.aicc else rank for rank in rest]
        return Choice(trial=winner, ranking=best_first([first, *rest]))


def _ruled_out(rank: Rank) -> Rank:
    return rank._replace(aicc=math.inf, bic=math.inf)


def _begin(data: Data) -> list[_Series]:
    """Look at what each series allows. Copies that share a model allow what the shortest does."""
    xp = namespace(data.y)
    T = data.y.shape[-2]
    has_data = to_host(xp.isfinite(data.y)).reshape(data.count, -1, T) > 0
    not_positive = data.by_series(to_host(xp.count_nonzero(data.y <= 0, axis=(-2, -1))))
    is_positive = not_positive.sum(axis=1) == 0
    return [
        _Series(scope_of(data.period, has_data[i], bool(is_positive[i])), has_data[i].ravel())
        for i in range(data.count)
    ]


def _search(data: Data, advance: Advance) -> list[Choice]:
    searches = _begin(data)
    running = [row for row, series in enumerate(searches) if series.has_room(data.coefficients)]
    advance(data.count - len(running), "")
    for round_ in range(_MOST_ROUNDS):
        rows_by_candidate = collections.defaultdict(list)
        for row in running:
            for candidate in searches[row].wanted(round_):
                rows_by_candidate[candidate].append(row)
        still_running = sorted({row for rows in rows_by_candidate.values() for row in rows})
        advance(len(running) - len(still_running), "")
        running = still_running

        for candidate, wanting in rows_by_candidate.items():
            rows = [row for row in wanting if not searches[row].is_reproduced]
            if not rows:
                continue
            trials = try_candidate(
                candidate, data.of_rows(np.array(rows)), _remarking(advance, candidate.name)
            )
            for row, trial in zip(rows, trials, strict=True):
                searches[row].trials[candidate] = trial
    advance(len(running), "")

    winners = {row: series.winner() for row, series in enumerate(searches)}
    without = [row for row, winner in winners.items() if winner is None]
    if without:
        trials = try_last_resort(data.of_rows(np.array(without)), _remarking(advance, _LAST_RESORT))
        winners |= zip(without, trials, strict=True)
    return [searches[row].choice(winner) for row, winner in winners.items() if winner is not None]


def _remarking(advance: Advance, remark: str) -> Advance:
    """Let a fit keep the bar alive and show its candidate, without counting its own series."""
    return lambda count, own_remark: advance(0, remark)


@np.errstate(all="ignore")  # What the fits find is checked.
def search(data: Data, advance: Advance) -> list[Choice]:
    """Return the choice of each series. `advance` counts those that have finished."""
    at_once = max(1, min(_MOST_SERIES, _MOST_STEPS // data.y.shape[-2]))
    blocks = np.array_split(np.arange(data.count), math.ceil(data.count / at_once))
    return [choice for rows in blocks for choice in _search(data.of_rows(rows), advance)]
