"""The array calls and host reads of the GPU route: counted on the stand-in for CuPy, not timed."""

import dataclasses

from support import stand_in
from support.backends import on_the_stand_in

import singular_kalman as sk

from .report import header, row, run_tables
from .workloads import WORKLOADS, Workload, require_agreement


def tasks(workload):
    def smoothing(model, y):
        result = sk.smooth(model, y)
        return result.mean, None if workload.means_only else result.cov

    return sk.log_likelihood, smoothing


def counted(workload):
    """Return the calls and reads of each task, on a new model, whose preparation is included."""
    case, be, cells = workload.case(), on_the_stand_in(), []
    for task in tasks(workload):
        model, y = case.ready(be)
        stand_in.counts.clear()
        found = task(model, y)
        cells.append(f"{stand_in.counts['calls']:,} ({stand_in.counts['reads']})")
        require_agreement("cupy", found, task(case.model(), case.y), be.numpy)
    return cells


def lengths():
    header("workload", "T", "likelihood", "at 4 T", "smoothing", "at 4 T")
    for name, workload in WORKLOADS.items():
        own, longer = (counted(dataclasses.replace(workload, T=k * workload.T)) for k in (1, 4))
        row(name, f"{workload.T:,}", own[0], longer[0], own[1], longer[1])


def states():
    header("states, with gaps", *(f"{task}, T = {T:,}" for T in (1000, 16_000) for task in "LS"))
    for n in (2, 4, 8, 10, 11, 12, 13, 16, 24, 32):
        both = (counted(Workload(T, (n, 1, 1), missing=0.05)) for T in (1000, 16_000))
        row(n, *(cell for cells in both for cell in cells))


if __name__ == "__main__":
    run_tables(lengths, states)
