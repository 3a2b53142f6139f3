"""Finding the backend of an array."""

import threading
import types
from concurrent.futures import ThreadPoolExecutor

from singular_kalman._backend import backend, dispatch


def test_threads_that_meet_a_framework_together_get_one_backend(monkeypatch):
    namespace = types.ModuleType("new_framework")
    members = {"__array_namespace__": lambda self, api_version=None: namespace}
    arrays = [type(name, (), members)() for name in ("Array", "Tracer")]
    both_are_making_one = threading.Barrier(2, timeout=30)

    def make(xp):
        both_are_making_one.wait()
        return object()

    monkeypatch.setattr(dispatch, "_for_namespace", make)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(backend, arrays)
    assert first is second
