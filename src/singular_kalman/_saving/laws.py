"""The laws of sensors as nodes, for a model that is made of the user's own arrays."""

from __future__ import annotations

import numpy as np

from .._backend import HOST
from .._model.laws.counts import Binomial, NegativeBinomial, Poisson
from .._model.laws.law import Law
from .._model.laws.laws import Laws
from .._model.laws.student import Student
from .archive import Node, Reader, Writer, checked, unknown

_LAWS: dict[str, tuple[type[Law], tuple[str, ...]]] = {
    "poisson": (Poisson, ("exposure",)),
    "negative_binomial": (NegativeBinomial, ("exposure", "dispersion")),
    "binomial": (Binomial, ("trials",)),
    "student": (Student, ("degrees", "scale")),
}
"""The parameters are spelt out, so that renaming a field cannot change the format."""


def write_laws(laws: Laws, writer: Writer) -> Node:
    nodes = []
    for law in laws.groups:
        _, parameters = _LAWS[law.name]
        arrays = {name: writer.array(getattr(law, name)) for name in parameters}
        nodes.append({"law": law.name, "sensors": list(law.sensors), **arrays})
    return nodes


def _is_valid(name: str, x: np.ndarray, sensor_count: int) -> bool:
    has_shape = x.shape[-2:] in ((1, 1), (1, sensor_count))
    values = x[~np.isnan(x)] if name in ("exposure", "trials") else x
    is_inside = (values >= 0) & (values == np.round(values)) if name == "trials" else values > 0
    return has_shape and bool((is_inside & np.isfinite(values)).all())


def _read_law(node: Node, reader: Reader) -> Law:
    if node["law"] not in _LAWS:
        raise unknown("law", node["law"])
    kind, parameters = _LAWS[node["law"]]
    sensors = tuple(checked(i, int) for i in checked(node["sensors"], list))
    arrays = {name: HOST.own_copy(reader.floats(node[name])) for name in parameters}
    for name, x in arrays.items():
        if not (sensors and _is_valid(name, x, len(sensors))):
            raise ValueError(f"a law lacks a valid {name} for each of its sensors")
    return kind(sensors=sensors, **arrays)


def read_laws(node: Node, reader: Reader, m: int) -> Laws:
    laws = Laws(groups=tuple(_read_law(x, reader) for x in checked(node, list)))
    sensors = laws.sensors
    if not sensors or len(set(sensors)) < len(sensors) or not set(sensors) <= set(range(m)):
        raise ValueError(f"its laws are for the sensors {sensors}, of {m}")
    return laws
