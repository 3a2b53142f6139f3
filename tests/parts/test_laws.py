"""The parts for counts and heavy tails: their arguments, their tables, their fits and refusals."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy import stats
from support import laws
from support.stored import again

import singular_kalman as sk
from singular_kalman import free, parts

LEVEL = parts.level(0.05)
MONTHS = pd.date_range("2020", periods=12, freq="MS")
Y = pd.Series([3, 1, 4, 1, 5, 9, 2, 6, 5], MONTHS[:9], dtype=float)
SIZE = pd.Series(np.linspace(1, 3, 12), MONTHS)
PAIR = sk.Model(
    sk.Gaussian(0, diffuse=True), sk.Conditional(1, cov=0.05), sk.Conditional([[1], [0.5]])
)


def rate_ahead(y=Y, size=SIZE):
    right = laws.laplace(LEVEL, np.r_[y, [np.nan] * 3], {0: laws.poisson(np.asarray(size))})
    return (np.asarray(size) * np.exp(right.mean + right.std**2 / 2)[:, 0])[9:, None]


# Exposures along time


@pytest.mark.parametrize(
    ("exposure", "y", "inputs"),
    [
        (SIZE[::-1], Y, None),
        (SIZE.tolist(), Y.tolist(), None),
        (SIZE[:9].tolist(), Y.tolist(), SIZE[9:].tolist()),
        (SIZE[:9], Y, SIZE),
        (SIZE[:4].rename("people"), Y, SIZE.to_frame("people")),
        (SIZE[:9], Y, {"exposure": SIZE[9:].tolist()}),
    ],
)
def test_a_forecast_finds_its_exposure(be, exposure, y, inputs):
    model = parts.poisson(parts.level(be.array(0.05)), exposure=exposure)
    be.close(sk.forecast(model, y, 3, inputs=inputs).observations.mean, rate_ahead(), 1e-7)


def test_inputs_serve_a_regression_and_the_exposure():
    price = pd.Series(np.cos(np.arange(12)), MONTHS, name="price")
    whole = parts.poisson(LEVEL + parts.regression(price), exposure=SIZE)
    short = parts.poisson(LEVEL + parts.regression(price[:10]), exposure=SIZE[:9])
    later = pd.DataFrame({"exposure": SIZE, "price": price})[9:]
    np.testing.assert_allclose(
        sk.forecast(short, Y, 3, inputs=later).observations.mean,
        sk.forecast(whole, Y, 3).observations.mean,
    )


def test_columns_meet_by_name():
    y = pd.DataFrame({"north": Y, "south": Y[::-1].to_numpy()})
    right = laws.laplace(PAIR, y.to_numpy(), {0: laws.poisson(2), 1: laws.poisson(7)}).mean
    by_region = pd.Series({"south": 7, "north": 2})
    for exposure in ([2, 7], by_region, pd.DataFrame([by_region] * 12, MONTHS)):
        found = sk.smooth(parts.poisson(PAIR, exposure=exposure), y)
        np.testing.assert_allclose(found.mean, right, atol=1e-8)


@pytest.mark.parametrize("is_constant", [False, True])
def test_separate_fits_take_each_series_own_exposure(is_constant):
    y = pd.DataFrame({"a": 5 * Y, "b": Y.cumsum()})
    size = (
        pd.Series({"b": 3.0, "a": 9.0}) if is_constant else pd.DataFrame({"b": SIZE, "a": 1 / SIZE})
    )
    fits = parts.poisson(parts.level(free()), exposure=size).fit(y, separately=True)
    ahead = sk.forecast(fits.model, y[["b", "a"]], 3)
    for name in y:
        alone = parts.poisson(parts.level(free()), exposure=size[name]).fit(y[name])
        right = sk.forecast(alone.model, y[name], 3).observations.mean
        np.testing.assert_allclose(ahead[name].observations.mean, right, rtol=1e-4)
        np.testing.assert_allclose(
            sk.forecast(fits[name].model, y[name], 3).observations.mean, right, rtol=1e-4
        )


# Fits


def test_a_fit_reaches_the_maximum_with_its_standard_errors(be):
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(2 + 0.3 * rng.normal(size=40).cumsum()))) * 1.0

    def dense(logs):
        variance, r = np.exp(logs)
        return laws.laplace(parts.level(variance), y, {0: laws.negative_binomial(r)}).log_likelihood

    fit = parts.negative_binomial(parts.level(free()), free()).fit(be.array(y))
    assert fit.converged
    best = np.log(be.numpy(fit.params))
    be.close(fit.log_likelihood, dense(best), 1e-6)
    precision = np.linalg.inv(be.numpy(fit.cov) / np.exp(best[:, None] + best))
    for i, direction in enumerate(np.eye(2)):
        slope, curvature = laws.derivatives(lambda h, d=direction: dense(best + h * d), 0.0, 0.1)
        be.close(slope, 0.0, 2e-3)
        be.close(precision[i, i], curvature, 0.02, unit=curvature)


def test_fit_takes_a_function_that_builds_counts(be):
    y = Y.to_numpy() ** 2

    def loss(variance):
        return -laws.laplace(parts.level(variance), y, {0: laws.poisson()}).log_likelihood

    right = scipy.optimize.minimize_scalar(loss, bounds=(0.1, 20), options={"xatol": 1e-7})
    fit = sk.fit(lambda p: parts.poisson(parts.level(p[0])), [1.0], be.array(y), bounds=[(0, None)])
    be.close(fit.params, [right.x], 1e-2)
    be.close(fit.log_likelihood, -right.fun, 1e-5)


def test_a_fit_of_heavy_tails_is_not_led_by_a_gross_outlier(be):
    rng = np.random.default_rng(1)
    y = 1e3 + 0.1 * rng.normal(size=60).cumsum() + 0.2 * rng.standard_t(4, 60)
    y[25] = -1e6
    fit = parts.student(parts.level(free()), 4, free()).fit(be.array(y))
    assert fit.converged

    def exact(variance, scale):
        grid = 1e3 + np.linspace(-3, 3, 400)
        return laws.on_a_grid(variance, y, laws.student(4, scale), grid).log_likelihood

    variance, scale = be.numpy(fit.params)
    be.close(fit.log_likelihood, exact(variance, scale), 0.05)
    for a, b in ((1.2, 1), (0.8, 1), (1, 1.05), (1, 0.95)):
        assert exact(a * variance, b * scale) < exact(variance, scale)


def test_a_bad_series_stops_no_other_fit():
    y = np.stack([Y, 0 * Y, Y + 0.5, 3 * Y])[..., None]
    with pytest.warns(RuntimeWarning, match="2 of 4 series"):
        fits = parts.poisson(parts.level(free())).fit(y, separately=True)
    assert fits.converged.tolist() == [True, False, False, True]
    assert "all zero" in fits.message[1]
    assert "no count" in fits.message[2]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_series_of_zeros_stops_no_forecast_with_an_exposure():
    y = pd.DataFrame({"a": [0] * 8, "b": [1, 3, 2, 5, 4, 8, 6, 9]})
    exposure = pd.DataFrame({"a": 1.0, "b": np.linspace(1, 2, 10)})
    fit = parts.poisson(parts.level(free()), exposure=exposure).fit(y, separately=True)
    alone = parts.poisson(parts.level(fit.params[1, 0]), exposure=exposure["b"])
    found = sk.forecast(fit.model, y, 2).observations.mean
    assert np.isnan(found[0]).all()
    np.testing.assert_allclose(found[1], sk.forecast(alone, y["b"], 2).observations.mean)


def test_a_fit_names_the_date_of_a_count_without_a_mode():
    y = pd.Series(0, pd.date_range("2020-01-05", periods=6))
    with pytest.raises(ValueError, match="2020-01-05"):
        parts.poisson(parts.level(free())).fit(y)


def test_compare_takes_the_fits_own_likelihoods():
    y = Y**2
    fits = {
        "poisson": parts.poisson(parts.level(free())).fit(y),
        "wider": parts.negative_binomial(LEVEL, free()).fit(y),
    }
    table = sk.compare(fits, y)
    # The first step goes to the diffuse start.
    for name, law in (
        ("poisson", laws.poisson()),
        ("wider", laws.negative_binomial(fits["wider"].params[0])),
    ):
        first = laws.laplace(LEVEL, y.to_numpy()[:1], {0: law}).log_likelihood
        assert table["log_likelihood"][name] == pytest.approx(fits[name].log_likelihood - first)
    with pytest.warns(RuntimeWarning, match="probabilities of counts"):
        sk.compare(fits | {"gaussian": (LEVEL + parts.noise(free())).fit(y)}, y)


def test_a_backtest_scores_the_forecasts_of_each_origin(be):
    model = parts.poisson(LEVEL, exposure=SIZE[:9].tolist())
    found = sk.backtest(model, be.array(Y), steps=2, origins=3)
    log_scores = []
    for i, stop in enumerate((5, 6, 7)):
        size = SIZE.to_numpy()[: stop + 2]
        right = laws.laplace(LEVEL, np.r_[Y[:stop], np.nan, np.nan], {0: laws.poisson(size)})
        u = np.linspace(-8, 8, 801)
        rates = size[stop:, None] * np.exp(right.mean[stop:] + right.std[stop:] * u)
        weights = stats.norm.pdf(u) * (u[1] - u[0])
        be.close(found.mean[i, :, 0], rates @ weights, 1e-7)
        log_scores.append(
            np.log(stats.poisson.pmf(Y.to_numpy()[stop : stop + 2, None], rates) @ weights)
        )
    be.close(found.scores()["log_score"].to_numpy(), np.mean(log_scores, axis=0), 1e-7)


def test_a_family_is_backtested_from_the_first_origin_that_has_a_mode():
    y = np.r_[0, 0, 0, 0, Y]
    with pytest.warns(RuntimeWarning) as caught:
        found = sk.backtest(parts.poisson(parts.level(free())), y, steps=1, origins=9)
    assert any("all zero" in str(x.message) for x in caught)
    assert np.isnan(found.mean[:, 0, 0]).tolist() == [True] + [False] * 8
    last = parts.poisson(parts.level(free())).fit(y[:-1]).model
    np.testing.assert_allclose(
        found.mean[-1], sk.forecast(last, y[:-1], 1).observations.mean, rtol=1e-3
    )
    assert sk.plot.backtest(found).has_data()


# Files


def test_a_model_of_own_arrays_is_saved_with_its_laws(be, tmp_path):
    observation = parts.student(parts.binomial(PAIR, [9] * 9, sensors=[1]), 4, 2.0).observation
    model = sk.Model(PAIR.initial, sk.Conditional(0.9, cov=be.array(0.1)), observation)
    y = be.array(np.c_[Y, Y])
    be.close(
        sk.log_likelihood(again(model, tmp_path, be.array(0.0)), y),
        be.numpy(sk.log_likelihood(model, y)),
        1e-12,
    )


# Refusals


@pytest.mark.parametrize(
    ("model", "y", "words"),
    [
        (parts.poisson(LEVEL), [1, -2, 3], r"counts.* y\[1, 0\] is -2"),
        (parts.poisson(LEVEL), [1, 2, 3.5], r"counts.* y\[2, 0\] is 3.5"),
        (parts.poisson(PAIR, sensors=[1]), [[0.5, 1], [0.5, 0.5]], r"y\[1, 1\] is 0.5"),
        (parts.binomial(LEVEL, [4, 2, 4]), [3, 3, 3], r"more successes.* y\[1, 0\] is 3"),
        (parts.poisson(LEVEL, exposure=[1, None, 2]), [3, 3, 3], r"exposure .* at y\[1, 0\]"),
        (parts.poisson(LEVEL, exposure=[1, 2]), [3, 3, 3], "exposure must have a row for each"),
        (parts.student(LEVEL, 4, 1), [3, np.inf], r"y\[1, 0\]"),
    ],
)
def test_data_that_cannot_be(be, model, y, words):
    for call in (sk.smooth, sk.filter, sk.log_likelihood):
        with pytest.raises(ValueError, match=words):
            call(model, be.array(y))


def test_a_table_is_blamed_by_its_label():
    with pytest.raises(ValueError, match=r"2020-03-01.* is 4\.5"):
        parts.poisson(parts.level(free())).fit(Y.replace(4, 4.5))
    with pytest.raises(ValueError, match=r"exposure must be positive.*2020-01-01"):
        parts.poisson(LEVEL, exposure=SIZE - 1)
    with pytest.raises(ValueError, match="exposure must be known at each step that is forecast"):
        sk.forecast(parts.poisson(LEVEL, exposure=SIZE), Y, 4)


COUNTS = parts.poisson(LEVEL)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: parts.binomial(LEVEL, [3, 2.5]), r"trials\[1\] is 2.5"),
        (lambda: parts.binomial(LEVEL, free()), "It is data"),
        (lambda: parts.binomial(LEVEL, None), "trials must be a number"),
        (lambda: parts.negative_binomial(LEVEL, 0), "dispersion must be above 0"),
        (lambda: parts.student(LEVEL, 4, -1), "scale must be above 0"),
        (lambda: parts.student(PAIR, 4, [1, 2, 3]), "one for each of the 2 sensors"),
        (lambda: parts.poisson(LEVEL, exposure=np.ones((5, 3))), "one column"),
        (lambda: parts.poisson(PAIR, sensors=[2]), "among the 2 sensors"),
        (lambda: parts.student(COUNTS, 4, 1), "sensor 0 already"),
        (lambda: COUNTS + LEVEL, "Apply parts.poisson last"),
        (lambda: parts.poisson(parts.level(free())) + LEVEL, "Apply parts.poisson last"),
        (lambda: parts.aggregate(COUNTS, 3), "Apply parts.poisson last"),
        (lambda: parts.box_cox(COUNTS, 0), "box_cox needs Gaussian sensors"),
        (lambda: parts.poisson(parts.box_cox(LEVEL, 0)), "model of y itself"),
        (lambda: sk.Model(LEVEL.initial, sk.Nonlinear(abs), COUNTS.observation), "linear model"),
        (lambda: sk.em(COUNTS, Y), "em needs Gaussian sensors"),
        (lambda: sk.reduce(COUNTS), "reduce needs Gaussian sensors"),
        (lambda: sk.log_likelihood_gradient(COUNTS, Y), "needs Gaussian sensors"),
        (lambda: sk.update(sk.Gaussian(0, cov=1), COUNTS.observation, 3), "must be Gaussian"),
        (lambda: sk.smooth(COUNTS, Y).disturbances.sensor, "needs Gaussian sensors"),
    ],
)
def test_what_cannot_says_so(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
