"""Calling Python from a program that XLA runs on a CPU, with its buffers as NumPy arrays.

`jax.pure_callback` would copy them, and keep the user's whole program out of JAX's persistent
cache. Here a program holds only the name of its callback, which is the same in every process. The
handler that XLA calls is `xla_callback.c`.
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
"""It takes the operands, and fills the results. It must keep neither, since XLA owns them."""

TARGET = "singular_kalman_host"
"""The name of the handler, as it stands in a program."""

_NAME_LENGTH = 16
"""A callback is named by so many hexadecimal digits of a hash."""

_SECONDS_BETWEEN_LOOKS = 0.001
"""At exit, Python looks this often whether the calls under way have ended."""

_callbacks: dict[str, Callback] = {}
"""The callbacks by name. They stay for good, since nothing tells when a program is dropped.

They hold no arrays.
"""


def _receive(name: str, operands: list[Any], results: list[Any]) -> None:
    """Serve a call from the handler, which gives each array as (shape, dtype, memory)."""
    if name not in _callbacks:
        raise RuntimeError(
            "A compiled program that calls singular_kalman runs only in the process that lowered "
            "it. To move a program to another, use jax.export."
        )
    operand_arrays = [np.ndarray(*description) for description in operands]
    result_arrays = [np.ndarray(*description) for description in results]
    _callbacks[name](operand_arrays, result_arrays)


def _wait_for_calls(extension: Any) -> None:
    """At exit, refuse new calls and wait for those under way.

    JAX runs programs in the background, and a thread that enters a dying Python aborts it.
    """
    while extension.close() > 0:
        time.sleep(_SECONDS_BETWEEN_LOOKS)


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
    """Emit a call of a callback into a program that is being lowered.

    Equal callbacks share a name. The name is a hash of the `repr`, which must hold no addresses.
    """
    name = hashlib.sha256(repr(callback).encode()).hexdigest()[:_NAME_LENGTH]
    while _callbacks.setdefault(name, callback) != callback:
        name += "'"  # another callback has the same hash
    return jax.ffi.ffi_lowering(TARGET)(context, *operands, name=name)
