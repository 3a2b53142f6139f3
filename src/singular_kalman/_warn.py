"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import warnings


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
    warnings.warn(message, category, stacklevel=outermost + 1)
