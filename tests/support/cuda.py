"""Fixtures for the CUDA kernel: a real GPU with `--gpu`, and otherwise the stand-ins."""

import dataclasses
import shutil
import sys
import types

import numpy as np
import pytest

from singular_kalman._backend import backend, caller, tree_map
from singular_kalman._backend.cuda import driver, switch, trial
from singular_kalman._linalg.chains import kernel_calls
from singular_kalman._linalg.chains.definition import LqChain

from . import stand_in


def _pretend_that_tensors_are_on_a_gpu(monkeypatch):
    torch = sys.modules["torch"]
    stand_in.install_cuda()
    stream = types.SimpleNamespace(device_index=0, cuda_stream=0)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)


@pytest.fixture
def gpu(be, request, monkeypatch):
    """The backend under test, with arrays that the CUDA kernel takes."""
    if request.config.option.gpu:
        return be
    if shutil.which("g++") is None or sys.platform != "linux":
        pytest.skip("the stand-in for NVRTC needs g++ on Linux")
    if be.name == "torch":
        _pretend_that_tensors_are_on_a_gpu(monkeypatch)
    return dataclasses.replace(be, on_cpu=False)


@pytest.fixture
def stand_ins(gpu, request):
    """For a test that looks into the stand-ins, or makes them fail."""
    if request.config.option.gpu:
        pytest.skip("this looks into the stand-in")
    stand_in.driver.launches.clear()


@pytest.fixture
def first_use(gpu, monkeypatch):
    """Make the process forget that it has used the kernel. Gives a function that does so again."""

    def forget():
        monkeypatch.setattr(switch, "_on", True)
        monkeypatch.setattr(trial, "_tried", set())
        driver.gpu.cache_clear()

    forget()
    yield forget
    driver.gpu.cache_clear()


def _moved(gpu, x):
    """Move an array to the device, with its broadcast axes and with gaps between its entries."""
    if gpu.name == "cupy" and sys.modules["cupy"].ndarray is stand_in.ndarray:  # with any strides
        return stand_in.ndarray(np.require(x, requirements=["ALIGNED"]), stand_in.Device(1))
    stored = x[tuple(slice(None) if stride else slice(1) for stride in x.strides)]
    moved = gpu.array(np.stack([stored, np.full_like(stored, np.nan)], axis=-1), x.dtype)
    return backend(moved).broadcast(moved[..., 0], x.shape)


def in_form(gpu, form, chain):
    """Run a chain of NumPy arrays on the device, in one form of the kernel."""

    @caller
    def run(chain):
        kernel = backend(chain.start).cuda_kernel(chain.start)._replace(form=form)
        if isinstance(chain, LqChain):
            return kernel_calls.lq_on_cuda(chain, kernel)
        return kernel_calls.solve_on_cuda(chain, kernel)

    found = run(tree_map(lambda x: _moved(gpu, x), chain))
    assert found is not None, "the kernel has declined or failed"
    return tree_map(gpu.numpy, found)
