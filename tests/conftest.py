"""One suite for every backend: `pytest --backend jax`. A backend that is missing fails."""

import os

import hypothesis
import pytest
from support.backends import NAMES, NoGpu, load

# The suite compiles hundreds of small programs, and runs each once.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "Agg")
# Its matrices are tiny, and its processes share the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--backend", choices=NAMES, default="numpy")
    parser.addoption("--gpu", action="store_true", help="run on a GPU, and fail without one")


def pytest_configure(config):
    config.addinivalue_line("markers", "only(*backends): for a feature of these backends alone")


def pytest_collection_modifyitems(config, items):
    def applies(item):
        marker = item.get_closest_marker("only")
        return marker is None or config.getoption("--backend") in marker.args

    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)


@pytest.fixture(scope="session")
def be(request):
    """The backend under test."""
    gpu = request.config.getoption("--gpu")
    try:
        return load(request.config.getoption("--backend"), gpu)
    except NoGpu as reason:
        if gpu:
            raise
        pytest.skip(str(reason))
