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


@pytest.mark.parametrize("of", ["states", "components", "signal", "observations"])
def test_a_batch_is_one_table_with_the_series_in_front(of):
    y = pd.DataFrame({"a": VALUES, ("b", 1): VALUES[::-1]}, pd.date_range("2020", periods=6))
    batch = (parts.level(sk.free()) + parts.noise(0.1)).fit(y, separately=True).model
    for result in (sk.smooth(batch, y), sk.forecast(batch, y, 2)):
        table = result.to_frame(of=of)
        assert table.index.names[0] == "series"
        assert list(table.index.unique(0)) == list(y)
        alone = result["a"].to_frame(of=of)
        expected = alone["a"] if of in ("signal", "observations") else alone
        pd.testing.assert_frame_equal(table.loc["a"], expected, check_freq=False)


def test_a_batch_without_names_has_a_level_for_each_axis(be):
    result = sk.forecast(parts.level(1), be.array(np.arange(12).reshape(2, 3, 2, 1)), 2)
    table = result.to_frame()
    assert table.index.equals(pd.MultiIndex.from_product([range(2), range(3), [2, 3]]))
    np.testing.assert_allclose(table["y0", "mean"], np.repeat(np.arange(1, 12, 2), 2))


def test_a_forecast_is_drawn_as_a_fan_after_a_line(model):
    ahead = sk.forecast(model, [1, np.nan, *VALUES[1:]], 3)
    ax = sk.plot.forecast(ahead, level=[0.5, 0.95, 0.8])
    data, _ = ax.lines
    assert data.get_linestyle() == "-"
    assert np.flatnonzero(data.get_markevery()).tolist() == [0, 2]  # which no line would show
    for level, band in zip([0.95, 0.8, 0.5], ax.collections, strict=True):
        assert band.get_label() == f"{100 * level:g}% interval"
        top = band.get_paths()[0].vertices[:, 1].max()
        assert top == pytest.approx(float(ahead.observations.interval(level)[1][-1, 0]))
    with pytest.raises(ValueError, match="between 0 and 1"):
        sk.plot.forecast(ahead, level=[80, 95])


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
