"""The array calls and host reads of the GPU route, counted on the stand-in for CuPy.

With `--gpu`, the same calls are timed on a real device instead, in milliseconds.
"""

import dataclasses
from unittest import mock

from support import stand_in
from support.backends import load, on_the_stand_in

import singular_kalman as sk
from singular_kalman._backend.cuda import switch

from .report import GPU, best_times, header, row, run_tables
from .workloads import WORKLOADS, Workload, require_agreement


def tasks(workload):
    def smoothing(model, y):
        result = sk.smooth(model, y)
        return result.mean, None if workload.means_only else result.cov

    return sk.log_likelihood, smoothing


def measured(workload):
    """Return the calls and reads of each task, on a new model, whose preparation is included."""
    case, be = workload.case(), load("cupy", gpu=True) if GPU else on_the_stand_in()
    moved = case.on(be)
    sk.uses_kernel(moved.y)  # so that the kernel's trial is not counted

    def cell(task):
        model = moved.model()
        stand_in.counts.clear()
        found, counts = task(model, moved.y), stand_in.counts.copy()
        require_agreement("cupy", found, task(case.model(), case.y), be.numpy)
        if GPU:
            return 1000 * best_times(lambda: be.wait(task(moved.model(), moved.y)))[0]
        return f"{counts['calls']:,} ({counts['reads']})"

    return [cell(task) for task in tasks(workload)]


def without_the_kernel(workload):
    with mock.patch.object(switch, "_on", False):
        return measured(workload)


def lengths():
    header("workload", "T", "task", "with the kernel", "at 4 T", "without the kernel")
    for name, workload in WORKLOADS.items():
        longer = dataclasses.replace(workload, T=4 * workload.T)
        columns = measured(workload), measured(longer), without_the_kernel(workload)
        for task, *cells in zip(("likelihood", "smoothing"), *columns, strict=True):
            row(name, f"{workload.T:,}", task, *cells)


def states():
    header("states", "likelihood, T = 1,000", "smoothing", "likelihood, T = 16,000", "smoothing")
    for n in (2, 8, 16, 32, 64):
        both = (measured(Workload(T, (n, 1, 1), missing=0.05)) for T in (1000, 16_000))
        row(n, *(cell for cells in both for cell in cells))


if __name__ == "__main__":
    run_tables(lengths, states)
