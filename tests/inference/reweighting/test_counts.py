"""Laplace's approximation for counts, against dense algebra over all steps."""

import warnings

import numpy as np
import pytest
import scipy.optimize
from scipy import special, stats
from support import laws
from support.differences import at_zero, difference, reverse

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._inference.reweighting import approximation

T = 24
WALK = 0.3 * np.random.default_rng(0).normal(size=T).cumsum()
SIZE = 1.0 + np.arange(T) % 4
KINDS = ["poisson", "negative_binomial", "binomial"]


def counted(kind, signal=WALK, size=SIZE):
    """Return the part, SciPy's log-density, and counts with two gaps."""
    rng = np.random.default_rng(1)
    part, law, y = {
        "poisson": lambda: (
            lambda model, **k: parts.poisson(model, exposure=size, **k),
            laws.poisson(size),
            rng.poisson(size * np.exp(signal)),
        ),
        "negative_binomial": lambda: (
            lambda model, **k: parts.negative_binomial(model, 2.5, exposure=size, **k),
            laws.negative_binomial(2.5, size),
            rng.negative_binomial(2.5, 2.5 / (2.5 + size * np.exp(signal))),
        ),
        "binomial": lambda: (
            lambda model, **k: parts.binomial(model, size, **k),
            laws.binomial(size),
            rng.binomial(np.asarray(size, int), special.expit(signal)),
        ),
    }[kind]()
    return part, law, np.where(np.isin(np.arange(len(y)), [5, 6]), np.nan, y)


def agrees(be, model, y, right, tolerance=1e-8):
    found = sk.smooth(model, be.array(y))
    be.close(found.mean, right.mean, tolerance)
    be.close(found.std, right.std, tolerance)
    be.close(found.log_likelihood, right.log_likelihood, 10 * tolerance)
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_the_mode_its_spreads_and_the_likelihood(be, kind):
    part, law, y = counted(kind, size=SIZE.tolist() if kind != "binomial" else (3 * SIZE).tolist())
    within = parts.level(0.09) + parts.regression(np.cos(np.arange(T)).tolist())
    right = laws.laplace(within, y, {0: law})
    found = agrees(be, part(within), y, right)
    be.close(sk.log_likelihood(part(within), be.array(y)), right.log_likelihood, 1e-7)
    be.close(found.signal.mean, right.signal, 1e-8)
    be.close(sum(x.mean for x in found.components.values()), right.signal, 1e-8)


def two_walks(noise):
    return sk.Model(
        sk.Gaussian([0, 0], cov=[[0, 0], [0, 1]], diffuse=[[1], [0]]),
        sk.Conditional([[1, 0], [0, 0.8]], cov=[[0.09, 0], [0, 0.2]], offset=[0.01, 0]),
        sk.Conditional([[1, 0], [0.5, 1], [1, 1], [0, 1]], offset=[0.2, 0, 0, 1], factor=noise),
    )


NOISES = {
    "beside noisy and exact ones": [[0], [0], [0.7], [0]],
    "with noise in the rate": np.diag([0.5, 0.3, 0.7, 0]).tolist(),
    "with correlated noise": [[0.5, 0.1, 0], [0.2, 0.3, 0], [0.3, 0, 0.6], [0, 0, 0]],
}


@pytest.mark.parametrize("noise", NOISES)
def test_two_laws_among_gaussian_sensors(be, noise):
    rng = np.random.default_rng(2)
    y = np.c_[
        rng.poisson(3, T), rng.binomial(6, 0.4, T), rng.normal(1, 1, T), rng.normal(1, 0.5, T)
    ]
    y[rng.random(y.shape) < [0.2, 0.2, 0.3, 0.7]] = np.nan
    within = two_walks(NOISES[noise])
    model = parts.binomial(parts.poisson(within, sensors=[0]), 6, sensors=[1])
    right = laws.laplace(within, y, {0: laws.poisson(), 1: laws.binomial(6)})
    filled = agrees(be, model, y, right).observations

    rate = np.exp(right.signal[:, 0] + right.signal_std[:, 0] ** 2 / 2)
    be.close(filled.mean[:, 0], np.where(np.isnan(y[:, 0]), rate, y[:, 0]), 1e-7)
    be.close(filled.mean[:, 2:], right.signal[:, 2:], 1e-7)
    be.close(filled.std[:, 2:], right.signal_std[:, 2:], 1e-7)


def test_many_sensors_are_pooled(be):
    rng = np.random.default_rng(3)
    loadings = np.c_[np.ones(16), rng.normal(size=16)].tolist()
    within = sk.Model(
        sk.Gaussian([0, 0], diffuse=True),
        sk.Conditional([[1, 0], [0, 1]], cov=[[0.1, 0], [0, 0.1]]),
        sk.Conditional(loadings),
    )
    y = np.where(rng.random((8, 16)) < 0.1, np.nan, rng.poisson(2, (8, 16)))
    exposure = np.linspace(1, 3, 16)
    right = laws.laplace(within, y, {i: laws.poisson(e) for i, e in enumerate(exposure)})
    model = parts.poisson(within, exposure=exposure.tolist())
    agrees(be, model, y, right)
    be.close(sk.smooth(model, be.array(y), method="sequential").mean, right.mean, 1e-8)


@pytest.mark.parametrize(
    "y",
    [
        np.r_[np.zeros(20), 1, np.zeros(19)],
        np.r_[np.zeros(15), 4000, 0, 0, 5000, np.zeros(6)],
        np.r_[1000, 300, 100, 20, 3, np.zeros(40)],
    ],
    ids=["one event", "spikes", "dying out"],
)
def test_awkward_counts(be, y):
    within = parts.trend(0.01, 1e-4)
    agrees(be, parts.poisson(within), y, laws.laplace(within, y, {0: laws.poisson()}), 1e-6)


def test_huge_counts_are_gaussian_in_their_logs(be):
    y = np.round(4e11 * np.exp(WALK))
    right = sk.smooth(parts.level(0.09) + parts.error_bars(y**-0.5), np.log(y))
    found = sk.smooth(parts.poisson(parts.level(0.09)), be.array(y))
    be.close(found.mean, right.mean, 1e-12)
    be.close(found.log_likelihood, right.log_likelihood - np.log(y).sum(), 1e-7)


def test_the_unit_of_the_exposure_only_shifts_the_level(be):
    _, _, y = counted("poisson")
    plain, tiny = (
        sk.smooth(parts.poisson(parts.level(0.09), exposure=be.array(unit * SIZE)), be.array(y))
        for unit in (1, 1e-30)
    )
    be.close(tiny.mean, be.numpy(plain.mean) + np.log(1e30), 1e-10)
    be.close(tiny.log_likelihood, be.numpy(plain.log_likelihood), 1e-9)


def test_a_large_dispersion_is_poisson(be):
    _, _, y = counted("poisson")
    right = laws.laplace(parts.level(0.09), y, {0: laws.poisson()})
    agrees(be, parts.negative_binomial(parts.level(0.09), 1e13), y, right)


def test_no_trials_are_a_gap(be):
    trials = np.where(np.arange(T) % 5 == 0, 0, 4)
    y = np.random.default_rng(4).binomial(trials, 0.5).astype(float)
    right = laws.laplace(parts.level(0.1), np.where(trials, y, np.nan), {0: laws.binomial(4)})
    agrees(be, parts.binomial(parts.level(0.1), trials.tolist()), y, right)


def test_each_series_of_a_batch_is_as_alone(be):
    rng = np.random.default_rng(5)
    y = rng.poisson([[0.2], [3], [500]], (3, T)).astype(float)
    y[1, :4] = np.nan
    exposure = rng.uniform(1, 2, (3, T))
    model = parts.poisson(parts.level(0.05), exposure=be.array(exposure[..., None]))
    found = sk.smooth(model, be.array(y[..., None]))
    for i in range(3):
        right = laws.laplace(parts.level(0.05), y[i], {0: laws.poisson(exposure[i])})
        be.close(found[i].mean, right.mean, 1e-8)
        be.close(found[i].log_likelihood, right.log_likelihood, 1e-7)


def test_float32(be):
    part, law, y = counted("poisson", WALK + 6, SIZE.tolist())
    right = laws.laplace(parts.level(0.09), y, {0: law})
    data = be.array(y, np.float32)
    found = sk.smooth(part(parts.level(0.09)), data)
    assert found.mean.dtype == found.log_likelihood.dtype == data.dtype
    be.close(found.mean, right.mean, 1e-5)
    be.close(found.log_likelihood, right.log_likelihood, 1e-3)


def test_importance_weights_show_a_small_error(be):
    """Paths from `sample` are weighted by the posterior over their own Gaussian density."""
    y = np.random.default_rng(6).poisson(np.exp(1.5 + WALK)).astype(float)
    found = sk.smooth(parts.poisson(parts.level(0.09)), be.array(y))
    mode = be.numpy(found.mean)[:, 0]
    change = be.numpy(found.sample(0, 4000))[..., 0] - mode
    weights = np.exp(-np.exp(mode) @ (np.expm1(change) - change - change**2 / 2).T)
    assert weights.sum() ** 2 / (weights**2).sum() > 0.75 * 4000

    exact = laws.on_a_grid(0.09, y, laws.poisson(), np.linspace(-5, 6, 500))
    be.close(be.numpy(found.log_likelihood) + np.log(weights.mean()), exact.log_likelihood, 0.02)
    be.close(found.log_likelihood, exact.log_likelihood, 0.1)


# A step at a time


def stepwise(mean, variance, step_variance, y, law):
    """Filter a random walk, with each step's mode by Brent's method."""
    means, stds, increments = [], [], []
    for t, count in enumerate(y):
        term = 0.0
        if not np.isnan(count):

            def density(s, t=t):
                return law(np.nan_to_num(y), s)[t]

            def slope(s, mean=mean, variance=variance):
                return laws.derivatives(density, s)[0] - (s - mean) / variance

            mode = scipy.optimize.brentq(slope, -9, 9, xtol=1e-13)
            after = 1 / (1 / variance + laws.derivatives(density, mode)[1])
            term = density(mode) - (mode - mean) ** 2 / variance / 2 + np.log(after / variance) / 2
            mean, variance = mode, after
        means.append(mean)
        stds.append(variance**0.5)
        increments.append(term)
        variance += step_variance
    return np.array(means)[:, None], np.array(stds)[:, None], np.array(increments)


def proper_walk():
    return sk.Model(sk.Gaussian(0.5, cov=4), sk.Conditional(1, cov=0.09), sk.Conditional(1))


@pytest.mark.parametrize("kind", KINDS)
def test_the_filter_takes_each_steps_own_mode(be, kind):
    part, law, y = counted(kind, size=SIZE.tolist())
    mean, std, increments = stepwise(0.5, 4, 0.09, y, law)
    found = sk.filter(part(proper_walk()), be.array(y))
    be.close(found.mean, mean, 1e-7)
    be.close(found.std, std, 1e-7)
    be.close(found.increments, increments, 1e-7)
    be.close(found.log_likelihood, increments.sum(), 1e-6)


def test_predictions_and_pearsons_residuals(be):
    part, law, y = counted("poisson", size=SIZE.tolist())
    mean, std, _ = stepwise(0.5, 4, 0.09, y, law)
    spread = np.sqrt(np.r_[4, std[:-1, 0] ** 2 + 0.09])
    rate = stats.lognorm(spread, scale=SIZE * np.exp(np.r_[0.5, mean[:-1, 0]]))
    found = sk.filter(part(proper_walk()), be.array(y))
    be.close(found.predicted_observations.mean[:, 0], rate.mean(), 1e-6)
    be.close(found.innovations[:, 0], (y - rate.mean()) / np.sqrt(rate.mean() + rate.var()), 1e-6)


def test_a_zero_before_any_evidence_is_half_a_count(be):
    y = np.array([np.nan, 0, 0, 2, 0, 1])
    found = sk.filter(parts.poisson(parts.level(0.09)), be.array(y))
    mean, std, _ = stepwise(np.log(0.5), 2.09, 0.09, y[2:], laws.poisson())
    be.close(found.mean[1:, :], np.r_[[[np.log(0.5)]], mean], 1e-7)
    be.close(found.std, np.r_[[[np.inf], [2**0.5]], std], 1e-7)


def test_a_zero_beside_other_evidence_stays_a_zero(be):
    model = sk.Model(
        sk.Gaussian([0, 0], diffuse=True),
        sk.Conditional([[1, 0], [0, 1]]),
        sk.Conditional([[1, 0], [1, 0], [0, 1]]),
    )
    found = sk.filter(parts.poisson(model), be.array([[0, 6, 0]]))
    be.close(found.mean, np.log([[3, 0.5]]), 1e-8)


# Failures


@pytest.mark.parametrize(
    ("model", "y", "words"),
    [
        (parts.poisson(parts.level(0.1)), [0] * 12, r"y\[\d+, 0\] has none.* zero"),
        (
            parts.negative_binomial(parts.level(0.1) + parts.seasonal(3, 0.0), 2),
            [4, 5, 0] * 5,
            r"y\[(2|5|8|11|14), 0\] has none",
        ),
        (parts.binomial(parts.level(0.1), 3), [3] * 12, "successes, with zero failures"),
        (
            parts.binomial(parts.regression([-3, -2, -1, 1, 2, 30]), 1),
            [0, 0, 0, 1, 1, 1],
            "must have a mode",
        ),
    ],
    ids=["all zero", "a closed day", "all successes", "separated"],
)
def test_counts_without_a_mode(be, model, y, words):
    for estimate in (sk.smooth, sk.log_likelihood, lambda *a: sk.forecast(*a, 1)):
        with pytest.raises(ValueError, match=words):
            estimate(model, be.array(y))
        if model.observation.matrix.ndim > 2:
            break


def test_zeros_have_a_mode_under_a_proper_start(be):
    y = np.zeros(T)
    agrees(be, parts.poisson(proper_walk()), y, laws.laplace(proper_walk(), y, {0: laws.poisson()}))


def test_a_series_without_a_mode_spoils_no_other(be):
    y = np.stack([np.zeros(T), np.arange(T) % 3])
    with pytest.warns(RuntimeWarning, match=r"y\[0, \d+, 0\] has none"):
        found = sk.smooth(parts.poisson(parts.level(0.1)), be.array(y[..., None]))
    for value in (found.mean, found.std, found.log_likelihood, found.sample(0)):
        assert np.isnan(be.numpy(value)[0]).all()
    be.close(found[1].mean, laws.laplace(parts.level(0.1), y[1], {0: laws.poisson()}).mean, 1e-8)


def test_a_search_that_is_cut_short_says_so(be, monkeypatch):
    monkeypatch.setattr(approximation, "_MOST_PASSES", 2)
    with pytest.warns(RuntimeWarning, match=r"not converged: after 2 passes, the signal of y\["):
        sk.smooth(parts.poisson(parts.level(0.01)), be.array([0, 50, 0, 1]))


# Derivatives


@pytest.mark.only("jax", "torch")
@pytest.mark.parametrize("noise", ["with noise in the rate", "with correlated noise"])
def test_derivatives_follow_the_mode(be, noise):
    rng = np.random.default_rng(7)
    y = np.c_[rng.poisson(3, 5), rng.binomial(6, 0.4, 5), rng.normal(1, 1, (5, 2))]
    y[2, 0] = y[1:, 3] = np.nan
    within = two_walks(NOISES[noise])

    def outputs(h):
        move = sk.Conditional([[1, 0], [0, 0.8]], factor=(1 + h) * be.array(np.diag([0.3, 0.4])))
        model = sk.Model(within.initial, move, within.observation)
        model = parts.negative_binomial(model, 3 + h, exposure=2 - h, sensors=[0])
        found = sk.smooth(parts.binomial(model, 6, sensors=[1]), be.array(y))
        return found.log_likelihood + found.mean[2, 0] + found.std[3, 1]

    right = difference(lambda h: be.numpy(outputs(be.array(h))))
    be.close(at_zero(be, reverse(be, outputs)), right, 1e-6)


@pytest.mark.only("jax", "torch")
def test_the_second_derivative_of_the_likelihood(be):
    y = [3.0, 0, 1, 7, 4]

    def likelihood(h):
        return sk.log_likelihood(parts.poisson(parts.level(0.2 + h)), be.array(y))

    def dense(h):
        return laws.laplace(parts.level(0.2 + h), y, {0: laws.poisson()}).log_likelihood

    _, curvature = laws.derivatives(dense, 0.0, h=4e-3)
    be.close(at_zero(be, reverse(be, reverse(be, likelihood))), -curvature, 1e-3)


@pytest.mark.only("jax", "torch")
@pytest.mark.parametrize(
    "estimate",
    [
        lambda v, y: sk.filter(parts.poisson(parts.level(v)), y).log_likelihood,
        lambda v, y: sk.log_likelihood(parts.student(parts.level(0.2), 4, v), y),
        lambda v, y: sk.smooth(parts.student(parts.level(v), 4, 1), y).mean[1, 0],
    ],
)
def test_other_derivatives_are_nan(be, estimate):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        slope = at_zero(be, reverse(be, lambda h: estimate(0.2 + h, be.array([3, 0, 1]))))
    assert np.isnan(be.numpy(slope))


@pytest.mark.only("jax")
def test_under_jit_and_vmap_a_failure_is_nan(be):
    import jax

    y = np.array([[3, 0, 1, np.nan, 4], [0, 0, 0, 0, 0], [3, 0.5, 1, 2, 4]])
    found = jax.jit(jax.vmap(lambda y: sk.log_likelihood(parts.poisson(parts.level(0.2)), y)))
    right = laws.laplace(parts.level(0.2), y[0], {0: laws.poisson()}).log_likelihood
    be.close(found(be.array(y)), [right, np.nan, np.nan], 1e-7)
