"""Forecasts and draws of counts and with heavy tails, against sums over a fine grid of signals."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import laws

import singular_kalman as sk
from singular_kalman import parts

U = np.linspace(-9, 9, 6001)
WEIGHTS = stats.norm.pdf(U) / stats.norm.pdf(U).sum()

LAWS = {
    "poisson": (lambda m: parts.poisson(m, exposure=2), lambda s: stats.poisson(2 * np.exp(s))),
    "negative_binomial": (
        lambda m: parts.negative_binomial(m, 0.7),
        lambda s: stats.nbinom(0.7, 0.7 / (0.7 + np.exp(s))),
    ),
    "binomial": (lambda m: parts.binomial(m, 40), lambda s: stats.binom(40, special.expit(s))),
    "student": (lambda m: parts.student(m, 5, 0.3), lambda s: stats.t(5, s, 0.3)),
}
MEANS = np.array([-4.0, 0.3, 1.0, 5.0])
SPREADS = np.array([1.0, 0.0, 0.02, 0.6])


def known_signals(be):
    """Return a batch of models whose signals have these means and spreads at every step."""
    start = sk.Gaussian(be.array(MEANS[:, None]), factor=be.array(SPREADS[:, None, None]))
    return sk.Model(start, sk.Conditional(1), sk.Conditional(1))


@pytest.mark.parametrize("name", LAWS)
def test_moments_and_quantiles(be, name):
    part, given = LAWS[name]
    found = sk.forecast(part(known_signals(be)), be.array([np.nan]), 1).observations
    assert isinstance(found, sk.Compound)
    law = given(MEANS[:, None] + SPREADS[:, None] * U)
    mean = law.mean() @ WEIGHTS
    std = np.sqrt((law.var() + (law.mean() - mean[:, None]) ** 2) @ WEIGHTS)
    be.close(found.mean[:, 0, 0], mean, 1e-9, unit=std)
    be.close(found.std[:, 0, 0], std, 1e-9, unit=std)

    for quantile, p in zip((*found.interval(0.9), found.median), (0.05, 0.95, 0.5), strict=True):
        y = be.numpy(quantile)[:, 0]
        if name == "student":
            be.close(law.cdf(y) @ WEIGHTS, np.full(4, p), 1e-8)
        else:
            assert (y % 1 == 0).all()
            assert (law.cdf(y - 1) @ WEIGHTS < p).all()
            assert (law.cdf(y) @ WEIGHTS >= p).all()


@pytest.mark.parametrize("name", LAWS)
def test_draws(be, name):
    part, _ = LAWS[name]
    ahead = sk.forecast(part(known_signals(be)), be.array([np.nan]), 2)
    paths = be.numpy(ahead.sample(1, 20_000))
    std = be.numpy(ahead.observations.std)
    be.close(ahead.observations.mean, paths.mean(axis=0), 0.04, unit=std)
    be.close(std, paths.std(axis=0), 0.12, unit=std)
    assert name == "student" or (paths % 1 == 0).all()
    # With a known signal, the steps are independent.
    assert abs(np.corrcoef(paths[:, 1, :, 0].T)[0, 1]) < 0.03


def test_simulated_counts_scatter_around_their_own_signals(be):
    within = sk.Model(
        sk.Gaussian(be.array([0.0]), cov=1),
        sk.Conditional(0.5, cov=0.75),
        sk.Conditional([[1], [1], [1], [1]], offset=[1, 25, 0, 0]),
    )
    model = parts.student(parts.poisson(within, sensors=[0, 1]), 30, 2.0, sensors=[3])
    x, y = map(be.numpy, sk.simulate(model, 5000, 3))
    rates = np.exp(x + np.array([1, 25]))
    errors = np.c_[(y[:, :2] - rates) / np.sqrt(rates), (y[:, 3:] - x) / 2, x]
    be.close(errors.T @ errors / 5000, np.diag([1, 1, 30 / 28, 1]), 0.08)
    be.close(y[:, 2:3], x, 1e-14)
    be.close(sk.simulate(model, 5000, 3)[1], y, 0)


def test_a_forecast_sets_out_from_the_smoothers_mode(be):
    y = np.array([0, 0, 1, 0, 0, 0, 2, 0, 0, 0.0])
    right = laws.laplace(parts.level(0.1), np.r_[y, [np.nan] * 3], {0: laws.poisson()})
    ahead = sk.forecast(parts.poisson(parts.level(0.1)), be.array(y), 3)
    be.close(ahead.states.mean, right.mean[10:], 1e-8)
    be.close(ahead.signal.std, right.std[10:], 1e-8)
    be.close(ahead.observations.interval()[0], np.zeros((3, 1)), 0)


def test_each_series_from_its_own_end(be):
    y = np.array([[3, 1, 4, 1, 5], [9, 2, 6, np.nan, np.nan]])
    size = np.arange(1.0, 8)
    ahead = sk.forecast(
        parts.poisson(parts.level(0.1), exposure=size.tolist()),
        be.array(y[..., None]),
        2,
        origin="last",
    )
    alone = sk.forecast(parts.poisson(parts.level(0.1), exposure=size[:5]), y[1, :3], 2)
    be.close(ahead[1].observations.mean, alone.observations.mean, 1e-8)


def test_what_is_unknown_or_infinite(be):
    with pytest.warns(RuntimeWarning, match="pin down"):
        ahead = sk.forecast(parts.binomial(parts.level(0.1), 7), be.array([np.nan]), 1)
    assert [float(x[0, 0]) for x in ahead.observations.interval()] == [0, 7]
    assert float(ahead.observations.std[0, 0]) == np.inf

    cauchy = sk.forecast(parts.student(known_signals(be), 1, 2.0), be.array([np.nan]), 1)[1]
    assert float(cauchy.observations.std[0, 0]) == np.inf
    be.close(cauchy.observations.interval(0.5)[1], [[2.3]], 1e-7)


def test_tables_and_plots_are_in_counts():
    y = pd.Series(
        [3, 1, None, 6, 5, 4, 8, 2] * 2, pd.date_range("2020", periods=16, freq="MS"), name="cases"
    )
    model = parts.poisson(parts.level(0.05), exposure=100)
    smoothed = sk.smooth(model, y)
    table = smoothed.to_frame(of="observations")["cases"]
    assert table.iloc[0].tolist() == [3, 0, 3, 3]
    assert table["lower"].iloc[2] < 4 < table["upper"].iloc[2]

    data, line = sk.plot.estimates(smoothed).lines
    np.testing.assert_array_equal(data.get_ydata(), y.to_numpy(float))
    rate = 100 * np.exp(smoothed.mean + smoothed.std**2 / 2)
    np.testing.assert_allclose(line.get_ydata(), rate[:, 0])
    ahead = sk.forecast(model, y, 3)
    line = sk.plot.forecast(ahead).lines[-1]
    np.testing.assert_allclose(line.get_ydata(), ahead.observations.mean[:, 0])
    assert len(sk.plot.diagnostics(sk.filter(model, y), lags=3)) == 3
    assert len(sk.plot.components(smoothed)) == 1


def test_a_forecast_warns_of_a_mean_that_rare_huge_counts_make(be):
    y = be.array([3.0, 0, 5, 2])
    with pytest.warns(RuntimeWarning, match="at step 3 ahead, far above all data"):
        sk.forecast(parts.poisson(parts.level(2.5)), y, 4)
    assert sk.forecast(parts.binomial(parts.level(9.0), 500), y, 4).observations.mean[-1, 0] < 500


def test_innovations_of_noise_without_a_variance_are_measured_by_its_scale(be):
    known = sk.Model(sk.Gaussian(1.0), sk.Conditional(1), sk.Conditional(1))
    found = sk.filter(parts.student(known, 1.5, 0.5), be.array([2.0, 0, 90]))
    be.close(found.innovations[:, 0], [2, -2, 178], 1e-12)
