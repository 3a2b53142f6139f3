"""Gaussians, conditionals and a model's components as nodes.

They are read back through the public constructors, which check their shapes and values.
"""

from __future__ import annotations

import numpy as np

from .._backend import HOST, Array, leaves
from .._linalg.matrices import zero_for_nan
from .._model.components import Component, Components
from .._model.gaussians.distributions import Conditional, Gaussian
from .._model.gaussians.noise import Noise
from .._model.gaussians.reading import Priority
from .archive import Node, Reader, Writer, checked
from .arguments import sets_dtype


def write_noise(noise: Noise, writer: Writer) -> dict[str, Node]:
    """Write the form that the noise's values come from, so that they stay the same to the bit."""
    if noise.factor is None:
        return {"cov": writer.array(noise.cov)}
    return {"factor": writer.array(noise.factor)}


def read_noise(node: Node, reader: Reader) -> dict[str, Array]:
    """Return the keyword argument of a constructor."""
    form = "cov" if "cov" in node else "factor"
    return {form: reader.floats(node[form])}


def read_checked_noise(node: Node, reader: Reader, rows: int) -> Noise:
    """Read a noise that stands alone, through the checks of a Gaussian's constructor."""
    given = read_noise(node, reader)
    (array,) = given.values()
    return Gaussian(np.zeros(rows, array.dtype), **given)._noise


def write_gaussian(gaussian: Gaussian, writer: Writer) -> Node:
    return {
        "type": "gaussian",
        "mean": writer.array(gaussian._mean),
        **write_noise(gaussian._noise, writer),
        "diffuse": writer.array(gaussian.diffuse),
        "sets_dtype": sets_dtype(gaussian._mean, gaussian._priority),
    }


def read_gaussian(node: Node, reader: Reader) -> Gaussian:
    gaussian = Gaussian(
        reader.floats(node["mean"]),
        **read_noise(node, reader),
        diffuse=reader.floats_or_none(node["diffuse"]),
    )
    if checked(node["sets_dtype"], bool):
        return gaussian
    return gaussian._replace(_priority=Priority.NOTHING)


def write_conditional(conditional: Conditional, writer: Writer) -> Node:
    return {
        "matrix": writer.array(conditional.matrix),
        "offset": writer.array(conditional._offset),
        **write_noise(conditional._noise, writer),
        "is_approximate": conditional._approximate,
    }


def read_conditional(node: Node, reader: Reader) -> Conditional:
    matrix = reader.floats(node["matrix"])
    offset = reader.floats_or_none(node["offset"])

    # A regression's missing inputs are NaN, which the constructor would refuse.
    finite_offset = None if offset is None else zero_for_nan(offset)
    conditional = Conditional(
        zero_for_nan(matrix), offset=finite_offset, **read_noise(node, reader)
    )
    if matrix.shape != conditional.matrix.shape or (offset is not None and offset.ndim == 0):
        raise ValueError("a conditional has a single number for a matrix or a vector")
    return conditional._replace(
        _matrix=HOST.own_copy(matrix),
        _offset=None if offset is None else HOST.own_copy(offset),
        _approximate=checked(node["is_approximate"], bool),
    )


def write_components(components: Components, writer: Writer) -> Node:
    parts = [
        {
            "name": component.name,
            "start": component.start,
            "stop": component.stop,
            "offset": writer.array(component.offset),
            "transferred_weights": writer.array(component.transferred_weights),
        }
        for component in components.parts
    ]
    return {"parts": parts, "missing_error_bars": writer.array(components.missing_error_bars)}


def read_components(node: Node, reader: Reader, observation: Conditional) -> Components:
    parts = tuple(
        Component(
            name=checked(part["name"], str),
            start=checked(part["start"], int),
            stop=checked(part["stop"], int),
            offset=reader.floats_or_none(part["offset"]),
            transferred_weights=reader.floats_or_none(part["transferred_weights"]),
        )
        for part in node["parts"]
    )
    components = Components(
        parts=parts, missing_error_bars=reader.floats_or_none(node["missing_error_bars"])
    )

    m, n = observation.matrix.shape[-2:]
    if not all(0 <= part.start <= part.stop <= n for part in parts):
        raise ValueError("a component lies beyond the model's states")
    if any(array.ndim < 2 or array.shape[-2] != m for array in leaves(components)):
        raise ValueError("a component lacks a row for each sensor")
    return components
