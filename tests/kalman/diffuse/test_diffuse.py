"""Diffuse starts that need care, and those that the data never pin down."""

import numpy as np
import pytest
from support.cases import case_of, noisy_walk, plain_case, random_case
from support.differences import along, at_zero, difference, reverse, slope_of
from support.exact import exact_answers
from support.precise import precise_answers

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._kalman import runs


def local_level(be, dtype=np.float64):
    return parts.level(be.array(0.1, dtype)) + parts.noise(1.0)


def late(gap, y):
    return np.concatenate([np.full((gap, *y.shape[1:]), np.nan), y])


def assert_known_states(be, found, right, tolerance):
    std, known = be.numpy(found.std), np.isfinite(right.std)
    np.testing.assert_array_equal(np.isfinite(std), known)
    unit = np.maximum(right.std, np.ma.median(np.ma.masked_invalid(right.std), axis=0).data)[known]
    be.close(std[known], right.std[known], tolerance, unit)
    be.close(be.numpy(found.mean)[known], right.mean[known], tolerance, unit)


@pytest.fixture
def careful(be, monkeypatch, traced_anew):
    """Fail unless the test takes the careful schedule."""
    calls = []
    spy = be.noting(calls, lambda *_: 1, runs._run_with_moving_anchor)
    monkeypatch.setattr(runs, "_run_with_moving_anchor", spy)
    yield
    assert calls


@pytest.mark.parametrize(
    ("dtype", "outlier", "tolerance"), [(np.float64, 1e13, 1e-10), (np.float32, 1e5, 1e-4)]
)
def test_an_outlier_among_the_inputs_costs_no_digits(be, dtype, outlier, tolerance):
    x = np.where(np.arange(30) == 20, outlier, 3 + np.cos(np.arange(30.0))).astype(dtype)
    y = noisy_walk(30).astype(dtype)
    right = precise_answers(case_of(parts.level(0.1) + parts.noise(1) + parts.regression(x), y))
    model = local_level(be, dtype) + parts.regression(be.array(x, dtype))
    assert_known_states(be, sk.filter(model, be.array(y, dtype)), right.filtered, tolerance)


@pytest.mark.usefixtures("careful")
def test_a_long_leading_gap_changes_nothing(be):
    y, model = noisy_walk(20), parts.arima(variance=be.array(1.0), differences=3)
    right = precise_answers(case_of(parts.arima(differences=3), y))
    be.close(sk.log_likelihood(model, be.array(late(2000, y))), right.log_likelihood, 1e-9)


@pytest.mark.usefixtures("careful")
def test_a_decaying_direction_stays_flat(be):
    case = plain_case([[0.25]], [[1]], [[1]], [[1]], [[0]], np.eye(1)).simulated(10)
    expected = exact_answers(case).log_likelihood - 60 * np.log(0.25)
    be.close(sk.log_likelihood(*case.but(y=late(60, case.y)).ready(be)), expected)


def test_a_regressor_in_epoch_milliseconds(be):
    t = 20.0 * np.arange(50)
    y = noisy_walk(50) + t / 100
    right = precise_answers(case_of(parts.level(0.1) + parts.noise(1) + parts.regression(t), y))
    found = sk.smooth(local_level(be) + parts.regression(be.array(1.8e12 + t)), be.array(y))
    be.close(found.mean[0, 1], right.smoothed.mean[0, 1], 1e-4, right.smoothed.std[0, 1])


@pytest.mark.filterwarnings("ignore:The result has lost many digits")
def test_slow_harmonics_predict_rightly_or_not_at_all(be):
    y = 50 + 5 * np.cos(np.arange(70) / 50) + np.random.default_rng(0).normal(size=70)
    model = parts.trend(0.1, 1e-4) + parts.seasonal(300, 1e-3, harmonics=4) + parts.noise(1)
    right = precise_answers(case_of(model, y)).predicted_observations
    found = sk.filter(model, be.array(y)).predicted_observations
    mean, std = be.numpy(found.mean), be.numpy(found.std)
    known = np.isfinite(std)
    assert known[40:].all()
    be.close(std[known], right.std[known], 0.02, right.std[known])
    be.close(mean[known], right.mean[known], 0.02, right.std[known])


def hard_case():
    """Two flat directions decay at different rates through a gap, beside an exact sensor."""
    case = random_case(n=3, flat=2, T=26, radius=0.7, seed=3)
    case = case.but(A=np.diag([0.9, 0.4, 0.7]) + 0.1 * np.eye(3, k=1), D=np.eye(3, 2))
    case.y[:18] = case.y[19, 0] = np.nan
    return case


@pytest.mark.usefixtures("careful")
def test_the_joint_posterior_across_new_anchors(be):
    case = hard_case()
    found, exact = sk.smooth(*case.ready(be)), exact_answers(case)
    right = exact.smoothed
    unit = right.std[:, :, None] * right.std[:, None, :]
    be.close(found.mean, right.mean, 1e-9, right.std)
    be.close(found.cov, right.cov, 1e-9, unit)
    be.close(found.cross_cov, exact.cross_cov, 1e-9, right.std[:-1, :, None] * right.std[1:, None])
    paths = be.numpy(found.sample(0, 4000))
    be.close(paths.mean(0), right.mean, 0.08, right.std)
    be.close(paths.std(0), right.std, 0.06, right.std)


@pytest.mark.usefixtures("careful")
@pytest.mark.parametrize("method", ["sequential", "parallel"])
def test_other_methods_take_the_same_care(be, method):
    case = hard_case()
    found = sk.filter(*case.ready(be), method=method)
    assert_known_states(be, found, precise_answers(case).filtered, 1e-9)


@pytest.mark.usefixtures("careful")
def test_the_adjoint_across_new_anchors(be):
    case = hard_case()
    expected = difference(lambda step: precise_answers(along(case)(step)).log_likelihood)
    found = sk.log_likelihood_gradient(*case.ready(be))
    assert slope_of(be, case, found) == pytest.approx(expected, rel=1e-6)


@pytest.mark.only("jax", "torch")
def test_a_filtered_mean_has_its_derivative_after_a_gap(be):
    y = late(300, noisy_walk(6))

    def last(step, y):
        return sk.filter(parts.trend(1 + step, 0.5) + parts.noise(1), y).mean[-1, 0]

    expected = difference(lambda step: last(step, y[300:]))
    be.close(at_zero(be, reverse(be, lambda step: last(step, be.array(y)))), expected, 1e-6)


def test_a_stream_smooths_across_new_anchors(be):
    case = hard_case()
    (model, y), right = case.ready(be), exact_answers(case)
    stream = sk.Stream(model, lag=9).extend(y[:13, :]).pin().extend(y[13:, :])
    be.close(stream.log_likelihood, right.log_likelihood, 1e-9)
    for found, t in ((stream.filtered, 25), (stream.lagged, 16), (stream.pinned, 12)):
        be.close(found.mean, right.smoothed.mean[t], 1e-9, right.smoothed.std[t])
        be.close(found.std, right.smoothed.std[t], 1e-9, right.smoothed.std[t])


def test_what_is_never_pinned_down_stops_nothing_else(be):
    y = noisy_walk(20)
    right = precise_answers(case_of(parts.level(0.1) + parts.noise(1), np.r_[y, np.nan, np.nan]))
    model, y = local_level(be) + parts.regression([0] * 20), be.array(y)
    with pytest.warns(RuntimeWarning, match=r"do not pin down.*'coefficient\.0'"):
        found = sk.smooth(model, y)
    be.close(found.mean[:, 0], right.smoothed.mean[:20, 0])
    be.close(found.std, np.c_[right.smoothed.std[:20], np.full(20, np.inf)])
    assert np.isnan(be.numpy(found.log_likelihood))
    np.testing.assert_array_equal(np.isnan(be.numpy(found.sample(0))).all(0), [False, True])
    with pytest.raises(ValueError, match=r"leaves 1 of its directions.*'coefficient\.0'"):
        sk.log_likelihood(model, y)
    with pytest.warns(RuntimeWarning, match="do not pin down"):
        ahead = sk.forecast(local_level(be) + parts.regression([0] * 21 + [1]), y, 2)
    be.close(ahead.observations.std[:, 0], [right.predicted_observations.std[20, 0], np.inf])


def test_two_levels_leave_their_sum_determined(be):
    y, one = noisy_walk(200).astype(np.float32), be.array(0.05, np.float32)
    right = precise_answers(case_of(parts.level(0.1) + parts.noise(1), y)).smoothed
    with pytest.warns(RuntimeWarning, match="'level', \"level'\""):
        found = sk.smooth(
            parts.level(one) + parts.level(one) + parts.noise(1), be.array(y, y.dtype)
        )
    assert np.isinf(be.numpy(found.std)).all()
    be.close(found.signal.mean, right.mean, 1e-4)
    be.close(found.signal.std, right.std, 1e-4)


def test_an_empty_series_does_not_stop_its_batch(be):
    y = np.stack([noisy_walk(20), np.full(20, np.nan)])[..., None]
    right = precise_answers(case_of(parts.level(0.1) + parts.noise(1), y[0]))
    with pytest.warns(RuntimeWarning, match=r"y\[1\] leaves 1"):
        be.close(sk.log_likelihood(local_level(be), be.array(y)), [right.log_likelihood, np.nan])
    with pytest.warns(RuntimeWarning, match=r"y\[1\] leaves 1"):
        found = sk.smooth(local_level(be), be.array(y))
    be.close(found.std, [right.smoothed.std, np.full((20, 1), np.inf)])
    be.close(found.mean[0, ...], right.smoothed.mean)


@pytest.mark.only("jax")
def test_compiled_code_takes_the_same_care(be):
    import jax

    case = hard_case()
    found = jax.jit(sk.smooth)(*case.ready(be))
    assert_known_states(be, found, precise_answers(case).smoothed, 1e-9)


def test_an_observed_signal_is_known_while_a_season_is_not(be):
    model = parts.arima(ma=-0.4, seasonal_ma=-0.6, differences=1, seasonal_differences=1, period=12)
    y = np.where(np.arange(60) == 6, np.nan, np.sin(np.arange(60)))
    seen, signal = ~np.isnan(y), sk.filter(model, be.array(y)).signal
    be.close(be.numpy(signal.mean)[seen, 0], y[seen])
    be.close(be.numpy(signal.std)[seen, 0], np.zeros(59))
