"""Replacing fields of a model by name, as EM and a start of the user's own do.

The fields are "initial" and "names", and the arrays that `em` can learn, under the names that it
takes: "initial_mean", "initial_cov", and "matrix", "offset" and "cov" after "transition_" or
"observation_". The value of a covariance is a `Noise`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .components import with_more_offset
from .model import Model, components_in


class ArrayField(NamedTuple):
    """Where a model holds one of its arrays."""

    owner: str
    """The model's distribution: "initial", "transition" or "observation"."""
    attribute: str
    core_axes: int
    """1 for a vector, and 2 for a matrix or a covariance."""

    @property
    def is_noise(self) -> bool:
        return self.attribute == "_noise"


ARRAY_FIELDS = {
    "initial_mean": ArrayField(owner="initial", attribute="_mean", core_axes=1),
    "initial_cov": ArrayField(owner="initial", attribute="_noise", core_axes=2),
    "transition_matrix": ArrayField(owner="transition", attribute="_matrix", core_axes=2),
    "transition_offset": ArrayField(owner="transition", attribute="_offset", core_axes=1),
    "transition_cov": ArrayField(owner="transition", attribute="_noise", core_axes=2),
    "observation_matrix": ArrayField(owner="observation", attribute="_matrix", core_axes=2),
    "observation_offset": ArrayField(owner="observation", attribute="_offset", core_axes=1),
    "observation_cov": ArrayField(owner="observation", attribute="_noise", core_axes=2),
}

FIELD_NAMES = ("initial", "names", *ARRAY_FIELDS)


def get_field(model: Model, name: str) -> Any:
    if name not in ARRAY_FIELDS:
        return getattr(model, name)
    field = ARRAY_FIELDS[name]
    return getattr(getattr(model, field.owner), field.attribute)


def _require_constant(name: str, value: Any) -> None:
    """Check that the array which a learned one stands in for is the same at all steps."""
    field = ARRAY_FIELDS[name]
    if value is None or field.owner == "initial":
        return
    if field.is_noise:
        *leading, rows, _ = value.given.shape
        shape = (*leading, rows, rows)
    else:
        shape = tuple(value.shape)
    if math.prod(shape[: -field.core_axes]) > 1:
        raise ValueError(
            f"{name} has been learned as a constant, but with these inputs or times it would vary, "
            f"with shape {shape}. Run em on a model whose inputs have a row for each step."
        )


def with_fields(model: Model, values: Mapping[str, Any]) -> Model:
    """Return the model with these fields, which have its framework and dtype."""
    for name in FIELD_NAMES:
        if name not in values:
            continue
        value = values[name]
        if name not in ARRAY_FIELDS:
            model = model._replace(**{name: value})
            continue

        _require_constant(name, get_field(model, name))
        field = ARRAY_FIELDS[name]
        distribution = getattr(model, field.owner)
        if name == "observation_offset":  # the components must go on adding up to the signal
            change = value - distribution.offset
            components = with_more_offset(components_in(model), change[..., None])
            distribution = distribution._replace(_components=components)
        model = model._replace(**{field.owner: distribution._replace(**{field.attribute: value})})
    return model
