"""The steps that a call covers, and what is known of them.

A span has up to three runs of steps, in this order:

    lead     the latest step that a stream has taken; its later steps set out from there
    data     the steps of y, of which a stream's forecast has none
    ahead    the steps of a forecast
"""

from __future__ import annotations

import dataclasses
import functools
import sys
from typing import Any, NamedTuple

from .._tables.continue_index import is_row_numbers, regular_continuation
from .._tables.labels import Labels
from .future import Future
from .given_inputs import GivenInputs
from .times import Times


class Calendar(NamedTuple):
    """The end of the index that a stream has been given, from which it counts on."""

    tail: tuple[Any, ...] = ()
    """The latest labels."""
    until: int = 0
    """The number of steps that the stream had taken with the last of them."""
    counts_on: bool = True
    """False once a step without a label has had a time or a transition of its own.

    It is also False while the tail is the short beginning of labels after irregular ones.
    """
    dropped: tuple[Any, ...] = ()
    """The labels just before the tail, if that began anew at a flaw. They only spare warnings."""

    def labels(self, start: int, stop: int) -> Any:
        """Return the labels of these steps, or None if they cannot be told.

        Steps before the tail are left out. Those after it continue its regular step.
        """
        if not self.tail:
            return None
        index = sys.modules["pandas"].Index(self.tail)
        if stop > self.until:
            counted = regular_continuation(index, stop - self.until) if self.counts_on else None
            if counted is None:
                return None
            index = index.append(counted)
        first = self.until - len(self.tail)
        return index[max(0, start - first) : stop - first]


class Position(NamedTuple):
    """Where a stream stands before a block."""

    done: int
    """How many steps it has taken."""
    calendar: Calendar
    times: Times | None = None
    """If the model's times are open: that of the latest step, and those of the block."""
    is_traced: bool = False
    """Whether `done` is unknown, and stands for any number above 0."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Span:
    length: int
    """The number of steps with data."""
    labels: Labels | None = None
    """Those of y."""
    future: Future | None = None
    inputs: GivenInputs | None = None
    stream: Position | None = None

    @property
    def done(self) -> int:
        """How many steps lie before the data."""
        return 0 if self.stream is None else self.stream.done

    @property
    def lead(self) -> int:
        return min(self.done, 1)

    @property
    def ahead(self) -> int:
        return 0 if self.future is None else self.future.steps

    @property
    def index(self) -> Any:
        """The labels of the steps with data, or None."""
        if self.labels is None:
            return None
        if self.done and is_row_numbers(self.labels.index):  # they count the rows of the block
            return None
        return self.labels.index

    @functools.cached_property
    def past(self) -> Any:
        """The labels that a forecast continues, or None."""
        if self.stream is None:
            return self.index
        calendar = self.stream.calendar
        first = 0 if calendar.counts_on else self.done - 1  # A single label shows no step.
        return calendar.labels(first, self.done)

    def stop(self, with_future: bool = True) -> int:
        """Return the number of the step after the span."""
        stop = self.done + self.length
        return stop + self.ahead if with_future else stop

    def by_position(self, name: str, available: int, *, with_future: bool, remedy: str) -> slice:
        """Return where the span lies among so many steps, or raise if they end before it."""
        if self.stream is not None and self.stream.is_traced:
            raise ValueError(
                f"{name} must be found at the stream's step, but that is traced. Pass transition= "
                "and observation= for the steps at hand."
            )
        stop = self.stop(with_future)
        if available < stop:
            raise ValueError(f"{name} must cover {stop} steps, but cover {available}. {remedy}")
        return slice(self.done - self.lead, stop)
