"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import itertools
import warnings


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn from the caller of the outermost frame of this package."""
    frame, outermost = inspect.currentframe(), 1
    for level in itertools.count(1):
        if frame is None:
            break
        if frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
            outermost = level
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=outermost + 1)
