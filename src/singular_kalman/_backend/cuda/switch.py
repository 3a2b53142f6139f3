"""Whether the CUDA kernel may be used. Its first failure turns it off for the whole process."""

from __future__ import annotations

import os
import threading

from ..._warn import warn

_on = "0" not in (os.environ.get("SINGULAR_KALMAN_KERNEL"), os.environ.get("SINGULAR_KALMAN_CUDA"))
_lock = threading.Lock()


def is_on() -> bool:
    return _on


def turn_off(cause: Exception) -> None:
    """Turn the kernel off, and say why, once."""
    global _on
    with _lock:
        if not _on:
            return
        _on = False
    warn(
        "The CUDA kernel is not used, so calls on the GPU make many more launches, for the same "
        f"answers. The cause is {type(cause).__name__}: {str(cause).rstrip('. ')}. "
        f"{_remedy(cause)} Set SINGULAR_KALMAN_CUDA=0 to do without the kernel and this warning."
    )


def _remedy(cause: Exception) -> str:
    said = f"{type(cause).__name__} {cause}".lower()
    if isinstance(cause, ImportError) or "nvrtc" in said:
        return (
            "It needs cuda-bindings and an NVRTC that knows this GPU, for the framework's release "
            "of CUDA: install singular-kalman with its `cuda13` or `cuda12` extra."
        )
    if isinstance(cause, ArithmeticError) or "illegal" in said or "misaligned" in said:
        return "That is likely a fault of this library, and worth reporting with the GPU's name."
    if "memory" in said:
        return "Free some of the GPU's memory, and start again."
    return "Check that cuda-bindings and the driver suit the framework's release of CUDA."
