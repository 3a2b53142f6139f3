"""Fill values at gaps, worthless rows, and loadings beyond the range, in models made of parts."""

import warnings

import numpy as np
import pytest
from support.cases import case_of, noisy_walk, plain_case
from support.differences import at_zero, reverse, slope_of
from support.precise import precise_answers

import singular_kalman as sk
from singular_kalman import free, parts

T = 30
Y = noisy_walk(T)
GAPS = (np.arange(T) < 7) | (np.arange(T) % 5 == 3)
WITH_GAPS = np.where(GAPS, np.nan, Y)
INPUTS = np.cos(np.arange(T) / 2)


def shop(put, bar=1.0, fill=0.0):
    """Return a trend with a regression, whose error bars and inputs have these values at gaps."""
    inputs = put(np.where(GAPS, fill, INPUTS))
    bars = put(np.where(GAPS, bar, 0.8))
    return parts.trend(0.1, 0.01) + parts.regression(inputs) + parts.error_bars(bars)


def assert_states(be, found, right, tolerance):
    be.close(found.mean, right.mean, tolerance, right.std)
    be.close(found.std, right.std, tolerance, right.std)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("bar", "fill"), [(9.96921e36, 0), (1, 9.96921e36), (1e-30, -1e12)])
def test_fill_values_change_no_estimate(be, dtype, bar, fill):
    right = precise_answers(case_of(shop(np.asarray), WITH_GAPS))
    model = shop(lambda x: be.array(x, dtype), bar, fill)
    found = sk.smooth(model, be.array(WITH_GAPS, dtype))
    tolerance = 1e-9 if dtype is np.float64 else 1e-3
    assert_states(be, found, right.smoothed, tolerance)
    be.close(found.log_likelihood, right.log_likelihood, tolerance)


def test_fill_values_change_no_forecast_draw_or_gradient(be):
    def outcomes(bar, fill):
        model = shop(be.array, bar, fill)
        y = be.array(WITH_GAPS)
        gradient = sk.log_likelihood_gradient(model, y)
        return [
            sk.forecast(model, y[:25], 5).states.std,
            sk.smooth(sk.reduce(model), y).sample(0),
            gradient.transition_cov,
            gradient.observation_matrix,
            gradient.observation_cov,
        ]

    for found, right in zip(outcomes(1e30, 1e30), outcomes(1.0, 0.5), strict=True):
        be.close(found, be.numpy(right), 1e-9)


@pytest.mark.parametrize("field", ["matrix", "factor"])
def test_update_ignores_a_fill_value_whose_square_overflows(be, field):
    given = {"matrix": np.ones((2, 1)), "factor": np.eye(2)}
    given[field][1, -1] = 1e200
    sensors = sk.Conditional(be.array(given["matrix"]), factor=be.array(given["factor"]))
    posterior, value = sk.update(sk.Gaussian(0, cov=1), sensors, be.array([2, np.nan]))
    be.close(posterior.mean, [1.0])
    be.close(posterior.cov, [[0.5]])
    be.close(value, -1 - np.log(4 * np.pi) / 2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_stream_whose_only_known_input_is_a_fill_value(be, dtype):
    def model(inputs):
        return parts.level(0.1) + parts.regression(inputs) + parts.noise(1.0)

    y = np.r_[np.nan, Y[1:]]
    stream = sk.Stream(model(be.array([1e17], dtype))).update(be.array(y[:1], dtype))
    stream = stream.extend(be.array(y[1:], dtype), inputs=be.array(INPUTS[1:], dtype))
    right = precise_answers(case_of(model(INPUTS), y))
    be.close(stream.filtered.mean, right.filtered.mean[-1], 1e-4)
    be.close(stream.filtered.std, right.filtered.std[-1], 1e-4)
    be.close(stream.log_likelihood, right.log_likelihood, 1e-4)


FAMILIES = {
    "coefficients": lambda x, _: parts.regression(x, coefficients=free()) + parts.noise(free()),
    "drift": lambda x, _: parts.regression(x, variance=free()) + parts.noise(free()),
    "bars": lambda _, bars: parts.noise(free()) + parts.error_bars(bars),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("fill", [1e15, 1e200])
def test_fill_values_change_no_fit(be, name, fill):
    def fitted(fill):
        inputs = be.array(np.where(GAPS, fill, INPUTS))
        bars = be.array(np.where(GAPS, fill, 0.3))
        family = parts.level(0.1) + FAMILIES[name](inputs, bars)
        return be.numpy(family.fit(be.array(WITH_GAPS + INPUTS * np.arange(T) / 5)).params)

    np.testing.assert_allclose(fitted(fill), fitted(0.5), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("rule", ["extended", "unscented", "iterated"])
def test_a_nonlinear_model_ignores_a_fill_value_whose_square_overflows(be, rule):
    def filtered(fill):
        bars = be.array(np.where(GAPS, fill, 0.8))[:, None, None]
        sensor = sk.Nonlinear(lambda x: x + x**3 / 300, factor=bars, rule=rule)
        model = sk.Model(sk.Gaussian(0, cov=1), sk.Conditional(1, cov=0.1), sensor)
        return sk.filter(model, be.array(WITH_GAPS))

    be.close(filtered(1e200).mean, be.numpy(filtered(0.8).mean), 1e-8)


def test_a_sensor_that_never_reports_may_have_any_row(be):
    plain = plain_case([[1]], [[0]], [[1], [1]], np.eye(2), D=np.eye(1))
    plain = plain.but(y=np.stack([Y, np.full(T, np.nan)], axis=1))
    wild = plain.but(C=np.array([[1], [1e200]]), F=np.diag([1, 1e-200]))
    assert_states(be, sk.smooth(*wild.ready(be)), precise_answers(plain).smoothed, 1e-10)
    gradient = sk.log_likelihood_gradient(*wild.ready(be))
    assert slope_of(be, plain, gradient) == pytest.approx(
        slope_of(be, plain, sk.log_likelihood_gradient(*plain.ready(be)))
    )


def test_each_series_of_a_batch_has_its_own_fill_values(be):
    y = np.stack([WITH_GAPS, WITH_GAPS[::-1]])[..., None]
    bars = np.where(np.isnan(y), 1e25, 0.8)
    found = sk.smooth(parts.trend(0.1, 0.01) + parts.error_bars(be.array(bars)), be.array(y))
    for i in range(2):
        right = precise_answers(case_of(parts.trend(0.1, 0.01) + parts.noise(0.64), y[i]))
        assert_states(be, found[i], right.smoothed, 1e-9)


def test_pooled_sensors_ignore_fill_values_whose_squares_overflow(be):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((T, 20)) < 0.3, np.nan, Y[:, None] + rng.normal(size=(T, 20)))
    case = plain_case([[1]], [[0.4]], np.ones((20, 1)), np.eye(20), D=np.eye(1)).but(y=y)
    filled = case.but(F=np.where(np.isnan(y), 1e200, 1)[..., None] * np.eye(20))
    found = sk.smooth(*filled.ready(be))
    right = precise_answers(case)
    assert_states(be, found, right.smoothed, 1e-9)
    be.close(found.log_likelihood, right.log_likelihood, 1e-9)


@pytest.mark.parametrize("y", [Y, WITH_GAPS], ids=["worthless", "missing"])
def test_a_nonlinear_model_starts_from_its_best_rows(be, y):
    def model(bar):
        trend = parts.trend(be.array(0.1), 0.01)
        bars = be.array(np.where(GAPS, bar, 0.8))[:, None, None]
        sensor = sk.Nonlinear(lambda x: x[..., :1] + x[..., :1] ** 3 / 300, factor=bars)
        return sk.Model(trend.initial, trend.transition, sensor)

    found = sk.filter(model(1e30), be.array(y))
    right = sk.filter(model(0.8), be.array(WITH_GAPS))
    be.close(found.mean[-1, :], be.numpy(right.mean)[-1], 1e-3)
    be.close(found.std[-1, :], be.numpy(right.std)[-1], 1e-3)


@pytest.mark.parametrize(("dtype", "bar"), [(np.float64, 1e-20), (np.float32, 1e-8)])
def test_one_very_precise_row_does_not_make_the_others_worthless(be, dtype, bar):
    case = case_of(parts.trend(0.0, 0.0) + parts.error_bars(np.where(np.arange(T) == 9, bar, 1)), Y)
    right = precise_answers(case)
    found = sk.smooth(*case.ready(be, dtype=dtype))
    be.close(found.mean, right.smoothed.mean, 1e-4, 1)
    be.close(found.log_likelihood, right.log_likelihood, 1e-4)


def test_one_huge_input_does_not_spoil_the_steps_before_it(be):
    inputs = np.where(np.arange(T) == T - 1, 1e20, INPUTS)
    case = case_of(parts.regression(inputs) + parts.level(0.1) + parts.noise(1.0), Y)
    right = precise_answers(case).filtered
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The result has lost many digits")  # at the last step
        found = sk.filter(*case.ready(be))
    be.close(found.mean[2:-1, :], right.mean[2:-1], 1e-10)
    be.close(found.std[2:-1, :], right.std[2:-1], 1e-10)


def test_news_that_a_huge_common_noise_hides_draws_a_warning(be):
    common = np.where(np.arange(T) == 9, 1e17, 1)[:, None, None] * np.ones((2, 1))
    case = plain_case([[0.5]], [[1]], [[1], [2]], [[1], [1]]).but(F=common).simulated(T)
    with pytest.warns(RuntimeWarning) as heard:
        sk.log_likelihood(*case.ready(be))
    assert any("counts as redundant" in str(x.message) for x in heard)


def test_rows_whose_loadings_are_faint_are_worthless(be):
    weights = np.where(np.arange(T) < 24, 1e-12, 1)
    case = case_of(parts.trend(0.0, 0.0) + parts.noise(1.0), Y * weights)
    case = case.but(C=case.C * weights[:, None, None])
    found = sk.smooth(*case.ready(be, dtype=np.float32))
    assert_states(be, found, precise_answers(case).smoothed, 1e-3)


@pytest.mark.only("jax", "torch")
@pytest.mark.parametrize("fill", [1e200, np.nan])
def test_fill_values_change_no_derivative(be, fill):
    def slope(fill):
        def loss(step):
            model = shop(be.array, fill, fill) + parts.arima(0.5 + step, variance=0.3)
            filtered = sk.filter(model, be.array(WITH_GAPS))
            smoothed = sk.smooth(model, be.array(WITH_GAPS))
            read_outs = (smoothed.signal.mean, smoothed.signal.std, filtered.innovations)
            return smoothed.mean.sum() + sum(x[-1, 0] for x in read_outs)

        return at_zero(be, reverse(be, loss))

    assert slope(fill) == pytest.approx(slope(0.5), rel=1e-8)


@pytest.mark.parametrize(
    ("dtype", "unit"), [(np.float64, 1e-170), (np.float64, 1e170), (np.float32, 1e-25)]
)
def test_inputs_beyond_the_range_of_variances_warn(be, dtype, unit):
    def model(inputs):
        return parts.level(0.1) + parts.regression(inputs) + parts.noise(1.0)

    right = precise_answers(case_of(model(INPUTS), Y)).smoothed
    extreme = model(be.array(unit * INPUTS, dtype))
    with pytest.warns(RuntimeWarning, match="state 1 is about .*beyond the range.*Rescale"):
        found = sk.smooth(extreme, be.array(Y, dtype))
    be.close(be.numpy(found.mean) * [1, unit], right.mean, 1e-3)
    with pytest.warns(RuntimeWarning, match="beyond the range"):
        sk.Stream(extreme).update(be.array(Y[:1], dtype))
