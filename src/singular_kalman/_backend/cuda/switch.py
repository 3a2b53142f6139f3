"""Whether the CUDA kernel may be used. Its first failure turns it off for the whole process."""

from __future__ import annotations

import os
import threading

from ..._warn import warn

_VARIABLES = ("SINGULAR_KALMAN_KERNEL", "SINGULAR_KALMAN_CUDA")
"""Either of these, set to 0 in the environment, turns the kernel off without a warning."""

_on = all(os.environ.get(name) != "0" for name in _VARIABLES)
_lock = threading.Lock()


def is_on() -> bool:
    """Tell whether the kernel is allowed, and has not failed so far."""
    return _on


def turn_off(cause: Exception) -> None:
    """Turn the kernel off after a failure. Only the first call warns, even among threads."""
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
    """Guess the remedy from an error's class and words. A trial raises `ArithmeticError`."""
    text = f"{type(cause).__name__} {cause}".lower()
    if isinstance(cause, ImportError) or "nvrtc" in text:
        return (
            "It needs cuda-bindings and an NVRTC that knows this GPU, for the framework's release "
            "of CUDA: install singular-kalman with its `cuda13` or `cuda12` extra."
        )
    if isinstance(cause, ArithmeticError) or "illegal" in text or "misaligned" in text:
        return "That is likely a fault of this library, and worth reporting with the GPU's name."
    if "memory" in text:
        return "Free some of the GPU's memory, and start again."
    return "Check that cuda-bindings and the driver suit the framework's release of CUDA."
