"""The building blocks, against covariance formulas and SciPy."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support.cases import random_case
from support.exact import assert_moments, exact_answers

import singular_kalman as sk
from singular_kalman._model.gaussians import noise


def test_marginal_invert_and_update_match_dense_formulas(be):
    case = random_case(T=1)
    model, y = case.ready(be)
    exact = exact_answers(case)
    predicted = exact.predicted_observations
    evidence, reverse = sk.invert(model.initial, model.observation)
    for found in (sk.marginal(model.initial, model.observation), evidence):
        be.close(found.mean, predicted.mean[0])
        be.close(found.cov, predicted.cov[0])
    be.close(reverse.matrix @ y[0, :] + reverse.offset, exact.filtered.mean[0])
    be.close(reverse.cov, exact.filtered.cov[0])
    posterior, log_density = sk.update(model.initial, model.observation, y[0, :])
    be.close(posterior.mean, exact.filtered.mean[0])
    be.close(posterior.factor @ posterior.factor.mT, exact.filtered.cov[0])
    be.close(
        log_density,
        scipy.stats.multivariate_normal(predicted.mean[0], predicted.cov[0]).logpdf(case.y[0]),
    )


def test_update_takes_batches_gaps_and_repeats(be):
    case = random_case(T=1).with_repeat([2.0, 0.0])
    rows = np.array([case.y[0], [np.nan, 1.0, 2.0]])
    model, _ = case.ready(be)
    posterior, log_density = sk.update(model.initial, model.observation, be.array(rows))
    for i, row in enumerate(rows):
        exact = exact_answers(case.but(y=row[None]))
        be.close(posterior.mean[i, :], exact.filtered.mean[0])
        be.close(log_density[i], exact.log_likelihood)
    with pytest.raises(ValueError, match=r"y\[1, 2\] .* by 0\.5\."):
        sk.update(model.initial, model.observation, be.array([rows[0], rows[0] + [0, 0, 0.5]]))


def test_an_exact_update_can_be_repeated(be):
    prior = random_case().ready(be)[0].initial
    exact = sk.Conditional(be.array([[0.0, 3.0, 0.0]]))
    once, _ = sk.update(prior, exact, 1.0)
    twice, log_density = sk.update(once, exact, 1.0)
    be.close(log_density, 0.0, 0)
    be.close(twice.cov, be.numpy(once.cov))


def test_a_singular_covariance_gets_a_factor_of_its_rank(be):
    units = np.array([1e-9, 1.0, 1e9])
    factor = units[:, None] * np.random.default_rng(0).normal(size=(3, 2))
    found = be.numpy(sk.Gaussian(be.array(np.zeros(3)), cov=be.array(factor @ factor.T)).factor)
    be.close(found @ found.T, factor @ factor.T, 1e-14, np.outer(units, units))
    assert np.linalg.svd(found / units[:, None], compute_uv=False)[-1] < 1e-15


@pytest.mark.parametrize(
    ("correlation", "plain"), [(0, True), (0.9, True), (1 - 1e-12, False), (1, False)]
)
@pytest.mark.usefixtures("traced_anew")
def test_only_a_nearly_singular_covariance_needs_eigenvalues(be, correlation, plain, monkeypatch):
    calls, real = [], noise.spectrum
    monkeypatch.setattr(noise, "spectrum", lambda cov: calls.append(cov) or real(cov))
    units = np.outer([1e-9, 1e9], [1e-9, 1e9])
    cov = units * [[1, correlation], [correlation, 1]]
    found = be.numpy(sk.Gaussian(be.array(np.zeros(2)), cov=be.array(cov)).factor)
    be.close(found @ found.T, cov, 1e-14, units)
    assert len(calls) == (0 if plain and not be.traces else 1)  # compiled code has one way for all


@pytest.mark.parametrize("radius", [0.0, 0.8, 0.9999])
def test_stationary_solves_the_lyapunov_equation(be, radius):
    case = random_case(shocks=1, radius=radius)
    found = sk.stationary(case.ready(be)[0].transition)
    cov = scipy.linalg.solve_discrete_lyapunov(case.A, case.Q @ case.Q.T)
    be.close(found.cov, cov, unit=np.abs(cov).max())
    mean = np.linalg.solve(np.eye(3) - case.A, case.b)
    be.close(found.mean, mean, unit=np.abs(mean).max())


def test_stationary_drops_the_time_axis_of_a_batch(be):
    slopes = np.array([0.1, 0.5, -0.9])
    found = sk.stationary(sk.Conditional(be.array(slopes.reshape(3, 1, 1, 1)), cov=1.0))
    be.close(found.std, (1 - slopes[:, None] ** 2) ** -0.5)


@pytest.mark.parametrize(
    "A",
    [
        [[1, 0], [0, 0.5]],
        [[0.6, 0.8], [-0.8, 0.6]],
        [[0.5, 1e9], [1e-9, 0.5]],
        [[2, -1], [1, 0]],
        [[3, -3, 1], [1, 0, 0], [0, 1, 0]],
    ],
)
def test_stationary_refuses_an_unstable_transition(be, A):
    with pytest.raises(ValueError, match=r"must be stable.*diffuse"):
        sk.stationary(sk.Conditional(be.array(A), cov=be.array(np.eye(len(A)))))


@pytest.mark.parametrize("gap", [2.0**-10, 2.0**-17])
def test_stationary_near_a_repeated_unit_root(be, gap):
    root = 1 - gap  # few digits, so that the coefficients are exact
    A, Q = be.array([[2 * root, -(root**2)], [1, 0]]), be.array([[1], [0]])
    variance = (1 + root**2) / (1 - root**2) ** 3
    one_rounding = 2.0**-53 / gap**2  # of a coefficient moves the answer this much
    be.close(sk.stationary(sk.Conditional(A, factor=Q)).cov[0, 0], variance, one_rounding, variance)


@pytest.mark.parametrize("rank", [0, 2, 3])
def test_a_prior_by_precision_is_flat_where_it_is_singular(be, rank):
    case = random_case()
    root = np.random.default_rng(1).normal(size=(3, rank))
    model, y = case.ready(be)
    initial = sk.Gaussian.from_precision(be.array(case.m0), be.array(root @ root.T))
    flat = scipy.linalg.null_space(root.T) if rank else np.eye(3)
    exact = exact_answers(case.but(L0=np.linalg.pinv(root).T, D=flat if rank < 3 else None))
    result = sk.smooth(sk.Model(initial, model.transition, model.observation), y)
    assert_moments(be, result, exact.smoothed)
    be.close(result.log_likelihood, exact.log_likelihood)


def test_a_diffuse_gaussian_is_infinite_along_its_flat_directions(be):
    prior = sk.Gaussian(be.array([0.0, 0.0]), cov=be.array(np.eye(2)), diffuse=be.array([[1], [1]]))
    pushed = sk.marginal(prior, sk.Conditional(be.array([[1, -1], [1, 0]])))
    be.close(pushed.std, [2**0.5, np.inf])
    be.close(pushed.interval(0.6826894921370859)[1], [2**0.5, np.inf])
    with pytest.raises(ValueError, match="diffuse"):
        sk.invert(prior, sk.Conditional(be.array([[1, -1]])))


def test_models_are_immutable_values_with_a_short_repr(be):
    case = random_case()
    model = case.ready(be)[0]
    with pytest.raises(AttributeError, match="immutable"):
        model.initial = None
    assert len(repr(model)) < 80
    assert "states=3, sensors=2" in repr(model)
    original = case.A.copy()
    held = case.model()
    case.A[:] = 0
    be.close(pickle.loads(pickle.dumps(held)).transition.matrix, original, 0)
