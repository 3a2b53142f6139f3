"""Which tests a session runs: those of its backend, or a sample of them."""

import collections
import hashlib
import math
import os
import pathlib
import subprocess

import pytest

import singular_kalman as sk
from singular_kalman._backend.cuda import switch

from .backends import NAMES


def pytest_addoption(parser):
    parser.addoption("--backend", choices=NAMES, default="numpy")
    parser.addoption("--gpu", action="store_true", help="run on a GPU, and fail without one")
    parser.addoption(
        "--one-in",
        type=int,
        default=1,
        help="run one in so many tests of each file, and at least one; each commit draws others",
    )
    parser.addoption("--draw", help="draw the sample of this commit, and not of the present one")


def pytest_configure(config):
    config.addinivalue_line("markers", "only(*backends): for a feature of these backends alone")
    config.addinivalue_line("markers", "kernel: of the compiled kernel, where it is used")
    config.addinivalue_line("markers", "cuda: of the CUDA kernel, for CuPy and PyTorch")
    if config.option.one_in > 1 and config.option.draw is None:
        config.option.draw = present_commit()


def pytest_report_header(config):
    if config.option.one_in > 1:
        return f"sample: --one-in={config.option.one_in} --draw={config.option.draw}"
    return None


def present_commit():
    """Return the hash of the checkout's commit, or an empty string outside a repository."""
    here = pathlib.Path(__file__).parent
    said = subprocess.run(["git", "rev-parse", "HEAD"], cwd=here, capture_output=True, text=True)
    return said.stdout.strip()


def belongs(item, backend, gpu):
    """Tell whether a test is this session's. One that takes no backend is the plain session's."""
    kernel_is_off = os.environ.get("SINGULAR_KALMAN_KERNEL") == "0"
    if (kernel_is_off or gpu) and item.get_closest_marker("kernel"):
        return False
    if item.get_closest_marker("cuda") and not (switch.is_on() and backend in ("cupy", "torch")):
        return False
    if only := item.get_closest_marker("only"):
        return backend in only.args
    if "be" in item.fixturenames:
        return True
    return backend == "numpy" and not kernel_is_off


def sample(items, one_in, draw):
    """Take a share of each file's tests, rounded up, in their order."""

    def lot(item):
        return hashlib.sha256(f"{draw} {item.nodeid}".encode()).digest()

    by_file = collections.defaultdict(list)
    for item in items:
        by_file[item.path].append(item)
    drawn = set()
    for tests in by_file.values():
        count = math.ceil(len(tests) / one_in)
        drawn.update(test.nodeid for test in sorted(tests, key=lot)[:count])
    return [item for item in items if item.nodeid in drawn]


def pytest_collection_modifyitems(config, items):
    options = config.option
    own = [item for item in items if belongs(item, options.backend, options.gpu)]
    chosen = sample(own, options.one_in, options.draw)
    config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
    items[:] = chosen


def pytest_runtest_setup(item):
    if item.get_closest_marker("kernel") and not sk.uses_kernel():
        pytest.skip("the kernel is not built")
