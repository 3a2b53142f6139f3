"""What the law of a sensor offers."""

from __future__ import annotations

from typing import Any, NamedTuple, Self, cast

from ..._backend import (
    Array,
    Record,
    namespace,
)
from ..._linalg.matrices import constant


class StandIn(Record):
    """A Gaussian in the place of each entry's law, written around a `point` of its signal η:

    log p(y | η) ≈ constant + slope (η − point) − weight (η − point)² / 2.
    """

    point: Array
    slope: Array
    weight: Array
    """It is positive."""
    last_step: Array
    """How far the point has just moved."""

    def slope_at(self, signal: Array) -> Array:
        return self.slope - self.weight * (signal - self.point)


class Moments(Record):
    """The mean and the variance of each entry."""

    mean: Array
    variance: Array


class Flaw(NamedTuple):
    """Entries of y that a law cannot take."""

    marks: Array
    message: str
    """An error, with `{entry}` and `{value}` for the first of them."""


class Law(Record):
    """The law of k sensors. Its parameters are (..., time, 1, k), or broadcast to that.

    The methods take and return arrays like the sensors' columns of y, (*batch, T, k). Unless they
    say otherwise, y has no gaps, since those have been filled by `filled`.
    """

    sensors: tuple[int, ...]
    """The positions of the sensors."""
    _static = ("sensors",)

    # These belong to the class. They have no annotation, and so are not fields.
    name = ""
    """That of its part."""
    known = cast(str | None, None)
    """The parameter that is data along time, and may be NaN where y is."""
    is_count = False
    """Counts have log-concave laws. Their stand-ins are Taylor series at the mode."""

    # The data, with their gaps

    def flaws(self, y: Array) -> list[Flaw]:
        """Return the tests that the entries of y must pass."""
        return []

    def informative(self, y: Array) -> Array:
        """Make gaps of the entries that tell nothing. Without any, return y itself."""
        return y

    def for_starts(self, y: Array) -> Array:
        """Return a rough estimate of the signal, from which a fit guesses its starts."""
        raise NotImplementedError

    def filled(self) -> Self:
        """Return the law with 1 for any missing value of its `known` parameter."""
        if self.known is None:
            return self
        known = getattr(self, self.known)
        xp = namespace(known)
        return self._replace(**{self.known: xp.where(xp.isnan(known), constant(1.0, known), known)})

    # The searches. A law's own approximation goes from `first_stand_in` by `next_stand_in`. Its
    # mode is found from `tangent_at` by `towards_mode`. For counts these two searches are one.

    def pull(self, y: Array) -> Array:
        """Return −1 for an entry that gets ever likelier as η falls, 1 as η rises, and else 0."""
        return namespace(y).zeros_like(y)

    def first_stand_in(self, y: Array) -> StandIn:
        raise NotImplementedError

    def next_stand_in(self, y: Array, before: StandIn, signal: Moments) -> StandIn:
        """Return a better stand-in, given the estimate of the signal that `before` has led to.

        Counts need no variance of the signal.
        """
        raise NotImplementedError

    def tangent_at(self, y: Array, point: Array, last_step: Array) -> StandIn:
        """Return a stand-in that has the law's own slope at the point."""
        raise NotImplementedError

    def towards_mode(self, y: Array, before: StandIn, signal: Moments) -> StandIn:
        """Do as `next_stand_in`, among the stand-ins of `tangent_at`. They end at a mode."""
        raise NotImplementedError

    def unit(self, y: Array) -> Array:
        """Return a change of the signal over which the law's curvature changes much."""
        raise NotImplementedError

    # Densities

    def deviance(self, y: Array, signal: Array) -> Array:
        """Return twice the amount by which log p(y | η) lies below its maximum over η."""
        raise NotImplementedError

    def log_peak(self, y: Array) -> Array:
        """Return that maximum."""
        raise NotImplementedError

    def log_ratio(self, y: Array, stand_in: StandIn, signal: Moments) -> Array:
        """Return what the likelihood gains from the law, over exp(−weight (η − z)² / 2).

        z = point + slope / weight is the stand-in's peak. The stand-in is at rest, and `signal` is
        the estimate that it leads to.
        """
        raise NotImplementedError

    # The distribution of y, for a Gaussian signal

    def centre(self, signal: Array) -> Array:
        """Return the mean of y for a given signal. It rises with that."""
        raise NotImplementedError

    def moments_of_centre(self, signal: Moments) -> Moments:
        raise NotImplementedError

    def scatter(self, centre: Moments) -> Array:
        """Return the mean of Var(y | η), given the moments of the centre."""
        raise NotImplementedError

    def quantile(self, probability: float, signal: Moments) -> Array:
        """Return the least value that y stays within with this probability."""
        raise NotImplementedError

    def log_marginal(self, y: Array, signal: Moments) -> Array:
        """Return log ∫ p(y | η) p(η) dη."""
        raise NotImplementedError

    def draw(self, signal: Array, rng: Any) -> Array:
        """Draw y for finite signals."""
        raise NotImplementedError


def row(parameter: Array) -> Array:
    """Give a law's parameter a shape that broadcasts against its columns of y."""
    return parameter[..., 0, :]
