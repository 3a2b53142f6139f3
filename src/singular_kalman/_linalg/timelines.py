"""Stacks of matrices with a time axis: slicing them, looping over them, and cutting them up.

Every array is (*batch, time, rows, columns). A time axis of length 1 marks a *constant*, which
stands for the same matrix at every step. A *tree* is an array, None, or a tuple or `Record` of
trees. A function that takes a tree treats each of its arrays alike.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Array, backend, first_leaf, leaves, namespace, tree_map
from .matrices import broadcast, in_sequence, move_axis, taken


def window(tree: Any, start: int, stop: int) -> Any:
    """Cut out the steps from `start` up to, but without, `stop`. Constants stay as they are."""

    def cut(x: Array) -> Array:
        if x.shape[-3] == 1:
            return x
        return x[..., start:stop, :, :]

    return tree_map(cut, tree)


def from_steps(x: Array, starts: np.ndarray, length: int) -> Array:
    """Cut `length` steps out of each series of x, (..., series, time, rows, columns).

    Series i begins at its step `starts[i]`. Where its steps run out, the last one is repeated.
    """
    T = x.shape[-3]
    if T == 1:
        return x
    first = int(starts[0])
    if (starts == first).all() and first + length <= T:
        return window(x, first, first + length)

    xp = namespace(x)
    steps = np.minimum(starts[:, None] + np.arange(length), T - 1)
    if x.ndim == 3:
        x = x[None, ...]
    *batch, series, _, rows, columns = x.shape
    if series > 1:
        steps = steps + T * np.arange(series)[:, None]
    end_to_end = xp.reshape(x, (*batch, series * T, rows, columns))
    chosen = taken(end_to_end, steps.ravel(), -3)
    return xp.reshape(chosen, (*batch, len(starts), length, rows, columns))


def last(tree: Any) -> Any:
    """Keep the final step, with a time axis of length 1."""
    return tree_map(lambda x: x[..., x.shape[-3] - 1 :, :, :], tree)


def expand(x: Array, length: int) -> Array:
    """Broadcast a constant to `length` steps."""
    return broadcast(x, (*x.shape[:-3], length))


def backwards(tree: Any) -> Any:
    """Reverse the order of the steps."""

    def flip(x: Array) -> Array:
        if x.shape[-3] == 1:
            return x
        return namespace(x).flip(x, axis=-3)

    return tree_map(flip, tree)


def shifted(first: Array, x: Array) -> Array:
    """Put the step `first` in front of `x`, and drop the last step of `x`.

    This turns the states after each step into the states before each step.
    """
    return in_sequence([first, x[..., : x.shape[-3] - 1, :, :]])


def _with_leaves(template: Any, arrays: tuple[Array, ...]) -> Any:
    """Return a tree like `template` that holds these arrays. This undoes `leaves`."""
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

    Unlike the backend's `scan`, this takes trees, and `step` sees and returns arrays that keep a
    time axis of length 1. So code that was written for whole stretches can serve as a step. The
    carry must keep its shapes.

    Returns the final carry, and the outputs of all steps in the order of time.
    """
    if length == 1:
        return step(carry, inputs)

    # `scan` takes flat tuples, so the structure of the outputs is noted as the steps run.
    step_outputs = None

    def flat_step(carry: Any, *matrices: Array) -> tuple[Any, tuple[Array, ...]]:
        nonlocal step_outputs
        with_time_axis = tuple(x[..., None, :, :] for x in matrices)
        carry, step_outputs = step(carry, _with_leaves(inputs, with_time_axis))
        return carry, tuple(x[..., 0, :, :] for x in leaves(step_outputs))

    ops = backend(first_leaf(inputs))
    final, stacked = ops.scan(flat_step, carry, leaves(inputs), length, reverse)
    return final, _with_leaves(step_outputs, stacked)


def time_sum(x: Array, length: int) -> Array:
    """Sum over time, keeping the time axis. A constant counts `length` times."""
    if x.shape[-3] > 1:
        return namespace(x).sum(x, axis=-3, keepdims=True)
    if length == 1:
        return x
    return x * length


def ranked_over_time(x: Array, rank: Array) -> Array:
    """Return each entry's `rank`-th largest value over time, for an x that is not negative.

    `rank` has a time axis of length 1. It counts from 1, and is rounded up.
    """
    xp = namespace(x)
    falling = -xp.sort(-x, axis=-3, stable=False)
    ranks = xp.cumulative_sum(xp.ones_like(falling), axis=-3)
    return xp.max(xp.where(ranks >= rank, falling, xp.zeros_like(falling)), axis=-3, keepdims=True)


def time_into_rows(x: Array) -> Array:
    """Stack the matrices of all steps, (..., T, r, c) → (..., 1, T r, c)."""
    *batch, length, rows, columns = x.shape
    return namespace(x).reshape(x, (*batch, length * rows, columns))[..., None, :, :]


def time_into_columns(x: Array) -> Array:
    """Put the matrices of all steps side by side, (..., T, r, c) → (..., 1, r, T c)."""
    *batch, length, rows, columns = x.shape
    if length != 1:
        x = move_axis(x, -3, -2)
    return namespace(x).reshape(x, (*batch, rows, length * columns))[..., None, :, :]


def split(tree: Any, width: int) -> Any:
    """Cut time into chunks of `width` steps, (..., T, r, c) → (..., chunks, width, r, c).

    The chunks thus become a batch axis. The last step is repeated to fill the last chunk, and a
    constant becomes (..., 1, 1, r, c).
    """

    def cut(x: Array) -> Array:
        if x.shape[-3] == 1:
            return x[..., None, :, :]
        missing_steps = -x.shape[-3] % width
        if missing_steps:
            x = in_sequence([x, expand(last(x), missing_steps)])
        *batch, length, rows, columns = x.shape
        return namespace(x).reshape(x, (*batch, length // width, width, rows, columns))

    return tree_map(cut, tree)


def merge(tree: Any, length: int) -> Any:
    """Undo `split`: join the chunks, and keep the first `length` steps."""

    def join(x: Array) -> Array:
        *batch, chunks, width, rows, columns = x.shape
        joined = namespace(x).reshape(x, (*batch, chunks * width, rows, columns))
        return joined[..., :length, :, :]

    return tree_map(join, tree)
