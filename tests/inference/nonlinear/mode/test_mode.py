"""The most probable path, against a constrained optimiser and closed forms."""

import numpy as np
import pytest
from array_api_compat import array_namespace
from scipy.optimize import brentq, least_squares
from support.cases import random_case
from support.exact import exact_answers
from support.nonlinear import (
    PENDULUM,
    outputs,
    pendulum_data,
    pendulum_model,
    radar_data,
    radar_model,
    shadow,
    swing,
    wrap,
)

import singular_kalman as sk


def least(residuals, start):
    found = least_squares(residuals, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    return found.x, np.linalg.inv(found.jac.T @ found.jac)


def test_a_batch_against_least_squares(be):
    y = np.stack([pendulum_data(12, seed) for seed in (0, 1)])
    y[1, 3] = np.nan
    found, m = sk.mode(pendulum_model(be, "unscented"), be.array(y)), PENDULUM
    assert found.converged
    assert found.violation == 0
    for i in range(2):

        def residuals(flat, y=y[i]):
            x = flat.reshape(12, 2)
            moves = np.linalg.solve(m.process, (x[1:] - swing(x[:-1])).T)
            seen = np.nan_to_num(y - shadow(x)) / 0.1
            return np.r_[np.linalg.solve(m.root, x[0] - m.mean), moves.ravel(), seen.ravel()]

        path, cov = least(residuals, np.zeros(24))
        be.close(found.smoothed[i].mean, path.reshape(12, 2), 1e-7)
        be.close(found.smoothed[i].std, np.sqrt(np.diag(cov)).reshape(12, 2), 1e-7)
    be.close(sk.smooth(found.model, be.array(y)).mean, be.numpy(found.smoothed.mean), 1e-8)


@pytest.mark.parametrize("noise", [0.2, 0.0], ids=["pushed off it", "preserved"])
def test_a_path_on_a_circle_against_its_angles(be, noise):
    """Data far inside the circle make full steps overshoot."""
    T, turn = 8, np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    angles = 0.5 + 0.3 * np.arange(T)
    fixes = 3 * outputs(np.cos(angles), np.sin(angles)) + np.random.default_rng(0).normal(
        size=(T, 2)
    )
    seen = sk.Nonlinear(
        lambda x: outputs(x[..., 0], x[..., 1], x[..., 0] ** 2 + x[..., 1] ** 2),
        cov=be.array(np.diag([0.1, 0.1, 0])),
    )
    moving = sk.Conditional(be.array(turn), factor=be.array(noise * np.eye(2)))
    found = sk.mode(
        sk.Model(sk.Gaussian([1, 0], cov=[[1, 0], [0, 1]]), moving, seen),
        be.array(np.c_[fixes, np.ones(T)]),
    )

    def points(a):
        a = a if noise else a + 0.3 * np.arange(T)
        return outputs(np.cos(a), np.sin(a))

    def residuals(a):
        x = points(a)
        moves = (x[1:] - x[:-1] @ turn.T).ravel() / noise if noise else []
        return np.r_[x[0] - [1, 0], moves, (fixes - x).ravel() / 0.1**0.5]

    best, cov = least(residuals, angles if noise else angles[:1])
    assert found.converged
    assert found.violation < 1e-14
    be.close(found.smoothed.mean, points(best), 1e-6)
    spread = np.linalg.norm(be.numpy(found.smoothed.std), axis=-1)
    np.testing.assert_allclose(spread, np.sqrt(np.diag(cov)) * np.ones(T), rtol=1e-5)


@pytest.mark.parametrize(("units", "level"), [(np.array([1e6, 1e-3, 1, 1e-8]), 0), (1, 1e7)])
def test_units_levels_and_angles(be, units, level):
    y = be.array(radar_data())
    found, right = (sk.mode(radar_model(be, *x, diffuse=True), y) for x in ((units, level), (1, 0)))
    assert found.converged
    path = be.numpy(right.smoothed.mean)
    assert np.abs(wrap(np.arctan2(path[:, 1], path[:, 0]) - be.numpy(y)[:, 1])).max() < 0.1
    be.close(found.smoothed.mean, (path + level * np.array([1, 1, 0, 0])) * units, 1e-5, units)


@pytest.mark.parametrize("T", [1, 2, 6])
def test_that_of_a_linear_model_is_its_smoother(be, T):
    case = random_case(T=T, exact=2, noisy=1)
    found, exact = sk.mode(*case.with_repeat([0.7, -1.3, 0.0]).ready(be)), exact_answers(case)
    assert found.converged
    be.close(found.smoothed.mean, exact.smoothed.mean)
    be.close(found.smoothed.cov, exact.smoothed.cov)


def bratu(be, k):
    """u'' + k exp(u) = 0 with u(0) = u(1) = 0, which has two solutions below k = 3.51."""
    times, y = np.linspace(0, 1, 61), np.zeros((61, 2))
    prior, y[1:-1, 0] = sk.parts.integrated_wiener(4, be.array(times)), np.nan
    equation = sk.Nonlinear(
        lambda x: outputs(x[..., 0], x[..., 2] + k * array_namespace(x).exp(x[..., 0]))
    )
    return sk.Model(prior.initial, prior.transition, equation), be.array(y), times


@pytest.mark.parametrize("upper", [False, True])
def test_both_solutions_of_a_boundary_value_problem(be, upper):
    model, y, times = bratu(be, 2)
    start = be.array(np.outer(11 * times * (1 - times), np.eye(5)[0])) if upper else None
    found = sk.mode(model, y, start=start)
    c = brentq(lambda c: c - 2 * np.cosh(c / 4), *((4.8, 30) if upper else (0, 4.8)), xtol=1e-15)
    assert found.converged
    assert found.violation < 1e-11
    be.close(
        found.smoothed.mean[:, 0],
        -2 * np.log(np.cosh((times - 0.5) * c / 2) / np.cosh(c / 4)),
        2e-8,
    )


def test_it_says_when_it_has_not_converged(be):
    model, y, _ = bratu(be, 4)
    with pytest.warns(RuntimeWarning, match="mode has not converged"):
        found = sk.mode(model, y, start=be.array(np.zeros((61, 5))), max_iterations=8)
    assert (found.converged, found.iterations) == (False, 8)
    x = be.numpy(found.smoothed.mean)
    assert found.violation == pytest.approx(np.abs(x[:, 2] + 4 * np.exp(x[:, 0])).max())
    with pytest.raises(ValueError, match=r"start must be a path of shape \(\.\.\., 61, 5\)"):
        sk.mode(model, y, start=[0, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("name", "states"), [("log", [0.002, 0.01, 7]), ("exp", [5.5, 7, 6]), ("sin", [0.0, 0, 0])]
)
def test_steps_that_overshoot_or_leave_the_domain_are_shortened(be, name, states):
    seen = sk.Nonlinear(lambda x: getattr(array_namespace(x), name)(x))
    model = sk.Model(sk.Gaussian(0.7, cov=100), sk.Conditional(1, cov=1), seen)
    y = be.array(getattr(np, name)(states))
    found = sk.mode(model, y)
    assert found.converged
    be.close(found.smoothed.mean[:, 0], states, 1e-12)
    model = sk.Model(model.initial, model.transition, sk.Nonlinear(seen._function, rule="iterated"))
    be.close(sk.filter(model, y).mean[:, 0], states, 1e-12)


@pytest.mark.parametrize("start", [None, [[0, 0]]])
def test_a_start_at_which_the_constraint_has_no_slope(be, start):
    seen = sk.Nonlinear(
        lambda x: outputs(x[..., 0], x[..., 1], x[..., 0] ** 2 + x[..., 1] ** 2),
        cov=be.array(np.diag([1, 1, 0])),
    )
    identity = [[1, 0], [0, 1]]
    model = sk.Model(sk.Gaussian([0, 0], cov=identity), sk.Conditional(identity), seen)
    be.close(sk.mode(model, be.array([[3, 4, 1]]), start=start).smoothed.mean, [[0.6, 0.8]], 1e-7)


def test_a_diffuse_start_under_an_exact_sensor_and_its_double(be):
    seen = sk.Nonlinear(lambda x: outputs(x[..., 0] ** 3, 0.3 * x[..., 0] ** 3))
    model = sk.Model(sk.Gaussian(2, diffuse=True), sk.Conditional(1, cov=1), seen)
    found = sk.mode(model, be.array([[8, 2.4], [1, np.nan], [27, 8.1]]))
    be.close(found.smoothed.mean[:, 0], [2, 1, 3], 1e-13)
