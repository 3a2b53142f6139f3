"""Models and families as nodes: each is its description, and is built again from that."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import HOST, namespace, tree_map
from .._fitting.family.family import Family
from .._kalman.reduction.reduced import Reduced, reduce
from .._model.advice import without_advice
from .._model.batch_axes import aligned
from .._model.description import PART_TYPES, Description, LeftAtDefault, description_of
from .._model.fields import ARRAY_FIELDS, FIELD_NAMES, get_field, with_fields
from .._model.gaussians.box_cox import BoxCox
from .._model.gaussians.distributions import Conditional, Gaussian
from .._model.gaussians.noise import Noise
from .._model.gaussians.reading import Priority
from .._model.model import (
    Model,
    amended,
    batch_of,
    components_in,
    is_linear,
    laws_of,
    sensor_count,
    state_count,
    transform_of,
    with_components,
    with_laws,
    with_priority,
    with_transform,
)
from .archive import Node, Reader, Writer, checked, unknown
from .arguments import read_argument, sets_dtype, write_argument
from .distributions import (
    read_checked_noise,
    read_components,
    read_conditional,
    read_gaussian,
    write_components,
    write_conditional,
    write_gaussian,
    write_noise,
)
from .indexes import read_names_or_none, write_names
from .laws import read_laws, write_laws

_DTYPES = {None: np.float64, "float64": np.float64, "float32": np.float32}

_TRANSFORMED_ARRAYS = "transformed arrays"
"""It stands in the place of a part, so that an older release cannot pass over the power."""

_ARRAYS_WITH_LAWS = "arrays with laws"
"""Likewise, for sensors that read counts or have heavy tails."""


# The call of a part


def _write_ingredient(value: Any, writer: Writer) -> Node:
    if isinstance(value, Gaussian):
        return write_gaussian(value, writer)
    if isinstance(value, Family):
        return write_family(value, writer)
    if isinstance(value, Model):
        return write_model(value, writer)
    raise TypeError(
        f"thing must be made of numbers, arrays and tables to be saved, but holds a "
        f"{type(value).__name__}. Build it from one of those."
    )


def _read_ingredient(node: Node, reader: Reader) -> Any:
    readers = {"gaussian": read_gaussian, "family": read_family, "model": read_model}
    if node["type"] not in readers:
        raise unknown("type of argument", node["type"])
    return readers[node["type"]](node, reader)


def _write_call(description: Description, writer: Writer) -> dict[str, Node]:
    write_other = functools.partial(_write_ingredient, writer=writer)
    arguments = {
        name: write_argument(value, writer, write_other)
        for name, value in description.arguments.items()
    }
    node: dict[str, Node] = {"part": description.part, "arguments": arguments}
    left = [name for name, x in description.arguments.items() if isinstance(x, LeftAtDefault)]
    if left:
        node["left_at_default"] = left
    return node


def _read_call(node: Node, reader: Reader) -> Any:
    if node["part"] not in PART_TYPES:
        raise unknown("part", node["part"])
    part = PART_TYPES[node["part"]]
    for name in node["arguments"]:
        if name not in inspect.signature(part.call).parameters:
            raise unknown(f"argument of {part.name}", name)
    read_other = functools.partial(_read_ingredient, reader=reader)
    arguments = {
        name: read_argument(value, reader, read_other) for name, value in node["arguments"].items()
    }
    for name in checked(node.get("left_at_default", []), list):
        arguments[name] = LeftAtDefault(checked(arguments[name], float))
    with without_advice():
        return part.call(**arguments)


def write_family(family: Family, writer: Writer) -> Node:
    return {"type": "family", **_write_call(description_of(family), writer)}


def read_family(node: Node, reader: Reader) -> Family:
    family = _read_call(node, reader)
    if not isinstance(family, Family):
        raise ValueError("it has a family without a free parameter")
    return family


# What a model has beyond the call


def _write_field(name: str, value: Any, writer: Writer) -> Node:
    if name == "initial":
        return write_gaussian(value, writer)
    if name == "names":
        return list(value)
    if isinstance(value, Noise):
        return write_noise(value, writer)
    return writer.array(value)


def _read_field(name: str, node: Node, reader: Reader, model: Model) -> Any:
    """Read a replaced field, and check it against the `model` that the part has built."""
    if name == "initial":
        return read_gaussian(node, reader)
    if name == "names":
        return tuple(checked(x, str) for x in checked(node, list))
    if name not in ARRAY_FIELDS:
        raise unknown("field", name)

    field = ARRAY_FIELDS[name]
    rows = sensor_count(model) if field.owner == "observation" else state_count(model)
    if field.is_noise:
        return read_checked_noise(node, reader, rows)
    array = reader.floats(node)
    core = (rows, state_count(model))[: field.core_axes]
    if array.shape[-len(core) :] != core or not np.isfinite(array).all():
        raise ValueError(f"its {name} is not a finite array of shape {core}")
    return HOST.own_copy(array)


def _checked_model(
    initial: Gaussian, transition: Conditional, observation: Conditional, names: Sequence[str]
) -> Model:
    """Check that distributions fit together, and that there is a name for each state."""
    model = Model(initial, transition, observation)
    if len(names) != state_count(model):
        raise ValueError(f"it has {len(names)} names for {state_count(model)} states")
    return model._replace(names=tuple(names))


def _write_own_arrays(model: Model, writer: Writer) -> dict[str, Node]:
    node: dict[str, Node] = {
        "part": None,
        "initial": write_gaussian(model.initial, writer),
        "transition": write_conditional(model.transition, writer),
        "observation": write_conditional(model.observation, writer),
        "names": list(model.names),
        "components": write_components(components_in(model), writer),
    }
    laws = laws_of(model)
    if laws is not None:
        return node | {"part": _ARRAYS_WITH_LAWS, "laws": write_laws(laws, writer)}
    transform = transform_of(model)
    if transform is None:
        return node
    arrays = {"power": writer.array(transform.power), "applies": writer.array(transform.applies)}
    return node | arrays | {"part": _TRANSFORMED_ARRAYS}


def _read_transform(node: Node, reader: Reader) -> BoxCox:
    power = reader.floats(node["power"])
    applies = reader.floats_or_none(node["applies"])
    is_constant = power.shape[-2:] == (1, 1) and power.shape[-3:-2] in ((), (1,))
    has_one_shape = applies is None or applies.shape == power.shape
    if not (is_constant and has_one_shape and np.isfinite(power).all()):
        raise ValueError("a transformation lacks a finite power for each series")
    return BoxCox(power=power, applies=applies)


def _read_own_arrays(node: Node, reader: Reader) -> Model:
    initial = read_gaussian(node["initial"], reader)
    transition = read_conditional(node["transition"], reader)
    observation = read_conditional(node["observation"], reader)
    names = [checked(name, str) for name in checked(node["names"], list)]
    model = _checked_model(initial, transition, observation, names)
    if node["part"] == _TRANSFORMED_ARRAYS:
        model = with_transform(model, _read_transform(node, reader))
    if node["part"] == _ARRAYS_WITH_LAWS:
        model = with_laws(model, read_laws(node["laws"], reader, sensor_count(model)))
    return with_components(model, read_components(node["components"], reader, observation))


def write_model(model: Model, writer: Writer) -> Node:
    if not is_linear(model):
        raise TypeError(
            "thing must hold no function to be saved, since a file holds no code, but it has a "
            "Nonlinear. Keep the code that builds the model, and store the numbers that it needs "
            "with numpy.savez: a fit's params, or the mean and factor of a stream's filtered state."
        )
    description = description_of(model)
    if description.part is None:
        node = _write_own_arrays(model, writer)
    else:
        node = _write_call(description, writer)
        node["replaced"] = {
            name: _write_field(name, get_field(model, name), writer)
            for name in FIELD_NAMES
            if name in description.replaced
        }

    sample = model.initial._mean
    dtype = f"float{namespace(sample).finfo(sample.dtype).bits}"
    return {
        "type": "model",
        **node,
        "dtype": dtype if sets_dtype(sample, model._priority) else None,
        "batch": list(batch_of(model)),
        "sensor_names": write_names(description.sensors, writer),
        "series_names": write_names(description.series, writer),
        "unfitted": description.unfitted,
    }


def _in_dtype(tree: Any, dtype: Any) -> Any:
    return tree_map(lambda x: x if x.dtype == dtype else x.astype(dtype), tree)


def _read_built(node: Node, reader: Reader, dtype: Any) -> Model:
    model = _read_call(node, reader)
    if not isinstance(model, Model):
        raise ValueError("it has a model with a free parameter")
    fields = {name: _read_field(name, x, reader, model) for name, x in node["replaced"].items()}
    fields = {name: x if name == "names" else _in_dtype(x, dtype) for name, x in fields.items()}
    model = with_fields(_in_dtype(model, dtype), fields)
    _checked_model(model.initial, model.transition, model.observation, model.names)
    return amended(model, replaced=frozenset(fields))


def read_model(node: Node, reader: Reader) -> Model:
    dtype = _DTYPES[node["dtype"]]
    if node["part"] in (None, _TRANSFORMED_ARRAYS, _ARRAYS_WITH_LAWS):
        model = _in_dtype(_read_own_arrays(node, reader), dtype)
    else:
        model = _read_built(node, reader, dtype)
    model = with_priority(model, Priority.NOTHING if node["dtype"] is None else Priority.DTYPE)

    batch = tuple(checked(node["batch"], list))
    if len(batch_of(model)) < len(batch):  # the parts drop the axes of a batch of one
        model = aligned(model, len(batch))
    if batch_of(model) != batch:
        raise ValueError(f"a model has the batch shape {batch_of(model)}, and not {batch}")

    series = read_names_or_none(node["series_names"], reader)
    if series is not None and batch and batch[-1] != len(series):
        raise ValueError(f"a model has {len(series)} names for a batch of shape {batch}")
    return amended(
        model,
        sensors=read_names_or_none(node["sensor_names"], reader),
        series=series,
        unfitted=checked(node["unfitted"], str, type(None)),
    )


def write_model_or_reduced(source: Model | Reduced, writer: Writer) -> Node:
    """A reduction is work that is done again on loading, and is not stored."""
    if isinstance(source, Reduced):
        return {"type": "reduced", "model": write_model(source.model, writer)}
    return write_model(source, writer)


def read_model_or_reduced(node: Node, reader: Reader) -> Model | Reduced:
    if node["type"] == "reduced":
        return reduce(read_model(node["model"], reader))
    return read_model(node, reader)
