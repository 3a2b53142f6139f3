"""Replacing fields of a model by name, as EM and a start of the user's own do.

The fields are "initial" and "names", and the arrays that `em` can learn, under the names that it
takes: "initial_mean", "initial_cov", and "matrix", "offset" and "cov" after "transition_" or
"observation_". The value of a covariance is a `Noise`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from .components import with_more_offset
from .model import Model, components_in

_ARRAYS = {
    "initial_mean": ("initial", "_mean"),
    "initial_cov": ("initial", "_noise"),
    "transition_matrix": ("transition", "_matrix"),
    "transition_offset": ("transition", "_offset"),
    "transition_cov": ("transition", "_noise"),
    "observation_matrix": ("observation", "_matrix"),
    "observation_offset": ("observation", "_offset"),
    "observation_cov": ("observation", "_noise"),
}
"""For each array, the distribution that holds it, and its attribute there."""

FIELD_NAMES = ("initial", "names", *_ARRAYS)


def get_field(model: Model, name: str) -> Any:
    if name not in _ARRAYS:
        return getattr(model, name)
    owner, attribute = _ARRAYS[name]
    return getattr(getattr(model, owner), attribute)


def field_shape(name: str, value: Any) -> tuple[int, ...]:
    """Return the shape of a field's array, where a noise counts as its covariance."""
    if name.endswith("_cov"):
        shape = tuple(value.given.shape)
        return (*shape[:-1], shape[-2])
    return tuple(value.shape)


def _require_constant(name: str, value: Any) -> None:
    """Check that the field which a learned one stands in for is the same at all steps."""
    if value is None or name.startswith("initial"):
        return
    core_axes = 1 if name.endswith("_offset") else 2
    shape = field_shape(name, value)
    if math.prod(shape[:-core_axes]) > 1:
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
        if name not in _ARRAYS:
            model = model._replace(**{name: value})
            continue

        _require_constant(name, get_field(model, name))
        owner, attribute = _ARRAYS[name]
        distribution = getattr(model, owner)
        if name == "observation_offset":  # the components must go on adding up to the signal
            change = value - distribution.offset
            components = with_more_offset(components_in(model), change[..., None])
            distribution = distribution._replace(_components=components)
        model = model._replace(**{owner: distribution._replace(**{attribute: value})})
    return model
