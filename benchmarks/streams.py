"""What an update of a stream costs, with a read of its estimate, beside one of a constant model."""

import numpy as np
import pandas as pd

import singular_kalman as sk
from singular_kalman import parts

from .report import best_times, header, row, state_threads

STEPS = 1000
RNG = np.random.default_rng(0)
Y = RNG.normal(size=STEPS).cumsum()
TIMES = RNG.uniform(0.1, 1, STEPS).cumsum()
DATES = pd.Timestamp("2025-01-01") + pd.to_timedelta(TIMES, "h")
INPUTS = RNG.normal(size=(STEPS, 2))
NOISE = parts.noise(1.0)
TREND = parts.trend(0.1, 0.01) + NOISE


def updates(model, y=Y, lag=0, **at_each_step):
    readings = list(y)
    arguments = [{name: x[t] for name, x in at_each_step.items()} for t in range(STEPS)]

    def run():
        stream = sk.Stream(model, lag=lag)
        for reading, given in zip(readings, arguments, strict=True):
            stream = stream.update(reading, **given)
            mean = stream.lagged.mean if lag else stream.filtered.mean
        return mean

    return run


def extended_filter():
    def slope(x):
        return np.stack([1 + np.cos(x[..., :1]) / 2, 0 * x[..., :1]], axis=-1)

    sensor = sk.Nonlinear(lambda x: x[..., :1] + np.sin(x[..., :1]) / 2, jacobian=slope, cov=[[1]])
    return sk.Model(sk.Gaussian([0, 0], cov=np.eye(2)), TREND.transition, sensor)


def main():
    spline = parts.integrated_wiener(1, None) + NOISE
    dated = parts.integrated_wiener(1, None, unit="h") + NOISE
    spring = parts.continuous([[0, 1], [-1, -0.3]], [[0], [1]], None) + NOISE
    table = pd.DataFrame({"y": Y}, DATES)
    jobs = {
        "a constant trend": updates(TREND),
        "with `lag=20`": updates(TREND, lag=20),
        "with two `inputs=`": updates(TREND + parts.regression(INPUTS[:2]), inputs=INPUTS),
        "with a nonlinear sensor and its Jacobian": updates(extended_filter()),
        "with `transition=`": updates(TREND, transition=[TREND.transition] * STEPS),
        "a spline with `time=`": updates(spline, time=TIMES),
        "the same with dates": updates(dated, time=DATES),
        "the same with pandas rows": updates(dated, y=(row for _, row in table.iterrows())),
        "`continuous` with `time=`": updates(spring, time=TIMES),
    }
    state_threads()
    header("update", "µs", "times the first")
    seconds = best_times(*jobs.values())
    for name, taken in zip(jobs, seconds, strict=True):
        row(name, 1e6 * taken / STEPS, taken / seconds[0])


if __name__ == "__main__":
    main()
