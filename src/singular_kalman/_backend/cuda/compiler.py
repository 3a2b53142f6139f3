"""Compiling the kernel with NVRTC, and keeping the result on disk."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib
import importlib.resources
import os
import pathlib
import textwrap
import uuid
from typing import Any

_BINDINGS = "cuda.bindings"

_HEADERS = ("gpu.h", "lq.h", "precision.h", "rotations.h", "solve.h")

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def call(function: Any, *arguments: Any) -> Any:
    """Call a function of cuda-bindings, which returns a status and then any results."""
    status, *results = function(*arguments)
    if status != 0:
        raise RuntimeError(f"{function.__name__} has failed with {status.name}")
    return results[0] if len(results) == 1 else results


def bindings(name: str) -> Any:
    """Import the module "nvrtc" or "driver" of cuda-bindings."""
    return importlib.import_module(f"{_BINDINGS}.{name}")


@functools.cache
def _text(name: str) -> bytes:
    kernel = importlib.resources.files("singular_kalman._backend.kernel")
    return (kernel / "lanes" / name).read_bytes()


def _compile(source: str, options: list[bytes]) -> bytes:
    nvrtc = bindings("nvrtc")
    texts = [_text(name) for name in _HEADERS]
    names = [name.encode() for name in _HEADERS]
    program = call(
        nvrtc.nvrtcCreateProgram, _text(source), source.encode(), len(names), texts, names
    )
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        if status != 0:
            log = bytearray(call(nvrtc.nvrtcGetProgramLogSize, program))
            call(nvrtc.nvrtcGetProgramLog, program, log)
            said = textwrap.shorten(log.rstrip(b"\0").decode(errors="replace"), width=400)
            raise RuntimeError(f"NVRTC could not compile {source}: {said}")
        cubin = bytearray(call(nvrtc.nvrtcGetCUBINSize, program))
        call(nvrtc.nvrtcGetCUBIN, program, cubin)
        return bytes(cubin)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _cache_path(source: str, options: list[bytes]) -> pathlib.Path:
    """Name a file after all that its content depends on."""
    folder = os.environ.get("SINGULAR_KALMAN_CACHE") or "~/.cache/singular-kalman"
    version = call(bindings("nvrtc").nvrtcVersion)
    recipe = repr((version, options, [_text(name) for name in (source, *_HEADERS)]))
    digest = hashlib.sha256(recipe.encode()).hexdigest()
    return pathlib.Path(os.path.expanduser(folder), f"{digest[:32]}.kernel")


def _read(path: pathlib.Path) -> bytes | None:
    """Return None unless the file is whole. The driver may crash on a damaged one."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum = content[:_CHECKSUM_BYTES]
    cubin = content[_CHECKSUM_BYTES:]
    return cubin if hashlib.sha256(cubin).digest() == checksum else None


def _write(path: pathlib.Path, cubin: bytes) -> None:
    """Write beside the target and rename, since other processes may be reading it."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):  # without a cache, the next process compiles again
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(hashlib.sha256(cubin).digest() + cubin)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def compiled_for(architecture: str, source: str, macros: tuple[str, ...]) -> bytes:
    """Return the machine code of a file of `lanes/`, for a GPU such as "sm_90"."""
    # The source writes out each fused multiply-add that it wants.
    flags = [f"--gpu-architecture={architecture}", "--fmad=false", "--std=c++17"]
    options = [flag.encode() for flag in (*flags, *(f"-D{macro}" for macro in macros))]
    path = _cache_path(source, options)
    cubin = _read(path)
    if cubin is None:
        cubin = _compile(source, options)
        _write(path, cubin)
    return cubin
