"""`compare`, against densities of one-step predictions and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import free, parts
from singular_kalman._evaluation import blocks

Y = 50 + noisy_walk(48)
Y[[2, 20]] = np.nan
OPEN = np.where(np.arange(48) < 30, 0.0, np.cos(np.arange(48)))


def level():
    return parts.level(free()) + parts.noise(free())


def families(inputs):
    return {
        "level": level(),
        "season": level() + parts.seasonal(4),
        "input": level() + parts.regression(inputs),
        "logs": parts.box_cox(parts.arima(variance=free(), differences=1), 0),
    }


def test_all_fits_are_scored_on_the_steps_that_none_spends(be):
    chosen = ["season", "input"] if be.traces else list(families(OPEN))
    fits = {name: families(OPEN.tolist())[name].fit(be.array(Y)) for name in chosen}
    table = sk.compare(fits, be.array(Y))
    assert list(table) == ["log_likelihood", "parameters", "aicc", "bic"]
    assert table["aicc"].is_monotonic_increasing

    # The gap at step 2 leaves its place in the season open until step 6.
    common = np.setdiff1d(np.arange(48), [0, 1, 2, 3, 6, 20, 30])
    for name, fit in fits.items():
        if name == "logs":
            before = pd.Series(np.log(Y)).ffill().shift().to_numpy()
            variance = float(fit.params[0]) * np.where(np.isnan(np.roll(Y, 1)), 2, 1)
            densities = stats.lognorm.logpdf(Y, variance**0.5, scale=np.exp(before))
        else:
            predicted = sk.filter(fit.model, be.array(Y)).predicted_observations
            mean, std = (be.numpy(x)[:, 0] for x in (predicted.mean, predicted.std))
            densities = stats.norm.logpdf(Y, mean, std)
        value = densities[common].sum()
        p = len(fit.names)
        N = len(common)
        aicc = -2 * value + 2 * p + 2 * p * (p + 1) / (N - p - 1)
        np.testing.assert_allclose(table.loc[name], [value, p, aicc, -2 * value + p * np.log(N)])


def test_the_differences_do_not_depend_on_units_as_those_of_aic_do():
    differences = []
    leads_in_aic = []
    for y, inputs in ((1e-3 * Y, OPEN), (1e5 * Y, 1e-4 * OPEN)):
        fits = {name: family.fit(y) for name, family in families(inputs).items()}
        aicc = sk.compare(fits, y)["aicc"]
        differences.append(aicc - aicc.min())
        leads_in_aic.append(fits["season"].aic - fits["level"].aic)
    pd.testing.assert_series_equal(*differences, atol=1e-4)
    assert leads_in_aic[0] > 0 > leads_in_aic[1]


@pytest.mark.filterwarnings("ignore")  # of the empty series
def test_separate_fits_are_ranked_for_each_series(monkeypatch):
    table = pd.DataFrame({"a": Y, "b": Y[::-1] + np.tile([3, -3, 0, 0], 12), "empty": np.nan})
    plain = level().fit(table, separately=True)
    season = families(OPEN)["season"].fit(table[["empty", "b", "a"]], separately=True)
    monkeypatch.setattr(blocks, "_NUMBERS_AT_ONCE", 1)
    found = sk.compare({"plain": plain, "season": season}, table)
    assert [found.loc[name].index[0] for name in "ab"] == ["plain", "season"]
    assert np.isinf(found.loc["empty", "aicc"]).all()
    alone = sk.compare({"plain": plain["b"], "season": season["b"]}, table["b"])
    pd.testing.assert_frame_equal(found.loc["b"], alone)


@pytest.mark.filterwarnings("ignore")
def test_a_series_without_logs_stops_no_other():
    table = pd.DataFrame({"good": Y, "zero": Y * (np.arange(48) > 0), "infinite": np.inf})
    families = {"plain": level(), "logs": parts.box_cox(level(), 0)}
    found = sk.compare({name: x.fit(table, separately=True) for name, x in families.items()}, table)
    assert np.isfinite(found["aicc"]).tolist() == [True, True, True, False, False, False]
    assert found.loc["zero"].index[0] == "plain"


def test_series_that_share_their_parameters_are_added_up():
    y = np.random.default_rng(0).normal(size=(3, 9, 2))
    fit = parts.level(np.diag([free(), free()])).fit(y)
    expected = stats.norm.logpdf(np.diff(y, axis=1), 0, fit.params**0.5).sum()
    row = sk.compare([fit], y).loc[0]
    assert row["log_likelihood"] == pytest.approx(expected)
    assert row["bic"] == pytest.approx(-2 * expected + 2 * np.log(48))


def test_bad_input():
    fit = level().fit(Y)
    for other, message in [
        (level().fit(Y[:40]), r"fits\['other'\] is of different data: it has 38 steps.* has 46"),
        (level().fit(np.log(Y)), r"fits\['other'\] is of different data.*box_cox"),
        (level().fit(Y[::-1] + OPEN), "different data"),
        (parts.level(np.diag([free(), free()])).fit(np.c_[Y, Y]), "does not suit"),
        (level().fit(np.stack([Y, Y])[..., None], separately=True), "all be separate"),
        (fit.model, "must be a Fit"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sk.compare({"fit": fit, "other": other}, Y)
    with pytest.raises(ValueError, match="is empty"):
        sk.compare({}, Y)
    with pytest.raises(TypeError, match="dict of fits"):
        sk.compare(fit, Y)
