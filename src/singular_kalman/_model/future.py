"""The inputs and times that a forecast is given for its own steps."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._backend import HOST, Array, backend, is_array
from .._gaussians.inputs import Hold, Taken, read, unify
from .._linalg.matrices import hstack
from .._tables.future import continued, is_row_numbers
from .._tables.instants import as_instants
from .._tables.labels import columns_of, is_table, labels_of, names_of_columns, shown
from .times import take_times

FORGOTTEN = (
    "A model forgets how it was built when it passes through a JAX transformation: build it "
    "inside, or close over it."
)


def as_columns(name: str, value: Any) -> tuple[Array, Hold]:
    """Read a table of (..., rows, columns), which may be a single column or a single number."""
    array, hold = read(name, value)
    return (array[(None,) * (1 - array.ndim) + (..., None)] if array.ndim < 2 else array), hold


class Future:
    """Each part takes what it needs. What none has taken is then an error."""

    def __init__(self, steps: int, inputs: Any = None, times: Any = None) -> None:
        self.steps, self.inputs, self.times = steps, inputs, times
        self._times_used, self._inputs_used = False, False
        self._taken, self._width = 0, 0
        """How many columns have gone by position, and how many there are."""

    def _by_name(self, names: tuple[Any, ...]) -> tuple[Array, Hold] | None:
        given = self.inputs
        if not isinstance(given, Mapping):
            if (own := names_of_columns(given)) is None:
                return None
            given = dict(zip(own, columns_of(given), strict=True))
        if absent := [name for name in names if name not in given]:
            raise ValueError(
                f"inputs must have the regression's columns {list(names)}, but "
                f"{shown(absent[0])} is not among {list(given)}. Add or rename it."
            )
        named = {f"inputs[{shown(x)}]": given[x] for x in names}
        columns, hold = unify({name: as_columns(name, x) for name, x in named.items()})
        if len(lengths := {x.shape[-2] for x in columns}) > 1:
            raise ValueError(
                f"inputs must have columns of one length, but they have {sorted(lengths)} rows. "
                f"Give each one for each of the {self.steps} steps."
            )
        return hstack(columns), hold

    def _by_position(self, count: int) -> tuple[Array, Hold]:
        if isinstance(self.inputs, Mapping):
            raise TypeError(
                "inputs must be an array, since a regression's own have no names, but got "
                f"the names {list(self.inputs)}. Pass an array, or build it from a table."
            )
        array, hold = as_columns("inputs", self.inputs)
        if self.steps == 1 and tuple(array.shape) == (array.shape[0], 1) and count > 1:
            array = array.mT  # a single row
        self._taken, self._width = self._taken + count, array.shape[-1]
        if self._taken > self._width:
            raise self._wrong_width()
        return array[..., self._taken - count : self._taken], hold

    def _wrong_width(self) -> ValueError:
        return ValueError(
            f"inputs must have a column for each of the regressions' inputs, {self._taken}"
            f"{' or more' * (self._taken > self._width)}, but has {self._width}. Give them in the "
            "order of the parts, with a row for each step."
        )

    def take_inputs(
        self, names: tuple[Any, ...] | None, count: int, past: Any
    ) -> tuple[Taken, Any]:
        """Return a regression's rows, and their index. `past` is the index that they continue."""
        self._inputs_used = True
        array, hold = (names and self._by_name(names)) or self._by_position(count)
        labels, found = labels_of(self.inputs), array.shape[-2]
        index = None if labels is None or is_row_numbers(labels.index) else labels.index
        if (
            found > self.steps
            and labels is not None
            and past is not None
            and labels.index is not None
        ):
            wanted = continued(past, self.steps)
            first = labels.index.get_indexer(wanted[:1])[0] if labels.index.is_unique else -1
            if 0 <= first <= found - self.steps and wanted.name != "step":
                chosen = slice(int(first), int(first) + self.steps)
                return Taken(array[..., chosen, :], hold), labels.index[chosen]
        if found != self.steps:
            raise ValueError(
                f"inputs must have a row for each of the {self.steps} steps ahead, but has "
                f"{found}. Give the future rows alone, or change steps."
            )
        return Taken(array, hold), index

    def take_times(self, times: Any) -> Taken:
        """Read the times of the steps ahead: those given, or those that continue an index."""
        self.times, self._times_used, taken = times, True, take_times("times", times)
        if (found := taken.array.shape[0]) != self.steps:
            raise ValueError(
                f"times must hold one time for each of the {self.steps} steps ahead, but has "
                f"{found}. Give the future times alone, or change steps."
            )
        return taken

    def index(self, past: Any) -> Any:
        """Return the labels of the steps ahead, which follow those of the `past`, if it has any."""
        if self.times is None:
            ahead = None if past is None else continued(past, self.steps)
            return None if ahead is None or ahead.name == "step" else ahead
        if is_array(self.times) and backend(self.times) is not HOST:
            return None
        times: Any = (
            self.times if hasattr(self.times, "__len__") and np.ndim(self.times) else [self.times]
        )
        if is_row_numbers(past):
            return times if not is_table(times) else times.to_numpy()
        if (as_instants(past) is None) != (as_instants(times) is None):
            return None
        return sys.modules["pandas"].Index(list(times), name=past.name)

    def require_used(self) -> None:
        if self.inputs is not None and not self._inputs_used:
            raise ValueError(
                "inputs is for a model with a parts.regression, but this one has none. Leave "
                f"inputs out. {FORGOTTEN}"
            )
        if self._taken != self._width:
            raise self._wrong_width()
        if self.times is not None and not self._times_used:
            raise ValueError(
                "times is for a model with a continuous part, but this one has none, so its steps "
                f"are even. Leave times out. {FORGOTTEN}"
            )
