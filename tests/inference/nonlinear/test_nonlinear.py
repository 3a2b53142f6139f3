"""Nonlinear models, against the textbook's filters, the linear estimators and closed forms."""

import types
import warnings

import numpy as np
import pytest
from array_api_compat import array_namespace
from support.cases import random_case
from support.exact import exact_answers
from support.nonlinear import (
    GLIDE,
    PENDULUM,
    RADAR,
    outputs,
    pendulum_data,
    pendulum_model,
    radar,
    radar_data,
    radar_model,
    radar_slopes,
    shadow,
    swing,
    textbook,
    wrap,
)

import singular_kalman as sk

RULES = ("extended", "iterated", "unscented")


def assert_moments(be, found, expected, tolerance=1e-7):
    be.close(found.mean, expected.mean, tolerance)
    be.close(found.cov, expected.cov, tolerance)


def as_functions(be, case, rule, **options):
    """Return a constant linear case as a nonlinear model, and its data."""
    model, y = case.ready(be)

    def wrapped(part, rule):
        def function(x):
            return (x[..., None, :] @ part.matrix.mT)[..., 0, :] + part.offset

        return sk.Nonlinear(function, factor=part.factor, rule=rule, **options)

    moving = wrapped(model.transition, "extended" if rule == "iterated" else rule)
    return sk.Model(model.initial, moving, wrapped(model.observation, rule)), y


@pytest.mark.parametrize("rule", RULES)
def test_a_radar_across_the_branch_cut_with_gaps(be, rule):
    y = radar_data()
    assert np.abs(np.diff(y[:, 1])).max() > 6
    y[3, 0] = y[7, 1] = y[12] = np.nan
    model, right = radar_model(be, rule=rule, jacobian=radar_slopes), textbook(RADAR, y, rule)
    found = sk.filter(model, be.array(y))
    assert_moments(be, found, right.filtered)
    be.close(found.log_likelihood, right.log_likelihood, 1e-7)
    assert np.nanmax(np.abs(be.numpy(found.innovations))) < 4


@pytest.mark.parametrize("rule", RULES)
def test_a_batch_of_pendulums_without_jacobians(be, rule):
    y = np.stack([pendulum_data(seed=0), pendulum_data(seed=1)])
    y[1, 4:7] = np.nan
    found = sk.smooth(pendulum_model(be, rule), be.array(y))
    for i in range(2):
        right = textbook(PENDULUM, y[i], rule)
        assert_moments(be, found[i], right.smoothed)
        be.close(found.log_likelihood[i], right.log_likelihood, 1e-7)


@pytest.mark.parametrize(
    ("units", "level"), [(1e-9, 0), (1e9, 0), (np.array([1e6, 1e-3, 1, 1e-8]), 0), (1, 1e8)]
)
def test_units_and_levels_do_not_matter(be, units, level):
    y = radar_data()
    found = sk.filter(radar_model(be, units, level), be.array(y))
    expected = textbook(RADAR, y).filtered.mean + level * np.array([1, 1, 0, 0])
    be.close(found.mean, expected * units, 1e-5, units)


def test_sigma_points_may_span_more_than_a_turn(be):
    compass = sk.Nonlinear(lambda x: x, cov=0.01, angles=[0], rule="unscented")
    model = sk.Model(sk.Gaussian(be.array([0.0]), cov=16), sk.Conditional(1), compass)
    be.close(sk.filter(model, be.array([1.0])).mean, [[16 / 16.01]], 1e-9)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "case",
    [
        random_case(exact=1, noisy=1).with_gaps(),
        random_case(flat=2).with_gaps(),
    ],
    ids=["exact", "diffuse"],
)
def test_a_linear_function_gives_the_linear_answer(be, case, rule):
    found, exact = sk.smooth(*as_functions(be, case, rule)), exact_answers(case)
    assert_moments(be, found, exact.smoothed)
    be.close(found.log_likelihood, exact.log_likelihood, 1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_a_total_beside_its_parts_is_left_out(be, rule):
    case = random_case(exact=1, noisy=1)
    found = sk.smooth(*as_functions(be, case.with_repeat([0.7, -1.3]), rule))
    assert_moments(be, found, exact_answers(case).smoothed)
    be.close(found.log_likelihood, exact_answers(case).log_likelihood, 1e-6)


@pytest.mark.parametrize("rule", ["extended", "unscented"])
def test_a_total_that_nonlinear_dynamics_conserve_is_a_repeat(be, rule):
    """The slopes from differences conserve it only to ten digits."""

    def epidemic(x):
        caught, cured = 0.7 * x[..., 0] * x[..., 1], 0.2 * x[..., 1]
        return outputs(x[..., 0] - caught, x[..., 1] + caught - cured, x[..., 2] + cured)

    within = np.array([[1.0, 0], [-1, 1], [0, -1]])
    start = sk.Gaussian(be.array([0.9, 0.1, 0]), factor=be.array(0.02 * within))
    move = sk.Nonlinear(epidemic, factor=be.array(0.003 * within), rule=rule)
    y = np.c_[0.1 + 0.02 * np.arange(12), np.ones(12)]
    both = sk.Conditional(be.array([[0, 1, 0], [1, 1, 1]]), factor=be.array([[0.01], [0]]))
    found = sk.smooth(sk.Model(start, move, both), be.array(y))
    alone = sk.Conditional(be.array([[0, 1, 0]]), factor=be.array([[0.01]]))
    right = sk.smooth(sk.Model(start, move, alone), be.array(y[:, :1]))
    be.close(found.std, be.numpy(right.std), 1e-9)
    be.close(found.log_likelihood, be.numpy(right.log_likelihood), 1e-6)


@pytest.mark.parametrize("rule", ["extended", "unscented"])
def test_inputs_a_known_start_and_a_heading_that_wraps(be, rule):
    T, M, C = (
        15,
        np.array([[1, 1, 0], [0, 0.8, 0], [0, 0.2, 0.5]]),
        np.array([[1.0, 0, 0], [0, 1, 1]]),
    )
    u = 0.1 * np.random.default_rng(1).normal(size=(T + 2, 3)) + [0.6, 0, 0]
    start, G, F = sk.Gaussian([2.0, 0, 1]), [[0], [0.1], [0.2]], [[0.1], [0]]

    def linear(steps):
        moving = sk.Conditional(M, offset=u[: steps - 1], factor=G)
        return sk.Model(start, moving, sk.Conditional(C, factor=F))

    def turn(x, u):
        xp, x = array_namespace(x), (x[..., None, :] @ be.array(M.T))[..., 0, :] + u
        return outputs(xp.atan2(xp.sin(x[..., 0]), xp.cos(x[..., 0])), x[..., 1], x[..., 2])

    y = np.array(sk.simulate(linear(T), T, 0)[1])
    y[5, 0] = y[9, 1] = y[12] = np.nan
    model = sk.Model(
        start,
        sk.Nonlinear(turn, factor=G, inputs=be.array(u[: T - 1]), angles=[0], rule=rule),
        sk.Nonlinear(
            lambda x: outputs(x[..., 0], x[..., 1] + x[..., 2]), factor=F, angles=[0], rule=rule
        ),
    )
    wrapped, later = be.array(np.c_[wrap(y[:, 0]), y[:, 1]]), be.array(u[T - 1 :])
    ahead = sk.forecast(linear(T + 3), y, 3).states
    for found, right in (
        (sk.smooth(model, wrapped), sk.smooth(linear(T), y)),
        (sk.forecast(model, wrapped, 3, inputs=later).states, ahead),
        (sk.Stream(model).extend(wrapped).forecast(3, inputs=later).states, ahead),
    ):
        np.testing.assert_allclose(wrap(be.numpy(found.mean) - right.mean), 0, atol=1e-7)
        be.close(found.cov, right.cov, 1e-8)


@pytest.mark.parametrize("units", [1.0, np.array([1e-6, 1e3, 1e4, 1e-2])])
def test_a_diffuse_start_is_linearised_at_its_mean(be, units):
    y = radar_data(10)
    vague = types.SimpleNamespace(**vars(RADAR) | {"root": 3e3 * np.eye(4)})
    found = sk.filter(radar_model(be, units, diffuse=True), be.array(y))
    assert np.isinf(be.numpy(found.std)[0, 2:]).all()
    be.close(found.mean[1:, :], textbook(vague, y).filtered.mean[1:] * units, 1e-4, units)


def test_a_diffuse_start_with_a_leading_gap_at_a_high_level(be):
    y = radar_data(6)
    y[0] = np.nan
    found = sk.filter(radar_model(be, level=5e6, diffuse=True), be.array(y))
    right = sk.filter(radar_model(be, diffuse=True, jacobian=radar_slopes), be.array(y))
    be.close(found.mean[2:, :], be.numpy(right.mean)[2:] + np.array([5e6, 5e6, 0, 0]), 1e-5)


def test_a_direction_that_no_function_sees_stays_flat(be):
    seen = sk.Nonlinear(lambda x: array_namespace(x).exp(x[..., :1] / 3 + x[..., 1:] / 7), cov=0.01)
    still = sk.Conditional(be.array(np.eye(2)), cov=be.array(0.01 * np.eye(2)))
    model = sk.Model(sk.Gaussian([0.3, 1.1], diffuse=True), still, seen)
    with pytest.warns(RuntimeWarning, match="do not pin down"):
        found = sk.filter(model, be.array([1.3, 1.2, 1.4, 1.3, 1.25]))
    assert np.isinf(be.numpy(found.std)).all()
    assert np.abs(be.numpy(found.signal.mean) - 1.3).max() < 0.2
    assert be.numpy(found.signal.std).max() < 0.11


def test_an_initial_value_problem_in_one_pass(be):
    times = np.linspace(0, 3, 61)  # u' = −u², from its exact first derivatives
    prior = sk.parts.integrated_wiener(3, be.array(times))
    equation = sk.Nonlinear(lambda x: x[..., 1:2] + x[..., :1] ** 2)
    model = sk.Model(sk.Gaussian([0.5, -0.25, 0.25, -0.375]), prior.transition, equation)
    be.close(sk.smooth(model, be.array(np.zeros(61))).mean[:, 0], 1 / (2 + times), 1e-7)


def on_a_circle(be, rule, spread, noise=None):
    turn = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    seen = sk.Nonlinear(
        lambda x: outputs(x[..., 0], x[..., 0] ** 2 + x[..., 1] ** 2),
        factor=[[spread], [0]],
        rule=rule,
    )
    start = sk.Gaussian(be.array([0.6, 0.8]), factor=be.array(spread * np.eye(2)))
    y = np.cos(0.9273 + 0.3 * np.arange(8)) + spread * np.random.default_rng(0).normal(size=8)
    return sk.Model(start, sk.Conditional(turn.tolist(), cov=noise), seen), be.array(
        np.c_[y, np.ones(8)]
    )


def test_a_preserved_constraint_is_never_passed_over(be):
    with pytest.raises(ValueError, match=r'at step \d, entry 1.*mode, or rule="unscented"'):
        sk.filter(*on_a_circle(be, "extended", 0.1))
    with pytest.warns(RuntimeWarning, match="contradict"):
        assert be.numpy(sk.log_likelihood(*on_a_circle(be, "extended", 0.1))) == -np.inf
    model, y = on_a_circle(be, "extended", 1e-3)  # the miss is then too small for a conflict
    with pytest.warns(RuntimeWarning, match="too certain"):
        sk.filter(model, y)
    with pytest.warns(RuntimeWarning, match="too certain"):
        sk.Stream(model).update(y[0, :]).update(y[1, :])
    found = be.numpy(sk.filter(*on_a_circle(be, "unscented", 0.1)).mean)
    np.testing.assert_allclose(np.hypot(*found.T), 1, atol=0.02)


def test_the_iterated_rule_meets_a_constraint_or_says_that_it_has_not(be):
    model, y = on_a_circle(be, "iterated", 0.1, (0.01 * np.eye(2)).tolist())
    np.testing.assert_allclose(np.hypot(*be.numpy(sk.filter(model, y).mean).T), 1, atol=1e-14)
    with pytest.warns(RuntimeWarning, match="has not converged at step 0"):
        sk.filter(model, -y)


@pytest.mark.parametrize("rule", RULES)
def test_a_stream_and_its_forecast(be, rule):
    y = np.vstack([pendulum_data(9), np.full((2, 1), np.nan)])
    y[5] = np.nan
    model, right = pendulum_model(be, rule), textbook(PENDULUM, y, rule)
    stream = sk.Stream(model, lag=2).update(be.array(y[0])).extend(be.array(y[1:5])).update(None)
    for row in y[6:9]:
        stream = stream.update(be.array(row))
    be.close(stream.filtered.cov, right.filtered.cov[8], 1e-8)
    be.close(stream.lagged.mean, right.smoothed.mean[6], 1e-7)
    be.close(stream.log_likelihood, right.log_likelihood, 1e-7)
    for ahead in (stream.forecast(2), sk.forecast(model, be.array(y[:9]), 2)):
        be.close(ahead.states.mean, right.filtered.mean[9:], 1e-7)
        be.close(ahead.states.cov, right.filtered.cov[9:], 1e-7)


def test_a_diffuse_stream_agrees_with_the_filter(be):
    model, y = radar_model(be, diffuse=True), radar_data(6)
    y[0, 1] = y[1] = np.nan
    stream, right = sk.Stream(model), sk.filter(model, be.array(y))
    for row in y:
        stream = stream.update(be.array(row))
    be.close(stream.filtered.mean, be.numpy(right.mean)[-1], 1e-6)
    be.close(stream.log_likelihood, be.numpy(right.log_likelihood), 1e-6)


def test_a_linear_stream_takes_a_function_with_inputs_at_any_step(be):
    y, places = radar_data(5), np.random.default_rng(0).normal(size=(5, 4))
    model, stream = radar_model(be), None
    stream = sk.Stream(sk.Model(model.initial, model.transition, sk.Conditional([[1, 0, 0, 0]])))
    for row, place in zip(y, places, strict=True):
        seen = sk.Nonlinear(
            lambda x, u, place=place: radar(x - u + be.array(place)),
            factor=RADAR.sensor.tolist(),
            inputs=be.array(place),
            angles=1,
        )
        stream = stream.update(be.array(row), observation=seen)
    be.close(stream.filtered.mean, textbook(RADAR, y).filtered.mean[-1], 1e-7)


def test_a_function_may_be_nan_where_y_is_missing(be):
    def depth(x):
        return outputs(x[..., 0], array_namespace(x).sqrt(x[..., 0]))

    walk = sk.Conditional(be.array([[1.0]]), cov=1)
    model = sk.Model(sk.Gaussian(1, cov=1), walk, sk.Nonlinear(depth, cov=[[0.1, 0], [0, 0.1]]))
    y = np.array([[-2, np.nan], [-1, np.nan], [3, np.nan]])
    right = sk.smooth(sk.Model(model.initial, walk, sk.Conditional(1, cov=0.1)), be.array(y[:, :1]))
    be.close(sk.smooth(model, be.array(y)).mean, be.numpy(right.mean))


def test_simulation(be):
    case = random_case(exact=1)
    drawn = sk.simulate(as_functions(be, case, "extended")[0], 5, 3)
    for found, right in zip(drawn, sk.simulate(case.ready(be)[0], 5, 3), strict=True):
        be.close(found, be.numpy(right))
    many = sk.Gaussian(be.array(np.tile([3.0, 0], (400, 1))))
    moving = sk.Nonlinear(swing, factor=[[0.1], [0]], angles=[0])
    x, y = map(be.numpy, sk.simulate(sk.Model(many, moving, sk.Nonlinear(shadow)), 6, 0))
    np.testing.assert_allclose(y, np.sin(x[..., :1]), atol=1e-14)
    noise = wrap(x[:, 1:] - swing(x[:, :-1]))
    assert np.abs(x[..., 0]).max() <= np.pi
    np.testing.assert_allclose(noise.std(axis=(0, 1)), [0.1, 0], rtol=0.06, atol=1e-14)


def test_fit_finds_the_maximum_of_the_textbook_likelihood(be):
    from scipy.optimize import minimize

    y = pendulum_data(16)

    def loss(p):
        changed = {"move": lambda x: swing(x, p[0]), "sensor": p[1] * PENDULUM.sensor}
        return -textbook(types.SimpleNamespace(**vars(PENDULUM) | changed), y).log_likelihood

    right = minimize(loss, [1, 1], method="BFGS", jac="3-point")
    found = sk.fit(lambda p: pendulum_model(be, "extended", p[0], p[1]), [0.8, 2], be.array(y))
    assert found.converged
    assert found.log_likelihood == pytest.approx(-right.fun, abs=1e-6)
    h, x = 1e-3 * np.eye(2), right.x
    curvature = [
        [loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for a in h]
        for b in h
    ]
    be.close(found.cov, np.linalg.inv(np.array(curvature) / 4e-6), 1e-4)


@pytest.mark.parametrize("rule", RULES)
def test_float32_stays_float32(be, rule):
    y = radar_data()
    with warnings.catch_warnings(action="error"):
        found = sk.filter(radar_model(be, dtype=np.float32, rule=rule), be.array(y, np.float32))
    assert be.numpy(found.mean).dtype == np.float32
    be.close(found.mean, textbook(RADAR, y, rule).filtered.mean, 5e-3)


@pytest.mark.only("numpy")
def test_functions_may_write_into_their_argument_and_reuse_their_result(be):
    buffers = {}

    def see(x):
        result = buffers.setdefault(x.shape, np.empty((*x.shape[:-1], 2)))
        result[...], x[...] = radar(x), 0
        return result

    moving = sk.Nonlinear(RADAR.move, jacobian=lambda x: GLIDE, factor=RADAR.process)
    model = sk.Model(
        radar_model(be).initial, moving, sk.Nonlinear(see, factor=RADAR.sensor, angles=[1])
    )
    y = radar_data()
    assert_moments(be, sk.smooth(model, y, method="sequential"), textbook(RADAR, y).smoothed)


@pytest.mark.only("numpy")
def test_tables_and_dask(be):
    import dask.array
    import pandas as pd

    y, model = pendulum_data(8), pendulum_model(be)
    table, right = pd.Series(y[:, 0], pd.date_range("2020", periods=8)), textbook(PENDULUM, y)
    frame = sk.smooth(model, table).to_frame()
    assert frame.index.equals(table.index)
    be.close(frame["x0", "mean"].to_numpy(), right.smoothed.mean[:, 0], 1e-7)
    assert sk.forecast(model, table, 1).to_frame().index[0] == pd.Timestamp("2020-01-09")
    lazy = sk.log_likelihood(model, dask.array.from_array(np.stack([y] * 3), (2, 8, 1)))
    be.close(lazy.compute(), [right.log_likelihood] * 3, 1e-7)
