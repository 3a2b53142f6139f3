"""Linear recurrences of vectors and of factors, a step or a chunk at a time.

Each returns the state *before* every step, and the state after the last. A state has a
time axis of length 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

from .._backend import Array, backend, batch_shape, known, namespace, scan
from .matrices import broadcast, compress, epsilon, eye, in_sequence, mm, zeros
from .timelines import expand, last, merge, split, window

Move: TypeAlias = Callable[[Array, Array, Array], Array]


def move_rows(x: Array, matrix: Array, load: Array) -> Array:
    """Take a step of x ← matrix x + load, for vectors held as rows."""
    return mm(x, matrix.mT) + load


def move_factor(factor: Array, matrix: Array, load: Array) -> Array:
    """Take a step of P ← matrix P matrixᵀ + load loadᵀ, for P held as a factor."""
    return compress(mm(matrix, factor), load)


def stepwise(
    move: Move, start: Array, matrix: Array, load: Array, length: int
) -> tuple[Array, Array]:
    def step(x: Array, matrix: Array, load: Array) -> tuple[Array, tuple[Array]]:
        return move(x, matrix, load), (x,)

    final, (before,) = scan(step, start[..., 0, :, :], (matrix, load), length)
    return before, final[..., None, :, :]


def power(matrix: Array, exponent: int) -> Array:
    result = matrix
    for bit in bin(exponent)[3:]:
        result = mm(result, result, matrix) if bit == "1" else mm(result, result)
    return result


def _product(matrix: Array, length: int) -> Array:
    """Multiply the matrices of all steps, later ones on the left."""
    if matrix.shape[-3] == 1:
        return power(matrix[..., 0, :, :], length)
    start = eye(matrix.shape[-1], matrix)
    return scan(lambda product, now: (mm(now, product), ()), start, (matrix,), length)[0]


def _in_chunks(
    move: Move, start: Array, matrix: Array, load: Array, length: int, depth: int = 2
) -> tuple[Array, Array, Array]:
    """Summarise all chunks in lock step, join the summaries, and rerun from the true starts.

    Returns the states before each step, and the states at the joins twice: as the
    summaries give them, and as the reruns reach them.
    """
    width = max(2, round(length ** (1 / (depth + 1))))
    count = -(-length // width)
    matrices, loads = split((matrix, load), width)
    origin = zeros(start.shape[-2:], start)
    summary = scan(lambda x, *now: (move(x, *now), ()), origin, (matrices, loads), width)[0]
    product = _product(matrices, width)
    if depth > 1 and count > 1:
        starts = _in_chunks(move, start, product, summary, count, depth - 1)[0]
    else:
        starts = stepwise(move, start, product, summary, count)[0]
    before, ends = stepwise(move, starts[..., None, :, :], matrices, loads, width)
    return merge(before, length), starts[..., 1:, :, :], ends[..., : count - 1, 0, :, :]


def chunks_pay(matrix: Array, load: Array, length: int) -> bool:
    """Tell whether fewer calls from Python are worth two or three times the arithmetic."""
    size = matrix.shape[-1]
    work = math.prod(batch_shape(matrix, load, core=3)) * load.shape[-2] * load.shape[-1]
    if matrix.shape[-3] > 1:
        work += math.prod(matrix.shape[:-3]) * size**3 // 8
    return not backend(load).compiles and length >= 48 and work <= 1024


def affine(
    start: Array, matrix: Array, load: Array, length: int, chunked: bool
) -> tuple[Array, Array]:
    """Evaluate x ← matrix x + load, for vectors held as rows.

    Products of the matrices can overflow or cancel where single steps do not. So the
    chunks count only if they meet, to the rounding of the terms of one step.
    """
    if not chunked or length < 4:
        return stepwise(move_rows, start, matrix, load, length)
    ops, xp = backend(load), namespace(load)
    before, joined, reached = _in_chunks(move_rows, start, matrix, load, length)
    sample = slice(None, None, max(1, length // 64))
    terms = move_rows(*(xp.abs(x[..., sample, :, :]) for x in (before, matrix, load)))
    size = xp.max(terms, axis=-3, keepdims=True) + xp.abs(reached)
    result: tuple[Array, Array] = ops.shortcut(
        xp.abs(joined - reached) / (256 * epsilon(load)) - size <= 0,
        lambda: (before, move_rows(*last((before, matrix, load)))),
        lambda: stepwise(move_rows, start, matrix, load, length),
    )
    return result


def quadratic(
    start: Array, matrix: Array, load: Array, length: int, chunked: bool
) -> tuple[Array, Array]:
    """Evaluate P ← matrix P matrixᵀ + load loadᵀ on square factors."""
    if not chunked or length < 4:
        return stepwise(move_factor, start, matrix, load, length)
    before = _in_chunks(move_factor, start, matrix, load, length)[0]
    return before, move_factor(*last((before, matrix, load)))


def quadratic_until(
    start: Array, matrix: Array, load: Array, length: int, forgotten: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Evaluate a constant `quadratic` by doubling, only as far as its start still matters.

    The states stop once `forgotten(matrixʲ)` holds; the last then stands for all later
    ones. The final state is always that after `length` steps.
    """
    load = compress(load)
    before = final = broadcast(start, batch_shape(start, matrix, load))
    span, growing = 1, True
    while span <= length:
        if length & span:
            final = move_factor(final, matrix, load)
        if growing and span < length:
            growing = not known(forgotten(matrix))
            moving = window(before, 0, min(span, length - span) if growing else 1)
            before = in_sequence([before, move_factor(moving, matrix, load)])
        matrix, load, span = mm(matrix, matrix), move_factor(load, matrix, load), 2 * span
    return expand(before, min(before.shape[-3], length)), final
