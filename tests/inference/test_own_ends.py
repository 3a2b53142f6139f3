"""`forecast(origin="last")`, against the forecast of each series cut at its last value."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import singular_kalman as sk
from singular_kalman import parts

RNG = np.random.default_rng(4)
MONTHS = pd.period_range("2020-01", periods=23, freq="M")
LENGTHS = {"a": 20, "b": 14, "c": 19, "d": 14}
VALUES = 9 + RNG.normal(size=(20, 4)).cumsum(axis=0) / 3
Y = pd.DataFrame(
    np.where(np.arange(20)[:, None] < [*LENGTHS.values()], VALUES, np.nan), MONTHS[:20], [*LENGTHS]
)
X = pd.Series(RNG.normal(size=23), MONTHS, name="price")
BATCH = Y.to_numpy().T[..., None]


def shops(family):
    """Return a batch that knows the columns of Y."""
    return family.fit(Y, separately=True)


@pytest.mark.parametrize("kind", ["trend", "logs", "nonlinear"])
def test_each_series_is_forecast_from_its_own_last_value(be, kind):
    model = parts.trend(0.1, 0.01) + parts.noise(0.3)
    if kind == "logs":
        model = parts.box_cox(model, 0)
    if kind == "nonlinear":
        transition = sk.Nonlinear(lambda x: x - 0.001 * x**2, cov=0.1)
        model = sk.Model(sk.Gaussian(9, cov=1), transition, sk.Conditional(1, cov=0.3))
    chosen = slice(1, 3) if be.name == "jax" else slice(None)  # It compiles for each length.
    found = sk.forecast(model, be.array(BATCH[chosen]), 3, origin="last")
    for i, length in enumerate([*LENGTHS.values()][chosen]):
        expected = sk.forecast(model, BATCH[chosen][i, :length], 3)
        be.close(found.observations.std[i, ...], expected.observations.std, 1e-7)
        be.close(found[i].states.mean, expected.states.mean, 1e-7)
        assert list(found[i].to_frame().index) == list(range(length, length + 3))


def test_a_table_has_each_series_own_dates_inputs_and_draws():
    fit = shops(parts.level(sk.free()) + parts.regression(X[:20]) + parts.noise(0.1))
    found = sk.forecast(fit.model, Y, 3, origin="last", inputs=X[20:].to_frame())
    table = found.to_frame()
    for name, length in LENGTHS.items():
        alone = sk.forecast(fit[name].model, Y[name][:length], 3, inputs=X.to_frame())
        pd.testing.assert_frame_equal(table.loc[name], alone.to_frame()[name])
        np.testing.assert_allclose(found[name].sample(0), alone.sample(0))
        pd.testing.assert_frame_equal(found[name].to_frame(), alone.to_frame())


def test_steps_within_the_rows_of_y_need_no_more_inputs():
    model = parts.level(0.1) + parts.regression(X[:20].to_numpy()) + parts.noise(0.1)
    found = sk.forecast(model, Y["b"], 3, origin="last")
    assert found.to_frame().index.equals(MONTHS[14:17])
    np.testing.assert_allclose(found.observations.mean, sk.smooth(model, Y["b"]).signal.mean[14:17])

    data, ahead = sk.plot.forecast(found, history=5).lines
    np.testing.assert_array_equal(data.get_ydata(), Y["b"][9:14])
    assert len(ahead.get_xdata()) == 3
    plt.close("all")


def test_an_empty_series_stops_no_other():
    y = np.concatenate([BATCH, np.nan * BATCH[:1]])
    with pytest.warns(RuntimeWarning, match="pin down"):
        found = sk.forecast(parts.level(1.0), y, 2, origin="last").observations
    np.testing.assert_allclose(found.mean[:4, 0, 0], Y.ffill().iloc[-1])
    assert np.isinf(found.std[:, 0, 0]).tolist() == [False] * 4 + [True]


def test_bad_input():
    with pytest.raises(ValueError, match='origin must be "end" or "last"'):
        sk.forecast(parts.level(1), Y["a"], 1, origin=MONTHS[3])
    with pytest.raises(ValueError, match="times must be left out"):
        sk.forecast(parts.level(1), Y["b"], 1, origin="last", times=[3])
