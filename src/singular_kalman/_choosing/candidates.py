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
    harmonics: int
    """Those of the first seasons that are tried, or 0 for a state for each step."""
    is_positive: bool


def fewest_steps(period: int) -> int:
    """Return how many values a series needs to be tried with a season."""
    return max(_FEWEST_SEASONS * period, period + _SPARE_STEPS)


def scope_of(period: int, has_data: np.ndarray, is_positive: bool) -> Scope:
    """Return the scope of a series. `has_data`, (copies, T), marks the steps that have values."""
    places_seen = min(len(np.unique(np.flatnonzero(own) % period)) for own in has_data)
    if has_data.sum(axis=1).min() < fewest_steps(period):
        return Scope(period=1, harmonics=0, is_positive=is_positive)

    harmonics = _FIRST_HARMONICS if period > _LONGEST_FULL_SEASON else 0
    if places_seen < period:
        # A shop that is closed on Sundays pins down fewer states: a level, and two for each wave.
        most = (places_seen - 1) // 2
        harmonics = min(harmonics or most, most)
    return Scope(period=period, harmonics=harmonics, is_positive=is_positive)


def _most_harmonics(period: int) -> int:
    return min(_MOST_HARMONICS, (period - 1) // 2)


def _lead_for(*doubts: bool) -> int:
    return sum(_CLEAR_LEAD for doubt in doubts if doubt)


def _other_harmonics(harmonics: int, period: int) -> list[int]:
    if not harmonics:
        return []
    return [min(2 * harmonics, _most_harmonics(period))]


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
    logs: bool = False

    @property
    def name(self) -> str:
        has_full_season = self.period > 1 and not self.harmonics
        words = [self.slope.value, "season"] if has_full_season else [self.slope.value]
        return _in_words(words, self.harmonics, self.logs)

    @property
    def handicap(self) -> float:
        has_bare_logs = self.logs and self.period == 1
        grows = self.slope is not Slope.NONE
        return _lead_for(self.slope is Slope.UNDAMPED, has_bare_logs, self.logs and grows)

    @property
    def is_allowed(self) -> bool:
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

        if self.period > 1:
            family += parts.seasonal(self.period, free(), harmonics=self.harmonics or None)
        return family + parts.noise(free())

    def variants(self) -> Iterator[Structural]:
        for slope in Slope:
            yield dataclasses.replace(self, slope=slope)
        for harmonics in _other_harmonics(self.harmonics, self.period):
            yield dataclasses.replace(self, harmonics=harmonics)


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

    @property
    def is_allowed(self) -> bool:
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
        if self.period <= _LONGEST_FULL_SEASON:
            return self.period > 1
        is_cheap = self.D > 0 and not self.P and not self.harmonics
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
        for harmonics in _other_harmonics(self.harmonics, self.period):
            yield dataclasses.replace(self, harmonics=harmonics)


Candidate: TypeAlias = Structural | Arima


def _first_on_y(period: int, harmonics: int) -> Iterator[Candidate]:
    """The structural ones come first, since a series that one of them reproduces needs no more."""
    yield Structural(slope=Slope.NONE)
    yield Structural(slope=Slope.CONSTANT)
    if period > 1:
        yield Structural(slope=Slope.NONE, period=period, harmonics=harmonics)
        yield Structural(slope=Slope.CONSTANT, period=period, harmonics=harmonics)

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
    yield Arima(d=1, q=1, P=1, drift=True, period=period, harmonics=harmonics)
    yield Arima(p=1, P=1, period=period, harmonics=harmonics)


def first_candidates(scope: Scope) -> list[Candidate]:
    """List the candidates with which each series begins."""
    on_y = [
        candidate
        for candidate in _first_on_y(scope.period, scope.harmonics)
        if candidate.is_allowed
    ]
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
    return [x for x in found if x.is_allowed]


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
    largest_structural = Structural(slope=Slope.DAMPED, period=2)
    everything = largest_arima.family() + parts.level(free()) + largest_structural.family()
    names: tuple[str, ...] = everything.names
    return names
