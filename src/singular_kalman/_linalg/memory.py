"""Refusing, before any work, what cannot fit in memory.

The *room* is the memory of the machine or of its container, or what a limit on the process's
address space leaves, whichever is least.
"""

from __future__ import annotations

import decimal
import functools
import math
import numbers
import os
import pathlib
import sys

import numpy as np

from .._backend import Array, namespace

SURELY_FITS = 2**20
"""So many numbers fit wherever Python and NumPy do, and small calls need not ask for the room."""

_CONTAINER_LIMITS = (
    pathlib.Path("/sys/fs/cgroup/memory.max"),
    pathlib.Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)
"""Where versions 2 and 1 of Linux's control groups state a container's bytes, or else "max"."""

_PAGES_IN_USE = pathlib.Path("/proc/self/statm")
"""Its first number is the size of the process's address space, in pages."""

_UNITS = ("B", "KiB", "MiB", "GiB", "TiB")


def require_room(
    what: str,
    numbers_held: int,
    like: Array,
    limit: float | None,
    instead: str,
    adjustable: bool = True,
) -> None:
    """Raise a `MemoryError` if so many numbers would exceed a limit.

    Parameters
    ----------
    what : str
        What needs the memory. It begins the message.
    numbers_held : int
    like : array
        An array with the dtype of those numbers.
    limit : float or None
        The user's `memory_limit` in bytes, or None for the room.
    instead : str
        A sentence that tells the user what to do instead.
    adjustable : bool
        Whether the message should point to `memory_limit=`.
    """
    if limit is None:
        if numbers_held <= SURELY_FITS:
            return
        limit = room()
    elif not (isinstance(limit, numbers.Real) and limit > 0):
        raise ValueError(
            f"memory_limit must be a positive number of bytes, but got {limit!r}. "
            "Pass math.inf for no limit."
        )
    needed = bytes_of(numbers_held, like)
    if needed > limit:
        message = (
            f"{what} needs at least {_in_units(needed)}, but the limit is {_in_units(limit)}. "
            f"{instead}"
        )
        if adjustable:
            message += " To raise the limit, pass memory_limit= in bytes."
        raise MemoryError(message)


def require_work_space(
    what: str, numbers_used: int, like: Array, instead: str, limit: float | None = None
) -> None:
    """Raise a `MemoryError` if a call cannot hold so many numbers at its peak.

    The arguments are those of `require_room`, but `limit` counts as in `room`.
    """
    if numbers_used > SURELY_FITS:
        require_room(what, numbers_used, like, room(limit), instead, adjustable=False)


def fits(numbers_used: int, like: Array) -> bool:
    """Tell whether there is room for so many numbers with the dtype of `like`."""
    return numbers_used <= SURELY_FITS or bytes_of(numbers_used, like) <= room()


def require_bytes(what: str, size: int, instead: str) -> None:
    """Raise a `MemoryError` if so many bytes exceed the room."""
    require_room(what, size // 8, np.empty(0), None, instead, adjustable=False)


def bytes_of(count: int, like: Array) -> int:
    """Return the size of `count` numbers with the dtype of `like`."""
    return int(count * namespace(like).finfo(like.dtype).bits // 8)


def room(limit: float | None = None) -> float:
    """Return the most bytes that a call may hold at its peak.

    The user's `memory_limit` bounds results, and not the work space. So a small `limit` changes
    nothing here. A large one adds room, as a machine with swap space needs.
    """
    available = min(_installed_memory(), _free_address_space())
    if limit is None:
        return available
    return max(available, limit)


@functools.cache
def _installed_memory() -> float:
    """Return the bytes of the machine, or of its container if fewer, or infinity if unknown."""
    sizes = [math.inf]
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        if os.access(path, os.R_OK):
            text = path.read_text().strip()
            if text.isdigit():
                sizes.append(int(text))
    return min(sizes)


def _free_address_space() -> float:
    """Return the bytes that the process may still map under `ulimit -v`, which can change."""
    if sys.platform != "linux":
        return math.inf
    import resource

    allowed, _ = resource.getrlimit(resource.RLIMIT_AS)
    if allowed == resource.RLIM_INFINITY:
        return math.inf
    pages = 0
    if os.access(_PAGES_IN_USE, os.R_OK):
        pages = int(_PAGES_IN_USE.read_text().split()[0])
    return max(1, allowed - pages * resource.getpagesize())


def _in_units(size: float) -> str:
    """Write a number of bytes in the largest unit that it fills, as in "1.5 GiB"."""
    power = int(math.log2(max(size, 1))) // 10
    power = min(power, len(_UNITS) - 1)
    # A mistyped size may be beyond the range of a float.
    return f"{decimal.Decimal(int(size)) / 1024**power:,.1f} {_UNITS[power]}"
