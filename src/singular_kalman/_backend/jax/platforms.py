"""Whether JAX's arrays are on a CPU. A tracer does not say, so whoever starts a trace notes it."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator

import jax

from ..records import Array

_for_cpu: contextvars.ContextVar[bool | None] = contextvars.ContextVar("for_cpu", default=None)
"""Whether the library's present trace is for a CPU. It is None outside the library's traces."""


@contextlib.contextmanager
def tracing_for(*, cpu: bool) -> Iterator[None]:
    """Note whether what is traced within this context will run on a CPU."""
    token = _for_cpu.set(cpu)
    try:
        yield
    finally:
        _for_cpu.reset(token)


def on_cpu(x: Array) -> bool:
    """Tell whether `x` is on a CPU. In a user's trace, JAX's default platform is the best guess."""
    noted = _for_cpu.get()
    if noted is not None:
        return noted
    if isinstance(x, jax.core.Tracer):
        return bool(jax.default_backend() == "cpu")
    return all(device.platform == "cpu" for device in x.devices())
