"""Hold random hard models to 260-digit arithmetic, and count the verdicts: `nox -s trials`."""

import argparse
import collections
import concurrent.futures
import functools
import multiprocessing
import os
import sys

from support.backends import NAMES, load
from support.hard_models import CAUSES, draw, verdict


def judge(seed, backend, method):
    trial = draw(seed)
    return trial.traits, *verdict(trial, load(backend), method)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--backend", choices=NAMES, default="numpy")
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.models)
    job = functools.partial(judge, backend=options.backend, method=options.method)
    os.environ["OMP_NUM_THREADS"] = "1"  # the processes share the cores
    with concurrent.futures.ProcessPoolExecutor(None, multiprocessing.get_context("spawn")) as pool:
        outcomes = list(pool.map(job, seeds, chunksize=10))
    counts = collections.defaultdict(collections.Counter)
    for traits, found, _ in outcomes:
        for trait in ("all", *traits):
            counts[trait][found] += 1
    columns = ["right", "close", *CAUSES, "wrong"]
    print(
        "| models with | drawn |", " | ".join(columns), "|\n" + "| --- " * (len(columns) + 2) + "|"
    )
    for trait, row in sorted(counts.items()):
        print(f"| {trait} | {row.total()} |", " | ".join(str(row[x]) for x in columns), "|")
    for dtype in ("float64", "float32"):
        close = sorted(x for traits, found, x in outcomes if found == "close" and dtype in traits)
        print(f"Errors of the close ones in {dtype}:", *(f"{x:.0e}" for x in close))
    wrong = [seed for seed, (_, found, _) in zip(seeds, outcomes, strict=True) if found == "wrong"]
    sys.exit(f"Wrong at the seeds {wrong}" if wrong else 0)


if __name__ == "__main__":
    main()
