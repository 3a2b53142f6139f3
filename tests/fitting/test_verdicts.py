"""What a fit says of defaults, labels and roots, and the poles that must not catch it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk
from support.stored import again

import singular_kalman as sk
from singular_kalman import free, parts

Y = noisy_walk(50)
TIMES = list(range(50))
WHITE = np.random.default_rng(5).normal(size=90)
LOCAL_LEVEL = parts.level(free()) + parts.noise(free())


def said(call):
    """Return the result of a call, and the texts of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        result = call()
    return result, [str(warning.message) for warning in seen]


@pytest.mark.parametrize(
    ("family", "name"),
    [
        (parts.arima(ma=free()), "arima.variance"),
        (parts.integrated_wiener(0, TIMES) + parts.noise(free()), "integrated_wiener.variance"),
        (parts.matern(0.5, TIMES, free()), "matern.variance"),
        (parts.matern(0.5, TIMES, variance=free()), "matern.lengthscale"),
    ],
    ids=str,
)
def test_a_default_that_a_fit_leaves_is_named_once(be, family, name):
    found, texts = said(lambda: family.fit(be.array(Y)))
    assert [text.split()[0] for text in texts] == [name]
    assert f"{name} = 1" in str(found)


def test_a_default_is_noticed_within_a_function(be):
    with pytest.warns(RuntimeWarning, match="arima.variance is not fitted"):
        sk.fit(lambda p: parts.arima(p[0]), [0.1], be.array(Y))


@pytest.mark.parametrize(
    "family",
    [
        parts.arima(free(), variance=1),
        parts.arima(free(), (), 1.0),
        parts.arima(0.9, variance=1.0) + parts.noise(free()),
        parts.aggregate(parts.arima(free()), weights=free(1)),
        parts.arima(0.99999, [-1.0], free()),
    ],
    ids=["named", "by position", "a chosen part", "a free scale", "given roots"],
)
def test_what_the_user_has_chosen_gets_no_warning(family):
    assert said(lambda: family.fit(Y))[1] == []


@pytest.mark.parametrize("separately", [False, True])
def test_a_summary_lists_what_was_held_fixed(be, tmp_path, separately):
    family = parts.level(be.array(0.25)) + parts.arima([free(), -0.125], variance=free())
    found = family.fit(be.array(np.stack([Y, Y[::-1]])[..., None]), separately=separately)
    expected = "held fixed: level.variance = 0.25, arima.ar[1] = -0.125"
    for fit in (found, again(found, tmp_path)):
        assert expected in str(fit).splitlines()
        assert expected in fit._repr_html_()
    assert "held" not in str(LOCAL_LEVEL.fit(Y))


def test_a_parameter_that_ends_where_it_began_is_not_listed_as_fixed():
    def build(p):
        return parts.level(float(p[0])) + parts.noise(p[1]) + parts.seasonal(2, 1e-3, harmonics=1)

    found = sk.fit(build, [0.0, 1.0], np.tile([1.0, 1, -1, -1], 9), bounds=[(0, None)] * 2)
    assert found.params[0] == 0
    assert "held fixed: seasonal.period = 2, seasonal.variance = 0.001" in str(found).splitlines()


BOUNDS = {"noise.variance": (3.0, 4.0), "level.variance": (0.0, 0.5)}


@pytest.mark.parametrize(
    "bounds",
    [pd.Series(BOUNDS), pd.DataFrame(BOUNDS), pd.DataFrame(BOUNDS).T],
    ids=["series", "columns", "rows"],
)
def test_a_start_and_bounds_go_by_their_labels(bounds):
    start = pd.Series({"noise.variance": 3.5, "level.variance": 0.1})
    found = sk.fit(LOCAL_LEVEL, start, Y, bounds=bounds)
    expected = (parts.level(free()) + parts.noise(3.0)).fit(Y).params[0]
    np.testing.assert_allclose(found.params, [expected, 3], rtol=1e-2)


def test_a_mistyped_label_is_named():
    params = pd.Series({"level.variance": 1.0, "nosie.variance": 1.0})
    message = "unknown 'nosie.variance' and lacks 'noise.variance'"
    with pytest.warns(RuntimeWarning, match=f"params .*{message}"):
        LOCAL_LEVEL(params)
    with pytest.warns(RuntimeWarning, match=f"start .*{message}"):
        sk.fit(LOCAL_LEVEL, params, Y)
    with pytest.warns(RuntimeWarning, match=f"bounds .*{message}"):
        sk.fit(LOCAL_LEVEL, [1, 1], Y, bounds=pd.DataFrame([0 * params, 9 * params]))
    with pytest.raises(ValueError, match=r"lacks 'noise\.variance'"):
        LOCAL_LEVEL(params[:1])
    with pytest.warns(RuntimeWarning, match="each other's names"):
        sk.fit(LOCAL_LEVEL, [1, 1], Y, names=LOCAL_LEVEL.names[::-1])


SEASON = np.tile([9.0, -4, 1], 30)
SEASONAL = {"variance": free(), "seasonal_ar": free(), "period": 3}
UNIT_ROOTS = {
    "plain": (parts.arima(free(), variance=free()), 500 + Y, "pass differences=1"),
    "seasonal": (parts.arima(**SEASONAL), 40 * SEASON + WHITE, "pass seasonal_differences=1"),
    "cancelled": (parts.arima(seasonal_ma=free(), **SEASONAL), SEASON + WHITE, "parts.seasonal(3)"),
    "a wave": (parts.arima(free(2), variance=free()), 1e3 * np.sin(TIMES) + Y, "parts.cycle"),
    "of a noise": (parts.coloured_noise(parts.noise(0.1), free(), free()), 500 + Y, "parts.level"),
    "a vector": (
        parts.var([[free(), 0], [0, free()]], [[1, 0], [0, 1]]),
        np.column_stack([500 + Y, WHITE[:50]]),
        "model their differences",
    ),
}


@pytest.mark.parametrize(("family", "y", "remedy"), UNIT_ROOTS.values(), ids=list(UNIT_ROOTS))
def test_an_autoregressive_unit_root_is_named_with_its_remedy(be, family, y, remedy):
    found, texts = said(lambda: family.fit(be.array(y)))
    assert "autoregressive unit root" in found.message
    assert any("autoregressive unit root" in text and remedy in text for text in texts)
    assert not any("difference too many" in text or "go further" in text for text in texts)


def test_only_the_series_with_a_unit_root_is_told_so(be):
    y = be.array(np.stack([WHITE[:50], 500 + Y])[..., None])
    with pytest.warns(RuntimeWarning, match=r"stationarity for 1 of 2 series, y\[1\]"):
        found = parts.arima(free(), variance=free()).fit(y, separately=True)
    assert ["unit root" in message for message in found.message] == [False, True]


def test_a_long_series_tells_a_root_from_one():
    y = sk.simulate(parts.arima(0.9994), 40_000, 0)[1]
    found, texts = said(lambda: parts.arima(free(), variance=free()).fit(y))
    assert found.params[0] > 0.999
    assert texts == []


@pytest.mark.parametrize(
    ("season", "length", "period"),
    [
        (parts.seasonal(7), 7, 5.3),
        (parts.seasonal(6, free()), 6, 17.0),
        (parts.seasonal(7.5, harmonics=2) + parts.trend(0.01, 0.0), 7.5, 11.0),
    ],
    ids=["fixed", "drifting", "harmonics and a trend"],
)
def test_a_free_cycle_keeps_clear_of_a_seasons_harmonics(be, season, length, period):
    t = np.arange(140)
    rng = np.random.default_rng(2)
    y = 6 * np.cos(2 * np.pi * t / length) + 4 * np.sin(4 * np.pi * t / length)
    phase = 2 * np.pi * t / period + 0.1 * rng.normal(size=140).cumsum()
    y += 1.5 * np.cos(phase) + 0.7 * rng.normal(size=140)
    found = (parts.cycle(free(), free()) + season + parts.noise(free())).fit(be.array(y))
    assert found.converged
    be.close(found.params[0], period, 0.05, period)


def test_a_cycle_that_runs_into_a_season_is_told_so():
    y = sk.simulate(parts.arima(seasonal_ar=0.95, period=4), 120, 0)[1]
    family = parts.cycle(free(start=4.01), free()) + parts.seasonal(4) + parts.noise(free())
    with pytest.warns(RuntimeWarning, match="run into a wave of another part"):
        assert not family.fit(y).converged
