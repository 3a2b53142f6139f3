"""A stream's gate, picking its series, and its counts and heavy tails."""

import numpy as np
import pandas as pd
import pytest
from support.stored import again

import singular_kalman as sk
from singular_kalman import free, parts

MODEL = parts.level(0.1) + parts.noise(1.0)
Y = np.random.default_rng(0).normal(size=(3, 8, 1))


def same(be, found, right, tolerance=1e-12):
    for name in ("filtered", "lagged"):
        be.close(getattr(found, name).mean, be.numpy(getattr(right, name).mean), tolerance)
        be.close(getattr(found, name).std, be.numpy(getattr(right, name).std), tolerance)
    be.close(found.log_likelihood, be.numpy(right.log_likelihood), tolerance)


NONLINEAR = sk.Model(
    sk.Gaussian(0, cov=1),
    sk.Nonlinear(lambda x: x / (1 + 0.01 * x * x), cov=0.1),
    sk.Conditional(1, cov=1),
)


@pytest.mark.parametrize("model", [MODEL, NONLINEAR], ids=["linear", "nonlinear"])
def test_a_rejected_observation_is_a_gap(be, model):
    y = Y.copy()
    y[1, 4], y[0, 5], y[2, 5] = 40, -30, 25
    gated = plain = sk.Stream(model, lag=2)
    for row in y.transpose(1, 0, 2):
        gated = gated.update(be.array(row), gate=5)
        plain = plain.update(be.array(np.where(abs(row) > 20, np.nan, row)))
        assert be.numpy(gated.rejected).tolist() == (abs(row[:, 0]) > 20).tolist()
        assert not be.numpy(plain.rejected).any()
        same(be, gated, plain)


def test_a_gate_for_each_series_and_plain_lists(be, tmp_path):
    stream = sk.Stream(MODEL).extend(be.array(0 * Y))
    found = stream.update([[4], [4], [4]], gate=[2, 9, np.inf])
    assert be.numpy(found.rejected).tolist() == [True, False, False]
    same(be, found, stream.update([[None], [4], [4]]))
    assert be.numpy(again(found, tmp_path, be.array(0.0)).rejected).tolist() == [True, False, False]


def test_a_labelled_row_is_gated():
    days = pd.date_range("2020", periods=9)
    stream = sk.Stream(MODEL).extend(pd.DataFrame({"a": Y[0, :, 0]}, days[:8]))
    found = stream.update(pd.Series({"a": 99.0}, name=days[8]), gate=4)
    assert found.rejected
    assert found.forecast(1).to_frame().index[0] == days[8] + days.freq


@pytest.mark.parametrize("gate", [0, -1, np.nan, True, [3, 3]])
def test_bad_gates(gate):
    with pytest.raises((ValueError, TypeError), match="gate must be"):
        sk.Stream(MODEL).extend(Y).update(Y[:, 0], gate=gate)


@pytest.mark.only("jax")
def test_a_gate_within_a_compiled_loop(be):
    import jax

    def step(stream, row):
        stream = stream.update(row, gate=5)
        return stream, stream.rejected

    y = np.where(np.arange(8)[:, None] == 4, Y + np.array([0, 40, 0])[:, None, None], Y)
    first = sk.Stream(MODEL).update(be.array(y[:, 0]))
    last, rejected = jax.lax.scan(step, first, be.array(y[:, 1:].transpose(1, 0, 2)))
    assert np.argwhere(be.numpy(rejected)).tolist() == [[3, 1]]
    same(be, last, sk.Stream(MODEL).extend(np.where(y > 20, np.nan, y)), 1e-10)


@pytest.mark.parametrize("key", [1, slice(1, None), [2, 0], [True, False, True]])
@pytest.mark.parametrize("kind", ["shared", "own", "nonlinear"])
def test_picked_series_go_on_as_they_would_alone(be, key, kind):
    def model(key):
        variances = np.array([0.1, 0.5, 2.0])[key]
        if kind == "own":
            return (parts.trend(free(), 0.01) + parts.noise(1.0))(be.array(variances[..., None]))
        if kind == "nonlinear":
            start = sk.Gaussian(be.array(variances[..., None]), cov=1)
            return sk.Model(start, NONLINEAR.transition, NONLINEAR.observation)
        return MODEL

    y = Y.copy()
    y[2, 0] = np.nan
    whole = sk.Stream(model(slice(None)), lag=2).extend(be.array(y[:, :5]))
    alone = sk.Stream(model(key), lag=2).extend(be.array(y[key]))
    same(be, whole[key].extend(be.array(y[key][..., 5:, :])), alone, 1e-8)


def test_dropping_the_rejected_series(be):
    stream = sk.Stream(MODEL).extend(be.array(Y)).update([[0], [50], [1]], gate=4)
    kept = stream[~stream.rejected]
    be.close(kept.filtered.mean, be.numpy(stream.filtered.mean)[[0, 2]], 0)
    assert be.numpy(kept.rejected).tolist() == [False, False]
    for key in (3, [], [True], "a", (0, 0)):
        with pytest.raises(IndexError):
            stream[key]


def test_series_are_picked_by_name():
    table = pd.DataFrame(Y[..., 0].T.cumsum(axis=0), columns=["a", "b", "c"])
    fits = (parts.level(free()) + parts.noise(0.1)).fit(table, separately=True)
    stream = sk.Stream(fits.model).extend(table[:7])
    found = stream[["c", "a"]].update(table[["a", "c"]].iloc[7])
    right = stream.update(table.iloc[7]).filtered.mean[[2, 0]]
    np.testing.assert_allclose(found.filtered.mean, right)


# Counts and heavy tails

COUNTS = np.array([0, 2, 0, np.nan, 1, 4, 30, 3])
WITHIN = parts.level(0.1) + parts.seasonal(2, 0.01)
LAWS = {
    "poisson": parts.poisson(WITHIN, exposure=[1, 2, 3, 4, 1, 2, 3, 4, 5, 6]),
    "student": parts.student(WITHIN, 4, 1.5),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_stream_is_the_filter(be, tmp_path, name):
    model = LAWS[name]
    right = sk.filter(model, np.r_[COUNTS, np.nan, np.nan])
    one_by_one = sk.Stream(model)
    for y in COUNTS:
        one_by_one = one_by_one.update(be.array(y))
    in_blocks = sk.Stream(model).extend(be.array(COUNTS[:1])).extend(be.array(COUNTS[1:]))
    for stream in (one_by_one, again(in_blocks, tmp_path, be.array(0.0))):
        be.close(stream.filtered.mean, right.mean[7], 1e-6)
        be.close(stream.filtered.std, right.std[7], 1e-6)
        be.close(stream.log_likelihood, right.log_likelihood, 1e-6)
    be.close(in_blocks.forecast(2).observations.mean, right.predicted_observations.mean[8:], 1e-5)


def test_each_update_brings_its_trials(be):
    trials = [5, 9, 2, 7]
    y = [1, 6, 2, 3]
    right = sk.filter(parts.binomial(parts.level(0.1), trials), y).mean[-1]
    named = by_observation = sk.Stream(parts.binomial(parts.level(be.array(0.1)), 1))
    for n, successes in zip(trials, y, strict=True):
        named = named.update(successes, inputs={"trials": n})
        observation = parts.binomial(parts.level(0.1), n).observation
        by_observation = by_observation.update(successes, observation=observation)
    be.close(named.filtered.mean, right, 1e-7)
    be.close(by_observation.filtered.mean, right, 1e-7)


def test_the_distance_of_a_count_is_its_deviance(be):
    known = sk.Model(sk.Gaussian(np.log(4.0).item()), sk.Conditional(1), sk.Conditional(1))
    stream = sk.Stream(parts.poisson(known)).update(be.array(4))
    be.close(stream.update(15).distance, np.sqrt(2 * (15 * np.log(15 / 4) - 11)), 1e-8)
    assert bool(stream.update(15, gate=4).rejected)
