"""One suite for every backend: `pytest --backend jax`. A backend that is missing fails."""

import os
import sys
import zlib

import hypothesis
import pytest
from support.backends import NAMES, load

from singular_kalman._estimation import strategy

# The suite compiles hundreds of small programs, and runs each once.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Its matrices are tiny, and its processes share the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--backend", choices=NAMES, default="numpy")
    parser.addoption("--gpu", action="store_true", help="run on a GPU, and fail without one")
    parser.addoption("--one-in", type=int, default=1, help="sample the tests of all backends")


def pytest_configure(config):
    config.addinivalue_line("markers", "only(*backends): for a feature of these backends alone")


def pytest_collection_modifyitems(config, items):
    def applies(item):
        marker = item.get_closest_marker("only")
        if marker is None:
            return zlib.crc32(item.nodeid.encode()) % config.getoption("--one-in") == 0
        return config.getoption("--backend") in marker.args

    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)


@pytest.fixture(scope="session")
def be(request):
    """The backend under test."""
    return load(request.config.getoption("--backend"), request.config.getoption("--gpu"))


@pytest.fixture
def impatient(monkeypatch, traced_anew):
    """Try to freeze as early as a costly step would, so that short series get there."""
    monkeypatch.setattr(strategy, "_patience", lambda *_: 32)
    monkeypatch.setattr(strategy, "_WORTH_COMPILING", 0)


@pytest.fixture
def traced_anew(be):
    """Let JAX see a test's spies and patches, and later tests not."""
    if be.name == "jax":
        from singular_kalman._backend.jax_backend import _jitted

        _jitted.cache_clear()
        yield
        _jitted.cache_clear()
    else:
        yield


@pytest.fixture(autouse=True, scope="module")
def few_compiled_programs():
    """Each program that JAX keeps has memory mappings, of which a process may have only so many."""
    yield
    if "jax" in sys.modules:
        sys.modules["jax"].clear_caches()
