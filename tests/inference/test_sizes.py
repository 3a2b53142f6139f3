"""Calls that cannot fit are refused at once and by name, and those that fit are not."""

import math
import subprocess
import sys

import numpy as np
import pytest
from support.peaks import peak_of, set_room

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._inference import sizes


def rotating(n, m=1, *, put=np.asarray, diffuse=False, settles=True, correlation=0.0):
    """Return a model whose states turn. Unless it `settles`, they have no noise."""
    rng = np.random.default_rng(n)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    move = sk.Conditional(put(turn))
    if settles:
        move = sk.Conditional(put(0.7 * turn), cov=put(np.eye(n)))
    start = sk.Gaussian(put(np.zeros(n)), cov=put(np.eye(n)), diffuse=diffuse)
    sensors = sk.Conditional(put(rng.normal(size=(m, n))), cov=put(np.eye(m) + correlation))
    return sk.Model(start, move, sensors)


def data(*shape, gaps=0.0):
    rng = np.random.default_rng(1)
    return np.where(rng.random(shape) < gaps, np.nan, rng.normal(size=shape))


def swinging(put=np.asarray):
    start = sk.Gaussian(put(np.zeros(3)), cov=put(np.eye(3)))
    move = sk.Nonlinear(lambda x: x / (1 + x * x), cov=put(np.eye(3)))
    return sk.Model(start, move, sk.Conditional(put(np.ones((1, 3))), cov=put(np.eye(1))))


def with_one_gap(y):
    y[100] = np.nan
    return y


CALLS = {
    "filter": lambda: sk.filter(rotating(8), data(20_000, 1)),
    "diffuse filter": lambda: sk.filter(rotating(8, diffuse=True), data(5000, 1)),
    "diffuse smoother": lambda: sk.smooth(rotating(8, diffuse=True), data(30_000, 1)),
    "one gap": lambda: sk.smooth(rotating(8), with_one_gap(data(40_000, 1))),
    "own gaps": lambda: sk.smooth(rotating(5), data(40, 100, 1, gaps=0.1)),
    "independent sensors": lambda: sk.smooth(rotating(2, 60), data(2000, 60)),
    "correlated sensors": lambda: sk.filter(
        rotating(2, 30, correlation=0.3), data(500, 30, gaps=0.1)
    ),
    "regression": lambda: sk.log_likelihood(
        parts.regression(data(800, 20), variance=0.1) + parts.noise(1.0), data(800, 1)
    ),
    "long season": lambda: sk.log_likelihood(parts.seasonal(80) + parts.noise(1.0), data(130, 1)),
    "gradient": lambda: sk.log_likelihood_gradient(rotating(2, 30), data(500, 30, gaps=0.1)),
    "forecast": lambda: sk.forecast(rotating(12), data(5, 1), 4000),
    "batch of forecasts": lambda: sk.forecast(rotating(4), data(30, 9, 1, gaps=0.2), 500),
    "draws": lambda: sk.forecast(rotating(3), data(5, 1), 50).sample(0, 500),
    "posterior draws": lambda: sk.smooth(rotating(3), data(50, 1)).sample(0, 500),
    "simulate": lambda: sk.simulate(rotating(4, 3), 20_000, 0),
    "predicted": lambda: sk.filter(rotating(8), data(2000, 1)).predicted,
    "chain": lambda: sk.smooth(rotating(8), data(2000, 1)).chain,
    "process noise": lambda: sk.smooth(rotating(5), data(1500, 1, gaps=0.2)).disturbances.process,
    "lag": lambda: sk.Stream(rotating(6), lag=3000).extend(data(9, 1)).extend(data(9, 1)),
    "lag of a diffuse batch": lambda: sk.Stream(rotating(4, diffuse=True), lag=500).extend(
        data(10, 9, 1)
    ),
    "stream of sensors": lambda: sk.Stream(rotating(2, 150)).extend(data(40, 150)),
    "nonlinear": lambda: sk.filter(swinging(), data(60, 60, 1)),
    "mode": lambda: sk.mode(swinging(), data(20, 20, 1) / 10),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.only("numpy")
@pytest.mark.kernel
def test_the_count_lies_a_little_below_the_peak(monkeypatch, name):
    monkeypatch.setattr(sizes, "SURELY_FITS", 0)
    peak = peak_of(CALLS[name])
    set_room(monkeypatch, 1.1 * peak)
    CALLS[name]()
    set_room(monkeypatch, peak / 5)
    with pytest.raises(MemoryError, match="needs at least"):
        CALLS[name]()


@pytest.mark.parametrize("steps", [10**11, 10**400], ids=["large", "beyond floats"])
def test_a_horizon_is_refused_by_name(be, steps):
    y = be.array(data(6, 1))
    for model in (rotating(3, put=be.array), swinging(be.array)):
        with pytest.raises(MemoryError, match=r"^A forecast of steps=10.*fewer steps\.$"):
            sk.forecast(model, y, steps)
        with pytest.raises(MemoryError, match=r"^simulate with T=10"):
            sk.simulate(model, steps, 0)


def test_a_stream_refuses_a_lag_and_a_horizon_by_name(be, monkeypatch):
    model = rotating(3, put=be.array)
    with pytest.raises(MemoryError, match=r"^A stream with lag=100,000,000,000 .*Lower lag"):
        sk.Stream(model, lag=10**11)
    with pytest.raises(MemoryError, match=r"^A forecast of steps=100,000,000,000 "):
        sk.Stream(model).extend(be.array(data(2, 1))).forecast(10**11)

    # The batch shows only with the first data.
    set_room(monkeypatch, 10**6)
    stream = sk.Stream(model, lag=1000)
    with pytest.raises(MemoryError, match="lag=1,000 "):
        stream.update(be.array(data(50, 1)))


def test_a_horizon_is_refused_before_dates_are_continued():
    import pandas as pd

    y = pd.Series(data(6), pd.date_range("2024-03-01", periods=6))
    model = parts.integrated_wiener(1, None, 1.0, unit="D") + parts.noise(1.0)
    with pytest.raises(MemoryError, match="steps=100,000,000,000 "):
        sk.forecast(model, y, 10**11)


def test_the_shape_of_a_sample_is_refused_by_name(be):
    model = rotating(2, put=be.array)
    y = be.array(data(6, 1))
    for result in (sk.smooth(model, y), sk.forecast(model, y, 3)):
        with pytest.raises(MemoryError, match=r"shape=\(1000000, 10000000\)"):
            result.sample(0, (10**6, 10**7))


@pytest.mark.parametrize("call", [sk.filter, sk.smooth, sk.log_likelihood_gradient])
@pytest.mark.only("numpy", "torch", "cupy", "strict")
def test_covariances_that_never_settle_are_refused_on_the_way(be, monkeypatch, impatient, call):
    y = be.array(data(3000, 1))
    monkeypatch.setattr(sizes, "SURELY_FITS", 0)
    set_room(monkeypatch, 8 * 3000 * 100)
    settling = rotating(12, put=be.array)
    be.close(call(settling, y).log_likelihood, be.numpy(sk.log_likelihood(settling, y)), 1e-8)
    with pytest.raises(MemoryError, match=r"not settled after [\d,]+ of the 3,000 steps"):
        call(rotating(12, put=be.array, settles=False), y)


def test_memory_limit_bounds_the_result_and_may_lift_the_room(be, monkeypatch):
    model = rotating(6, put=be.array)
    y = be.array(data(400, 1))
    size = 8 * 400 * (6 + 1)
    assert sk.smooth(model, y, memory_limit=size).mean.shape == (400, 6)
    with pytest.raises(MemoryError, match=r"^The result of smooth.*memory_limit"):
        sk.smooth(model, y, memory_limit=size - 1)

    set_room(monkeypatch, size)
    with pytest.raises(MemoryError, match=r"^smooth of 400 steps \(states=6, sensors=1\)"):
        sk.smooth(model, y, memory_limit=size)
    assert sk.smooth(model, y, memory_limit=math.inf).cov.shape == (400, 6, 6)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.only("numpy")
def test_a_limit_on_the_address_space_counts():
    code = """
import resource, singular_kalman as sk
model = sk.parts.trend(1.0, 0.1) + sk.parts.noise(1.0)
sk.forecast(model, [1.0, 2.0, 4.0], 200_000)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
sk.forecast(model, [1.0, 2.0, 4.0], 200_000)
sk.forecast(model, [1.0, 2.0, 4.0], 5_000_000)
"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "MemoryError: A forecast of steps=5,000,000 needs" in said
