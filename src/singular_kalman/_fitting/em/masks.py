"""Reading the argument `learn` of `em`: which entries of which fields are asked for.

A *field* is one of the model's arrays under its public name, such as "transition_cov". A *mask* is
a boolean array that marks the entries of a field that are to be learned. Whether EM can move those
entries is checked in `learnable.py`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._backend import backend, is_array
from ..._tables.labels import is_table, names_along, order_of


class EquationFields(NamedTuple):
    """The names by which `learn` refers to the arrays of one equation."""

    matrix: str | None
    """None for the initial state, which has no matrix."""
    offset: str
    """The initial mean counts as an offset."""
    cov: str


FIELDS = {
    "initial": EquationFields(matrix=None, offset="initial_mean", cov="initial_cov"),
    "transition": EquationFields(
        matrix="transition_matrix", offset="transition_offset", cov="transition_cov"
    ),
    "observation": EquationFields(
        matrix="observation_matrix", offset="observation_offset", cov="observation_cov"
    ),
}
"""The fields of each equation."""

INITIAL_MEAN = FIELDS["initial"].offset

Names = tuple[Any, ...]
"""The labels of the states or of the sensors, in the model's order."""


def _is_boolean(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def take_learn(learn: Any) -> dict[str, Any]:
    """Return the fields that are asked for, each with True, "diagonal" or its mask as given.

    `learn` is the name of a field, several names, or a mapping from names to such values. A field
    that maps to False is left out.
    """
    names = [name for fields in FIELDS.values() for name in fields if name is not None]
    if isinstance(learn, str):
        learn = [learn]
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
        if not _is_boolean(value):
            asked[name] = value
        elif value:
            asked[name] = True
    if not asked:
        raise ValueError(f"learn must name a field, but names none. Choose among {names}.")
    return asked


def _order(field: str, labels: Names, wanted: Names) -> list[int]:
    """Return the indices that put a mask's `labels` into the order `wanted`, or raise."""
    order = order_of(labels, wanted)
    if order is None:
        raise ValueError(
            f"learn[{field!r}] must have the labels {list(wanted)}, but has {list(labels)}. "
            "Rename them, or pass its .to_numpy()."
        )
    return order


def _from_table(field: str, table: Any, axes: tuple[Names, ...]) -> np.ndarray:
    """Return a table's entries in the model's order. An axis without labels stays as it is."""
    # The way through a list gives plain booleans for a table whose dtype is object.
    mask: np.ndarray = np.asarray(table.to_numpy().tolist())
    # `names_along` reads the last axis, so a frame is transposed to show the labels of its rows.
    transposed = table if mask.ndim == 1 else getattr(table, "T", None)
    row_labels = names_along(transposed)
    if row_labels is not None:
        mask = mask[_order(field, row_labels, axes[0])]
        if mask.ndim < len(axes):
            # A labelled vector picks whole rows of a matrix.
            mask = mask[:, None]
    if len(table.shape) == 2:
        column_labels = names_along(table)
        if column_labels is not None:
            mask = mask[:, _order(field, column_labels, axes[-1])]
    return mask


def _from_lists(value: Any) -> np.ndarray:
    """Return nested lists as an array, which is boolean only if all their entries are."""
    entries = np.array(value, dtype=object)
    if all(_is_boolean(entry) for entry in entries.flat):
        return entries.astype(bool)
    return entries


def _entries(value: Any) -> np.ndarray:
    """Return the entries of a mask, in their own order."""
    if is_table(value):
        return np.asarray(value.to_numpy())
    return backend(value).to_numpy(value) if is_array(value) else _from_lists(value)


def marks_nothing(value: Any) -> bool:
    """Tell a valid entry of `learn` that is a mask without a True, and so the same as False."""
    return not _entries(value).any()


def take_mask(field: str, value: Any, shape: tuple[int, ...], axes: tuple[Names, ...]) -> Any:
    """Read a table, an array or nested lists as the mask of a field, or raise.

    The field has this `shape`, and `axes` holds the labels of its last one or two axes. Any axes
    before those have length 1, and the mask is returned without them, as a NumPy array.
    """
    mask = _from_table(field, value, axes) if is_table(value) else _entries(value)
    if mask.dtype != bool:
        has_dtype = is_array(value) or is_table(value)
        given = f"{mask.dtype} entries" if has_dtype else repr(value)
        raise TypeError(
            f"learn[{field!r}] must be True or an array of booleans, but got {given:.80}. "
            "Mark the entries to learn with True, as `matrix != 0` does."
        )
    core_shape = tuple(len(labels) for labels in axes)
    try:
        return np.broadcast_to(mask, shape).reshape(core_shape)
    except ValueError:
        raise ValueError(
            f"learn[{field!r}] must broadcast to the field's shape {shape}, but has shape "
            f"{mask.shape}. Give it that shape; to pick whole rows of a matrix, pass a column."
        ) from None
