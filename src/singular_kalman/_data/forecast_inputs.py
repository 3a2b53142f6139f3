"""The inputs and times that a forecast is given for its own steps."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._backend import HOST, Array, backend, is_array
from .._linalg.matrices import hstack, taken
from .._model.gaussians.reading import Input, Priority, read, unify
from .._tables.continue_index import continued, is_row_numbers
from .._tables.instants import as_index, as_instants, from_text
from .._tables.labels import columns_of, is_table, labels_of, names_along, names_of_columns, shown
from .times import Times, take_times

FORGOTTEN = (
    "A model forgets how it was built when it passes through a JAX transformation: build it "
    "inside, or close over it."
)


def as_columns(name: str, value: Any) -> tuple[Array, Priority]:
    """Read a table of (..., rows, columns), which may be a single column or a single number."""
    array, priority = read(name, value)
    return (array[(None,) * (1 - array.ndim) + (..., None)] if array.ndim < 2 else array), priority


def _as_table(inputs: Any) -> Any:
    """Let the pandas columns in a dict meet each other by label."""
    columns = list(inputs.values()) if isinstance(inputs, Mapping) else []
    if columns and all(names_along(x) and len(x.shape) == 1 and x.index.is_unique for x in columns):
        return sys.modules["pandas"].DataFrame(dict(inputs))
    return inputs


class Future:
    """Each part takes what it needs. What none has taken is then an error."""

    def __init__(self, steps: int, inputs: Any = None, times: Any = None) -> None:
        self.steps, self.inputs, self.times = steps, _as_table(inputs), from_text(times)
        self._times_used, self._inputs_used = False, False
        self._taken, self._width = 0, 0
        """How many columns have gone by position, and how many there are."""
        self._named: list[Any] = []

    def _by_name(self, names: tuple[Any, ...]) -> tuple[Array, Priority] | None:
        if isinstance(given := self.inputs, Mapping):
            own, columns = tuple(given), list(given.values())
        elif own := names_of_columns(given) or ():
            columns = columns_of(given)
        else:
            return None
        self._named += names
        if twice := [x for x in names if max(self._named.count(x), own.count(x)) > 1]:
            raise ValueError(
                f"inputs must meet the regressions' columns by names that come once, but "
                f"{shown(twice[0])} comes twice. Rename one, or pass an array."
            )
        given = dict(zip(own, columns, strict=True))
        if absent := [name for name in names if name not in given]:
            raise ValueError(
                f"inputs must have the regression's columns {list(names)}, but "
                f"{shown(absent[0])} is not among {list(given)}. Add or rename it."
            )
        named = {f"inputs[{shown(x)}]": given[x] for x in names}
        columns, priority = unify({name: as_columns(name, x) for name, x in named.items()})
        if len(lengths := {x.shape[-2] for x in columns}) > 1:
            raise ValueError(
                f"inputs must have columns of one length, but they have {sorted(lengths)} rows. "
                f"Give each one for each of the {self.steps} steps."
            )
        return hstack(columns), priority

    def _by_position(self, count: int) -> tuple[Array, Priority]:
        if isinstance(self.inputs, Mapping):
            raise TypeError(
                "inputs must be an array, since a regression's own have no names, but got "
                f"the names {list(self.inputs)}. Pass an array, or build it from a table."
            )
        array, priority = as_columns("inputs", self.inputs)
        if self.steps == 1 and tuple(array.shape) == (array.shape[0], 1) and count > 1:
            array = array.mT  # a single row
        self._taken, self._width = self._taken + count, array.shape[-1]
        if self._taken > self._width:
            raise self._wrong_width()
        return array[..., self._taken - count : self._taken], priority

    def _wrong_width(self) -> ValueError:
        return ValueError(
            f"inputs must have a column for each of the model's inputs, {self._taken}"
            f"{' or more' * (self._taken > self._width)}, but has {self._width}. Give them in the "
            "order of the parts, or a transition's before an observation's, "
            "with a row for each step."
        )

    def _rows(self, index: Any, past: Any) -> Any:
        """Find the steps ahead in a longer table: by their times, or else from the first on."""
        if index is None or not index.is_unique or (wanted := self.after(past)) is None:
            return None
        places = index.get_indexer(wanted)
        ordered = self.times is None and index.is_monotonic_increasing
        if ordered and places[0] >= 0 > places.min():  # holidays may be left out
            places = places[0] + np.arange(self.steps)
        if (absent := (places < 0) | (places >= len(index))).any():
            raise ValueError(
                f"inputs must have a row for each of the {self.steps} steps ahead, but has "
                f"{len(index)}, and none for {shown(wanted[absent][0])}. Give the future rows."
            )
        return places

    def take_inputs(
        self, names: tuple[Any, ...] | None, count: int, past: Any
    ) -> tuple[Input, Any]:
        """Return a regression's rows, and their index. `past` is the index that they continue."""
        self._inputs_used = True
        if names is None and set(names_of_columns(self.inputs) or ()) == set(range(count)):
            names = tuple(range(count))
        entries = names_along(self.inputs)
        if names and entries and len(self.inputs.shape) == 1 and names[0] in entries:
            self.inputs = self.inputs.to_frame().T  # it is one row
        array, priority = (names and self._by_name(names)) or self._by_position(count)
        labels, found = labels_of(self.inputs), array.shape[-2]
        index = None if labels is None else labels.index
        if found > self.steps and (places := self._rows(index, past)) is not None:
            return Input(taken(array, places, -2), priority), labels and labels.index[places]
        if found != self.steps:
            raise ValueError(
                f"inputs must have a row for each of the {self.steps} steps ahead, but has "
                f"{found}. Give the future rows alone, or change steps."
            )
        return Input(array, priority), None if is_row_numbers(index) else index

    def take_times(self, times: Any) -> Times:
        """Read the times of the steps ahead: those given, or those that continue an index."""
        self.times, self._times_used, later = times, True, take_times("times", times)
        if (found := later.array.shape[0]) != self.steps:
            raise ValueError(
                f"times must hold one time for each of the {self.steps} steps ahead, but has "
                f"{found}. Give the future times alone, or change steps."
            )
        return later

    def after(self, past: Any) -> Any:
        """Return the labels that follow an index, by which other tables' rows may be found."""
        if past is None:
            return None
        counts = isinstance(past, sys.modules["pandas"].RangeIndex)
        if self.times is not None and not counts and (ahead := self.index(past)) is not None:
            return ahead
        return None if (ahead := continued(past, self.steps)).name == "step" else ahead

    def index(self, past: Any) -> Any:
        """Return the labels of the forecast: its times, or what follows the `past`, or None."""
        if self.times is None:
            return self.after(past)
        if is_array(self.times) and backend(self.times) is not HOST:
            return None
        times: Any = (
            self.times if hasattr(self.times, "__len__") and np.ndim(self.times) else [self.times]
        )
        if is_row_numbers(past):
            return times if not is_table(times) else times.to_numpy()
        if (as_instants(past) is None) != (as_instants(times) is None):
            return None
        return as_index(times).rename(past.name)

    def require_used(self) -> None:
        if self.inputs is not None and not self._inputs_used:
            raise ValueError(
                "inputs is for a model with a parts.regression or a Nonlinear that has inputs, but "
                f"this one has none. Leave inputs out. {FORGOTTEN}"
            )
        if self._taken != self._width:
            raise self._wrong_width()
        if self.times is not None and not self._times_used:
            raise ValueError(
                "times is for a model with a continuous part, but this one has none, so its steps "
                f"are even. Leave times out. {FORGOTTEN}"
            )
