"""The Ljung–Box test of a fitted or seasonal model, and its plot."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from statsmodels.stats.diagnostic import acorr_ljungbox
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import parts


def filtered(be, T=80):
    model = parts.arima([0.5, 0.2], 0.3, be.array(1.0)) + parts.level(0.05)
    return sk.filter(model, be.array(noisy_walk(T)))


def statsmodels_test(be, result, lags, fitted):
    innovations = be.numpy(result.innovations)[1:, 0]  # The first prediction is diffuse.
    return acorr_ljungbox(innovations, [lags], model_df=fitted).iloc[0]


def drawn(result, **options):
    return sk.plot.diagnostics(result, axes=Figure().subplots(1, 3), **options)[1]


@pytest.mark.parametrize(("lags", "fitted"), [(12, 0), (12, 3), (5, 4)])
def test_fitted_parameters_take_degrees_of_freedom(be, lags, fitted):
    result = filtered(be)
    found = result.whiteness(lags, fitted=fitted)
    expected = statsmodels_test(be, result, lags, fitted)
    be.close(found.statistic, [expected["lb_stat"]])
    be.close(found.p_value, [expected["lb_pvalue"]], 1e-9)


@pytest.mark.parametrize(
    ("options", "lags", "marks"),
    [
        ({}, 10, []),
        ({"period": 4}, 8, [4, 8]),
        ({"period": 12, "fitted": 3}, 24, [12, 24]),
        ({"period": 7.25}, 15, [7.25, 14.5]),
        ({"period": 4, "lags": 10}, 10, [4, 8]),
    ],
)
def test_the_plot_looks_over_two_seasons(be, options, lags, marks):
    result = filtered(be)
    ax = drawn(result, **options)
    assert len(ax.containers[0]) == lags
    assert [line.get_xdata()[0] for line in ax.lines] == marks
    expected = statsmodels_test(be, result, lags, options.get("fitted", 0))
    assert f"p = {expected['lb_pvalue']:.2f}" in ax.get_title()


def test_a_short_series_shows_as_much_of_them_as_it_can(be):
    ax = drawn(filtered(be, T=20), period=12)
    assert len(ax.containers[0]) == 18
    assert np.isfinite(ax.containers[0].datavalues).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fitted": 10}, "fitted must be less than the 10 lags"),
        ({"fitted": 10, "lags": 10}, "lags must be more than the 10 fitted parameters"),
        ({"fitted": -1}, "fitted must be at least 0"),
        ({"fitted": 1.5}, "fitted must be an integer"),
        ({"period": 0}, "period must be finite and at least 1"),
        ({"period": "M"}, "period must be a number"),
    ],
)
def test_bad_options_are_named(be, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        drawn(filtered(be), **options)
