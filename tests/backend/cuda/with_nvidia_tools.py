"""The CUDA kernel with NVIDIA's own tools, as far as they work without a GPU: `nox -s cuda`."""

import importlib
import os
import subprocess
import sys

import pytest
from support import TESTS

from singular_kalman._backend.cuda import compiler, forms, jobs
from singular_kalman._backend.cuda.forms import LqSizes, SolveSizes, single_lq
from singular_kalman._backend.kernel.operands import LqOperands, SolveOperands

ARCHITECTURES = ["sm_75", "sm_90"]


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("SINGULAR_KALMAN_CACHE", str(tmp_path))


@pytest.fixture
def reports(monkeypatch):
    """Gives what the assembler says of each compilation."""
    nvrtc = importlib.import_module("cuda.bindings.nvrtc")
    real = nvrtc.nvrtcCompileProgram
    said = []

    def verbosely(program, count, options):
        outcome = real(program, count + 2, [*options, b"--ptxas-options=-v", b"--no-cache"])
        log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
        nvrtc.nvrtcGetProgramLog(program, log)
        said.append(log.decode())
        return outcome

    monkeypatch.setattr(nvrtc, "nvrtcCompileProgram", verbosely)
    return said


def require_clean_machine_code(architecture, launch, reports):
    cubin = compiler.compiled_for(architecture, launch.source, launch.macros)
    (report,) = reports
    assert cubin.startswith(b"\x7fELF")
    assert f"entry function 'chain' for '{architecture}'" in report
    assert " 0 bytes stack frame, 0 bytes spill stores" in report
    assert "warning" not in report


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("itemsize", [8, 4])
@pytest.mark.parametrize("sizes", [single_lq(1, 1), SolveSizes(n=1, m=1)], ids=["lq", "solve"])
def test_the_block_form_compiles(architecture, itemsize, sizes, reports):
    require_clean_machine_code(architecture, forms.block_form(sizes, itemsize, 1), reports)


def lq_sizes(m, k, masked=False, rotations=False):
    return LqSizes(m=m, k=k, q=m + k, has_G=True, masked=masked, rotations=rotations)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(
    ("itemsize", "sizes"),
    [
        (8, lq_sizes(2, 4, rotations=True)),
        (8, lq_sizes(2, 3, masked=True, rotations=True)),
        (8, lq_sizes(2, 0, masked=True)),
        (8, lq_sizes(14, 2)),
        (8, lq_sizes(12, 2, rotations=True)),
        (8, single_lq(4, 8)),
        (4, lq_sizes(1, 6, masked=True, rotations=True)),
        (8, SolveSizes(n=4, m=4)),
        (8, SolveSizes(n=0, m=8)),
        (4, SolveSizes(n=10, m=2)),
    ],
    ids=str,
)
def test_the_thread_form_compiles_into_registers_alone(architecture, itemsize, sizes, reports):
    assert forms.fits_a_thread(sizes, itemsize)
    require_clean_machine_code(architecture, forms.thread_form(sizes, itemsize, 1), reports)


def test_an_unknown_gpu_is_an_error_that_names_nvrtc():
    with pytest.raises(RuntimeError, match=r"NVRTC could not compile lq\.cu: .*arch"):
        compiler.compiled_for("sm_1", "lq.cu", ("BITS=64",))


@pytest.mark.parametrize(
    ("sizes", "operands"), [(single_lq(1, 1), LqOperands), (SolveSizes(1, 1), SolveOperands)]
)
def test_nvrtc_lays_a_job_out_as_it_is_packed(monkeypatch, sizes, operands):
    absent = dict.fromkeys(operands._fields)
    job = jobs.Job(sizes=sizes, shape=(), length=1, reverse=False, before=False, layouts=absent)
    widths = {"extent": 4 + jobs.AXES}
    widths |= dict.fromkeys(sizes._fields, 1) | dict.fromkeys(operands._fields, 4 + jobs.AXES)
    claims = [f"sizeof(Job) == {len(jobs.pack(job))}"]
    offset = 0
    for name, width in widths.items():
        claims.append(f"__INTADDR__(&((Job *)0)->{name}) == {offset}")
        offset += 8 * width
    checks = "".join(f'static_assert({claim}, "{claim}");' for claim in claims).encode()
    real = compiler._text
    source = sizes.source
    monkeypatch.setattr(compiler, "_text", lambda x: real(x) + (checks if x == source else b""))
    assert compiler.compiled_for("sm_90", source, ("BITS=64",))


LAUNCH = """
from singular_kalman._backend.cuda import driver, forms
launch = forms.block_form(forms.SolveSizes(n=40, m=2), itemsize=8, lanes=7)
driver.gpu(1).enqueue(launch, b"the job", stream=0x7F0000001234)
"""


def test_cuda_bindings_hands_a_launch_to_the_driver(tmp_path):
    """The real cuda-bindings and NVRTC, with a libcuda that only says what it is asked."""
    library = ["-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", tmp_path / "libcuda.so.1"]
    subprocess.run(["gcc", TESTS / "support/stand_in/libcuda.c", *library], check=True)
    environment = os.environ | {"LD_LIBRARY_PATH": str(tmp_path)}
    command = [sys.executable, "-c", LAUNCH]
    said = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert said.stdout.splitlines() == [
        "push the context of device 1",
        "load an ELF file",
        "find chain",
        "launch chain on 7 1 1 blocks of 64 1 1 threads, 672 bytes, stream 0x7f0000001234: the job",
        "pop",
    ], said.stderr
