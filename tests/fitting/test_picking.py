"""One series or some out of separate fits, against the family called with their parameters."""

import numpy as np
import pandas as pd
import pytest
from support.stored import again

import singular_kalman as sk
from singular_kalman import free, parts

RNG = np.random.default_rng(2)
DAYS = pd.date_range("2024-01-01", periods=43)
Y = pd.DataFrame(30 + RNG.normal(size=(40, 3)).cumsum(axis=0), DAYS[:40], ["a", "b", "c"])
X = pd.DataFrame(RNG.normal(size=(43, 2)), DAYS, ["price", "rain"])

FAMILIES = {
    "level": lambda: parts.level(free()) + parts.noise(0.1),
    "arima and inputs": lambda: (
        parts.arima(free(2), variance=free(), differences=1, mean=free())
        + parts.regression(X, coefficients=free(2))
    ),
    "var": lambda: parts.var(free((1, 1, 1)), free((1, 1)), intercept=free(1)),
    "logs": lambda: parts.box_cox(parts.trend(free(), 1e-6, damping=0.9), 0),
    "continuous": lambda: parts.coloured_noise(
        parts.integrated_wiener(0, None, free(), unit="D"), [free(bounds=(0, 0.5))], 0.1
    ),
    "totals": lambda: parts.aggregate(parts.level(1.0), weights=[free(), 0.1]),
}


def forecast(model, y):
    return sk.forecast(model, y, 3).observations.mean


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FAMILIES)
def test_a_series_has_a_fit_of_its_own_and_columns_a_model(name, tmp_path):
    family = FAMILIES[name]()
    fit = again(family.fit(Y, separately=True), tmp_path)
    expected = [forecast(family(fit.params[i]), Y[name]) for i, name in enumerate(Y)]

    own = again(fit["b"], tmp_path)
    assert (own.names, own.message) == (family.names, fit.message[1])
    assert (own.log_likelihood, own.aic) == (fit.log_likelihood[1], fit.aic[1])
    np.testing.assert_array_equal(own.cov, fit.cov[1])
    np.testing.assert_allclose(forecast(own.model, Y["b"]), expected[1])

    np.testing.assert_allclose(forecast(fit.model, Y[["c", "a"]]), expected[::2])
    np.testing.assert_allclose(forecast(fit.model, Y[["c"]]), expected[2:])
    np.testing.assert_allclose(
        forecast(again(fit[1:], tmp_path).model, Y[["c", "b"]]), expected[1:]
    )


def test_series_are_picked_by_position_on_the_backend(be):
    y = be.array(np.stack([Y.to_numpy().T, 2 * Y.to_numpy().T])[..., None])
    fit = FAMILIES["level"]().fit(y, separately=True)
    assert type(fit[1, 2].params) is type(y)
    be.close(fit[1].params, be.numpy(fit.params)[1], 0)
    be.close(sk.log_likelihood(fit[1, 2].model, y[1, 2, ...]), be.numpy(fit.log_likelihood)[1, 2])


def test_each_series_keeps_its_own_error_bars():
    bars = pd.DataFrame(RNG.uniform(0.1, 1, Y.shape), Y.index, Y.columns)
    fit = (parts.level(free()) + parts.error_bars(bars)).fit(Y, separately=True)
    assert sk.log_likelihood(fit["c"].model, Y["c"]) == pytest.approx(fit.log_likelihood[2])
    assert sk.log_likelihood(fit.model, Y[["c", "b"]]) == pytest.approx(fit.log_likelihood[1:])


def test_bad_input():
    fit = FAMILIES["level"]().fit(Y, separately=True)
    with pytest.raises(ValueError, match=r"or some of them, but has 'new'"):
        sk.forecast(fit.model, Y.rename(columns={"b": "new"}), 1)
    with pytest.raises(IndexError, match="position among the 3 or its name"):
        fit["d"]
    with pytest.raises(IndexError, match="separately=True"):
        fit["a"]["level.variance"]
