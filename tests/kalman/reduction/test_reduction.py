"""`reduce`: what it shows, and that it changes no answer."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support.cases import random_case
from support.exact import assert_moments, exact_answers

import singular_kalman as sk

CASES = {
    "mixed": (random_case(), 1),
    "varying": (random_case(varying=True), 1),
    "no exact": (random_case(exact=0, noisy=2), 0),
    "fully determined": (random_case(n=2, exact=2, noisy=0), 2),
    "gaps": (random_case().with_gaps(), 1),
    "repeats": (random_case().with_repeat([0.0, -4.0]).with_gaps(), 0),
}


@pytest.mark.parametrize("name", CASES)
def test_a_reduced_model_gives_the_same_answers(be, name):
    case, exact_count = CASES[name]
    model, y = case.ready(be, as_cov=name == "mixed")
    reduced, (m, n) = sk.reduce(model), case.C.shape[-2:]
    assert (reduced.n_states, reduced.n_exact, reduced.n_noisy) == (n, exact_count, m - exact_count)
    exact, result = exact_answers(case), sk.smooth(reduced, y)
    be.close(result.log_likelihood, exact.log_likelihood)
    assert_moments(be, result, exact.smoothed)
    be.close(result.cross_cov, exact.cross_cov)


def test_the_reduced_matrices_describe_the_model(be):
    case = random_case(varying=True)
    reduced, t = sk.reduce(case.ready(be)[0]), 4
    V, W, basis, pin = (
        be.numpy(getattr(reduced, x)) for x in ("rotation", "projection", "basis", "pin")
    )
    x = np.array([1.0, -2.0, 0.5])
    s, pinning = W[t] @ x, (V[t] @ case.C[t] @ x)[:1]
    be.close(V[t, :1] @ case.F[t], [[0.0]])
    be.close(basis[t] @ s + pin[t] @ pinning, x)
    rows = np.vstack([V[t + 1] @ case.C[t + 1], W[t + 1]])
    G, feedback, offset, N = (
        be.numpy(getattr(reduced, x))[t] for x in ("matrix", "feedback", "offset", "factor")
    )
    be.close(G @ s + feedback @ pinning + offset, rows @ (case.A[t] @ x + case.b[t]))
    noise = np.hstack([rows @ case.Q[t], np.vstack([V[t + 1] @ case.F[t + 1], np.zeros((2, 1))])])
    be.close(N @ N.T, noise @ noise.T)


@pytest.mark.parametrize("fraction", [0.0, 0.25])
def test_the_increments_split_into_exact_and_noisy_parts(be, fraction):
    case = random_case().in_units(np.ones(3), np.array([1e3, 1.0])).with_gaps(fraction)
    model, y = case.ready(be)
    result, exact = sk.filter(sk.reduce(model), y), exact_answers(case)
    null, predicted = scipy.linalg.null_space(case.F.T)[:, 0], exact.predicted_observations
    spread = np.sqrt(null @ predicted.cov @ null)
    expected = np.nan_to_num(scipy.stats.norm.logpdf(case.y @ null, predicted.mean @ null, spread))
    be.close(result.exact_increments, expected)
    be.close(result.noisy_increments, exact.increments - expected)
    with pytest.raises(ValueError, match="reduce"):
        _ = sk.filter(model, y).exact_increments


def test_the_papers_three_steps_written_with_the_building_blocks(be):
    case = random_case(n=3, exact=1, noisy=1, T=5)
    model, y = case.ready(be)
    result = sk.filter(sk.reduce(model), y)
    V_c, V_u = scipy.linalg.null_space(case.F.T), scipy.linalg.orth(case.F)
    W, R = np.linalg.qr(case.C.T @ V_c, mode="complete")
    W_c, W_u, S_c = W[:, :1], W[:, 1:], R[:1].T

    def conditional(matrix, offset, factor):
        return sk.Conditional(be.array(matrix), offset=be.array(offset), factor=be.array(factor))

    state = sk.Gaussian(be.array([0.0, 0.0]))
    A, known, Q = np.zeros((3, 2)), case.m0, case.L0
    for t in range(5):
        y_c, y_u = V_c.T @ (case.y[t] - case.d), V_u.T @ (case.y[t] - case.d)
        x_c, Z = np.linalg.solve(S_c, y_c), np.linalg.qr(Q.T @ W, mode="r").T
        Z_c, gain, Z_u = Z[:1, :1], Z[1:, :1] / Z[0, 0], Z[1:, 1:]
        # 1. the exact observation, on the previous state; 2. the transition; 3. the noisy one
        pinning = conditional(S_c @ W_c.T @ A, S_c @ W_c.T @ known, S_c @ Z_c)
        state, exact_part = sk.update(state, pinning, be.array(y_c))
        rest = W_u.T - gain @ W_c.T
        state, _ = sk.invert(state, conditional(rest @ A, rest @ known + gain @ x_c, Z_u))
        noisy = conditional(V_u.T @ case.C @ W_u, V_u.T @ case.C @ W_c @ x_c, V_u.T @ case.F)
        state, noisy_part = sk.update(state, noisy, be.array(y_u))
        be.close(result.exact_increments[t], be.numpy(exact_part))
        be.close(result.noisy_increments[t], be.numpy(noisy_part))
        be.close(result.mean[t, :], W_u @ be.numpy(state.mean) + W_c @ x_c)
        be.close(result.cov[t, ...], W_u @ be.numpy(state.cov) @ W_u.T)
        A, known, Q = case.A @ W_u, case.A @ W_c @ x_c + case.b, case.Q


@pytest.mark.parametrize("fraction", [0.0, 0.3])
def test_many_independent_sensors_are_pooled(be, fraction):
    case = random_case(n=2, exact=0, noisy=20, T=6)
    spreads = np.linspace(0.5, 2, 20) * (np.arange(20) != 7)
    case = case.but(F=np.diag(spreads)).simulated(6).with_gaps(fraction)
    model, y = case.ready(be, as_cov=True)
    reduced = sk.reduce(model)
    assert reduced._pool.others == (7,)
    exact, result = exact_answers(case), sk.smooth(reduced, y)
    be.close(result.log_likelihood, exact.log_likelihood)
    be.close(sk.log_likelihood(model, y, method="sequential"), exact.log_likelihood)
    assert_moments(be, result, exact.smoothed)
    assert_moments(be, result.observations, exact.observations)


def test_a_model_is_reduced_unasked_only_where_that_pays(be):
    def states_filtered(case):
        model, y = case.ready(be)
        found, plain = sk.smooth(model, y), sk.smooth(case.model(), case.y, method="sequential")
        be.close(found.log_likelihood, plain.log_likelihood, 1e-10, len(case.y))
        be.close(found.mean, plain.mean, 1e-10, plain.std.max())
        be.close(found.cov, plain.cov, 1e-10, plain.std.max() ** 2)
        return found._solution.pieces[0].L.shape[-1]

    case = random_case(n=48, exact=24, noisy=1, T=100)
    assert states_filtered(case) == 24
    assert states_filtered(case.but(y=case.y[:4])) == 48
