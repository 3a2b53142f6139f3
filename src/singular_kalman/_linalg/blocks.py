"""A constant linear system over a block of steps, as products with fixed matrices.

For rows x and inputs u, a step is x ← x matrixᵀ + u into. An output (H, D) reads x H + u D
before the step. All outputs of a block are then one Toeplitz product of its inputs, plus the
effect of its first state, and the states in between are never formed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

from .._backend import Array, backend, namespace
from .matrices import eye, hstack, in_sequence, mm, vstack, zeros
from .timelines import backwards, expand, last, merge, split, time_into_rows

Output: TypeAlias = "tuple[Array, Array | None]"


def _side_by_side(x: Array) -> Array:
    """Join the matrices along axis -3 into one wide matrix."""
    xp, (count, rows, columns) = namespace(x), x.shape[-3:]
    return xp.reshape(xp.moveaxis(x, -3, -2), (*x.shape[:-3], rows, count * columns))


class Blocks:
    """The inputs `u` cut into blocks. With `reverse`, the steps run from the last to the first."""

    def __init__(self, matrix: Array, into: Array, u: Array, reverse: bool = False) -> None:
        (self.length, _, p), n = u.shape[-3:], matrix.shape[-1]
        width = 8 if p <= 6 else 4 if p <= 32 else 2
        if 80 * width < self.length and math.prod(u.shape) * width * p <= 2**21:
            width *= 2  # twice the arithmetic costs less than a further level of calls
        self.width, self.reverse, self.filler = width, reverse, -self.length % width
        powers = [eye(n, u)[None, ...], matrix.mT]
        while len(powers) <= width:
            powers.append(mm(powers[-1], matrix.mT))
        self.powers, self.leap = in_sequence(powers[:width]), powers[width].mT
        self.carried = mm(into, self.powers)
        if reverse and self.filler:
            u = in_sequence([expand(u[..., :1, :, :], self.filler), u])
        self.inputs = _side_by_side(split(u, width))

    def _in_order(self, x: Array) -> Array:
        """Go between the order of time and that of the steps."""
        return backwards(x) if self.reverse else x

    def _loads(self, inputs: Array, steps: int) -> Array:
        """Return what the inputs of a block's first steps add to the state after them."""
        carried = self._in_order(backwards(self.carried[..., :steps, :, :]))
        size, whole = steps * carried.shape[-2], inputs.shape[-1]
        used = inputs[..., whole - size :] if self.reverse else inputs[..., :size]
        return mm(used, time_into_rows(carried))

    def loads(self) -> Array:
        """Return the loads of the recurrence of the blocks' first states, by the matrix `leap`."""
        return self._in_order(self._loads(self.inputs, self.width))

    def final(self, starts: Array) -> Array:
        """Return the state after the last step, given each block's first."""
        steps = self.width - self.filler
        power = self.powers[..., steps : steps + 1, :, :] if self.filler else self.leap.mT
        return mm(last(starts), power) + self._loads(last(self._in_order(self.inputs)), steps)

    def read(self, starts: Array, outputs: Sequence[Output]) -> list[Array]:
        """Return the outputs at every step, given each block's first state."""
        known = hstack([self._in_order(starts), self.inputs])
        return [self._output(known, *output) for output in outputs]

    def _output(self, known: Array, H: Array, D: Array | None) -> Array:
        ops, xp, w = backend(H), namespace(H), self.width
        later = mm(self.carried[..., : w - 1, :, :], H)
        nothing = zeros((1, *later.shape[-2:]), H)
        effects = in_sequence([nothing, nothing if D is None else D, later])
        sign = -1 if self.reverse else 1
        lags = [max(0, sign * (j - i) + 1) for i in range(w) for j in range(w)]
        grid = xp.take(effects, xp.asarray(lags, device=ops.device(H)), axis=effects.ndim - 3)
        rows = _side_by_side(ops.regroup(grid, (*grid.shape[:-3], w, w)))
        from_inputs = time_into_rows(rows)
        from_start = _side_by_side(self._in_order(mm(self.powers, H)))[..., None, :, :]
        out = mm(known, vstack([from_start, from_inputs]))
        out = xp.moveaxis(xp.reshape(out, (*out.shape[:-1], w, H.shape[-1])), -2, -3)
        skipped = self.filler if self.reverse else 0
        return merge(out, skipped + self.length)[..., skipped:, :, :]
