"""The models that `choose` may try: structural ones, and seasonal ARIMA, each on y or on its logs.

The likelihood judges only the next step. A model that extrapolates boldly often wins there by a
little, and is far worse a few steps on. So such a candidate has a *handicap*, which is the lead in
AICc that it needs.
"""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .. import parts
from .._fitting.family.family import Family
from .._fitting.family.free import free

_CLEAR_LEAD = 10
"""The handicap for each of three things: a slope that moves and never fades, logs without a season
that could call for them, and logs that grow, since y then grows exponentially.

By Burnham and Anderson's rule of thumb, a model that is so far behind has no support.
"""

_LEAD_OF_A_SEARCH = 6
"""The handicap of ARIMA. It is the best of some twenty orders, whose price is 2 log 20."""

_DAMPINGS = (0.8, 0.98)
"""Below these a slope has hardly any effect, and above them it can hardly be told from a drift."""

_LONGEST_FULL_SEASON = 24
"""A longer season is a sum of harmonics, and does not get a state for each of its steps."""

_LONGEST_DIFFERENCED_SEASON = 60
"""Up to this period, ARIMA may still take a seasonal difference. Beyond it a fit is too slow."""

_PERSISTENCE = (0.9, 0.9999)
"""The bounds on a stationary season's coefficient, from one that drifts to one that is fixed."""

_LARGEST_LEVERAGE = 4
"""Harmonics may carry at most so many times a value's variance to a step that is never observed."""

_FIRST_HARMONICS = 2
_MOST_HARMONICS = 32
"""The search doubles the harmonics. With the most, a fit costs as much as a full season of 65."""

_MOST_LAGS = 3
_MOST_SEASONAL_LAGS = 1
_MOST_COEFFICIENTS = 4
"""The highest orders p and q, the highest P and Q, and the limit of the sum of all four."""

_FEWEST_SEASONS = 2
_SPARE_STEPS = 6
"""A season is tried in a series that has so many of them, and so many steps beyond the first."""


class Scope(NamedTuple):
    """What a series allows."""

    period: int
    """1 if it has no season, or is too short for it."""
    is_positive: bool
    most_harmonics: int = 0
    """0 if the season has a state for each step."""
    has_unseen_steps: bool = False
    """Whether some steps of the season are never observed, as a shop's Sundays."""
    has_inner_gaps: bool = False


def fewest_steps(period: int) -> int:
    """Return how many values a series needs to be tried with a season."""
    return max(_FEWEST_SEASONS * period, period + _SPARE_STEPS)


def _harmonics_that_interpolate(is_seen: np.ndarray, most: int) -> int:
    """Return how many harmonics the seen steps of a season determine well at all the others too."""
    period = len(is_seen)
    for count in range(1, most + 1):
        angles = 2 * np.pi * np.outer(np.arange(period), np.arange(1, count + 1)) / period
        waves = np.column_stack([np.ones(period), np.cos(angles), np.sin(angles)])
        weights = waves @ np.linalg.pinv(waves[is_seen])
        is_determined = np.count_nonzero(is_seen) >= waves.shape[1]
        if not is_determined or np.sum(weights**2, axis=1).max() > _LARGEST_LEVERAGE:
            return count - 1
    return most


def scope_of(period: int, has_data: np.ndarray, is_positive: bool) -> Scope:
    """Return the scope of a series. `has_data`, (copies, T), marks the steps that have values."""
    if period == 1 or has_data.sum(axis=1).min() < fewest_steps(period):
        return Scope(period=1, is_positive=is_positive)

    steps_by_copy = [np.flatnonzero(own) for own in has_data]
    is_seen = np.all([np.bincount(x % period, minlength=period) for x in steps_by_copy], axis=0)
    has_unseen_steps = not is_seen.all()
    longest_full_season = _LONGEST_DIFFERENCED_SEASON if has_unseen_steps else _LONGEST_FULL_SEASON

    most_harmonics = 0
    if period > longest_full_season:
        most_harmonics = min(_MOST_HARMONICS, (period - 1) // 2)
        if has_unseen_steps:
            most_harmonics = _harmonics_that_interpolate(is_seen, most_harmonics)
        if not most_harmonics:
            return Scope(period=1, is_positive=is_positive)
    return Scope(
        period=period,
        is_positive=is_positive,
        most_harmonics=most_harmonics,
        has_unseen_steps=has_unseen_steps,
        has_inner_gaps=any((np.diff(x) > 1).any() for x in steps_by_copy),
    )


def _lead_for(*doubts: bool) -> int:
    return sum(_CLEAR_LEAD for doubt in doubts if doubt)


def _in_words(words: list[str], harmonics: int, logs: bool) -> str:
    if harmonics:
        words = [*words, f"{harmonics} harmonics"]
    return " + ".join(words) + (", on logs" if logs else "")


class Slope(enum.Enum):
    """What moves a structural model's level, beside its own steps. The values are its name."""

    NONE = "level"
    CONSTANT = "level with drift"
    DAMPED = "damped trend"
    UNDAMPED = "trend"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Structural:
    """A level or a trend, perhaps a season, and noise."""

    slope: Slope
    period: int = 1
    harmonics: int = 0
    """0 for a season with a state for each step."""
    is_stationary_season: bool = False
    """Whether such a season is an autoregression at the period, whose start is not diffuse.

    A step that is never observed is then forecast as the level, give or take the season's size.
    """
    logs: bool = False

    @property
    def name(self) -> str:
        words = [self.slope.value]
        if self.period > 1 and not self.harmonics:
            words.append("stationary season" if self.is_stationary_season else "season")
        return _in_words(words, self.harmonics, self.logs)

    @property
    def handicap(self) -> float:
        has_bare_logs = self.logs and self.period == 1
        grows = self.slope is not Slope.NONE
        return _lead_for(self.slope is Slope.UNDAMPED, has_bare_logs, self.logs and grows)

    def suits(self, scope: Scope) -> bool:
        return not (self.logs and self.slope is Slope.UNDAMPED)

    def family(self) -> Any:
        """Return the family for the transformed y."""
        if self.slope is Slope.NONE:
            family = parts.level(free())
        elif self.slope is Slope.CONSTANT:
            family = parts.trend(free(), 0.0)
        elif self.slope is Slope.DAMPED:
            family = parts.trend(free(), free(), damping=free(bounds=_DAMPINGS))
        else:
            family = parts.trend(free(), free())

        if self.is_stationary_season:
            persistence = free(1, bounds=_PERSISTENCE)
            family += parts.arima(variance=free(), seasonal_ar=persistence, period=self.period)
        elif self.period > 1:
            family += parts.seasonal(self.period, free(), harmonics=self.harmonics or None)
        return family + parts.noise(free())

    def variants(self) -> Iterator[Structural]:
        for slope in Slope:
            yield dataclasses.replace(self, slope=slope)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arima:
    """ARIMA(p, d, q)(P, D, Q), perhaps with a fixed season of some harmonics."""

    p: int = 0
    d: int = 0
    q: int = 0
    P: int = 0
    D: int = 0
    Q: int = 0
    period: int = 1
    """That of the series, even if the candidate has no season."""
    drift: bool = False
    """Whether a single difference has a mean. y itself always has one, and two differences none."""
    harmonics: int = 0
    logs: bool = False

    @property
    def _has_seasonal_terms(self) -> bool:
        return bool(self.P or self.D or self.Q)

    @property
    def name(self) -> str:
        name = f"ARIMA({self.p},{self.d},{self.q})"
        if self._has_seasonal_terms:
            name += f"({self.P},{self.D},{self.Q})[{self.period}]"
        if self.drift:
            name += " with drift"
        return _in_words([name], self.harmonics, self.logs)

    @property
    def handicap(self) -> float:
        has_bare_logs = self.logs and not (self._has_seasonal_terms or self.harmonics)
        grows = self.drift or self.d + self.D > 1 or (self.d > 0 and self.p > 0)
        return _LEAD_OF_A_SEARCH + _lead_for(self.d > 1, has_bare_logs, self.logs and grows)

    def suits(self, scope: Scope) -> bool:
        differences = self.d + self.D
        if min(self.p, self.d, self.q, self.P, self.Q) < 0 or differences > 2:
            return False
        if (self.drift and differences != 1) or (self.logs and self.d > 1):
            return False
        if max(self.p, self.q) > _MOST_LAGS or max(self.P, self.Q) > _MOST_SEASONAL_LAGS:
            return False
        if self.p + self.q + self.P + self.Q > _MOST_COEFFICIENTS:
            return False

        if not self._has_seasonal_terms:
            return True
        if self.D and scope.has_unseen_steps:
            return False
        if self.period <= _LONGEST_FULL_SEASON:
            return self.period > 1
        # A long season is affordable only on the differences of y, which gaps rule out.
        is_cheap = self.D > 0 and not (self.P or self.harmonics or scope.has_inner_gaps)
        return is_cheap and self.period <= _LONGEST_DIFFERENCED_SEASON

    def family(self) -> Any:
        """Return the family for the transformed y."""
        has_mean = self.drift or self.d + self.D == 0
        family = parts.arima(
            free(self.p),
            free(self.q),
            free(),
            differences=self.d,
            seasonal_ar=free(self.P),
            seasonal_differences=self.D,
            seasonal_ma=free(self.Q),
            period=self.period if self._has_seasonal_terms else None,
            mean=free() if has_mean else None,
        )
        if self.harmonics:
            family += parts.seasonal(self.period, harmonics=self.harmonics)
        return family

    def variants(self) -> Iterator[Arima]:
        """Change one order by 1, as Hyndman and Khandakar's stepwise search does, or the drift."""
        for change in (-1, 1):
            yield dataclasses.replace(self, p=self.p + change)
            yield dataclasses.replace(self, q=self.q + change)
            yield dataclasses.replace(self, P=self.P + change)
            yield dataclasses.replace(self, Q=self.Q + change)
        yield dataclasses.replace(self, drift=not self.drift)

        # A difference takes the place of an autoregressive root, and the other way round.
        yield dataclasses.replace(self, d=self.d + 1, p=max(0, self.p - 1), drift=False)
        yield dataclasses.replace(self, d=self.d - 1, p=self.p + 1, drift=False)


Candidate: TypeAlias = Structural | Arima


def _first_on_y(scope: Scope) -> Iterator[Candidate]:
    """The structural ones come first, since a series that one of them reproduces needs no more."""
    period = scope.period
    harmonics = min(_FIRST_HARMONICS, scope.most_harmonics)
    yield Structural(slope=Slope.NONE)
    yield Structural(slope=Slope.CONSTANT)
    if period > 1:
        is_stationary = scope.has_unseen_steps and not harmonics
        for slope in (Slope.NONE, Slope.CONSTANT):
            yield Structural(
                slope=slope, period=period, harmonics=harmonics, is_stationary_season=is_stationary
            )

    yield Arima(period=period)
    yield Arima(d=1, period=period)
    yield Arima(p=1, period=period)
    yield Arima(p=2, period=period)
    yield Arima(d=1, q=1, drift=True, period=period)
    if period == 1:
        return

    yield Arima(d=1, q=1, D=1, Q=1, period=period)
    yield Arima(p=1, D=1, Q=1, period=period)
    if harmonics:
        yield Arima(p=1, period=period, harmonics=harmonics)
    yield Arima(d=1, q=1, P=1, drift=True, period=period)
    yield Arima(p=1, P=1, period=period)


def first_candidates(scope: Scope) -> list[Candidate]:
    """List the candidates with which each series begins."""
    on_y = [candidate for candidate in _first_on_y(scope) if candidate.suits(scope)]
    if not scope.is_positive:
        return on_y
    # The other candidates on logs are reached as neighbours.
    structural = [x for x in on_y if isinstance(x, Structural)]
    return on_y + [dataclasses.replace(x, logs=True) for x in structural]


def neighbours(candidate: Candidate, scope: Scope) -> list[Candidate]:
    """List the candidates that differ from this one in one respect."""
    found: list[Candidate] = list(candidate.variants())
    if scope.is_positive:
        found.append(dataclasses.replace(candidate, logs=not candidate.logs))
    if candidate.harmonics:
        more = min(2 * candidate.harmonics, scope.most_harmonics)
        found.append(dataclasses.replace(candidate, harmonics=more))
    return [x for x in found if x.suits(scope)]


def family_of(candidate: Candidate, effect: Family | None = None) -> Family:
    """Return a candidate's family for y. The parameters of the inputs' `effect` come last."""
    family = candidate.family()
    if effect is not None:
        family += effect
    whole: Family = parts.box_cox(family, 0.0) if candidate.logs else family
    return whole


def all_parameter_names() -> tuple[str, ...]:
    """Name all parameters that candidates have, in an order that is each candidate's own too."""
    largest_arima = Arima(
        p=_MOST_LAGS, q=_MOST_LAGS, P=_MOST_SEASONAL_LAGS, Q=_MOST_SEASONAL_LAGS, period=2
    )
    trends = parts.level(free()) + parts.trend(free(), free(), damping=free())
    everything = trends + largest_arima.family() + parts.seasonal(2, free()) + parts.noise(free())
    names: tuple[str, ...] = everything.names
    return names
