"""The times of a continuous part's steps: numbers, dates or durations.

Times keep the type in which they came until their differences have been taken. Seconds since 1970
have more digits than float32, for example, while the intervals between them have not.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._backend import HOST, Array, all_true, backend, is_array, namespace
from .._linalg.matrices import taken
from .._model.gaussians.checks import first_index, require_finite
from .._model.gaussians.reading import Input, Priority, gather, read, unify
from .._tables.instants import as_instants, as_unit, has_zone, plain_times
from .._tables.labels import Labels, entry, labels_of
from .._tables.pandas_compat import own_index


class Times(NamedTuple):
    """A vector of times that do not decrease. Dates that had a time zone are in UTC."""

    array: Array
    """(T,). Dates and durations are NumPy's, and numbers may be of any framework."""
    priority: Priority
    zoned: bool | None = None
    """Whether the dates had a time zone. None for what cannot have one, such as NumPy's dates."""
    rows: Any = None
    """The index of the pandas Series that they came in, or None."""

    @property
    def kind(self) -> str:
        """What the times are: "dates", "durations" or "numbers"."""
        if isinstance(self.array, np.ndarray):
            if self.array.dtype.kind == "M":
                return "dates"
            if self.array.dtype.kind == "m":
                return "durations"
        return "numbers"

    def during(self, steps: slice | np.ndarray) -> Times:
        """Select some steps, by a slice or by their positions."""
        array = self.array[steps] if isinstance(steps, slice) else taken(self.array, steps, 0)
        rows = None if self.rows is None else self.rows[steps]
        return self._replace(array=array, rows=rows)

    def latest(self) -> Times:
        """Return a copy of the last time, which later writes to the user's array do not reach."""
        last = self.array[-1:]
        rows = None if self.rows is None else own_index(self.rows[-1:])
        return self._replace(array=namespace(last).concat([last]), rows=rows)


# Reading times


def take_times(name: str, times: Any) -> Times:
    """Read the argument `name` as a vector of times, without rounding any."""
    if isinstance(times, Times):
        return times
    times = plain_times(times)
    instants = as_instants(times)
    if instants is None:
        array, priority = _read_numbers(name, times)
    else:
        _require_no_missing_date(name, instants, times)
        array = instants
        priority = Priority.NOTHING

    array = _as_vector(name, array)
    labels = labels_of(times)
    _require_sorted(name, array, labels)
    return Times(
        array=array,
        priority=priority,
        zoned=None if instants is None else has_zone(name, times),
        rows=None if labels is None else labels.index,
    )


def _read_numbers(name: str, times: Any) -> tuple[Array, Priority]:
    """Read times that are numbers. Integers stay integers, and floats must be finite."""
    array, priority = read(name, times)
    if priority is Priority.NOTHING and not is_array(times):
        # `read` makes floats of a list or a table, which would round large integers.
        as_given = np.asarray(times)
        if _holds_integers(as_given):
            array = as_given
    elif priority is Priority.FRAMEWORK and namespace(array).isdtype(array.dtype, "bool"):
        (array,), _ = gather(times=array)  # Booleans cannot be subtracted, so they become floats.

    xp = namespace(array)
    if array.dtype in (xp.float32, xp.float64):
        require_finite(name, array, times)
    return array, priority


def _holds_integers(array: np.ndarray) -> bool:
    """Tell whether all entries are integers. NumPy holds those beyond 64 bits as objects."""
    if array.dtype == object:
        return array.size > 0 and all(type(x) is int for x in array.flat)
    return array.dtype.kind in "iu"


def _require_no_missing_date(name: str, instants: np.ndarray, given: Any) -> None:
    missing = np.isnat(instants)
    if missing.any():
        where = entry(name, first_index(missing), labels_of(given))
        raise ValueError(f"{name} must all be dates, but {where} is none. Drop that step.")


def _as_vector(name: str, array: Array) -> Array:
    """Check that there is at least one time, along one axis. A single time may have no axis."""
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be a sequence of numbers, but got shape {tuple(array.shape)}. Flatten it."
        )
    if array.ndim == 0:
        return array[None]
    if array.shape[0] == 0:
        raise ValueError(
            f"{name} must hold at least one time, but is empty. Give one for each step of y."
        )
    return array


def _require_sorted(name: str, array: Array, labels: Labels | None) -> None:
    if all_true(array[1:] >= array[:-1]) is False:
        (i,) = first_index(array[1:] < array[:-1])
        raise ValueError(
            f"{name} must not decrease, but {entry(name, (i + 1,), labels)} is before "
            f"{entry(name, (i,), labels)}. Sort them, and y with them."
        )


# Joining times


def join_times(earlier: Times | None, later: Times, name: str) -> Times:
    """Join two vectors of times, of which the later one is the argument `name`."""
    if earlier is None:
        return later
    _require_same_kind(earlier, later, name)
    head, tail, priority = _in_one_framework(earlier, later, name)
    if all_true(tail[:1] >= head[-1:]) is False:
        first = backend(tail).to_numpy(tail[:1])[0]
        previous = backend(head).to_numpy(head[-1:])[0]
        raise ValueError(
            f"{name} must not go backwards, but {first} is before the previous time, {previous}. "
            "Give steps in the order of time."
        )
    return Times(
        array=namespace(head).concat([head, tail]),
        priority=priority,
        zoned=later.zoned if earlier.zoned is None else earlier.zoned,
    )


def _require_same_kind(earlier: Times, later: Times, name: str) -> None:
    """Check that two vectors of times can be compared with each other."""
    if earlier.kind != later.kind:
        raise TypeError(
            f"{name} must be {earlier.kind}, as the earlier times are, but got {later.kind}. "
            "Convert them."
        )
    if earlier.zoned is None or later.zoned is None or earlier.zoned == later.zoned:
        return
    if earlier.zoned:
        mismatch = "a time zone, like the earlier times, but has none"
    else:
        mismatch = "no time zone, like the earlier times, but has one"
    raise TypeError(f"{name} must have {mismatch}. Give all of them one, with tz_localize.")


def _as_integers_like(times: np.ndarray, like: Array, name: str) -> Array:
    """Give whole times the framework and dtype of others, in which they must not wrap around."""
    limits = namespace(like).iinfo(like.dtype)
    if int(times[0]) < limits.min or int(times[-1]) > limits.max:
        raise ValueError(
            f"{name} must fit into {like.dtype}, like the other times, but reach from {times[0]} "
            f"to {times[-1]}. Count all of them from a nearer origin."
        )
    return backend(like).constant(times, like)


def _in_one_framework(earlier: Times, later: Times, name: str) -> tuple[Array, Array, Priority]:
    """Return the arrays of both times in one framework, and the priority of the two together."""
    head = earlier.array
    tail = later.array
    if backend(head) is HOST and backend(tail) is HOST:
        return head, tail, earlier.priority

    both_are_integers = all(namespace(x).isdtype(x.dtype, "integral") for x in (head, tail))
    if not both_are_integers:
        named = {"the earlier times": (head, earlier.priority), name: (tail, later.priority)}
        (head, tail), priority = unify(named)
        return head, tail, priority

    if backend(head) is HOST:
        head = _as_integers_like(head, tail, "the earlier times")
    elif backend(tail) is HOST:
        tail = _as_integers_like(tail, head, name)
    return head, tail, max(earlier.priority, later.priority)


# Their differences


def intervals(times: Any, unit: Any) -> Input:
    """Return the differences of T times as a column, (T − 1, 1). Those of dates are in `unit`.

    A single time gives one interval of 0, which no step uses.
    """
    times = take_times("times", times)
    array = times.array
    unit_length = None if unit is None else as_unit(unit)
    differences = array[1:] - array[:-1] if array.shape[0] > 1 else array - array

    if times.kind != "numbers":
        if unit is None:
            raise TypeError(
                "times must be numbers unless unit is given, but got dates. Say what one unit of "
                'time is, a unit of your choice: unit="s", "h" or "D", for example.'
            )
        differences = differences / unit_length
    elif isinstance(differences, np.ndarray) and differences.dtype == object:
        differences = differences.astype(float)  # The times were integers beyond 64 bits.
    return Input(array=differences[:, None], priority=times.priority)
