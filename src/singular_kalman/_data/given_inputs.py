"""The `inputs=` of a call, from which each regression or function takes its columns."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

from .._backend import namespace
from .._linalg.matrices import hstack, taken
from .._model.description import Names
from .._model.gaussians.reading import Input, take, unify
from .._tables.dates import read_times
from .._tables.instants import as_instants
from .._tables.labels import (
    columns_of,
    is_truth_value,
    labels_of,
    names_along,
    names_of_columns,
    shown,
)
from .future import FORGOTTEN


def as_columns(table: Input) -> Input:
    """Give a single column, or a single number, the shape (rows, 1)."""
    array = table.array
    if array.ndim >= 2:
        return table
    return table._replace(array=namespace(array).reshape(array, (-1, 1)))


def _is_labelled_column(value: Any) -> bool:
    return bool(names_along(value)) and len(value.shape) == 1 and value.index.is_unique


def _are_numbered(names: Names, count: int) -> bool:
    """Tell whether the names are the positions of so many columns, in any order."""
    return set(names) == set(range(count)) and not any(map(is_truth_value, names))


class GivenInputs:
    """A table, a dict or an array. What no part has taken in the end is an error."""

    def __init__(self, inputs: Any, steps: int) -> None:
        """`steps` is the number of steps that the inputs are first of all meant for."""
        if (
            isinstance(inputs, Mapping)
            and inputs
            and all(map(_is_labelled_column, inputs.values()))
        ):
            inputs = sys.modules["pandas"].DataFrame(dict(inputs))  # so that they meet by label
        self._given = inputs
        self._steps = steps
        self._is_used = False
        self._names_taken: list[Any] = []
        self._names_passed_over: list[Any] = []
        self._positions_taken = 0
        self._places_taken: set[int] = set()
        self._width = 0
        """The number of columns, once some have been taken by position."""

    def afresh(self) -> GivenInputs:
        """Return the same inputs, of which nothing has been taken yet."""
        return GivenInputs(self._given, self._steps)

    def dates(self) -> Any:
        """Return the dates of the rows, if there is one for each step. Otherwise return None."""
        labels = labels_of(self._given)
        if labels is None or labels.index is None:
            return None
        index = labels.index
        if self._steps == 1 and len(self._given.shape) == 1 and as_instants(index[:1]) is None:
            index = sys.modules["pandas"].Index([self._given.name])  # a row is named by its label
        if len(index) != self._steps or as_instants(index) is None:
            return None
        return index

    def _names(self) -> Names:
        if isinstance(self._given, Mapping):
            return tuple(self._given)
        entries = names_along(self._given) or ()
        return (*entries, *(names_of_columns(self._given) or ()))

    def has(self, names: Names) -> bool:
        """Tell whether the inputs have all these names."""
        return set(names) <= set(self._names())

    def are_for_others(self, names: Names | None) -> bool:
        """Tell whether the inputs have names, but none of these."""
        given_names = self._names()
        if names is None or not given_names or set(names) & set(given_names):
            return False
        self._names_passed_over += names
        return True

    def take(self, names: Names | None, count: int, header: Names | None = None) -> Input:
        """Return the columns with these names, or else the next `count`, as (..., rows, count).

        A `header` stands in for the names, but need not be found.
        """
        self._is_used = True
        if names is None and _are_numbered(names_of_columns(self._given) or (), count):
            names = tuple(range(count))
        if names is None:
            return self._by_position(count, header)

        if set(names) <= set(getattr(self._given, "_fields", ())):  # a row from `itertuples`
            self._given = self._given._asdict()
        entries = names_along(self._given)
        if entries and len(self._given.shape) == 1 and names[0] in entries:  # it is one row
            self._given = self._given.to_frame().T
        if isinstance(self._given, Mapping):
            return self._by_name(names, tuple(self._given), list(self._given.values()))
        given_names = names_of_columns(self._given)
        if given_names:
            return self._by_name(names, given_names, columns_of(self._given))
        return self._by_position(count, names)

    def _by_name(self, names: Names, given_names: Names, given_columns: list[Any]) -> Input:
        self._names_taken += names
        for name in names:
            if self._names_taken.count(name) > 1 or given_names.count(name) > 1:
                raise ValueError(
                    "inputs must meet the regressions' columns by names that come once, but "
                    f"{shown(name)} comes twice. Rename one, or pass an array."
                )
        columns = {}
        for name in names:
            if name not in given_names:
                raise ValueError(
                    f"inputs must have the regression's columns {list(names)}, but "
                    f"{shown(name)} is not among {list(given_names)}. Add or rename it."
                )
            argument = f"inputs[{shown(name)}]"
            column = as_columns(take(argument, given_columns[given_names.index(name)]))
            columns[argument] = (column.array, column.priority)

        arrays, priority = unify(columns)
        lengths = {array.shape[-2] for array in arrays}
        if len(lengths) > 1:
            raise ValueError(
                f"inputs must have columns of one length, but they have {sorted(lengths)} rows. "
                f"Give each one for each of the {self._steps} steps."
            )
        return Input(array=hstack(arrays), priority=priority, labels=labels_of(self._given))

    def _by_position(self, count: int, preferred: Names | None) -> Input:
        """Take the next columns, or the `preferred` ones if each of those is there once."""
        if isinstance(self._given, Mapping):
            raise TypeError(
                "inputs must be an array, since a regression's own have no names, but got "
                f"the names {list(self._given)}. Pass an array, or build it from a table."
            )
        given = take("inputs", self._given)
        table = as_columns(given)
        array = table.array
        labels = table.labels
        is_one_column = array.ndim == 2 and array.shape[-1] == 1
        if self._steps == 1 and is_one_column and self._is_one_row(given, count):
            array = array.mT
            labels = None

        self._positions_taken += count
        self._width = array.shape[-1]
        if self._positions_taken > self._width:
            raise self._wrong_width()

        places = self._next_places(count, preferred, given.header or given.names or ())
        self._places_taken.update(places)
        first = places[0] if places else 0
        if places == list(range(first, first + count)):  # A slice needs no copy.
            array = array[..., first : first + count]
        else:
            array = taken(array, places, -1)
        return Input(array=array, priority=table.priority, labels=labels)

    def _next_places(self, count: int, preferred: Names | None, names: Names) -> list[int]:
        if preferred and all(names.count(x) == preferred.count(x) == 1 for x in preferred):
            return [names.index(name) for name in preferred]
        return [place for place in range(self._width) if place not in self._places_taken][:count]

    @staticmethod
    def _is_one_row(given: Input, count: int) -> bool:
        """Tell whether a column of numbers, given for a single step, is meant as its row."""
        if count > 1:
            return True
        if given.labels is None or given.labels.index is None:
            return given.array.ndim == 1
        return given.is_column and read_times(given.labels.index) is None

    def _wrong_width(self) -> ValueError:
        wanted = str(self._positions_taken)
        if self._positions_taken > self._width:  # later parts may want more
            wanted += " or more"
        return ValueError(
            f"inputs must have a column for each of the model's inputs, {wanted}, but has "
            f"{self._width}. Give them in the order of the parts, or a transition's before an "
            "observation's, with a row for each step."
        )

    def require_used(self) -> None:
        if not self._is_used and self._names_passed_over:
            raise ValueError(
                f"inputs must have the regression's columns {self._names_passed_over}, but has "
                "none of them. Add or rename them."
            )
        if not self._is_used:
            raise ValueError(
                "inputs is for a model with a parts.regression or a Nonlinear that has inputs, but "
                "this one has none. Leave inputs out, or for counts name its column "
                f'"exposure" or "trials". {FORGOTTEN}'
            )
        if self._positions_taken != self._width:
            raise self._wrong_width()
