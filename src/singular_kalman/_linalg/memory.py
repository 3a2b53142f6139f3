"""Refusing, before any work, what cannot fit in memory."""

from __future__ import annotations

import functools
import math
import numbers
import os
import pathlib

import numpy as np

from .._backend import Array, namespace

_CONTAINER_LIMIT = pathlib.Path("/sys/fs/cgroup/memory.max")
"""Where Linux states a container's memory: a number of bytes, or "max" for no limit."""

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
        The user's `memory_limit` in bytes, or None for the machine's memory.
    instead : str
        A sentence that tells the user what to do instead.
    adjustable : bool
        Whether the message should point to `memory_limit=`.
    """
    if limit is None:
        limit = _installed_memory()
    elif not (isinstance(limit, numbers.Real) and limit > 0):
        raise ValueError(
            f"memory_limit must be a positive number of bytes, but got {limit!r}. "
            "Pass math.inf for no limit."
        )
    needed = numbers_held * namespace(like).finfo(like.dtype).bits // 8
    if needed > limit:
        message = (
            f"{what} needs at least {_in_units(needed)}, but the limit is {_in_units(limit)}. "
            f"{instead}"
        )
        if adjustable:
            message += " To raise the limit, pass memory_limit= in bytes."
        raise MemoryError(message)


def require_bytes(what: str, size: int, instead: str) -> None:
    """Raise a `MemoryError` if so many bytes exceed the machine's memory."""
    require_room(what, size // 8, np.empty(0), None, instead, adjustable=False)


@functools.cache
def _installed_memory() -> float:
    """Return the bytes of the machine, or of its container if fewer, or infinity if unknown."""
    sizes = [math.inf]
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if os.access(_CONTAINER_LIMIT, os.R_OK):
        text = _CONTAINER_LIMIT.read_text().strip()
        if text.isdigit():
            sizes.append(int(text))
    return min(sizes)


def _in_units(size: float) -> str:
    """Write a number of bytes in the largest unit that it fills, as in "1.5 GiB"."""
    power = int(math.log2(max(size, 1))) // 10
    power = min(power, len(_UNITS) - 1)
    return f"{size / 1024**power:,.1f} {_UNITS[power]}"
