"""Derivatives of moments where a plain covariance filter loses its digits."""

import numpy as np
import pytest
from support.cases import case_of, noisy_walk, plain_case
from support.differences import at_zero, difference, forward, reverse
from support.precise import precise_answers

import singular_kalman as sk
from singular_kalman import parts

pytestmark = pytest.mark.only("jax", "torch")

T = 16
Y = noisy_walk(T)[:, None]
TRACKER = plain_case([[1, 1], [0, 1]], [[0.01], [0.02]], [[1, 0]], [[0.1]]).but(y=Y)
PAUSE = np.where(np.arange(T - 1) == 6, 1e7, 1)[:, None, None]
SLOW_WAVE = parts.trend(0.01, 0.001) + parts.seasonal(300, 1e-4, harmonics=1) + parts.noise(1.0)
CASES = {
    "vague prior": (TRACKER.but(L0=1e8 * np.eye(2)), np.float64),
    "vague prior in float32": (TRACKER.but(L0=100 * np.eye(2)), np.float32),
    "two sensors of one vague state": (
        TRACKER.but(
            L0=1e8 * np.eye(2), C=np.eye(2)[[0, 0]], F=np.eye(2), d=np.zeros(2), y=Y * [1, 0.9]
        ),
        np.float64,
    ),
    "exact sensor of a sum": (
        TRACKER.but(Q=np.eye(2), C=np.array([[1, 0.3]]), F=np.zeros((1, 0))),
        np.float64,
    ),
    "exact sensor": (TRACKER.but(L0=1e7 * np.eye(2), Q=np.eye(2), F=np.zeros((1, 0))), np.float64),
    "long pause": (TRACKER.but(Q=PAUSE * np.diag([0.1, 0.02])), np.float64),
    "slow wave from a diffuse start": (case_of(SLOW_WAVE, Y), np.float64),
}


def moved(case, step):
    return case.but(
        A=case.A * (1 + step / 50) + step / 50 * (case.A @ case.A),
        C=case.C + step / 5 * (case.C @ case.A),
        Q=case.Q * (1 + step),
        F=case.F * (1 - step / 2),
        L0=case.L0 * (1 + 2 * step),
    )


@pytest.mark.parametrize("name", CASES)
def test_the_smoother_has_its_gradient(be, name):
    case, dtype = CASES[name]
    unit = precise_answers(case).smoothed.std + 0.01

    def exact(step):
        smoothed = precise_answers(moved(case, step)).smoothed
        return ((smoothed.mean + smoothed.std**2) / unit).sum()

    def loss(step):
        # A product with a 0-dimensional array keeps float32 in PyTorch, but not in JAX.
        given = moved(case.on(be, dtype), step if be.name == "torch" else step.astype(dtype))
        smoothed = sk.smooth(given.model(), given.y)
        return ((smoothed.mean + smoothed.std**2) / be.array(unit, dtype)).sum()

    tolerance = 1e-5 if dtype is np.float64 else 1e-2
    assert at_zero(be, reverse(be, loss)) == pytest.approx(difference(exact, h=1e-3), rel=tolerance)


def test_a_vague_prior_keeps_second_derivatives_of_the_filter(be):
    case = TRACKER.but(L0=1e5 * np.eye(2))

    def exact(step):
        return precise_answers(moved(case, step)).filtered.mean[2:].sum()

    def loss(step):
        given = moved(case.on(be), step)
        return sk.filter(given.model(), given.y).mean[2:].sum()

    found = at_zero(be, forward(be, forward(be, loss)))
    assert found == pytest.approx(difference(exact, 2, h=1e-2), rel=1e-4)


def test_states_that_the_data_determine_have_derivatives_beside_one_that_stays_diffuse(be):
    def model(variance, inputs):
        return parts.level(variance) + parts.regression(inputs) + parts.noise(1.0)

    def exact(step):
        return precise_answers(case_of(parts.level(0.2 + step) + parts.noise(1.0), Y)).smoothed

    def loss(step):
        return sk.smooth(model(0.2 + step, be.array(np.zeros(T))), be.array(Y)).mean[3, 0]

    with pytest.warns(RuntimeWarning, match="do not pin down"):
        found = be.numpy(reverse(be, loss)(be.array(0.0)))
    assert found == pytest.approx(difference(lambda step: exact(step).mean[3, 0]), rel=1e-6)


def test_a_tiny_spread_that_is_real_has_its_derivative(be):
    case = plain_case([[0.5]], [[1e-12]], [[1]], [[1]]).but(y=Y, L0=np.array([[1e-12]]))
    case = case.but(Q=case.Q * np.where(np.arange(T - 1) == T - 2, 1e12, 1)[:, None, None])

    def spread(step):
        given = moved(case.on(be), step)
        return sk.filter(given.model(), given.y).std[5, 0]

    right = difference(lambda step: precise_answers(moved(case, step)).filtered.std[5, 0])
    assert at_zero(be, reverse(be, spread)) == pytest.approx(right, rel=1e-6, abs=0)
