"""`em` learns the mean of a start that has no noise, and names what it cannot learn."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import parts

Y = 4 + noisy_walk(30)
A = np.array([[0.9, 0.5], [0.0, 0.6]])
Q = np.diag([0.2, 0.1])
ROWS = np.array([np.linalg.matrix_power(A, t)[0] for t in range(30)])
"""Row t is the effect of a state on y, t steps later."""


def cov_of_y(start_factor, noise):
    cov = ROWS @ start_factor @ start_factor.T @ ROWS.T + noise * np.eye(30)
    for t in range(1, 30):
        later = np.vstack([np.zeros((t, 2)), ROWS[: 30 - t]])
        cov += later @ Q @ later.T
    return cov


def least_squares(design, y, cov):
    weighted = np.linalg.solve(cov, design)
    return np.linalg.solve(design.T @ weighted, weighted.T @ y)


def model_with(be, start, noise=0.5, unit=1.0):
    """The second state is measured in `unit`."""
    scale = np.array([1, 1 / unit])
    transition = sk.Conditional(
        be.array(A * np.outer(scale, 1 / scale)), cov=be.array(Q * scale**2)
    )
    return sk.Model(start, transition, sk.Conditional([[1, 0]], cov=noise))


@pytest.mark.parametrize("factor", [[[0.0], [0]], [[1.0], [0]], [[1.0], [-2]]], ids=str)
@pytest.mark.parametrize("unit", [1, 1e9])
def test_the_mean_alone_is_generalised_least_squares(be, factor, unit):
    start = sk.Gaussian([-50, 0], factor=(factor / np.array([[1], [unit]])).tolist())
    found = sk.em(model_with(be, start, unit=unit), be.array(Y), learn=["initial_mean"])
    expected = least_squares(ROWS, Y, cov_of_y(np.array(factor), 0.5)) / [1, unit]
    assert found.converged
    be.close(found.model.initial.mean, expected, 1e-8, np.abs(expected))
    be.close(found.model.initial.cov, start.cov, 0)


def test_with_a_noise_and_an_offset_it_reaches_the_joint_maximum(be):
    def misfit(p):
        cov = cov_of_y(np.zeros((2, 1)), np.exp(p[3]))
        return -scipy.stats.multivariate_normal(ROWS @ p[:2] + p[2], cov).logpdf(Y)

    best = scipy.optimize.minimize(misfit, [0, 0, 4, 0])
    learn = ["initial_mean", "observation_offset", "observation_cov"]
    model = model_with(be, sk.Gaussian([0, 0]))
    found = sk.em(model, be.array(Y), learn=learn, tolerance=1e-7, max_iterations=300)
    assert found.converged
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert found.history[0] == pytest.approx(-misfit([0, 0, 0, np.log(0.5)]))
    assert (np.diff(found.history) > -1e-10).all()
    be.close(found.model.initial.mean, best.x[:2], 1e-2)


def test_a_batch_shares_the_entries_that_a_mask_marks(be):
    y = np.stack([Y, Y[::-1]])
    model = model_with(be, sk.Gaussian([3, 0]))
    found = sk.em(model, be.array(y[..., None]), learn={"initial_mean": [False, True]})
    rest = y.mean(axis=0) - 3 * ROWS[:, 0]
    (expected,) = least_squares(ROWS[:, 1:], rest, cov_of_y(np.zeros((2, 1)), 0.5))
    be.close(found.model.initial.mean, [3, expected], 1e-8)


def test_a_known_state_beside_a_diffuse_one(be):
    model = model_with(be, sk.Gaussian([7, 0], diffuse=[[1], [0]]))
    found = sk.em(model, be.array(Y), learn=["initial_mean"])
    expected = least_squares(ROWS, Y, cov_of_y(np.zeros((2, 1)), 0.5))
    be.close(found.model.initial.mean, [7, expected[1]], 1e-8)


def test_what_an_exact_observation_fixes_stays(be):
    model = model_with(be, sk.Gaussian([Y[0], 0]), noise=0.0)
    found = sk.em(model, be.array(Y), learn=["initial_mean"])
    cov = cov_of_y(np.zeros((2, 1)), 0.0)[1:, 1:]
    (expected,) = least_squares(ROWS[1:, 1:], Y[1:] - Y[0] * ROWS[1:, 0], cov)
    be.close(found.model.initial.mean, [Y[0], expected], 1e-8)


KNOWN_LEVEL = sk.Model(sk.Gaussian([1]), sk.Conditional(1, cov=0.1), sk.Conditional(1, cov=1))
LOCAL_LEVEL = parts.level(0.1) + parts.noise(1.0)


@pytest.mark.parametrize(
    ("model", "field", "reason"),
    [
        (KNOWN_LEVEL, "initial_cov", "Start initial_cov above zero"),
        (LOCAL_LEVEL, "initial_mean", "no effect on a diffuse start"),
        (LOCAL_LEVEL, "initial_cov", "no effect on a diffuse start"),
        (KNOWN_LEVEL + parts.level(0.1), "initial_mean", "do not depend on it"),
        (parts.arima(0.5), "observation_offset", "Start observation_cov above zero"),
    ],
)
def test_a_field_that_cannot_be_learned_is_named(be, model, field, reason):
    with pytest.warns(RuntimeWarning, match=f"cannot learn {field}: .*{reason}") as seen:
        sk.em(model, be.array(Y), learn=["transition_cov", field], max_iterations=1, tolerance=0)
    assert len(seen) == 1


def test_the_default_fields_suit_a_model_with_exact_sensors(be):
    with warnings.catch_warnings(action="error"):
        assert sk.em(parts.arima(0.5), be.array(Y)).converged
