"""`Family.fit(start=)`, against fits from the usual starts."""

import numpy as np
import pandas as pd
import pytest

import singular_kalman as sk
from singular_kalman import free, parts
from singular_kalman._fitting import run

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(60, 2))
Y = RNG.normal(size=(60, 3)) + RNG.normal(size=(60, 3)).cumsum(axis=0) * [0.3, 1, 3]
LEVEL = parts.noise(free()) + parts.level(free())


def without_the_usual_starts(monkeypatch):
    monkeypatch.setattr(run, "choose_starts", None)


@pytest.mark.parametrize(
    ("family", "y"),
    [
        (
            parts.arima(free(1), variance=free(), mean=free())
            + parts.regression(INPUTS.tolist(), coefficients=free(2)),
            100 + Y[:, 0] + INPUTS @ [5, -3],
        ),
        (parts.var(free((1, 2, 2)), free((2, 2)), intercept=free(2)), 9 + Y[:, :2]),
        (parts.arima(ma=free(1), variance=free(), differences=1), INPUTS[:, 0]),
    ],
    ids=["means", "intercept", "on the edge"],
)
def test_a_fit_stays_at_its_own_estimates(be, family, y, monkeypatch):
    first = family.fit(be.array(y))
    without_the_usual_starts(monkeypatch)
    again = family.fit(be.array(y), start=first, max_iterations=1)
    assert again.converged
    assert again.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-5)
    be.close(again.params, be.numpy(first.params), 1e-2)


def test_the_search_finds_the_maximum_nearest_to_the_start(be):
    t = np.arange(200)
    noise = np.random.default_rng(1).normal(size=200)
    y = be.array(3 * np.sin(2 * np.pi * t / 20) + np.sin(2 * np.pi * t / 5) + noise)
    family = parts.cycle(free(), variance=1e-3, damping=0.999) + parts.noise(free())
    assert be.numpy(family.fit(y).params)[0] == pytest.approx(20, rel=0.02)
    assert be.numpy(family.fit(y, start=[5.01, 5]).params)[0] == pytest.approx(5, rel=0.02)


def test_series_are_met_by_name_and_those_without_estimates_get_the_usual_starts(monkeypatch):
    table = pd.DataFrame(Y, columns=["a", "b", "c"])
    expected = LEVEL.fit(table, separately=True)
    earlier = LEVEL.fit(table[["c", "a"]][:50], separately=True)
    screened = []
    choose = run.choose_starts
    monkeypatch.setattr(run, "choose_starts", lambda *x: screened.append(list(x[-1])) or choose(*x))
    as_table = earlier.to_frame()["estimate"].unstack().rename({"a": " a "})
    without_likelihood = [[1, 1], [0, 0], [1, 1]]
    for start in (
        earlier,
        earlier.to_frame(),
        as_table,
        [[1, 1], [np.nan, np.nan], [1, 1]],
        without_likelihood,
    ):
        found = LEVEL.fit(table, start=start, separately=True)
        np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-5)
    assert screened == 5 * [[1]]


def test_labelled_parameters_may_come_in_any_order(monkeypatch):
    first = LEVEL.fit(Y[:, 2])
    without_the_usual_starts(monkeypatch)
    backwards = first.to_frame()["estimate"][::-1]
    for start in (backwards, backwards.to_dict(), first.to_frame()):
        assert LEVEL.fit(Y[:, 2], start=start, max_iterations=1).converged


def test_the_blocks_of_a_dask_array_get_their_own_rows(monkeypatch):
    import dask.array

    y = Y.T[..., None]
    first = LEVEL.fit(y, separately=True)
    without_the_usual_starts(monkeypatch)
    lazy = dask.array.from_array(y, chunks=(2, -1, -1))
    again = LEVEL.fit(lazy, start=first, separately=True, max_iterations=1)
    assert again.converged.all()
    np.testing.assert_allclose(again.params, first.params, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([0.5], r"shape \(2,\), for .*arima.ar"),
        ([[0.5, 1], [0.5, 1]], "fitted separately"),
        ([np.nan, 1], "finite, but has nan for arima.ar"),
        ([1.5, 1], "stationary autoregression"),
        ([0.5, -1e-9], "at least 0 in .*arima.variance"),
        (sk.Fit, "start"),
    ],
)
def test_a_faulty_start_is_named(start, message):
    with pytest.raises((ValueError, TypeError), match=message):
        parts.arima(free(1), variance=free()).fit(Y[:, 0], start=start)


def test_a_fit_of_another_family_is_refused():
    with pytest.raises(ValueError, match=r"same parameters.*lacks"):
        parts.arima(free(1), variance=free()).fit(Y[:, 0], start=LEVEL.fit(Y[:, 0]))


def test_a_dict_may_hold_a_value_for_each_series(monkeypatch):
    table = pd.DataFrame(Y[:, 1:], columns=["b", "c"])
    first = LEVEL.fit(table, separately=True)
    without_the_usual_starts(monkeypatch)
    by_label = dict(first.to_frame()["estimate"].unstack()[::-1])
    for start in (dict(zip(first.names, first.params.T, strict=True)), by_label):
        assert LEVEL.fit(table, start=start, separately=True, max_iterations=1).converged.all()


@pytest.mark.filterwarnings("ignore:fit has not converged")
def test_a_series_that_was_constant_at_first_recovers():
    y = np.r_[np.ones(30), Y[:, 0]]
    found = LEVEL.fit(y, start=LEVEL.fit(y[:30]))
    assert found.log_likelihood == pytest.approx(LEVEL.fit(y).log_likelihood, abs=1e-6)


def test_series_with_other_names_go_by_position_with_a_warning():
    earlier = LEVEL.fit(pd.DataFrame(Y, columns=["A", "B", "C"]), separately=True)
    with pytest.warns(RuntimeWarning, match="start goes by position"):
        LEVEL.fit(pd.DataFrame(Y, columns=["a", "b", "c"]), start=earlier, separately=True)


def test_a_saddle_on_the_edge_of_invertibility_is_left():
    """By symmetry the edge has no slope. Here only a joint direction leads uphill from it."""
    family = parts.arima((), free(2), free(), differences=2)
    y = np.random.default_rng(2).normal(size=16).cumsum().cumsum()
    found = family.fit(y, start=[0.3, 1, 1])
    assert "determine" not in found.message
    nudged = family.fit(y, start=found.params * [0.99, 0.99, 1])
    assert found.log_likelihood == pytest.approx(nudged.log_likelihood, abs=1e-6)
