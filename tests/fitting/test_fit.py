"""Maximum likelihood, against published estimates and statsmodels."""

import math
import warnings

import numpy as np
import pytest
import scipy.optimize
from statsmodels.tsa.statespace.sarimax import SARIMAX
from support.cases import real_series

import singular_kalman as sk
from singular_kalman import parts


def local_level(p):
    return parts.noise(p[0]) + parts.level(p[1])


def nile():
    return real_series("nile")["volume"].to_numpy()


def test_the_nile_gives_the_published_variances(be):
    result = sk.fit(local_level, [1e4, 1e3], be.array(nile()), names=["noise", "level"])
    assert result.converged
    be.close(result.params, [15099, 1469.1], 1e-4, np.array([15099, 1469.1]))
    assert result.log_likelihood == pytest.approx(
        float(sk.log_likelihood(result.model, be.array(nile())))
    )
    assert result.aic == pytest.approx(4 - 2 * result.log_likelihood)
    assert result.bic == pytest.approx(2 * np.log(100) - 2 * result.log_likelihood)
    assert all(word in str(result) for word in ("converged", "noise", "15098", "AIC", "std. error"))


@pytest.mark.parametrize(
    ("unit", "start"), [(1.0, [1.0, 1.0]), (1e-9, [1e-14, 1e-14]), (1e6, [1e20, 1e10])]
)
def test_the_fit_does_not_depend_on_units_or_a_good_start(be, unit, start):
    result = sk.fit(local_level, start, be.array(unit * nile()))
    assert be.numpy(result.params) / unit**2 == pytest.approx([15099, 1469.1], rel=1e-4)


def assert_like_statsmodels(be, build, start, y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SARIMAX(y, use_exact_diffuse=True, tolerance=0, **options)
        theirs = model.fit(disp=False)
        ours = sk.fit(build, start, be.array(y))
        errors = model.smooth(be.numpy(ours.params), cov_type="approx").bse
    assert ours.converged
    assert ours.log_likelihood >= theirs.llf - 1e-8
    be.close(ours.standard_errors, errors, 2e-3, errors)


def test_an_array_that_starts_to_move_during_the_search_is_not_skipped(be):
    def build(p):  # the transition stays put until the variance has grown
        return parts.arima(ar=0.1 + (max(float(p[1]), 2) - 2) * p[0], variance=p[1])

    y = sk.simulate(parts.arima(ar=0.6, variance=4), 300, 0)[1][:, 0]
    result = sk.fit(build, [0.1, 1.0], be.array(y))
    assert result.log_likelihood == pytest.approx(SARIMAX(y).fit(disp=False).llf, abs=1e-5)


def test_arma_reaches_statsmodels(be):
    y = real_series("sunspots")["SUNACTIVITY"].to_numpy()
    assert_like_statsmodels(
        be,
        lambda p: parts.arima(p[:2], p[2:3], p[3]),
        [0.1, 0, 0, 1000],
        y - y.mean(),
        order=(2, 0, 1),
    )


def test_the_airline_model_reaches_statsmodels(be):
    def airline(p):
        return parts.arima(
            (), p[:1], p[2], differences=1, seasonal_ma=p[1:2], seasonal_differences=1, period=4
        )

    y = 100 * np.log(real_series("macrodata")["m1"].to_numpy()[:80])
    assert_like_statsmodels(
        be, airline, [0, -0.5, 1], y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 4)
    )


def test_a_parameter_on_its_bound_has_no_standard_error(be):
    y = np.tile([1.0, -1.0], 30)  # no wandering level at all
    result = sk.fit(local_level, [1, 1], be.array(y), bounds=[(0, None), (0, None)])
    assert result.converged
    assert be.numpy(result.params) == pytest.approx([y.var(ddof=1), 0], abs=1e-6)
    assert np.isnan(be.numpy(result.standard_errors)).tolist() == [False, True]
    assert "on a bound" in str(result)


def test_failure_to_converge_is_reported(be, capsys):
    with pytest.warns(RuntimeWarning, match="has not converged"):
        result = sk.fit(local_level, [1.0, 1.0], be.array(nile()), max_iterations=1, progress=True)
    assert not result.converged
    assert "NOT converged" in str(result)
    assert "evaluations" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": [-1, 1]}, "variance must be at least 0"),
        ({"start": [0, 0]}, "start must give a finite"),
        ({"bounds": [(0, 1)]}, "a pair"),
        ({"bounds": [(2, 3), (0, None)]}, r"start\[0\] = 1 is outside"),
        ({"build": lambda p: None}, "build must return a Model"),
        ({"y": [None, None]}, "all NaN"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sk.fit(**{"build": local_level, "start": [1, 1], "y": [1, 2, 4]} | changes)


def noise_and_level(p):
    return parts.noise(p[0]) + parts.level(p[1])


@pytest.mark.parametrize(("unit", "level"), [(1e-11, 0), (1e11, 0), (0.004, 5e6)])
def test_units_and_level_change_nothing(be, unit, level):
    y = level + unit * real_series("nile")["volume"].to_numpy() / 100
    found = sk.fit(noise_and_level, [1, 1], be.array(y), bounds=[(0, None)] * 2)
    assert found.converged
    be.close(found.params, np.array([1.5099, 0.14691]) * unit**2, 1e-3, unit**2)


@pytest.mark.parametrize(
    "variance", [lambda x: x, lambda x: x * x, lambda x: math.e**x], ids=["itself", "std", "log"]
)
def test_a_mean_and_a_variance_far_from_their_start(be, variance):
    def build(p):
        return parts.arima(p[0], p[1], variance(p[2]), mean=p[3])

    y = real_series("nile")["volume"].to_numpy() / 100
    expected = SARIMAX(y, np.ones(100), (1, 0, 1)).fit(disp=0)
    found = sk.fit(build, [0.1, 0.1, 1, 0], be.array(1e7 * y + 1e13))
    assert found.converged
    assert found.log_likelihood + 100 * np.log(1e7) == pytest.approx(expected.llf, abs=1e-3)


@pytest.mark.parametrize("level", [1e4, 1e8])
def test_an_intercept_at_a_large_level(be, level):
    y = real_series("nile")["volume"].to_numpy() / 100
    expected = SARIMAX(y, np.ones(100), (1, 0, 0)).fit(disp=0, cov_type="approx")
    found = sk.fit(
        lambda p: parts.var([[p[0]]], [[p[1]]], intercept=[p[2]]), [0, 1, 0], be.array(y + level)
    )
    assert found.converged
    be.close(found.params[:2], expected.params[1:], 1e-3)
    be.close(found.standard_errors[:2], expected.bse[1:], 2e-3)


@pytest.mark.parametrize(
    ("variance", "start"),
    [(lambda x: x * x, [1, 0]), (lambda x: (x + (x * x + 4) ** 0.5) / 2, [0, 0])],
    ids=["from zero", "softened"],
)
def test_other_ways_to_write_a_variance_in_large_units(be, variance, start):
    y = be.array(1e6 * real_series("nile")["volume"])
    found = sk.fit(lambda p: noise_and_level(variance(p)), start, y)
    assert found.converged
    be.close(variance(found.params), [15099e12, 1469.1e12], 1e-3, 15099e12)


def test_zeros_have_no_maximum_in_log_variances(be):
    with pytest.warns(RuntimeWarning, match="not converged"):
        found = sk.fit(lambda p: noise_and_level(math.e**p), [0, 0], be.array(np.zeros(100)))
    assert not found.converged


@pytest.mark.parametrize("y", [np.full(100, 5.0), np.full(100, 0.1), np.zeros(100)])
def test_a_constant_series_has_no_maximum(be, y):
    with pytest.warns(RuntimeWarning, match="not converged"):
        assert not sk.fit(noise_and_level, [1, 1], be.array(y), bounds=[(0, None)] * 2).converged


def test_a_maximum_next_to_a_unit_root(be):
    y = 3000 + np.random.default_rng(0).normal(size=100).cumsum()

    def profile(log_gap):
        ar = 1 - np.exp(log_gap)
        squares = (1 - ar**2) * y[0] ** 2 + np.sum((y[1:] - ar * y[:-1]) ** 2)
        return 50 * (np.log(2 * np.pi * squares / 100) + 1) - np.log(1 - ar**2) / 2

    with pytest.warns(RuntimeWarning, match="autoregressive unit root"):
        found = sk.fit(lambda p: parts.arima(p[0], variance=p[1]), [0.5, 1], be.array(y))
    assert found.converged
    best = scipy.optimize.minimize_scalar(profile, bounds=(-25, -1))
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


def test_a_moving_average_that_is_not_invertible_is_said_to_be(be):
    def build(p):
        return parts.arima(ma=p[0], variance=p[1], differences=1) + parts.noise(0.0)

    y = be.array(real_series("nile")["volume"])
    with pytest.warns(RuntimeWarning, match="not invertible.*modulus 0.73"):
        assert "not invertible" in sk.fit(build, [-2, 1], y).message


@pytest.mark.parametrize(("variance", "start"), [(lambda p: p, 1), (math.exp, 0)])
def test_a_free_noise_that_starts_far_below_a_known_one(be, variance, start):
    def build(p):
        return parts.level(variance(float(p[0]))) + parts.noise(15099e12)

    result = sk.fit(build, [start], be.array(1e6 * nile()))
    assert result.converged
    assert variance(float(result.params[0])) == pytest.approx(1469.1e12, rel=1e-3)


def test_units_do_not_decide_between_two_maxima(be):
    def build(p):
        return parts.trend(p[0], p[1]) + parts.arima(p[3:], variance=p[2])

    y = np.log(real_series("macrodata")["realgdp"].to_numpy())
    bounds = [(0, None)] * 3 + [(None, None)] * 2
    a, b = (sk.fit(build, [1, 1, 1, 0.5, 0], be.array(y * s), bounds=bounds) for s in (1, 100))
    be.close(a.params[3:], be.numpy(b.params[3:]), 1e-4)
