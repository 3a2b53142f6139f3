"""One suite for every backend: `pytest --backend jax`. A backend that is missing fails."""

import contextlib
import os
import sys

import pytest
from support.backends import NoGpu, load

from singular_kalman._backend import backend
from singular_kalman._kalman.schedule import costs

pytest_plugins = ["support.cuda", "support.journal", "support.selection", "support.skips"]

# The suite compiles hundreds of small programs, and runs each once.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Its matrices are tiny, and its processes share the cores, and any GPU.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

with contextlib.suppress(ModuleNotFoundError):  # the tests that need it then skip
    import hypothesis

    hypothesis.settings.register_profile(
        "seeded",
        derandomize=True,
        deadline=None,
        database=None,
        # Our fixtures choose a route, which may well hold for all of a test's examples.
        suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture],
    )
    hypothesis.settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Say once that there is no GPU, and not at each test."""
    if session.config.option.gpu:
        try:
            load(session.config.option.backend, gpu=True)
        except (NoGpu, ImportError) as error:
            pytest.exit(str(error), pytest.ExitCode.USAGE_ERROR)


@pytest.fixture(scope="session")
def be(request):
    """The backend under test."""
    return load(request.config.getoption("--backend"), request.config.getoption("--gpu"))


@pytest.fixture
def impatient(monkeypatch, traced_anew):
    """Test for the steady state as early as a costly step would, so that short series get there."""
    monkeypatch.setattr(costs, "patience", lambda *_: 32)
    monkeypatch.setattr(costs, "_WORTH_COMPILING", 0)


@pytest.fixture
def in_xla(be, monkeypatch):
    """Keep JAX's calls on the traced route, which they would take on a GPU."""
    monkeypatch.setattr(type(backend(be.array(0.0))), "lends_to_numpy", False)


@pytest.fixture
def traced_anew(be):
    """Let JAX see a test's spies and patches, and later tests not."""
    if be.name == "jax":
        from singular_kalman._backend.jax.backend import _jitted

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
