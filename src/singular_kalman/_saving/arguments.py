"""The arguments of parts as nodes: numbers, lists, arrays, tables, times and `free()`."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._backend import HOST, Array, backend, is_array, namespace
from .._data.given_inputs import as_columns
from .._data.times import Times, take_times
from .._fitting.family.free import Free, free
from .._model.gaussians.reading import Input, Priority, read, take
from .._tables.instants import as_unit
from .._tables.labels import Labels
from .archive import Node, Reader, Writer, checked
from .indexes import (
    read_float,
    read_index,
    read_names,
    read_names_or_none,
    write_float,
    write_index,
    write_names,
)


def sets_dtype(x: Array, priority: Priority) -> bool:
    """Tell an array that has a dtype of its own from numbers that take that of the data."""
    is_plain = backend(x) is HOST and x.dtype == np.float64
    is_floating = x.dtype in (namespace(x).float32, namespace(x).float64)
    return is_floating and (priority is Priority.DTYPE or not is_plain)


def _write_header(header: tuple[Any, ...], writer: Writer) -> Node:
    """A header may hold any objects. It is only a help, so one that is not text is left out."""
    return write_names(header, writer) if all(isinstance(x, str) for x in header) else None


def _write_numbers(numbers: Input, writer: Writer) -> Node:
    node = {"type": "numbers", "values": writer.array(numbers.array)}
    if sets_dtype(numbers.array, numbers.priority):
        node["type"] = "array"
    if numbers.header is not None:
        node["header"] = _write_header(numbers.header, writer)
    labels = numbers.labels
    if labels is None:
        return node
    table = {
        "index": write_index(labels.index, writer),
        "columns": write_names(labels.columns, writer),
        "has_names": numbers.names is not None,
        "is_series": numbers.is_column,
    }
    return node | {"table": table}


def _read_array(node: Node, reader: Reader) -> Input:
    """Read the values of an `array` or of `numbers`, which must be neither dates nor text."""
    array, _ = read("an argument", reader.array(node["values"]))
    priority = Priority.DTYPE if node["type"] == "array" else Priority.NOTHING
    header = read_names_or_none(node.get("header"), reader)
    if header is not None and array.shape[-1:] != (len(header),):
        raise ValueError(f"an array of shape {array.shape} has {len(header)} names of columns")
    return Input(array=HOST.own_copy(array), priority=priority, header=header)


def _read_table(node: Node, reader: Reader) -> Input:
    values = _read_array(node, reader)
    table = node["table"]
    index = read_index(table["index"], reader)
    columns = read_names(table["columns"], reader)
    rows, width = as_columns(values).array.shape[-2:]
    if len(columns) != width or (index is not None and len(index) != rows):
        raise ValueError(f"a table of shape {values.array.shape} has labels of another shape")
    return values._replace(
        labels=Labels(index=index, columns=columns),
        names=columns if checked(table["has_names"], bool) else None,
        is_column=checked(table["is_series"], bool),
    )


def write_times(times: Times | None, writer: Writer) -> Node:
    if times is None:
        return None
    is_too_large = isinstance(times.array, np.ndarray) and times.array.dtype == object
    return {
        "type": "times",
        "values": times.array.tolist() if is_too_large else writer.array(times.array),
        "sets_dtype": times.kind == "numbers" and sets_dtype(times.array, times.priority),
        "has_zone": times.zoned,
        "index": write_index(times.rows, writer),
    }


def read_stored_times(node: Node, reader: Reader) -> Times | None:
    if node is None:
        return None
    values = node["values"]
    times = take_times("times", values if isinstance(values, list) else reader.array(values))
    index = read_index(node["index"], reader)
    if index is not None and len(index) != len(times.array):
        raise ValueError("some times have an index of another length")
    return Times(
        array=times.array,
        priority=Priority.DTYPE if checked(node["sets_dtype"], bool) else Priority.NOTHING,
        zoned=checked(node["has_zone"], bool, type(None)),
        rows=index,
    )


def _write_free(value: Free, writer: Writer) -> Node:
    number = writer.free_numbers.setdefault(value, len(writer.free_numbers))
    start = None if value.start is None else value.start.tolist()
    node = {"type": "free", "number": number, "shape": list(value.shape), "start": start}
    if value.bounds is None:
        return node
    # It has a type of its own, so that an older release does not pass over the bounds.
    bounds = np.where(np.isinf(value.bounds), None, value.bounds).tolist()  # type: ignore[call-overload]
    return node | {"type": "bounded free", "bounds": bounds}


def _read_free(node: Node, reader: Reader) -> Free:
    number = checked(node["number"], int)
    if number not in reader.frees:
        shape = tuple(checked(node["shape"], list))
        start = None if 0 in shape else node["start"]
        bounds = None if node["type"] == "free" or 0 in shape else node["bounds"]
        reader.frees[number] = free(shape, start=start, bounds=bounds)
    value: Free = reader.frees[number]
    return value


def _as_item(value: Any) -> Any:
    """Within a list, which may also hold a `free()`, an array of integers is a list too."""
    if is_array(value) and not sets_dtype(value, Priority.DTYPE):
        return backend(value).to_numpy(value).tolist()
    return value


def write_argument(value: Any, writer: Writer, write_other: Callable[[Any], Node]) -> Node:
    """Write one argument of a description. `write_other` takes models, families and Gaussians."""
    if isinstance(value, np.timedelta64):
        return {"type": "unit", "values": writer.array(np.asarray(value))}
    if isinstance(value, np.generic):
        value = value.item()
    if is_array(value) and value.ndim == 0 and namespace(value).isdtype(value.dtype, "integral"):
        value = int(value)  # such as a period
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, numbers.Number):
        return write_float(cast(float, value))
    if isinstance(value, Free):
        return _write_free(value, writer)
    if isinstance(value, Times):
        return write_times(value, writer)
    if isinstance(value, Input) or is_array(value):
        return _write_numbers(take("an argument", value), writer)
    if isinstance(value, list | tuple):
        return [write_argument(_as_item(item), writer, write_other) for item in value]
    return write_other(value)


def read_argument(node: Node, reader: Reader, read_other: Callable[[Node], Any]) -> Any:
    if isinstance(node, list):
        return tuple(read_argument(item, reader, read_other) for item in node)
    if not isinstance(node, dict):
        return node
    match node["type"]:
        case "float":
            return read_float(node)
        case "unit":
            return as_unit(reader.array(node["values"]).flat[0])
        case "free" | "bounded free":
            return _read_free(node, reader)
        case "times":
            return read_stored_times(node, reader)
        case "array" | "numbers" if "table" in node:
            return _read_table(node, reader)
        case "array":
            return _read_array(node, reader).array
        case "numbers":
            return _read_array(node, reader)
    return read_other(node)
