"""Numbers that spell dates: the labels of their forecasts, and the advice on converting them."""

import re

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import parts

pytestmark = pytest.mark.filterwarnings("error")


def process(times, unit):
    return parts.matern(0.5, times, 3.0, unit=unit) + parts.noise(0.5)


@pytest.mark.parametrize(
    ("past", "unit", "later"),
    [
        (np.arange(201901, 201913), None, [202001, 202002]),
        (range(201901, 201913), "M", [202001, 202002]),
        (np.arange(20230226, 20230229), "D", [20230301, 20230302]),
        (np.arange(202030, 202053), "W", [202053, 202101]),
        (np.arange(202008, 202013), "W", [202013, 202014]),
        (np.arange(4410, 4413), "s", [4413, 4414]),
    ],
)
def test_a_forecast_counts_on_and_is_labelled_like_the_data(past, unit, later):
    y = pd.Series(noisy_walk(len(past)), pd.Index(past, name="when"))
    expected = sk.forecast(process(np.arange(len(y) + 2), None), y.to_numpy(), 2)
    model = process(None, unit)
    for found in (sk.forecast(model, y, 2), sk.Stream(model).extend(y).forecast(2)):
        assert list(found.to_frame().index) == later
        np.testing.assert_allclose(found.observations.mean, expected.observations.mean)
    assert sk.forecast(model, y, 2).to_frame().index.name == "when"


def test_the_inputs_ahead_are_found_under_their_dates():
    x = pd.Series([1.0, 2, 3, 50, 70], [202110, 202111, 202112, 202201, 202202], name="x")
    y = x[:3] + noisy_walk(3)
    model = process(None, "M")
    found = sk.forecast(model + parts.regression(x, coefficients=1.0), y, 2).observations.mean
    rest = sk.forecast(model, y - x[:3], 2).observations.mean
    np.testing.assert_allclose(found - rest, [[50], [70]])


def advised_dates(times, unit):
    with pytest.warns(RuntimeWarning, match="look like dates") as seen:
        sk.log_likelihood(process(times, unit), noisy_walk(len(times)))
    (advice,) = re.findall("with (.*), and give a unit", str(seen[0].message))
    return eval(advice, {"pandas": pd, "times": times})


NEW_YEAR = ["2022-12-27", "2022-12-28", "2022-12-31", "2023-01-03"]
MONTHS = ["2011-10-01", "2011-11-01", "2011-12-01", "2012-01-01"]


@pytest.mark.parametrize("container", [list, np.array, pd.Index, pd.Series])
@pytest.mark.parametrize(
    ("dates", "form", "unit"),
    [
        (NEW_YEAR, "%Y%m%d", "D"),
        (NEW_YEAR, "%Y%m%d", None),
        (NEW_YEAR, "%Y%j", "D"),
        (NEW_YEAR, "%y%m%d", "D"),
        (["2020-12-27", "2020-12-29", "2021-01-05"], "%y%m%d", "D"),
        (["2023-09-29", "2023-09-30", "2023-10-02"], "%m%d%Y", "D"),
        (["2023-03-08", "2023-03-09", "2023-03-11"], "%d%m%Y", "D"),
        (["2023-03-01", "2023-04-01", "2023-05-01"], "%m%d%Y", "M"),
        (MONTHS, "%Y%m", "M"),
        (MONTHS, "%Y%m", "D"),
        (MONTHS, "%Y%m", None),
        (MONTHS[:3], "%Y%m", "Y"),
        (["2021-03-01", "2021-03-08", "2022-01-10"], "%G%V", "W"),
        (["2021-03-01 22:00", "2021-03-01 23:00", "2021-03-02 00:00"], "%Y%m%d%H", "h"),
    ],
)
def test_the_advice_gives_the_dates(container, dates, form, unit):
    dates = pd.to_datetime(dates)
    times = container([int(text) for text in dates.strftime(form)])
    assert list(advised_dates(times, unit)) == list(dates)


def test_the_advice_keeps_quarters_and_fractions_of_a_day():
    quarters = pd.period_range("2018Q3", periods=3, freq="Q")
    assert list(advised_dates([20183, 20184, 20191], "Y")) == list(quarters)
    dates = pd.to_datetime(["2021-04-29 06:00", "2021-04-30 12:00", "2021-05-01 00:00"])
    assert list(advised_dates([20210429.25, 20210430.5, 20210501.0], "D")) == list(dates)


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        ([2460101.5, 2460102.5, 2460201.25], "D"),  # Julian dates
        ([60101, 60102, 60201], "D"),  # modified ones
        ([731029, 731030, 731101], "D"),  # Python's ordinals
        ([241228, 241229, 241231, 250104], "s"),
        ([200050, 200052, 200103, 200104], None),
        ([20210429.25, 20210429.5, 20210430.75], "D"),  # whose steps are right
    ],
)
def test_counts_get_no_warning(times, unit):
    y = noisy_walk(len(times))
    expected = sk.log_likelihood(process(np.subtract(times, times[0]), None), y)
    np.testing.assert_allclose(sk.log_likelihood(process(times, unit), y), expected)
