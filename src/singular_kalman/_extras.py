"""Importing the libraries that come with an extra."""

from __future__ import annotations

import importlib
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library that only some features need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {library}, which is not installed. Run `pip install {library}`, "
            f"or install singular-kalman with its `{extra}` extra."
        ) from error
