"""A message blames what the user has passed, and its remedy can be followed."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from support.cases import noisy_walk
from support.stored import again

import singular_kalman as sk
from singular_kalman import free, parts

pytestmark = pytest.mark.filterwarnings("error")

Y = noisy_walk(60)
WHITE = np.random.default_rng(3).normal(size=60)
LEVEL = parts.level(0.5) + parts.noise(2.0)


@pytest.mark.parametrize("other", [parts.noise(free()), parts.regression(Y, coefficients=free())])
def test_a_default_is_named_beside_given_coefficients_also_from_a_file(other, tmp_path):
    family = parts.arima(0.3) + other
    for own in (family, again(family, tmp_path)):
        with pytest.warns(RuntimeWarning, match="arima.variance is not fitted"):
            own.fit(3 * WHITE)
    chosen = again(parts.arima(0.3, variance=1.0) + other, tmp_path)
    assert chosen.fit(3 * WHITE).converged


@pytest.mark.parametrize("coefficients", [0.5, free(), None])
def test_a_variance_without_effect_is_not_listed_as_held(coefficients):
    found = (parts.regression(Y, coefficients=coefficients) + parts.arima(variance=free())).fit(
        Y + WHITE
    )
    assert ("regression.variance" in str(found)) == (coefficients is None)


@pytest.mark.parametrize(("d", "y"), [(0, 300 + WHITE), (1, (300 + WHITE).cumsum())])
def test_a_unit_root_points_to_the_missing_mean(d, y):
    with pytest.warns(RuntimeWarning, match=rf"mean=free\(\).*differences={d + 1}"):
        parts.arima(free(), variance=free(), differences=d).fit(y)
    assert parts.arima(free(), variance=free(), differences=d, mean=free()).fit(y).converged


def test_a_difference_that_was_passed_is_not_asked_for():
    with pytest.raises(ValueError, match="pass differences=2"):
        parts.arima(1.0, differences=1)
    with pytest.raises(ValueError, match="pass seasonal_differences=2"):
        parts.arima(seasonal_ar=1.0, seasonal_differences=1, period=4)


def test_a_list_of_lags_is_told_how_to_free_those():
    with pytest.warns(RuntimeWarning, match="lists lags") as seen:
        parts.arima(ma=[2, 5])
    (advice,) = re.findall(r"pass ma=(.*\])\.", str(seen[0].message))
    family = parts.arima(ma=eval(advice, {"free": free}))
    assert family.names == ("arima.ma[1]", "arima.ma[4]")
    with pytest.raises(ValueError, match="lists lags"):
        parts.arima([1, 7])
    assert len(parts.arima(ma=[1, 1, 1]).names) == 4  # a moving sum


def test_seasonal_orders_without_their_period_are_pointed_out():
    with pytest.warns(RuntimeWarning, match=r"seasonal_differences=1, seasonal_ma=free\(2\)"):
        parts.arima(seasonal_ma=(0, 1, 2), period=4)


def test_harmonics_are_asked_of_the_part_that_has_them():
    rest = parts.arima(variance=1.0, seasonal_differences=1, period=6) + parts.noise(1.0)
    with pytest.raises(ValueError, match="season of period 4 harmonics=1 or fewer"):
        sk.log_likelihood(parts.seasonal(4) + rest, Y)
    assert np.isfinite(sk.log_likelihood(parts.seasonal(4, harmonics=1) + rest, Y))


def test_error_bars_for_too_many_sensors_are_refused_at_once():
    with pytest.raises(MemoryError, match="1,000,000 sensors"):
        parts.error_bars(np.ones((2, 1_000_000)))


def test_a_stream_quotes_the_shape_of_the_step_that_it_was_given(be):
    stream = sk.Stream(LEVEL).extend(be.array(np.ones((4, 2, 1))))
    row = be.array([1.0, 2, 3, 4])
    with pytest.raises(ValueError, match=r"got \(4,\).*pass y\[:, None\]"):
        stream.update(row)
    assert stream.update(row[:, None]).steps == 3


def test_the_first_update_of_a_stream_takes_no_transition():
    found = sk.Stream(LEVEL).update(1.5, transition=sk.Conditional(9.0, cov=7.0)).filtered
    np.testing.assert_allclose([found.mean[0], found.cov[0, 0]], [1.5, 2.0])


def test_an_empty_mask_asks_em_for_nothing():
    learn = {"observation_cov": True, "transition_cov": np.zeros((1, 1), bool)}
    found = sk.em(LEVEL, Y, learn=learn)
    expected = sk.em(LEVEL, Y, learn="observation_cov")
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood)


def test_a_plot_names_a_sensor_beside_a_state():
    with pytest.warns(RuntimeWarning, match="sensor='gauge' has no effect"):
        sk.plot.estimates(sk.smooth(LEVEL, Y), state=0, sensor="gauge", ax=Figure().subplots())


def test_diagnostics_blame_no_lags_that_were_not_given():
    filtered = sk.filter(LEVEL, Y)
    with pytest.raises(ValueError, match=r"^fitted .* 6 lags .*period=3.*lags=8 or more"):
        sk.plot.diagnostics(filtered, period=3, fitted=7)
    axes = sk.plot.diagnostics(filtered, period=3, fitted=7, lags=8, axes=Figure().subplots(1, 3))
    assert len(axes[1].containers[0]) == 8
