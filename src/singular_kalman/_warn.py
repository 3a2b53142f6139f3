"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import sys
import warnings


def has_stderr() -> bool:
    """Tell whether `sys.stderr` is open. A service or a windowed program may have none."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn from the line that called the outermost frame of this package.

    The whole stack is searched, because frames of a framework such as JAX may lie between two of
    this package's.
    """
    frame = inspect.currentframe()
    level = 1  # `warnings.warn` counts this function's frame as level 1.
    outermost = level
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package == __package__:
            outermost = level
        frame = frame.f_back
        level += 1
    try:
        warnings.warn(message, category, stacklevel=outermost + 1)
    except ValueError:  # Python passes over a `sys.stderr` that is None, but not a closed one.
        if has_stderr():
            raise
