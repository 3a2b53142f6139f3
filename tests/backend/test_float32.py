"""Single precision, against the float64 answer."""

import numpy as np
import pytest
from support.cases import plain_case, random_case, road_case

import singular_kalman as sk

CASES = {
    "100,000 steps": (
        lambda: random_case(n=4, T=2).but(y=np.random.default_rng(0).normal(size=(100_000, 2))),
        2e-5,
    ),
    "vague prior": (
        lambda: plain_case([[1]], [[1]], [[1]], [[1]]).simulated(100).but(L0=np.array([[1e4]])),
        1e-5,
    ),
    "repeats": (lambda: road_case(12), 1e-4),
}


@pytest.mark.parametrize("name", CASES)
def test_float32_stays_close_to_float64(be, name):
    case, tolerance = CASES[name][0](), CASES[name][1]
    single, double = sk.smooth(*case.ready(be, dtype=np.float32)), sk.smooth(case.model(), case.y)
    for x in (single.mean, single.std, single.cov, single.log_likelihood):
        assert be.numpy(x).dtype == np.float32
    unit = double.std.max(axis=0)
    be.close(single.mean, double.mean, tolerance, unit)
    be.close(single.std, double.std, tolerance, unit)
    be.close(single.log_likelihood, double.log_likelihood, tolerance, len(case.y))
