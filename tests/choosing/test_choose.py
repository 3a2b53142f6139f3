"""`choose`, on series whose process is known."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support.stored import again

import singular_kalman as sk
from singular_kalman import free, parts
from singular_kalman._choosing import candidates, stepwise

RNG = np.random.default_rng(7)
T = 72
QUARTERS = pd.period_range("2000Q1", periods=T + 4, freq="Q")
STEPS = np.arange(T + 4)
SEASON = np.tile([3.0, -1, -4, 2], T // 4 + 1)
NOISE = RNG.normal(size=(4, T + 4))
TRUTH = pd.DataFrame(
    {
        "growing": np.exp(3 + 0.03 * STEPS + 0.1 * SEASON),
        "seasonal": SEASON - 20,
        "swinging": 5.0,
    },
    QUARTERS,
)
Y = TRUTH.assign(
    growing=TRUTH["growing"] * np.exp(0.01 * NOISE[0]),
    seasonal=TRUTH["seasonal"] + 0.1 * NOISE[1],
    swinging=5 + lfilter([1], [1, -1.2, 0.8], NOISE[2]),
)[:T]


@pytest.fixture(scope="module")
def shops():
    return sk.choose(Y, separately=True)


@pytest.fixture
def few_candidates(monkeypatch):
    """Search among three, where each new one would cost a compilation, or adds nothing."""
    first = [
        candidates.Structural(slope=candidates.Slope.NONE),
        candidates.Arima(p=2),
        candidates.Structural(slope=candidates.Slope.CONSTANT, period=4, logs=True),
    ]
    monkeypatch.setattr(
        stepwise, "first_candidates", lambda scope: first if scope.is_positive else first[:2]
    )
    monkeypatch.setattr(stepwise, "neighbours", lambda *_: [])


def mean_ahead(model, y, **options):
    return sk.forecast(model, y, 4, **options).observations.mean[..., 0]


def test_each_series_gets_the_model_of_its_process(shops):
    chosen = {name: shops[name].candidates.index[0] for name in Y}
    assert chosen == {
        "growing": "level with drift + season, on logs",
        "seasonal": "level + season",
        "swinging": "ARIMA(2,0,0)",
    }
    np.testing.assert_allclose(mean_ahead(shops.model, Y)[:2], TRUTH[T:].T[:2], rtol=0.02)
    np.testing.assert_allclose(shops["swinging"].params[:2], [1.2, -0.8], atol=0.15)
    assert "1 chose ARIMA(2,0,0)" in str(shops)
    assert str(shops["swinging"]).startswith("ARIMA(2,0,0), chosen from")


def test_the_batch_is_its_members_side_by_side(shops):
    smoothed = sk.smooth(shops.model, Y)
    ahead = sk.forecast(shops.model, Y, 4).to_frame()
    np.testing.assert_allclose(smoothed.log_likelihood, shops.log_likelihood)
    for i, name in enumerate(Y):
        own = shops[name]
        params = pd.Series(shops.params[i], shops.names).dropna()
        assert (tuple(params.index), list(params)) == (own.names, list(own.params))
        assert own.aic == shops.aic[i]
        alone = sk.forecast(own.model, Y[name], 4).to_frame()[name]
        pd.testing.assert_frame_equal(ahead.loc[name], alone)
        for part, component in sk.smooth(own.model, Y[name]).components.items():
            part = "trend" if part == "level" else part  # since another series has a slope too
            np.testing.assert_allclose(
                smoothed[name].components[part].mean, component.mean, atol=1e-8
            )


def test_some_columns_a_stream_a_backtest_and_a_file_take_the_batch(shops, tmp_path):
    expected = mean_ahead(shops.model, Y)
    loaded = again(shops, tmp_path)
    pd.testing.assert_frame_equal(loaded.candidates, shops.candidates)
    np.testing.assert_allclose(mean_ahead(loaded.model, Y[["swinging", "growing"]]), expected[::2])
    np.testing.assert_allclose(mean_ahead(loaded.model, Y[["growing"]]), expected[:1])

    stream = again(sk.Stream(loaded.model).extend(Y[:-1]), tmp_path).update(Y.iloc[-1])
    np.testing.assert_allclose(stream.forecast(4).observations.mean[..., 0], expected)
    tested = sk.backtest(shops.model, Y.reindex(QUARTERS), steps=4, origins=1)
    np.testing.assert_allclose(tested.mean[:, 0, :, 0], expected)


def test_the_candidates_are_the_table_of_compare(shops):
    table = shops["seasonal"].candidates
    assert list(table) == ["log_likelihood", "parameters", "aicc", "bic", "converged"]
    assert table["aicc"].is_monotonic_increasing
    pd.testing.assert_frame_equal(table, shops.candidates.loc["seasonal"])

    rest = parts.seasonal(4, free()) + parts.noise(free())
    fits = {
        "level + season": (parts.level(free()) + rest).fit(Y["seasonal"]),
        "level with drift + season": (parts.trend(free(), 0) + rest).fit(Y["seasonal"]),
    }
    expected = sk.compare(fits, Y["seasonal"])
    pd.testing.assert_frame_equal(table.loc[expected.index, expected.columns], expected)
    assert fits["level + season"].candidates is None


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_choice_does_not_depend_on_the_units(shops, unit):
    found = sk.choose(unit * Y, separately=True)
    np.testing.assert_allclose(
        mean_ahead(found.model, unit * Y) / unit, mean_ahead(shops.model, Y), rtol=1e-4
    )


def test_every_backend_chooses_alike(be, few_candidates):
    y = Y.to_numpy().T[::2, :, None]
    expected = sk.choose(y, period=4, separately=True)
    found = sk.choose(be.array(y), period=4, separately=True)
    assert type(found.params) is type(found[0].params) is type(be.array(y))
    be.close(mean_ahead(found.model, be.array(y)), mean_ahead(expected.model, y), 1e-3)
    be.close(mean_ahead(found[1].model, be.array(y[1])), mean_ahead(expected.model, y)[1], 1e-3)


@pytest.mark.filterwarnings("error")
def test_awkward_series_get_forecasts_and_bad_ones_stop_no_other():
    def last(*values):
        return np.r_[np.full(24 - len(values), np.nan), values]

    y = pd.DataFrame(
        {
            "constant": 7.0,
            "zeros": 0.0,
            "line": 0.1 * np.arange(24),
            "pattern": SEASON[:24],
            "one": last(4),
            "two": last(4, 6),
            "two equal": last(4, 4),
            "five": last(3, 4, 3, 5, 4),
            "empty": np.nan,
            "infinite": last(1, 2, np.inf, 3),
        }
    )
    with pytest.warns(RuntimeWarning, match="no maximum for 8 of 10 series"):
        fit = sk.choose(y, period=4, separately=True)
    assert "no data" in fit["empty"].message
    assert "infinity" in fit["infinite"].message
    assert np.isnan(fit.params[-2:]).all()

    ahead = sk.forecast(fit.model, y.iloc[:, :8], 1).observations
    with pytest.warns(RuntimeWarning) as caught:
        of_all = sk.forecast(fit.model, y, 1).observations
    assert "found no parameters for 2 of 10" in str(caught[0].message)
    np.testing.assert_allclose(of_all.mean[:8], ahead.mean, atol=1e-9)
    np.testing.assert_allclose(ahead.mean[:7, 0, 0], [7, 0, 2.4, 3, 4, 6, 4], atol=1e-6)
    np.testing.assert_allclose(ahead.std[:7, 0, 0], [0, 0, 0, 0, 4, 2, 0], atol=1e-3)
    assert 3 < ahead.mean[7, 0, 0] < 5
    # Later data may leave the pattern.
    assert mean_ahead(fit["constant"].model, [7, 7, 9])[0] > 7


def test_a_series_too_short_for_its_period_gets_no_season():
    names = sk.choose(Y["growing"][:20], period=12).candidates.index
    assert not names.str.contains(r"season|\[").any()


def test_a_short_line_goes_on():
    with pytest.warns(RuntimeWarning, match="reproduces the series"):
        fit = sk.choose([1, 2, 3, 4, 5])
    np.testing.assert_allclose(mean_ahead(fit.model, [1, 2, 3, 4, 5]), [6, 7, 8, 9])


@pytest.mark.parametrize(("period", "open_steps"), [(7, 6), (7, 5), (24, 12), (70, 35)])
def test_steps_that_are_never_observed_spoil_neither_the_others_nor_themselves(period, open_steps):
    rng = np.random.default_rng(period)
    steps = np.arange(period)
    pattern = 100 + 10 * (rng.normal(size=period) if period < 60 else np.sin(steps * np.pi / 35))
    y = np.tile(np.where(steps < open_steps, pattern, np.nan), 8)
    y += 0.2 * rng.normal(size=len(y))
    found = sk.forecast(sk.choose(y, period=period).model, y, period).observations.mean[:, 0]
    np.testing.assert_allclose(found[:open_steps], pattern[:open_steps], atol=0.7)
    np.testing.assert_allclose(found, 100, atol=35)


def test_logs_of_a_short_skewed_series_do_not_explode():
    y = [0.119, 0.873, 0.341, 13.59, 0.051, 0.816, 1.005, 81.878]
    assert sk.forecast(sk.choose(y).model, y, 12).observations.mean.max() < 10 * max(y)


def test_a_later_zero_under_logs_is_a_gap_and_stops_no_other(shops):
    y = Y.copy()
    y.iloc[-1, 0] = 0
    with pytest.warns(RuntimeWarning, match=r"y\['growing'\] at 2017Q4, which is 0 .* logs"):
        found = mean_ahead(shops.model, y)
    np.testing.assert_allclose(found, mean_ahead(shops.model, y.replace(0, np.nan)))


def test_a_series_without_its_name_warns(shops):
    with pytest.warns(RuntimeWarning, match=r"pass fit\['growing'\].model"):
        sk.forecast(shops.model, Y["growing"].to_numpy(), 1)


def test_inputs_that_cannot_be_used_warn(few_candidates):
    with pytest.warns(RuntimeWarning, match="do not determine regression.planned"):
        sk.choose(Y["seasonal"], inputs=pd.DataFrame({"planned": STEPS >= T}, QUARTERS))
    with pytest.warns(RuntimeWarning, match="too few values"):
        sk.choose(Y["seasonal"], inputs=RNG.normal(size=(T, 80)))


def test_a_long_season_is_a_sum_of_harmonics():
    wave = np.sin(np.arange(214) * 2 * np.pi / 70) + np.cos(np.arange(214) * 6 * np.pi / 70)
    y = wave[:210] + 0.1 * RNG.normal(size=210)
    fit = sk.choose(y, period=70)
    assert fit.candidates.index[0].endswith("4 harmonics")
    np.testing.assert_allclose(mean_ahead(fit.model, y), wave[210:], atol=0.1)


def test_inputs_enter_every_candidate(few_candidates, tmp_path):
    price = pd.DataFrame({"price": NOISE[3]}, QUARTERS)
    y = pd.DataFrame({"up": Y["swinging"] + 9 * price["price"], "new": Y["growing"][-2:]})[:T]
    with pytest.warns(RuntimeWarning, match=r"y\['new'\].*too few values"):
        fit = again(sk.choose(y, inputs=price[:T], separately=True), tmp_path)
    assert fit["up"].to_frame().loc["regression.price", "estimate"] == pytest.approx(9, abs=0.2)
    assert fit["new"].names == ("level.variance",)
    found = mean_ahead(fit.model, y, inputs=price[T:])
    np.testing.assert_allclose(
        found[0], mean_ahead(sk.choose(y["up"], inputs=price).model, y["up"]), 1e-4
    )
    np.testing.assert_allclose(found[0], mean_ahead(fit["up"].model, y["up"], inputs=price))
    np.testing.assert_allclose(found[1], y["new"].iloc[-1])


def test_each_series_may_have_its_own_inputs(few_candidates):
    inputs = NOISE[:2, :, None]
    y = Y["growing"].to_numpy()[:, None] * np.exp([[[0.2]], [[-0.5]]] * inputs[:, :T])
    fit = sk.choose(y, period=4, inputs=inputs[:, :T], separately=True)
    np.testing.assert_allclose(fit.params[:, -1], [0.2, -0.5], atol=0.02)
    expected = TRUTH["growing"][T:].to_numpy() * np.exp([[0.2], [-0.5]] * inputs[:, T:, 0])
    np.testing.assert_allclose(mean_ahead(fit.model, y, inputs=inputs[:, T:]), expected, rtol=0.03)
    own = mean_ahead(fit[1].model, y[1], inputs=inputs[1, T:])
    np.testing.assert_allclose(own, expected[1], rtol=0.03)


def test_without_separately_the_series_share_a_model(few_candidates, tmp_path):
    y = pd.DataFrame({"small": Y["growing"], "large": 100 * Y["growing"], "empty": np.nan})
    fit = again(sk.choose(y), tmp_path)
    assert fit.params.ndim == 1
    found = mean_ahead(fit.model, y[["small", "large"]])
    np.testing.assert_allclose(found, np.outer([1, 100], TRUTH["growing"][T:]), rtol=0.02)
    with pytest.warns(RuntimeWarning, match="separately=True"):
        sk.choose(Y[["seasonal", "swinging"]] * [100, 1])
    with pytest.warns(RuntimeWarning, match="no season, since the shortest has only 5"):
        sk.choose(Y[["seasonal"]].assign(new=Y["seasonal"][-5:]))


def test_a_dask_array_is_searched_block_by_block(few_candidates, capsys):
    y = Y.to_numpy().T[..., None]
    expected = sk.choose(y, period=4, separately=True)
    lazy = da.from_array(y, chunks=(2, 30, 1))
    found = sk.choose(lazy, period=4, separately=True, progress=True)
    assert "3/3" in capsys.readouterr().err
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(sk.log_likelihood(found.model, lazy).compute(), found.log_likelihood)


def test_a_long_search_goes_in_blocks_and_shows_its_progress(few_candidates, monkeypatch, capsys):
    expected = sk.choose(Y, separately=True)
    monkeypatch.setattr(stepwise, "_MOST_SERIES", 2)
    found = sk.choose(Y, separately=True, progress=True)
    assert "3/3" in capsys.readouterr().err
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *[
            (lambda period=period: sk.choose(Y, period=period), "period must be a positive whole")
            for period in (0, -4, 2.5, np.nan, np.inf, True, "12")
        ],
        (lambda: sk.choose(Y, separately="yes"), "True or False"),
        (lambda: sk.choose([None, None]), "all NaN"),
        (lambda: sk.choose([1, np.inf]), "finite"),
        (lambda: sk.choose(Y.to_numpy()), r"y.T\[..., None\]"),
        (lambda: sk.choose(da.ones((2, 5, 1))), "separately=True"),
        (lambda: sk.choose(Y["growing"], inputs=NOISE[0, :9]), "row for each"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
