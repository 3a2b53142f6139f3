"""The column names of Arrow and xarray put columns in order, and name nothing."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from support.stored import again

import singular_kalman as sk
from singular_kalman import parts

RNG = np.random.default_rng(8)
X = pd.DataFrame(RNG.normal(size=(15, 3)), columns=["rain", "sun", "wind"])
SHUFFLED = X[["wind", "rain", "sun"]]
Y = RNG.normal(size=12).tolist()
WEIGHTS = [2.0, -30.0, 400.0]
LEVEL = parts.level(0.3) + parts.noise(1.0)


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.parametrize("table", [arrow, xr.DataArray]),
]


def effect_ahead(model, inputs, y=Y):
    found = sk.forecast(LEVEL + model, y, 3, inputs=inputs).observations.mean
    return found[:, 0]


def expected_ahead():
    effect = X.to_numpy() @ WEIGHTS
    return sk.forecast(LEVEL, Y - effect[:12], 3).observations.mean[:, 0] + effect[12:]


def test_later_inputs_meet_a_regression_by_name(be, table):
    model = parts.regression(X[:12], coefficients=WEIGHTS)
    be.close(effect_ahead(model, table(SHUFFLED[12:]), be.array(Y)), expected_ahead())


def test_each_regression_finds_its_own(table):
    model = parts.regression(X["rain"][:12], coefficients=WEIGHTS[0])
    model += parts.regression(X["sun"][:12], coefficients=WEIGHTS[1])
    model += parts.regression(X["wind"].to_numpy()[:12], coefficients=WEIGHTS[2])
    np.testing.assert_allclose(effect_ahead(model, table(SHUFFLED[12:])), expected_ahead())


def test_coefficients_and_later_inputs_meet_a_header_also_from_a_file(table, tmp_path):
    coefficients = pd.Series(WEIGHTS, X.columns)[::-1]
    model = parts.regression(table(X[:12]), coefficients=coefficients)
    for own in (model, again(model, tmp_path)):
        for later in (table(SHUFFLED[12:]), SHUFFLED[12:], X.to_numpy()[12:]):
            np.testing.assert_allclose(effect_ahead(own, later), expected_ahead())


def test_other_names_go_by_position_and_name_no_state(table):
    renamed = table(X[12:].add_prefix("next "))
    model = parts.regression(X[:12], coefficients=WEIGHTS)
    np.testing.assert_allclose(effect_ahead(model, renamed), expected_ahead())
    assert parts.regression(table(X)).names == parts.regression(X.to_numpy()).names


def test_y_meets_learned_sensors_and_error_bars_meet_y(table):
    model = parts.factors(X, 1)
    expected = sk.log_likelihood(model, X.to_numpy())
    np.testing.assert_allclose(sk.log_likelihood(model, table(SHUFFLED)), expected)
    np.testing.assert_allclose(sk.Stream(model).extend(table(SHUFFLED)).log_likelihood, expected)

    found = sk.log_likelihood(model + parts.error_bars(table(SHUFFLED.abs())), X)
    expected = sk.log_likelihood(model + parts.error_bars(X.abs().to_numpy()), X.to_numpy())
    np.testing.assert_allclose(found, expected)
