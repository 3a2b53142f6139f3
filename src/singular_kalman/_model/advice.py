"""Warnings about how a part was called, which belong to the user's own call and to no repetition.

The library builds a model again from its description without asking for advice. But loading a file
and fitting a function go through the parts' public functions, and so have to turn it off.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterable, Iterator

from .._warn import warn

_is_repetition = contextvars.ContextVar("is_repetition", default=False)


@contextlib.contextmanager
def without_advice() -> Iterator[None]:
    """Give no advice within this block, whose calls the user has made before."""
    token = _is_repetition.set(True)
    try:
        yield
    finally:
        _is_repetition.reset(token)


def advise(messages: Iterable[str]) -> None:
    """Warn with each message, unless the call is a repetition."""
    if not _is_repetition.get():
        for message in messages:
            warn(message)
