"""Student's noise, against exact integration on a grid and against the mode's own equations."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import laws

import singular_kalman as sk
from singular_kalman import parts

T = 40
STEPS = np.diff(np.eye(T), axis=0)
GRID = np.linspace(-30, 30, 1201)


def walk_with_outliers(variance, degrees):
    rng = np.random.default_rng(0)
    y = variance**0.5 * rng.normal(size=T).cumsum() + rng.standard_t(degrees, T)
    y[[9, 10, 30]] += [40, 45, -5000]
    y[20] = np.nan
    return y


@pytest.mark.parametrize(("variance", "degrees"), [(0.05, 4), (1.0, 2), (4.0, 4)])
def test_the_mode_with_nearly_exact_spreads_and_likelihood(be, variance, degrees):
    y = walk_with_outliers(variance, degrees)
    model = parts.student(parts.level(variance), degrees, 1.0)
    found = sk.smooth(model, be.array(y))
    x = be.numpy(found.mean)[:, 0]
    residual = np.nan_to_num(y - x)
    be.close(
        STEPS.T @ STEPS @ x / variance, (degrees + 1) * residual / (degrees + residual**2), 1e-6
    )

    exact = laws.on_a_grid(variance, y, laws.student(degrees, 1), GRID)
    be.close(x, exact.mean, 0.5, unit=exact.std)
    be.close(found.std[:, 0], exact.std, 0.1, unit=exact.std)
    be.close(found.log_likelihood, exact.log_likelihood, 0.05)
    be.close(sk.log_likelihood(model, be.array(y)), be.numpy(found.log_likelihood), 1e-6)


def test_importance_weights_correct_the_likelihood_by_little(be):
    """Paths from `sample` are weighted by the posterior over their own Gaussian density."""
    y = walk_with_outliers(0.05, 4)
    found = sk.smooth(parts.student(parts.level(0.05), 4, 1.0), be.array(y))
    paths = be.numpy(found.sample(0, 4000))[..., 0]
    proposal = stats.multivariate_normal(paths.mean(axis=0), np.cov(paths.T)).logpdf(paths)
    prior = stats.norm.logpdf(np.diff(paths), 0, 0.05**0.5).sum(axis=1) - np.log(2 * np.pi) / 2
    log_weights = prior + np.nansum(laws.student(4, 1)(y, paths), axis=1) - proposal
    weights = np.exp(log_weights - be.numpy(found.log_likelihood))
    assert weights.sum() ** 2 / (weights**2).sum() > 2000
    be.close(np.log(weights.mean()), 0.0, 0.2)


def test_the_filter_matches_each_steps_moments(be):
    y = walk_with_outliers(0.05, 4)
    found = sk.filter(parts.student(parts.level(0.05), 4, 1.0), be.array(y))
    exact = laws.on_a_grid(0.05, y, laws.student(4, 1), GRID)
    be.close(found.mean[:, 0], exact.filtered_mean, 0.2, unit=exact.filtered_std)
    be.close(found.std[:, 0], exact.filtered_std, 0.2, unit=exact.filtered_std)


@pytest.mark.parametrize("y", [0.5, 7.0, 40.0])
def test_a_single_entry_has_its_exact_likelihood(be, y):
    within = sk.Model(sk.Gaussian(0, cov=9), sk.Conditional(1), sk.Conditional(1, cov=0.25))

    def joint(signal):
        return stats.norm.pdf(signal, 0, 9.25**0.5) * stats.t.pdf(y, 3, signal, 0.2)

    right, _ = integrate.quad(joint, -30, 50, points=[0, y], epsabs=0, limit=200)
    be.close(sk.log_likelihood(parts.student(within, 3, 0.2), be.array([y])), np.log(right), 1e-7)


def test_many_degrees_are_gaussian(be):
    y = np.random.default_rng(1).normal(size=T).cumsum()
    right = sk.smooth(parts.trend(0.3, 0.01) + parts.noise(0.49), y)
    found = sk.smooth(parts.student(parts.trend(0.3, 0.01), 1e10, 0.7), be.array(y))
    be.close(found.mean, right.mean, 1e-7)
    be.close(found.std, right.std, 1e-7)
    be.close(found.log_likelihood, right.log_likelihood, 1e-6)


@pytest.mark.parametrize(("unit", "level"), [(1e-20, 0), (1e9, 0), (1, 1e7)])
def test_units_and_level_do_not_matter(be, unit, level):
    y = walk_with_outliers(1.0, 3)
    plain = sk.smooth(parts.student(parts.level(1.0), 3, 1.0), y)
    found = sk.smooth(parts.student(parts.level(unit**2), 3, unit), be.array(level + unit * y))
    be.close(found.mean, level + unit * plain.mean, 1e-6, unit)
    be.close(found.std, unit * plain.std, 1e-6, unit)


def test_beside_counts_and_an_exact_sensor(be):
    rng = np.random.default_rng(2)
    y = np.c_[rng.poisson(3, T), 1 + 0.2 * rng.standard_t(3, T), np.full(T, np.nan)]
    y[7] = [2, 50, 1.25]
    within = sk.Model(
        sk.Gaussian(0, diffuse=True), sk.Conditional(1, cov=0.01), sk.Conditional([[1]] * 3)
    )
    model = parts.student(parts.poisson(within, sensors=[0]), 3, 0.2, sensors=[1])
    found = sk.smooth(model, be.array(y))
    right = laws.laplace(
        within,
        y,
        {0: laws.poisson(), 1: lambda y, s: stats.t.logpdf(y, 3, s, 0.2)},
        start=be.numpy(found.signal.mean),
    )
    be.close(found.mean, right.mean, 1e-5)
    be.close(found.mean[7, :], [1.25], 1e-12)
    be.close(found.log_likelihood, right.log_likelihood, 1.0)
    be.close(sk.log_likelihood(model, be.array(y)), be.numpy(found.log_likelihood), 1e-6)
