"""Fits from no start, against published estimates, closed forms and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from support.cases import noisy_walk, real_series

import singular_kalman as sk
from singular_kalman import free, parts

NILE = real_series("nile")["volume"].to_numpy()
LOCAL_LEVEL = parts.noise(free()) + parts.level(free())


def theirs(model):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(disp=False, cov_type="approx")


def local_level(y):
    return theirs(UnobservedComponents(y, "local level", use_exact_diffuse=True))


@pytest.mark.parametrize(("unit", "level"), [(1e-90, 0), (1e7, 1e16)])
def test_the_nile_in_any_units(be, unit, level):
    y = be.array(level + unit * NILE)
    found, published = LOCAL_LEVEL.fit(y), unit**2 * np.array([15099, 1469.1])
    assert found.converged
    assert found.names == ("noise.variance", "level.variance")
    be.close(found.params, published, 1e-4, published)
    be.close(found.standard_errors, unit**2 * np.array([3145, 1280]), 2e-3, published)
    assert found.log_likelihood == pytest.approx(-633.4646 - 99 * np.log(unit), abs=1e-4)


def test_float32_stays(be):
    found, errors = LOCAL_LEVEL.fit(be.array(1e10 * NILE, np.float32)), np.array([3145, 1280])
    assert found.converged
    assert be.numpy(found.params).dtype == np.float32
    be.close(found.params / 1e20, [15099, 1469.1], 0.05, errors)
    be.close(found.standard_errors / 1e20, errors, 0.05, errors)


@pytest.mark.parametrize("starts", [(1e-30, 1e-30), (1e-9, None), (1e20, 1e20)], ids=str)
def test_starts_in_other_units_than_the_data(starts):
    found = (parts.noise(free(start=starts[0])) + parts.level(free(start=starts[1]))).fit(NILE)
    np.testing.assert_allclose(found.params, [15099, 1469.1], rtol=1e-3)


def test_arima_reaches_statsmodels(be):
    y, family = NILE[:60] / 100, parts.arima(free(1), free(1), free(), differences=1)
    expected = theirs(SARIMAX(y, order=(1, 1, 1), use_exact_diffuse=True))
    found = family.fit(be.array(y))
    assert found.log_likelihood >= expected.llf - 1e-8
    be.close(found.params, expected.params, 0.01, expected.bse)
    be.close(found.standard_errors, expected.bse, 0.01, expected.bse)
    be.close(sk.log_likelihood(family(found.params), be.array(y)), found.log_likelihood, 1e-9)
    table = found.to_frame(0.9)
    assert list(table.index) == ["arima.ar[0]", "arima.ma[0]", "arima.variance"]
    np.testing.assert_allclose(table["upper"], expected.conf_int(0.1)[:, 1], rtol=0.01)


def test_a_variance_reaches_exactly_zero(be):
    y = np.tile([1.0, -1.0], 50)
    found = LOCAL_LEVEL.fit(be.array(y))
    assert found.converged
    assert be.numpy(found.params)[1] == 0
    be.close(found.params[0], y.var(ddof=1), 1e-5)
    assert np.isnan(be.numpy(found.standard_errors)).tolist() == [False, True]


def test_a_vector_autoregression_is_least_squares(be):
    """The data are so long that the stationary start barely counts."""
    truth = parts.var([[0.5, 1e-4], [0, 0.3]], [[1, 500], [500, 1e6]], intercept=[1e4, 0])
    y = sk.simulate(truth, 400, 0)[1]
    found = parts.var(free((2, 2)), free((2, 2)), intercept=free(2)).fit(be.array(y))
    past = np.column_stack([y[:-1], np.ones(399)])
    solution = np.linalg.lstsq(past, y[1:])[0]
    cov = np.cov((y[1:] - past @ solution).T, ddof=0)
    expected = [*solution[:2].T.flat, *cov[np.tril_indices(2)], *solution[2]]
    assert found.converged
    be.close(found.params, expected, 0.15, be.numpy(found.standard_errors))


def test_an_ill_conditioned_regression_is_least_squares(be):
    table = real_series("longley")
    y, inputs = table.pop("TOTEMP").to_numpy(), table.to_numpy()
    family = parts.arima(variance=free(), mean=free())
    found = (family + parts.regression(be.array(inputs), coefficients=free(6))).fit(be.array(y))
    # NIST's certified values, whose errors use 9 degrees of freedom where ours use 16.
    certified = np.array([-3482258.63459582, 15.0618722713733, -0.0358191792925910])
    errors = np.array([890420.383607373, 84.9149257747669, 0.0334910077722432]) * (9 / 16) ** 0.5
    be.close(found.params[1:4], certified, 1e-4, errors)
    be.close(found.standard_errors[1:4], errors, 1e-3, errors)


def test_a_gaussian_process_with_error_bars_at_open_times(be):
    rng = np.random.default_rng(0)
    days, bars = np.sort(rng.choice(200, 30, replace=False)), rng.uniform(0.1, 0.5, 30)
    index = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    y = pd.Series(np.sin(days / 20) + bars * rng.normal(size=30), index)

    def misfit(logs):
        kernel = np.exp(logs[1] - np.abs(days[:, None] - days) / np.exp(logs[0]))
        return -scipy.stats.multivariate_normal(cov=kernel + np.diag(bars**2)).logpdf(y)

    family = parts.matern(0.5, None, free(), free(), unit="D") + parts.error_bars(be.array(bars))
    found, best = family.fit(y), scipy.optimize.minimize(misfit, [3, 0])
    be.close(found.params, np.exp(best.x), 1e-3, np.exp(best.x))
    be.close(sk.log_likelihood(found.model, y), -best.fun, 1e-7)


def test_a_cycle_is_found_from_the_periodogram(be):
    t = np.arange(60)
    y = np.cos(2 * np.pi * t / 7.3 + 1) + 0.3 * np.random.default_rng(1).normal(size=60)
    found = (parts.cycle(free(), 0.0) + parts.noise(free())).fit(be.array(y))

    def misfit(period):  # less the log-likelihood, with the waves' coefficients flat
        waves = np.column_stack([f(2 * np.pi * t / period) for f in (np.cos, np.sin)])
        return 58 * np.log(np.linalg.lstsq(waves, y)[1][0]) + np.linalg.slogdet(waves.T @ waves)[1]

    best = scipy.optimize.minimize_scalar(misfit, bounds=(7, 7.6))
    be.close(found.params[0], best.x, 1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_an_oscillator_in_any_unit_of_time(unit):
    def family(start):
        spring, friction, push, noise = (free(start=x) for x in start)
        moves = parts.continuous([[0, 1], [spring, friction]], [[0], [push]], unit * np.arange(80))
        return moves + parts.noise(noise)

    rate = 1.1 / unit
    truth = [-(rate**2), -rate / 10, rate**1.5, 0.3]
    model = family(truth)(truth)
    start = sk.Gaussian([1, 0], cov=np.zeros((2, 2)))
    y = sk.simulate(sk.Model(start, model.transition, model.observation), 80, 0)[1]
    found = family([None] * 4).fit(y)
    assert found.log_likelihood >= sk.log_likelihood(model, y)
    assert found.params[0] == pytest.approx(truth[0], rel=0.15)


def test_a_lengthscale_in_nanoseconds():
    y = pd.Series(NILE - NILE.mean(), pd.date_range("2020", periods=100))
    found = parts.matern(0.5, None, free(), free(), unit="ns").fit(y)
    correlation = theirs(SARIMAX(y.to_numpy() / 100, order=(1, 0, 0))).arparams[0]
    assert np.exp(-86400e9 / found.params[0]) == pytest.approx(correlation, rel=1e-3)


def test_each_series_gets_its_own_parameters_and_one_that_fails_stops_no_other(be, capsys):
    y = np.stack([noisy_walk(40), 1e4 * noisy_walk(41)[1:], np.full(40, 3.0), np.full(40, np.nan)])
    y[1, :7] = np.nan
    with pytest.warns(RuntimeWarning, match=r"2 of 4 series, y\[1, 0\], y\[1, 1\]. .*no maximum"):
        found = LOCAL_LEVEL.fit(be.array(y.reshape(2, 2, 40, 1)), separately=True, progress=True)
    assert be.numpy(found.converged).tolist() == [[True, True], [False, False]]
    assert found.message[1, 1] == "NOT converged: the series has no data"
    assert np.isnan(be.numpy(found.params)[1, 1]).all()
    for i, unit in enumerate((1, 1e4)):
        expected, steps = local_level(y[i] / unit), np.isfinite(y[i]).sum()
        value = expected.llf - (steps - 1) * np.log(unit)
        be.close(found.params[0, i, :] / unit**2, expected.params, 0.01, expected.bse)
        be.close(found.standard_errors[0, i, :] / unit**2, expected.bse, 0.01, expected.bse)
        be.close(found.bic[0, i], 2 * np.log(steps) - 2 * value, 1e-4)
    assert "2 of 4 converged" in str(found)
    assert "4/4" in capsys.readouterr().err


def test_a_series_that_holds_an_infinity_has_no_model(be):
    y = np.stack([NILE, np.append(NILE[1:], np.inf)])[..., None]
    with pytest.warns(RuntimeWarning, match=r"1 of 2 series, y\[1\].*holds an infinity"):
        found = LOCAL_LEVEL.fit(be.array(y), separately=True)
    be.close(found.params[0, :], [15099, 1469.1], 1e-4, np.array([15099, 1469.1]))
    with pytest.warns(RuntimeWarning, match=r"no parameters for 1 of 2 series, y\[1\]"):
        sk.forecast(found.model, be.array(NILE), 1)


def test_a_stream_takes_the_table_of_a_separate_fit_whose_names_are_numbers():
    y = pd.DataFrame({1: noisy_walk(30), 0: 3 * noisy_walk(31)[1:]})
    found = LOCAL_LEVEL.fit(y, separately=True)
    ahead = sk.Stream(found.model).extend(y[[0, 1]][:-1]).update(y.iloc[-1]).forecast(1)
    for name in y:
        expected = local_level(y[name].to_numpy()).forecast(1)
        np.testing.assert_allclose(ahead[name].to_frame()[name, "mean"], expected, rtol=1e-3)


def test_the_columns_of_a_table_with_their_error_bars():
    y = pd.DataFrame({"north": noisy_walk(30), "south": 3 * noisy_walk(31)[1:]})
    bars = pd.DataFrame({"south": np.linspace(1, 3, 30), "north": np.linspace(1, 0, 30)})
    found = (parts.level(free()) + parts.error_bars(bars)).fit(y, separately=True)
    smoothed = sk.smooth(found.model, y[["south", "north"]])
    for name in y:
        alone = sk.fit(
            lambda p, std=bars[name]: parts.level(p[0]) + parts.error_bars(std), 1, y[name]
        )
        assert found.to_frame().loc[name, "estimate"].item() == pytest.approx(alone.params[0], 1e-3)
        assert smoothed[name].log_likelihood == pytest.approx(alone.log_likelihood)
    assert list(sk.forecast(found.model, y, 2)["south"].to_frame().columns[0]) == ["south", "mean"]
    with pytest.raises(ValueError, match="columns that the model was fitted to"):
        sk.smooth(found.model, y.rename(columns={"south": "east"}))


@pytest.mark.parametrize("separately", [True, False])
def test_a_batch_with_inputs_of_its_own(be, separately):
    inputs, noise = np.random.default_rng(0).normal(size=(2, 3, 20, 1))
    y = inputs * np.arange(3)[:, None, None] + noise
    family = parts.regression(be.array(inputs), coefficients=free()) + parts.arima(variance=free())
    found, axes = family.fit(be.array(y), separately=separately), (1, 2) if separately else None
    slope = np.sum(inputs * y, axes, keepdims=True) / np.sum(inputs**2, axes, keepdims=True)
    expected = np.stack([slope.squeeze(), np.mean((y - slope * inputs) ** 2, axes)], axis=-1)
    be.close(found.params, expected, 1e-4)


@pytest.mark.parametrize("from_a_start", [False, True])
def test_a_fit_says_which_parameters_the_data_do_not_determine(from_a_start):
    family, y = LOCAL_LEVEL + parts.noise(free()), NILE / 100
    with pytest.warns(RuntimeWarning, match="do not determine noise.variance, noise'.variance\\."):
        found = sk.fit(family, [1, 1, 1], y) if from_a_start else family.fit(y)
    assert found.converged
    assert found.params[0] + found.params[2] == pytest.approx(1.5099, rel=1e-3)
    assert np.isnan(found.standard_errors).tolist() == [True, False, True]


STEPS = np.arange(100.0)


@pytest.mark.parametrize(
    ("others", "inputs", "names"),
    [
        (LOCAL_LEVEL, np.column_stack([0 * STEPS + 1e10, STEPS > 28]), r"\S+\[0\]\. "),
        (parts.arima(variance=free(), mean=free()), STEPS[:, None] % 2 == [0, 1], "arima.mean, "),
        (parts.arima(free(), variance=free()), np.outer(STEPS, [1, 2]), r"\S+\[0\], \S+\[1\]\. "),
    ],
    ids=["a constant beside a level", "all dummies beside a mean", "multiples"],
)
def test_coefficients_that_repeat_each_other_are_named(others, inputs, names):
    with pytest.warns(RuntimeWarning, match=f"do not determine {names}"):
        assert (others + parts.regression(inputs, coefficients=free(2))).fit(NILE).converged


def test_a_period_that_would_grow_without_end_is_reported():
    with pytest.warns(RuntimeWarning, match="cycle.period would go further.*sign of a trend"):
        (parts.cycle(free(), 0.0) + parts.noise(free())).fit(STEPS + np.cos(STEPS**2))


def test_the_higher_of_several_maxima_is_found_unless_a_start_is_given():
    y = real_series("sunspots")["SUNACTIVITY"].to_numpy()
    expected = theirs(SARIMAX(y - y.mean(), order=(3, 0, 3)))
    ar, ma = (free(3, start=x) for x in (expected.arparams, expected.maparams))
    local = parts.arima(ar, ma, free()).fit(y - y.mean())
    assert expected.llf <= local.log_likelihood < expected.llf + 1
    assert (
        parts.arima(free(3), free(3), free()).fit(y - y.mean()).log_likelihood > expected.llf + 20
    )


def test_a_moving_average_stays_invertible():
    y = np.random.default_rng(3).normal(size=80)
    with pytest.warns(RuntimeWarning, match="edge of invertibility.*one difference too many"):
        found = parts.arima(ma=free(), variance=free(), differences=1).fit(y)
    assert found.converged
    assert -1 < found.params[0] < -1 + 1e-4
    assert found.params[1] == pytest.approx(y.var(ddof=1), rel=1e-4)


def test_failure_to_converge_is_reported():
    with pytest.warns(RuntimeWarning, match="after 1 iterations; raise max_iterations"):
        assert not LOCAL_LEVEL.fit(NILE, max_iterations=1).converged
