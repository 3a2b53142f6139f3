"""The times of a continuous part's steps: numbers, dates or durations."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._backend import HOST, Array, all_true, backend, is_array, namespace
from .._linalg.matrices import taken
from .._model.gaussians.checks import first_index, require_finite
from .._model.gaussians.reading import Input, Priority, gather, read, unify
from .._tables.instants import as_instants, as_unit, from_text, has_zone
from .._tables.labels import entry, labels_of


class Times(NamedTuple):
    """A vector of times that do not decrease. Dates that had a time zone are in UTC."""

    array: Array
    priority: Priority
    zoned: bool | None = None
    rows: Any = None
    """The index of the pandas Series that they came in, or None."""

    @property
    def kind(self) -> str:
        code = self.array.dtype.kind if isinstance(self.array, np.ndarray) else ""
        return {"M": "dates", "m": "durations"}.get(code, "numbers")

    def during(self, steps: slice | np.ndarray) -> Times:
        array = self.array[steps] if isinstance(steps, slice) else taken(self.array, steps, 0)
        return self._replace(array=array, rows=None if self.rows is None else self.rows[steps])


def take_times(name: str, times: Any) -> Times:
    """Read a vector of times, and round none: epoch seconds have more digits than float32."""
    if isinstance(times, Times):
        return times
    if (instants := as_instants(times := from_text(times))) is not None:
        if np.isnat(instants).any():
            where = entry(name, first_index(np.isnat(instants)), labels_of(times))
            raise ValueError(f"{name} must all be dates, but {where} is none. Drop that step.")
        array, priority = instants, Priority.NOTHING
    else:
        array, priority = read(name, times)
        if priority is Priority.NOTHING and not is_array(times):
            given = np.asarray(times)
            whole = given.dtype == object and given.size and all(type(x) is int for x in given.flat)
            array = given if whole or given.dtype.kind in "iu" else array  # some exceed 64 bits
        elif priority is Priority.FRAMEWORK and namespace(array).isdtype(array.dtype, "bool"):
            (array,), _ = gather(times=array)
        if array.dtype in (namespace(array).float32, namespace(array).float64):
            require_finite(name, array, times)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be a sequence of numbers, but got shape {tuple(array.shape)}. Flatten it."
        )
    array = array[None] if array.ndim == 0 else array
    if array.shape[0] == 0:
        raise ValueError(
            f"{name} must hold at least one time, but is empty. Give one for each step of y."
        )
    if all_true(array[1:] >= array[:-1]) is False:
        (i,), labels = first_index(array[1:] < array[:-1]), labels_of(times)
        raise ValueError(
            f"{name} must not decrease, but {entry(name, (i + 1,), labels)} is before "
            f"{entry(name, (i,), labels)}. Sort them, and y with them."
        )
    labels = labels_of(times)
    return Times(
        array=array,
        priority=priority,
        zoned=None if instants is None else has_zone(name, times),
        rows=None if labels is None else labels.index,
    )


def then(earlier: Times | None, later: Times, name: str) -> Times:
    """Join two vectors of times, of which the later one is the argument `name`."""
    if earlier is None:
        return later
    (a, priority, zoned, _), b = earlier, later.array
    if earlier.kind != later.kind:
        raise TypeError(
            f"{name} must be {earlier.kind}, as the earlier times are, but got {later.kind}. "
            "Convert them."
        )
    if {zoned, later.zoned} == {True, False}:
        own, other = ("a", "none") if zoned else ("no", "one")
        raise TypeError(
            f"{name} must have {own} time zone, like the earlier times, but has {other}. Give all "
            "of them one, with tz_localize."
        )
    if backend(a) is not HOST or backend(b) is not HOST:
        integers = [x for x in (a, b) if namespace(x).isdtype(x.dtype, "integral")]
        like = b if backend(a) is HOST else a
        if len(integers) == 2:
            a, b = (backend(like).constant(x, like) if backend(x) is HOST else x for x in (a, b))
        else:
            (a, b), priority = unify(
                {"the earlier times": (a, priority), name: (b, later.priority)}
            )
    if all_true(b[:1] >= a[-1:]) is False:
        first, last = (backend(x).to_numpy(x)[0] for x in (b[:1], a[-1:]))
        raise ValueError(
            f"{name} must not go backwards, but {first} is before the previous time, {last}. "
            "Give steps in the order of time."
        )
    priority = max(priority, later.priority) if backend(a) is not HOST else priority
    return Times(namespace(a).concat([a, b]), priority, later.zoned if zoned is None else zoned)


def intervals(times: Any, unit: Any) -> Input:
    """Return the column of time differences. A single time has one unused step of 0."""
    times = take_times("times", times)
    array = times.array
    priority = times.priority
    length = None if unit is None else as_unit(unit)
    steps = array[1:] - array[:-1] if array.shape[0] > 1 else array - array
    if times.kind != "numbers":
        if unit is None:
            raise TypeError(
                "times must be numbers unless unit is given, but got dates. Say what one unit of "
                'time is, a unit of your choice: unit="s", "h" or "D", for example.'
            )
        steps = steps / length
    elif isinstance(steps, np.ndarray) and steps.dtype == object:
        steps = steps.astype(float)
    return Input(steps[:, None], priority)
