"""`free`, and finding it among a part's arguments."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._backend import Role, is_array, public
from ..._linalg.matrices import to_host
from ..._linalg.memory import require_bytes
from ..._model.description import Names
from ..._model.gaussians.checks import count
from ..._model.gaussians.reading import gather, read
from ..._tables.labels import names_along


class Free:
    """An unknown number or array; see `free`.

    Two of them are the same unknown only if they are one object. `start` is None, or has `shape`.
    `labels` are those that it came with, if any. `bounds` is None, or (2, *shape).
    """

    _remedy = (
        "Only the parameters of singular_kalman.parts may be free. For any other model, write a "
        "function of the parameters, and pass that to singular_kalman.fit."
    )
    labels: Names | None = None
    bounds: np.ndarray | None = None
    _stays_for = frozenset({Role.BUILDS})  # A family keeps the arrays that stand beside it.

    def __init__(
        self,
        shape: tuple[int, ...],
        start: np.ndarray | None,
        labels: Names | None = None,
        bounds: np.ndarray | None = None,
    ) -> None:
        self.shape = shape
        self.start = start
        self.labels = labels
        self.bounds = bounds

    def __repr__(self) -> str:
        arguments = []
        if len(self.shape) == 1:
            arguments.append(str(self.shape[0]))
        elif self.shape:
            arguments.append(str(self.shape))
        if self.start is not None:
            arguments.append(f"start={self.start.tolist()}")
        if self.bounds is not None:
            arguments.append(f"bounds={tuple(self.bounds.tolist())}")
        return f"free({', '.join(arguments)})"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "free() must be given to a part as it is, alone or in a list, but is being computed "
            "with. To derive one parameter from another, pass a function to singular_kalman.fit."
        )

    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __neg__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __array_ufunc__ = _refuse


def _take_shape(size: Any) -> tuple[int, ...]:
    if size is None:
        return ()
    lengths = size if isinstance(size, tuple | list) else (size,)
    if len(lengths) == 1 and isinstance(lengths[0], float):
        raise TypeError(
            f"size must be an integer, but got {size!r}. For a start, pass free(start={size!r})."
        )
    shape = tuple(count("size", length, 0) for length in lengths)

    # A huge size is most likely a value that was meant as a start.
    p = math.prod(shape)
    what = f"size={size} gives {p:,} parameters, whose covariance"
    cov_bytes = p * p * np.dtype(float).itemsize
    require_bytes(what, cov_bytes, "size is the number of unknowns, and not their value.")
    return shape


def _take_start(start: Any, shape: tuple[int, ...]) -> np.ndarray:
    (given,), _ = gather(start=start)
    values = to_host(given)
    if values.shape == shape:
        return np.broadcast_to(values, shape)  # This view cannot be written to.
    if values.size == 1:
        return np.broadcast_to(values.item(), shape)
    raise ValueError(
        f"start must be one number or have the shape {shape} that size gives, but has "
        f"{values.shape}. Correct one of them."
    )


def _take_bounds(bounds: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the lower and the upper bounds, (2, *shape). An absent one is infinite."""
    remedy = "Write None for no bound, as in bounds=(0, None)."
    ends = _items_of(bounds)
    if ends is None or len(ends) != 2:
        raise ValueError(f"bounds must be a pair (low, high), but got {bounds!r}. {remedy}")

    limits = np.empty((2, *shape))
    for side, (end, no_bound) in enumerate(zip(ends, (-math.inf, math.inf), strict=True)):
        values = to_host(read("bounds", math.nan if end is None else end)[0])
        if values.shape != shape and values.size != 1:
            raise ValueError(
                f"Each of bounds must be one number or have the shape {shape} that size gives, but "
                f"one has {values.shape}. Pass (lows, highs), and not a pair for each entry."
            )
        values = values if values.shape == shape else values.reshape(())
        limits[side] = np.where(np.isnan(values), no_bound, values)  # None has been read as NaN.

    if not (limits[0] < limits[1]).all():
        raise ValueError(
            f"bounds must have low below high, but got {tuple(limits.tolist())}. To fix a "
            "parameter, pass its value in the place of free()."
        )
    limits.flags.writeable = False
    return limits


@public
def free(
    size: int | tuple[int, ...] | None = None, *, start: Any = None, bounds: Any = None
) -> Free:
    """Stand for an unknown parameter of a part, which then returns a `Family`.

    Parameters
    ----------
    size : int or tuple of int, optional
        The length of a vector, or the shape of a matrix. By default it is one number.
    start : optional
        Where a fit begins, in natural units. By default the part takes that from the data.
    bounds : (low, high), optional
        A fit keeps within these, as well as within the part's own region. Each is None for no
        bound, one number, or one for each entry. An estimate on a bound has no standard error.

    Notes
    -----
    The same object used twice is one parameter. It may also stand among numbers, as in
    `[free(), 0, free()]` or `numpy.diag([free(), free()])`. Of a covariance matrix, the lower
    triangle is free.
    """
    shape = _take_shape(size)
    limits = None if bounds is None else _take_bounds(bounds, shape)
    if start is None:
        return Free(shape, start=None, bounds=limits)

    values = _take_start(start, shape)
    if limits is not None and ((values < limits[0]) | (values > limits[1])).any():
        raise ValueError(
            f"start must lie within the bounds {tuple(limits.tolist())}, but is {values.tolist()}. "
            "Move it inside, or leave it to the data."
        )
    return Free(shape, start=values, labels=names_along(start), bounds=limits)


class Entry(NamedTuple):
    """One of the numbers that a `Free` stands for. Equal entries are one parameter."""

    owner: Free
    position: tuple[int, ...]
    """Its index within the owner's shape."""

    @property
    def start(self) -> float | None:
        """The start that the user has given, or None."""
        if self.owner.start is None:
            return None
        return float(self.owner.start[self.position])

    @property
    def low(self) -> float:
        """The lower bound that the user has given, or −inf."""
        bounds = self.owner.bounds
        return -math.inf if bounds is None else float(bounds[(0, *self.position)])

    @property
    def high(self) -> float:
        """The upper bound that the user has given, or inf."""
        bounds = self.owner.bounds
        return math.inf if bounds is None else float(bounds[(1, *self.position)])

    @property
    def is_bounded(self) -> bool:
        return self.low > -math.inf or self.high < math.inf


def bounds_of(entries: Collection[Entry]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bounds that the user has given."""
    return np.array([x.low for x in entries]), np.array([x.high for x in entries])


def holds_free(value: object) -> bool:
    """Tell whether an argument is a `Free`, or has one among its nested items."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_free, value.flat))
    if isinstance(value, list | tuple):
        # The test for floats saves a call for each item of a long list of numbers.
        return any(type(item) is not float and holds_free(item) for item in value)
    return isinstance(value, Free)


def _items_of(value: Any) -> Sequence[Any] | None:
    """Return the items along an argument's first axis, or None if it has no axes."""
    if isinstance(value, list | tuple):
        return value
    if not is_array(value) or value.ndim == 0:
        return None
    if isinstance(value, np.ndarray):
        return list(value)
    return [value[i, ...] for i in range(value.shape[0])]


def as_cells(name: str, value: Any) -> np.ndarray:
    """Spread an argument into an array of *cells*: each an `Entry`, or a given number."""
    if isinstance(value, Free):
        cells = np.empty(value.shape, object)
        for position in np.ndindex(value.shape):
            cells[position] = Entry(owner=value, position=position)
        return cells

    items = _items_of(value)
    if items is None:
        cells = np.empty((), object)
        cells[()] = value
        return cells
    if not items:
        return np.empty(0, object)

    rows = [as_cells(name, item) for item in items]
    shapes = {row.shape for row in rows}
    if len(shapes) > 1:
        raise ValueError(
            f"{name} must be rectangular, but its entries have shapes {sorted(shapes)}. "
            "Write one free() for each unknown number among them."
        )
    return np.stack(rows)
