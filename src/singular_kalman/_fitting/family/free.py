"""`free`, and finding it among a part's arguments."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._backend import Role, is_array, public
from ..._linalg.matrices import to_host
from ..._linalg.memory import require_bytes
from ..._model.gaussians.checks import count
from ..._model.gaussians.reading import gather


class Free:
    """An unknown number or array; see `free`."""

    _remedy = (
        "Only the parameters of singular_kalman.parts may be free. For any other model, write a "
        "function of the parameters, and pass that to singular_kalman.fit."
    )
    _stays_for = frozenset({Role.BUILDS})  # a family keeps the arrays that stand beside it

    def __init__(self, shape: tuple[int, ...], start: np.ndarray | None) -> None:
        self.shape, self.start = shape, start

    def __repr__(self) -> str:
        size = [str(self.shape[0] if len(self.shape) == 1 else self.shape)] * bool(self.shape)
        start = [] if self.start is None else [f"start={self.start.tolist()}"]
        return f"free({', '.join(size + start)})"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "free() must be given to a part as it is, alone or in a list, but is being computed "
            "with. To derive one parameter from another, pass a function to singular_kalman.fit."
        )

    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __neg__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __array_ufunc__ = _refuse


@public
def free(size: int | tuple[int, ...] | None = None, *, start: Any = None) -> Free:
    """Stand for an unknown parameter of a part, which then returns a `Family`.

    Parameters
    ----------
    size : int or tuple of int, optional
        The length of a vector, or the shape of a matrix. By default it is one number.
    start : optional
        Where a fit begins, in natural units. By default the part takes that from the data.

    Notes
    -----
    The same object used twice is one parameter. It may also stand among numbers, as in
    `[free(), 0, free()]` or `numpy.diag([free(), free()])`. Of a covariance matrix, the lower
    triangle is free.
    """
    sizes = () if size is None else size if isinstance(size, tuple | list) else (size,)
    if len(sizes) == 1 and isinstance(sizes[0], float):
        raise TypeError(
            f"size must be an integer, but got {size!r}. For a start, pass free(start={size!r})."
        )
    shape = tuple(count("size", x, 0) for x in sizes)
    p = math.prod(shape)
    what = f"size={size} gives {p:,} parameters, whose covariance"
    require_bytes(what, 8 * p * p, "size is the number of unknowns, and not their value.")
    if start is None:
        return Free(shape, None)
    (given,), _ = gather(start=start)
    values = to_host(given)
    if values.shape != shape and values.size != 1:
        raise ValueError(
            f"start must be one number or have the shape {shape} that size gives, but has "
            f"{values.shape}. Correct one of them."
        )
    return Free(shape, np.broadcast_to(values if values.shape == shape else values.item(), shape))


class Entry(NamedTuple):
    """One of the numbers that a `Free` stands for."""

    of: Free
    position: tuple[int, ...]

    @property
    def start(self) -> float | None:
        return None if self.of.start is None else float(self.of.start[self.position])


def holds_free(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_free, value.flat))
    if isinstance(value, list | tuple):
        return any(type(item) is not float and holds_free(item) for item in value)
    return isinstance(value, Free)


def as_cells(name: str, value: Any) -> np.ndarray:
    """Spread an argument into an array of objects: each an `Entry`, or a given number."""
    if isinstance(value, Free):
        cells = np.empty(value.shape, object)
        for position in np.ndindex(value.shape):
            cells[position] = Entry(value, position)
        return cells
    if isinstance(value, list | tuple) or (is_array(value) and value.ndim):
        length = len(value) if isinstance(value, list | tuple) else value.shape[0]
        items = [
            as_cells(
                name, value[i] if isinstance(value, list | tuple | np.ndarray) else value[i, ...]
            )
            for i in range(length)
        ]
        if len(shapes := {x.shape for x in items}) > 1:
            raise ValueError(
                f"{name} must be rectangular, but its entries have shapes {sorted(shapes)}. "
                "Write one free() for each unknown number among them."
            )
        return np.stack(items) if items else np.empty(0, object)
    cells = np.empty((), object)
    cells[()] = value
    return cells
