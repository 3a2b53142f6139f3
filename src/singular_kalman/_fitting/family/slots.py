"""The arguments of parts that hold free parameters, and the list of those parameters."""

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

_SHAPES = {
    0: ("one number", "Pass free(). For a value for each series, fit with separately=True."),
    1: ("a sequence of numbers", "Pass free(length)."),
    2: ("a matrix", "Pass free((rows, columns)), or numpy.diag([free(), ...]) for a diagonal one."),
    3: ("a square matrix for each lag", "Pass free((lags, m, m))."),
}
_BESIDE_FIXED = "Beside these fixed entries, give the others a start that is: free(start=...)."


class Weighs(enum.Enum):
    CONSTANT = enum.auto()
    REGRESSORS = enum.auto()  # those of its own part


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kind:
    """What a part knows about one of its arguments."""

    rank: int
    region: Region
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


def _shaped(name: str, value: Any, kind: Kind) -> np.ndarray:
    cells, rank = as_cells(name, value), kind.rank
    if cells.size == 1 or (cells.ndim, rank) == (2, 3):
        cells = cells.reshape((1,) * rank if cells.size == 1 else (1, *cells.shape))
    square = rank == 3 or isinstance(kind.region, Covariance)
    if cells.ndim != rank or (square and (cells.shape[-1] != cells.shape[-2] or not cells.size)):
        expected, remedy = _SHAPES[rank]
        expected = "a square matrix" if square and rank == 2 else expected
        raise ValueError(f"{name} must be {expected}, but got shape {cells.shape}. {remedy}")
    if isinstance(kind.region, Covariance):
        if isinstance(value, Free):
            return np.where(np.tri(len(cells), dtype=bool), cells, cells.T)
        for a, b in zip(cells.flat, cells.T.flat, strict=True):
            if isinstance(a, Entry) and a != b:
                raise ValueError(
                    f"{name} must be symmetric, but has a free() that is not also in the mirrored "
                    "place. Use one object for both, or pass free((m, m))."
                )
    return cells


class Slot:
    """An argument with free entries. `arguments` are all those of its part."""

    def __init__(self, name: str, kind: Kind, arguments: Arguments) -> None:
        self.name, self.kind, self.arguments = name, kind, arguments
        self.cells = _shaped(name, arguments[name], kind)
        self.shape: tuple[int, ...] = self.cells.shape
        lower = isinstance(kind.region, Covariance)
        self.entries: dict[tuple[int, ...], Entry] = {
            position: cell
            for position, cell in np.ndenumerate(self.cells)
            if isinstance(cell, Entry) and not (lower and position[0] < position[1])
        }
        """The free entries by position, those of a covariance once."""
        self.is_whole = all(isinstance(cell, Entry) for cell in self.cells.flat)

    @functools.cached_property
    def _given(self) -> np.ndarray:
        """The entries that are not free, and NaN for the others."""
        cells = (math.nan if isinstance(x, Entry) else x for x in self.cells.flat)
        arrays = (read(self.name, x)[0] for x in cells)
        return np.reshape([float(backend(x).to_numpy(x)) for x in arrays], self.shape)

    def places(self, index: dict[Entry, int]) -> np.ndarray:
        """Return which parameter each entry is, or −1."""
        found = [index[x] if isinstance(x, Entry) else -1 for x in self.cells.flat]
        return np.array(found, int).reshape(self.shape)

    def on_host(self, params: np.ndarray, index: dict[Entry, int]) -> np.ndarray:
        places = self.places(index)
        return np.where(places < 0, self._given, params[..., places])

    def filled(self, params: Array, priority: Priority, index: dict[Entry, int]) -> Input:
        """Return the argument for these parameters. A batch gets a time axis, and matrices."""
        xp, batch, places = namespace(params), params.shape[:-1], self.places(index).ravel()
        first = int(places[0]) if len(places) else 0
        if first >= 0 and np.array_equal(places, first + np.arange(len(places))):
            flat = params[..., first : first + len(places)]
        else:
            given = {f"{self.name}[{j}]": self.cells.flat[j] for j in np.flatnonzero(places < 0)}
            (params, *numbers), priority = gather(params=Input(params, priority), **given)
            xp, rest = namespace(params), iter(numbers)
            flat = xp.stack(
                [
                    params[..., int(i)] if i >= 0 else broadcast(next(rest), batch, 0)
                    for i in places
                ],
                axis=-1,
            )
        lead = (*batch, *(1,) * (1 + max(0, 2 - len(self.shape)))) if batch else ()
        return Input(xp.reshape(flat, (*lead, *self.shape)), priority)

    def require_valid_start(self, anyway: bool = False) -> None:
        """Check given starts, or `anyway` that the plain values suit the entries that are fixed."""
        entries = self.entries.values()
        if not ((given := any(x.start is not None for x in entries)) or anyway):
            return
        index = {x: i for i, x in enumerate(dict.fromkeys(entries))}
        values = self.on_host(neutral([self], index), index)
        if not self.kind.region.holds(values, self.kind.rank):
            remedy = "Move it there, or leave it to the data." if given else _BESIDE_FIXED
            raise ValueError(
                f"The start of {self.name} must be {self.kind.region.words}, but is "
                f"{values.squeeze().tolist()}. {remedy}"
            )

    def labels(self) -> list[str]:
        """Name the free entries, after the columns that they weigh if those have names."""
        columns = self.kind.labels
        if columns is not None and len(columns) == self.cells.size:
            return [str(columns[position[0]]) for position in self.entries]
        plain = self.cells.size == 1 and self.kind.rank != 1
        return [self.name + ("" if plain else str(list(position))) for position in self.entries]


def neutral(slots: Sequence[Slot], index: dict[Entry, int]) -> np.ndarray:
    """Return parameters that give a valid model: their starts, or else plain values."""
    params = np.zeros(len(index))
    for slot in reversed(slots):
        values = slot.kind.region.neutral(slot.shape)
        for position, entry in slot.entries.items():
            params[index[entry]] = values[position] if entry.start is None else entry.start
    return params
