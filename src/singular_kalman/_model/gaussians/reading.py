"""Taking arrays as people hold them, and bringing them to one framework and dtype."""

from __future__ import annotations

import enum
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..._backend import (
    HOST,
    Array,
    all_true,
    backend,
    first_leaf,
    is_array,
    is_chunked,
    leaves,
    making_dense,
    namespace,
    tracked,
    tree_map,
)
from ..._tables.cells import as_numbers, not_real, require_real_dtype
from ..._tables.labels import Labels, is_table, labels_of, names_of_columns
from .checks import require_finite


class Priority(enum.IntEnum):
    """How much an input decides about the arrays beside it."""

    NOTHING = 0  # lists, numbers and tables
    FRAMEWORK = 1  # integer arrays
    DTYPE = 2


class Input(NamedTuple):
    """An argument that has been read, with what is kept of the table that it came from."""

    array: Array
    priority: Priority
    labels: Labels | None = None
    names: tuple[Any, ...] | None = None
    """The names of the columns, unless they are mere numbers, or it is an unnamed Series."""
    is_column: bool = False
    """Whether the table was a Series."""


_NATIVE_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))


def _holds_arrays(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(type(item) is not float and _holds_arrays(item) for item in value)
    return is_array(value) and value is not np.ma.masked


def _require_in_memory(name: str, value: object) -> None:
    if is_chunked(value):
        raise TypeError(
            f"{name} must be held in memory, but is a Dask array. Only the y of log_likelihood, "
            f"filter, smooth and a family's separate fits may be one. Pass {name}.compute()."
        )
    if (call := making_dense(value)) is not None:
        raise TypeError(
            f"{name} must be a dense array, but is a sparse {type(value).__name__}. "
            f"Pass {name}.{call}."
        )


def read(name: str, value: Any) -> tuple[Array, Priority]:
    """Turn one argument into an array of real numbers. None, NA and masks become NaN."""
    if type(value) is np.ndarray and value.dtype in _NATIVE_FLOATS:
        return value, Priority.DTYPE
    if isinstance(value, float):
        return np.asarray(value), Priority.NOTHING
    if isinstance(value, Input):
        return value.array, value.priority
    if is_table(value):
        return as_numbers(name, value), Priority.NOTHING
    if isinstance(value, list | tuple) and _holds_arrays(value):
        items = [math.nan if item is None else item for item in value]
        arrays, priority = unify({f"{name}[{i}]": read(name, item) for i, item in enumerate(items)})
        if len(shapes := {tuple(x.shape) for x in arrays}) > 1:
            raise ValueError(
                f"{name} must be rectangular, but its entries have shapes {sorted(shapes)}. "
                "Give them one shape."
            )
        return namespace(arrays[0]).stack(arrays), priority
    if not isinstance(value, list | tuple | int):
        _require_in_memory(name, value)
    if not is_array(value) or (isinstance(value, np.ndarray) and value.dtype == object):
        return as_numbers(name, value), Priority.NOTHING
    if isinstance(value, np.ndarray):
        if np.ma.isMaskedArray(value):
            data, priority = read(name, np.ma.getdata(value))
            return np.where(np.ma.getmaskarray(value), math.nan, data), priority
        require_real_dtype(name, value.dtype)
        value = np.asarray(value, dtype=value.dtype.newbyteorder("="))
    xp = namespace(value)
    if value.dtype in (xp.float32, xp.float64):
        return value, Priority.DTYPE
    if xp.isdtype(value.dtype, ("bool", "integral")):
        return value, Priority.FRAMEWORK
    raise not_real(name, value.dtype)


def take(name: str, value: Any) -> Input:
    """Read one argument, and keep its labels."""
    if isinstance(value, Input):
        return value
    array, priority = read(name, value)
    if not is_table(value):
        return Input(array=array, priority=priority)
    return Input(
        array=array,
        priority=priority,
        labels=labels_of(value),
        names=names_of_columns(value),
        is_column=len(value.shape) == 1,
    )


def _leader(samples: dict[str, Array]) -> Array:
    """Check that arrays can meet, and return one of them."""
    (first, leader), *others = samples.items()
    for name, x in others:
        if backend(x) is not backend(leader):
            raise TypeError(
                f"{name} must be a {backend(leader).name} array like {first}, but got a "
                f"{backend(x).name} array. Convert one of them; lists and numbers suit any."
            )
    places = {name: backend(x).location(x) for name, x in samples.items()}
    placed = [(name, place) for name, place in places.items() if place is not None]
    for name, place in placed[1:]:
        if place != placed[0][1]:
            raise ValueError(
                f"{name} must be on device {placed[0][1]} like {placed[0][0]}, "
                f"but it is on {place}. Move one of them."
            )
    return leader


def unify(inputs: dict[str, tuple[Any, Priority]]) -> tuple[list[Any], Priority]:
    """Bring arrays, or records of them, to one framework, device and floating dtype."""
    samples = {name: first_leaf(tree) for name, (tree, _) in inputs.items() if tree is not None}
    if all(type(x) is np.ndarray and x.dtype == np.float64 for x in samples.values()):
        return [tree for tree, _ in inputs.values()], max(
            priority for _, priority in inputs.values()
        )
    adopted = any(backend(x).adopts_numpy for x in samples.values())
    firm = {
        name: x
        for name, x in samples.items()
        if backend(x) is not HOST or (inputs[name][1] and not adopted)
    }
    leader = _leader(firm or samples)
    ops, xp = backend(leader), namespace(leader)
    dtypes = [
        # An adopted array is no wider than the framework's own default.
        x.dtype if name in firm or x.dtype == np.float32 else ops.default_float(leader)
        for name, x in samples.items()
        if inputs[name][1] == Priority.DTYPE
    ]
    dtype = ops.narrowed(xp.result_type(*dtypes)) if dtypes else ops.default_float(leader)

    def convert(x: Array) -> Array:
        if backend(x) is ops:
            return xp.astype(x, dtype)
        return xp.asarray(np.array(x), dtype=dtype, device=ops.device(leader))

    def ready(name: str) -> bool:
        tree = inputs[name][0]  # a parameter in it may have been cast since it was built
        arrays = leaves(tree) if tracked(tree) else [samples[name]] if name in samples else []
        return all(backend(x) is ops and x.dtype == dtype for x in arrays)

    trees = [tree if ready(name) else tree_map(convert, tree) for name, (tree, _) in inputs.items()]
    priority = max(priority for _, priority in inputs.values())
    return trees, max(priority, Priority.FRAMEWORK) if firm else priority


def gather(gaps: Collection[str] = (), /, **values: Any) -> tuple[list[Any], Priority]:
    """Read the parameters of a model into arrays that belong together. None stays.

    They must be finite, but those named in `gaps` may hold NaN.
    """
    arrays, priority = unify(
        {
            name: (None, Priority.NOTHING) if x is None else read(name, x)
            for name, x in values.items()
        }
    )
    for name, x in zip(values, arrays, strict=True):
        if x is not None and all_true(namespace(x).isfinite(x)) is False:
            require_finite(name, x, values[name], name in gaps)
    return [None if x is None else backend(x).own_copy(x) for x in arrays], priority
