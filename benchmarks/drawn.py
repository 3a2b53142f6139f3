"""Fits drawn at random, each beside the fastest peer. `drawn_jobs.py` says how they are drawn.

The peers' estimates are scored by our likelihood, since each library reports another. Seed 0 is for
tuning, and the manual reports the default.
"""

import argparse
import collections
import math
import time
import warnings
from typing import NamedTuple

import numpy as np

import singular_kalman as sk

from .drawn_jobs import draw_job
from .report import header, row, state_threads

TIE = 1e-3
SECONDS_FOR_A_FIT = 0.3
MOST_RUNS = 3


class Outcome(NamedTuple):
    ratio: float
    """The fastest peer's time over ours."""
    lead: float
    """Our log-likelihood less that at the best peer's estimates."""


def least_time(call):
    """Return a call's result and its least time. A slow call is run only once."""
    times = []
    while len(times) < MOST_RUNS and sum(times) < SECONDS_FOR_A_FIT:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return result, min(times)


def run_peers(job):
    """Return the time and the log-likelihood of each peer that finds valid estimates."""
    found = {}
    for name, fit in job.peers.items():
        try:
            params, seconds = least_time(fit)
            found[name] = (seconds, float(sk.log_likelihood(job.family()(params), job.y)))
        except (ValueError, RuntimeError, IndexError):
            continue
    return found


def summarise(outcomes_by_group):
    header("fits", "count", "median ratio", "worst ratio", "best ratio", "higher", "lower")
    for group, outcomes in outcomes_by_group.items():
        ratios, leads = np.array(outcomes).T
        figures = (np.median(ratios), ratios.min(), ratios.max())
        row(group, len(outcomes), *figures, int(sum(leads > TIE)), int(sum(leads < -TIE)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    state_threads()

    outcomes = collections.defaultdict(list)
    header("job", "series", "model", "fastest peer", "its ms", "our ms", "ratio", "our lead")
    for number in range(arguments.jobs):
        job = draw_job(arguments.seed, number)
        warnings.simplefilter("ignore")  # which a peer's first import may have undone
        fit, ours = least_time(lambda job=job: job.family().fit(job.y, progress=False))
        peers = run_peers(job)
        if not peers:
            row(number, job.series, job.model, "all fail", "", 1e3 * ours, "", "")
            continue
        fastest = min(peers, key=peers.get)
        its = peers[fastest][0]
        best = max((value for _, value in peers.values() if value == value), default=-math.inf)
        outcome = Outcome(ratio=its / ours, lead=fit.log_likelihood - best)
        figures = (1e3 * its, 1e3 * ours, outcome.ratio, f"{outcome.lead:+.3f}")
        row(number, job.series, job.model, fastest, *figures)
        data = "with gaps" if np.isnan(job.y).any() else "without gaps"
        for group in (job.kind, data, "all"):
            outcomes[group].append(outcome)
    summarise(dict(sorted(outcomes.items(), key=lambda x: (x[0] == "all", "gaps" in x[0], x[0]))))


if __name__ == "__main__":
    main()
