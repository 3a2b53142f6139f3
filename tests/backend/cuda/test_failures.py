"""The CUDA kernel's cache, and what becomes of a call where the kernel fails."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from support import stand_in
from support.cases import random_case
from support.exact import exact_answers

import singular_kalman as sk
from singular_kalman._backend import backend
from singular_kalman._backend.cuda import compiler
from singular_kalman._backend.cuda.compiler import compiled_for

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("stand_ins", "first_use")]

CUresult = stand_in.driver.CUresult


def require_right_answers_and_one_warning(gpu, words):
    case = random_case().with_gaps()
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = sk.smooth(*case.ready(gpu))
        sk.filter(*case.ready(gpu, dtype=np.float32))
        assert sk.uses_kernel(found.mean) is False
    gpu.close(found.mean, exact_answers(case).smoothed.mean)
    (warning,) = caught
    assert words in str(warning.message)
    assert "SINGULAR_KALMAN_CUDA=0" in str(warning.message)
    assert warning.filename == __file__
    assert not stand_in.driver.contexts.devices


def with_other_source(monkeypatch, old, new):
    real = compiler._text
    monkeypatch.setattr(compiler, "_text", lambda name: real(name).replace(old, new))


@pytest.mark.parametrize("module", [stand_in.driver.__name__, stand_in.nvrtc.__name__])
def test_without_cuda_bindings(gpu, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    require_right_answers_and_one_warning(gpu, "`cuda13` or `cuda12` extra")


def test_the_warning_can_be_made_an_error(gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, stand_in.driver.__name__, None)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="CUDA"):
        sk.uses_kernel(gpu.array(0.0))


def test_without_nvrtc(gpu, monkeypatch):
    def missing():
        raise RuntimeError('Failure finding "libnvrtc.so"')

    monkeypatch.setattr(stand_in.nvrtc, "nvrtcVersion", missing)
    require_right_answers_and_one_warning(gpu, "libnvrtc.so")


def test_where_the_source_does_not_compile(gpu, monkeypatch):
    with_other_source(monkeypatch, b"void barrier()", b"voit barrier()")
    require_right_answers_and_one_warning(gpu, "voit")


@pytest.mark.parametrize("function", ["cuInit", "cuModuleLoadData", "cuLaunchKernel"])
def test_where_the_driver_refuses(gpu, monkeypatch, function):
    monkeypatch.setattr(stand_in.driver, function, lambda *_: (CUresult.CUDA_ERROR_INVALID_VALUE,))
    require_right_answers_and_one_warning(gpu, "CUDA_ERROR_INVALID_VALUE")


def test_where_a_launch_fails_only_when_its_result_is_read(gpu, monkeypatch):
    def fault(ops, x):
        raise RuntimeError("an illegal memory access was encountered")

    y = gpu.array(0.0)
    monkeypatch.setattr(type(backend(y)), "to_numpy", fault)
    with pytest.warns(RuntimeWarning, match="illegal memory access.*SINGULAR_KALMAN_CUDA=0"):
        assert not sk.uses_kernel(y)


def test_where_a_launch_fails_after_the_trial(gpu, monkeypatch):
    assert sk.uses_kernel(gpu.array(0.0))
    failure = (CUresult.CUDA_ERROR_INVALID_VALUE,)
    monkeypatch.setattr(stand_in.driver, "cuLaunchKernel", lambda *_: failure)
    require_right_answers_and_one_warning(gpu, "CUDA_ERROR_INVALID_VALUE")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"splat(0.375)", b"splat(1.375)"),
        (b"get(&at->N, t, r, j - first_extra)", b"splat(1)"),
        (b"blockIdx.x * blockDim.x + threadIdx.x", b"threadIdx.x"),
    ],
    ids=["a few digits", "single decompositions", "the second warp of the thread form"],
)
def test_where_the_kernel_is_wrong(gpu, monkeypatch, old, new):
    with_other_source(monkeypatch, old, new)
    require_right_answers_and_one_warning(gpu, "a fault of this library")


FAULTS_OF_CHAINS_ALONE = [
    pytest.param(b"i - m, entry);", b"i - m, 2 * entry);", "the LQ chain for 2 series", id="lq"),
    pytest.param(b"get(matrix, t, i, j)", b"get(matrix, 0, i, j)", "the solve chain", id="solve"),
    pytest.param(
        b"i - m, entry);",
        b"i - m, entry\n#ifdef THREAD_FORM\n* 2\n#endif\n);",
        "the LQ chain for 33 series",
        id="thread form",
    ),
]


@pytest.mark.parametrize(("old", "new", "words"), FAULTS_OF_CHAINS_ALONE)
def test_where_only_a_chain_is_wrong(gpu, first_use, monkeypatch, old, new, words):
    """Single decompositions and solves pass their trial, so the chains' own trial must notice."""
    with_other_source(monkeypatch, old, new)
    require_right_answers_and_one_warning(gpu, words)

    first_use()
    with pytest.warns(RuntimeWarning, match=words):
        assert not sk.uses_kernel(gpu.array(0.0))


@pytest.mark.only("cupy")
@pytest.mark.parametrize("variable", ["SINGULAR_KALMAN_CUDA", "SINGULAR_KALMAN_KERNEL"])
def test_the_environment_turns_it_off_in_silence(be, variable):
    code = """
import singular_kalman as sk
from support import stand_in
y = stand_in.install().ones(3)
sk.smooth(sk.parts.level(1.0), y)
print(sk.uses_kernel(y), len(stand_in.driver.launches))
"""
    environment = os.environ | {variable: "0", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code]
    said = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert said.stdout.strip() == "False 0", said.stderr


# The cache


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """Start from an empty cache, and list what is compiled."""
    done = []

    def compile_(source, options):
        done.append(source)
        return b"machine code of " + b" ".join(options)

    monkeypatch.setenv("SINGULAR_KALMAN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiler, "_compile", compile_)
    return done


RECIPE = ("sm_90", "lq.cu", ("BITS=64",))


def test_a_later_process_compiles_nothing(gpu, first_use, monkeypatch):
    assert sk.uses_kernel(gpu.array(0.0))
    first_use()
    monkeypatch.delattr(stand_in.nvrtc, "nvrtcCreateProgram")
    assert sk.uses_kernel(gpu.array(0.0))


def test_nothing_stale_is_taken_from_the_cache(compilations, monkeypatch):
    assert compiled_for(*RECIPE) == compiled_for(*RECIPE)
    assert len(compilations) == 1
    compiled_for("sm_75", "lq.cu", ("BITS=64",))
    compiled_for("sm_90", "solve.cu", ("BITS=64",))
    compiled_for("sm_90", "lq.cu", ("BITS=32",))
    with_other_source(monkeypatch, b"0.375", b"0.376")
    compiled_for(*RECIPE)
    monkeypatch.setattr(stand_in.nvrtc, "nvrtcVersion", lambda: (0, 14, 0))
    compiled_for(*RECIPE)
    assert len(compilations) == 6


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"?"])
def test_a_damaged_file_is_replaced(compilations, tmp_path, damage):
    whole = compiled_for(*RECIPE)
    (file,) = (tmp_path / "cache").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert compiled_for(*RECIPE) == compiled_for(*RECIPE) == whole
    assert len(compilations) == 2
    assert list((tmp_path / "cache").iterdir()) == [file]


def test_a_cache_that_cannot_be_written_is_done_without(compilations, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    assert compiled_for(*RECIPE) == compiled_for(*RECIPE)
    assert len(compilations) == 2
