"""Tables and plots."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import singular_kalman as sk
from singular_kalman import parts

VALUES = [1.0, 2.0, np.nan, 4.5, 5.0, 6.5]


@pytest.fixture
def model(be):
    yield parts.trend(be.array(0.1), 0.1) + parts.noise(0.5)
    plt.close("all")


def test_a_result_converts_to_a_table_on_the_index_of_y(be, model):
    y = pd.Series(VALUES, pd.period_range("2020Q1", periods=6, freq="Q"), name="sales")
    result = sk.smooth(model, y)
    table = result.to_frame(0.9)
    assert table.index.equals(y.index)
    be.close(result.mean[:, 1], table["slope", "mean"], 0)
    be.close(result.interval(0.9)[0][:, 0], table["level", "lower"])
    ahead = sk.forecast(model, y, 2)
    assert ahead.to_frame()["sales"].index.astype(str).tolist() == ["2021Q3", "2021Q4"]
    be.close(ahead.states.std[:, 0], ahead.to_frame(states=True)["level", "std"], 0)


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (
            pd.date_range("2020-01-31", periods=6, freq="ME"),
            pd.to_datetime(["2020-07-31", "2020-08-31"]),
        ),
        (
            pd.to_datetime([f"2020-03-0{day}" for day in range(1, 7)]),
            pd.to_datetime(["2020-03-07", "2020-03-08"]),
        ),
        (pd.Index(range(1900, 1960, 10)), [1960, 1970]),
        (pd.Index([1, 2, 4, 8, 16, 32]), [6, 7]),
    ],
)
def test_forecasts_continue_the_index(index, expected):
    table = sk.forecast(parts.level(1), pd.Series(VALUES, index), 2).to_frame()
    assert list(table.index) == list(expected)


def test_plots_draw_the_results_on_the_given_axes(be, model):
    y, (_, axes) = be.array(VALUES), plt.subplots(1, 6)
    smoothed, filtered, ahead = sk.smooth(model, y), sk.filter(model, y), sk.forecast(model, y, 2)
    assert sk.plot.estimates(smoothed, ax=axes[0]) is axes[0]
    be.close(y, axes[0].lines[0].get_ydata())
    be.close(smoothed.mean[:, 0], axes[0].lines[1].get_ydata())
    slope = sk.plot.estimates(filtered, state="slope", ax=axes[1]).lines[0].get_ydata()
    assert np.isnan(slope[0])
    be.close(filtered.mean[1:, 1], slope[1:])
    be.close(
        ahead.observations.mean[:, 0], sk.plot.forecast(ahead, ax=axes[2]).lines[1].get_ydata()
    )
    sk.plot.diagnostics(filtered, lags=2, axes=axes[3:])
    be.close(filtered.innovations[:, 0], axes[3].lines[0].get_ydata())
    with pytest.raises(ValueError, match=r"state must be one of \['level', 'slope'\]"):
        sk.plot.estimates(smoothed, state="cycle")


def test_a_batch_is_not_one_table():
    with pytest.raises(ValueError, match="one series"):
        sk.smooth(parts.level(1), np.ones((2, 3, 1))).to_frame()


@pytest.mark.parametrize(
    ("module", "call", "extra"),
    [
        ("pandas", lambda result: result.to_frame(), "pandas"),
        ("matplotlib.pyplot", sk.plot.estimates, "plot"),
        (
            "tqdm",
            lambda _: sk.fit(lambda p: parts.level(p[0]), [1], VALUES, progress=True),
            "progress",
        ),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, module, call, extra):
    result = sk.smooth(parts.level(1), VALUES)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install.*`{extra}` extra"):
        call(result)
