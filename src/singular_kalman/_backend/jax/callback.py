"""Calling Python from a program that XLA runs on a CPU, with its buffers as NumPy arrays.

`jax.pure_callback` would copy them, and keep the user's whole program out of JAX's persistent
cache. Here a program holds only the name of its callback, which is the same in every process.
"""

from __future__ import annotations

import atexit
import hashlib
import importlib
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

Callback = Callable[[list[np.ndarray], list[np.ndarray]], None]
"""Takes the operands, and fills the results. It must keep neither."""

TARGET = "singular_kalman_host"

_callbacks: dict[str, Callback] = {}
"""They hold no arrays, and stay for good, since nothing tells when a program is dropped."""


def _receive(name: str, operands: list[Any], results: list[Any]) -> None:
    if name not in _callbacks:
        raise RuntimeError(
            "A compiled program that calls singular_kalman runs only in the process that lowered "
            "it. To move a program to another, use jax.export."
        )
    _callbacks[name]([np.ndarray(*x) for x in operands], [np.ndarray(*x) for x in results])


def _wait_for_calls(extension: Any) -> None:
    """JAX runs programs in the background, and a thread that enters a dying Python aborts it."""
    while extension.close():
        time.sleep(0.001)


def register() -> None:
    """Make the handler known to XLA, once in a process."""
    extension = importlib.import_module("._xla_callback", __package__)
    # Until the CPU's backend has started, JAX defers a registration. A refusal would then stop
    # the backend itself, and here it only raises.
    jax.devices("cpu")
    handler = extension.connect(_receive, threading.main_thread().ident)
    jax.ffi.register_ffi_target(TARGET, handler, "cpu")
    atexit.register(_wait_for_calls, extension)


def lower(context: Any, operands: Sequence[Any], callback: Callback) -> Any:
    """Emit a call of a callback that can be compared, and has a `repr` without addresses."""
    name = hashlib.sha256(repr(callback).encode()).hexdigest()[:16]
    while _callbacks.setdefault(name, callback) != callback:
        name += "'"
    return jax.ffi.ffi_lowering(TARGET)(context, *operands, name=name)
