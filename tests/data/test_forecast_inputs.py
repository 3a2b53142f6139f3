"""Future inputs and times, joint paths, and what a stream says of the future and of surprises."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support.cases import case_of, noisy_walk, random_case
from support.exact import assert_moments, exact_answers

import singular_kalman as sk
from singular_kalman import parts

MONTHS = pd.period_range("2020-01", periods=13, freq="M")
X = pd.DataFrame(np.cos(np.arange(39.0) ** 2).reshape(13, 3), MONTHS, ["price", "rain", "tax"])
Y = pd.Series(noisy_walk(10), MONTHS[:10])
TIMES = np.cumsum(np.arange(13) % 3 + 0.5)


def regressions(x, variance=0.1):
    known = parts.regression(x[["price", "rain"]], coefficients=[1, -2])
    return parts.level(variance) + known + parts.regression(x["tax"]) + parts.noise(0.3)


def exact_forecast(model, steps=3):
    found = exact_answers(case_of(model, np.append(Y, [np.nan] * steps))).observations
    return type(found)(**{name: x[len(Y) :] for name, x in vars(found).items()})


@pytest.mark.parametrize(
    "inputs",
    [
        X[10:].iloc[:, ::-1],
        X,
        X[10:].to_dict("list"),
        X[10:].to_numpy().tolist(),
        dict(X[10:]) | {"tax": X["tax"][10:][::-1]},
    ],
    ids=["by name", "with the past", "a dict", "by position", "columns in a dict"],
)
def test_future_inputs(be, inputs):
    found = sk.forecast(regressions(X[:10], be.array(0.1)), Y, 3, inputs=inputs)
    assert_moments(be, found.observations, exact_forecast(regressions(X)))
    assert found.to_frame().index.equals(MONTHS[10:])


def test_future_inputs_reach_a_model_that_was_changed_since():
    def changed(x):
        model = parts.aggregate(regressions(x), 1)
        return sk.Model(sk.Gaussian([1, 2, 3], cov=np.eye(3)), model.transition, model.observation)

    model = pickle.loads(pickle.dumps(sk.reduce(changed(X[:10]))))
    found = sk.forecast(model, Y, 3, inputs=X[10:]).observations
    np.testing.assert_allclose(found.mean, exact_forecast(changed(X)).mean)


def test_one_row_of_inputs_and_columns_that_are_numbers():
    numbered, expected = X.set_axis(range(3), axis=1), exact_forecast(regressions(X)).mean[:1]
    found = sk.forecast(regressions(X[:10]), Y, 1, inputs=X.iloc[10][::-1])
    np.testing.assert_allclose(found.observations.mean, expected)
    model = parts.level(0.0) + parts.regression(numbered[:10], coefficients=[1, 0, 0])
    ahead = sk.forecast(model + parts.noise(1), Y, 3, inputs=numbered[[2, 1, 0]]).components
    np.testing.assert_allclose(ahead["regression"].mean[:, 0], X["price"][10:])


def test_future_times_pick_their_rows_of_a_longer_table():
    x = pd.Series(np.cos(TIMES), TIMES)
    model = parts.matern(0.5, None) + parts.regression(x.iloc[:10], coefficients=1)
    ahead = sk.forecast(model, Y.set_axis(TIMES[:10]), 2, inputs=x, times=TIMES[[10, 12]])
    np.testing.assert_allclose(ahead.components["regression"].mean[:, 0], x.iloc[[10, 12]])


def test_a_longer_table_may_be_in_any_order():
    found, expected = (sk.forecast(regressions(X[:10]), Y, 3, inputs=x) for x in (X[::-1], X[10:]))
    np.testing.assert_array_equal(found.observations.mean, expected.observations.mean)


def test_a_separate_fit_takes_one_of_its_columns_as_a_batch_of_one():
    fit = parts.level(sk.free()).fit(X, separately=True)
    found = sk.forecast(fit.model, X["rain"], 1).to_frame()
    pd.testing.assert_frame_equal(found, sk.forecast(fit.model, X, 1).to_frame().loc[["rain"]])


def test_future_times(be):
    def model(times):
        return parts.matern(1.5, times, 3.0) + parts.level(0.1) + parts.noise(0.3)

    found = sk.forecast(model(be.array(TIMES[:10])), be.array(Y), 3, times=TIMES[10:].tolist())
    assert_moments(be, found.observations, exact_forecast(model(TIMES)))
    assert list(found.to_frame().index) == list(TIMES[10:])


def test_future_paths_have_the_joint_distribution(be):
    case, draws = random_case(2, 1, 1, T=6, varying=True, flat=1), 20_000
    model, y = case.ready(be)
    paths = be.numpy(sk.forecast(model, y[:4, :], 2).sample(0, (2, draws // 2)))
    assert paths.shape == (2, draws // 2, 2, 2)
    exact = exact_answers(case.but(y=np.vstack([case.y[:4], np.full((2, 2), np.nan)])))
    cross, ahead = case.C[4] @ exact.cross_cov[4] @ case.C[5].T, exact.observations
    cov, std = np.block([[ahead.cov[4], cross], [cross.T, ahead.cov[5]]]), ahead.std[4:].ravel()
    paths, error = paths.reshape(draws, 4), 5 / draws**0.5
    be.close(paths.mean(axis=0), ahead.mean[4:].ravel(), error, std)
    be.close(np.cov(paths.T), cov, 1.5 * error, np.outer(std, std))


def test_paths_of_a_batch_and_of_what_is_undetermined():
    y = np.array([[1.0, 2.0], [np.nan, 5.0]])[..., None]
    with pytest.warns(RuntimeWarning, match="do not pin down"):
        paths = sk.forecast(parts.trend(0.0, 1e-20), y, 1).sample(0, 3)
    np.testing.assert_allclose(paths, np.tile([3, np.nan], (3, 1))[..., None, None])


def test_a_stream_forecasts_with_future_inputs(be):
    stream = sk.Stream(regressions(X[:10], be.array(0.1))).extend(Y.rename("sales"))
    found = stream.forecast(3, inputs=X[10:])
    assert_moments(be, found.observations, exact_forecast(regressions(X)))
    assert found.to_frame()["sales"].index.equals(MONTHS[10:])


def test_a_stream_forecasts_along_its_model():
    case = random_case(2, 1, 1, T=7, varying=True)
    stream = sk.Stream(case.model()).extend(case.y[:4])
    exact = exact_answers(case.but(y=np.vstack([case.y[:4], np.full((3, 2), np.nan)])))
    np.testing.assert_allclose(stream.forecast(2).observations.cov, exact.observations.cov[4:6])
    assert list(stream.forecast(2).to_frame().index) == [4, 5]
    with pytest.raises(ValueError, match="must cover 8 steps, but cover 7"):
        stream.forecast(4)


def exact_distances(case):
    """What is infinite or zero in a prediction's covariance does not count."""
    predicted, found = exact_answers(case).predicted_observations, []
    for y, mean, cov in zip(case.y, predicted.mean, predicted.cov, strict=True):
        seen = ~np.isnan(y) & (np.diag(cov) < 1e10)
        error = (y - mean)[seen]
        found.append(np.sqrt(error @ np.linalg.pinv(cov[np.ix_(seen, seen)], 1e-10) @ error))
    return found


@pytest.mark.parametrize(
    "case",
    [
        random_case(2, 0, 2, T=24),
        random_case(2, 1, 1, T=8).with_repeat([1, 1]).with_gaps(),
        case_of(parts.trend(0.1, 0.01) + parts.noise(1.0), Y[:8]).with_gaps(),
    ],
    ids=["plain", "repeats", "diffuse"],
)
def test_the_distance_of_each_observation(be, case):
    (model, y), expected = case.ready(be), exact_distances(case)
    stream = sk.Stream(model)
    for t, distance in enumerate(expected):
        stream = stream.update(y[t, :])
        be.close(stream.distance, distance, 1e-7)
    be.close(sk.Stream(model).extend(y[:6, :]).distance, expected[5], 1e-7)


def test_the_distance_while_another_direction_is_still_flat():
    model = parts.level(0.1) + parts.regression(np.arange(10) > 8) + parts.noise(1.0)
    expected = exact_distances(case_of(model, Y))
    for T in (2, 9, 10):
        assert sk.Stream(model).extend(Y[:T]).distance == pytest.approx(expected[T - 1], abs=1e-7)


RESUME = """
import sys, numpy as np, singular_kalman as sk
from singular_kalman import parts

model, saved = parts.integrated_wiener(1, None, 0.1) + parts.noise(1.0), np.load(sys.argv[1])
start = sk.Gaussian(saved["mean"], factor=saved["factor"], diffuse=saved["diffuse"])
stream = sk.Stream(sk.Model(start, model.transition, model.observation))
stream = stream.update(None, time=saved["time"]).extend(saved["y"], times=saved["times"])
print(*stream.filtered.mean, *stream.filtered.std)
"""


@pytest.mark.only("numpy")
@pytest.mark.parametrize("stop", [1, 5], ids=["still diffuse", "pinned down"])
def test_a_stream_resumes_in_another_process_from_plain_arrays(tmp_path, stop):
    y, model = Y.to_numpy(), parts.integrated_wiener(1, None, 0.1) + parts.noise(1.0)
    state = sk.Stream(model).extend(y[:stop], times=TIMES[:stop]).filtered
    flat = np.zeros((2, 0)) if state.diffuse is None else state.diffuse
    saved = {"mean": state.mean, "factor": state.factor, "diffuse": flat, "time": TIMES[stop - 1]}
    np.savez(tmp_path / "state.npz", y=y[stop:], times=TIMES[stop:10], **saved)
    printed = subprocess.check_output([sys.executable, "-c", RESUME, tmp_path / "state.npz"])
    whole = parts.integrated_wiener(1, TIMES[:10], 0.1) + parts.noise(1.0)
    exact = exact_answers(case_of(whole, y)).filtered
    np.testing.assert_allclose(np.array(printed.split(), float), [*exact.mean[-1], *exact.std[-1]])


def test_inputs_for_other_dates_warn():
    with pytest.warns(RuntimeWarning, match="has 2020-08 where the data have 2020-11"):
        sk.forecast(regressions(X[:10]), Y, 3, inputs=X[7:10])
    with pytest.warns(RuntimeWarning, match="has 2020-08 where the data have 2020-11"):
        sk.Stream(regressions(X[:10])).extend(Y).forecast(3, inputs=X[7:10])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "the later ones as inputs="),
        ({"model": regressions(X[:10]) + parts.error_bars(np.ones(10))}, "later ones as inputs="),
        ({"inputs": X[10:12]}, "each of the 3 steps ahead, but has 2"),
        ({"inputs": X.to_numpy()}, "each of the 3 steps ahead, but has 13"),
        ({"inputs": X[10:].rename(columns={"rain": "Rain"})}, "'rain' is not among.*'Rain'"),
        ({"inputs": X[:12]}, "none for 2021-01"),
        ({"inputs": X[["tax", *X]]}, "'tax' comes twice"),
        (
            {"model": regressions(X[:10]) + parts.regression(X["tax"][:10] ** 2), "inputs": X},
            "'tax' comes twice",
        ),
        ({"inputs": np.ones((3, 2))}, "3 or more, but has 2"),
        ({"inputs": np.ones((3, 4))}, "inputs, 3, but has 4"),
        (
            {"inputs": X[10:].assign(tax=[1, None, 1])},
            "missing at 2020-12, which is to be forecast",
        ),
        ({"inputs": X[10:], "times": [1, 2, 3]}, "this one has none"),
        ({"model": parts.level(1), "inputs": X[10:]}, "this one has none"),
        ({"model": parts.matern(0.5, TIMES[:10])}, "as times="),
        ({"model": parts.matern(0.5, TIMES[:10]), "times": [20, 21]}, "3 steps ahead, but has 2"),
        ({"model": parts.matern(0.5, TIMES[:10]), "times": [1, 2, 3]}, "must not go backwards"),
        ({"model": parts.matern(0.5, TIMES[:10]), "times": MONTHS[10:]}, "numbers.*but got dates"),
    ],
)
def test_bad_futures(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sk.forecast(**{"model": regressions(X[:10]), "y": Y, "steps": 3} | given)
