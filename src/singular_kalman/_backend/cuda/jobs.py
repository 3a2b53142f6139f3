"""The kernel's one argument: the `Job` of `lanes/lq.cu` or `lanes/solve.cu`, as bytes.

A GPU checks no bounds. So each operand's shape is checked here, before its address is used.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..kernel.operands import (
    LQ_OUTPUTS,
    ONE_STEP,
    RIGHT_HAND_SIDES,
    SOLVE_OUTPUTS,
    Operands,
    SolveOperands,
)
from ..records import Array
from .forms import Sizes

AXES = 8
"""The most batch axes that are longer than 1, as in `lanes/gpu.h`."""

MOST_LANES = 2**31 - 1
"""The most blocks in a launch."""

_MOST_STEPS = 4096
"""A GPU that also drives a display ends a launch after some seconds. Cutting a longer chain makes
that less likely, though a very large batch may still take too long."""


class Layout(NamedTuple):
    """The `Operand` of `lanes/gpu.h`. Strides are in bytes, and 0 where it broadcasts."""

    address: int
    step: int
    row: int
    column: int
    batch: tuple[int, ...]
    """A stride for each axis of the lanes."""


class Job(NamedTuple):
    sizes: Sizes
    shape: tuple[int, ...]
    """The axes of the lanes that are not of length 1."""
    length: int
    reverse: bool
    before: bool
    layouts: dict[str, Layout | None]

    @property
    def lanes(self) -> int:
        return math.prod(self.shape)


def _strides(
    name: str, x: Array, strides: tuple[int, ...], whole: tuple[int, ...], is_output: bool
) -> list[int]:
    """Return the strides of `x`, broadcast to the shape `whole`. An output must have that shape."""
    missing = len(whole) - x.ndim
    shape = (1,) * missing + tuple(x.shape)
    fits = shape == whole
    if not (fits or is_output) and missing >= 0:
        leading = zip(shape[:-2], whole[:-2], strict=True)
        fits = shape[-2:] == whole[-2:] and all(own in (1, size) for own, size in leading)
    if not fits:
        raise ValueError(f"{name} must have the shape {whole} for this chain, but has {x.shape}.")
    padded = (0,) * missing + strides
    return [0 if size == 1 else stride for size, stride in zip(shape, padded, strict=True)]


def make_job(
    operands: Operands,
    sizes: Sizes,
    shape: tuple[int, ...],
    before: bool,
    reverse: bool,
    memory: Callable[[Array], tuple[int, tuple[int, ...]]],
) -> Job:
    """Lay out the operands. `shape` is the batch and the length."""
    *batch, length = shape
    sides = operands.sides if isinstance(operands, SolveOperands) else 1
    lanes = (*batch, sides)  # each right-hand side is a lane
    axes = [axis for axis, size in enumerate(lanes) if size != 1]
    matrices = sizes.matrices()
    solves = isinstance(operands, SolveOperands)

    def layout(name: str, x: Array) -> Layout | None:
        has_sides = solves and name in RIGHT_HAND_SIDES
        rows, columns = matrices[name]
        whole = (*batch, 1 if name in ONE_STEP else length, sides if has_sides else rows, columns)
        address, own = memory(x)
        is_output = name in (SOLVE_OUTPUTS if solves else LQ_OUTPUTS)
        *outer, step, row, column = _strides(name, x, own, whole, is_output)
        if 0 in whole:
            return None
        outer.append(row if has_sides else 0)
        strides = tuple(outer[axis] for axis in axes)
        return Layout(address=address, step=step, row=row, column=column, batch=strides)

    return Job(
        sizes=sizes,
        shape=tuple(lanes[axis] for axis in axes),
        length=length,
        reverse=reverse,
        before=before,
        layouts={
            name: None if x is None else layout(name, x) for name, x in operands._asdict().items()
        },
    )


def in_parts(job: Job) -> Iterator[Job]:
    """Cut a long chain into several. Each goes on from the `final` of the one before it."""
    if job.length <= _MOST_STEPS:
        yield job
        return
    for done in range(0, job.length, _MOST_STEPS):
        length = min(_MOST_STEPS, job.length - done)
        first = job.length - done - length if job.reverse else done
        layouts = {
            name: None if x is None else x._replace(address=x.address + first * x.step)
            for name, x in job.layouts.items()
        }
        if done:
            layouts["start"] = layouts["final"]
        yield job._replace(length=length, layouts=layouts)


_ABSENT = Layout(address=0, step=0, row=0, column=0, batch=())


def _filled(per_axis: tuple[int, ...], filler: int) -> tuple[int, ...]:
    return per_axis + (filler,) * (AXES - len(per_axis))


def pack(job: Job) -> bytes:
    """Write the `Extent`, the sizes, and then an `Operand` for each layout."""
    extent = (job.lanes, job.length, job.reverse, job.before, *_filled(job.shape, 1))
    fields = [*extent, *job.sizes]
    for layout in job.layouts.values():
        x = layout or _ABSENT
        fields += [x.address, x.step, x.row, x.column, *_filled(x.batch, 0)]
    return struct.pack(f"={len(fields)}q", *fields)
