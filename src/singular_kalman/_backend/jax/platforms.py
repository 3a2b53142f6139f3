"""Whether JAX's arrays are on a CPU. A tracer does not say, so whoever starts a trace notes it."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator

import jax

from ..records import Array

_for_cpu: contextvars.ContextVar[bool | None] = contextvars.ContextVar("for_cpu", default=None)


@contextlib.contextmanager
def tracing_for(*, cpu: bool) -> Iterator[None]:
    token = _for_cpu.set(cpu)
    try:
        yield
    finally:
        _for_cpu.reset(token)


def on_cpu(x: Array) -> bool:
    """Within a trace of the user's, the best guess is JAX's default platform."""
    if (noted := _for_cpu.get()) is not None:
        return noted
    if isinstance(x, jax.core.Tracer):
        return bool(jax.default_backend() == "cpu")
    return all(device.platform == "cpu" for device in x.devices())
