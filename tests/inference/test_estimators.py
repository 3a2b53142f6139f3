"""Filtering, smoothing and likelihoods, against exact conditioning of the joint Gaussian."""

import numpy as np
import pytest
from support.cases import arma_case, hilbert_case, plain_case, random_case, road_case
from support.exact import assert_moments, exact_answers

import singular_kalman as sk


def with_ends_missing(case):
    y = case.y.copy()
    y[[0, -1]] = np.nan
    return case.but(y=y)


CASES = {
    "mixed": random_case(),
    "no exact": random_case(exact=0, noisy=2),
    "no noisy": random_case(exact=2, noisy=0),
    "fully determined": random_case(n=2, exact=2, noisy=0),
    "single step": random_case(T=1),
    "varying": random_case(varying=True),
    "known start, one shock": random_case(exact=0, noisy=2, shocks=1, start=0),
    "more sensors than states": random_case(n=2, exact=1, noisy=4),
    "arma": arma_case(12),
    "gaps": with_ends_missing(random_case().with_gaps()),
    "varying gaps": random_case(varying=True).with_gaps(),
    "no data": random_case().with_gaps(1.0),
    "duplicate": random_case().with_repeat([0.0, -4.0]).with_gaps(),
    "more exact than shocks": random_case(exact=2, noisy=0, shocks=1),
    "preserved constraint": road_case(12),
    "diffuse": with_ends_missing(random_case(flat=2).with_gaps()),
}
# Together these take every route, so the others need not compile a filter as well.
FILTERED = ["mixed", "single step", "varying gaps", "duplicate", "diffuse"]


@pytest.mark.parametrize("name", CASES)
def test_smoother(be, name):
    exact, result = exact_answers(CASES[name]), sk.smooth(*CASES[name].ready(be))
    be.close(result.log_likelihood, exact.log_likelihood)
    assert_moments(be, result, exact.smoothed)


@pytest.mark.parametrize("name", FILTERED)
def test_filter_and_likelihood(be, name):
    model, y = CASES[name].ready(be, as_cov=True)
    exact, result = exact_answers(CASES[name]), sk.filter(model, y)
    for value in (
        result.log_likelihood,
        sk.log_likelihood(model, y),
        be.numpy(result.increments).sum(),
    ):
        be.close(value, exact.log_likelihood)
    assert_moments(be, result, exact.filtered)
    assert_moments(be, result.predicted, exact.predicted)
    assert_moments(be, result.predicted_observations, exact.predicted_observations)
    pinned = np.all(exact.predicted.std < 1e10, axis=1)
    be.close(be.numpy(result.increments)[pinned], exact.increments[pinned])


@pytest.mark.parametrize("name", ["gaps", "diffuse"])
def test_smoother_read_outs(be, name):
    case = CASES[name]
    exact, result = exact_answers(case), sk.smooth(*case.ready(be))
    be.close(result.cross_cov, exact.cross_cov)
    be.close(result.factor @ result.factor.mT, exact.smoothed.cov)
    assert_moments(be, result.observations, exact.observations)
    be.close(result.signal.mean, exact.smoothed.mean @ case.C.T + case.d)
    be.close(result.interval(0.95)[1], exact.smoothed.mean + 1.959963984540054 * exact.smoothed.std)


@pytest.mark.parametrize("name", ["mixed", "diffuse"])
def test_the_chain_reproduces_the_joint_posterior(be, name):
    model, y = CASES[name].ready(be)
    exact, chain = exact_answers(CASES[name]), sk.smooth(sk.reduce(model), y).chain
    J, noise, R = map(be.numpy, (chain.backward.matrix, chain.backward.cov, chain.readout.matrix))
    be.close(chain.readout.offset, exact.smoothed.mean)
    cov = be.numpy(chain.final.cov)
    for t in reversed(range(len(J))):
        be.close(R[t] @ J[t] @ cov @ R[t + 1].T, exact.cross_cov[t])
        cov = J[t] @ cov @ J[t].T + noise[t]
        be.close(R[t] @ cov @ R[t].T, exact.smoothed.cov[t])


def test_samples_follow_the_posterior_and_the_exact_observations(be):
    case = random_case(flat=1, exact=1, noisy=0)
    exact, result = exact_answers(case), sk.smooth(*case.ready(be))
    paths = be.numpy(result.sample(0, (100, 200)))
    assert paths.shape == (100, 200, 12, 3)
    be.close(paths @ case.C.T + case.d, np.broadcast_to(case.y, (100, 200, 12, 1)), 1e-12)
    centred = paths.reshape(-1, 12, 3) - exact.smoothed.mean
    size = exact.smoothed.std.max()
    be.close(centred.mean(axis=0), np.zeros((12, 3)), 0.04, size)
    lagged = np.einsum("sti,stj->tij", centred[:, :-1], centred[:, 1:]) / len(centred)
    be.close(lagged, exact.cross_cov, 0.04, size**2)
    be.close(result.sample(0, (100, 200)), paths, 0)


def test_simulation_follows_the_model(be):
    case = random_case(T=4, varying=True)
    model, _ = case.but(m0=np.tile(case.m0, (20000, 1))).ready(be)
    x, y = map(be.numpy, sk.simulate(model, 4, 0))
    prior = exact_answers(case.with_gaps(1.0))
    for drawn, expected in ((x, prior.smoothed), (y, prior.observations)):
        size = expected.std.max()
        be.close(drawn.mean(axis=0), expected.mean, 0.04, size)
        be.close(np.cov(drawn[:, -1].T), expected.cov[-1], 0.04, size**2)


def test_series_and_models_broadcast(be):
    cases = [random_case(seed=seed) for seed in range(2)]
    series = [cases[0].y, cases[0].with_gaps().y, np.full((12, 2), np.nan)]
    stacked = {name: np.stack([getattr(c, name) for c in cases]) for name in ("A", "Q", "d")}
    batch = cases[0].but(**{k: x[:, None, None] for k, x in stacked.items()}, y=np.stack(series))
    result = sk.smooth(*batch.ready(be))
    for i, j in np.ndindex(2, 3):
        exact = exact_answers(cases[0].but(**{k: x[i] for k, x in stacked.items()}, y=series[j]))
        be.close(result.log_likelihood[i, j], exact.log_likelihood)
        be.close(result.mean[i, j, ...], exact.smoothed.mean)
        be.close(result.cov[i, j, ...], exact.smoothed.cov)


@pytest.mark.parametrize(
    ("name", "reduced"),
    [("mixed", False), ("varying", True), ("diffuse", False), ("duplicate", False)],
)
def test_forecast(be, name, reduced):
    case = CASES[name]
    model, y = case.ready(be, as_cov=True)
    found = sk.forecast(sk.reduce(model) if reduced else model, y[:9, :], 3)
    exact = exact_answers(case.but(y=np.vstack([case.y[:9], case.y[9:] * np.nan])))
    be.close(found.states.mean, exact.smoothed.mean[9:])
    be.close(found.states.cov, exact.smoothed.cov[9:])
    be.close(found.observations.mean, exact.observations.mean[9:])
    be.close(found.observations.std, exact.observations.std[9:])


def test_the_hilbert_model_matches_mpmath(be):
    import mpmath

    case, k = hilbert_case(11, 12), 5
    with mpmath.workdps(80):  # later observations say nothing about x_0
        P = mpmath.matrix(case.L0) * mpmath.matrix(case.L0).T
        gain = P[:, :k] * P[:k, :k] ** -1
        mean, cov = gain * mpmath.matrix(case.y[0]), P - gain * P[:k, :]
    result = sk.smooth(*case.ready(be))
    be.close(result.mean[0, :], np.array(mean.tolist(), dtype=float)[:, 0], 2e-16)
    be.close(result.cov[0, ...], np.array(cov.tolist(), dtype=float), 1e-18)


def test_a_forecast_that_cannot_fit_is_refused(be):
    with pytest.raises(MemoryError, match=r"Forecast fewer steps\.$"):
        sk.forecast(*CASES["mixed"].ready(be), 10**15)


def test_contradictions_are_reported(be):
    case = CASES["duplicate"].but(y=random_case().with_repeat([0.0, -4.0]).y.copy())
    case.y[0, 0], case.y[7, 2] = np.nan, case.y[7, 2] + 1e-4
    model, y = case.ready(be, as_cov=True)
    assert be.numpy(sk.log_likelihood(model, y)) == -np.inf
    for estimator in (sk.filter, sk.smooth):
        with pytest.raises(ValueError, match=r"step 7, entry 2.*by 0\.0001.*NaN"):
            estimator(model, y)


def test_overflow_is_an_error_and_not_nan(be):
    case = plain_case([[0.5, 0], [0, 1e40]], [[1], [1]], [[1, 0]]).but(y=np.zeros((12, 1)))
    with pytest.raises(OverflowError, match="unstable"):
        sk.smooth(*case.ready(be))


def test_overflow_in_a_diffuse_start_is_the_same_error(be):
    case = plain_case([[0.9]], [[1]], [[1e-10]], [[1]], D=np.eye(1)).but(y=np.full((12, 1), 1e300))
    with pytest.raises(OverflowError, match="must stay finite"):
        sk.smooth(*case.but(y=case.y * (-1) ** np.arange(12)[:, None]).ready(be))


def test_innovations_and_whiteness_match_statsmodels(be):
    from statsmodels.stats.diagnostic import acorr_ljungbox

    case = CASES["mixed"]
    predicted = exact_answers(case).predicted_observations
    result = sk.filter(*case.ready(be))
    expected = (case.y - predicted.mean) / predicted.std
    be.close(result.innovations, expected)
    table, found = acorr_ljungbox(expected[:, 1], lags=[4]), result.whiteness(4)
    be.close(found.statistic[1], table["lb_stat"][4])
    be.close(found.p_value[1], table["lb_pvalue"][4])
    gappy = sk.filter(*CASES["varying gaps"].ready(be))
    assert np.array_equal(np.isnan(be.numpy(gappy.innovations)), np.isnan(CASES["varying gaps"].y))
