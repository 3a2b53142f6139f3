"""Stacks with time on axis -3, where length 1 means constant: slicing and chunking them."""

from __future__ import annotations

from typing import Any

from .._backend import Array, namespace, tree_map
from .matrices import broadcast, in_sequence


def window(tree: Any, start: int, stop: int) -> Any:
    """Cut out a stretch of time. Constants stay as they are."""
    return tree_map(lambda x: x if x.shape[-3] == 1 else x[..., start:stop, :, :], tree)


def last(tree: Any) -> Any:
    """Keep the final step, with a time axis of length 1."""
    return tree_map(lambda x: x[..., x.shape[-3] - 1 :, :, :], tree)


def expand(x: Array, length: int) -> Array:
    """Give a constant its full length in time."""
    return broadcast(x, (*x.shape[:-3], length))


def backwards(tree: Any) -> Any:
    return tree_map(lambda x: x if x.shape[-3] == 1 else namespace(x).flip(x, axis=-3), tree)


def shifted(first: Array, x: Array) -> Array:
    """Put one step in front, and drop the last."""
    return in_sequence([first, x[..., : x.shape[-3] - 1, :, :]])


def time_sum(x: Array, length: int) -> Array:
    """Sum over `length` steps, keeping the time axis."""
    if x.shape[-3] > 1:
        return namespace(x).sum(x, axis=-3, keepdims=True)
    return x if length == 1 else x * length


def time_into_rows(x: Array) -> Array:
    """Stack the matrices of all steps into one tall matrix, keeping a time axis."""
    *batch, length, rows, columns = x.shape
    return namespace(x).reshape(x, (*batch, length * rows, columns))[..., None, :, :]


def time_into_columns(x: Array) -> Array:
    """Put the matrices of all steps side by side, likewise."""
    xp, (*batch, length, rows, columns) = namespace(x), x.shape
    wide = x if length == 1 else xp.moveaxis(x, -3, -2)
    return xp.reshape(wide, (*batch, rows, length * columns))[..., None, :, :]


def split(tree: Any, width: int) -> Any:
    """Cut time into chunks, (..., T, r, c) → (..., chunks, width, r, c).

    The last step is repeated to fill the last chunk.
    """

    def cut(x: Array) -> Array:
        if x.shape[-3] == 1:
            return x[..., None, :, :]
        if filler := -x.shape[-3] % width:
            x = in_sequence([x, expand(last(x), filler)])
        return namespace(x).reshape(x, (*x.shape[:-3], x.shape[-3] // width, width, *x.shape[-2:]))

    return tree_map(cut, tree)


def merge(tree: Any, length: int) -> Any:
    """Undo `split`."""

    def join(x: Array) -> Array:
        x = namespace(x).reshape(x, (*x.shape[:-4], x.shape[-4] * x.shape[-3], *x.shape[-2:]))
        return x[..., :length, :, :]

    return tree_map(join, tree)
