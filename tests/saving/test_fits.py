"""The results of `fit` and `em` survive a file."""

import numpy as np
import pandas as pd
import pytest
from support.cases import noisy_walk
from support.stored import again, assert_same_model

import singular_kalman as sk
from singular_kalman import free, parts

DAYS = pd.date_range("2024-01-01", periods=34)
PRICE = pd.DataFrame({"price": np.cos(np.arange(34.0) ** 2)}, DAYS)
SALES = pd.Series(noisy_walk(34) + 2 * PRICE["price"], name="sales")[:30]


def assert_same_fit(be, found, expected):
    assert type(found) is type(expected)
    assert str(found) == str(expected)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), check_exact=True)
    assert type(found.params) is type(be.array(0.0))
    for name in ("cov", "aic", "bic"):
        pair = (be.numpy(getattr(fit, name)) for fit in (found, expected))
        np.testing.assert_array_equal(*pair, strict=True)
    assert_same_model(be, found.model, expected.model)


@pytest.mark.parametrize("from_a_start", [False, True])
def test_a_fit_keeps_its_summary_and_its_inputs(be, tmp_path, from_a_start):
    family = parts.level(be.array(0.1)) + parts.regression(PRICE) + parts.noise(free())
    if from_a_start:
        fit = sk.fit(family, be.array([1.0]), SALES, bounds=[(0, None)])
    else:
        fit = family.fit(SALES)
    loaded = again(fit, tmp_path, be.array(0.0))
    assert_same_fit(be, loaded, fit)
    forecasts = (sk.forecast(x.model, SALES, 4).to_frame() for x in (loaded, fit))
    pd.testing.assert_frame_equal(*forecasts)


def test_separate_fits_keep_their_series_and_their_failures(be, tmp_path):
    table = pd.DataFrame({"north": SALES, ("south", 2): 3 * SALES, "closed": np.nan})
    with pytest.warns(RuntimeWarning):
        fit = (parts.level(be.array(0.1)) + parts.noise(free())).fit(table, separately=True)
    loaded = again(fit, tmp_path, be.array(0.0))
    assert_same_fit(be, loaded, fit)
    assert list(loaded.message) == list(fit.message)
    with pytest.warns(RuntimeWarning, match="closed"):
        found = sk.log_likelihood(loaded.model, table[table.columns[::-1]])
    be.close(found[:2], be.numpy(fit.log_likelihood)[:2], 1e-8)


def test_what_em_has_learned_can_go_on(be, tmp_path):
    noises = np.random.default_rng(0).normal(size=(30, 3))
    table = pd.DataFrame(SALES.to_numpy()[:, None] + noises, columns=["a", "b", "c"])
    start = parts.factors(table, 1) + parts.noise(be.array(np.zeros((3, 3))))
    learned = sk.em(start, table, max_iterations=2, tolerance=0)
    loaded = again(learned, tmp_path, be.array(0.0))
    assert (str(loaded), loaded.converged) == (str(learned), learned.converged)
    be.close(loaded.history, be.numpy(learned.history), 0)
    pd.testing.assert_frame_equal(loaded.to_frame(), learned.to_frame())

    later = sk.em(loaded.model, table[["c", "a", "b"]], max_iterations=1, tolerance=0)
    expected = sk.em(learned.model, table, max_iterations=1, tolerance=0)
    assert later.log_likelihood == pytest.approx(expected.log_likelihood)


def test_parameters_whose_names_are_no_text(tmp_path):
    family = parts.level(0.1) + parts.noise(free())
    fit = again(sk.fit(family, [1.0], SALES, names=[7], bounds=[(0, None)]), tmp_path)
    assert (fit.names, str(fit).splitlines()[-1].split()[0]) == ((7,), "7")
