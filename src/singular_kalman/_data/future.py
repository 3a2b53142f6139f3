"""The steps that a forecast covers: their number, their times and their labels."""

from __future__ import annotations

import sys
from typing import Any

from .._backend import HOST, backend, is_array
from .._tables.continue_index import is_row_numbers, regular_continuation
from .._tables.instants import as_index, as_instants, as_labels, plain_times
from .._tables.pandas_compat import zone_of
from .times import Times, take_times

FORGOTTEN = (
    "A model forgets how it was built when it passes through a JAX transformation: build it "
    "inside, or close over it."
)


class Future:
    """The `steps` steps after the data. Times that no part has taken are an error."""

    def __init__(self, steps: int, times: Any = None) -> None:
        self.steps = steps
        self.times = plain_times(times)
        """As the user gave them, or as a part with open times has continued them, or None."""
        self._times_are_used = False
        self._counted_labels: Any = None

    @property
    def is_counted(self) -> bool:
        """Whether the times go on counting the numbers in the data's index."""
        return self._counted_labels is not None

    def label_counted_times(self, labels: Any) -> None:
        """Give counted times their labels, which differ where 202013 stands for 202101."""
        self._counted_labels = labels

    def take_times(self, times: Any) -> Times:
        """Read the times of the steps ahead: those given, or those that continue an index."""
        self.times = times
        self._times_are_used = True
        later = take_times("times", times)
        count = later.array.shape[0]
        if count != self.steps:
            raise ValueError(
                f"times must hold one time for each of the {self.steps} steps ahead, but has "
                f"{count}. Give the future times alone, or change steps."
            )
        return later

    def labels_after(self, past: Any) -> Any:
        """Return the labels under which a table with the index `past` would have these steps.

        That is None if `past` has no regular step, and no times were given.
        """
        if past is None:
            return None
        counts_rows = isinstance(past, sys.modules["pandas"].RangeIndex)
        if self.times is not None and not counts_rows:
            ahead = self.index_of_result(past)
            if ahead is not None:
                return ahead
        return regular_continuation(past, self.steps)

    def index_of_result(self, past: Any) -> Any:
        """Return the labels of the forecast: its times, or what follows `past`, or None."""
        if self.is_counted:
            return self._counted_labels
        if self.times is None:
            return self.labels_after(past)
        if is_array(self.times) and backend(self.times) is not HOST:
            return None
        if is_row_numbers(past):
            return as_labels(self.times)
        if (as_instants(past) is None) != (as_instants(self.times) is None):  # dates beside numbers
            return None
        index = as_index(self.times).rename(past.name)
        if index.dtype.kind == "M" and zone_of(index) is None and zone_of(past) is not None:
            return index.tz_localize("UTC").tz_convert(zone_of(past))  # as NumPy's dates are meant
        return index

    def require_used(self) -> None:
        if self.times is not None and not self._times_are_used:
            raise ValueError(
                "times is for a model with a continuous part, but this one has none, so its steps "
                f"are even. Leave times out. {FORGOTTEN}"
            )
