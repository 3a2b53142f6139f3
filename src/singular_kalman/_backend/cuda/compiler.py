"""Compiling the kernel with NVRTC, and keeping the result on disk.

NVRTC is NVIDIA's compiler library. Its result, a *cubin*, is machine code for one kind of GPU. A
file of the cache holds a checksum, and then a cubin.
"""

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
"""The package that holds the modules nvrtc and driver. Tests put a stand-in in its place."""

_HEADERS = ("gpu.h", "lq.h", "precision.h", "rotations.h", "solve.h")
"""The files of `kernel/lanes/` that the sources include. NVRTC is handed their text."""

_CHECKSUM_BYTES = hashlib.sha256().digest_size

_NAME_LENGTH = 32
"""A file of the cache is named by so many hexadecimal digits of a hash."""

_LONGEST_LOG = 400
"""An error quotes at most so many characters of the compiler's log."""


def call(function: Any, *arguments: Any) -> Any:
    """Call a function of cuda-bindings, which returns a status and then any results.

    A failure raises. Otherwise this returns the one result, or a list of all.
    """
    status, *results = function(*arguments)
    if status != 0:
        raise RuntimeError(f"{function.__name__} has failed with {status.name}")
    if len(results) == 1:
        return results[0]
    return results


def bindings(name: str) -> Any:
    """Import the module "nvrtc" or "driver" of cuda-bindings."""
    return importlib.import_module(f"{_BINDINGS}.{name}")


@functools.cache
def _text(name: str) -> bytes:
    """Return the content of a file of `kernel/lanes/`."""
    kernel = importlib.resources.files("singular_kalman._backend.kernel")
    return (kernel / "lanes" / name).read_bytes()


def _compile(source: str, options: list[bytes]) -> bytes:
    """Return the cubin for the source file of this name."""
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
            log_text = log.rstrip(b"\0").decode(errors="replace")
            excerpt = textwrap.shorten(log_text, width=_LONGEST_LOG)
            raise RuntimeError(f"NVRTC could not compile {source}: {excerpt}")
        cubin = bytearray(call(nvrtc.nvrtcGetCUBINSize, program))
        call(nvrtc.nvrtcGetCUBIN, program, cubin)
        return bytes(cubin)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _cache_path(source: str, options: list[bytes]) -> pathlib.Path:
    """Name a file after all that its cubin depends on, so that none is ever out of date."""
    folder = os.environ.get("SINGULAR_KALMAN_CACHE") or "~/.cache/singular-kalman"
    version = call(bindings("nvrtc").nvrtcVersion)
    recipe = repr((version, options, [_text(name) for name in (source, *_HEADERS)]))
    digest = hashlib.sha256(recipe.encode()).hexdigest()
    return pathlib.Path(os.path.expanduser(folder), f"{digest[:_NAME_LENGTH]}.kernel")


def _read(path: pathlib.Path) -> bytes | None:
    """Return the cubin in a file if the file is whole. The driver may crash on a damaged one."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum = content[:_CHECKSUM_BYTES]
    cubin = content[_CHECKSUM_BYTES:]
    if hashlib.sha256(cubin).digest() != checksum:
        return None
    return cubin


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
    """Return the cubin for a file of `kernel/lanes/`, for a GPU such as "sm_90"."""
    # The source writes out each fused multiply-add, so that all its forms give the same bits.
    flags = [f"--gpu-architecture={architecture}", "--fmad=false", "--std=c++17"]
    flags += [f"-D{macro}" for macro in macros]
    options = [flag.encode() for flag in flags]
    path = _cache_path(source, options)
    cubin = _read(path)
    if cubin is None:
        cubin = _compile(source, options)
        _write(path, cubin)
    return cubin
