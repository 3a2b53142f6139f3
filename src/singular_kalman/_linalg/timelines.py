"""Stacks with time on axis -3, where length 1 means constant: slicing and chunking them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._backend import Array, backend, first_leaf, leaves, namespace, tree_map
from .matrices import broadcast, in_sequence, move_axis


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


def _filled(template: Any, arrays: tuple[Array, ...]) -> Any:
    remaining = iter(arrays)
    return tree_map(lambda _: next(remaining), template)


def each_step(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    inputs: Any,
    length: int,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """Run `carry, outputs = step(carry, inputs)` on one step of time after another.

    All three are nests of arrays that keep their time axis. The carry must keep its shapes.
    """
    if length == 1:
        return step(carry, inputs)
    template = None

    def body(carry: Any, *now: Array) -> tuple[Any, tuple[Array, ...]]:
        nonlocal template
        carry, template = step(carry, _filled(inputs, tuple(x[..., None, :, :] for x in now)))
        return carry, tuple(x[..., 0, :, :] for x in leaves(template))

    carry, outputs = backend(first_leaf(inputs)).scan(body, carry, leaves(inputs), length, reverse)
    return carry, _filled(template, outputs)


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
    wide = x if length == 1 else move_axis(x, -3, -2)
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
