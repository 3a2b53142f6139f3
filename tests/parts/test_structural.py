"""Damped trends, and parts with a covariance, against models written out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import free, parts

RNG = np.random.default_rng(3)
PAIR = RNG.normal(size=(25, 2)).cumsum(axis=0)
LEVELS = np.array([[1.0, 0.6], [0.6, 2.0]])
SLOPES = np.array([[0.2, -0.1], [-0.1, 0.1]])


@pytest.mark.parametrize("damping", [None, 0.8])
def test_trends_of_two_series(be, damping):
    identity = np.eye(2)
    A = np.block([[identity, identity], [0 * identity, (damping or 1) * identity]])
    start = sk.Gaussian(np.zeros(4), diffuse=True)
    if damping:
        cov = block_diag(0 * identity, SLOPES / (1 - damping**2))
        start = sk.Gaussian(np.zeros(4), cov=cov, diffuse=np.eye(4, 2))
    transition = sk.Conditional(A, cov=block_diag(LEVELS, SLOPES))
    expected = sk.smooth(sk.Model(start, transition, sk.Conditional(np.eye(2, 4))), PAIR)

    model = parts.trend(be.array(LEVELS), SLOPES.tolist(), damping=damping)
    found = sk.smooth(model, be.array(PAIR))
    assert model.names == ("level", "level.1", "slope", "slope.1")
    be.close(found.mean, expected.mean)
    be.close(found.log_likelihood, expected.log_likelihood)


def test_a_damped_trend_is_an_integrated_autoregression_and_levels_off(be):
    y = be.array(noisy_walk(25))
    found = sk.forecast(parts.trend(0, 0.3, damping=0.7), y, 4).observations
    expected = sk.forecast(parts.arima(0.7, variance=0.3, differences=1), y, 4).observations
    be.close(found.mean, be.numpy(expected.mean))
    be.close(found.std, be.numpy(expected.std))


def test_a_number_beside_a_covariance_gives_independent_steps():
    found = sk.log_likelihood(parts.trend(LEVELS, 0.1), PAIR)
    assert found == pytest.approx(sk.log_likelihood(parts.trend(LEVELS, 0.1 * np.eye(2)), PAIR))


def test_the_fitted_covariance_of_exact_levels_is_that_of_their_steps(be):
    steps = np.diff(PAIR, axis=0)
    fit = parts.level(free((2, 2))).fit(be.array(PAIR))
    be.close(fit.params, (steps.T @ steps / len(steps))[np.tril_indices(2)], 1e-4)


def test_each_coefficient_has_its_own_rate_in_any_units():
    inputs = pd.DataFrame(RNG.normal(size=(60, 2)) * [1e-4, 1e4], columns=["price", "rain"])
    y = (inputs * RNG.normal(size=(60, 2)).cumsum(axis=0) * [1e4, 1e-4]).sum(axis=1)
    apart = sum(parts.regression(inputs[name], variance=free()) for name in inputs)
    joint = parts.regression(inputs, variance=np.diag([free(), free()]))
    expected = (apart + parts.noise(0.1)).fit(y)
    np.testing.assert_allclose((joint + parts.noise(0.1)).fit(y).params, expected.params, rtol=1e-3)

    names = ["rain", "price"]
    by_name = pd.DataFrame(np.diag(expected.params[::-1]), names, names)
    model = parts.regression(inputs, variance=by_name) + parts.noise(0.1)
    assert sk.log_likelihood(model, y) == pytest.approx(expected.log_likelihood)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: parts.trend(1, 1, damping=1), "damping must .* got 1.*damping=None"),
        (lambda: parts.level([1, 2]), r"covariance .* got shape \(2,\).*diag"),
        (lambda: parts.level([[1, 2], [2, 1]]), "variance must be symmetric and positive"),
        (lambda: parts.trend(np.eye(2), np.eye(3)), r"level_variance .* \(3, 3\)"),
        (lambda: parts.regression(PAIR, variance=np.eye(3)), r"shape \(2, 2\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
