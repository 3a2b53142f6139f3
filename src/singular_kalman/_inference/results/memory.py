"""Refusing, before any work, results that cannot fit in memory."""

from __future__ import annotations

import functools
import math
import numbers
import os
import pathlib

from ..._backend import Array, namespace


@functools.cache
def _installed() -> float:
    """Return the machine's memory, or its container's if that is less, in bytes."""
    sizes = [math.inf]
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    cgroup = pathlib.Path("/sys/fs/cgroup/memory.max")
    if os.access(cgroup, os.R_OK) and (text := cgroup.read_text().strip()).isdigit():
        sizes.append(int(text))
    return min(sizes)


def _size(count: float) -> str:
    power = min(4, max(0, int(math.log2(max(count, 1))) // 10))
    return f"{count / 1024**power:,.1f} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def require_room(
    what: str,
    numbers_held: int,
    like: Array,
    limit: float | None,
    instead: str,
    adjustable: bool = True,
) -> None:
    """Raise if that many numbers of the dtype of `like` exceed the limit."""
    if limit is not None and not (isinstance(limit, numbers.Real) and limit > 0):
        raise ValueError(
            f"memory_limit must be a positive number of bytes, but got {limit!r}. "
            "Pass math.inf for no limit."
        )
    needed = numbers_held * namespace(like).finfo(like.dtype).bits // 8
    limit = _installed() if limit is None else limit
    if needed > limit:
        raise MemoryError(
            f"{what} needs at least {_size(needed)}, but the limit is {_size(limit)}. {instead}"
            + " To raise the limit, pass memory_limit= in bytes." * adjustable
        )
