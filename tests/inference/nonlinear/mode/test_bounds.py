"""The mode within bounds, against dense solvers of constrained problems."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from support import laws

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._backend import namespace

T = 20
INF = np.inf
WAVE = np.sin(np.arange(T) / 2) + 0.3 * np.random.default_rng(0).normal(size=T)
NOISY_LEVEL = parts.level(0.1) + parts.noise(0.09)
ACCOUNTS = sk.Model(
    sk.Gaussian([0, 0], diffuse=True),
    sk.Conditional([[1, 0], [0, 1]], cov=[[0.1, 0], [0, 0.4]]),
    sk.Conditional([[1, 1], [1, 0]], cov=[[0, 0], [0, 0.09]]),
    names=["a", "b"],
)
TOTALS = np.c_[np.where(np.arange(T) % 3, np.nan, np.abs(np.cos(np.arange(T)))), WAVE]
NOT_NEGATIVE = {"a": (0, None), "b": (0, None)}


def path(be, model, y, **options):
    found = sk.mode(model, be.array(y), **options)
    assert found.converged
    return be.numpy(found.smoothed.mean)


def test_the_path_keeps_the_bounds_and_the_spreads_are_those_without(be):
    found = sk.mode(NOISY_LEVEL, be.array(WAVE), bounds={"level": (0, 0.7)})
    be.close(found.smoothed.mean, laws.bounded(NOISY_LEVEL, WAVE, 0, 0.7), 1e-8)
    be.close(found.smoothed.std, sk.smooth(NOISY_LEVEL, WAVE).std, 1e-12)
    assert 0 <= be.numpy(found.smoothed.mean).min() < be.numpy(found.smoothed.mean).max() <= 0.7


def test_bounds_that_are_kept_anyway_change_nothing(be):
    found = path(be, NOISY_LEVEL, WAVE, bounds={"level": (-5, 1e30)})
    be.close(found, sk.smooth(NOISY_LEVEL, WAVE).mean, 1e-12)


def test_a_rising_trend(be):
    model = parts.trend(0.0, 0.01) + parts.noise(0.09)
    right = laws.bounded(model, WAVE, [-INF, 0], INF)
    be.close(path(be, model, WAVE, bounds={model.names[1]: (0, None)}), right, 1e-7)


def test_beside_exact_totals_of_which_one_leaves_no_room(be):
    y = TOTALS.copy()
    y[6, 0] = 0
    found = sk.mode(ACCOUNTS, be.array(y), bounds=NOT_NEGATIVE)
    assert found.converged
    assert found.violation < 1e-9
    be.close(found.smoothed.mean, laws.bounded(ACCOUNTS, y, -1e-10, INF), 1e-6)


def test_exact_data_on_a_bound(be):
    y = np.array([0, np.nan, np.nan, 0, 2, np.nan, 3])
    model = parts.trend(0.0, 1.0)
    found = path(be, model, y, bounds={"level": (0, None)})
    be.close(found, laws.bounded(model, y, [-1e-10, -INF], INF), 1e-6)


def test_bounds_along_time_for_each_series(be):
    y = np.stack([WAVE, -WAVE, 0 * WAVE + 0.2])
    upper = np.where(np.arange(T) < 5, np.nan, np.linspace(0.2, 1, T))
    lower = np.array([[-0.5], [0.2], [0.2]])
    found = path(be, NOISY_LEVEL, y[..., None], bounds={"level": (be.array(lower), upper.tolist())})
    for own, data, least in zip(found, y, lower, strict=True):
        be.close(
            own,
            laws.bounded(NOISY_LEVEL, data, least, np.nan_to_num(upper, nan=INF)[:, None]),
            1e-7,
        )


@pytest.mark.parametrize(("unit", "level"), [(1e-15, 0), (1e12, 0), (1, 1e8)])
def test_units_and_level_do_not_matter(be, unit, level):
    model = parts.level(0.1 * unit**2) + parts.noise(0.09 * unit**2)
    found = path(be, model, level + unit * WAVE, bounds={"level": (level, None)})
    be.close(found, level + unit * laws.bounded(NOISY_LEVEL, WAVE, 0, INF), 1e-6, unit)


def test_a_bound_far_from_all_data(be):
    be.close(path(be, NOISY_LEVEL, WAVE, bounds={"level": (1e5, None)}), np.full((T, 1), 1e5), 1e-5)


def minimum(loss, start, bounds):
    options = {"ftol": 1e-16, "gtol": 1e-10}
    return scipy.optimize.minimize(loss, start, jac="3-point", bounds=bounds, options=options).x


def test_counts_within_bounds(be):
    y = np.random.default_rng(1).poisson(np.exp(2 * WAVE))

    def loss(x):
        return np.sum(np.diff(x) ** 2) / 0.4 - laws.poisson()(y, x).sum()

    model = parts.poisson(parts.level(0.2))
    be.close(
        path(be, model, y, bounds={"level": (0, 1)})[:, 0], minimum(loss, 0 * y, [(0, 1)] * T), 1e-5
    )
    be.close(path(be, model, y), sk.smooth(model, y).mean, 1e-12)
    be.close(path(be, model, 0 * y, bounds={"level": (-3, None)}), np.full((T, 1), -3), 1e-7)


def test_heavy_tails_within_bounds(be):
    y = np.where(np.arange(T) == 4, -30, WAVE)
    found = path(be, parts.student(parts.level(0.02), 4, 0.4), y, bounds={"level": (0, None)})[:, 0]

    def loss(x):
        return np.sum(np.diff(x) ** 2) / 0.04 - laws.student(4, 0.4)(y, x).sum()

    be.close(found, minimum(loss, found + 0.05, [(0, None)] * T), 1e-5)


@pytest.mark.parametrize("lower", [0.0, 1.0])
def test_heavy_tails_that_are_pressed_hard_against_a_bound(be, lower):
    y = np.array([0.9, 0.4, -0.3, -0.5, 0.1, 0.8])
    model = parts.student(parts.level(0.1), 4, 0.1)
    found = path(be, model, y, bounds={"level": (lower, None)})[:, 0]

    def loss(x):
        return np.sum(np.diff(x) ** 2) / 0.2 - laws.student(4, 0.1)(y, x).sum()

    be.close(found, minimum(loss, found + 0.01, [(lower, None)] * 6), 1e-5)


@pytest.mark.parametrize("law", [parts.poisson, lambda model: parts.student(model, 4, 0.5)])
def test_bounds_change_neither_the_likelihood_nor_the_spreads_of_a_law(be, law):
    model = law(parts.level(0.1))
    y = np.array([5.0, 3, 0, 0, 1, 4])
    bounded = sk.mode(model, be.array(y), bounds={"level": (3, None)}).smoothed
    free = sk.smooth(model, y)
    be.close(bounded.log_likelihood, free.log_likelihood, 1e-10)
    be.close(bounded.std, free.std, 1e-10)


def test_a_search_of_a_law_keeps_to_max_iterations_and_warns_once(be):
    model = parts.student(parts.level(0.01), 4, 0.2)
    with pytest.warns(RuntimeWarning, match="max_iterations") as caught:
        found = sk.mode(model, be.array([10.1, 9.8, 10.3, 42, 10.2, 10]), max_iterations=3)
    assert (found.converged, found.iterations, len(caught)) == (False, 3, 1)


@pytest.mark.parametrize("bounds", [None, {"level": (None, 1)}])
def test_a_series_without_a_mode_has_not_converged(be, bounds):
    y = np.array([[0.0, 0, 0], [1, 5, 4]])[..., None]
    model = parts.poisson(parts.level(0.1))
    with pytest.warns(RuntimeWarning, match="must have a mode"):
        found = sk.mode(model, be.array(y), bounds=bounds)
    assert not found.converged
    be.close(found.smoothed.mean[1, ...], sk.mode(model, y[1], bounds=bounds).smoothed.mean, 1e-9)


@pytest.mark.parametrize("most", [0.8, 0.2])
def test_a_bound_that_meets_a_nonlinear_constraint(be, most):
    def with_length(x):
        xp = namespace(x)
        return xp.concat([x, xp.sum(x * x, axis=-1, keepdims=True)], axis=-1)

    model = sk.Model(
        sk.Gaussian([1.0, 0], cov=be.array(np.eye(2))),
        sk.Conditional(be.array(np.eye(2)), cov=be.array(0.1 * np.eye(2))),
        sk.Nonlinear(with_length, cov=be.array(np.diag([0.01, 0.01, 0]))),
    )
    angle = np.array([0.1, 1.2, 1.4])
    y = np.c_[np.cos(angle), np.sin(angle), np.ones(3)]
    found = path(be, model, y, bounds={"x1": (None, most)})
    be.close(found[1:], np.tile([(1 - most**2) ** 0.5, most], (2, 1)), 1e-9)


def test_a_bound_chooses_between_two_roots(be):
    square = sk.Nonlinear(lambda x: x * x, cov=1e-6)
    model = sk.Model(sk.Gaussian(1.0, cov=4), sk.Conditional(1, cov=0.3), square)
    found = path(be, model, np.array([1.0, 1, 4]), bounds={"x0": (None, 0)})
    be.close(found[:, 0], [-1, -1, -2], 1e-5)


def test_a_nonlinear_model(be):
    def sensor(x):
        return x + x**3

    model = sk.Model(
        sk.Gaussian(0.3, cov=1),
        sk.Nonlinear(lambda x: namespace(x).sin(x), cov=0.1),
        sk.Nonlinear(sensor, cov=0.09),
    )

    def loss(x):
        moves = np.sum((x[1:] - np.sin(x[:-1])) ** 2) / 0.1
        return (x[0] - 0.3) ** 2 + moves + np.sum((WAVE - sensor(x)) ** 2) / 0.09

    right = minimum(loss, np.full(T, 0.3), [(0, 0.5)] * T)
    be.close(path(be, model, WAVE, bounds={"x0": (0, 0.5)})[:, 0], right, 1e-6)


def on_a_circle():
    def sensors(x):
        return namespace(x).stack([x[..., 0] ** 2 + x[..., 1] ** 2, x[..., 0]], axis=-1)

    return sk.Model(
        sk.Gaussian([0.5, 0.8], cov=[[1, 0], [0, 1]]),
        sk.Conditional([[1, 0], [0, 1]], cov=[[0.1, 0], [0, 0.1]]),
        sk.Nonlinear(sensors, cov=[[0, 0], [0, 0.09]]),
    )


def test_a_nonlinear_model_with_exact_observations(be):
    y = np.c_[np.ones(8), WAVE[:8]]

    def loss(angle):
        x = np.c_[np.sin(angle), np.cos(angle)]
        moves = np.sum(np.diff(x, axis=0) ** 2) / 0.1
        return np.sum((x[0] - [0.5, 0.8]) ** 2) + moves + np.sum((y[:, 1] - x[:, 0]) ** 2) / 0.09

    angle = minimum(loss, np.zeros(8), [(None, np.arcsin(0.6))] * 8)
    found = path(be, on_a_circle(), y, bounds={"x0": (None, 0.6)})
    be.close(found, np.c_[np.sin(angle), np.cos(angle)], 1e-6)


def test_bounds_that_contradict_exact_data(be):
    with pytest.raises(
        ValueError, match=r"contradict it at step 2: .*'level' below its bound of 0"
    ):
        sk.mode(parts.level(1.0), be.array([1, np.nan, -0.01, 4]), bounds={"level": (0, None)})
    y = TOTALS.copy()
    y[9, 0] = -1e-3
    with pytest.raises(ValueError, match="contradict it at step 9"):
        sk.mode(ACCOUNTS, be.array(y), bounds=NOT_NEGATIVE)
    with pytest.raises(ValueError, match="contradict it at step 1"):
        sk.mode(
            on_a_circle(), be.array([[1, 0], [9, 0], [1, 0]]), bounds={"x0": (-2, 2), "x1": (0, 2)}
        )


def test_a_search_that_is_cut_short_says_so(be):
    with pytest.warns(RuntimeWarning, match="not converged"):
        assert not sk.mode(
            NOISY_LEVEL, be.array(WAVE), bounds={"level": (0, 1)}, max_iterations=2
        ).converged


def test_labelled_bounds_meet_y():
    y = pd.Series(WAVE, pd.date_range("2021", periods=T))
    lower = pd.Series(np.linspace(-1, 1, T), y.index)
    found = sk.mode(NOISY_LEVEL, y, bounds={"level": (lower[::-1], None)}).smoothed.mean
    np.testing.assert_allclose(
        found, laws.bounded(NOISY_LEVEL, WAVE, lower.to_numpy()[:, None], INF), atol=1e-8
    )
    with pytest.raises(ValueError, match=r"cross at .?2021-01-16"):
        sk.mode(NOISY_LEVEL, y, bounds={"level": (lower, 0.5)})


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"level": (1, 0)}, r"cross: \(1, 0\)"),
        ({"levle": (0, 1)}, "not among.*level"),
        ({"level": 0}, "must be a pair"),
        ([(0, 1)], "must be a dict"),
        ({"level": ([0, 0], None)}, "one for each of the 20 steps"),
        ({"level": (np.zeros((T, 1)), None)}, "more series than y"),
    ],
)
def test_bad_bounds(bounds, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sk.mode(NOISY_LEVEL, WAVE, bounds=bounds)
