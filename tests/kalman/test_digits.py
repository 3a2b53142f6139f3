"""Inputs on which rounding can take the digits: they are kept, or the call says so."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support.cases import case_of, plain_case
from support.hard_models import draw, verdict
from support.precise import precise_answers

import singular_kalman as sk
from singular_kalman import parts


def tilted_road(level):
    """Both position and velocity stay along a line, far from the origin."""
    along, across = np.array([[0.6], [0.8]]) * np.sqrt(2), np.array([[-0.8, 0.6]]) / 3
    A, Q = np.kron([[1, 0.5], [0, 1]], np.eye(2)), np.kron([[0.1, 0], [0.4, 0.3]], along)
    C = np.vstack([np.kron(np.eye(2), across), np.eye(2, 4)])
    case = plain_case(A, Q, C, 3 * np.eye(4)[:, 2:], np.kron(np.diag([20, 4]), along))
    return case.but(m0=np.r_[level * along[:, 0], 0, 0]).simulated(40)


@pytest.mark.parametrize("method", ["auto", "parallel", "stream"])
def test_consistent_repeats_do_not_conflict_at_a_large_level(be, method):
    def log_likelihood(case):
        model, y = case.ready(be)
        if method != "stream":
            return sk.log_likelihood(model, y, method=method)
        stream = sk.Stream(model).extend(y[:35, :])
        for t in range(35, 40):
            stream = stream.update(y[t, :])
        return stream.log_likelihood

    case = tilted_road(1e10)
    without = case.but(y=np.where([1, 1, 0, 0], np.nan, case.y))
    be.close(log_likelihood(case), precise_answers(without).log_likelihood, 1e-4)
    case.y[37, 1] += 0.05
    if method == "stream":
        with pytest.raises(ValueError, match="contradict each other at step 37"):
            log_likelihood(case)
    else:
        assert be.numpy(log_likelihood(case)) == -np.inf


def test_a_repeat_that_has_decayed_does_not_disturb_the_other_states(be):
    A = scipy.linalg.block_diag([[1, 1], [0, 1]], [[0.3, 0.2], [0, -0.45]])
    case = plain_case(A, np.eye(4, 2), [[0, 0, 1.7, -1], [1, 0, 1.7, -1]])
    case = case.but(d=np.array([0.7, -1.3])).simulated(50)
    be.close(sk.filter(*case.ready(be)).mean, precise_answers(case).filtered.mean, 1e-9)


def test_an_exact_polynomial_does_not_conflict_with_itself(be):
    X = np.vander(np.arange(120.0), 5)
    expected = -2.5 * np.log(2 * np.pi) - np.log(abs(np.linalg.det(X[:5])))
    be.close(
        sk.log_likelihood(parts.regression(be.array(X)), be.array(X @ np.arange(1, 6))),
        expected,
        1e-8,
    )


@pytest.mark.parametrize("kind", ["integers", "list", "nanoseconds", "huge"])
def test_times_are_differenced_before_they_are_rounded(be, kind):
    t, y = 3 * np.arange(20), np.cos(np.arange(20) / 4)
    r = np.sqrt(3) * abs(t[:, None] - t) / 10
    expected = scipy.stats.multivariate_normal(cov=(1 + r) * np.exp(-r) + 0.01 * np.eye(20))
    origin = {"nanoseconds": 2**60, "huge": 10**20}.get(kind, 1_800_000_000)
    times = [origin + int(x) for x in t]
    times = be.array(times, np.int64) if kind == "integers" else times
    model = parts.matern(1.5, times, be.array(10, np.float32)) + parts.noise(0.01)
    be.close(sk.log_likelihood(model, be.array(y, np.float32)), expected.logpdf(y), 1e-3)


@pytest.mark.parametrize(("dtype", "fast"), [(np.float32, 1e6), (np.float64, 1e11)])
def test_a_stiff_drift_keeps_its_slow_states(be, dtype, fast):
    drift = np.array([[-fast, 0, 0], [0, -0.01, 0.02], [0, -0.02, -0.01]])
    move = parts.continuous(be.array(drift, dtype), np.eye(3).tolist(), [0, 60]).transition
    tolerance = 100 * np.finfo(dtype).eps
    be.close(move.matrix[0, 1:, 1:], scipy.linalg.expm(60 * drift[1:, 1:]), tolerance)
    be.close(move.cov[0, 1:, 1:], -50 * np.expm1(-1.2) * np.eye(2), tolerance, 50)
    be.close(move.cov[0, 0, 0], 0.5 / fast, tolerance, 0.5 / fast)


@pytest.mark.parametrize(("root", "times"), [(0.95, 6), (0.9, 8), (0.7, 12)])
def test_a_stable_root_of_high_multiplicity_is_accepted(be, root, times):
    ar = -np.poly([root] * times)[1:]
    left, variance = [Fraction(x) for x in ar], 1
    mean = float(1 / (1 - sum(left)))
    while left:  # the Levinson recursion, backwards and exact
        last = left.pop()
        left = [(a + last * b) / (1 - last**2) for a, b in zip(left, left[::-1], strict=True)]
        variance /= 1 - last**2
    A, first = be.array(np.vstack([ar, np.eye(times - 1, times)])), np.eye(times, 1)
    found = sk.stationary(sk.Conditional(A, offset=be.array(first[:, 0]), factor=be.array(first)))
    be.close(found.cov[0, 0], float(variance), 1e-10, float(variance))
    one_rounding = 2.0**-53 * abs(ar).max() * mean  # of a coefficient moves the mean this much
    be.close(found.mean[0], mean, one_rounding, mean)


def test_summarised_sensors_keep_their_digits(be):
    std = np.where(np.arange(16) == 5, 1e-5, 1)
    case = plain_case([[1]], [[1]], np.ones((16, 1)), np.diag(std))
    case = case.but(m0=np.array([1e6])).simulated(10)
    be.close(sk.log_likelihood(*case.ready(be)), precise_answers(case).log_likelihood, 1e-7)


def test_a_long_pause_says_that_digits_are_gone_and_a_short_one_does_not(be):
    def spline(pause):
        t = np.r_[np.arange(12.0), pause + np.arange(12.0)]
        return parts.integrated_wiener(3, t.tolist(), 1e-2) + parts.noise(0.01), np.cos(t / 5)

    model, y = spline(300)
    expected = precise_answers(case_of(model, y)).log_likelihood
    be.close(sk.log_likelihood(model, be.array(y)), expected, 1e-6)
    model, y = spline(1e7)
    with pytest.warns(RuntimeWarning, match="lost many digits"):
        sk.log_likelihood(model, be.array(y))


def test_noise_below_the_rounding_of_the_level_says_so(be):
    y = 1e15 + np.random.default_rng(0).normal(size=30)
    with pytest.warns(RuntimeWarning, match="lost many digits.*level"):
        sk.smooth(parts.level(0.1) + parts.noise(1), be.array(y))


@pytest.mark.parametrize(("dtype", "level"), [(np.float32, 1e4), (np.float64, 1e13)])
def test_updates_below_the_rounding_of_a_constant_state_say_so(be, dtype, level):
    model = parts.level(0) + parts.noise(1)
    y = np.random.default_rng(0).normal(size=4000) + (np.arange(4000) > 2000)
    be.close(sk.filter(model, be.array(y, dtype)).mean[-1, 0], y.mean(), 1e-4)
    with pytest.warns(RuntimeWarning, match="lost many digits.*centre y"):
        sk.filter(model, be.array(level + y, dtype))


def test_an_outlying_input_at_a_large_level_says_that_its_coefficient_lost_digits(be):
    model, y = draw(20605, wide=False).as_given().ready(be)
    with pytest.warns(RuntimeWarning, match="lost many digits.*states"):
        sk.smooth(model, y)


def test_random_hard_models(be):
    """The first of those that `nox -s trials` draws. Most backends take seconds for each."""
    seeds = range(2 if be.traces else {"numpy": 60, "torch": 12, "jax": 12}.get(be.name, 2))
    found = {seed: verdict(draw(seed), be)[0] for seed in seeds}
    assert "wrong" not in found.values(), found
    assert list(found.values()).count("right") >= 0.9 * len(seeds), found
