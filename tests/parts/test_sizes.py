"""The guards of the parts count about what building them takes."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg

from singular_kalman import free, parts
from singular_kalman.parts import _checks

TABLE = np.random.default_rng(0).normal(size=(200, 60))

BUILDS = {
    "period=201": lambda: parts.seasonal(201, 1.0),
    "harmonics=100": lambda: parts.seasonal(365.25, 1.0, harmonics=100),
    "differences=200": lambda: parts.arima(differences=200),
    "period=150": lambda: parts.arima(seasonal_ma=0.5, period=150),
    "ar of length 150": lambda: parts.arima(free(150)),
    "ma of length 150": lambda: parts.coloured_noise(parts.noise(1.0), (), 1.0, ma=free(150)),
    "coefficients of shape": lambda: parts.var(np.zeros((50, 3, 3)), np.eye(3)),
    "inputs of shape": lambda: parts.regression(TABLE.T[:3]),
    "std of shape": lambda: parts.error_bars(TABLE**2),
    "order=40": lambda: parts.integrated_wiener(40, [0, 1]),
    "at 2,000 times": lambda: parts.matern(3.5, 9 * np.arange(2000)),
    "drift of shape": lambda: parts.continuous(-np.eye(20), np.eye(20), [0, 1]),
    "weights of length 200": lambda: parts.aggregate(parts.level(1.0), weights=np.ones(200)),
    "at 200 steps": lambda: parts.aggregate(parts.regression(TABLE[:, 0]), 30),
    "steps adding up to 600": lambda: parts.aggregate(parts.seasonal(15), [300, 300]),
    "count=40": lambda: parts.factors(TABLE, 40),
}


@pytest.mark.parametrize("cause", BUILDS)
def test_a_guard_names_its_cause_and_counts_the_peak(monkeypatch, cause):
    counted = []
    monkeypatch.setattr(_checks, "SURELY_FITS", 0)
    monkeypatch.setattr(
        _checks, "require_bytes", lambda what, size, _: counted.append((size, what))
    )
    BUILDS[cause]()  # It may import modules.
    tracemalloc.start()
    try:
        BUILDS[cause]()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    size, what = max(counted)
    assert cause in what
    assert 0.8 * peak < size < 2 * peak


def test_an_order_beyond_the_range_of_floats_is_refused():
    with pytest.raises(ValueError, match="order must be at most 170"):
        parts.integrated_wiener(171, [0, 1])
    with pytest.raises(ValueError, match="nu must be low enough"):
        parts.matern(79.5, [0, 1])


def test_an_equation_may_have_many_states():
    drift = np.eye(140, k=1) - 2 * np.eye(140)
    found = parts.continuous(drift, np.ones((140, 1)), [0, 0.1]).transition.matrix[0]
    np.testing.assert_allclose(found, scipy.linalg.expm(0.1 * drift), atol=1e-14)


def test_a_fit_of_too_many_parameters_is_refused():
    family = parts.regression(np.ones((3, 20_000)), coefficients=free(20_000))
    with pytest.raises(MemoryError, match="20,000 free parameters"):
        (family + parts.level(1.0)).fit([1.0, 2.0, 3.0])
