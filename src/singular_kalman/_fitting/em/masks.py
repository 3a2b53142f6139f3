"""Reading `learn`: which entries of which fields are asked for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._backend import backend, is_array
from ..._tables.labels import is_table, names_along, order_of

FIELDS = {
    "initial": (None, "initial_mean", "initial_cov"),
    "transition": ("transition_matrix", "transition_offset", "transition_cov"),
    "observation": ("observation_matrix", "observation_offset", "observation_cov"),
}
"""The names of each equation's matrix, offset and noise. The start's mean is its offset."""

Names = tuple[Any, ...]


def take_learn(learn: Any) -> dict[str, Any]:
    """Return the fields that are asked for, each with True, "diagonal" or its mask."""
    names = [name for group in FIELDS.values() for name in group if name]
    learn = [learn] if isinstance(learn, str) else learn
    if not isinstance(learn, Iterable):
        raise TypeError(
            f"learn must list fields, or map them to masks, but got {learn!r}. Pass "
            'learn=["observation_cov"], for example.'
        )
    asked = {}
    for name in learn:
        if not isinstance(name, str) or name not in names:
            raise ValueError(f"learn must name fields among {names}, but got {name!r}. Correct it.")
        value = learn[name] if isinstance(learn, Mapping) else True
        if isinstance(value, str) and not (value == "diagonal" and name.endswith("cov")):
            raise ValueError(
                f'learn[{name!r}] must be True, a boolean mask or, for a covariance, "diagonal", '
                f"but got {value!r}. For the diagonal of a matrix, pass numpy.eye(n, dtype=bool)."
            )
        if not isinstance(value, bool | np.bool_):
            asked[name] = value
        elif value:
            asked[name] = True
    if not asked:
        raise ValueError(f"learn must name a field, but names none. Choose among {names}.")
    return asked


def _order(field: str, labels: Names, wanted: Names) -> list[int]:
    if (order := order_of(labels, wanted)) is None:
        raise ValueError(
            f"learn[{field!r}] must have the labels {list(wanted)}, but has {list(labels)}. "
            "Rename them, or pass its .to_numpy()."
        )
    return order


def _by_label(field: str, table: Any, axes: tuple[Names, ...]) -> np.ndarray:
    """Put a table in the model's order. A labelled column picks whole rows of a matrix."""
    mask: np.ndarray = np.asarray(table.to_numpy().tolist())
    rows = table if mask.ndim == 1 else getattr(table, "T", None)
    if (labels := names_along(rows)) is not None:
        mask = mask[_order(field, labels, axes[0])]
        mask = mask[:, None] if mask.ndim < len(axes) else mask
    if len(table.shape) == 2 and (labels := names_along(table)) is not None:
        mask = mask[:, _order(field, labels, axes[-1])]
    return mask


def take_mask(field: str, value: Any, shape: tuple[int, ...], axes: tuple[Names, ...]) -> Any:
    """Return a mask for a field of this shape, whose last axes have these names."""
    core = tuple(map(len, axes))
    if is_table(value):
        mask = _by_label(field, value, axes)
    elif is_array(value):
        mask = backend(value).to_numpy(value)
    else:
        mask = np.array(value, dtype=object)
        mask = mask.astype(bool) if all(isinstance(x, bool | np.bool_) for x in mask.flat) else mask
    if mask.dtype != bool:
        found = f"{mask.dtype} entries" if is_array(value) or is_table(value) else repr(value)
        raise TypeError(
            f"learn[{field!r}] must be True or an array of booleans, but got {found:.80}. "
            "Mark the entries to learn with True, as `matrix != 0` does."
        )
    try:
        return np.broadcast_to(mask, shape).reshape(core)
    except ValueError:
        raise ValueError(
            f"learn[{field!r}] must broadcast to the field's shape {shape}, but has shape "
            f"{mask.shape}. Give it that shape; to pick whole rows of a matrix, pass a column."
        ) from None
