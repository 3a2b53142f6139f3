"""Holding what is asked for against what EM can move in a model, and against the data."""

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

_USE_FIT = "Leave it out of learn, or use fit, which can move any parameter."


class Wish(NamedTuple):
    """What to learn of one equation. The arrays are NumPy's, with an entry for each row."""

    free: np.ndarray
    """Marks entries of [matrix, offset]."""
    learns_noise: np.ndarray
    group: np.ndarray
    """Numbers the groups of rows whose noises are, or may become, correlated; −1 for no noise."""


def _shapes(part: Any) -> tuple[tuple[int, ...], ...]:
    """Return those of the matrix, the offset and the covariance."""
    cov = (*part._noise.given.shape[:-1], part._noise.given.shape[-2])
    if isinstance(part, Gaussian):
        return (0, 0), tuple(part._mean.shape), cov
    return tuple(part.matrix.shape), tuple(part.offset.shape), cov


def require_constant(name: str, part: Any, asked: dict[str, Any]) -> None:
    """A field that is learned is one for all steps and series, and so is its equation's noise."""
    for field, shape, core in zip(FIELDS[name], _shapes(part), (2, 1, 2), strict=True):
        if math.prod(leading := shape[:-core]) == 1:
            continue
        in_time = name != "initial" and leading[-1] != 1
        found = f"{'varies in time' if in_time else 'differs between series'}, with shape {shape}"
        if field in asked:
            raise ValueError(
                f"learn must name fields that all steps and series share, but {field} {found}. "
                f"{_USE_FIT}"
            )
        if field == FIELDS[name][2]:
            other = next(x for x in FIELDS[name] if x in asked)
            raise ValueError(
                f"learn may name {other} only beside a noise that all steps and series share, but "
                f"{field} {found}. {_USE_FIT}"
            )


def _components(links: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    found: np.ndarray = connected_components(links, directed=False)[1]
    return found


def _correlated(F: Array) -> np.ndarray:
    """Number the groups of rows whose noises are correlated."""
    if all_true(shares_no_column(F)):
        return np.arange(F.shape[0])
    return _components(backend(F).to_numpy(abs(correlations(F)) > negligible(F)))


def _require_noisy(field: str, asked: Any, noisy: np.ndarray, rows: Names) -> None:
    if (asked & ~noisy).any():
        raise ValueError(
            f"learn[{field!r}] must keep to rows that have noise, since EM cannot move the others, "
            f"but asks for that of {shown(rows[np.argmax(asked & ~noisy)])}, which has none. Leave "
            "that row out of the mask, start it with some noise, or use fit."
        )


def _blocks(field: str, mask: np.ndarray) -> np.ndarray:
    """Number the blocks of a covariance's mask, with −1 for the rows outside them."""
    first = np.where(mask.any(axis=1), mask.argmax(axis=1), -1)
    if (wrong := mask != ((first[:, None] == first) & (first >= 0))).any():
        i, j = np.argwhere(wrong)[0]
        raise ValueError(
            f"learn[{field!r}] must mark whole blocks, each with all variances and covariances of "
            f"some rows, but entry [{i}, {j}] breaks that. For the variances of the rows that v "
            "marks, pass numpy.diag(v), and for their covariances too, numpy.outer(v, v)."
        )
    return first


def _first_of_group(group: np.ndarray) -> np.ndarray:
    _, first, inverse = np.unique(group, return_index=True, return_inverse=True)
    return first[inverse]


def _require_alike(what: str, marks: np.ndarray, group: np.ndarray, rows: Names, how: str) -> None:
    first = _first_of_group(group)
    if (differs := (marks != marks[first]).reshape(len(group), -1).any(axis=1)).any():
        i = np.argmax(differs)
        raise ValueError(
            f"learn[{what!r}] must treat alike the rows whose noises are correlated, but differs "
            f"between {shown(rows[first[i]])} and {shown(rows[i])}. {how}"
        )


def take_wish(name: str, part: Any, asked: dict[str, Any], rows: Names, states: Names) -> Wish:
    """Resolve the fields of one equation. True and "diagonal" pass over rows without noise."""
    F, size, (matrix, offset, cov) = part._noise.root(), len(rows), FIELDS[name]
    xp, shapes = namespace(F), _shapes(part)
    F = xp.reshape(F, F.shape[-2:])
    noisy, group = backend(F).to_numpy(xp.any(F != 0, axis=-1)), _correlated(F)
    block = np.full(size, -1)
    if (value := asked.get(cov)) is True or isinstance(value, str):
        block = np.where(noisy, 0 if value is True else np.arange(size), -1)
    elif cov in asked:
        block = _blocks(cov, take_mask(cov, value, shapes[2], (rows, rows)))
        _require_noisy(cov, block >= 0, noisy, rows)
    remedy = "Learn them as one block, as True or the mask `cov != 0` does, or start uncorrelated."
    _require_alike(cov, block, group, rows, remedy)
    already, group = group, np.where(noisy, np.where(block >= 0, size + block, group), -1)
    masks = []
    for field, shape, axes in ((matrix, shapes[0], (rows, states)), (offset, shapes[1], (rows,))):
        mask = np.zeros((size, len(states) if len(axes) == 2 else 1), bool)
        if field in asked and asked[field] is True:
            mask |= noisy[:, None]
        elif field in asked:
            mask |= take_mask(field, asked[field], shape, axes).reshape(size, -1)
            _require_noisy(field, mask.any(axis=1), noisy, rows)
            _require_alike(field, mask, already, rows, "Give them one mask, or use fit.")
            remedy = f'Learning all of {cov} correlates them too: use "diagonal", or one mask.'
            _require_alike(field, mask, group, rows, remedy)
        masks.append(mask)
    return Wish(np.hstack(masks), block >= 0, group)
