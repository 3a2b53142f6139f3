"""The periods over which `aggregate` sums: one length for all, or a calendar of their lengths."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._backend import backend
from .._linalg.memory import require_bytes
from .._model.gaussians.checks import count
from .._model.gaussians.reading import read
from ._checks import FLOAT64_BYTES

_NUMBERS_PER_STEP = 28
"""About so many numbers for each step are held while even the smallest model is built."""

_MOST_LENGTHS_SHOWN = 12
"""A message abbreviates a longer list."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class PeriodCalendar:
    """The lengths of consecutive periods, and the steps of them that a model covers."""

    lengths: tuple[int, ...]
    """The number of steps in each period."""
    start: int
    """The model's first step, counted from the beginning of the first period."""
    stop: int
    """The step after its last."""

    @property
    def total_steps(self) -> int:
        """The number of steps in all periods, whether or not the model covers them."""
        return sum(self.lengths)

    def places(self) -> np.ndarray:
        """Return for each covered step how many of its period have come before it."""
        all_places = np.concatenate([np.arange(length) for length in self.lengths])
        return all_places[self.start : self.stop]


def _read_calendar(steps: Any) -> PeriodCalendar:
    array, _ = read("steps", steps)
    given = backend(array).to_numpy(array)
    is_sequence = given.ndim == 1 and given.size > 0
    if not (is_sequence and ((given >= 1) & (given % 1 == 0)).all()):
        raise ValueError(
            f"steps must be a whole number of at least 1, or a sequence of them, but got "
            f"{np.array2string(given, threshold=_MOST_LENGTHS_SHOWN)}. Give the number of steps in "
            "each period."
        )
    lengths = tuple(map(int, given))
    total = sum(lengths)
    require_bytes(
        f"steps adds up to {total:,}, and a model for so many",
        _NUMBERS_PER_STEP * FLOAT64_BYTES * total,
        "Give the number of steps in each period.",
    )
    return PeriodCalendar(lengths=lengths, start=0, stop=total)


def read_periods(steps: Any) -> int | PeriodCalendar:
    """Check the argument `steps`, and return the length of all periods, or their calendar."""
    if isinstance(steps, PeriodCalendar):  # the model is being built again for other steps
        return steps
    if steps is None or isinstance(steps, str):
        raise TypeError(
            f"steps must be a whole number, or a sequence of them, but got {steps!r}. Give the "
            "number of steps in each period, such as 3, or months.days_in_month."
        )
    axes = getattr(steps, "ndim", 0)
    if axes or hasattr(steps, "__len__"):
        return _read_calendar(steps)
    return count("steps", steps, 1)
