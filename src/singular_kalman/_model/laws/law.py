"""What the law of a sensor offers, and `Laws`, which applies that to the columns of y."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import numpy as np

from ..._backend import (
    Array,
    Record,
    all_true,
    backend,
    batch_shape,
    detach,
    leaves,
    namespace,
    tree_map,
)
from ..._linalg.matrices import broadcast, constant, nan_where, taken
from ..._tables.labels import Labels, entry, row_name
from ..gaussians.checks import first_index, number_at, require_no_infinity
from ..gaussians.covariance_form import nan_warning, without_derivative

_OF_THE_DRAWS = nan_warning("draws of counts or with heavy tails", "Differentiate .mean or .std.")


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

    # The searches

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


class Laws(Record):
    """The laws of an observation, no two of which share a sensor. Other sensors are Gaussian."""

    groups: tuple[Law, ...]

    @property
    def sensors(self) -> list[int]:
        return [sensor for law in self.groups for sensor in law.sensors]

    @property
    def are_counts(self) -> bool:
        return all(law.is_count for law in self.groups)

    def marks(self, like: Array) -> Array:
        """Mark the sensors that have a law, (m,), among the columns of `like`."""
        return constant(np.isin(np.arange(like.shape[-1]), self.sensors).astype(float), like) > 0

    def filled(self) -> Laws:
        return Laws(groups=tuple(law.filled() for law in self.groups))

    def each(self, compute: Callable[..., Any], *trees: Any, gaussian: Any) -> Any:
        """Call `compute(law, *trees)` on each law's own columns, and put the results side by side.

        The trees hold arrays like y. So does `gaussian`, which has the structure of a result, and
        supplies the columns of the sensors without a law.
        """
        m = leaves(gaussian)[0].shape[-1]
        if self.groups[0].sensors == tuple(range(m)):
            return compute(self.groups[0], *trees)

        def columns(tree: Any, places: Any) -> Any:
            return tree_map(lambda x: taken(x, places, -1), tree)

        places = [np.array(law.sensors) for law in self.groups]
        results = [compute(law, *columns(trees, law.sensors)) for law in self.groups]
        others = np.setdiff1d(np.arange(m), self.sensors)
        if others.size:
            places.append(others)
            results.append(columns(gaussian, others))

        def joined(*blocks: Array) -> Array:
            leading = batch_shape(*blocks, core=1)
            alike = [broadcast(x, leading, core=1) for x in blocks]
            return backend(blocks[0]).interleave(alike, places, len(leading))

        return tree_map(joined, *results)

    # Checking the data

    def is_outside(self, y: Array) -> Array:
        """Mark the entries of y that their laws cannot take."""
        nowhere = namespace(y).zeros_like(y) > 0

        def has_flaw(law: Law, y: Array, marks: Array) -> Array:
            for flaw in law.flaws(y):
                marks = marks | flaw.marks
            return marks

        return self.each(has_flaw, y, nowhere, gaussian=nowhere)

    def is_unknown(self, like: Array) -> Array:
        """Mark the entries, of an array like y, whose exposure or number of trials is missing."""
        xp = namespace(like)
        nowhere = xp.zeros_like(like) > 0

        def of_law(law: Law, marks: Array) -> Array:
            return marks if law.known is None else marks | xp.isnan(row(getattr(law, law.known)))

        return self.each(of_law, nowhere, gaussian=nowhere)

    def require_inside(self, y: Array, labels: Labels | None) -> None:
        """Raise for an entry of y that its law cannot take."""
        require_no_infinity(y, labels)
        for law in self.groups:
            own = taken(y, law.sensors, -1)
            for marks, message in law.flaws(own):
                if all_true(~marks) is False:
                    *rest, column = first_index(marks)
                    value = number_at(broadcast(own, marks.shape, core=0), (*rest, column))
                    where = (*rest, law.sensors[column])[-y.ndim :]
                    raise ValueError(
                        message.format(entry=entry("y", where, labels), value=f"{value:.12g}")
                    )

    def require_known_ahead(self, T: int, done: int = 0) -> None:
        """Raise if an exposure or a number of trials is missing after the first T steps.

        `done` counts the steps before the first, for the message.
        """
        for law in self.groups:
            if law.known is None:
                continue
            known = row(getattr(law, law.known))
            if known.ndim < 2 or known.shape[-2] == 1:
                continue
            is_missing = namespace(known).isnan(known[..., T:, :])
            if all_true(~is_missing) is False:
                step = row_name(done + T + first_index(is_missing)[-2], None)
                raise ValueError(
                    f"{law.known} must be known at each step that is forecast, but is missing at "
                    f"{step}. Pass those rows to forecast as inputs=, or build parts.{law.name} "
                    "with them."
                )

    # Drawing

    def draw(self, signal: Array, rng: Any) -> Array:
        """Draw y. It is NaN where the signal, the exposure or the number of trials is."""
        xp = namespace(signal)
        generators = iter(backend(signal).generators(rng, len(self.groups), signal))
        is_unknown = xp.isnan(signal) | self.is_unknown(signal)
        plain_signal, laws = detach(
            (xp.where(is_unknown, constant(0.0, signal), signal), self.filled())
        )
        drawn = laws.each(
            lambda law, x: law.draw(x, next(generators)), plain_signal, gaussian=plain_signal
        )
        return without_derivative(nan_where(is_unknown, drawn), (signal, self), _OF_THE_DRAWS)
