"""A stand-in for `cuda.bindings.nvrtc`, which compiles the same text for the CPU, with g++.

Its "cubin" is a shared library, whose `launch` the stand-in for the driver calls.
"""

import dataclasses
import enum
import os
import pathlib
import shlex
import subprocess
import tempfile

HERE = pathlib.Path(__file__).parent


class nvrtcResult(enum.IntEnum):
    NVRTC_SUCCESS = 0
    NVRTC_ERROR_COMPILATION = 6


SUCCESS = nvrtcResult.NVRTC_SUCCESS


@dataclasses.dataclass
class Program:
    name: str
    files: dict
    log: bytes = b""
    cubin: bytes = b""


def nvrtcVersion():
    return SUCCESS, 0, 0


def nvrtcCreateProgram(source, name, count, headers, names):
    assert count == len(headers) == len(names)
    files = {x.decode(): text for x, text in zip([name, *names], [source, *headers], strict=True)}
    return SUCCESS, Program(name.decode(), files)


def nvrtcCompileProgram(program, count, options):
    assert count == len(options)
    assert b"--fmad=false" in options
    command = ["g++", "-std=c++17", "-shared", "-fPIC", "-O1", "-march=native", "-ffp-contract=off"]
    command += [x.decode() for x in options if x.startswith(b"-D")]
    command += shlex.split(os.environ.get("CXXFLAGS", ""))
    pieces = (HERE / "intrinsics.h", program.name, HERE / "launch.h")
    environment = {name: x for name, x in os.environ.items() if name != "LD_PRELOAD"}
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        for file, text in program.files.items():
            (folder / file).write_bytes(text)
        (folder / "all.cpp").write_text("".join(f'#include "{piece}"\n' for piece in pieces))
        command += ["all.cpp", "-o", "all.so"]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
        program.log = done.stderr + b"\0"
        if done.returncode:
            return (nvrtcResult.NVRTC_ERROR_COMPILATION,)
        program.cubin = (folder / "all.so").read_bytes()
    return (SUCCESS,)


def nvrtcGetProgramLogSize(program):
    return SUCCESS, len(program.log)


def nvrtcGetProgramLog(program, buffer):
    memoryview(buffer)[:] = program.log
    return (SUCCESS,)


def nvrtcGetCUBINSize(program):
    return SUCCESS, len(program.cubin)


def nvrtcGetCUBIN(program, buffer):
    memoryview(buffer)[:] = program.cubin
    return (SUCCESS,)


def nvrtcDestroyProgram(program):
    return (SUCCESS,)
