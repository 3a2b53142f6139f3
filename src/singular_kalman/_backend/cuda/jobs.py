"""The kernel's one argument: the `Job` of `lanes/lq.cu` or `lanes/solve.cu`, as bytes.

A job holds the address and the strides of each operand, so no operand is copied. A GPU checks no
bounds, so each operand's shape is checked here before its address is used.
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
"""CUDA's limit on the blocks of a launch. The block form needs a block for each lane."""

_MOST_STEPS = 4096
"""A longer chain is cut into several launches.

A GPU that also drives a display ends a launch after some seconds. The cuts make that less likely,
though a very large batch may still take too long.
"""


class Layout(NamedTuple):
    """Where an operand lies: the `Operand` of `lanes/gpu.h`.

    Strides are in bytes, and are 0 along an axis that broadcasts.
    """

    address: int
    step: int
    """The stride from one step to the next."""
    row: int
    column: int
    batch: tuple[int, ...]
    """A stride for each axis of the job's `shape`."""


_ABSENT = Layout(address=0, step=0, row=0, column=0, batch=())
"""The kernel knows an operand that is not given by its address."""


class Job(NamedTuple):
    """All that the kernel is told about one chain."""

    sizes: Sizes
    shape: tuple[int, ...]
    """The axes of the lanes, without those of length 1."""
    length: int
    reverse: bool
    before: bool
    """Whether the states that are written are those before each step."""
    layouts: dict[str, Layout | None]
    """Each operand by name, in the kernel's order. An absent or empty one is None."""

    @property
    def lanes(self) -> int:
        return math.prod(self.shape)


def make_job(
    operands: Operands,
    sizes: Sizes,
    shape: tuple[int, ...],
    before: bool,
    reverse: bool,
    memory: Callable[[Array], tuple[int, tuple[int, ...]]],
) -> Job:
    """Check the operands' shapes, and lay them out.

    `shape` is (*batch, length), and `memory` gives an array's address and strides. Each right-hand
    side of a solve chain is a lane, so the rows of its vectors count as one more batch axis.
    """
    *batch, length = shape
    sides = 1
    outputs: tuple[str, ...] = LQ_OUTPUTS
    with_sides: tuple[str, ...] = ()
    if isinstance(operands, SolveOperands):
        sides = operands.sides
        outputs = SOLVE_OUTPUTS
        with_sides = RIGHT_HAND_SIDES
    lanes = (*batch, sides)
    long_axes = [axis for axis, size in enumerate(lanes) if size != 1]
    matrices = sizes.matrices()

    def lay_out(name: str, x: Array) -> Layout | None:
        rows, columns = matrices[name]
        if name in with_sides:
            rows = sides
        steps = 1 if name in ONE_STEP else length
        whole = (*batch, steps, rows, columns)
        _require_shape(name, x, whole, may_broadcast=name not in outputs)
        if 0 in whole:
            return None
        address, own_strides = memory(x)
        *lane_strides, step, row, column = _broadcast_strides(x, own_strides, len(whole))
        lane_strides.append(row if name in with_sides else 0)
        batch_strides = tuple(lane_strides[axis] for axis in long_axes)
        return Layout(address=address, step=step, row=row, column=column, batch=batch_strides)

    layouts: dict[str, Layout | None] = {}
    for name, x in operands._asdict().items():
        layouts[name] = None if x is None else lay_out(name, x)
    return Job(
        sizes=sizes,
        shape=tuple(lanes[axis] for axis in long_axes),
        length=length,
        reverse=reverse,
        before=before,
        layouts=layouts,
    )


def _require_shape(name: str, x: Array, whole: tuple[int, ...], may_broadcast: bool) -> None:
    """Raise unless `x` has the shape `whole`, or may broadcast to it along all but its matrices."""
    missing = len(whole) - x.ndim
    shape = (1,) * missing + tuple(x.shape)
    if shape == whole:
        return
    if may_broadcast and missing >= 0 and shape[-2:] == whole[-2:]:
        leading = zip(shape[:-2], whole[:-2], strict=True)
        if all(own in (1, size) for own, size in leading):
            return
    raise ValueError(f"{name} must have the shape {whole} for this chain, but has {x.shape}.")


def _broadcast_strides(x: Array, strides: tuple[int, ...], rank: int) -> list[int]:
    """Return `rank` strides for `x`, with 0 for each axis that is missing or of length 1."""
    broadcast = [0] * (rank - x.ndim)
    for size, stride in zip(x.shape, strides, strict=True):
        broadcast.append(0 if size == 1 else stride)
    return broadcast


def in_parts(job: Job) -> Iterator[Job]:
    """Cut a long chain into several. Each part starts from the `final` of the part before it."""
    if job.length <= _MOST_STEPS:
        yield job
        return
    for done in range(0, job.length, _MOST_STEPS):
        length = min(_MOST_STEPS, job.length - done)
        first_step = job.length - done - length if job.reverse else done
        layouts = dict(job.layouts)
        for name, layout in job.layouts.items():
            if layout is not None:
                layouts[name] = layout._replace(address=layout.address + first_step * layout.step)
        if done > 0:
            layouts["start"] = layouts["final"]
        yield job._replace(length=length, layouts=layouts)


def pack(job: Job) -> bytes:
    """Write the structures of `lanes/gpu.h`, in which each field is an integer of 8 bytes.

    First comes the `Extent`, then the sizes, and then an `Operand` for each layout.
    """
    fields = [job.lanes, job.length, job.reverse, job.before]
    fields += _for_all_axes(job.shape, filler=1)
    fields += job.sizes
    for layout in job.layouts.values():
        if layout is None:
            layout = _ABSENT
        fields += [layout.address, layout.step, layout.row, layout.column]
        fields += _for_all_axes(layout.batch, filler=0)
    return struct.pack(f"={len(fields)}q", *fields)


def _for_all_axes(values: tuple[int, ...], filler: int) -> tuple[int, ...]:
    """Fill a value for each axis up to the `AXES` that the kernel's structures have room for."""
    return values + (filler,) * (AXES - len(values))
