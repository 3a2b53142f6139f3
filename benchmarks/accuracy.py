"""Hard models through this library and its peers, against exact answers.

A cell is log₁₀ of the worst error among the log-likelihood per step, the smoothed means and
the smoothed covariances, the last two in units of each state's spread. Each peer gets the
best of its settings, and of jitter from none to 1e-6 on the noise covariances.
"""

import warnings

import numpy as np
from support.backends import load
from support.cases import arma_case, hilbert_case, plain_case, random_case, real_series, road_case
from support.exact import exact_answers

import singular_kalman as sk

from . import peers
from .report import header, row, run_tables
from .workloads import ours

JITTERS = (0, 1e-16, 1e-13, 1e-10, 1e-8, 1e-6)


def centred(case):
    return case.but(b=0 * case.b, d=0 * case.d).simulated(40)


def cases():
    wiener = sk.parts.integrated_wiener(4, [0, 0.01]).transition
    sunspots = real_series("sunspots")["SUNACTIVITY"].to_numpy()[:100, None] / 20
    return {
        "well conditioned, all sensors noisy": centred(random_case(4, 0, 2)),
        "one exact sensor": centred(random_case(4, 1, 1)),
        "ARMA(1,1) on sunspots": arma_case(1).but(y=sunspots),
        "prior variance 1e12": centred(random_case(4, 1, 1)).but(L0=1e6 * np.eye(4)),
        "units from 1e-6 to 1e6": centred(random_case(4, 1, 1)).in_units(
            np.logspace(-6, 6, 4), np.array([1e-6, 1e6])
        ),
        "Hilbert noise, n = 11": hilbert_case(11, 40),
        "integrated Wiener, order 4, no noise": plain_case(
            wiener.matrix[0], wiener.factor[0], np.eye(1, 5)
        ).simulated(40),
        "constraint that the dynamics preserve": road_case(40),
    }


def jittered(case, jitter):
    def add(factor):
        return np.linalg.qr(np.hstack([factor, jitter**0.5 * np.eye(len(factor))]).T, mode="r").T

    return (
        [case.but(F=add(case.F)), case.but(F=add(case.F), Q=add(case.Q), L0=add(case.L0))]
        if jitter
        else [case]
    )


def error(pair, exact, unit):
    try:
        value, (mean, cov) = pair[0](), pair[1]()
    except (ValueError, ArithmeticError, NotImplementedError):
        return np.inf
    errors = [
        abs(value - exact.log_likelihood) / len(mean),
        np.abs((np.asarray(mean) - exact.smoothed.mean) / unit).max(),
        np.abs((np.asarray(cov) - exact.smoothed.cov) / np.outer(unit, unit)).max(),
    ]
    return np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf)


def beside_the_peers():
    load("jax")
    libraries = {
        "statsmodels": lambda case: peers.statsmodels(case, tolerances=(1e-19, 0)),
        "dynamax": peers.dynamax,
        "cuthbert": peers.cuthbert,
        "pykalman": peers.pykalman,
    }
    header("model", "singular-kalman", *libraries)
    for name, case in cases().items():
        exact = exact_answers(case)
        unit, cells = np.median(exact.predicted.std, axis=0), []
        cells.append((error(ours(case, "numpy"), exact, unit), 0))
        for library in libraries.values():
            tries = [
                (pair, j)
                for j in JITTERS
                for c in jittered(case, j)
                for pair in library(c).values()
            ]
            found = [(error(pair, exact, unit), jitter) for pair, jitter in tries]
            plain = min(x for x in found if not x[1])
            cells.append(plain if plain[0] <= 3 * min(found)[0] else min(found))
        row(
            name,
            *(
                "fails" if e == np.inf else f"{np.log10(e):.1f}" + " (jitter)" * bool(j)
                for e, j in cells
            ),
        )


def single_precision():
    """Compare float32 with float64 on PyTorch, which computes every step in float32."""
    level = plain_case([[1]], [[1]], [[1]], [[1]]).simulated(1000)
    chosen = {
        "stable model, 100,000 steps": random_case(4, 1, 1, T=100_000),
        "local level, prior variance 1e8": level.but(L0=np.array([[1e4]])),
        "4 states, prior variance 1e8": random_case(4, 1, 1, T=1000).but(L0=1e4 * np.eye(4)),
        "local level, data near 1e5": level.but(m0=level.m0 + 1e5, y=level.y + 1e5),
    }
    header("float32 against float64", "log-likelihood a step", "means", "standard deviations")
    for name, case in chosen.items():
        single = sk.smooth(*case.ready(load("torch"), dtype=np.float32))
        double = sk.smooth(case.model(), case.y)
        unit = double.std.max(axis=0)
        errors = [
            abs(float(single.log_likelihood) - double.log_likelihood) / len(case.y),
            np.abs((single.mean.numpy() - double.mean) / unit).max(),
            np.abs((single.std.numpy() - double.std) / unit).max(),
        ]
        row(name, *(f"{np.log10(e):.1f}" for e in errors))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_tables(single_precision, beside_the_peers)
