"""`backtest`, against a loop of fits and forecasts on the data up to each origin."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import singular_kalman as sk
from singular_kalman import free, parts
from singular_kalman._evaluation import blocks

RNG = np.random.default_rng(6)
MONTHS = pd.period_range("2020-01", periods=36, freq="M")
TABLE = pd.DataFrame(
    30 + RNG.normal(size=(36, 3)).cumsum(axis=0) + RNG.normal(size=(36, 3)), MONTHS, [*"abc"]
)
TABLE.iloc[[5, 32], 0] = np.nan
Y = TABLE["a"]
X = pd.Series(RNG.normal(size=36), MONTHS, name="price")
TIMES = pd.Series(RNG.uniform(0.5, 2, 36).cumsum(), MONTHS)


def level():
    return parts.level(free()) + parts.noise(free())


def by_loop(model_at, y, steps, origins):
    """Return the mean, std, lower and upper end of each forecast, (origins, steps, m, 4)."""
    found = []
    for stop in range(len(y) - steps - origins + 1, len(y) - steps + 1):
        ahead = sk.forecast(model_at(stop), y[:stop], steps).observations
        found.append(np.stack([ahead.mean, ahead.std, *ahead.interval(0.8)], axis=-1))
    return np.array(found)


MODELS = {
    "season": lambda: parts.trend(0.5, 0.01) + parts.seasonal(4) + parts.noise(1.0),
    "inputs and times": lambda: (
        parts.integrated_wiener(1, TIMES, 0.1) + parts.regression(X) + parts.noise(1.0)
    ),
    "powers": lambda: parts.box_cox(parts.level(0.03) + parts.noise(0.03), 0.5),
    "nonlinear": lambda: sk.Model(
        sk.Gaussian(30, cov=9),
        sk.Nonlinear(lambda x: x - 1e-4 * x**2, cov=1),
        sk.Conditional(1, cov=1),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_gives_the_forecast_from_each_origin(be, name):
    model = MODELS[name]()
    origins = 1 if be.name == "jax" and name == "nonlinear" else 4  # It compiles for each.
    expected = by_loop(lambda stop: model, Y, 3, origins)
    found = sk.backtest(model, be.array(Y), steps=3, origins=origins)
    for i, x in enumerate((found.mean, found.std, *found.interval(0.8))):
        be.close(x, expected[..., i], 1e-7)


@pytest.mark.parametrize("power", [None, free(bounds=(0, 1))], ids=["plain", "free power"])
def test_a_family_is_fitted_at_every_other_origin(power):
    family = level() if power is None else parts.box_cox(level(), power)
    expected = by_loop(lambda stop: family.fit(Y[: stop - stop % 2]).model, Y, 2, 5)
    table = sk.backtest(family, Y, steps=2, origins=5, refit=2).to_frame(0.8)
    assert table.index.equals(pd.MultiIndex.from_product([MONTHS[29:34], [1, 2]]))
    assert table.index.names == ["origin", "step"]
    np.testing.assert_allclose(table.iloc[:, :4], expected.reshape(10, 4), rtol=1e-3)
    np.testing.assert_array_equal(table.loc[MONTHS[30], "observed"], Y[31:33])


def test_no_later_value_changes_a_forecast(be):
    changed = Y.where(MONTHS[32] >= MONTHS, 1e6)
    a, b = (sk.backtest(level(), be.array(y), steps=2, origins=2) for y in (Y, changed))
    be.close(a.mean[0, ...], be.numpy(b.mean)[0], 0)
    be.close(a.std[0, ...], be.numpy(b.std)[0], 0)


def test_the_scores_of_a_random_walk_in_logs():
    y = TABLE["b"].where(MONTHS[35] != MONTHS)
    scores = sk.backtest(parts.box_cox(parts.level(0.002), 0), y, steps=2, origins=6)
    scores = scores.scores(0.5, period=12)
    for step in (1, 2):
        seen = y.to_numpy()[28 : 35 - step][:6]
        observed = y.to_numpy()[28 + step : 35][:6]
        forecast = stats.lognorm(np.sqrt(0.002 * step), scale=seen)
        error = np.abs(observed - forecast.mean())
        expected = {
            "mae": error.mean(),
            "rmse": np.sqrt(np.mean(error**2)),
            "mase": error.mean() / y[:29].diff(12).abs().mean(),
            "coverage": np.mean(np.abs(forecast.cdf(observed) - 0.5) < 0.25),
            "log_score": forecast.logpdf(observed).mean(),
        }
        assert scores.loc[step].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("source", [level(), level()([1.0, 2.0])], ids=["family", "model"])
def test_each_column_is_a_series(source):
    found = sk.backtest(source, TABLE, steps=2, origins=3)
    alone = sk.backtest(source, TABLE["c"], steps=2, origins=3)
    assert found.to_frame().index.names == ["series", "origin", "step"]
    pd.testing.assert_frame_equal(found.to_frame().loc["c"], alone.to_frame(), rtol=1e-4)
    pd.testing.assert_frame_equal(found.scores().loc["c"], alone.scores(), rtol=1e-4)
    pd.testing.assert_frame_equal(found["c"].scores(), alone.scores(), rtol=1e-4)


def test_a_large_batch_goes_in_blocks(be, monkeypatch):
    model = parts.box_cox(level(), 0.5)(be.array([[1.0, 2], [3, 1]]))
    y = be.array(TABLE.to_numpy().T[:, None, :, None])
    expected = sk.backtest(model, y, steps=2, origins=3)
    monkeypatch.setattr(blocks, "_NUMBERS_AT_ONCE", 3 * 36)
    found = sk.backtest(model, y, steps=2, origins=3)
    be.close(found.mean, be.numpy(expected.mean))
    be.close(found.std, be.numpy(expected.std))


def test_a_conflict_in_a_later_block_names_its_own_series(monkeypatch):
    monkeypatch.setattr(blocks, "_NUMBERS_AT_ONCE", 1)
    with pytest.raises(ValueError, match=r"y\['c'\] at 2020-02"):
        sk.backtest(parts.level(0), TABLE.assign(a=1, b=2), steps=1, origins=1)


def test_series_may_share_their_parameters_and_have_several_sensors():
    y = np.stack([TABLE[["b", "c"]], 2 * TABLE[["c", "b"]]])
    family = parts.level(np.diag([free(), free()]))
    table = sk.backtest(family, y, steps=1, origins=1, separately=False).to_frame()
    assert table.index.names == ["series", "sensor", "origin", "step"]
    np.testing.assert_allclose(table["mean"], y[:, 34].ravel())
    variances = np.mean(np.diff(y[:, :35], axis=1) ** 2, axis=(0, 1))
    np.testing.assert_allclose(table["std"] ** 2, np.tile(variances, 2), rtol=1e-4)


@pytest.mark.parametrize("source", [level(), level()([1e-3, 2e-3])], ids=["family", "model"])
def test_bad_series_stop_no_other(source):
    logs = parts.box_cox(source, 0)
    y = TABLE.assign(a=np.nan, b=-TABLE["b"], late=TABLE["c"][34:])
    with pytest.warns(RuntimeWarning) as caught:
        scores = sk.backtest(logs, y, steps=2, origins=3).scores()
    assert any("leaves out 1 of 4 series, y['b']" in str(x.message) for x in caught)
    assert scores.drop("c").isna().all(axis=None)
    alone = sk.backtest(logs, y["c"], steps=2, origins=3).scores()
    pd.testing.assert_frame_equal(scores.loc["c"], alone, rtol=1e-4)


def test_an_origin_before_the_start_is_pinned_down_gives_no_forecast():
    with pytest.warns(RuntimeWarning, match="Some origins give no forecast"):
        found = sk.backtest(parts.trend(0, 1.0), [1, 2, 4, 7], steps=1, origins=3)
    np.testing.assert_allclose(found.mean.ravel(), [np.nan, 3, 6])
    assert found.scores().loc[1, "mae"] == pytest.approx(1)


def test_a_past_of_zeros_gives_a_mean_but_no_spread():
    with pytest.warns(RuntimeWarning, match="no maximum"):
        found = sk.backtest(parts.level(free()), [0, 0, 0, 0, 2, 3], steps=1, origins=2)
    np.testing.assert_allclose(found.std.ravel(), [np.nan, 1], rtol=1e-4)
    expected = [1.5, 2.5**0.5, np.nan, 1, stats.norm.logpdf(1)]
    np.testing.assert_allclose(found.scores().loc[1], expected, rtol=1e-4)


def test_the_plot_has_the_data_and_each_forecast():
    found = sk.backtest(MODELS["season"](), Y.rename("$1 or $2"), steps=3, origins=4)
    ax = sk.plot.backtest(found, history=6)
    data, *forecasts = ax.lines
    np.testing.assert_array_equal(data.get_ydata(), Y[24:])
    np.testing.assert_allclose([line.get_ydata() for line in forecasts], found.mean[..., 0])
    assert len(ax.get_legend().get_texts()) == 3
    ax.figure.canvas.draw()

    _, line = sk.plot.backtest(found, step=2).lines
    np.testing.assert_allclose(line.get_ydata(), found.mean[:, 1, 0])
    assert list(line.get_xdata()) == list(MONTHS[31:35].to_timestamp())
    plt.close("all")


def run(source=None, y=Y, **options):
    return sk.backtest(source or parts.level(1), y, **({"steps": 2, "origins": 2} | options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(origins=35), "35 origins need 37 rows of y, but it has 36.*origins=34"),
        (lambda: run(steps=0), "steps must be at least 1"),
        (lambda: run(level(), refit=0), "refit must be at least 1"),
        (lambda: run(level().fit(Y)), "Pass fit.model"),
        (lambda: run(MODELS["powers"](), -Y), "positive"),
        (lambda: run(sk.choose), "Pass a family"),
        (lambda: run().to_frame([0.8, 0.9]), "one probability"),
        (lambda: run().scores(period=1.5), "positive whole number"),
        (lambda: run().scores(period=40), "less than the 33 rows"),
        (lambda: sk.plot.backtest(run(), step=3), "at most"),
        (lambda: sk.plot.backtest(run(y=TABLE)), "one series"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_refit_warns_beside_a_model():
    with pytest.warns(RuntimeWarning, match="refit has no effect"):
        run(refit=2)
