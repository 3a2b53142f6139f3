"""Loops and branches, in plain Python. A framework that compiles puts its own in their place.

Code that goes through these methods never branches on an array's value itself, so it also runs
where values are traced.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..records import Array
from .arrays import ArrayOps

T = TypeVar("T")


class ControlFlowOps(ArrayOps):
    """The part of a backend that runs functions, loops and branches."""

    # A branch of `where` that is discarded may divide by zero, so results are checked instead.
    @np.errstate(all="ignore")
    def call(self, function: Any, args: tuple[Any, ...], static: Any, like: Array) -> Any:
        """Return `function(*args, **static)`, compiled if the framework compiles.

        The function is pure. `args` holds the arrays, `like` is one of them, and the values of
        `static` are hashable.
        """
        return function(*args, **static)

    def scan(
        self,
        step: Callable[..., Any],
        carry: Any,
        inputs: Sequence[Array | None],
        length: int,
        reverse: bool,
    ) -> tuple[Any, tuple[Array, ...]]:
        """Run `carry, outputs = step(carry, *inputs)` for `length` steps along axis -3.

        An input that is None or of length 1 is the same at each step. Returns the last carry, and
        each output stacked in the order of time, also with `reverse`. An output may be None.
        """
        order = slice(None, None, -1) if reverse else slice(None)
        sequences = []
        for x in inputs:
            steps: list[Array] = [None] if x is None else list(self.unstack(x))
            if len(steps) == 1:
                steps = steps * length
            sequences.append(steps[:length][order])
        inputs_by_step = zip(*sequences, strict=True) if sequences else [()] * length

        outputs_by_step = []
        for step_inputs in inputs_by_step:
            carry, outputs = step(carry, *step_inputs)
            outputs_by_step.append(outputs)

        stacked = []
        for history in zip(*outputs_by_step[order], strict=True):
            stacked.append(None if history[0] is None else self.stack(history))
        return carry, tuple(stacked)

    def each_index(
        self, step: Callable[[Array, Any], tuple[Array, Array]], x: Array, count: int
    ) -> tuple[Array, Array]:
        """Run `x, output = step(x, i)` for each i below `count`. The index may be traced.

        Returns the last x, and the outputs stacked along a new first axis.
        """
        outputs = []
        for i in range(count):
            x, output = step(x, i)
            outputs.append(output)
        return x, self.xp.stack(outputs)

    def iterate(self, step: Callable[[Any], tuple[Any, Array]], state: Any, limit: int) -> Any:
        """Repeat `state, done = step(state)` until all of `done` holds, at most `limit` times."""
        for _ in range(limit):
            state, done = step(state)
            if self.all_true(done):
                break
        return state

    def where_applied(
        self, chosen: Array, function: Callable[..., tuple[Array, ...]], *stacks: Array
    ) -> tuple[Array, ...]:
        """Return `function(*stacks)` for the chosen matrices, and the stacks' own for the others.

        Each stack is (count, rows, columns), and `chosen` is a mask of shape (count,).
        """
        pairs = zip(function(*stacks), stacks, strict=True)
        return tuple(self.xp.where(chosen[:, None, None], new, old) for new, old in pairs)

    def shortcut(self, allowed: Array, fast: Callable[[], T], general: Callable[[], T]) -> T:
        """Run `fast` if all of `allowed` holds, and otherwise `general`, which is always right."""
        if self.all_true(allowed):
            return fast()
        return general()
