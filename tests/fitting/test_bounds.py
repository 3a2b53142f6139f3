"""`free(bounds=)`, against fits that hold the parameter on its bound, or have no bounds."""

import numpy as np
import pytest
import scipy.signal
from support.stored import again

import singular_kalman as sk
from singular_kalman import free, parts

RNG = np.random.default_rng(5)
WALK = RNG.normal(size=120).cumsum() + RNG.normal(size=120)
AR = 10 + scipy.signal.lfilter([1, 0.4], [1, -0.6], RNG.normal(size=120))
INPUT = RNG.normal(size=120)
WAVE = np.sin(np.arange(120) * 2 * np.pi / 12) + RNG.normal(size=120) / 3


def arma(ar=None, ma=None, mean=None):
    ar, ma, mean = (free() if x is None else x for x in (ar, ma, mean))
    return parts.arima(ar, ma, free(), mean=mean)


# The family for a parameter, its data, bounds that hold it back, and the one on which it ends.
CASES = {
    "variance from below": (lambda p: parts.level(p) + parts.noise(free()), WALK, (5, 9), 5),
    "variance from above": (lambda p: parts.level(p) + parts.noise(free()), WALK, (None, 0.2), 0.2),
    "ar": (lambda p: arma(ar=p), AR, (0, 0.3), 0.3),
    "ma": (lambda p: arma(ma=p), AR, (0.8, None), 0.8),
    "one of two lags": (lambda p: arma(ar=[free(), p]), AR, (0.3, 0.9), 0.3),
    "mean": (lambda p: arma(mean=p), AR, (None, 9), 9),
    "coefficient": (
        lambda p: arma() + parts.regression(INPUT.tolist(), coefficients=p),
        AR - INPUT,
        (0, None),
        0,
    ),
    "period": (
        lambda p: parts.cycle(p, 0.01, damping=0.9) + parts.noise(free()),
        WAVE,
        (3, 11),
        11,
    ),
    "damping": (
        lambda p: parts.cycle(12, free(), damping=p) + parts.noise(0.1),
        WAVE,
        (0, 0.5),
        0.5,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["auto", "sequential"], ids=["by values", "by gradients"])
def test_a_bound_holds_the_estimate_and_leaves_it_without_an_error(name, method):
    build, y, bounds, end = CASES[name]
    fit = build(free(bounds=bounds)).fit(y, method=method)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(build(float(end)).fit(y).log_likelihood, abs=1e-5)
    assert np.isclose(fit.params[np.isnan(fit.standard_errors)], end, rtol=1e-12).any()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("bounds", [(-1e9, 1e9), (-1e3, None)])
def test_loose_bounds_change_nothing(name, bounds):
    build, y, _, _ = CASES[name]
    expected = build(free()).fit(y)
    found = build(free(bounds=bounds)).fit(y)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(found.standard_errors, expected.standard_errors, rtol=0.03)


def test_each_series_of_a_batch_keeps_to_the_same_bounds(be):
    y = np.array([1e-3, 1, 1e3])[:, None] * np.diff(WALK)
    fit = parts.arima(variance=free(bounds=(0.5, 20))).fit(be.array(y[..., None]), separately=True)
    be.close(fit.params[:, 0], np.clip(np.mean(y**2, axis=1), 0.5, 20), 1e-4)


def test_bounds_for_each_entry_survive_a_file_and_hold_for_fit(tmp_path):
    family = again(arma(ar=free(2, bounds=([None, 0.3], [0.2, None])), ma=()), tmp_path)
    assert family.fit(AR).params[0] == pytest.approx(0.2)
    assert sk.fit(family, [0, 0.5, 1, 10], AR).params[0] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: free(bounds=3), "pair"),
        (lambda: free(bounds=(2, 1)), "low below high"),
        (lambda: free(3, bounds=[(0, 1), (0, 1)]), r"shape \(3,\)"),
        (lambda: free(start=3, bounds=(0, 1)), "start must lie within"),
        (lambda: parts.level(free(bounds=(-2, -1))), "bounds of variance must allow"),
        (lambda: parts.trend(1, 1, damping=free(bounds=(1, 2))), "bounds of damping"),
        (lambda: parts.level(free(bounds=(0, 1))).fit(WALK, start=[2]), "within the bounds"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
