"""Checking what `learn` asks for against what EM can move in one equation of a model.

The M-step has a closed form only under these rules:

- What is learned, and the noise of its equation, is the same for all steps and series.
- Only rows that have noise can move.
- A covariance is learned in *blocks*, each with all variances and covariances of some rows.
- Rows whose noises are correlated, or may become so, form a *group*. The rows of a group learn the
  same columns of the matrix, and either all of them or none learn their offset and their noise.

A request that breaks a rule raises an error that says which.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, all_true, backend, namespace
from ..._linalg.matrices import negligible
from ..._linalg.ranks import correlations, shares_no_column
from ..._model.gaussians.distributions import Gaussian
from ..._tables.labels import shown
from .masks import FIELDS, Names, take_mask

NO_GROUP = -1
"""The group of a row that has no noise."""

_NO_BLOCK = -1
"""The block of a row whose noise is not learned."""

_USE_FIT = "Leave it out of learn, or use fit, which can move any parameter."


class Learnable(NamedTuple):
    """What EM is to learn of one equation, as NumPy arrays."""

    free: np.ndarray
    """(rows, states + 1). Marks the entries of [matrix, offset] that are learned."""
    learns_noise: np.ndarray
    """(rows,). Marks the rows whose noise is learned."""
    group: np.ndarray
    """(rows,). A number that the rows of each group share, or `NO_GROUP`."""


class _FieldShapes(NamedTuple):
    """The shapes of an equation's fields, with any axes for series and time."""

    matrix: tuple[int, ...]
    offset: tuple[int, ...]
    cov: tuple[int, ...]


def _field_shapes(part: Any) -> _FieldShapes:
    """Return the shapes for a `Conditional`, or for the initial `Gaussian`, which has no matrix."""
    # The noise may be given as a factor, which need not be square.
    noise = part._noise.given.shape
    cov = (*noise[:-1], noise[-2])
    if isinstance(part, Gaussian):
        return _FieldShapes(matrix=(0, 0), offset=tuple(part._mean.shape), cov=cov)
    return _FieldShapes(matrix=tuple(part.matrix.shape), offset=tuple(part.offset.shape), cov=cov)


def require_constant(name: str, part: Any, asked: dict[str, Any]) -> None:
    """Raise if a field that is asked for, or its equation's noise, varies by step or by series.

    `name` is that of the equation, and `part` is the model's attribute of that name.
    """
    fields = FIELDS[name]
    for field, shape in zip(fields, _field_shapes(part), strict=True):
        core_axes = 1 if field == fields.offset else 2
        leading = shape[:-core_axes]
        if math.prod(leading) == 1:
            continue
        if name != "initial" and leading[-1] != 1:
            finding = f"varies in time, with shape {shape}"
        else:
            finding = f"differs between series, with shape {shape}"
        if field in asked:
            raise ValueError(
                f"learn must name fields that all steps and series share, but {field} {finding}. "
                f"{_USE_FIT}"
            )
        if field == fields.cov:
            learned = next(other for other in fields if other in asked)
            raise ValueError(
                f"learn may name {learned} only beside a noise that all steps and series share, "
                f"but {field} {finding}. {_USE_FIT}"
            )


def _correlated_groups(F: Array) -> np.ndarray:
    """Number the rows of a noise's factor, so that rows that correlations link share a number."""
    if all_true(shares_no_column(F)):
        return np.arange(F.shape[0])

    from scipy.sparse.csgraph import connected_components

    links = backend(F).to_numpy(abs(correlations(F)) > negligible(F))
    _, groups = connected_components(links, directed=False)
    return groups


def _require_noisy(field: str, marked: Any, noisy: np.ndarray, rows: Names) -> None:
    """Raise if a row that a field's mask has `marked` has no noise."""
    exact = marked & ~noisy
    if exact.any():
        raise ValueError(
            f"learn[{field!r}] must keep to rows that have noise, since EM cannot move the others, "
            f"but asks for that of {shown(rows[np.argmax(exact)])}, which has none. Leave "
            "that row out of the mask, start it with some noise, or use fit."
        )


def _require_alike(
    field: str, marks: np.ndarray, group: np.ndarray, rows: Names, remedy: str
) -> None:
    """Raise unless the rows of each group have equal `marks`, which are (rows, ...)."""
    _, first_rows, inverse = np.unique(group, return_index=True, return_inverse=True)
    first_of_group = first_rows[inverse]
    differs = (marks != marks[first_of_group]).reshape(len(group), -1).any(axis=1)
    if differs.any():
        i = np.argmax(differs)
        raise ValueError(
            f"learn[{field!r}] must treat alike the rows whose noises are correlated, but differs "
            f"between {shown(rows[first_of_group[i]])} and {shown(rows[i])}. {remedy}"
        )


def _blocks_of_mask(field: str, mask: np.ndarray) -> np.ndarray:
    """Number each row of a covariance's mask by the first row of its block, or raise."""
    block = np.where(mask.any(axis=1), mask.argmax(axis=1), _NO_BLOCK)
    whole_blocks = (block[:, None] == block) & (block != _NO_BLOCK)
    wrong = mask != whole_blocks
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        raise ValueError(
            f"learn[{field!r}] must mark whole blocks, each with all variances and covariances of "
            f"some rows, but entry [{i}, {j}] breaks that. For the variances of the rows that v "
            "marks, pass numpy.diag(v), and for their covariances too, numpy.outer(v, v)."
        )
    return block


def _noise_blocks(
    field: str, asked: dict[str, Any], shape: tuple[int, ...], noisy: np.ndarray, rows: Names
) -> np.ndarray:
    """Return the block of each row in the covariance `field`, or `_NO_BLOCK`."""
    if field not in asked:
        return np.full(len(rows), _NO_BLOCK)
    value = asked[field]
    if value is True:
        return np.where(noisy, 0, _NO_BLOCK)
    if isinstance(value, str):  # The only string that `take_learn` lets through is "diagonal".
        return np.where(noisy, np.arange(len(rows)), _NO_BLOCK)
    block = _blocks_of_mask(field, take_mask(field, value, shape, (rows, rows)))
    _require_noisy(field, block != _NO_BLOCK, noisy, rows)
    return block


def take_learnable(
    name: str, part: Any, asked: dict[str, Any], rows: Names, states: Names
) -> Learnable:
    """Return what EM is to learn of one equation, or raise if that breaks a rule.

    `name` is that of the equation, and `part` is the model's attribute of that name. `asked` comes
    from `take_learn`. `rows` and `states` label the rows and columns of the equation's matrix.

    True and "diagonal" pass over rows without noise, whereas a mask must leave them out.
    """
    fields = FIELDS[name]
    shapes = _field_shapes(part)
    size = len(rows)
    F = part._noise.root()
    xp = namespace(F)
    F = xp.reshape(F, F.shape[-2:])
    noisy = backend(F).to_numpy(xp.any(F != 0, axis=-1))
    correlated = _correlated_groups(F)

    block = _noise_blocks(fields.cov, asked, shapes.cov, noisy, rows)
    remedy = "Learn them as one block, as True or the mask `cov != 0` does, or start uncorrelated."
    _require_alike(fields.cov, block, correlated, rows, remedy)
    learns_noise = block != _NO_BLOCK
    # The rows of a block will become correlated. Adding `size` keeps its number apart from those
    # of the groups whose noise stays as it is.
    group = np.where(learns_noise, size + block, correlated)
    group = np.where(noisy, group, NO_GROUP)

    def free_entries(
        field: str | None, shape: tuple[int, ...], axes: tuple[Names, ...], columns: int
    ) -> np.ndarray:
        """Return the mask of the matrix or of the offset, as (rows, columns)."""
        mask = np.zeros((size, columns), bool)
        if field is None or field not in asked:
            return mask
        if asked[field] is True:
            return mask | noisy[:, None]
        mask |= take_mask(field, asked[field], shape, axes).reshape(size, -1)
        _require_noisy(field, mask.any(axis=1), noisy, rows)
        _require_alike(field, mask, correlated, rows, "Give them one mask, or use fit.")
        remedy = f'Learning all of {fields.cov} correlates them too: use "diagonal", or one mask.'
        _require_alike(field, mask, group, rows, remedy)
        return mask

    matrix = free_entries(fields.matrix, shapes.matrix, (rows, states), columns=len(states))
    offset = free_entries(fields.offset, shapes.offset, (rows,), columns=1)
    return Learnable(free=np.hstack([matrix, offset]), learns_noise=learns_noise, group=group)
