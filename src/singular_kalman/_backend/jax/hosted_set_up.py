"""Setting up the primitive of `hosted.py`, and trying it out, once in a process.

It rests on parts of JAX that change between releases. If anything fails, one warning says so, and
calls are traced instead.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Sequence

import jax
import numpy as np

from ..._warn import warn
from ..portable import Shape
from ..records import Array
from . import callback, hosted


def works() -> bool:
    """Tell whether the primitive may be used with this JAX. The first call finds out."""
    platforms = jax.config.jax_platforms
    if platforms and "cpu" not in platforms.split(","):
        return False
    with _starting:
        if _set_up.ident is None:  # the thread has not been started
            _set_up.start()
    _set_up.finished.wait()
    if _set_up.error is not None:
        _warn_once(_set_up.error)
        return False
    return True


class _SetUpThread(threading.Thread):
    """A thread of its own is outside the caller's traces and meshes, and Ctrl-C spares it."""

    def __init__(self) -> None:
        super().__init__()
        self.error: Exception | None = None
        self.finished = threading.Event()

    def run(self) -> None:
        try:
            hosted.define_rules()
            callback.register()
            _try_out()
        except Exception as error:
            self.error = error
        finally:
            self.finished.set()


_set_up = _SetUpThread()
_starting = threading.Lock()


def _try_out() -> None:
    """Run a small program that needs `vmap`, a derivative, an unused result and the callback."""

    def twice(x: Array) -> Array:
        shape = Shape(batch_of=x, core=(1, 1, 3))
        return hosted.bind(_doubled, (x,), {"unused": shape, "used": shape}, {})["used"]

    def program(x: Array) -> Array:
        value, _ = jax.jvp(jax.vmap(twice), (x,), (x,))
        return value

    x = np.arange(6, dtype=np.float32).reshape(2, 1, 1, 3)
    cpu = jax.local_devices(backend="cpu")[0]
    result = jax.jit(program)(jax.device_put(x, cpu))
    if not np.array_equal(result, 2 * x):
        raise RuntimeError("a trial gave the wrong numbers")


def _doubled(x: Array, *, names: Sequence[str]) -> dict[str, Array]:
    """The trial's hosted function. Each of its results is 2 x."""
    if not isinstance(x, np.ndarray):
        raise RuntimeError("it was traced, and not called back")
    return dict.fromkeys(names, 2 * x)


@functools.cache
def _warn_once(error: Exception) -> None:
    if isinstance(error, ModuleNotFoundError):  # the extension `_xla_callback` was not built
        remedy = "Install singular-kalman again."
    else:
        remedy = "Upgrade it, or use an earlier JAX."
    warn(
        f"singular-kalman cannot be called from a program of JAX {jax.__version__} ({error!r}). "
        f"Its calls are traced instead, and take seconds to compile. {remedy}"
    )
