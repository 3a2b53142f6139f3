"""Linear recurrences of vectors and of factors, a step or a chunk at a time.

Each returns the state *before* every step, and the state after the last. A state has a
time axis of length 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from .._backend import Array, backend, batch_shape, known, namespace, scan
from .blocks import Blocks, Output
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
) -> tuple[Array, int]:
    """Summarise all chunks in lock step, join the summaries, and rerun from the true starts.

    Joining is the same recurrence, one level up. Returns the states before each step, and
    the chunks' width. Compiled code has a fixed `depth`, so that its size is fixed too.
    """
    compiles = backend(load).compiles
    width = max(2, round(length ** (1 / (depth + 1)))) if compiles else 8
    toeplitz = move is move_rows and matrix.shape[-3] == 1 and not compiles
    if depth == 0 or (length <= (80 if toeplitz else 8) and not compiles):
        return stepwise(move, start, matrix, load, length)[0], length
    if toeplitz:
        identity = eye(matrix.shape[-1], load)
        blocks = Blocks(matrix, identity, expand(load, length))
        loads = blocks.loads()
        starts, _ = _in_chunks(move, start, blocks.leap, loads, loads.shape[-3])
        return blocks.read(starts, [(identity, None)])[0], blocks.width
    matrices, loads = split((matrix, load), width)
    origin = zeros(start.shape[-2:], start)
    summary = scan(lambda x, *now: (move(x, *now), ()), origin, (matrices, loads), width)[0]
    product, count = _product(matrices, width), -(-length // width)
    starts, _ = _in_chunks(move, start, product, summary, count, depth - compiles)
    return merge(stepwise(move, starts[..., None, :, :], matrices, loads, width)[0], length), width


def chunks_pay(matrix: Array, load: Array, length: int) -> bool:
    """Tell whether fewer calls from Python are worth two or three times the arithmetic."""
    size = matrix.shape[-1]
    work = math.prod(batch_shape(matrix, load, core=3)) * load.shape[-2] * load.shape[-1]
    if matrix.shape[-3] > 1:
        work += math.prod(matrix.shape[:-3]) * size**3 // 8
    shared = math.prod(matrix.shape[:-2]) == 1
    return not backend(load).compiles and length >= 96 and (shared or work <= 1024)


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
    before, width = _in_chunks(move_rows, start, matrix, load, length)
    if width >= length:
        return before, move_rows(*last((before, matrix, load)))
    joined = before[..., width::width, :, :]
    ends = slice(width - 1, length - 1, width)
    reached = move_rows(
        *(x if x.shape[-3] == 1 else x[..., ends, :, :] for x in (before, matrix, load))
    )
    sample = slice(None, None, max(1, length // 16))
    terms = move_rows(*(xp.abs(x[..., sample, :, :]) for x in (before, matrix, load)))
    size = xp.max(terms, axis=-3, keepdims=True) + xp.abs(reached)
    result: tuple[Array, Array] = ops.shortcut(
        xp.abs(joined - reached) / (256 * epsilon(load)) - size <= 0,
        lambda: (before, move_rows(*last((before, matrix, load)))),
        lambda: stepwise(move_rows, start, matrix, load, length),
    )
    return result


def respond(
    start: Array,
    matrix: Array,
    into: Array,
    u: Array,
    outputs: Sequence[Output],
    reverse: bool = False,
) -> tuple[list[Array], Array] | None:
    """Return the outputs and the final state of a constant system; see `Blocks`.

    Returns None where that does not pay, or where the matrix's powers would magnify the
    rounding of the states far more than single steps do.
    """
    ops, xp, length = backend(u), namespace(u), u.shape[-3]
    constant = (
        math.prod(batch_shape(matrix, into, *(H for H, _ in outputs))) == 1 and matrix.shape[-1] > 0
    )
    if not (constant and length >= 24 and not ops.compiles and ops.readable(u)):
        return None
    blocks = Blocks(matrix, into, u, reverse)
    loads = blocks.loads()
    count = loads.shape[-3]
    starts, _ = affine(start, blocks.leap, loads, count, math.prod(loads.shape) < 512 * count)
    x, load = (_typical(a) for a in (starts, u))
    terms = x + mm(x, xp.abs(matrix.mT)) + mm(load, xp.abs(into))
    reach = xp.max(xp.abs(in_sequence([blocks.powers, blocks.leap.mT])), axis=-3, keepdims=True)
    if not known(mm(x, reach) / 64 - terms <= 0):
        return None
    return blocks.read(starts, outputs), blocks.final(starts)


def _typical(x: Array) -> Array:
    """Return each entry's largest size at a few steps."""
    xp = namespace(x)
    return xp.max(xp.abs(x[..., :: max(1, x.shape[-3] // 3), :, :]), axis=-3, keepdims=True)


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
        if not growing and known(matrix == 0):  # nothing is left of the start
            return before, broadcast(load, (*before.shape[:-3], 1))
        if length & span:
            final = move_factor(final, matrix, load)
        if growing and span < length:
            growing = not known(forgotten(matrix))
            moving = window(before, 0, min(span, length - span) if growing else 1)
            before = in_sequence([before, move_factor(moving, matrix, load)])
        matrix, load, span = mm(matrix, matrix), move_factor(load, matrix, load), 2 * span
    return expand(before, min(before.shape[-3], length)), final
