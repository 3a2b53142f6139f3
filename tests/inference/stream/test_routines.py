"""Routine updates, against the sequential filter and smoother of the whole series."""

import pickle

import numpy as np
import pandas as pd
import pytest

import singular_kalman as sk
from singular_kalman import parts
from singular_kalman._backend import namespace
from singular_kalman._inference.stream import stream as stream_module

T = 80  # which is more than a backlog holds
RNG = np.random.default_rng(0)
TIMES = RNG.choice([0.01, 0.5, 3.0], T).cumsum().tolist()  # Lists suit any backend.
INPUTS = RNG.normal(size=(T, 3))
Y = RNG.normal(size=(T, 1)).cumsum(axis=0)
Y[[10, 11, 77]] = np.nan
SPRING = ([[0, 1], [-1, -0.3]], [[0], [1.0]])

MODELS = {
    "wiener": lambda t, u: parts.integrated_wiener(1, t) + parts.noise(1.0),
    "exact matern": lambda t, u: parts.matern(1.5, t, 2.0),
    "high order": lambda t, u: parts.matern(3.5, t, 2.0) + parts.noise(0.1),
    "any drift": lambda t, u: parts.noise(0.5) + parts.continuous(*SPRING, t),
    "regressions": lambda t, u: (
        parts.regression(u[:, :1].tolist(), variance=0.01)
        + parts.arima(0.5, mean=1.0)
        + parts.regression(u[:, 1:].tolist(), coefficients=[1.0, -2.0])
    ),
    "everything": lambda t, u: (
        parts.var([[[0.5]]], [[1.0]], intercept=[0.3])
        + parts.matern(2.5, t, 4.0)
        + parts.regression(u.tolist())
        + parts.integrated_wiener(0, t, 0.1)
    ),
}


@pytest.fixture
def general_steps(monkeypatch):
    """List the steps that take the general way, which builds the model again."""
    steps = []
    take = stream_module.Stream._take

    def noted(stream, *arguments):
        steps.append(stream.steps)
        return take(stream, *arguments)

    monkeypatch.setattr(stream_module.Stream, "_take", noted)
    return steps


def length_for(be):
    return 13 if be.name == "jax" else T  # JAX's streams have no routines.


def assert_follows(be, streams, model, y, lag=0):
    """Compare each stream with the estimators of the whole series, once nothing is diffuse."""
    filtered = sk.filter(model, y, method="sequential")
    totals = np.cumsum(filtered.increments, axis=-1)
    for t, stream in list(enumerate(streams))[6:]:
        be.close(stream.filtered.mean, filtered.mean[..., t, :], 1e-8)
        be.close(stream.filtered.cov, filtered.cov[..., t, :, :], 1e-8)
        be.close(stream.log_likelihood, totals[..., t], unit=totals[..., t])
    if lag:
        smoothed = sk.smooth(model, y, method="sequential")
        be.close(streams[-1].lagged.mean, smoothed.mean[..., -1 - lag, :], 1e-8)
        be.close(streams[-1].lagged.cov, smoothed.cov[..., -1 - lag, :, :], 1e-8)


@pytest.mark.parametrize("lag", [0, 4])
@pytest.mark.parametrize("name", MODELS)
def test_times_and_inputs_build_no_model(be, name, lag, general_steps):
    length = length_for(be)
    has_times = name != "regressions"
    has_inputs = name in ("regressions", "everything")
    y = np.stack([Y, 2 * Y])[:, :length]
    streams = [sk.Stream(MODELS[name](None, INPUTS[:2]), lag=lag)]
    for t in range(length):
        given = {"time": TIMES[t]} if has_times else {}
        given |= {"inputs": be.array(INPUTS[t])} if has_inputs else {}
        streams.append(streams[-1].update(be.array(y[:, t]), **given))
        streams[-2].update(be.array(0 * y[:, 0]), **given)  # a branch must not disturb the others
    assert be.name == "jax" or max(general_steps) == 1
    assert_follows(be, streams[1:], MODELS[name](TIMES[:length], INPUTS[:length]), y, lag)


def test_a_stream_walks_along_its_own_times_and_inputs(be, general_steps):
    length = length_for(be)
    model = MODELS["everything"](TIMES[:length], INPUTS[:length])
    streams = [sk.Stream(model)]
    for t in range(length):
        streams.append(streams[-1].update(be.array(Y[t])))
    assert be.name == "jax" or general_steps == [0, 1]
    assert_follows(be, streams[1:], model, Y[:length])
    with pytest.raises(ValueError, match="beyond them"):
        streams[-1].update(be.array(Y[0]))


def test_pandas_rows_bring_their_dates_and_meet_inputs_by_name(be, general_steps):
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta((60 * np.array(TIMES)).round(), "min")
    y = pd.DataFrame(Y, dates, ["load"])
    inputs = pd.DataFrame(INPUTS, dates, ["a", "b", "c"])
    model = parts.matern(1.5, None, 2.0, unit="h") + parts.regression(inputs) + parts.noise(0.1)
    streams = [sk.Stream(model)]
    for t in range(T):
        given = inputs.iloc[t, ::-1] if t % 2 else None
        streams.append(streams[-1].update(y.iloc[t], inputs=given))
    assert general_steps == [0, 1]
    assert_follows(be, streams[1:], model, y)


def test_each_series_may_have_its_own_parameters(be, general_steps):
    def model(times):
        process = parts.matern(1.5, times, sk.free()) + parts.continuous(*SPRING, times)
        effect = parts.regression(INPUTS[:12, :1].tolist(), coefficients=sk.free(1))
        return (process + effect + parts.noise(0.1))([[1.0, 0.5], [3.0, -1.0]])

    y = np.stack([Y, -Y])[:, :12]
    streams = [sk.Stream(model(None))]
    for t in range(12):
        streams.append(streams[-1].update(be.array(y[:, t]), time=TIMES[t]))
    assert be.name == "jax" or general_steps == [0, 1]
    assert_follows(be, streams[1:], model(TIMES[:12]), y)


def stamped(be, model, steps=5):
    stream = sk.Stream(model)
    for t in range(steps):
        stream = stream.update(be.array(Y[t]), time=TIMES[t])
    return stream


def test_an_exact_value_may_come_twice_at_one_time(be):
    stream = stamped(be, MODELS["exact matern"](None, None))
    again = stream.update(be.array(Y[4]), time=TIMES[4])
    be.close(again.log_likelihood, be.numpy(stream.log_likelihood))
    with pytest.raises(ValueError, match="step 5"):
        stream.update(be.array(Y[4] + 1e-3), time=TIMES[4])


def test_a_backlog_can_be_pickled_pinned_and_extended(be):
    stream = pickle.loads(pickle.dumps(stamped(be, MODELS["wiener"](None, None), 8))).pin()
    stream = stream.extend(be.array(Y[8:14]), times=TIMES[8:14])
    for t in range(14, 18):
        stream = stream.update(be.array(Y[t]), time=TIMES[t])
    expected = sk.smooth(MODELS["wiener"](TIMES[:18], None), Y[:18], method="sequential")
    be.close(stream.pinned.mean, expected.mean[7])
    be.close(stream.pinned.cov, expected.cov[7])
    be.close(stream.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"time": 0.0}, "must not go backwards"),
        ({"time": np.nan}, "finite"),
        ({}, "time must be given"),
        ({"time": 1e300}, "close enough"),
        ({"time": 99.0, "inputs": [1.0]}, "Leave inputs out"),
    ],
)
def test_a_routine_leaves_faults_to_be_named(be, given, message):
    stream = stamped(be, MODELS["any drift"](None, None))
    with pytest.raises(ValueError, match=message):
        stream.update(be.array(Y[5]), **given)


def test_faulty_inputs_are_named_and_written_ones_do_not_reach_the_stream(be):
    model = parts.level(1.0) + parts.regression(INPUTS[:9].tolist()) + parts.noise(1.0)
    stream = sk.Stream(model)
    buffer = np.empty(3)
    for t in range(9):
        buffer[:] = INPUTS[t]
        stream = stream.update(
            be.array(Y[t]), inputs=buffer if be.name == "numpy" else buffer.tolist()
        )
    be.close(stream.log_likelihood, sk.log_likelihood(model, Y[:9]))
    for inputs, message in (([1.0, 2.0], "column for each"), ([1.0, np.nan, 2.0], "missing")):
        with pytest.raises(ValueError, match=message):
            stream.update(be.array(Y[9]), inputs=inputs)


def swing(x, u):
    xp = namespace(x)
    return xp.stack(
        [x[..., 0] + 0.1 * x[..., 1], x[..., 1] - 0.1 * xp.sin(x[..., 0]) + u[..., 0]], axis=-1
    )


def sensed(x, u):
    return namespace(x).sin(x[..., :1]) + x[..., :1] + u[..., :1] * u[..., 1:]


@pytest.mark.parametrize(("rule", "lag"), [("extended", 0), ("unscented", 0), ("iterated", 3)])
def test_a_nonlinear_model_with_inputs(be, rule, lag, general_steps):
    def model(inputs):
        transition = sk.Nonlinear(swing, inputs=inputs[1:, :1].tolist(), cov=[[0.1, 0], [0, 0.1]])
        observation = sk.Nonlinear(sensed, inputs=inputs[:, 1:].tolist(), cov=[[4.0]], rule=rule)
        return sk.Model(sk.Gaussian([0, 0], cov=[[1, 0], [0, 1]]), transition, observation)

    length = length_for(be) if be.name == "numpy" else 13
    inputs = 0.1 * INPUTS[:length]
    streams = [sk.Stream(model(inputs[:2]), lag=lag)]
    for t in range(length):
        streams.append(streams[-1].update(be.array(Y[t]), inputs=be.array(inputs[t])))
    assert be.name != "numpy" or general_steps == [0, 1]
    expected = sk.filter(model(inputs), be.array(Y[:length]), method="sequential")
    totals = np.cumsum(be.numpy(expected.increments))
    for t, stream in enumerate(streams[1:]):
        be.close(stream.filtered.mean, be.numpy(expected.mean)[t], 1e-7)
        be.close(stream.filtered.cov, be.numpy(expected.cov)[t], 1e-7)
        be.close(stream.log_likelihood, totals[t], 1e-7)


def test_a_nonlinear_routine_names_the_step_of_a_fault():
    observation = sk.Nonlinear(np.sqrt, cov=[[1e-4]])
    model = sk.Model(sk.Gaussian([1], cov=[[1]]), sk.Conditional([[1]], cov=[[1]]), observation)
    stream = sk.Stream(model).update(1.0).update(1.0).update(1.0).update(-5.0)
    with pytest.raises(ValueError, match=r"step 4.* NaN"):
        stream.update(1.0)
