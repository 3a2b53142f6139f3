"""How time and memory grow with the series and with the number of sensors."""

import dataclasses
import functools
import tracemalloc

import numpy as np
from support.cases import FACTOR_FIELDS, factor_panel

import singular_kalman as sk
from singular_kalman import parts

from .report import best_times, header, row, run_tables
from .workloads import WORKLOADS, Workload, ours


def peak(function):
    """Return the most memory that a call holds at once, in MiB."""
    tracemalloc.start()
    function()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / 2**20


def million_steps():
    header("1,000,000 steps, n = 8, m = 4", "seconds", "peak MiB", "3 × y + 200 MiB")
    for label, missing in (
        ("complete", 0),
        ("a gap every 10,000 steps or so", 2.5e-5),
        ("5% missing", 0.05),
    ):
        case = Workload(1_000_000, (8, 2, 2), missing=missing).case()
        call = functools.partial(sk.log_likelihood, case.model(), case.y)
        row(label, *best_times(call, rounds=2), peak(call), 3 * case.y.nbytes / 2**20 + 200)


def ten_times_longer():
    header("at 10 × T", "likelihood: time", "memory", "smoothing: time", "memory")
    for name, workload in WORKLOADS.items():
        reduce, cells = "before" if workload.varying else None, []
        sizes = (workload, dataclasses.replace(workload, T=10 * workload.T))
        for short, long in zip(
            *(ours(w.case(), "numpy", w.means_only, reduce) for w in sizes), strict=True
        ):
            times = best_times(short, long, rounds=3, budget=10)
            cells += [times[1] / times[0], peak(long) / peak(short)]
        row(name, *cells)


def many_sensors():
    header("sensors (n = 5, T = 10,000)", "µs a step", "with 5% missing")
    for m in (50, 200, 800):
        cells = []
        for missing in (0, 0.05):
            case = Workload(10_000, (5, 0, m), missing=missing).case()
            reduced = sk.reduce(case.but(F=np.diag(np.linspace(0.5, 2, m))).model())
            cells.append(100 * best_times(functools.partial(sk.log_likelihood, reduced, case.y))[0])
        row(m, *cells)


def em_iterations():
    """An iteration's time is a tenth of what ten more add to a call."""
    header("series", "steps", "ms an iteration", "growth", "peak MiB", "growth", "m × m MiB")
    for m, T in ((100, 200), (400, 400)):
        first = None
        for series, steps in ((m, T), (10 * m, T), (m, 10 * T)):
            y = factor_panel(steps, series).y
            model, options = parts.factors(y, 4), dict(learn=FACTOR_FIELDS, tolerance=0)
            one, more = (
                functools.partial(sk.em, model, y, max_iterations=k, progress=False, **options)
                for k in (1, 11)
            )
            found = 100 * np.diff(best_times(one, more, rounds=3, budget=20))[0], peak(more)
            first = first or found
            cells = (x for now, then in zip(found, first, strict=True) for x in (now, now / then))
            row(f"{series:,}", f"{steps:,}", *cells, 8 * series**2 / 2**20)


if __name__ == "__main__":
    run_tables(million_steps, many_sensors, ten_times_longer, em_iterations)
