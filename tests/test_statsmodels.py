"""`from_statsmodels` and the parts, against statsmodels' own filter and smoother."""

import numpy as np
import pytest
import statsmodels.api as sm
from support.cases import real_series

import singular_kalman as sk
from singular_kalman import parts

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

MACRO = 100 * np.log(real_series("macrodata")[["realgdp", "realcons", "m1"]].to_numpy()[:31])
GROWTH, GDP = np.diff(MACRO, axis=0), MACRO[1:, 0] - MACRO[0, 0]
GAPPY = np.where(np.isin(np.arange(30), [0, 7, 8]), np.nan, GDP)
EXACT = {"use_exact_diffuse": True}

IMPORTS = {
    "sarimax": lambda: sm.tsa.SARIMAX(GAPPY, GROWTH[:, 2], (1, 1, 1), trend="ct", **EXACT),
    "burn-in": lambda: sm.tsa.SARIMAX(GDP, order=(1, 1, 0)),
    "concentrated": lambda: sm.tsa.SARIMAX(GROWTH[:, 0], order=(1, 0, 1), concentrate_scale=True),
    "varmax": lambda: sm.tsa.VARMAX(GROWTH[:, :2], GROWTH[:, 2], (1, 1)),
    "components": lambda: sm.tsa.UnobservedComponents(
        GAPPY, "lltrend", seasonal=4, autoregressive=1, **EXACT
    ),
    "factor": lambda: sm.tsa.DynamicFactor(GROWTH, k_factors=1, factor_order=2, error_order=1),
}


@pytest.mark.parametrize("name", IMPORTS)
def test_an_imported_model_gives_statsmodels_answers(be, name):
    source = IMPORTS[name]()
    source.ssm.tolerance = 0
    results = source.smooth(source.start_params, cov_type="none")
    model, y = sk.from_statsmodels(results), be.array(source.endog)
    increments = be.numpy(sk.filter(model, y).increments)
    be.close(increments[results.loglikelihood_burn :].sum(), results.llf, 1e-7)
    smoothed, start = (
        sk.smooth(model, y),
        results.loglikelihood_burn,
    )  # a variance of 1e6 costs it digits
    be.close(smoothed.mean, results.smoothed_state.T, 1e-6)
    be.close(smoothed.cov[start:, ...], results.smoothed_state_cov.T[start:], 1e-6)


@pytest.mark.parametrize("iterations", [3, 500])
def test_a_start_that_em_has_fitted_to_the_first_observations(be, iterations):
    results = sm.tsa.DynamicFactorMQ(GROWTH).fit(disp=0, maxiter=iterations)
    found = sk.smooth(sk.from_statsmodels(results), be.array(results.model.endog))
    be.close(found.mean, results.smoothed_state.T, 1e-6)
    be.close(found.log_likelihood, results.llf, 1e-6)


def test_the_timing_in_which_transitions_lead_into_their_step(be):
    source = sm.tsa.SARIMAX(GDP, order=(1, 0, 0), trend="ct", measurement_error=True)
    source.ssm.timing_init_filtered = True
    results = source.filter([0.5, 0.1, 0.7, 2, 1])
    be.close(sk.log_likelihood(sk.from_statsmodels(results), be.array(GDP)), results.llf, 1e-8)


def test_what_is_no_gaussian_model_is_refused_by_name():
    with pytest.raises(ValueError, match="its state_cov is not a covariance"):
        sk.from_statsmodels(sm.tsa.SARIMAX(GDP).filter([0.5, -1], cov_type="none"))


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="state-space result"):
        sk.from_statsmodels(IMPORTS["burn-in"]())


def components(*args, **options):
    return sm.tsa.UnobservedComponents(GAPPY, *args, **options, **EXACT)


def stationary_cycle():
    model = components("irregular", cycle=True, stochastic_cycle=True, damped_cycle=True)
    model.ssm.initialize_stationary()
    return model


PARTS = {
    "trend and seasonal": (
        lambda a: parts.trend(a(0.5), 0.1) + parts.seasonal(4, 0.2) + parts.noise(1.0),
        lambda: components("lltrend", seasonal=4).loglike([1.0, 0.5, 0.1, 0.2]),
    ),
    "harmonics and regression": (
        lambda a: sum(
            [parts.level(0.5), parts.seasonal(7.5, 0.2, harmonics=2), parts.regression(a(GROWTH))]
        ),
        lambda: components(
            "rwalk",
            freq_seasonal=[{"period": 7.5, "harmonics": 2}],
            exog=GROWTH,
            mle_regression=False,
        ).loglike([0.5, 0.2]),
    ),
    "cycle": (
        lambda a: parts.cycle(a(10), 2.0, damping=0.9) + parts.noise(1.0),
        lambda: stationary_cycle().loglike([1.0, 2.0, 2 * np.pi / 10, 0.9]),
    ),
    "seasonal arima": (
        lambda a: (
            parts.arima(
                a([0.5, -0.2]),
                [0.3],
                2.0,
                differences=1,
                seasonal_ar=[0.4],
                seasonal_ma=[-0.6],
                seasonal_differences=1,
                period=3,
                mean=0.1,
            )
            + parts.regression(a(GROWTH[:, 2]), coefficients=0.7)
        ),
        lambda: sm.tsa.SARIMAX(GAPPY, GROWTH[:, 2], (2, 1, 1), (1, 1, 1, 3), "c", **EXACT).loglike(
            [0.1 * 0.7 * 0.6, 0.7, 0.5, -0.2, 0.3, 0.4, -0.6, 2.0]
        ),
    ),
}


@pytest.mark.parametrize("name", PARTS)
def test_parts_give_statsmodels_likelihood(be, name):
    ours, theirs = PARTS[name]
    be.close(sk.log_likelihood(ours(be.array), be.array(GAPPY)), theirs(), 1e-7)


def test_var_gives_statsmodels_likelihood(be):
    lags, root = (
        np.array([[[0.5, 0.1], [0.2, 0.3]], [[-0.2, 0], [0.1, 0.1]]]),
        np.array([[1.0, 0], [0.4, 0.7]]),
    )
    params = [0.3, 0.6, *np.hstack(lags).ravel(), *root[np.tril_indices(2)]]
    model = parts.var(be.array(lags), be.array(root @ root.T), intercept=[0.3, 0.6])
    be.close(
        sk.log_likelihood(model, be.array(GROWTH[:, :2])),
        sm.tsa.VARMAX(GROWTH[:, :2], order=(2, 0)).loglike(params),
        1e-8,
    )
