"""Measuring the memory of calls on NumPy, and shrinking the room that the guards see."""

import tracemalloc

from singular_kalman._linalg import memory


def peak_of(call):
    """Return the most bytes that a call holds at once."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def set_room(monkeypatch, size):
    """Pretend that the machine has so many bytes, and count even the smallest call."""
    monkeypatch.setattr(memory, "_installed_memory", lambda: size)
    monkeypatch.setattr(memory, "SURELY_FITS", 0)
