"""The times of a continuous part's steps: numbers, dates or durations."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._backend import HOST, backend, is_array, known, namespace
from .._gaussians.inputs import Hold, Taken, first_index, gather, read, require_finite, unify
from .._tables.instants import as_instants, as_unit
from .._tables.labels import entry, labels_of


def _are_dates(times: Taken) -> bool:
    return isinstance(times.array, np.ndarray) and times.array.dtype.kind in "mM"


def take_times(name: str, times: Any) -> Taken:
    """Read a vector of times, and round none: epoch seconds have more digits than float32."""
    if isinstance(times, Taken):
        return times
    if (instants := as_instants(times)) is not None:
        if np.isnat(instants).any():
            where = entry(name, first_index(np.isnat(instants)), labels_of(times))
            raise ValueError(f"{name} must all be dates, but {where} is none. Drop that step.")
        array, hold = instants, Hold.NOTHING
    else:
        array, hold = read(name, times)
        if hold is Hold.NOTHING and not is_array(times):
            given = np.asarray(times)
            whole = given.dtype == object and given.size and all(type(x) is int for x in given.flat)
            array = given if whole or given.dtype.kind in "iu" else array  # some exceed 64 bits
        elif hold is Hold.FRAMEWORK and namespace(array).isdtype(array.dtype, "bool"):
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
    if known(array[1:] >= array[:-1]) is False:
        (i,), labels = first_index(array[1:] < array[:-1]), labels_of(times)
        raise ValueError(
            f"{name} must not decrease, but {entry(name, (i + 1,), labels)} is before "
            f"{entry(name, (i,), labels)}. Sort them, and y with them."
        )
    return Taken(array, hold)


def then(earlier: Taken | None, later: Taken, name: str) -> Taken:
    """Join two vectors of times, of which the later one is the argument `name`."""
    if earlier is None:
        return later
    (a, hold), b = earlier, later.array
    kinds = [x.array.dtype.kind if _are_dates(x) else "" for x in (earlier, later)]
    if kinds[0] != kinds[1]:
        expected, found = ({"M": "dates", "m": "durations", "": "numbers"}[x] for x in kinds)
        raise TypeError(
            f"{name} must be {expected}, as the earlier times are, but got {found}. Convert them."
        )
    if backend(a) is not HOST or backend(b) is not HOST:
        integers = [x for x in (a, b) if namespace(x).isdtype(x.dtype, "integral")]
        like = b if backend(a) is HOST else a
        if len(integers) == 2:
            a, b = (backend(like).constant(x, like) if backend(x) is HOST else x for x in (a, b))
        else:
            (a, b), hold = unify({"the earlier times": earlier, name: later})
    if known(b[:1] >= a[-1:]) is False:
        first, last = (backend(x).to_numpy(x)[0] for x in (b[:1], a[-1:]))
        raise ValueError(
            f"{name} must not go backwards, but {first} is before the previous time, {last}. "
            "Give steps in the order of time."
        )
    return Taken(
        namespace(a).concat([a, b]), max(hold, later.hold) if backend(a) is not HOST else hold
    )


def intervals(times: Any, unit: Any) -> Taken:
    """Return the column of time differences. A single time has one unused step of 0."""
    (array, hold), length = (taken := take_times("times", times)), unit and as_unit(unit)
    steps = array[1:] - array[:-1] if array.shape[0] > 1 else array - array
    if _are_dates(taken):
        if unit is None:
            raise TypeError(
                "times must be numbers unless unit is given, but got dates. Say what one unit of "
                'time is, a unit of your choice: unit="s", "h" or "D", for example.'
            )
        steps = steps / length
    elif isinstance(steps, np.ndarray) and steps.dtype == object:
        steps = steps.astype(float)
    return Taken(steps[:, None], hold)
