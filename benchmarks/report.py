"""Timing, and printing Markdown tables."""

import sys
import time

import threadpoolctl

import singular_kalman as sk
from singular_kalman._backend import kernel

GPU = "--gpu" in sys.argv
"""Whether to time a real device, and fail without one."""


def best_times(*functions, rounds=5, budget=1.5, warm=False):
    """Return each function's least time in seconds, after a warm-up unless it had one.

    The functions take turns, so that a busy spell of the machine hits them alike. A slow one
    is run less often: until it has used its budget of seconds.
    """
    for function in () if warm else functions:
        function()
    times = [[] for _ in functions]
    for _ in range(rounds):
        for function, taken in zip(functions, times, strict=True):
            turn = time.perf_counter()
            while not taken or (sum(taken) < budget and time.perf_counter() - turn < 0.2):
                start = time.perf_counter()
                function()
                taken.append(time.perf_counter() - start)
    return [min(taken) for taken in times]


def figure(x):
    """Round to two or three significant digits."""
    return f"{x:,.0f}" if x >= 100 else f"{x:.3g}" if x >= 10 else f"{x:.2g}"


def state_threads():
    """Say how many threads the kernel, and each library that has been loaded, may use."""
    pools = {f"{x['internal_api']} {x['num_threads']}" for x in threadpoolctl.threadpool_info()}
    ours = f"kernel {kernel.threads()}" if sk.uses_kernel() else "no kernel"
    print(f"Threads: {', '.join([ours, *sorted(pools)])}")


def run_tables(*tables):
    """Print the tables that the command line names, or else all."""
    state_threads()
    for table in [table for table in tables if table.__name__ in sys.argv] or tables:
        table()


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print(
        "| " + " | ".join(figure(c) if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )
