"""Parts warn once of arguments that have no effect, and of orders in the place of coefficients."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk
from support.stored import again

import singular_kalman as sk
from singular_kalman import free, parts

Y = noisy_walk(24)
X = pd.DataFrame({"price": np.cos(np.arange(26.0)), "rain": np.sin(np.arange(26.0) ** 2)})
NOISE = parts.arima(variance=0.5)

DOUBTFUL = {
    "variance has no effect": lambda: parts.regression(X, coefficients=[1, 2], variance=0.3),
    "unknown 'rian' and lacks 'rain'": lambda: parts.regression(
        X, coefficients=pd.Series({"price": 1, "rian": 2})
    ),
    "unknown 'rain' and lacks 'price'": lambda: parts.regression(
        X["price"], coefficients=pd.Series({"rain": 2})
    ),
    "period=7 has no effect": lambda: parts.arima(0.4, period=7),
    r"arima\(\(\), free\(2\), free\(\), differences=1\)": lambda: parts.arima(0, 1, 2),
    r"orders \(0, 0, 3\)": lambda: parts.arima(0, 0, 3),
    r"pass ma=free\(2\)": lambda: parts.arima(0.3, ma=2),
    r"pass seasonal_ma=free\(1\)": lambda: parts.arima(seasonal_ma=np.int64(1), period=3),
    r"pass ma=free\(3\)": lambda: parts.coloured_noise(NOISE, 0.5, 1.0, ma=3),
}


@pytest.mark.parametrize("message", DOUBTFUL)
def test_a_doubtful_call_warns_once_at_the_users_line(tmp_path, message):
    with pytest.warns(RuntimeWarning, match=message) as seen:
        model = DOUBTFUL[message]()
    assert [warning.filename for warning in seen] == [__file__]

    y = pd.Series(Y)
    with warnings.catch_warnings(action="error"):
        loaded = again(model + NOISE, tmp_path)
        ahead = sk.forecast(loaded, y, 2).observations.mean
        streamed = sk.Stream(model + NOISE).extend(y).forecast(2).observations.mean
    np.testing.assert_allclose(ahead, streamed, atol=1e-9)


def test_a_variance_beside_coefficients_is_noticed_in_any_framework(be):
    inputs = be.array(X)
    with pytest.warns(RuntimeWarning, match="variance has no effect"):
        parts.regression(inputs, coefficients=free(2), variance=be.array(2.0))
    with warnings.catch_warnings(action="error"):
        parts.regression(inputs, coefficients=free(2), variance=be.array(0.0))


def test_a_function_that_is_fitted_gets_its_advice_once():
    def build(p):
        return parts.regression(X[:24], coefficients=p, variance=4.0) + NOISE

    with pytest.warns(RuntimeWarning, match="variance has no effect") as seen:
        found = sk.fit(build, [0.0, 0.0], Y)
    assert len(seen) == 1
    np.testing.assert_allclose(found.params, np.linalg.lstsq(X[:24], Y)[0], atol=1e-4)


def test_starts_that_are_not_used_as_they_stand_are_pointed_out():
    with pytest.warns(RuntimeWarning, match="start of coefficients goes by position"):
        parts.regression(X, coefficients=free(2, start=pd.Series({"rain": 1, "price": 2})))
    with pytest.warns(RuntimeWarning, match="only its lower triangle"):
        parts.noise(free((2, 2), start=[[2, 1], [0, 2]]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "call",
    [
        lambda: parts.arima(0.5, 1.0, 1),
        lambda: parts.arima(ar=0, ma=0, variance=1),
        lambda: parts.arima(ma=[1, 1]),
        lambda: parts.arima(0.5, seasonal_ar=(), seasonal_differences=0, period=12),
        lambda: parts.regression(X, coefficients=[1, 2], variance=0),
        lambda: parts.regression(X, coefficients=pd.Series({"rain": 1, "price": 2})),
        lambda: parts.regression(X.to_numpy(), coefficients=pd.Series({"a": 1, "b": 2})),
        lambda: parts.matern(0.5, None, unit="D"),
    ],
)
def test_sensible_calls_do_not_warn(call):
    assert isinstance(call(), sk.Model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: parts.arima(3, 0, 2), r"arima\(free\(3\), free\(2\), free\(\), differences=0\)"),
        (lambda: parts.arima([1, 2, 0]), r"arima\(free\(1\), \(\), free\(\), differences=2\)"),
        (lambda: parts.arima(ar=4, variance=free()), r"order, pass ar=free\(4\)"),
        (lambda: parts.arima(seasonal_ar=2, period=7), r"order, pass seasonal_ar=free\(2\)"),
        (lambda: parts.arima(seasonal_ar=(1, 1, 0, 7), period=7), "seasonal_differences=1, "),
        (lambda: parts.arima(order=(1, 0, 0)), "'order'. arima takes coefficients"),
        (lambda: parts.coloured_noise(NOISE, 2, 1.0), r"order, pass ar=free\(2\)"),
        (lambda: parts.var(3), "not an order"),
        (lambda: parts.var(3, free((2, 2))), "not an order"),
        (lambda: parts.arima(seasonal_ma=0.5), "such as period=12"),
        (lambda: parts.matern(free, None), "nu must be given"),
        (lambda: parts.aggregate(NOISE, 2, sensors=0), r"Pass \[0\]"),
    ],
)
def test_an_error_speaks_of_what_was_written(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_an_empty_batch_of_parameters_is_named(be):
    with pytest.raises(ValueError, match=r"params must .* batch is empty"):
        parts.var(free((2, 2)), np.eye(2))(be.array(np.zeros((3, 0, 4))))
    with pytest.raises(ValueError, match=r"ma must .* batch is empty"):
        parts.arima(ma=be.array(np.zeros((0, 1, 1, 2))))


def test_a_regression_without_inputs_adds_nothing(be):
    family = parts.level(free()) + NOISE
    found = (family + parts.regression(be.array(np.zeros((24, 0))))).fit(be.array(Y))
    be.close(found.params, family.fit(Y).params, 1e-6)


SHARED_WAVES = {
    r"Harmonic 4 of seasonal\(28, harmonics=5\) and harmonic 1 .*harmonics=3 or fewer": (
        parts.seasonal(7, 0.1) + parts.seasonal(28, 0.1, harmonics=5)
    ),
    r"of period 3, .*Drop seasonal\(3\)": parts.seasonal(6, 0.1) + parts.seasonal(3),
    r"harmonic 2 of seasonal\(4\) are one wave, of period 2,": parts.seasonal(6)
    + parts.seasonal(4),
    r"Drop cycle\(3.5\)": parts.seasonal(7) + parts.cycle(3.5, 0.1),
    r"seasonal difference of arima\(period=4\)": (
        parts.arima(seasonal_differences=1, period=4) + parts.seasonal(8, harmonics=2)
    ),
}


@pytest.mark.parametrize("message", SHARED_WAVES)
def test_a_wave_that_two_parts_share_is_named(be, message):
    model = SHARED_WAVES[message] + NOISE
    y = be.array(noisy_walk(70))
    with pytest.raises(ValueError, match=message):
        sk.log_likelihood(model, y)
    with pytest.warns(RuntimeWarning, match=message):
        sk.smooth(model, y)


def test_the_remedy_for_a_shared_wave_works_and_is_not_given_without_one():
    model = parts.seasonal(7, 0.1) + parts.seasonal(28, 0.1, harmonics=3) + NOISE
    assert np.isfinite(sk.log_likelihood(model, noisy_walk(70)))
    with pytest.raises(ValueError, match="Supply more data"):
        sk.log_likelihood(model, Y[:5])
