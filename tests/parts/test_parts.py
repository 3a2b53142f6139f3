"""Continuous-time parts and exact operations, against dense Gaussian processes and mpmath."""

import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support.cases import random_case
from support.exact import exact_answers

import singular_kalman as sk
from singular_kalman import parts


def assert_like_dense(be, model, y, mean, kernel):
    """Check the likelihood and the filled gaps against the joint Gaussian of a flattened y."""
    seen = ~np.isnan(y.ravel())
    gain = np.linalg.solve(kernel[np.ix_(seen, seen)], kernel[seen]).T
    result, data = sk.smooth(model, be.array(y)), y.ravel()[seen]
    density = scipy.stats.multivariate_normal(mean[seen], kernel[np.ix_(seen, seen)])
    be.close(result.log_likelihood, density.logpdf(data), 1e-7)
    filled = result.observations
    be.close(filled.mean, (mean + gain @ (data - mean[seen])).reshape(len(y), -1), 1e-8)
    be.close(filled.std**2, np.diag(kernel - gain @ kernel[seen]).reshape(len(y), -1), 1e-8)


@pytest.mark.parametrize(("nu", "polynomial"), [(0.5, [1]), (2.5, [1 / 3, 1, 1])])
def test_matern_is_dense_regression(be, nu, polynomial):
    times = np.cumsum(np.random.default_rng(0).exponential(1.0, 12) + 0.05) + 50 * (
        np.arange(12) > 9
    )
    r = math.sqrt(2 * nu) * np.abs(times[:, None] - times) / 0.7
    y = np.where(np.arange(12) % 3 == 1, np.nan, np.sin(times))
    model = parts.matern(nu, be.array(times), 0.7, 2.0)
    assert_like_dense(be, model, y, np.zeros(12), 2.0 * np.polyval(polynomial, r) * np.exp(-r))


def test_an_integrated_wiener_process_of_order_8_matches_mpmath(be):
    q, dt = 8, 1e-3
    transition = parts.integrated_wiener(q, be.array([0, dt])).transition
    with mpmath.workdps(100):
        h, f, span = mpmath.mpf(dt), mpmath.factorial, range(q + 1)
        A = [[h ** (j - i) / f(j - i) if j >= i else 0 for j in span] for i in span]
        cov = [
            [h ** (2 * q + 1 - i - j) / ((2 * q + 1 - i - j) * f(q - i) * f(q - j)) for j in span]
            for i in span
        ]
        L = np.array(mpmath.cholesky(mpmath.matrix(cov)).tolist(), dtype=float)
    np.testing.assert_allclose(be.numpy(transition.matrix)[0], np.array(A, dtype=float), rtol=1e-14)
    # Equal triangles mean that even the smallest conditional variances are right.
    found = np.linalg.qr(be.numpy(transition.factor)[0].T, mode="r").T
    np.testing.assert_allclose(np.abs(found), np.abs(L), rtol=1e-9)


def test_a_continuous_model_matches_the_matrix_exponential(be):
    rng, units = np.random.default_rng(0), np.array([1e-6, 1.0, 1e6])
    drift, diffusion, times = (
        rng.normal(size=(3, 3)) - 2 * np.eye(3),
        rng.normal(size=(3, 1)),
        [0, 0, 0.01, 4],
    )
    scaled = be.array(units[:, None] * drift / units), be.array(units[:, None] * diffusion)
    found = parts.continuous(*scaled, times).transition
    limit = scipy.linalg.solve_continuous_lyapunov(drift, -diffusion @ diffusion.T)
    A = np.array([scipy.linalg.expm(drift * dt) for dt in np.diff(times)])
    be.close(be.numpy(found.matrix) / units[:, None] * units, A, 1e-12)
    be.close(be.numpy(found.cov) / np.outer(units, units), limit - A @ limit @ A.mT, 1e-12)


def test_constraints_are_exact_sensors(be):
    case, row = random_case(), np.array([[1.0, 1.0, 1.0]])
    y = np.column_stack([case.y, np.ones(12)])
    exact = exact_answers(
        case.but(
            C=np.vstack([case.C, row]), d=np.append(case.d, 0), F=np.vstack([case.F, [0]]), y=y
        )
    )
    result = sk.smooth(parts.constrain(case.ready(be)[0], row.tolist()), be.array(y))
    be.close(result.mean, exact.smoothed.mean)


def ar_kernel(T, slope, variance):
    return variance / (1 - slope**2) * scipy.linalg.toeplitz(slope ** np.arange(T))


def test_coloured_noise(be):
    model = parts.coloured_noise(
        parts.var(be.array(0.9 * np.eye(2)), be.array(np.eye(2))), 0.5, 3.0, sensor=1
    )
    kernel = np.kron(ar_kernel(6, 0.9, 1.0), np.eye(2)) + np.kron(
        ar_kernel(6, 0.5, 3.0), np.diag([0, 1])
    )
    assert_like_dense(be, model, random_case(T=6).with_gaps().y, np.zeros(12), kernel)


@pytest.mark.parametrize(("how", "weight"), [("sum", 1), ("mean", 1 / 3)])
def test_aggregates(be, how, weight):
    inputs = np.arange(9.0)
    monthly = (
        parts.arima(be.array([0.8]), mean=2.0)
        + parts.noise(0.5)
        + parts.regression(be.array(inputs), coefficients=0.1)
    )
    window = weight * (np.tri(9) - np.tri(9, k=-3))
    y = np.array([np.nan, np.nan, 7, np.nan, np.nan, 4, np.nan, np.nan, 9])
    kernel = window @ (ar_kernel(9, 0.8, 1.0) + 0.5 * np.eye(9)) @ window.T
    assert_like_dense(
        be, parts.aggregate(monthly, 3, how=how), y, window @ (2 + 0.1 * inputs), kernel
    )


def test_aggregating_one_sensor_leaves_the_other_alone(be):
    model = parts.aggregate(
        parts.var(be.array(0.9 * np.eye(2)), be.array(np.eye(2))), 2, sensors=[1]
    )
    window = np.eye(12) + np.kron(np.eye(6, k=-1), np.diag([0, 1]))
    kernel = window @ np.kron(ar_kernel(6, 0.9, 1.0), np.eye(2)) @ window.T
    assert_like_dense(be, model, random_case(T=6).with_gaps().y, np.zeros(12), kernel)


def test_added_parts_keep_their_names():
    assert (parts.trend(1, 1) + parts.level(1)).names == ("level", "slope", "level'")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: parts.level(-1), "variance must be at least 0"),
        (lambda: parts.level([1, 2]), "one number"),
        (lambda: parts.arima([1.1]), "stable"),
        (lambda: parts.arima(seasonal_ar=[0.5]), "period must be an integer"),
        (lambda: parts.seasonal(4, harmonics=3), "half the period"),
        (lambda: parts.matern(1, [0, 1]), "nu must be"),
        (lambda: parts.matern(0.5, [0, 2, 1]), r"times\[2\] is before"),
        (lambda: parts.aggregate(parts.level(1), 3, sensors=[1]), "among the 1 sensors"),
        (lambda: parts.level(1) + parts.noise(np.eye(2)), "as many sensors"),
        (lambda: sk.filter(parts.noise(1), [1, 2]), "must have a state"),
    ],
)
def test_bad_parameters(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
