"""A batch whose series need different schedules, against each series alone."""

import numpy as np
import pytest

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._kalman import runs
from singular_kalman._kalman.diffuse import anchors, one_anchor

MODEL = parts.arima(0.4, 0.3, differences=2)
Y = np.random.default_rng(0).normal(size=(2, 4, 160, 1)).cumsum(axis=-2)
Y[:, 1, :140] = Y[:, 3, :25] = Y[0, 2, [50, 51]] = np.nan


@pytest.fixture
def joins(monkeypatch):
    calls = []
    join = runs.join_solutions
    monkeypatch.setattr(runs, "join_solutions", lambda *x: calls.append(x[0]) or join(*x))
    return calls


@pytest.mark.parametrize("estimator", [sk.filter, sk.smooth])
def test_hard_series_are_run_apart(be, estimator, joins):
    found = estimator(MODEL, be.array(Y))
    mean, cov, value = (be.numpy(x) for x in (found.mean, found.cov, found.log_likelihood))
    assert be.traces or joins[0].axis == -4
    for i in range(4):
        alone = estimator(MODEL, Y[0, i], method="sequential")
        np.testing.assert_allclose(value[0, i], alone.log_likelihood, rtol=1e-11)
        np.testing.assert_allclose(mean[0, i, 142:], alone.mean[142:], atol=1e-9)
        np.testing.assert_allclose(cov[0, i, 142:], alone.cov[142:], atol=1e-9)
        if estimator is sk.smooth:
            size = np.abs(alone.cov).max(axis=(1, 2), keepdims=True)
            np.testing.assert_allclose(cov[0, i] / size, alone.cov / size, atol=1e-7)


def test_the_groups_give_disturbances_and_forecasts(be, joins):
    y = be.array(Y[0, :2])
    ahead = sk.forecast(MODEL, y, 3).observations
    shocks = sk.smooth(MODEL, y).disturbances
    assert be.traces or joins
    for i in range(2):
        alone = sk.forecast(MODEL, Y[0, i], 3, method="sequential").observations
        np.testing.assert_allclose(be.numpy(ahead.mean)[i], alone.mean, atol=1e-9)
        np.testing.assert_allclose(be.numpy(ahead.std)[i], alone.std, atol=1e-9)
        own = sk.smooth(MODEL, Y[0, i], method="sequential").disturbances
        np.testing.assert_allclose(be.numpy(shocks.process.mean)[i], own.process.mean, atol=1e-7)


def test_unknowns_collapse_without_a_new_anchor_for_a_likelihood(be, monkeypatch):
    calls = []
    monkeypatch.setattr(one_anchor, "collapse", lambda *x: calls.append(x) or anchors.collapse(*x))
    model = parts.noise(1.0) + parts.trend(0.1, 0.01) + parts.seasonal(12, 0.1)
    y = np.random.default_rng(1).normal(size=(30, 300, 1))
    found = be.numpy(sk.log_likelihood(model, be.array(y)))
    assert be.traces or calls
    np.testing.assert_allclose(found, sk.log_likelihood(model, y, method="sequential"), rtol=1e-12)


@pytest.mark.parametrize(
    "start", [{"diffuse": True}, {"cov": [[1, 0], [0, 1]]}], ids=["diffuse", "proper"]
)
def test_models_that_may_repeat_are_run_apart(be, start, joins):
    """The second model has no noise at all, and the third none that reaches y at once."""
    noise = np.array([[1.0, 0.1], [0, 0], [0, 1], [2, 0]])[:, None, :, None] * np.eye(2)
    y = Y[0, :, -12:].copy()
    y[1, :, 0] = np.arange(12)

    def model(cov):
        transition = sk.Conditional([[1, 1], [0, 1]], cov=cov)
        return sk.Model(sk.Gaussian([0, 0], **start), transition, sk.Conditional([[1, 0]]))

    batch = model(be.array(noise))
    smoothed = sk.smooth(batch, be.array(y))
    gradient = sk.log_likelihood_gradient(batch, be.array(y))
    assert be.traces or joins[0].hard.tolist() == [1, 2]
    for i in range(4):
        alone = sk.smooth(model(noise[i]), y[i], method="sequential")
        be.close(smoothed[i].mean, alone.mean, 1e-9)
        be.close(smoothed[i].cov, alone.cov, 1e-9)
        be.close(smoothed[i].log_likelihood, alone.log_likelihood, 1e-8)
        slope = sk.log_likelihood_gradient(model(noise[i]), y[i], method="sequential").y
        be.close(gradient.y[i, ...], slope, 1e-8)

    y[1, 7] += 1
    assert np.isinf(be.numpy(sk.log_likelihood(batch, be.array(y)))).tolist() == [0, 1, 0, 0]
