"""Loading and launching the kernel, through CUDA's driver.

CuPy and PyTorch both work in each device's *primary* context. It is made current around each call
and then taken back, so that neither the calling thread nor its current device matters.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Iterator
from typing import Any

from .compiler import bindings, call, compiled_for
from .forms import Launch


class Gpu:
    """One device, and the forms of the kernel that have been loaded onto it."""

    def __init__(self, ordinal: int) -> None:
        driver = bindings("driver")
        call(driver.cuInit, 0)
        device = call(driver.cuDeviceGet, ordinal)

        def capability(part: str) -> int:
            name = f"CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_{part}"
            attribute = getattr(driver.CUdevice_attribute, name)
            return int(call(driver.cuDeviceGetAttribute, attribute, device))

        self._driver = driver
        self._architecture = f"sm_{capability('MAJOR')}{capability('MINOR')}"
        self._context = call(driver.cuDevicePrimaryCtxRetain, device)
        self._functions: dict[tuple[str, tuple[str, ...]], Any] = {}
        """Each loaded function, by its source file and the macros that it was compiled with."""

    @contextlib.contextmanager
    def _context_made_current(self) -> Iterator[None]:
        call(self._driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            self._driver.cuCtxPopCurrent()

    def _function(self, launch: Launch) -> Any:
        """Return the driver's handle of a launch's function, which is loaded at its first use."""
        key = (launch.source, launch.macros)
        if key not in self._functions:
            cubin = compiled_for(self._architecture, launch.source, launch.macros)
            module = call(self._driver.cuModuleLoadData, cubin)
            self._functions[key] = call(self._driver.cuModuleGetFunction, module, b"chain")
        return self._functions[key]

    def enqueue(self, launch: Launch, job: bytes, stream: int) -> None:
        """Queue the kernel on a stream. The driver copies the job before this returns."""
        # The driver takes an array of pointers, one to each of the kernel's arguments.
        argument = ctypes.create_string_buffer(job)
        arguments = (ctypes.c_void_p * 1)(ctypes.addressof(argument))
        grid = (launch.blocks, 1, 1)
        block = (launch.threads, 1, 1)
        with self._context_made_current():
            call(
                self._driver.cuLaunchKernel,
                self._function(launch),
                *grid,
                *block,
                launch.shared_bytes,
                self._driver.CUstream(stream),
                ctypes.addressof(arguments),
                0,  # no extra options
            )


@functools.cache
def gpu(ordinal: int) -> Gpu:
    """Return the process's one `Gpu` for a device."""
    return Gpu(ordinal)
