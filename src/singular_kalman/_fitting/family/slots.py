"""The arguments of parts that hold free parameters.

Such an argument is a `Slot`, and what its part knows about it is a `Kind`. A slot's cells are
either free entries or fixed numbers. A cell's *position* is its index within the argument, and its
*place* is its index in the family's parameter vector.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._backend import Array, backend, namespace
from ..._linalg.matrices import broadcast
from ..._model.description import Arguments
from ..._model.gaussians.reading import Input, Priority, gather, read
from ..starts.statistics import Summary
from .free import Entry, Free, as_cells
from .regions import Covariance, Region

FIXED = -1
"""The place of a cell that holds a given number, and so is no parameter."""

_WORDS_FOR_RANK = {
    0: "one number",
    1: "a sequence of numbers",
    2: "a matrix",
    3: "a square matrix for each lag",
}
_REMEDY_FOR_RANK = {
    0: "Pass free(). For a value for each series, fit with separately=True.",
    1: "Pass free(length).",
    2: "Pass free((rows, columns)), or numpy.diag([free(), ...]) for a diagonal one.",
    3: "Pass free((lags, m, m)).",
}


class Weighs(enum.Enum):
    """What an argument is the coefficient of, if it enters the mean of y linearly."""

    CONSTANT = enum.auto()
    """The argument is a mean."""
    REGRESSORS = enum.auto()
    """It has an entry for each input of its own part."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kind:
    """What a part knows about one of its arguments."""

    rank: int
    """Its number of axes. Three stand for a square matrix at each lag."""
    region: Region
    """The values that it may take."""
    guess: Callable[[Slot, Summary], np.ndarray]
    """Returns values worth trying, (series, options, *shape), the likeliest first."""
    group: str | None = None
    """Arguments of one group take their options together."""
    size: Callable[[Slot, Summary], np.ndarray] | None = None
    """Returns typical sizes, (series, *shape), where the guesses do not show them."""
    weighs: Weighs | None = None
    """What it is the coefficient of, if it enters the mean of y linearly."""
    labels: tuple[Any, ...] | None = None
    """A name for each entry, in the place of its position."""
    intercept_of: str | None = None
    """For the intercept of an autoregression, the argument that holds the coefficients."""
    is_period: bool = False
    """Whether its guesses come from the peaks of a periodogram, which known waves must not hide."""
    turns_flat_states: bool = False
    """Whether it is the period of states that start diffuse, which may meet another part's."""

    @property
    def is_covariance(self) -> bool:
        return isinstance(self.region, Covariance)


def _require_shape(name: str, cells: np.ndarray, kind: Kind) -> None:
    must_be_square = kind.rank == 3 or kind.is_covariance
    fits = cells.ndim == kind.rank
    if fits and must_be_square:
        fits = cells.size > 0 and cells.shape[-1] == cells.shape[-2]
    if fits:
        return
    expected = _WORDS_FOR_RANK[kind.rank]
    remedy = _REMEDY_FOR_RANK[kind.rank]
    if must_be_square and kind.rank == 2:
        expected = "a square matrix"
        remedy = "Pass free((m, m))."
    if kind.is_covariance:
        expected = "one number or a square matrix"
        remedy += " For a value for each series, fit with separately=True."
    raise ValueError(f"{name} must be {expected}, but got shape {cells.shape}. {remedy}")


def _require_mirrored_entries(name: str, cells: np.ndarray) -> None:
    for cell, mirrored in zip(cells.flat, cells.T.flat, strict=True):
        if isinstance(cell, Entry) and cell != mirrored:
            raise ValueError(
                f"{name} must be symmetric, but has a free() that is not also in the mirrored "
                "place. Use one object for both, or pass free((m, m))."
            )


def _take_cells(name: str, value: Any, kind: Kind) -> np.ndarray:
    """Return the cells of an argument, with as many axes as its kind has."""
    cells = as_cells(name, value)
    if cells.size == 1:
        cells = cells.reshape((1,) * kind.rank)
    elif cells.ndim == 2 and kind.rank == 3:  # One matrix stands for a single lag.
        cells = cells.reshape((1, *cells.shape))
    _require_shape(name, cells, kind)

    if kind.is_covariance:
        if isinstance(value, Free):  # Its lower triangle is free, and the upper one mirrors that.
            return np.where(np.tri(len(cells), dtype=bool), cells, cells.T)
        _require_mirrored_entries(name, cells)
    return cells


class Slot:
    """An argument of a part that has free entries."""

    def __init__(self, name: str, kind: Kind, arguments: Arguments) -> None:
        self.name = name
        self.kind = kind
        self.arguments = arguments
        """All arguments of the part's call. The slots of one call share this very object."""
        self.cells = _take_cells(name, arguments[name], kind)
        """An array of objects: each an `Entry`, or a given number."""
        self.shape: tuple[int, ...] = self.cells.shape
        self.is_whole = all(isinstance(cell, Entry) for cell in self.cells.flat)
        """Whether all its cells are free."""

        self.entries: dict[tuple[int, ...], Entry] = {}
        """The free entries by position. Of a covariance, only those of the lower triangle."""
        for position, cell in np.ndenumerate(self.cells):
            is_mirrored = kind.is_covariance and position[0] < position[1]
            if isinstance(cell, Entry) and not is_mirrored:
                self.entries[position] = cell

    @functools.cached_property
    def fixed_values(self) -> np.ndarray:
        """The numbers in the fixed cells, on the host, and NaN for the free ones."""
        values = np.full(self.shape, math.nan)
        for position, cell in np.ndenumerate(self.cells):
            if not isinstance(cell, Entry):
                number, _ = read(self.name, cell)
                values[position] = float(backend(number).to_numpy(number))
        return values

    def places(self, index: dict[Entry, int]) -> np.ndarray:
        """Return which parameter each cell is, or `FIXED`, in the argument's shape."""
        places = [index[cell] if isinstance(cell, Entry) else FIXED for cell in self.cells.flat]
        return np.array(places, int).reshape(self.shape)

    def on_host(self, params: np.ndarray, index: dict[Entry, int]) -> np.ndarray:
        """Return the argument's values, (..., *shape), for parameters (..., p) in NumPy."""
        places = self.places(index)
        return np.where(places == FIXED, self.fixed_values, params[..., places])

    def filled(self, params: Array, priority: Priority, index: dict[Entry, int]) -> Input:
        """Return the argument for parameters (*batch, p), differentiable in them.

        The parts take a batch only as (*batch, time, rows, columns), so axes of length 1 are added
        for the time, and for what the argument lacks of a matrix.
        """
        places = self.places(index).ravel()
        first = int(places[0]) if len(places) else 0
        is_one_slice = first != FIXED and np.array_equal(places, first + np.arange(len(places)))
        if is_one_slice:
            values = params[..., first : first + len(places)]
        else:
            values, priority = self._cell_by_cell(params, priority, places)

        batch = params.shape[:-1]
        shape = self.shape
        if batch:
            missing_matrix_axes = (1,) * max(0, 2 - len(shape))
            shape = (*batch, 1, *missing_matrix_axes, *shape)
        return Input(array=namespace(values).reshape(values, shape), priority=priority)

    def _cell_by_cell(
        self, params: Array, priority: Priority, places: np.ndarray
    ) -> tuple[Array, Priority]:
        """Stack the cells' values, (*batch, cells), and return them with their priority.

        A fixed cell may be an array, which then has a say in the framework and the dtype.
        """
        fixed = {f"{self.name}[{j}]": self.cells.flat[j] for j in np.flatnonzero(places == FIXED)}
        arrays, priority = gather(params=Input(array=params, priority=priority), **fixed)
        params = arrays[0]
        fixed_numbers = iter(arrays[1:])

        values = []
        for place in places:
            if place == FIXED:
                values.append(broadcast(next(fixed_numbers), params.shape[:-1], core=0))
            else:
                values.append(params[..., int(place)])
        return namespace(params).stack(values, axis=-1), priority

    def require_valid_start(self, *, anyway: bool = False) -> None:
        """Check that the starts that the user has given lie in the argument's region.

        With `anyway`, check even if there are none: the neutral values may not suit the fixed
        cells beside them.
        """
        has_start = any(entry.start is not None for entry in self.entries.values())
        is_bounded = any(entry.is_bounded for entry in self.entries.values())
        if not (has_start or is_bounded or anyway):
            return
        index = index_of([self])
        values = self.on_host(neutral([self], index), index)
        if self.kind.region.holds(values, self.kind.rank):
            return

        if is_bounded and not has_start:
            raise ValueError(
                f"The bounds of {self.name} must allow it to be {self.kind.region.words}, but lead "
                f"to {values.squeeze().tolist()}. Widen them, or give a valid start within them."
            )
        if has_start:
            remedy = "Move it there, or leave it to the data."
        else:
            remedy = "Beside these fixed entries, give the others a start that is: free(start=...)."
        raise ValueError(
            f"The start of {self.name} must be {self.kind.region.words}, but is "
            f"{values.squeeze().tolist()}. {remedy}"
        )

    def labels(self) -> list[str]:
        """Name the free entries, after the columns that they weigh if those have names."""
        columns = self.kind.labels
        if columns is not None and len(columns) == self.cells.size:
            return [str(columns[position[0]]) for position in self.entries]
        # A sequence shows its positions even if it has only one, as in "ar[0]".
        if self.cells.size == 1 and self.kind.rank != 1:
            return [self.name for _ in self.entries]
        return [f"{self.name}{list(position)}" for position in self.entries]


def index_of(slots: Sequence[Slot]) -> dict[Entry, int]:
    """Number the distinct entries of some slots, in the order in which they first appear."""
    index: dict[Entry, int] = {}
    for slot in slots:
        for entry in slot.entries.values():
            index.setdefault(entry, len(index))
    return index


def neutral(slots: Sequence[Slot], index: dict[Entry, int]) -> np.ndarray:
    """Return parameters that give a valid model: their starts, or else neutral values."""
    params = np.zeros(len(index))
    for slot in reversed(slots):  # Of several slots that share an entry, the first decides.
        values = slot.kind.region.neutral(slot.shape)
        for position, entry in slot.entries.items():
            value = values[position] if entry.start is None else entry.start
            params[index[entry]] = min(max(value, entry.low), entry.high)
    return params
