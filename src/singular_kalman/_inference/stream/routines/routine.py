"""What a routine is given, and what it returns."""

from __future__ import annotations

import abc
from typing import Any, NamedTuple, Protocol

from ...._backend import Array, backend, tracked
from ...._data.stream_labels import StreamLabels
from ...._data.stream_meeting import Block
from ...._kalman.passes.forward import State
from ..linearising import Guess
from ..state import Progress


class Running(Protocol):
    """A stretch whose steps are being taken, and which is not yet part of the progress."""

    @property
    def state(self) -> State:
        """The filter's state after the steps so far. It has no diffuse directions."""

    @property
    def latest_white(self) -> Array:
        """The whitened innovation of the latest step."""

    def progress(self) -> Progress:
        """Return the stream's progress after the steps so far."""


class Standing(NamedTuple):
    """Where a stream stands, before or after an update. It has either `settled` or `running`."""

    known: StreamLabels
    settled: Progress | None = None
    running: Running | None = None
    guess: Guess | None = None

    def progress(self) -> Progress:
        if self.settled is not None:
            return self.settled
        assert self.running is not None
        return self.running.progress()

    def proper_state(self) -> State | None:
        """Return the filter's state, or None while it has diffuse directions."""
        if self.running is not None:
            return self.running.state
        progress = self.progress()
        return progress.state if progress.unknowns is None else None


def _kind(y: Array) -> tuple[Any, ...]:
    """Return what must be equal for a block to pass the same checks: type, dtype, shape, device."""
    return type(y), y.dtype, y.shape, backend(y).location(y)


class Routine(abc.ABC):
    """A kind of y that has passed all checks against a model, and the way to take more of it.

    It holds nothing of any one step, so all the streams that follow from one another share it.
    `done` is the stream's count of its steps so far, for messages.
    """

    def __init__(self, y: Array) -> None:
        self.kind = _kind(y)

    def accepts(self, y: Array) -> bool:
        """Tell whether y is of this kind, and is neither traced nor differentiated."""
        return self.kind == _kind(y) and not tracked(y)

    @abc.abstractmethod
    def take_bare(
        self, before: Standing, y: Array, time: Any, inputs: Any, done: Array
    ) -> Standing | None:
        """Take a single step that has no labels, (*batch, 1, m), or decline it with None."""

    @abc.abstractmethod
    def take_met(self, before: Standing, block: Block, done: Array) -> Standing | None:
        """Take a block whose labels have been met, or decline it with None."""
