"""Models of logs and powers, against the model within on data that SciPy has transformed."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support.cases import noisy_walk
from support.differences import at_zero, difference, reverse
from support.stored import again

import singular_kalman as sk
from singular_kalman import parts

Y = np.exp(2 + 0.1 * noisy_walk(20))
Y[[4, 11]] = np.nan
POWERS = [0.0, 0.5, -0.3]


def within(power=0.0):
    size = 7.0 ** (2 * power)
    return parts.level(0.01 * size) + parts.noise(0.02 * size)


def log_slopes(y, power):
    return (power - 1) * np.nan_to_num(np.log(y))


def moments(centre, spread, power, reach=9):
    def expected(function):
        def integrand(u):
            z = centre + spread * u
            y = special.inv_boxcox(z, power) if 1 + power * z > 0 else 0.0
            return function(y) * stats.norm.pdf(u)

        kink = [] if power <= 0 else [np.clip((-1 / power - centre) / spread, -reach, reach)]
        return integrate.quad(integrand, -reach, reach, points=kink, epsabs=0, epsrel=1e-11)[0]

    mean = expected(lambda y: y)
    return mean, np.sqrt(expected(lambda y: (y - mean) ** 2))


@pytest.mark.parametrize("power", POWERS)
def test_every_likelihood_is_that_of_y(be, power):
    model = parts.box_cox(within(power), power)
    increments = sk.filter(within(power), special.boxcox(Y, power)).increments
    increments = increments + log_slopes(Y, power)
    y = be.array(Y)
    be.close(sk.filter(model, y).increments[1:], increments[1:])
    be.close(sk.log_likelihood(model, y), increments.sum())
    be.close(sk.smooth(sk.reduce(model), y).log_likelihood, increments.sum())


def test_the_other_estimators_take_y_itself_too():
    model = parts.box_cox(within(), 0)
    value = sk.log_likelihood(within(), np.log(Y)) + log_slopes(Y, 0).sum()
    np.testing.assert_allclose(sk.mode(model, Y).smoothed.mean, sk.smooth(within(), np.log(Y)).mean)

    learned = sk.em(model, Y, max_iterations=3, tolerance=0)
    assert learned.history[0] == pytest.approx(value)
    assert learned.log_likelihood == pytest.approx(sk.log_likelihood(learned.model, Y))

    gradient = sk.log_likelihood_gradient(model, Y)
    assert gradient.log_likelihood == pytest.approx(value)
    slope = difference(lambda h: sk.log_likelihood(model, Y + h * np.cos(np.arange(20))))
    assert gradient.y[:, 0] @ np.cos(np.arange(20)) == pytest.approx(slope)


def test_a_stream_agrees_with_the_filter(be, tmp_path):
    model = parts.box_cox(within(0.5), 0.5)
    stream = sk.Stream(model).extend(be.array(Y[:16]))
    stream = again(stream, tmp_path, be.array(0.0))
    for value in Y[16:19]:
        stream = stream.update(be.array([value]))
    stream = stream.update(be.array(Y[19:]), observation=within(0.5).observation)
    be.close(stream.log_likelihood, sk.log_likelihood(model, Y))
    be.close(stream.forecast(2).observations.mean, sk.forecast(model, Y, 2).observations.mean)


@pytest.mark.parametrize("power", POWERS)
def test_a_forecast_has_the_units_of_y(be, power):
    found = sk.forecast(parts.box_cox(within(power), power), be.array(Y), 2).observations
    z = sk.forecast(within(power), special.boxcox(Y, power), 2).observations
    expected = [moments(z.mean[t, 0], z.std[t, 0], power) for t in range(2)]
    be.close(found.mean[:, 0], np.array(expected)[:, 0], 1e-8)
    be.close(found.std[:, 0], np.array(expected)[:, 1], 1e-8)
    be.close(found.median, special.inv_boxcox(z.mean, power))
    be.close(found.interval(0.8)[1], special.inv_boxcox(z.interval(0.8)[1], power))


def known(mean, std, power):
    """Return a model whose every transformed y is N(mean, std²)."""
    start = sk.Gaussian(mean)
    return parts.box_cox(sk.Model(start, sk.Conditional(1), sk.Conditional(1, factor=std)), power)


@pytest.mark.parametrize(
    ("mean", "std", "power"), [(-1, 1, 0.5), (-1.5, 1, 1), (0, 2, 0.02), (9, 1e-7, 0.3), (0, 1, 2)]
)
def test_moments_with_a_mass_at_zero_a_long_tail_or_a_tiny_spread(mean, std, power):
    found = sk.forecast(known(mean, std, power), [None], 1).observations
    if std < 1e-3:
        expected = special.inv_boxcox(mean, power), std * (1 + power * mean) ** (1 / power - 1)
    else:
        expected = moments(mean, std, power, reach=14)
    np.testing.assert_allclose([found.mean.item(), found.std.item()], expected, rtol=1e-5)


def test_a_negative_power_has_infinite_moments_near_its_pole():
    found = sk.forecast(known(0.5, 0.3, -1), [None], 1).observations
    assert (found.mean.item(), found.std.item(), found.median.item()) == (np.inf, np.inf, 2)
    assert found.interval(0.99)[1].item() == np.inf


def test_filled_gaps_predictions_tables_and_plots_have_the_units_of_y():
    y = pd.Series(Y, name="sales")
    smoothed = sk.smooth(parts.box_cox(within(), 0), y)
    logs = sk.smooth(within(), np.log(Y))
    table = smoothed.to_frame(0.9, of="observations")["sales"]
    np.testing.assert_allclose(table["mean"][y.notna()], y.dropna())
    assert (table["std"][y.notna()] == 0).all()
    np.testing.assert_allclose(table["lower"], np.exp(logs.observations.interval(0.9)[0][:, 0]))
    np.testing.assert_allclose(smoothed.components["level"].mean, logs.mean)

    predicted = sk.filter(parts.box_cox(within(), 0), y).predicted_observations
    assert [x[0, 0] for x in (predicted.std, *predicted.interval())] == [np.inf, 0, np.inf]

    data, signal = sk.plot.estimates(smoothed).lines
    np.testing.assert_allclose(data.get_ydata(), Y)
    np.testing.assert_allclose(signal.get_ydata(), np.exp(logs.mean + logs.std**2 / 2)[:, 0])


def test_draws_have_the_units_of_y(be):
    y = be.array(Y)
    draws = sk.forecast(parts.box_cox(within(), 0), y, 2).sample(1, 3)
    logs = sk.forecast(within(), be.array(np.log(Y)), 2).sample(1, 3)
    be.close(draws, np.exp(be.numpy(logs)))

    plain = parts.arima(be.array([0.5]), variance=0.1)
    _, simulated = sk.simulate(parts.box_cox(plain, 0), 4, 0)
    be.close(simulated, np.exp(be.numpy(sk.simulate(plain, 4, 0)[1])))


def test_a_new_start_and_a_file_keep_the_transformation(tmp_path):
    model = parts.box_cox(within(), 0)
    start = sk.Gaussian(2, cov=1)
    plain = sk.Model(start, sk.Conditional(1, cov=0.01), within().observation)
    expected = sk.log_likelihood(plain, np.log(Y)) + log_slopes(Y, 0).sum()
    for transition in (model.transition, plain.transition):
        restarted = again(sk.Model(start, transition, model.observation), tmp_path)
        assert sk.log_likelihood(restarted, Y) == pytest.approx(expected)


@pytest.mark.only("jax", "torch")
@pytest.mark.parametrize("power", [0.0, 0.4])
def test_the_likelihood_is_differentiable_in_the_power(be, power):
    def likelihood(h):
        return sk.log_likelihood(parts.box_cox(within(), power + h), Y.tolist())

    found = at_zero(be, reverse(be, likelihood))
    assert found == pytest.approx(difference(likelihood, h=1e-4), rel=1e-7)


@pytest.mark.only("torch")
def test_a_forecast_is_differentiable_in_the_power(be):
    def mean(h):
        return sk.forecast(parts.box_cox(within(), h), Y.tolist(), 1).observations.mean[0, 0]

    assert at_zero(be, reverse(be, mean)) == pytest.approx(difference(mean, h=1e-4), rel=1e-6)


@pytest.mark.only("jax")
def test_a_traced_value_that_is_not_positive_cannot_pass_for_a_gap(be):
    import jax

    value = jax.jit(lambda y: sk.log_likelihood(parts.box_cox(within(), 0), y))(be.array(-Y))
    assert not np.isfinite(value)


LOGS = parts.box_cox(within(), 0)
ZERO = pd.Series([3.0, 0.0], pd.period_range("2020-01", periods=2, freq="M"), name="sales")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sk.smooth(LOGS, ZERO), r"positive.*y\['sales'\] at 2020-02 is 0"),
        (lambda: sk.forecast(LOGS, [1, -2], 1), "positive"),
        (lambda: sk.Stream(LOGS).update(1.0).update(1.0).update(1.0).update(-1.0), "positive"),
        (lambda: sk.em(LOGS, ZERO), "positive"),
        (lambda: parts.box_cox(parts.level(sk.free()), 0).fit(ZERO), "positive"),
        (lambda: sk.filter(LOGS, [1, -np.inf]), "finite"),
        (lambda: LOGS + parts.noise(1), "box_cox last"),
        (lambda: parts.box_cox(parts.level(sk.free()), 0) + parts.noise(1), "box_cox last"),
        (lambda: parts.aggregate(LOGS, 3), "box_cox last"),
        (lambda: parts.box_cox(LOGS, 1), "box_cox last"),
        (lambda: parts.box_cox(within(), [0, 1]), "power must be one number"),
        (lambda: parts.box_cox(within()), "pass the power 0"),
        (lambda: sk.filter(sk.reduce(LOGS), Y).exact_increments, "model within"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
