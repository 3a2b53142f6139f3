"""Fitting families of logs and powers, against SciPy and plain fits of transformed data."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import free, parts

SAMPLE = (5 + np.random.default_rng(0).normal(size=150)) ** 3
WALK = np.exp(3 + 0.2 * noisy_walk(60))


def level():
    return parts.level(free()) + parts.noise(free())


def normal(power):
    return parts.box_cox(parts.arima(variance=free(), mean=free()), power)


def test_a_fixed_power_gives_the_fit_of_the_transformed_data(be):
    expected = level().fit(np.log(WALK))
    fit = parts.box_cox(level(), 0).fit(be.array(WALK))
    be.close(fit.params, expected.params, 1e-5)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood - np.log(WALK).sum())


def test_a_function_may_return_a_model_of_logs_but_not_move_the_power():
    family = parts.box_cox(level(), 0)
    fit = sk.fit(lambda x: family(x), [0.1, 0.1], WALK, bounds=[(0, None)] * 2)
    assert fit.log_likelihood == pytest.approx(family.fit(WALK).log_likelihood)
    with pytest.raises(ValueError, match="fixed power"):
        sk.fit(normal(free()), [1, 10, 0.3], SAMPLE)


def test_a_free_power_is_that_of_scipy(be):
    fit = normal(free()).fit(be.array(SAMPLE))
    assert fit.converged
    assert fit.names[-1] == "box_cox.power"
    assert float(fit.params[-1]) == pytest.approx(stats.boxcox(SAMPLE)[1], abs=2e-3)
    be.close(sk.log_likelihood(fit.model, be.array(SAMPLE)), fit.log_likelihood, 1e-8)


def test_the_errors_allow_for_the_power():
    fit = normal(free()).fit(SAMPLE)

    def value(x):
        variance, mean, power = x
        density = stats.norm.logpdf(special.boxcox(SAMPLE, power), mean, variance**0.5)
        return density.sum() + (power - 1) * np.log(SAMPLE).sum()

    steps = np.diag(1e-4 * fit.params)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * value(fit.params + i * a + j * b) for i, j in signs) for b in steps]
        for a in steps
    ] / (4 * np.outer(steps.diagonal(), steps.diagonal()))
    np.testing.assert_allclose(fit.cov, np.linalg.inv(-hessian), rtol=0.05)


def test_the_power_does_not_depend_on_the_units_and_keeps_to_its_bounds():
    y = pd.DataFrame({"small": 1e-3 * SAMPLE, "large": 1e6 * SAMPLE, "squares": SAMPLE ** (1 / 9)})
    fit = normal(free(bounds=(0, 1))).fit(y, separately=True)
    power = stats.boxcox(SAMPLE)[1]
    np.testing.assert_allclose(fit.params[:, -1], [power, power, 1], atol=2e-3)
    assert np.isnan(fit["squares"].standard_errors[-1])
    again = normal(free(bounds=(0, 1))).fit(y, separately=True, start=fit)
    np.testing.assert_allclose(again.log_likelihood, fit.log_likelihood, atol=1e-4)


def test_nor_does_it_after_a_diffuse_start():
    y = (9 + np.tile([2, 0, -1, -1], 15) + 0.5 * noisy_walk(60) + 0.3 * np.arange(60)) ** 2
    family = parts.box_cox(level() + parts.seasonal(4), free())
    fit = family.fit(np.outer([1e-3, 1, 1e3], y)[..., None], separately=True)
    np.testing.assert_allclose(fit.params[:, -1], 0.5, atol=0.2)
    np.testing.assert_allclose(fit.params[:, -1], fit.params[1, -1], atol=1e-3)
    assert fit.log_likelihood[1] == pytest.approx(sk.log_likelihood(fit[1].model, y))


def test_the_power_may_be_the_only_parameter():
    model = parts.level(0.04) + parts.noise(0.04)
    mean_log = np.log(WALK).mean()  # The diffuse level takes one average entry's Jacobian.
    best = optimize.minimize_scalar(
        lambda x: x * mean_log - sk.log_likelihood(parts.box_cox(model, x), WALK), bounds=(-1, 2)
    )
    assert parts.box_cox(model, free()).fit(WALK).params[0] == pytest.approx(best.x, abs=1e-3)


@pytest.mark.parametrize("power", [0, free()], ids=["logs", "free"])
def test_a_series_that_is_not_positive_stops_no_other(power):
    y = pd.DataFrame({"good": WALK, "bad": np.where(np.arange(60) == 7, 0, WALK)})
    with pytest.warns(RuntimeWarning, match=r"y\['bad'\].*not positive"):
        fit = parts.box_cox(level(), power).fit(y, separately=True)
    assert fit.converged.tolist() == [True, False]
    alone = parts.box_cox(level(), power).fit(WALK)
    assert fit["good"].log_likelihood == pytest.approx(alone.log_likelihood)
