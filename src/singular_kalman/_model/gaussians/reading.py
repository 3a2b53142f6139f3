"""Reading the user's arguments as arrays, and bringing them to one framework and dtype.

An argument may be an array of any framework, a table, a list or a number. `read` makes an array of
it, and notes its *priority*, which says how far it binds the arrays beside it. A list of floats
becomes a NumPy array, for example, but it yields to a float32 tensor. `unify` then converts arrays
that are to be used together. `gather` does both for the parameters of a model.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Collection, Sequence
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
from ..._tables.labels import Labels, header_of, is_column, is_table, labels_of, names_of_columns
from .checks import require_finite


class Priority(enum.IntEnum):
    """How much an input decides about the arrays beside it."""

    NOTHING = 0
    """Lists, numbers and tables suit any framework and dtype."""
    FRAMEWORK = 1
    """Integer and boolean arrays fix the framework and the device."""
    DTYPE = 2
    """Floating-point arrays also fix the least precision."""


class Input(NamedTuple):
    """An argument that has been read, with what is kept of the table that it came from."""

    array: Array
    priority: Priority
    labels: Labels | None = None
    """The index and the columns, if the argument was a table."""
    names: tuple[Any, ...] | None = None
    """The names of the columns, unless they are mere numbers, or it is an unnamed Series."""
    is_column: bool = False
    """Whether the table was a Series."""
    header: tuple[Any, ...] | None = None
    """The names of the columns of what is no table; see `header_of`."""


# Reading one argument

_NATIVE_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))


def read(name: str, value: Any) -> tuple[Array, Priority]:
    """Turn one argument into an array of real numbers. None, NA and masked entries become NaN."""
    # The commonest cases come first, since a stream reads an argument at every update.
    if type(value) is np.ndarray and value.dtype in _NATIVE_FLOATS:
        return value, Priority.DTYPE
    if isinstance(value, float):
        return np.asarray(value), Priority.NOTHING
    if isinstance(value, Input):
        return value.array, value.priority
    if type(value) in (list, tuple) and all(type(item) is float for item in value):
        return np.array(value), Priority.NOTHING

    if is_table(value):
        return as_numbers(name, value), Priority.NOTHING
    if isinstance(value, list | tuple) and _holds_arrays(value):
        return _read_list_of_arrays(name, value)
    if not isinstance(value, list | tuple | int):
        _require_dense_in_memory(name, value)
    if isinstance(value, np.ma.MaskedArray):
        return _read_masked(name, value)
    holds_objects = isinstance(value, np.ndarray) and value.dtype == object
    if holds_objects or not is_array(value):
        return as_numbers(name, value), Priority.NOTHING
    return _read_array(name, value)


def take(name: str, value: Any) -> Input:
    """Read one argument, and keep its labels."""
    if isinstance(value, Input):
        return value
    array, priority = read(name, value)
    if not is_table(value):
        header = header_of(value) if priority is Priority.NOTHING else None
        return Input(array=array, priority=priority, header=header)
    return Input(
        array=array,
        priority=priority,
        labels=labels_of(value),
        names=names_of_columns(value),
        is_column=is_column(value),
    )


def _holds_arrays(value: object) -> bool:
    """Tell whether a value is an array, or a nested list with an array somewhere in it."""
    if isinstance(value, list | tuple):
        # The test for floats saves a call for each entry of a plain list.
        return any(type(item) is not float and _holds_arrays(item) for item in value)
    return is_array(value)


def _read_masked(name: str, array: np.ma.MaskedArray[Any, Any]) -> tuple[Array, Priority]:
    """Put NaN in place of the masked entries, whatever lies under the mask."""
    is_masked = np.ma.getmaskarray(array)
    data = np.ma.getdata(array)
    if data.dtype == object:
        return as_numbers(name, np.where(is_masked, math.nan, data)), Priority.NOTHING
    data, priority = _read_array(name, data)
    return np.where(is_masked, math.nan, data), priority


def _read_list_of_arrays(name: str, items: Sequence[Any]) -> tuple[Array, Priority]:
    """Stack a list such as [1.0, tensor] in its arrays' framework, so that derivatives flow."""
    named = {}
    for i, item in enumerate(items):
        is_missing = item is None or item is np.ma.masked
        named[f"{name}[{i}]"] = read(name, math.nan if is_missing else item)
    arrays, priority = unify(named)
    shapes = {tuple(x.shape) for x in arrays}
    if len(shapes) > 1:
        raise ValueError(
            f"{name} must be rectangular, but its entries have shapes {sorted(shapes)}. "
            "Give them one shape."
        )
    return namespace(arrays[0]).stack(arrays), priority


def _require_dense_in_memory(name: str, value: object) -> None:
    if is_chunked(value):
        raise TypeError(
            f"{name} must be held in memory, but is a Dask array. Only the y of log_likelihood, "
            "filter, smooth, choose and a family's separate fits may be one. "
            f"Pass {name}.compute()."
        )
    call = making_dense(value)
    if call is not None:
        raise TypeError(
            f"{name} must be a dense array, but is a sparse {type(value).__name__}. "
            f"Pass {name}.{call}."
        )


def _read_array(name: str, array: Array) -> tuple[Array, Priority]:
    """Check the dtype of a dense array of any framework."""
    if isinstance(array, np.ndarray):
        require_real_dtype(name, array.dtype)
        # This gives the machine's own byte order, and drops a subclass such as `np.matrix`.
        array = np.asarray(array, dtype=array.dtype.newbyteorder("="))
    xp = namespace(array)
    if array.dtype in (xp.float32, xp.float64):
        return array, Priority.DTYPE
    if xp.isdtype(array.dtype, ("bool", "integral")):
        return array, Priority.FRAMEWORK
    raise not_real(name, array.dtype)


# Bringing several arguments together


def unify(inputs: dict[str, tuple[Any, Priority]]) -> tuple[list[Any], Priority]:
    """Bring arrays, or records of them, to one framework, device and floating dtype.

    `inputs` has each array or record with its priority, under the name that an error should use.
    Returns them in the same order, and the priority of whatever is built from them. None stays.
    """
    priority = Priority.NOTHING
    samples = {}
    all_are_doubles = True
    for name, (tree, own_priority) in inputs.items():
        priority = max(priority, own_priority)
        if tree is not None:
            sample = first_leaf(tree)  # All arrays of a record are alike.
            samples[name] = sample
            all_are_doubles &= type(sample) is np.ndarray and sample.dtype == _NATIVE_FLOATS[0]
    if all_are_doubles:
        return [tree for tree, _ in inputs.values()], priority

    binding = _binding_samples(inputs, samples)
    leader = _require_one_place(binding or samples)
    dtype = _common_dtype(inputs, samples, binding, leader)
    ops = backend(leader)
    xp = namespace(leader)

    def convert(x: Array) -> Array:
        if backend(x) is ops:
            return xp.astype(x, dtype)
        return xp.asarray(np.array(x), dtype=dtype, device=ops.device(leader))

    def is_converted(name: str, tree: Any) -> bool:
        if tree is None:
            return True
        # A PyTorch parameter may have been cast since its record was built, so all are checked.
        arrays = leaves(tree) if tracked(tree) else [samples[name]]
        return all(backend(x) is ops and x.dtype == dtype for x in arrays)

    trees = []
    for name, (tree, _) in inputs.items():
        trees.append(tree if is_converted(name, tree) else tree_map(convert, tree))
    if binding:
        priority = max(priority, Priority.FRAMEWORK)
    return trees, priority


def _binding_samples(
    inputs: dict[str, tuple[Any, Priority]], samples: dict[str, Array]
) -> dict[str, Array]:
    """Select the samples that fix the framework.

    Any array that is not NumPy's does so. NumPy's own do not if they were made from lists, numbers
    or tables, nor beside a framework that *adopts* them as constants, as JAX does.
    """
    numpy_is_adopted = any(backend(x).adopts_numpy for x in samples.values())
    binding = {}
    for name, x in samples.items():
        _, priority = inputs[name]
        binds_to_numpy = priority != Priority.NOTHING and not numpy_is_adopted
        if binds_to_numpy or backend(x) is not HOST:
            binding[name] = x
    return binding


def _require_one_place(samples: dict[str, Array]) -> Array:
    """Check that arrays share a framework and a device, and return the first of them."""
    (leader_name, leader), *others = samples.items()
    for name, x in others:
        if backend(x) is not backend(leader):
            raise TypeError(
                f"{name} must be a {backend(leader).name} array like {leader_name}, but got a "
                f"{backend(x).name} array. Convert one of them; lists and numbers suit any."
            )

    first_name = None
    first_device = None
    for name, x in samples.items():
        device = backend(x).location(x)
        if device is None:  # Such an array suits any device.
            continue
        if first_device is None:
            first_name = name
            first_device = device
        elif device != first_device:
            raise ValueError(
                f"{name} must be on device {first_device} like {first_name}, "
                f"but it is on {device}. Move one of them."
            )
    return leader


def _common_dtype(
    inputs: dict[str, tuple[Any, Priority]],
    samples: dict[str, Array],
    binding: dict[str, Array],
    leader: Array,
) -> Any:
    """Return the widest dtype that an input asks for, or else the default of `leader`'s backend."""
    ops = backend(leader)
    dtypes = []
    for name, x in samples.items():
        _, priority = inputs[name]
        if priority != Priority.DTYPE:
            continue
        if name in binding or x.dtype == np.float32:
            dtypes.append(x.dtype)
        else:  # An adopted array is no wider than the framework's own default.
            dtypes.append(ops.default_float(leader))
    if not dtypes:
        return ops.default_float(leader)
    return ops.narrowed(namespace(leader).result_type(*dtypes))


def gather(gaps: Collection[str] = (), /, **values: Any) -> tuple[list[Any], Priority]:
    """Read the parameters of a model into arrays that belong together. None stays.

    They must be finite, but those named in `gaps` may hold NaN. They are copied, so that the user
    cannot change a model by writing to an array.
    """
    inputs = {}
    for name, value in values.items():
        inputs[name] = (None, Priority.NOTHING) if value is None else read(name, value)
    arrays, priority = unify(inputs)

    for name, x in zip(values, arrays, strict=True):
        if x is not None and all_true(namespace(x).isfinite(x)) is False:
            require_finite(name, x, values[name], gaps=name in gaps)
    copies = [None if x is None else backend(x).own_copy(x) for x in arrays]
    return copies, priority
