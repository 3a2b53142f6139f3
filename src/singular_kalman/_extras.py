"""Importing optional libraries, each of which comes with an extra of this package."""

from __future__ import annotations

import importlib
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a module that only some features need, or say how to install it.

    `extra` is the extra that brings the library. `purpose` names the feature, and begins the
    error's message.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {library}, which is not installed. Run `pip install {library}`, "
            f"or install singular-kalman with its `{extra}` extra."
        ) from error
